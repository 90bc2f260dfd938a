"""Runs solves on a Ray cluster's workers."""

import asyncio
import hashlib
import uuid
from collections.abc import AsyncGenerator, Iterator
from contextlib import AsyncExitStack, aclosing, suppress
from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary

from ritz_cache.names import Key
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_solvers.service import LANES
from ritz_server.execution.executor import Listener, ProgressEvent, ColumnRange, timed_out
from ritz_server.execution.ray.cluster import Cluster, WorkerHandle, WorkerLost
from ritz_server.execution.ray.worker import RemoteTask
from ritz_server.resources.loader import MatrixLoader
from ritz_solvers import Options
from ritz_solvers.service import Cancellation, RefineOptions, SolveRequest

# Workers that one part may lose in a row. More suggest that it is the cause.
_MOST_LOSSES = 4

# Fewer columns than this take about as long in lock step as this many, and are not split.
_FEWEST_LANES = 4

_WAIT_SECONDS = 30.0
_FLUSH_SECONDS = 20.0


@dataclass
class _RequestState:
    columns: int
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


class RayExecutor:
    def __init__(self, loader: MatrixLoader, cluster: Cluster) -> None:
        self._loader, self._cluster = loader, cluster
        self._requests: WeakKeyDictionary[SolveRequest, _RequestState] = WeakKeyDictionary()
        self._watcher = asyncio.create_task(cluster.watch())

    @property
    def cores(self) -> int:
        return sum(worker.cores for worker in self._cluster.up)

    async def solve(self, part: ColumnRange, listener: Listener) -> None:
        request = part.request
        state = self._requests.setdefault(request, _RequestState(request.unfinished))
        async with asyncio.TaskGroup() as tasks, AsyncExitStack() as turn:
            await turn.enter_async_context(state.turn)
            for part in self._parts(part, state):
                sent = tasks.create_task(self._see_through(part, state, listener))
                # What a first part builds, the rest can use. Without that, one would wait anyway.
                if request.options.related or not any(part.key in r.resident for r in self._cluster.up):
                    await asyncio.wait([sent])

    async def improve(
        self, key: Key, user: str, options: Options | RefineOptions
    ) -> AsyncGenerator[ProgressEvent]:
        cancellation = Cancellation(options.timeout)
        for _ in range(_MOST_LOSSES):
            if not (worker := await self._choose(key, cancellation, penalty=LANES)):
                return
            if options.timeout:
                options = replace(options, timeout=max(cancellation.seconds_left, 1e-6))
            with suppress(WorkerLost):
                async with aclosing(worker.stream("improve", key, user, options)) as events:
                    async for event in events:
                        yield event
                await worker.call("sync", key)
                return
        raise _gave_up()

    async def sync(self, key: Key) -> None:
        await self._sync_workers(key)
        await asyncio.to_thread(self._loader.cache.catch_up, key)

    async def close(self) -> None:
        """The workers that this server has started end with it, so they save their work first."""
        await self._sync_workers(None)
        self._watcher.cancel()
        await asyncio.wait([self._watcher])

    async def _sync_workers(self, key: Key | None) -> None:
        calls = [worker.call("sync", key) for worker in self._cluster.up]
        with suppress(TimeoutError):
            async with asyncio.timeout(_FLUSH_SECONDS):
                await asyncio.gather(*calls, return_exceptions=True)

    def _parts(self, part: ColumnRange, state: _RequestState) -> Iterator[ColumnRange]:
        """Small enough that a short request reaches every worker."""
        size = len(part.vectors)
        if part.request.is_auto:
            size = max(_FEWEST_LANES, -(-state.columns // max(len(self._cluster.up), 1)))
        for start in range(0, len(part.vectors), size):
            yield replace(
                part, first=part.first + start, vectors=part.vectors[start : start + size]
            )

    async def _see_through(self, part: ColumnRange, state: _RequestState, listener: Listener) -> None:
        """Each column is answered once. Those that a lost worker leaves go to another."""
        request, losses = part.request, 0
        missing = set(range(part.first, part.first + len(part.vectors)))
        while missing:
            first = stop = min(missing)
            while stop in missing:
                stop += 1
            vectors, before = part.vectors[first - part.first : stop - part.first], len(missing)
            penalty = _FEWEST_LANES - 0.5 if request.is_auto else 0.5
            if worker := await self._choose(part.key, request.cancellation, penalty):
                with suppress(WorkerLost):
                    run = replace(part, first=first, vectors=vectors)
                    await self._send(worker, run, state, listener, missing)
            else:
                dtype = (await self._loader.outline(part.key)).dtype
                unsolved = vectors.right_hand_sides()
                listener.answered(first, [timed_out(b, dtype, request.options) for b in unsolved])
                missing -= set(range(first, stop))
            losses = losses + 1 if len(missing) == before else 0
            if losses == _MOST_LOSSES:
                raise _gave_up()

    async def _send(
        self, worker: WorkerHandle, part: ColumnRange, state: _RequestState, listener: Listener, missing: set[int]
    ) -> None:
        request, waiting = part.request, len(part.vectors)
        timeout = request.options.timeout and max(request.cancellation.seconds_left, 1e-6)
        task = RemoteTask(
            key=part.key,
            request_id=state.id,
            user=request.user,
            options=replace(request.options, timeout=timeout),
            backlog=max(waiting, request.unfinished // len(self._cluster.up)),
            cache_hit_possible=request.cache_hit_possible,
            first=part.first,
            vectors=part.vectors,
        )
        worker.load += waiting
        try:
            async with aclosing(worker.stream("solve", task)) as reports:
                async for report in reports:
                    request.cache_hit_possible &= report.cache_hit_possible
                    for progress in report.progress:
                        listener.progressed(*progress)
                    for first, columns in report.answers:
                        missing -= set(range(first, first + len(columns)))
                        request.unfinished -= len(columns)
                        worker.load -= len(columns)
                        waiting -= len(columns)
                        listener.answered(first, columns)
            worker.resident.add(part.key)
        finally:
            worker.load -= waiting

    async def _choose(self, key: Key, cancellation: Cancellation, penalty: float) -> WorkerHandle | None:
        """The least loaded worker, counting `penalty` columns more for one that lacks the matrix.

        Ties go by a hash, so that all servers agree. None if the time is up before there is any.
        """
        patience = Cancellation(_WAIT_SECONDS)
        while not (workers := self._cluster.up):
            if cancellation.reason():
                return None
            if patience.reason():
                raise Refusal(pb.TRY_AGAIN, "no Ray worker is ready: the server's log says why")
            await asyncio.sleep(0.05)

        def cost(worker: WorkerHandle) -> tuple[float, bytes]:
            columns = worker.load / worker.cores + penalty * (key not in worker.resident)
            return columns, hashlib.sha256(f"{key}/{worker.name}".encode()).digest()

        return min(workers, key=cost)


def _gave_up() -> Refusal:
    problem = (
        f"{_MOST_LOSSES} workers in a row were lost over this request: are they out of memory?"
    )
    return Refusal(pb.INTERNAL_ERROR, problem)
