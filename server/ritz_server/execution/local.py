"""Runs solves on this machine's cores."""

import asyncio
import threading
from collections import deque
from collections.abc import AsyncGenerator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, suppress
from functools import partial
from weakref import WeakKeyDictionary, ref

from ritz_cache.entry import Entry
from ritz_cache.names import Key
from ritz_cache.summary import Outline
from ritz_server.admission import Claim
from ritz_server.execution import LANES, Listener, News, Piece, timed_out
from ritz_server.execution.idle import IdleWorker, Wish
from ritz_server.residence import Residence
from ritz_solvers import Column, footprint
from ritz_solvers.adjoint import oriented
from ritz_solvers.control import PROGRESS_INTERVAL, Control, Progress
from ritz_solvers.driver import Driver, prepare
from ritz_solvers.job import Group, Job
from ritz_solvers.kernels.cores import Cores
from ritz_solvers.line import Line
from ritz_solvers.memory import Memory
from ritz_solvers.operators import Operator
from ritz_solvers.options import Options, RefineOptions
from ritz_solvers.planner.refine import refine

# Threads are started as they are needed, and admission bounds how many are. Beyond the cores, they
# are those of solves that wait: for a core, or for a space being built.
_MOST_THREADS = 10_000


class LocalExecutor:
    def __init__(self, residence: Residence, cores: int, *, idle_work: bool) -> None:
        self.cores, self._residence = cores, residence
        self._cores = Cores(cores)
        self._pool = ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="ritz-solve")
        self._lines: WeakKeyDictionary[Memory, dict[str, Line]] = WeakKeyDictionary()
        self._turns: WeakKeyDictionary[Job, asyncio.Lock] = WeakKeyDictionary()
        self._idle = IdleWorker(self._cores, residence.admission) if idle_work else None

    async def solve(self, piece: Piece, listener: Listener) -> None:
        job = piece.job
        async with AsyncExitStack() as stack, AsyncExitStack() as turn:
            await turn.enter_async_context(self._turns.setdefault(job, asyncio.Lock()))
            outline = await self._residence.outline(piece.key)
            opened = self._residence.opened(self._claim(piece, outline), job.control.seconds_left)
            try:
                entry = await stack.enter_async_context(opened)
            except TimeoutError:
                unsolved = piece.vectors.right_hand_sides()
                answers = [timed_out(b, outline.dtype, job.options) for b in unsolved]
                listener.answered(piece.first, answers)
                return
            A, memory = await _oriented(entry, job.options)
            if not job.in_order(A, memory):
                await turn.aclose()
            await self._run(A, memory, _Answers(entry, piece, listener))

    async def improve(
        self, key: Key, user: str, options: Options | RefineOptions
    ) -> AsyncGenerator[News]:
        control, news = Control(options.timeout), deque[News](maxlen=1)
        outline = await self._residence.outline(key)
        vectors = footprint.FIRST_SOLVE if isinstance(options, Options) else 2 * options.sizes(0)[1]
        claim = Claim(user=user, key=key, work=min(vectors, 2 * outline.n) * outline.vector_bytes)
        async with AsyncExitStack() as stack:
            try:
                opened = self._residence.opened(claim, control.seconds_left)
                entry = await stack.enter_async_context(opened)
            except TimeoutError:
                return
            if isinstance(options, Options):
                A, memory = await _oriented(entry, options)
                work = partial(prepare, A, memory, options.preconditioner, control)
            else:
                progress = Progress(lambda matvecs, residual, _: news.append((matvecs, residual)))
                work = partial(refine, entry.A, entry, options, control, progress)
            done = asyncio.wrap_future(self._pool.submit(self._on_a_core, work, user, control))
            try:
                while not (await asyncio.wait([done], timeout=PROGRESS_INTERVAL))[0]:
                    if news:
                        yield news.pop()
                    elif isinstance(options, Options) and (activity := memory.doing()):
                        yield activity
                done.result()
            finally:
                control.cancelled = True
                done.cancel()

    async def sync(self, key: Key) -> None:
        """They are one and the same."""

    async def close(self) -> None:
        if self._idle:
            await asyncio.to_thread(self._idle.close)
        self._pool.shutdown(wait=False, cancel_futures=True)

    def join(self) -> None:
        """After `close`, wait for the solves to wind up. They keep the spaces built so far."""
        self._pool.shutdown()

    def _claim(self, piece: Piece, A: Outline) -> Claim:
        job, count = piece.job, len(piece.vectors)
        claim = Claim(user=job.user, key=piece.key, matrix=A.nbytes)
        claim.matrix *= 1 + job.options.adjoint
        if job.is_auto:
            claim.work = count * footprint.LANE * A.vector_bytes
            claim.lanes = self.cores * LANES * footprint.LANE * A.vector_bytes
            if not A.has_plan:  # analysing it takes copies; a set-up claims its own memory
                claim.matrix += 3 * A.nbytes + footprint.FIRST_SOLVE * A.vector_bytes
        else:
            basis = min(job.options.basis_size(count), A.n)
            claim.work = (basis + footprint.COLUMN * count) * A.vector_bytes
            if shifts := len(job.options.shifts):
                claim.work = (basis + footprint.COLUMN * shifts) * 16 * A.n
        return claim

    async def _run(self, A: Operator, memory: Memory, answers: "_Answers") -> None:
        job, groups = answers.piece.job, answers.groups(A, memory)
        if not job.is_auto:
            for group in groups:
                self._pool.submit(self._on_a_core, group.run, job.user, job.control)
            await answers.wait()
            return
        lines, asked = self._lines.setdefault(memory, {}), job.options.preconditioner
        if asked not in lines:
            lines[asked] = Line(self.cores, partial(self._start_driver, A, ref(memory), asked))
        lines[asked].add(groups)  # they join all others that wait for the matrix
        if self._idle:
            self._idle.consider(answers.entry, Wish(asked, adjoint=memory is not answers.entry))
        await answers.wait(partial(self._pool.submit, lines[asked].wind_up_interrupted))

    def _start_driver(
        self, A: Operator, kept: "ref[Memory]", asked: str, line: Line, user: str
    ) -> None:
        """The reference is weak, or an empty line would keep its matrix in memory."""
        if memory := kept():
            with suppress(RuntimeError):  # the server is stopping
                self._pool.submit(self._on_a_core, Driver(line, A, memory, asked).run, user, None)

    def _on_a_core(self, work: Callable[[], None], user: str, control: Control | None) -> None:
        with self._cores.hold(lambda: control and control.interruption(), user):
            work()


async def _oriented(entry: Entry, options: Options) -> tuple[Operator, Memory]:
    if not options.adjoint:
        return entry.A, entry
    return await asyncio.to_thread(oriented, entry.A, entry, adjoint=True)


class _Answers:
    """Passes a piece's answers on from the solving threads, and knows when all are in."""

    def __init__(self, entry: Entry, piece: Piece, listener: Listener) -> None:
        self.entry, self.piece, self._listener = entry, piece, listener
        self._loop, self._lock = asyncio.get_running_loop(), threading.Lock()
        self._over, self._missing = asyncio.Event(), len(piece.vectors)
        self._error: Exception | None = None

    def groups(self, A: Operator, memory: Memory) -> list[Group]:
        piece, width, groups = self.piece, self.piece.job.options.width, []
        for start in range(0, len(piece.vectors), width):
            block, first = piece.vectors[start : start + width], piece.first + start
            told = partial(self._take, first), partial(self._listener.progressed, first)
            groups.append(Group(piece.job, A, memory, block.B, block.X0, first, *told))
        return groups

    async def wait(self, on_interruption: Callable[[], object] = lambda: None) -> None:
        job, timer = self.piece.job, None
        if job.options.timeout:
            timer = self._loop.call_later(job.control.seconds_left + 0.01, on_interruption)
        try:
            await self._over.wait()
            if self._error:
                raise self._error
        except BaseException:
            job.control.cancelled, self._error = True, None
            with suppress(RuntimeError):  # the server is stopping
                on_interruption()
            raise
        finally:
            if timer:
                timer.cancel()

    def _take(self, first: int, outcome: list[Column] | Exception) -> None:
        if isinstance(outcome, Exception):
            self._error = outcome
        else:
            self.entry.count_solves(len(outcome))
            self._listener.answered(first, outcome)
            with self._lock:
                self._missing -= len(outcome)
        if self._error or not self._missing:
            with suppress(RuntimeError):  # the server has stopped
                self._loop.call_soon_threadsafe(self._over.set)
