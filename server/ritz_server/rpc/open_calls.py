"""The calls that are in progress."""

import asyncio
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ritz_server.monitoring.metrics import Metrics
from ritz_server.resources.limits import Limits
from ritz_server.rpc.calls import Call


class OpenCalls:
    """Counts each user's calls against `--max-streams`, and lets a stop wait for them all."""

    def __init__(self, limits: Limits, metrics: Metrics) -> None:
        self._limits, self._metrics = limits, metrics
        self._calls: set[Call] = set()
        self._counts = Counter[str]()
        self._tasks: set[asyncio.Task[Any]] = set()

    @property
    def busy(self) -> bool:
        """Whether any call is more than an idle stream."""
        return not all(call.is_idle for call in self._calls)

    @contextmanager
    def counted(self, call: Call) -> Iterator[None]:
        """Count a call as open for a block, or refuse it if its user has too many."""
        self._limits.check_streams(self._counts[principal := call.principal] + 1)
        self._counts[principal] += 1
        self._calls.add(call)
        try:
            with self._metrics.open_calls.labels(call.tenant).track_inprogress():
                yield
        finally:
            self._calls.remove(call)
            self._counts[principal] -= 1
            if not self._counts[principal]:
                del self._counts[principal]

    def add_task(self, task: asyncio.Task[Any]) -> None:
        """Note the task that runs a call's handler, until it ends."""
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def wait_for_tasks(self, seconds: float) -> None:
        """Wait until the tasks of all calls have ended, which gRPC's `stop` does not.

        If the event loop ends in the same turn as one of them, gRPC logs a traceback.
        """
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=seconds)
