"""A Ray actor: the local executor, with a cache of its own over the shared store and Redis."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import aclosing
from dataclasses import dataclass
from pathlib import Path
from weakref import WeakValueDictionary

from ritz_cache.errors import CacheError
from ritz_cache.names import Key
from ritz_server.resources import heap
from ritz_server.execution import process
from ritz_server.execution.columns import Columns
from ritz_server.execution.executor import News, Piece
from ritz_server.execution.local import LocalExecutor
from ritz_server.resources.machine import available_cores, machine_memory
from ritz_server.monitoring import logs
from ritz_server.settings import Settings
from ritz_solvers import Column, Options, Status
from ritz_solvers.service import RefineOptions, SolveRequest


@dataclass(frozen=True, kw_only=True)
class Errand:
    """A piece as it travels. Its `options` have the time that is left."""

    key: Key
    job_id: str
    user: str
    options: Options
    backlog: int
    """The job's columns that this worker may expect."""
    cache_hit_possible: bool
    first: int
    vectors: Columns


@dataclass(frozen=True)
class Report:
    """What has happened to an errand since the last report."""

    answers: list[tuple[int, list[Column]]]
    progress: list[tuple[int, int, float, str]]
    cache_hit_possible: bool


class Worker:
    def __init__(self, settings: Settings, cores: int, store_id: str) -> None:
        logs.set_up("json", "info", urls=[settings.redis])
        heap.share_between_threads()
        location = settings.store_location
        if isinstance(location, Path) and not location.exists():
            raise CacheError(f"this Ray node cannot see the store {location}")
        self._cache = process.open_cache(settings, settings.redis or "")
        if self._cache.id != store_id:
            raise CacheError(f"on this Ray node, {location} is another store than the server's")
        share = min(cores / available_cores(), 1)
        _, residence = process.get_ready(
            self._cache, settings.memory or int(machine_memory() * share / 2), cores
        )
        self._executor = LocalExecutor(residence, cores, idle_work=settings.idle_work)
        self._jobs: WeakValueDictionary[str, SolveRequest] = WeakValueDictionary()

    async def hot_matrices(self) -> set[Key]:
        return self._cache.resident_keys

    async def solve(self, errand: Errand) -> AsyncIterator[Report]:
        job = self._jobs.get(errand.job_id)
        if job is None or job.cancellation.cancelled:
            job = self._jobs[errand.job_id] = SolveRequest(errand.options, user=errand.user)
        job.unfinished = errand.backlog
        job.cache_hit_possible &= errand.cache_hit_possible
        inbox, piece = _Inbox(), Piece(errand.key, job, errand.first, errand.vectors)
        solving = asyncio.create_task(self._executor.solve(piece, inbox))
        solving.add_done_callback(lambda _: inbox.bell.set())
        try:
            while await inbox.bell.wait():
                inbox.bell.clear()
                over = solving.done()
                yield Report(*inbox.emptied(), job.cache_hit_possible)
                if over:
                    solving.result()
                    return
        finally:
            solving.cancel()

    async def improve(
        self, key: Key, user: str, options: Options | RefineOptions
    ) -> AsyncIterator[News]:
        async with aclosing(self._executor.improve(key, user, options)) as all_news:
            async for news in all_news:
                yield news

    async def sync(self, key: Key | None) -> None:
        """Write what only this worker has, and see what has become of the matrix."""
        await asyncio.to_thread(self._cache.save, key)


class _Inbox:
    """A listener that collects, so that what is ready together travels together."""

    def __init__(self) -> None:
        self._loop, self.bell = asyncio.get_running_loop(), asyncio.Event()
        self._answers: list[tuple[int, list[Column]]] = []
        self._progress: dict[int, tuple[int, int, float, str]] = {}

    def answered(self, first: int, columns: list[Column]) -> None:
        if all(column.status is not Status.CANCELLED for column in columns):  # or it is sent again
            self._loop.call_soon_threadsafe(self._add, (first, columns), None)

    def progressed(self, column: int, matvecs: int, residual: float, activity: str) -> None:
        self._loop.call_soon_threadsafe(self._add, None, (column, matvecs, residual, activity))

    def emptied(self) -> tuple[list[tuple[int, list[Column]]], list[tuple[int, int, float, str]]]:
        contents = self._answers, list(self._progress.values())
        self._answers, self._progress = [], {}
        return contents

    def _add(
        self, answer: tuple[int, list[Column]] | None, progress: tuple[int, int, float, str] | None
    ) -> None:
        if answer:
            self._answers.append(answer)
        if progress:
            self._progress[progress[0]] = progress
        self.bell.set()
