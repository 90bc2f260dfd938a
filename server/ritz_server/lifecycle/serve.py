"""Assembles a server from its parts, runs it, and drains it."""

import asyncio
import logging
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from ritz_cache.cache import Cache
from ritz_cache.errors import CacheError
from ritz_proto.arrays import MAX_MESSAGE_BYTES
from ritz_proto.v1 import ritz_pb2_grpc
from ritz_server.access.tls import server_credentials
from ritz_server.access.tokens import TokenError, Tokens
from ritz_server.execution.executor import Executor
from ritz_server.execution.local import LocalExecutor
from ritz_server.execution.mpi.executor import MpiExecutor
from ritz_server.execution.mpi.job import OnFirst
from ritz_server.execution.mpi.worker import RankWorker
from ritz_server.execution.process import initialise
from ritz_server.execution.warming import load_kernels, warm_up
from ritz_server.lifecycle.address import bind
from ritz_server.lifecycle.data_folder import announced, opened_cache
from ritz_server.lifecycle.signals import ignore_stop_signals, stop_event
from ritz_server.lifecycle.storage_watch import StorageWatch
from ritz_server.monitoring.metrics import Metrics
from ritz_server.monitoring.probes import STOPPING, Probes
from ritz_server.resources.admission import Admission
from ritz_server.resources.budget import Budget
from ritz_server.resources.limits import Limits
from ritz_server.resources.loader import MatrixLoader
from ritz_server.resources.machine import available_cores, machine_memory
from ritz_server.resources.spreading import Spreading
from ritz_server.rpc.interceptor import SERVICE, Interceptor
from ritz_server.rpc.open_calls import OpenCalls
from ritz_server.rpc.service import Service
from ritz_server.rpc.state import ServerState
from ritz_server.settings import Settings, StartError
from ritz_solvers.service import OptionError, rates

log = logging.getLogger(__name__)

_GRPC_OPTIONS = [
    ("grpc.so_reuseport", 0),  # or two servers would silently share a port
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
    ("grpc.keepalive_time_ms", 60_000),
]

# Threads that wait for the store or for Redis, so that a slow read holds up no other.
_STORAGE_THREADS = 128

# The most that a stopping server waits for the handlers of cancelled calls.
_UNWIND_SECONDS = 5.0


def serve(settings: Settings, worker: RankWorker | None = None) -> None:
    """Run a server until it is told to stop, and then save its cache.

    With a `worker`, this is the first of several MPI ranks.
    """
    with ExitStack() as stack:
        server = _Server(settings, stack, worker)
        asyncio.run(server.run(stack.enter_context(opened_cache(settings))))
        ignore_stop_signals()
    log.info("stopped")


class _Server:
    """The parts of a server, in the order in which they start."""

    def __init__(self, settings: Settings, stack: ExitStack, worker: RankWorker | None) -> None:
        """Load the tokens and certificates, and open the HTTP port, before any slow step.

        What is put on `stack` is closed after the event loop has ended.
        """
        self._settings, self._stack, self._metrics = settings, stack, Metrics()
        self._worker = worker
        try:
            self._tokens = Tokens(settings.tokens) if settings.tokens else None
        except TokenError as error:
            raise StartError(str(error)) from None
        self._credentials = self._probes = None
        if settings.tls_cert and settings.tls_key:
            self._credentials = server_credentials(settings.tls_cert, settings.tls_key)
        if settings.http:
            self._probes = stack.enter_context(
                closing(Probes(settings.http, self._metrics.registry))
            )

    async def run(self, cache: Cache) -> None:
        """Load the kernels, start the executor, and serve until stopped."""
        settings = self._settings
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_STORAGE_THREADS))
        log.info("loading the kernels")
        cores = settings.threads or available_cores()
        if self._worker and not load_kernels():  # a rank with stand-ins would fall out of step
            log.info("compiling the kernels, for some minutes")
            warm_up(cores)
        budget, loader = initialise(cache, settings.memory or machine_memory() // 2, cores)
        executor = self._executor(loader, cores, budget)
        vectors = Admission(budget.vectors, max_per_user=4096)
        limits = Limits(settings, budget, loader.spreading)
        state = ServerState(executor, loader, vectors, limits, self._metrics)
        watch = StorageWatch(state, settings)
        self._add_gauges(state)
        watching = asyncio.create_task(watch.run())
        try:
            await self._serve(state, watch)
        finally:
            watching.cancel()
            await executor.close()

    async def _serve(self, state: ServerState, watch: StorageWatch) -> None:
        """Accept calls until told to stop, and then give running ones `--drain` seconds."""
        settings, stop = self._settings, stop_event(self._settings)
        calls, checks = OpenCalls(state.limits, self._metrics), health.aio.HealthServicer()
        interceptor = Interceptor(self._tokens, calls, self._metrics)
        server = grpc.aio.server(interceptors=[interceptor], options=_GRPC_OPTIONS)
        ritz_pb2_grpc.add_RitzServicer_to_server(Service(state), server)  # type: ignore[arg-type]
        health_pb2_grpc.add_HealthServicer_to_server(checks, server)
        reflection.enable_server_reflection(
            [SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME], server
        )
        await checks.set(SERVICE, health_pb2.HealthCheckResponse.SERVING)
        address = bind(server, settings.listen, self._credentials)
        await server.start()
        if self._probes:
            self._probes.why_not_ready = lambda: _why_not_ready(state)
            self._probes.why_not_saving = watch.lasting_problem
        with announced(settings, address):
            data = settings.store or settings.data
            fields = {"event": "listening", "address": address}
            log.info("listening on %s, with data in %s", address, data, extra={"fields": fields})
            await stop.wait()

        log.info("stopping")
        state.stopping = True
        await checks.enter_graceful_shutdown()
        draining = asyncio.create_task(server.stop(settings.drain))
        while calls.busy and not draining.done():
            await asyncio.sleep(0.02)
        await server.stop(0.1)  # only idle streams are left, which clients will open again
        await draining
        await calls.wait_for_tasks(_UNWIND_SECONDS)

    def _executor(self, loader: MatrixLoader, cores: int, budget: Budget) -> Executor:
        if not self._settings.ray:
            local = LocalExecutor(loader, cores, idle_work=self._settings.idle_work)
            self._stack.callback(local.join)
            return self._on_ranks(self._worker, local, loader, budget) if self._worker else local
        try:
            from ritz_server.execution.ray.cluster import Cluster
            from ritz_server.execution.ray.executor import RayExecutor
        except ImportError as error:
            raise StartError(
                f"--ray needs the extra `ray`: pip install '.[ray]' ({error})"
            ) from None
        cluster = self._stack.enter_context(closing(Cluster(self._settings, loader.cache.id)))
        return RayExecutor(loader, cluster)

    def _on_ranks(
        self, worker: RankWorker, local: LocalExecutor, loader: MatrixLoader, budget: Budget
    ) -> Executor:
        try:
            nbytes = worker.lead(RankWorker.start, loader.cache.id, rates.current, OnFirst(budget))
        except (CacheError, OSError, OptionError) as error:
            raise StartError(str(error)) from None
        loader.spreading = Spreading(worker.ranks.count, nbytes, self._settings.spread_above)
        return MpiExecutor(local, loader, worker)

    def _add_gauges(self, state: ServerState) -> None:
        metrics, cache, executor = self._metrics, state.loader.cache, state.executor
        admissions = state.vectors, state.loader.admission
        metrics.add_gauge("cores", "Cores that solve.", lambda: executor.cores)
        metrics.add_gauge(
            "waiting", "Requests that wait for memory.", lambda: sum(a.waiting for a in admissions)
        )
        metrics.add_gauge(
            "index_up", "Whether Redis answers, and takes writes.", lambda: cache.index_is_up
        )
        metrics.add_gauge(
            "saving", "Whether work can be saved.", lambda: not executor.why_not_saving
        )
        metrics.add_counter(
            "failed_saves", "Tries to save work that have failed.", lambda: executor.failed_saves
        )
        metrics.add_tenant_gauge(
            "memory_bytes", "Matrices and their work in memory.", lambda: _resident_bytes(state)
        )
        metrics.add_tenant_gauge(
            "stored_bytes", "Matrices and their work in the store.", lambda: cache.stored_bytes
        )


def _resident_bytes(state: ServerState) -> Counter[str]:
    """This process's matrices and their work, by tenant."""
    whole = Counter(state.loader.cache.resident_bytes)
    return whole + state.executor.spread_bytes if isinstance(state.executor, MpiExecutor) else whole


def _why_not_ready(state: ServerState) -> str | None:
    """Give the reason why the server cannot solve, or None."""
    if state.stopping:
        return STOPPING
    return None if state.executor.cores else "no Ray worker is ready"
