"""A server's life: start, ready, drain, stop."""

import asyncio
import logging
import os
import signal
import socket
import threading
from contextlib import closing, suppress
from pathlib import Path

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from threadpoolctl import threadpool_limits

from ritz_proto.arrays import MAX_MESSAGE_BYTES
from ritz_proto.v1 import ritz_pb2, ritz_pb2_grpc
from ritz_server.data_folder import announced, opened_cache
from ritz_server.executor import Executor
from ritz_server.service import Service
from ritz_server.settings import Settings, StartError, available_cores
from ritz_server.warming import warm_up

log = logging.getLogger(__name__)

_NAME = ritz_pb2.DESCRIPTOR.services_by_name["Ritz"].full_name
_DRAIN_SECONDS = 10.0
_GRPC_OPTIONS = [
    ("grpc.so_reuseport", 0),  # or two servers would silently share a port
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
    ("grpc.keepalive_time_ms", 60_000),
]


def serve(settings: Settings) -> None:
    """Serve until told to stop, then save everything."""
    # Solves share out their own cores, so BLAS starts no threads of its own.
    with (
        threadpool_limits(1),
        opened_cache(settings) as cache,
        closing(Executor(settings.threads, idle_work=settings.idle_work)) as executor,
    ):
        log.info("loading the kernels (the very first start compiles them)")
        warm_up(available_cores())
        asyncio.run(_serve(settings, Service(cache, executor)))
        for number in (signal.SIGINT, signal.SIGTERM):  # only the last writes remain
            signal.signal(number, signal.SIG_IGN)
    log.info("stopped")


async def _serve(settings: Settings, service: Service) -> None:
    stop = _stop_event(settings)
    server = grpc.aio.server(options=_GRPC_OPTIONS)
    checks = health.aio.HealthServicer()
    ritz_pb2_grpc.add_RitzServicer_to_server(service, server)  # type: ignore[arg-type]
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    reflection.enable_server_reflection(
        [_NAME, health.SERVICE_NAME, reflection.SERVICE_NAME], server
    )
    await checks.set(_NAME, health_pb2.HealthCheckResponse.SERVING)
    address = _bind(server, settings.listen)
    await server.start()
    with announced(settings, address):
        log.info("listening on %s, with data in %s", address, settings.data)
        await stop.wait()

    log.info("stopping")
    await checks.enter_graceful_shutdown()
    draining = asyncio.create_task(server.stop(_DRAIN_SECONDS))
    while service.busy and not draining.done():
        await asyncio.sleep(0.02)
    await server.stop(0.1)  # what is left is idle streams, which clients open again
    await draining


def _bind(server: grpc.aio.Server, listen: str) -> str:
    """Returns the address, with the port filled in if it was 0."""
    if listen.startswith("unix:"):
        path = Path(listen.removeprefix("unix:").removeprefix("//")).absolute()
        listen = f"unix:{path}"
        with socket.socket(socket.AF_UNIX) as probe, suppress(OSError):
            probe.connect(str(path))  # gRPC would take the path over
            raise StartError(f"cannot listen on {listen}: it is in use")
    try:
        port = server.add_insecure_port(listen)
    except RuntimeError:
        raise StartError(f"cannot listen on {listen}: is it in use?") from None
    return listen if listen.startswith("unix:") else f"{listen.rpartition(':')[0]}:{port}"


def _stop_event(settings: Settings) -> asyncio.Event:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop.set)

    def watch_stdin() -> None:
        while os.read(0, 1024):
            pass
        with suppress(RuntimeError):  # the loop has ended already
            loop.call_soon_threadsafe(stop.set)

    if settings.exit_with_stdin:
        threading.Thread(target=watch_stdin, name="ritz-stdin", daemon=True).start()
    return stop
