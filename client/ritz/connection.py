"""The channel to a server, and carrying on when it breaks."""

import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from ritz.errors import RitzError, UnavailableError, translated
from ritz.request import Request
from ritz.stream import SolveStream
from ritz_proto.v1.ritz_pb2_grpc import RitzStub

T = TypeVar("T")

# Breaks in a row, with nothing gained between them. More suggest that the request is the cause.
_MOST_BREAKS = 5

_CHANNEL_OPTIONS = [
    ("grpc.enable_http_proxy", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.use_local_subchannel_pool", 1),  # or a new channel inherits an old one's back-off
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.http2.max_pings_without_data", 0),
]


class Connection:
    """`locate` gives the server's address, and is asked again whenever the server is lost."""

    def __init__(self, locate: Callable[[], str], token: str | None, timeout: float) -> None:
        self._locate, self._timeout = locate, timeout
        self.metadata = (("authorization", f"Bearer {token}"),) if token else ()
        self.address = ""
        self._channel: grpc.Channel | None = None
        self._idle: SolveStream | None = None
        self._lock = threading.Lock()
        self._closed = False
        try:
            self._wait_until_ready()
        except BaseException:
            self.close()
            raise

    def call(self, action: Callable[[RitzStub], T], gained: Callable[[], int] = int) -> T:
        """Do something that is safe to repeat. `gained` changes whenever it has got further."""
        breaks, before = 0, gained()
        while True:
            if self._closed:
                raise RitzError("the client is closed", "CLOSED")
            try:
                with translated():
                    return action(self._stub)
            except UnavailableError as error:
                breaks, before = breaks + 1 if gained() == before else 1, gained()
                if breaks == _MOST_BREAKS:
                    complaint = f"the server at {self.address} keeps breaking off: {error}"
                    raise UnavailableError(complaint, error.reason) from None
            self._wait_until_ready()

    def solve(self, request: Request) -> None:
        """Get all the request's answers. The stream is kept, as a new one doubles a small call."""

        def attempt(stub: RitzStub) -> None:
            stream = self._swap_idle(None) or SolveStream(stub, self.metadata)
            try:
                stream.serve(request)
            except BaseException:
                stream.close()
                raise
            if spare := self._swap_idle(stream):
                spare.close()

        self.call(attempt, gained=lambda: request.unanswered)

    def close(self) -> None:
        self._closed = True
        self._drop_channel()

    def _swap_idle(self, stream: SolveStream | None) -> SolveStream | None:
        with self._lock:
            idle, self._idle = self._idle, stream
        return idle

    def _drop_channel(self) -> None:
        if idle := self._swap_idle(None):
            idle.close()
        if self._channel:
            self._channel.close()

    def _wait_until_ready(self) -> None:
        deadline = time.monotonic() + self._timeout
        while not self._closed and (problem := self._problem()):
            if time.monotonic() > deadline:
                raise UnavailableError(
                    f"no Ritz server was ready at {self.address} within {self._timeout:g} s "
                    f"({problem}). Is `ritz serve` running there?",
                    "UNAVAILABLE",
                )
            time.sleep(0.05)

    def _problem(self) -> str | None:
        """Why the server is not ready, or None if it is."""
        address = self._locate()
        with self._lock:
            stale = None
            if address != self.address or self._channel is None:
                stale, self.address = self._channel, address
                self._channel = grpc.insecure_channel(address, _CHANNEL_OPTIONS)
                self._stub = RitzStub(self._channel)
            health: Any = health_pb2_grpc.HealthStub(self._channel)
        if stale:
            stale.close()
        question = health_pb2.HealthCheckRequest(service="ritz.v1.Ritz")
        try:
            reply = health.Check(question, timeout=min(5, max(self._timeout, 1)))
        except grpc.RpcError as error:
            return str(error.details()).rpartition(": ")[2] or error.code().name
        return None if reply.status == health_pb2.HealthCheckResponse.SERVING else "it is stopping"
