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
from ritz_server.resources.admission import Reservation
from ritz_solvers.service import LANES
from ritz_server.execution.executor import Listener, ProgressEvent, ColumnRange, timed_out
from ritz_server.execution.idle import IdleWorker, TuningKey
from ritz_server.resources.loader import MatrixLoader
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
    def __init__(self, loader: MatrixLoader, cores: int, *, idle_work: bool) -> None:
        self.cores, self._loader = cores, loader
        self._dispatcher = Dispatcher(cores)
        self._turns: WeakKeyDictionary[SolveRequest, asyncio.Lock] = WeakKeyDictionary()
        self._idle = IdleWorker(self._dispatcher, loader.admission) if idle_work else None

    async def solve(self, part: ColumnRange, listener: Listener) -> None:
        request = part.request
        async with AsyncExitStack() as stack, AsyncExitStack() as turn:
            await turn.enter_async_context(self._turns.setdefault(request, asyncio.Lock()))
            outline = await self._loader.outline(part.key)
            opened = self._loader.opened(
                self._reservation_for(part, outline), request.cancellation.seconds_left
            )
            try:
                entry = await stack.enter_async_context(opened)
            except TimeoutError:
                unsolved = part.vectors.right_hand_sides()
                answers = [timed_out(b, outline.dtype, request.options) for b in unsolved]
                listener.answered(part.first, answers)
                return
            A, memory = await _oriented(entry, request.options)
            if not request.is_sequential(A, cache):
                await turn.aclose()
            await self._run(A, cache, _Answers(entry, part, listener))

    async def improve(
        self, key: Key, user: str, options: Options | RefineOptions
    ) -> AsyncGenerator[ProgressEvent]:
        cancellation, event = Cancellation(options.timeout), deque[ProgressEvent](maxlen=1)
        outline = await self._loader.outline(key)
        vectors = footprint.FIRST_SOLVE if isinstance(options, Options) else 2 * options.sizes(0)[1]
        reservation = Reservation(user=user, key=key, work=min(vectors, 2 * outline.n) * outline.vector_bytes)
        async with AsyncExitStack() as stack:
            try:
                opened = self._loader.opened(reservation, cancellation.seconds_left)
                entry = await stack.enter_async_context(opened)
            except TimeoutError:
                return
            if isinstance(options, Options):
                A, memory = await _oriented(entry, options)
                work = partial(prepare, A, cache, options.preconditioner, cancellation)
            else:
                progress = ProgressReporter(
                    lambda matvecs, residual, _: event.append((matvecs, residual))
                )
                work = partial(refine, entry.A, entry, options, cancellation, progress)
            done = asyncio.wrap_future(self._dispatcher.run(work, user, cancellation))
            try:
                while not (await asyncio.wait([done], timeout=PROGRESS_INTERVAL))[0]:
                    if event:
                        yield event.pop()
                    elif isinstance(options, Options) and (activity := cache.current_activity()):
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

    def _reservation_for(self, part: ColumnRange, A: MatrixOutline) -> Reservation:
        request, count = part.request, len(part.vectors)
        reservation = Reservation(user=request.user, key=part.key, matrix=A.nbytes)
        reservation.matrix *= 1 + request.options.adjoint
        reservation.work = request.work_bytes(count, A.n, A.vector_bytes)
        if request.is_auto:
            reservation.batch_cap = request.work_bytes(self.cores * LANES, A.n, A.vector_bytes)
            if not A.has_plan:  # analysing it takes copies; a set-up reservations its own memory
                reservation.matrix += 3 * A.nbytes + footprint.FIRST_SOLVE * A.vector_bytes
        return reservation

    async def _run(self, A: Operator, memory: MatrixCache, answers: "_Answers") -> None:
        part, request = answers.part, answers.part.request
        vectors = part.vectors.B, part.vectors.X0
        self._dispatcher.submit(list(tasks_for(request, A, cache, vectors, part.first, answers)))
        if self._idle and request.is_auto:
            key = TuningKey(request.options.preconditioner, adjoint=cache is not answers.entry)
            self._idle.consider(answers.entry, key)
        await answers.wait(partial(self._dispatcher.answer_interrupted, request, cache))


async def _oriented(entry: Entry, options: Options) -> tuple[Operator, MatrixCache]:
    if not options.adjoint:
        return entry.A, entry
    return await asyncio.to_thread(oriented, entry.A, entry, adjoint=True)


class _Answers:
    """Passes a part's answers on from the solving threads, and knows when all are in."""

    def __init__(self, entry: Entry, part: ColumnRange, listener: Listener) -> None:
        self.entry, self.part, self._listener = entry, part, listener
        self._loop, self._lock = asyncio.get_running_loop(), threading.Lock()
        self._over, self._missing = asyncio.Event(), len(part.vectors)
        self._error: Exception | None = None

    async def wait(self, on_interruption: Callable[[], object]) -> None:
        request, timer = self.part.request, None
        if request.options.timeout:
            timer = self._loop.call_later(request.cancellation.seconds_left + 0.01, on_interruption)
        try:
            await self._over.wait()
            if self._error:
                raise self._error
        except BaseException:
            request.cancellation.cancelled, self._error = True, None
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
