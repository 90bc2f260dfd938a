"""Runs solves on this machine's cores."""

import asyncio
import threading
from collections.abc import AsyncGenerator
from contextlib import AsyncExitStack, aclosing, suppress
from functools import partial
from weakref import WeakKeyDictionary

from ritz_cache.entries.entry import Entry
from ritz_cache.names import Key
from ritz_cache.summary import MatrixOutline
from ritz_server.execution.executor import ColumnRange, Listener, ProgressEvent
from ritz_server.execution.idle import IdleTuner, TuningKey
from ritz_server.execution.improvement import Improvement
from ritz_server.execution.notice import reporting_compilation
from ritz_server.resources.admission import Reservation
from ritz_server.resources.loader import MatrixLoader
from ritz_solvers import Column, Options
from ritz_solvers.service import (
    LANES,
    Dispatcher,
    MatrixCache,
    Operator,
    RefineOptions,
    SolveRequest,
    footprint,
    oriented,
    prepare,
    refine,
    tasks_for,
)


class LocalExecutor:
    """An `Executor` that loads matrices here, and hands their work to the solvers' `Dispatcher`."""

    def __init__(self, loader: MatrixLoader, cores: int, *, idle_work: bool) -> None:
        self.cores, self._loader = cores, loader
        self._dispatcher = Dispatcher(cores)
        self._start_locks: WeakKeyDictionary[SolveRequest, asyncio.Lock] = WeakKeyDictionary()
        self._idle = IdleTuner(self._dispatcher, loader.admission) if idle_work else None

    @property
    def why_not_saving(self) -> str | None:
        return self._loader.cache.why_not_saving

    @property
    def failed_saves(self) -> int:
        return self._loader.cache.failed_saves

    async def solve(self, part: ColumnRange, listener: Listener) -> None:
        request = part.request
        async with AsyncExitStack() as stack, AsyncExitStack() as in_order:
            await in_order.enter_async_context(
                self._start_locks.setdefault(request, asyncio.Lock())
            )
            outline = await self._loader.outline(part.key)
            reservation = self._reservation_for(part, outline)
            try:
                opened = self._loader.opened(reservation, request.cancellation.seconds_left)
                entry = await stack.enter_async_context(opened)
            except TimeoutError:
                listener.answered(part.first, part.timed_out(outline.dtype))
                return
            A, cache = await _oriented(entry, request.options)
            if not request.is_sequential(A, cache):
                await in_order.aclose()  # the next part need not wait for this one's answers
            listener = stack.enter_context(reporting_compilation(part, listener))
            countdown = _Countdown(entry, len(part.vectors), listener)
            vectors = part.vectors.B, part.vectors.X0
            self._dispatcher.submit(
                list(tasks_for(request, A, cache, vectors, part.first, countdown))
            )
            if self._idle and request.is_auto:
                key = TuningKey(request.options.preconditioner, adjoint=cache is not entry)
                self._idle.add(entry, key)
            await self._wait(countdown, request, cache)

    async def improve(
        self, key: Key, user: str, options: Options | RefineOptions
    ) -> AsyncGenerator[ProgressEvent]:
        improvement = Improvement(options)
        cancellation = improvement.cancellation
        outline = await self._loader.outline(key)
        nbytes = min(footprint.improving(options), 2 * outline.n) * outline.vector_bytes
        reservation = Reservation(user=user, key=key, work=nbytes)
        async with AsyncExitStack() as stack:
            try:
                opened = self._loader.opened(reservation, cancellation.seconds_left)
                entry = await stack.enter_async_context(opened)
            except TimeoutError:
                return
            if isinstance(options, Options):
                A, cache = await _oriented(entry, options)
                work = partial(prepare, A, cache, options.preconditioner, cancellation)
            else:
                cache, progress = entry, improvement.progress
                work = partial(refine, entry.A, cache, options, cancellation, progress)
            done = asyncio.wrap_future(self._dispatcher.run(work, user, cancellation))
            async with aclosing(improvement.events(done, lambda: cache)) as events:
                async for event in events:
                    yield event

    async def sync(self, key: Key) -> None:
        """Do nothing: the local executor uses the server's own cache."""

    async def close(self) -> None:
        if self._idle:
            await asyncio.to_thread(self._idle.close)
        self._dispatcher.close(wait=False)

    def join(self) -> None:
        """After `close`, wait for running solves to end. They keep the subspaces built so far."""
        self._dispatcher.close(wait=True)

    def _reservation_for(self, part: ColumnRange, A: MatrixOutline) -> Reservation:
        """Estimate the memory that the matrix and the solves of these columns will take."""
        request, count = part.request, len(part.vectors)
        reservation = Reservation(user=request.user, key=part.key, matrix=A.nbytes)
        if request.options.adjoint:  # the adjoint is a second copy
            reservation.matrix *= 2
        reservation.work = request.work_bytes(count, A.n, A.vector_bytes)
        if request.is_auto:
            reservation.batch_cap = request.work_bytes(self.cores * LANES, A.n, A.vector_bytes)
            if not A.has_plan:  # planning copies the matrix; a set-up asks for its own memory
                reservation.matrix += 3 * A.nbytes + footprint.FIRST_SOLVE * A.vector_bytes
        return reservation

    async def _wait(
        self, countdown: "_Countdown", request: SolveRequest, cache: MatrixCache
    ) -> None:
        """Wait for the answers. At a timeout or a cancellation, have queued columns answered.

        Running columns notice either by themselves, but no worker is looking at queued ones.
        """
        answer_queued = partial(self._dispatcher.answer_interrupted, request, cache)
        timer = None
        if request.options.timeout:
            delay = request.cancellation.seconds_left + 0.01
            timer = asyncio.get_running_loop().call_later(delay, answer_queued)
        try:
            await countdown.wait()
        except BaseException:
            request.cancellation.cancelled = True
            answer_queued()
            raise
        finally:
            if timer:
                timer.cancel()


async def _oriented(entry: Entry, options: Options) -> tuple[Operator, MatrixCache]:
    """Get the operator and the cache to solve with. Forming an adjoint runs on a thread."""
    if not options.adjoint:
        return entry.A, entry
    return await asyncio.to_thread(oriented, entry.A, entry, adjoint=True)


class _Countdown:
    """The solvers' listener. It passes answers on, and wakes the event loop when all are in."""

    def __init__(self, entry: Entry, columns: int, listener: Listener) -> None:
        self._entry, self._missing, self._listener = entry, columns, listener
        self._loop, self._lock = asyncio.get_running_loop(), threading.Lock()
        self._over = asyncio.Event()
        self._error: Exception | None = None

    async def wait(self) -> None:
        """Wait until every column is answered, or raise the error of one that has failed."""
        try:
            await self._over.wait()
            if self._error:
                raise self._error
        finally:
            self._error = None  # its traceback would keep the matrix alive in a reference cycle

    def answered(self, first: int, columns: list[Column]) -> None:
        self._entry.count_solves(len(columns), sum(column.seconds for column in columns))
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
