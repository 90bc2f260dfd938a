"""The workers of a Ray cluster, and which of them answer. Ray places them, and restarts them."""

import asyncio
import logging
import socket
from collections.abc import AsyncGenerator, Callable
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import ray
from ray.exceptions import ActorUnavailableError, RayError, RayTaskError

from ritz_cache.names import Key
from ritz_server.execution.ray.worker import Worker
from ritz_server.settings import Settings, StartError

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5

# A worker that is silent for so long is given no work until it answers again.
_SILENCE_SECONDS = 30.0


class WorkerLost(Exception):
    """What it was doing is to be done again elsewhere."""


class WorkerHandle:
    """The server's handle on one worker."""

    def __init__(self, name: str, cores: int, start: Callable[[str], Any]) -> None:
        self.name, self.cores, self.is_up = name, cores, False
        self.resident: set[Key] = set()
        self.load = 0
        """Columns that it has been sent, and has not answered."""
        self._start, self._actor = start, None
        self._calls: set[asyncio.Timeout] = set()

    async def stream(self, method: str, *arguments: Any) -> AsyncGenerator[Any]:
        """What one of the worker's generators yields. Closing this cancels it."""
        replies = getattr(self._actor, method).remote(*arguments)
        try:
            while (reference := await self._awaited(anext(replies, None))) is not None:
                yield await self._awaited(reference)
        except BaseException:
            ray.cancel(replies)
            raise

    async def call(self, method: str, *arguments: Any) -> Any:
        return await self._awaited(getattr(self._actor, method).remote(*arguments))

    async def watch(self) -> None:
        """Until cancelled."""
        problem, delay = "", 0
        while True:
            try:
                self._actor = self._actor or await asyncio.to_thread(self._start, self.name)
                answer = asyncio.ensure_future(self._actor.resident_keys.remote())
                if not (await asyncio.wait([answer], timeout=_SILENCE_SECONDS))[0]:
                    self._lose("it is silent")
                self.resident = await answer
                if not self.is_up:
                    log.info("worker %s is ready", self.name)
                self.is_up, problem, delay = True, "", 0
            except (RayError, ValueError) as error:
                cause = str(error).strip().rpartition("\n")[2]
                self._lose(type(error).__name__)
                if not isinstance(error, ActorUnavailableError):
                    # It could not start, or has ended with the server that started it.
                    if cause != problem:
                        log.warning("worker %s is started again: %s", self.name, problem := cause)
                    self._actor = None
                    await asyncio.sleep(delay)
                    delay = min(2 * delay + 1, 60)
            await asyncio.sleep(_POLL_SECONDS)

    async def _awaited(self, reply: Any) -> Any:
        try:
            async with asyncio.timeout(None) as patience:
                self._calls.add(patience)
                try:
                    return await reply
                finally:
                    self._calls.discard(patience)
        except RayTaskError as error:
            raise error.cause from None
        except (RayError, TimeoutError) as error:
            self._lose(type(error).__name__)
        await asyncio.sleep(3 * _POLL_SECONDS)  # until others that ended with it are known to have
        raise WorkerLost

    def _lose(self, why: str) -> None:
        if self.is_up:
            log.warning("worker %s is lost: %s", self.name, why)
        self.is_up, self.resident = False, set()
        for patience in self._calls:
            if not patience.expired():
                patience.reschedule(0)


class Cluster:
    """Keeps as many workers as the nodes have cores for. A store's servers share them."""

    def __init__(self, settings: Settings, store_id: str) -> None:
        _connect(settings.ray or "")
        self._settings = replace(settings, store=str(settings.store_location))
        self._store_id, self._cores = store_id, settings.threads
        self._workers: list[WorkerHandle] = []
        self._sizes: list[int] = []

    @property
    def up(self) -> list[WorkerHandle]:
        return [worker for worker in self._workers if worker.is_up]

    async def watch(self) -> None:
        """Until cancelled. A worker whose node has died waits in Ray for another node."""
        async with asyncio.TaskGroup() as tasks:
            while True:
                try:
                    wanted = await asyncio.to_thread(self._wanted)
                except RayError as error:
                    log.warning("Ray does not say which nodes it has: %s", error)
                    wanted = 0
                for number in range(len(self._workers), wanted):
                    name = f"{self._prefix}{number}"
                    self._workers.append(WorkerHandle(name, self._cores or 1, self._start))
                    tasks.create_task(self._workers[-1].watch())
                await asyncio.sleep(2 * _POLL_SECONDS)

    def close(self) -> None:
        ray.shutdown()

    @property
    def _prefix(self) -> str:
        return f"{self._store_id[:8]}-{version('ritz')}-{self._cores}x-"

    def _wanted(self) -> int:
        """As many workers as there is room for, and all that other servers have started."""
        sizes = [int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]]
        self._cores = self._cores or min(filter(None, sizes), default=None)
        room = sum(size // self._cores for size in sizes) if self._cores else 0
        if not room and sizes != self._sizes:
            log.warning(
                "no Ray node has the %d cores of a worker, as they have %s", self._cores or 1, sizes
            )
        self._sizes = sizes
        names = (name for name in ray.util.list_named_actors() if name.startswith(self._prefix))
        return max([room, *(int(name.removeprefix(self._prefix)) + 1 for name in names)])

    def _start(self, name: str) -> Any:
        actor: Any = ray.remote(Worker)
        return actor.options(
            name=name,
            get_if_exists=True,
            num_cpus=self._cores,
            max_restarts=-1,
            max_concurrency=100_000,  # admission is the limit, and must not hold up a ping
            scheduling_strategy="SPREAD",
        ).remote(self._settings, self._cores, self._store_id)


def _connect(address: str) -> None:
    if "://" in address or address == "local":
        raise StartError("--ray takes HOST:PORT or auto, and this machine must be a node")
    try:
        if address != "auto":  # Ray itself would go on trying for minutes
            host, _, port = address.rpartition(":")
            socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
        ray.init(address, namespace="ritz", logging_level=logging.WARNING, log_to_driver=False)
    except (OSError, ValueError, RuntimeError, RayError) as error:
        raise StartError(f"Ray cannot be reached at {address}: {error}") from None
