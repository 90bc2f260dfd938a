"""The server's connection to one Ray worker."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Callable
from typing import Any

import ray
from ray.exceptions import ActorUnavailableError, RayError, RayTaskError

from ritz_cache.names import Key
from ritz_server.execution.ray.worker import WorkerStatus

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5

# A worker that is silent for so long is given no work until it answers again.
_SILENCE_SECONDS = 30.0


class WorkerLost(Exception):
    """A worker has died or stopped answering, so its work must be sent to another."""


class WorkerHandle:
    """Calls one `Worker` actor, and tracks whether it is up and which matrices it holds."""

    def __init__(self, name: str, cores: int, start: Callable[[str], Any]) -> None:
        self.name, self.cores, self.is_up = name, cores, False
        self.resident: set[Key] = set()
        """The matrices that it has in memory."""
        self.load = 0
        """The number of columns that it has been sent, and has not answered."""
        self.why_not_saving: str | None = None
        self.failed_saves = self._reported_failures = 0
        self._start, self._actor = start, None
        self._calls: set[asyncio.Timeout] = set()

    async def stream(self, method: str, *arguments: Any) -> AsyncGenerator[Any]:
        """Call a generator method of the worker, and yield its items. Closing this cancels it."""
        replies = getattr(self._actor, method).remote(*arguments)
        try:
            while (reference := await self._result(anext(replies, None))) is not None:
                yield await self._result(reference)
        except BaseException:
            ray.cancel(replies)
            raise

    async def call(self, method: str, *arguments: Any) -> Any:
        """Call a method of the worker, and return its result."""
        return await self._result(getattr(self._actor, method).remote(*arguments))

    async def watch(self) -> None:
        """Start the actor, poll it, and start it again when it dies, until cancelled."""
        last_cause, delay = "", 0
        while True:
            try:
                self._actor = self._actor or await asyncio.to_thread(self._start, self.name)
                answer = asyncio.ensure_future(self._actor.status.remote())
                if not (await asyncio.wait([answer], timeout=_SILENCE_SECONDS))[0]:
                    self._mark_lost("it is silent")
                self._note(await answer)
                if not self.is_up:
                    log.info("worker %s is ready", self.name)
                self.is_up, last_cause, delay = True, "", 0
            except (RayError, ValueError) as error:
                cause = str(error).strip().rpartition("\n")[2]
                self._mark_lost(type(error).__name__)
                if not isinstance(error, ActorUnavailableError):
                    # It could not start, or has ended with the server that started it.
                    if cause != last_cause:
                        log.warning(
                            "worker %s is started again: %s", self.name, last_cause := cause
                        )
                    self._actor = None
                    await asyncio.sleep(delay)
                    delay = min(2 * delay + 1, 60)
            await asyncio.sleep(_POLL_SECONDS)

    def _note(self, status: WorkerStatus) -> None:
        """Take a poll's answer in. The count of failures goes on when the actor restarts at 0."""
        self.resident, self.why_not_saving = status.resident, status.why_not_saving
        has_restarted = status.failed_saves < self._reported_failures
        self.failed_saves += status.failed_saves - (0 if has_restarted else self._reported_failures)
        self._reported_failures = status.failed_saves

    async def _result(self, reply: Any) -> Any:
        """Wait for a reply. Raises the worker's own error, or WorkerLost."""
        try:
            async with asyncio.timeout(None) as timeout:
                self._calls.add(timeout)
                try:
                    return await reply
                finally:
                    self._calls.discard(timeout)
        except RayTaskError as error:
            raise error.cause from None
        except (RayError, TimeoutError) as error:
            self._mark_lost(type(error).__name__)
        # Workers on one node die together. Give the polls time to notice, before a retry picks one.
        await asyncio.sleep(3 * _POLL_SECONDS)
        raise WorkerLost

    def _mark_lost(self, why: str) -> None:
        """Take the worker out of use, and fail the calls that are waiting for it."""
        if self.is_up:
            fields = {"event": "worker_lost", "worker": self.name}
            log.warning("worker %s is lost: %s", self.name, why, extra={"fields": fields})
        self.is_up, self.resident = False, set()
        for timeout in self._calls:
            if not timeout.expired():
                timeout.reschedule(0)
