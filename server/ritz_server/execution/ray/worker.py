"""The Ray actor that solves, and the messages between it and a server."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import aclosing
from dataclasses import dataclass
from weakref import WeakValueDictionary

from ritz_cache.names import Key
from ritz_server.execution import process
from ritz_server.execution.columns import Columns
from ritz_server.execution.executor import ColumnRange, ProgressEvent
from ritz_server.execution.local import LocalExecutor
from ritz_server.monitoring import logs
from ritz_server.resources import heap
from ritz_server.resources.machine import available_cores, machine_memory
from ritz_server.settings import Settings
from ritz_solvers import Column, Options, Status
from ritz_solvers.service import RefineOptions, SolveRequest


@dataclass(frozen=True, kw_only=True)
class RemoteTask:
    """A `ColumnRange` in a form that can be sent. Its timeout is the time that is left."""

    key: Key
    request_id: str
    user: str
    options: Options
    backlog: int
    """How many of the request's columns this worker may expect in all."""
    cache_hit_possible: bool
    first: int
    vectors: Columns


@dataclass(frozen=True)
class Report:
    """The answers and the progress of a task since its last report."""

    answers: list[tuple[int, list[Column]]]
    progress: list[tuple[int, int, float, str]]
    cache_hit_possible: bool


@dataclass(frozen=True)
class WorkerStatus:
    """A worker's matrices in memory, and the state of its saving."""

    resident: set[Key]
    why_not_saving: str | None
    failed_saves: int


class Worker:
    """A `LocalExecutor` as a Ray actor, with its own cache over the shared store and Redis."""

    def __init__(self, settings: Settings, cores: int, store_id: str) -> None:
        logs.set_up("json", settings.log_level, urls=[settings.redis])
        heap.share_between_threads()
        process.open_store(settings, store_id, "Ray node")
        self._cache = process.open_cache(settings, settings.redis or "")
        share = min(cores / available_cores(), 1)
        _, loader = process.initialise(
            self._cache, settings.memory or int(machine_memory() * share / 2), cores
        )
        self._executor = LocalExecutor(loader, cores, idle_work=settings.idle_work)
        self._requests: WeakValueDictionary[str, SolveRequest] = WeakValueDictionary()

    async def status(self) -> WorkerStatus:
        """Describe this worker. The server polls this, also to see that it is up."""
        cache = self._cache
        return WorkerStatus(cache.resident_keys, cache.why_not_saving, cache.failed_saves)

    async def solve(self, task: RemoteTask) -> AsyncIterator[Report]:
        request = self._requests.get(task.request_id)
        if request is None or request.cancellation.cancelled:
            request = self._requests[task.request_id] = SolveRequest(task.options, user=task.user)
        request.unfinished = task.backlog
        request.cache_hit_possible &= task.cache_hit_possible
        buffer, part = _ReportBuffer(), ColumnRange(task.key, request, task.first, task.vectors)
        solving = asyncio.create_task(self._executor.solve(part, buffer))
        solving.add_done_callback(lambda _: buffer.changed.set())
        try:
            while await buffer.changed.wait():
                buffer.changed.clear()
                over = solving.done()
                yield Report(*buffer.take_all(), request.cache_hit_possible)
                if over:
                    solving.result()
                    return
        finally:
            solving.cancel()

    async def improve(
        self, key: Key, user: str, options: Options | RefineOptions
    ) -> AsyncIterator[ProgressEvent]:
        async with aclosing(self._executor.improve(key, user, options)) as events:
            async for event in events:
                yield event

    async def sync(self, key: Key | None) -> None:
        """Save this worker's work on one matrix, or on all, and load what others have saved."""
        await asyncio.to_thread(self._cache.save, key)


class _ReportBuffer:
    """A `Listener` that collects answers and progress, so that they travel in few reports."""

    def __init__(self) -> None:
        self._loop, self.changed = asyncio.get_running_loop(), asyncio.Event()
        self._answers: list[tuple[int, list[Column]]] = []
        self._progress: dict[int, tuple[int, int, float, str]] = {}

    def answered(self, first: int, columns: list[Column]) -> None:
        # Cancelled columns are left unanswered, so that the server sends them again.
        if all(column.status is not Status.CANCELLED for column in columns):
            self._loop.call_soon_threadsafe(self._add, (first, columns), None)

    def progressed(self, column: int, matvecs: int, residual: float, activity: str) -> None:
        self._loop.call_soon_threadsafe(self._add, None, (column, matvecs, residual, activity))

    def take_all(self) -> tuple[list[tuple[int, list[Column]]], list[tuple[int, int, float, str]]]:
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
        self.changed.set()
