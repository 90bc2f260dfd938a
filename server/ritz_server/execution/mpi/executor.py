"""Runs the solves of spread matrices on all ranks, and those of the others on the first."""

import asyncio
import logging
import math
from collections import Counter
from collections.abc import AsyncGenerator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, aclosing, closing
from dataclasses import replace
from functools import partial
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from ritz_cache.names import Key
from ritz_proto.arrays import Array
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.execution.executor import ColumnRange, Listener, ProgressEvent
from ritz_server.execution.improvement import Improvement
from ritz_server.execution.local import LocalExecutor
from ritz_server.execution.mpi.columns import Caller, SolveCommand
from ritz_server.execution.mpi.entries import SpreadEntry
from ritz_server.execution.mpi.job import OnFirst
from ritz_server.execution.mpi.sync import StoreSync
from ritz_server.execution.mpi.worker import RankWorker
from ritz_server.resources.admission import Reservation
from ritz_server.resources.loader import MatrixLoader
from ritz_solvers import Column, Options
from ritz_solvers.service import (
    Cancellation,
    Eigenpairs,
    RefineOptions,
    SolveRequest,
    SubspaceKey,
    eigenpairs,
)

log = logging.getLogger(__name__)

T = TypeVar("T")

# The name under which the first rank reserves its part of all spread matrices.
_SPREAD = Key("ranks", "0" * 64)

_TIDY_SECONDS = 1.0


class MpiExecutor:
    """An `Executor` for a server on several ranks. One thread leads them, a request at a time.

    Requests take turns by their parts. The first rank's memory is shared with the matrices that it
    has whole: the ranks' whole budget is reserved during a turn, and what they hold in between.
    """

    def __init__(self, local: LocalExecutor, loader: MatrixLoader, worker: RankWorker) -> None:
        self._local, self._loader, self._worker = local, loader, worker
        self._large = loader.cache.large
        self._sync = StoreSync(worker, self._large)
        self.cores = local.cores * worker.ranks.count
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="ritz-ranks")
        self._turn = asyncio.Lock()
        self._in_order: WeakKeyDictionary[SolveRequest, asyncio.Lock] = WeakKeyDictionary()
        self._held = Reservation(user="", key=_SPREAD)
        self._tidying = asyncio.create_task(self._tidy())

    @property
    def why_not_saving(self) -> str | None:
        return self._local.why_not_saving or self._sync.problem

    @property
    def failed_saves(self) -> int:
        return self._local.failed_saves + self._sync.failed_saves

    @property
    def spread_bytes(self) -> Counter[str]:
        """The memory of the spread matrices on one rank, by tenant."""
        return self._worker.entries.bytes_by_tenant()

    def entry_of(self, key: Key) -> SpreadEntry | None:
        """The first rank's share of a matrix, if it is in memory. It is only to be described."""
        return self._worker.entries.held.get(key)

    async def solve(self, part: ColumnRange, listener: Listener) -> None:
        request = part.request
        async with self._in_order.setdefault(request, asyncio.Lock()):
            if (outline := await self._loader.outline(part.key)).ranks > 1:
                work = partial(self._solve, part, listener)
                if not await self._in_turn(request.user, request.cancellation, work):
                    listener.answered(part.first, part.timed_out(outline.dtype))
                return
        await self._local.solve(part, listener)

    async def improve(
        self, key: Key, user: str, options: Options | RefineOptions
    ) -> AsyncGenerator[ProgressEvent]:
        if (await self._loader.outline(key)).ranks == 1:
            events = self._local.improve(key, user, options)
        else:
            improvement = Improvement(options)
            work = partial(self._improve, key, improvement)
            done = asyncio.create_task(self._in_turn(user, improvement.cancellation, work))
            events = improvement.events(done, lambda: self.entry_of(key))
        async with aclosing(events):
            async for event in events:
                yield event

    async def eigenpairs(self, key: Key, user: str, subspace: SubspaceKey) -> Eigenpairs | None:
        """The Ritz values of a spread matrix's subspace. `ritz_vector` gives its vectors."""
        return await self._in_turn(user, Cancellation(), partial(self._eigenpairs, key, subspace))

    async def ritz_vector(self, key: Key, user: str, pairs: Eigenpairs, number: int) -> Array:
        def collect() -> Array:
            latest = self._eigenpairs(key, pairs.key)
            if not (latest and np.array_equal(latest.subspace.H, pairs.subspace.H)):
                raise Refusal(pb.TRY_AGAIN, "the subspace has changed while it was being sent")
            return self._worker.lead(RankWorker.ritz_vector, key, pairs.key, number)

        vector = await self._in_turn(user, Cancellation(), collect)
        assert vector is not None
        return vector

    async def declare_symmetry(self, key: Key, user: str, signs: Array) -> None:
        await self._in_turn(user, Cancellation(), partial(self._sync.declare_symmetry, key, signs))

    async def sync(self, key: Key) -> None:
        """Do nothing: the ranks save after each turn, and catch up before the next."""

    async def close(self) -> None:
        self._tidying.cancel()
        await self._local.close()
        await asyncio.wrap_future(self._thread.submit(self._sync.save, insist=True))
        self._thread.shutdown()

    async def _in_turn(
        self, user: str, cancellation: Cancellation, work: Callable[[], T]
    ) -> T | None:
        """Run work on the thread that leads the ranks. Returns None if its time runs out before."""

        def lead() -> T:
            self._worker.should_stop = lambda: cancellation.cancelled
            try:
                return work()
            finally:
                self._sync.save()

        admission = self._loader.admission
        reservation = Reservation(user=user, key=_SPREAD, matrix=self._worker.entries.budget)
        async with AsyncExitStack() as stack:
            try:
                async with asyncio.timeout(_seconds_left(cancellation)):
                    await stack.enter_async_context(self._turn)
                    await stack.enter_async_context(admission.admitted(reservation))
            except TimeoutError:
                return None
            try:
                return await asyncio.wrap_future(self._thread.submit(lead))
            except BaseException:
                cancellation.cancelled = True
                raise
            finally:
                admission.keep(self._held, self.spread_bytes.total())

    def _solve(self, part: ColumnRange, listener: Listener) -> bool:
        """Solve on the ranks. Returns True, to tell it from the None of a turn that timed out."""
        request, vectors = part.request, part.vectors
        entry = self._sync.opened(part.key)
        command = SolveCommand(
            options=replace(request.options, timeout=_seconds_left(request.cancellation)),
            first=part.first,
            count=len(vectors),
            dtype=np.result_type(entry.A.dtype, vectors.B.dtype),
            has_x0=vectors.X0 is not None,
            backlog=max(request.unfinished, len(vectors)),
            cache_hit_possible=request.cache_hit_possible,
            had_past_solutions=request.had_past_solutions,
        )
        counting = _Counting(listener, len(vectors), partial(self._large.count_solves, part.key))
        with closing(counting):
            caller = OnFirst(Caller(vectors, counting))
            solved = self._worker.lead(RankWorker.solve, part.key, command, caller)
        request.unfinished -= len(vectors)
        request.cache_hit_possible = solved.cache_hit_possible
        request.had_past_solutions = solved.had_past_solutions
        return True

    def _improve(self, key: Key, improvement: Improvement) -> None:
        self._sync.opened(key)
        options = replace(improvement.options, timeout=_seconds_left(improvement.cancellation))
        self._worker.lead(RankWorker.improve, key, options, OnFirst(improvement.progress))

    def _eigenpairs(self, key: Key, subspace: SubspaceKey) -> Eigenpairs | None:
        entry = self._sync.opened(key)
        return eigenpairs(entry.A, entry, subspace)

    async def _tidy(self) -> None:
        """Save and free what is due, when the ranks are idle or a request needs their memory."""
        admission = self._loader.admission
        while True:
            await asyncio.sleep(_TIDY_SECONDS)
            make_way = admission.is_in_the_way(self._held)
            if make_way or (self._worker.entries.held and not self._turn.locked()):
                async with self._turn:
                    tidied = self._thread.submit(self._sync.tidy, make_way=make_way)
                    try:
                        await asyncio.wrap_future(tidied)
                    except Exception as error:
                        log.warning("the ranks' upkeep has failed, and is tried again: %r", error)
                    admission.keep(self._held, self.spread_bytes.total())


def _seconds_left(cancellation: Cancellation) -> float | None:
    seconds = cancellation.seconds_left
    return max(seconds, 1e-6) if seconds < math.inf else None


class _Counting:
    """A `Listener` that counts a turn's columns before it passes the last of them on.

    It does so once, as all ranks wait for each call to Redis.
    """

    def __init__(self, listener: Listener, expected: int, count: Callable[[int], None]) -> None:
        self._listener, self._expected, self._count = listener, expected, count
        self._uncounted = 0

    def progressed(self, column: int, matvecs: int, residual: float, activity: str) -> None:
        self._listener.progressed(column, matvecs, residual, activity)

    def answered(self, first: int, columns: list[Column]) -> None:
        self._uncounted += len(columns)
        if self._uncounted == self._expected:
            self.close()
        self._listener.answered(first, columns)

    def close(self) -> None:
        """Count the columns that have been answered so far."""
        if self._uncounted:
            self._count(self._uncounted)
        self._uncounted = 0
