"""Works through a line of columns on one core."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ritz_solvers.base.arrays import random_vectors
from ritz_solvers.base.cancellation import Cancellation, ProgressReporter
from ritz_solvers.base.threads import yield_core
from ritz_solvers.krylov import ExitReason, engine_for
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.operators import Operator
from ritz_solvers.options import Options
from ritz_solvers.planner import auto, fallback
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.cache.plans import DIRECT, MatrixPlan
from ritz_solvers.planner.context import SolveContext, build_or_wait
from ritz_solvers.planner.model import costs
from ritz_solvers.planner.tuning import tune
from ritz_solvers.results import Status
from ritz_solvers.runtime.queue import RhsQueue
from ritz_solvers.runtime.task import SolveRequest, SolveTask

# Products a digit. With no subspace yet, a solve that is slower than this goes on to build one.
_EASY_PACE = 5.0

# The columns that `prepare` chooses the first preconditioner for.
_PREPARED_FOR = 100


class BatchWorker:
    """With no recipe yet, one column climbs to find one. After that, all go in lock step."""

    def __init__(self, queue: RhsQueue, A: Operator, cache: MatrixCache, asked: str) -> None:
        self._queue, self._A, self._cache, self._asked = queue, A, cache, asked
        self._in_lanes: dict[IterationState, tuple[SolveTask, SolveContext]] = {}
        self._progress = ProgressReporter(lambda *news: queue.tell(news[-1]))

    def run(self) -> None:
        """Until the line is empty."""
        with np.errstate(all="ignore"):  # overflow and the like end in a status
            while not self._queue.driver_leaves():
                try:
                    self._next()
                except Exception as error:
                    held = [task for task, _ in self._in_lanes.values()]
                    self._in_lanes.clear()
                    for task in held or self._queue.take(0, 1):
                        self._fail(task, error)

    def _next(self) -> None:
        queue, found = self._queue, self._cache.plans.get(self._asked)
        if found is None:
            self._find_a_recipe()
            return
        with queue.troubled() as task:
            if task:
                self._alone(task, solve_with_fallback.solve_with_fallback)
        if task or self._tune():
            return
        name = found.config.preconditioner
        if name == "none" or self._cache.kept_preconditioner(name):
            self._in_lock_step(found)
        else:  # its record was lost, and a column's own solve sets it up again
            for task in queue.take(0, 1):
                self._alone(task, solve_with_fallback.solve_with_fallback)

    def _find_a_recipe(self) -> None:
        queue, cache, what = self._queue, self._cache, f"plan-{self._asked}"
        with cache.build_lock(what) as mine:
            for task in queue.take(0, 1) if mine and self._asked not in cache.plans else ():
                queue.first_job, waiting = task.request, max(queue.backlog, task.request.unfinished)
                self._alone(task, partial(solve_with_fallback.solve_with_fallback, waiting=waiting))
                queue.first_job = None
        if mine:
            return
        cache.wait_for_lock(what)
        queue.wind_up_interrupted()
        if self._asked in cache.plans:
            return
        if cache.activity:  # a set-up has better use for the core
            if self._progress.due:
                self._progress.send(0, 1.0, cache.activity)
        elif racer := queue.take(0, 1, lambda g: not g.raced and g.request is not queue.first_job):
            racer[0].raced = True
            self._alone(racer[0], solve_with_fallback.race_the_builder)

    def _alone(self, task: SolveTask, solve: Callable[[SolveContext], None]) -> None:
        if context := self._plan_of(task):
            try:
                if not context.state.status:
                    solve(context)
            except Exception as error:
                self._fail(task, error)
            else:
                self._release(task, over=bool(context.state.status))

    def _plan_of(self, task: SolveTask) -> SolveContext | None:
        """None if the column has been answered, or refused."""
        try:
            if context := task.context():
                return context
        except Exception as error:
            task.fail(error)
        self._queue.give_back(None)
        return None

    def _fail(self, task: SolveTask, error: Exception) -> None:
        task.fail(error)
        self._queue.give_back(None)

    def _release(self, task: SolveTask, *, over: bool) -> None:
        if over:
            try:
                task.finish_plan()
            except Exception as error:
                self._fail(task, error)
                return
        if not over or self._plan_of(task):
            self._queue.give_back(task)

    def _tune(self) -> bool:
        """Take a tuning step now, ahead of any that is idling along, if the demand pays for it."""
        A, cache, cancellation = self._A, self._cache, _WhileWanted(self._queue)

        def pays(step: auto.Step, found: MatrixPlan) -> bool:
            if not (waiting := self._queue.backlog):
                return False
            each = auto.column_seconds(A, cache, found, waiting)
            seconds = auto.allowance(step, found, cache.demand, waiting, each)
            needed = (
                step.forecast.nbytes if step.forecast and not cache.original(A)[1].paused else 0
            )
            if not seconds or (step.seconds and not cache.is_free(needed)):
                return False
            while cache.stop_idle_tuning() and not cancellation.reason():
                cache.wait_for_lock(f"tuning-{self._asked}")
            cancellation.allow(seconds)
            return True

        return tune(A, cache, self._asked, cancellation, pays, self._progress)

    def _in_lock_step(self, found: MatrixPlan) -> None:
        """Until the lanes are empty, a column needs other help, or the recipe changes."""
        cache, config, A = self._cache, found.config, self._A
        M = cache.kept_preconditioner(config.preconditioner)
        subspace = cache.right_subspace(config.subspace_name) if config.deflates else None
        # A stored subspace must never make a solve slower than GMRES-DR from nothing.
        monitor = (
            subspace.pace if subspace and not subspace.is_poor_for(Options().rtol) else _EASY_PACE
        )
        slowest = 3 * found.matvecs / 8 if found.matvecs else monitor
        engine = engine_for(A, M, subspace, config, slowest if config.deflates else 0.0)
        method = config.method_as_run(has_subspace=bool(subspace))
        while True:
            joining = []
            for task in self._queue.take(len(engine), config.lanes, lambda g: not g.troubled):
                if context := self._plan_of(task):
                    context.note(method)
                    context.used_stored |= bool(M or subspace)
                    self._in_lanes[context.state] = task, context
                    joining.append(context.state)
            engine.admit(joining)
            lanes, left = len(self._in_lanes), engine.cycle()
            current = cache.plans[self._asked].config is config
            if not current or any(reason is not ExitReason.DONE for _, reason in left):
                left += engine.recall()
            if solved := [state for state, reason in left if reason is ExitReason.DONE]:
                each = costs.matvec_seconds(A, M, config, subspace.k if subspace else 0, lanes)
                besides = costs.column_seconds(A, direct=config.method == DIRECT)
                for state in solved:
                    cache.demand.add(lanes, state.matvecs * each + besides)
            for state, reason in left:
                self._leave(state, reason, found)
            if not len(engine) and (not left or not self._can_go_on(found, left)):
                return
            yield_core()

    def _can_go_on(self, found: MatrixPlan, left: list[tuple[IterationState, ExitReason]]) -> bool:
        """Whether empty lanes may be filled again as they are."""
        unchanged = self._cache.plans[self._asked] is found
        return unchanged and found.settled and all(reason is ExitReason.DONE for _, reason in left)

    def _leave(self, state: IterationState, reason: ExitReason, found: MatrixPlan) -> None:
        task, _ = self._in_lanes.pop(state)
        if reason is ExitReason.IMPRECISE and found.config.single:
            if self._cache.plans[self._asked] is found:
                config, why = replace(found.config, single=False), "single precision stalled"
                self._cache.note(
                    self._asked, replace(found, config=config, reasons=(*found.reasons, why))
                )
        else:
            task.troubled = reason in (ExitReason.SLOW, ExitReason.IMPRECISE)
        self._release(task, over=reason is ExitReason.DONE)


class _WhileWanted(Cancellation):
    """Tuning for a backlog ends if those columns are no longer waiting."""

    def __init__(self, queue: RhsQueue) -> None:
        super().__init__()
        self._queue = queue

    def allow(self, seconds: float) -> None:
        """It also ends after so long."""
        self.deadline = time.monotonic() + seconds

    def reason(self) -> Status | None:
        self._queue.wind_up_interrupted()
        self.cancelled |= not self._queue.backlog
        return super().reason()


def prepare(A: Operator, cache: MatrixCache, asked: str, cancellation: Cancellation) -> None:
    """Find a recipe and take every step that is left, now."""

    def first_solve() -> None:
        request = SolveRequest(Options(preconditioner=asked, related=False))
        request.cancellation = cancellation
        b = random_vectors(1, A.n, A.dtype)
        context = SolveTask(request, A, cache, b, None, 0, lambda _: None).context()
        assert context
        with np.errstate(all="ignore"):
            solve_with_fallback.solve_with_fallback(context, _PREPARED_FOR)

    def lacks_recipe() -> bool:
        return asked not in cache.plans and not cancellation.reason()

    build_or_wait(cache, f"plan-{asked}", needed=lacks_recipe, build=first_solve)
    while asked in cache.plans and not cache.plans[asked].settled and not cancellation.reason():
        cache.stop_idle_tuning()
        if (
            not tune(A, cache, asked, cancellation, lambda *_: True)
            and not cache.plans[asked].settled
        ):
            cache.wait_for_lock(f"tuning-{asked}")
