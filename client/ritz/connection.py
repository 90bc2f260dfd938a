"""The gRPC channel to a server, with reconnection and retries."""

import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from ritz.background import Background, raise_if_cancelled
from ritz.credentials import Credentials
from ritz.errors import AuthenticationError, RitzError, UnavailableError, translated
from ritz.request import Request
from ritz.stream import SolveStream
from ritz.stub import Stub
from ritz_proto.errors import reason_of
from ritz_proto.v1 import ritz_pb2 as pb

T = TypeVar("T")

# Consecutive disconnections with no progress. More would suggest that the request causes them.
_MAX_DISCONNECTIONS = 5

_IDLE_STREAMS = 4

# Handshake errors that a retry cannot fix, by a fragment of gRPC's message.
_TLS_ERRORS = {
    "certificate_verify_failed": (
        "has a certificate that is expired or not trusted: give its authority's file as tls=, "
        "--tls or RITZ_TLS"
    ),
    "verification check failed": "has a certificate for another name: use one that it lists",
    "wrong_version_number": "does not speak TLS: if its network is safe, set tls=False or --tls no",
}

_CHANNEL_OPTIONS = [
    ("grpc.enable_http_proxy", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.use_local_subchannel_pool", 1),  # or a new channel inherits an old one's back-off
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.http2.max_pings_without_data", 0),
]


class Connection:
    """A channel that reconnects. `locate` returns the address, and is called again each time."""

    def __init__(self, locate: Callable[[], str], credentials: Credentials, timeout: float) -> None:
        self._locate, self._credentials, self._timeout = locate, credentials, timeout
        self.address, self.background = "", Background()
        self._channel: grpc.Channel | None = None
        self._idle: dict[str, SolveStream] = {}  # by fingerprint, the latest last
        self._lock = threading.Lock()
        self._closed = False
        self._sparse_batches: bool | None = None  # whether the server takes them, once known
        try:
            self._wait_until_ready()
            if credentials.token:  # so that a wrong token fails here, not at the first solve
                self.call(self._supports_sparse_batches)
        except BaseException:
            self.close()
            raise

    def metadata(self, fingerprint: str = "") -> tuple[tuple[str, str], ...]:
        """Return a call's headers: the token, and the fingerprint for load balancers."""
        token, named = self._credentials.token, fingerprint.isascii() and fingerprint.isalnum()
        pairs = [("authorization", f"Bearer {token}")] if token else []
        return (*pairs, ("ritz-fingerprint", fingerprint[:64])) if named else tuple(pairs)

    def call(self, action: Callable[[Stub], T], progress: Callable[[], int] = int) -> T:
        """Make an idempotent call, and retry it after a disconnection.

        `progress` returns a number that changes whenever the call has advanced, which resets the
        count of failures.
        """
        failures, before = 0, progress()
        while True:
            raise_if_cancelled()
            if self._closed:
                raise RitzError("the client is closed", "CLOSED")
            try:
                with translated():
                    return action(self._stub)
            except UnavailableError as error:
                raise_if_cancelled()
                failures, before = failures + 1 if progress() == before else 1, progress()
                if failures == _MAX_DISCONNECTIONS:
                    message = f"the server at {self.address} keeps disconnecting: {error}"
                    raise UnavailableError(message, error.reason) from None
            time.sleep(0.3 * (failures - 1) ** 2)  # for a load balancer to notice
            self._sparse_batches = None  # another release may answer next
            self._wait_until_ready()

    def solve(self, request: Request) -> None:
        """Get all the answers to a request.

        The stream then stays open, because opening one would double the time of a small call.
        """

        def attempt(stub: Stub) -> None:
            if request.has_sparse_columns and self._supports_sparse_batches(stub):
                try:
                    return self._serve(stub, request, sparse=True)
                except grpc.RpcError as error:
                    if reason_of(cast(grpc.Call, error)) != "MALFORMED_STREAM":
                        raise
                    self._sparse_batches = False  # an older replica, behind the same address
            return self._serve(stub, request, sparse=False)

        self.call(attempt, progress=lambda: request.unanswered)

    def close(self) -> None:
        self._closed = True
        self._drop_channel()

    def _supports_sparse_batches(self, stub: Stub) -> bool:
        if (known := self._sparse_batches) is None:
            reply = stub.GetCapabilities(pb.GetCapabilitiesRequest(), metadata=self.metadata())
            known = self._sparse_batches = reply.sparse_batches
        return known

    def _serve(self, stub: Stub, request: Request, *, sparse: bool) -> None:
        with self._lock:
            stream = self._idle.pop(request.fingerprint, None)
        stream = stream or SolveStream(stub, self.metadata(request.fingerprint))
        try:
            stream.serve(request, sparse=sparse)
        except BaseException:
            stream.close()
            raise
        self._keep_idle(request.fingerprint, stream)

    def _keep_idle(self, fingerprint: str, stream: SolveStream) -> None:
        with self._lock:
            spare, self._idle[fingerprint] = self._idle.get(fingerprint), stream
            if len(self._idle) > _IDLE_STREAMS:
                spare = self._idle.pop(next(iter(self._idle)))
        if spare:
            spare.close()

    def _drop_channel(self) -> None:
        with self._lock:
            idle, self._idle = self._idle, {}
        for stream in idle.values():
            stream.close()
        if self._channel:
            self._channel.close()

    def _wait_until_ready(self) -> None:
        deadline = time.monotonic() + self._timeout
        while not self._closed and (problem := self._readiness_problem()):
            if time.monotonic() > deadline:
                plain = not self._credentials.uses_tls(self.address)
                hint = " If it has TLS, set tls=, --tls or RITZ_TLS." * plain
                raise UnavailableError(
                    f"no Ritz server was ready at {self.address} within {self._timeout:g} s "
                    f"({problem}). Is `ritz serve` running there?{hint}",
                    "UNAVAILABLE",
                )
            time.sleep(0.05)
            raise_if_cancelled()

    def _readiness_problem(self) -> str | None:
        """Return why the server is not ready, or None if it is."""
        address = self._locate()
        with self._lock:
            stale = None
            if address != self.address or self._channel is None:
                stale, self.address = self._channel, address
                self._channel = self._credentials.channel(address, _CHANNEL_OPTIONS)
                self._stub = Stub(self._channel)
            health: Any = health_pb2_grpc.HealthStub(self._channel)
        if stale:
            stale.close()
        question = health_pb2.HealthCheckRequest(service="ritz.v1.Ritz")
        try:
            reply = health.Check(question, timeout=min(5, max(self._timeout, 1)))
        except grpc.RpcError as error:
            for fragment, message in _TLS_ERRORS.items():
                if fragment in str(error.details()).lower():
                    raise AuthenticationError(f"{address} {message}", "TLS_FAILURE") from None
            return str(error.details()).rpartition(": ")[2] or error.code().name
        return None if reply.status == health_pb2.HealthCheckResponse.SERVING else "it is stopping"
