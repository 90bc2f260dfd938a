"""Runs solves on this machine's cores."""

import asyncio
import threading
from collections import deque
from collections.abc import AsyncGenerator, Callable
from contextlib import AsyncExitStack, suppress
from functools import partial
from weakref import WeakKeyDictionary

from ritz_cache.entries.entry import Entry
from ritz_cache.names import Key
from ritz_cache.summary import MatrixOutline
from ritz_server.resources.admission import Claim
from ritz_solvers.service import LANES
from ritz_server.execution.executor import Listener, News, Piece, timed_out
from ritz_server.execution.idle import IdleWorker, Wish
from ritz_server.resources.loader import Residence
from ritz_solvers import Column, Options
from ritz_solvers.service import (
    PROGRESS_INTERVAL,
    Cancellation,
    Dispatcher,
    MatrixCache,
    Operator,
    ProgressReporter,
    RefineOptions,
    SolveRequest,
    footprint,
    oriented,
    prepare,
    refine,
    tasks_for,
)


class LocalExecutor:
    def __init__(self, residence: Residence, cores: int, *, idle_work: bool) -> None:
        self.cores, self._residence = cores, residence
        self._dispatcher = Dispatcher(cores)
        self._turns: WeakKeyDictionary[SolveRequest, asyncio.Lock] = WeakKeyDictionary()
        self._idle = IdleWorker(self._dispatcher, residence.admission) if idle_work else None

    async def solve(self, piece: Piece, listener: Listener) -> None:
        job = piece.job
        async with AsyncExitStack() as stack, AsyncExitStack() as turn:
            await turn.enter_async_context(self._turns.setdefault(job, asyncio.Lock()))
            outline = await self._residence.outline(piece.key)
            opened = self._residence.opened(
                self._claim(piece, outline), job.cancellation.seconds_left
            )
            try:
                entry = await stack.enter_async_context(opened)
            except TimeoutError:
                unsolved = piece.vectors.right_hand_sides()
                answers = [timed_out(b, outline.dtype, job.options) for b in unsolved]
                listener.answered(piece.first, answers)
                return
            A, memory = await _oriented(entry, job.options)
            if not job.is_sequential(A, memory):
                await turn.aclose()
            await self._run(A, memory, _Answers(entry, piece, listener))

    async def improve(
        self, key: Key, user: str, options: Options | RefineOptions
    ) -> AsyncGenerator[News]:
        cancellation, news = Cancellation(options.timeout), deque[News](maxlen=1)
        outline = await self._residence.outline(key)
        vectors = footprint.FIRST_SOLVE if isinstance(options, Options) else 2 * options.sizes(0)[1]
        claim = Claim(user=user, key=key, work=min(vectors, 2 * outline.n) * outline.vector_bytes)
        async with AsyncExitStack() as stack:
            try:
                opened = self._residence.opened(claim, cancellation.seconds_left)
                entry = await stack.enter_async_context(opened)
            except TimeoutError:
                return
            if isinstance(options, Options):
                A, memory = await _oriented(entry, options)
                work = partial(prepare, A, memory, options.preconditioner, cancellation)
            else:
                progress = ProgressReporter(
                    lambda matvecs, residual, _: news.append((matvecs, residual))
                )
                work = partial(refine, entry.A, entry, options, cancellation, progress)
            done = asyncio.wrap_future(self._dispatcher.run(work, user, cancellation))
            try:
                while not (await asyncio.wait([done], timeout=PROGRESS_INTERVAL))[0]:
                    if news:
                        yield news.pop()
                    elif isinstance(options, Options) and (activity := memory.current_activity()):
                        yield activity
                done.result()
            finally:
                cancellation.cancelled = True
                done.cancel()

    async def sync(self, key: Key) -> None:
        """They are one and the same."""

    async def close(self) -> None:
        if self._idle:
            await asyncio.to_thread(self._idle.close)
        self._dispatcher.close(wait=False)

    def join(self) -> None:
        """After `close`, wait for the solves to wind up. They keep the spaces built so far."""
        self._dispatcher.close(wait=True)

    def _claim(self, piece: Piece, A: MatrixOutline) -> Claim:
        job, count = piece.job, len(piece.vectors)
        claim = Claim(user=job.user, key=piece.key, matrix=A.nbytes)
        claim.matrix *= 1 + job.options.adjoint
        claim.work = job.work_bytes(count, A.n, A.vector_bytes)
        if job.is_auto:
            claim.lanes = job.work_bytes(self.cores * LANES, A.n, A.vector_bytes)
            if not A.has_plan:  # analysing it takes copies; a set-up claims its own memory
                claim.matrix += 3 * A.nbytes + footprint.FIRST_SOLVE * A.vector_bytes
        return claim

    async def _run(self, A: Operator, memory: MatrixCache, answers: "_Answers") -> None:
        piece, job = answers.piece, answers.piece.job
        vectors = piece.vectors.B, piece.vectors.X0
        self._dispatcher.submit(list(tasks_for(job, A, memory, vectors, piece.first, answers)))
        if self._idle and job.is_auto:
            wish = Wish(job.options.preconditioner, adjoint=memory is not answers.entry)
            self._idle.consider(answers.entry, wish)
        await answers.wait(partial(self._dispatcher.answer_interrupted, job, memory))


async def _oriented(entry: Entry, options: Options) -> tuple[Operator, MatrixCache]:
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

    async def wait(self, on_interruption: Callable[[], object]) -> None:
        job, timer = self.piece.job, None
        if job.options.timeout:
            timer = self._loop.call_later(job.cancellation.seconds_left + 0.01, on_interruption)
        try:
            await self._over.wait()
            if self._error:
                raise self._error
        except BaseException:
            job.cancellation.cancelled, self._error = True, None
            on_interruption()
            raise
        finally:
            if timer:
                timer.cancel()

    def answered(self, first: int, columns: list[Column]) -> None:
        self.entry.count_solves(len(columns))
        self._listener.answered(first, columns)
        with self._lock:
            self._missing -= len(columns)
        if not self._missing:
            self._end()

    def failed(self, error: Exception) -> None:
        self._error = error
        self._end()

    def progressed(self, column: int, matvecs: int, residual: float, activity: str) -> None:
        self._listener.progressed(column, matvecs, residual, activity)

    def _end(self) -> None:
        with suppress(RuntimeError):  # the server has stopped
            self._loop.call_soon_threadsafe(self._over.set)
