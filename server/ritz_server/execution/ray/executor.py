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
from ritz_server.execution.executor import Listener, News, Piece, timed_out
from ritz_server.execution.ray.cluster import Cluster, Remote, WorkerLost
from ritz_server.execution.ray.worker import Errand
from ritz_server.resources.loader import Residence
from ritz_solvers import Options
from ritz_solvers.service import Cancellation, RefineOptions, SolveRequest

# Workers that one piece may lose in a row. More suggest that it is the cause.
_MOST_LOSSES = 4

# Fewer columns than this take about as long in lock step as this many, and are not split.
_FEWEST_LANES = 4

_WAIT_SECONDS = 30.0
_FLUSH_SECONDS = 20.0


@dataclass
class _JobState:
    columns: int
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


class RayExecutor:
    def __init__(self, residence: Residence, cluster: Cluster) -> None:
        self._residence, self._cluster = residence, cluster
        self._jobs: WeakKeyDictionary[SolveRequest, _JobState] = WeakKeyDictionary()
        self._watcher = asyncio.create_task(cluster.watch())

    @property
    def cores(self) -> int:
        return sum(remote.cores for remote in self._cluster.up)

    async def solve(self, piece: Piece, listener: Listener) -> None:
        job = piece.job
        state = self._jobs.setdefault(job, _JobState(job.unfinished))
        async with asyncio.TaskGroup() as tasks, AsyncExitStack() as turn:
            await turn.enter_async_context(state.turn)
            for part in self._parts(piece, state):
                sent = tasks.create_task(self._see_through(part, state, listener))
                # What a first part builds, the rest can use. Without that, one would wait anyway.
                if job.options.related or not any(piece.key in r.hot for r in self._cluster.up):
                    await asyncio.wait([sent])

    async def improve(
        self, key: Key, user: str, options: Options | RefineOptions
    ) -> AsyncGenerator[News]:
        cancellation = Cancellation(options.timeout)
        for _ in range(_MOST_LOSSES):
            if not (remote := await self._choose(key, cancellation, penalty=LANES)):
                return
            if options.timeout:
                options = replace(options, timeout=max(cancellation.seconds_left, 1e-6))
            with suppress(WorkerLost):
                async with aclosing(remote.stream("improve", key, user, options)) as all_news:
                    async for news in all_news:
                        yield news
                await remote.call("sync", key)
                return
        raise _gave_up()

    async def sync(self, key: Key) -> None:
        await self._sync_workers(key)
        await asyncio.to_thread(self._residence.cache.catch_up, key)

    async def close(self) -> None:
        """The workers that this server has started end with it, so they save their work first."""
        await self._sync_workers(None)
        self._watcher.cancel()
        await asyncio.wait([self._watcher])

    async def _sync_workers(self, key: Key | None) -> None:
        calls = [remote.call("sync", key) for remote in self._cluster.up]
        with suppress(TimeoutError):
            async with asyncio.timeout(_FLUSH_SECONDS):
                await asyncio.gather(*calls, return_exceptions=True)

    def _parts(self, piece: Piece, state: _JobState) -> Iterator[Piece]:
        """Small enough that a short job reaches every worker."""
        size = len(piece.vectors)
        if piece.job.is_auto:
            size = max(_FEWEST_LANES, -(-state.columns // max(len(self._cluster.up), 1)))
        for start in range(0, len(piece.vectors), size):
            yield replace(
                piece, first=piece.first + start, vectors=piece.vectors[start : start + size]
            )

    async def _see_through(self, piece: Piece, state: _JobState, listener: Listener) -> None:
        """Each column is answered once. Those that a lost worker leaves go to another."""
        job, losses = piece.job, 0
        missing = set(range(piece.first, piece.first + len(piece.vectors)))
        while missing:
            first = stop = min(missing)
            while stop in missing:
                stop += 1
            vectors, before = piece.vectors[first - piece.first : stop - piece.first], len(missing)
            penalty = _FEWEST_LANES - 0.5 if job.is_auto else 0.5
            if remote := await self._choose(piece.key, job.cancellation, penalty):
                with suppress(WorkerLost):
                    run = replace(piece, first=first, vectors=vectors)
                    await self._send(remote, run, state, listener, missing)
            else:
                dtype = (await self._residence.outline(piece.key)).dtype
                unsolved = vectors.right_hand_sides()
                listener.answered(first, [timed_out(b, dtype, job.options) for b in unsolved])
                missing -= set(range(first, stop))
            losses = losses + 1 if len(missing) == before else 0
            if losses == _MOST_LOSSES:
                raise _gave_up()

    async def _send(
        self, remote: Remote, piece: Piece, state: _JobState, listener: Listener, missing: set[int]
    ) -> None:
        job, waiting = piece.job, len(piece.vectors)
        timeout = job.options.timeout and max(job.cancellation.seconds_left, 1e-6)
        errand = Errand(
            key=piece.key,
            job_id=state.id,
            user=job.user,
            options=replace(job.options, timeout=timeout),
            backlog=max(waiting, job.unfinished // len(self._cluster.up)),
            cache_hit_possible=job.cache_hit_possible,
            first=piece.first,
            vectors=piece.vectors,
        )
        remote.load += waiting
        try:
            async with aclosing(remote.stream("solve", errand)) as reports:
                async for report in reports:
                    job.cache_hit_possible &= report.cache_hit_possible
                    for progress in report.progress:
                        listener.progressed(*progress)
                    for first, columns in report.answers:
                        missing -= set(range(first, first + len(columns)))
                        job.unfinished -= len(columns)
                        remote.load -= len(columns)
                        waiting -= len(columns)
                        listener.answered(first, columns)
            remote.hot.add(piece.key)
        finally:
            remote.load -= waiting

    async def _choose(self, key: Key, cancellation: Cancellation, penalty: float) -> Remote | None:
        """The least loaded worker, counting `penalty` columns more for one that lacks the matrix.

        Ties go by a hash, so that all servers agree. None if the time is up before there is any.
        """
        patience = Cancellation(_WAIT_SECONDS)
        while not (remotes := self._cluster.up):
            if cancellation.reason():
                return None
            if patience.reason():
                raise Refusal(pb.TRY_AGAIN, "no Ray worker is ready: the server's log says why")
            await asyncio.sleep(0.05)

        def cost(remote: Remote) -> tuple[float, bytes]:
            columns = remote.load / remote.cores + penalty * (key not in remote.hot)
            return columns, hashlib.sha256(f"{key}/{remote.name}".encode()).digest()

        return min(remotes, key=cost)


def _gave_up() -> Refusal:
    problem = (
        f"{_MOST_LOSSES} workers in a row were lost over this request: are they out of memory?"
    )
    return Refusal(pb.INTERNAL_ERROR, problem)
