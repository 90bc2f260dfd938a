"""Puts requests to work on the cores. It is the way into the solvers, for a server and `Solver`."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.base.threads import working_in
from ritz_solvers.deflation.subspace import FOR_SHIFTS
from ritz_solvers.operators import Operator
from ritz_solvers.planner import auto, interim
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.cache.shifted import are_separate
from ritz_solvers.planner.tuning import choose_step, take_step
from ritz_solvers.runtime.cores import Cores, IdleTeam
from ritz_solvers.runtime.queue import RhsQueue
from ritz_solvers.runtime.request import Listener, SolveRequest
from ritz_solvers.runtime.shifted_task import ShiftedTask
from ritz_solvers.runtime.task import SolveTask
from ritz_solvers.runtime.worker import BatchWorker, answer_interrupted, solve_here

# Threads are started as they are needed, and the server's admission bounds how many are. Beyond the
# cores, they are those of solves that wait: for a core, or for a subspace that is being built.
_MOST_THREADS = 10_000


def tasks_for(
    request: SolveRequest,
    A: Operator,
    cache: MatrixCache,
    vectors: tuple[Any, Any],
    first: int,
    listener: Listener,
) -> Iterator[SolveTask]:
    """Cut columns into tasks. `vectors` is B and X0 or None, whose row 0 is column `first`."""
    (B, X0), width = vectors, request.options.width
    kind = ShiftedTask if request.options.shifts else SolveTask
    # Separate shifts solve a batch of columns. With a subspace, each column takes a core instead.
    if request.may_separate_shifts(A):
        width = (
            request.columns_at_once if are_separate(cache) or not cache.subspace(FOR_SHIFTS) else 1
        )
    for start in range(0, len(B), width):
        rows = slice(start, start + width)
        guesses = None if X0 is None else X0[rows]
        yield kind(request, A, cache, B[rows], guesses, first + start, listener)


class Dispatcher:
    """Owns the cores, the threads, and a queue for each matrix that `auto` solves with."""

    def __init__(self, cores: int) -> None:
        self.cores = Cores(cores)
        self._pool = ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="ritz-solve")
        self._queues: WeakKeyDictionary[MatrixCache, dict[str, RhsQueue]] = WeakKeyDictionary()

    def submit(self, tasks: list[SolveTask]) -> None:
        """Start tasks of one request and matrix, and return at once. Call it from one thread.

        Those for `auto` join all others that wait for the matrix. The rest get a thread each.
        """
        request, A, cache = tasks[0].request, tasks[0].A, tasks[0].cache
        if not request.is_auto:
            for task in tasks:
                self.run(task.run, request.user, request.cancellation)
            return
        queues, asked = self._queues.setdefault(cache, {}), request.options.preconditioner
        queue = queues.setdefault(asked, RhsQueue(self.cores.count))
        queue.add(tasks)
        self._start_workers(queue, partial(BatchWorker, queue, A, cache, asked))

    def solve(self, tasks: list[SolveTask]) -> None:
        """Solve tasks of one request and matrix on the calling thread."""
        request, A, cache = tasks[0].request, tasks[0].A, tasks[0].cache
        with self.cores.hold():
            if not request.is_auto:
                for task in tasks:
                    task.run()
            elif request.is_sequential(A, cache):
                for task in tasks:
                    solve_here([task])
            else:
                solve_here(tasks)

    def answer_interrupted(self, request: SolveRequest, cache: MatrixCache) -> None:
        """Have a request's queued columns answered soon, as it has timed out or been cancelled."""
        if queue := self._queues.get(cache, {}).get(request.options.preconditioner):
            with suppress(RuntimeError):  # it has been closed
                self._pool.submit(answer_interrupted, queue)

    def run(
        self, work: Callable[[], None], user: str, cancellation: Cancellation | None = None
    ) -> Future[None]:
        """Run any work on a thread, once its user has the turn for a core."""

        def on_a_core() -> None:
            with self.cores.hold(cancellation, user):
                work()

        return self._pool.submit(on_a_core)

    def tune_when_idle(
        self,
        A: Operator,
        cache: MatrixCache,
        asked: str,
        is_quiet: Callable[[], bool],
        cancellation: Cancellation,
    ) -> bool:
        """Take a tuning step on the calling thread, if one pays. Returns whether it did.

        It holds no core, and pauses unless one is spare and the machine `is_quiet`.
        """
        if interim.puts_off_tuning(0.0):
            return False
        step = choose_step(A, cache, asked, partial(auto.pays_when_idle, demand=cache.demand))
        if step is None:
            return False
        team = IdleTeam(lambda: is_quiet() and self.cores.has_spare, cancellation)
        with working_in(team):
            team.yield_core()
            return not cancellation.reason() and take_step(A, cache, asked, step, cancellation)

    def close(self, *, wait: bool) -> None:
        """Take no more work. Either wait for what is running, or drop what has not started."""
        self._pool.shutdown(wait=wait, cancel_futures=not wait)

    def _start_workers(self, queue: RhsQueue, new_worker: Callable[[], BatchWorker]) -> None:
        for user in queue.enlist_workers():
            with suppress(RuntimeError):  # it has been closed
                self.run(partial(self._serve, queue, new_worker), user)

    def _serve(self, queue: RhsQueue, new_worker: Callable[[], BatchWorker]) -> None:
        worker = new_worker()
        while queue.worker_stays():
            with queue.take_for_fallback() as fallback_task:
                if fallback_task:  # another worker serves the rest meanwhile
                    self._start_workers(queue, new_worker)
                worker.step(fallback_task)
