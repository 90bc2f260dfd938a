"""The gRPC channel to a server, with reconnection and retries."""

import os
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeAlias, TypeVar, cast

import grpc

from ritz.background import Background, submitted_at
from ritz.channels import Channel, CoreChannel, Metadata
from ritz.credentials import Credentials
from ritz.errors import AuthenticationError, RitzError, UnavailableError, translated
from ritz.forks import is_forked
from ritz.limits import OutOfTimeError, pause, time_limit
from ritz.request import Request
from ritz.stream import SolveStream
from ritz.stub import Stub
from ritz.watchdog import SilenceError, Watchdog, is_serving, patience
from ritz_proto.csr import Csr
from ritz_proto.errors import reason_of
from ritz_proto.v1 import ritz_pb2 as pb

T = TypeVar("T")

# Consecutive disconnections with no progress. More would suggest that the request causes them.
_MAX_DISCONNECTIONS = 5

_IDLE_STREAMS = 4

# Handshake errors that a retry cannot fix, by a fragment of gRPC's or Python's message.
_WRONG_NAME = "has a certificate for another name: use one that it lists"
_TLS_ERRORS = {
    "verification check failed": _WRONG_NAME,
    "certificate is not valid for": _WRONG_NAME,
    "certificate_verify_failed": (
        "has a certificate that is expired or not trusted: give its authority's file as tls=, "
        "--tls or RITZ_TLS"
    ),
    "wrong_version_number": "does not speak TLS: if its network is safe, set tls=False or --tls no",
}


class ManagedServer(Protocol):
    """A server that a connection starts when it needs to, and stops when it is closed."""

    def locate(self) -> str: ...

    def stop(self) -> None: ...


Target: TypeAlias = str | Callable[[], ManagedServer]


class Connection:
    """A channel that connects when it is first used, and again after a disconnection.

    `target` is an address, or makes a `ManagedServer`. A copy that comes from ``fork`` or from a
    pickle has the same settings and shares nothing else.
    """

    def __init__(
        self, target: Target, credentials: Credentials, timeout: float, address: str = ""
    ) -> None:
        self._target, self._credentials, self._timeout = target, credentials, timeout
        self.address, self._closed = address, False
        self._reset()
        _connections.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Connection, (self._target, self._credentials, self._timeout, self.address)

    def _reset(self) -> None:
        """Set up what belongs to one process."""
        self.background, self._watchdog = Background(), Watchdog()
        self._lock = threading.Lock()
        self._server: ManagedServer | None = None
        self._stop_server: Callable[[], object] = lambda: None
        self._channel: Channel | None = None
        self._stub: Stub | None = None
        self._was_ready = False
        self._idle: dict[str, SolveStream] = {}  # by fingerprint, the latest last
        self._capabilities: pb.Capabilities | None = None

    def open(self) -> None:
        """Connect now, so that a wrong address or token fails here and not at the first solve."""
        try:
            self._wait_until_ready()
            if self._credentials.token:
                self.call(self._ask_capabilities)
        except BaseException:
            self.close()
            raise

    def limit(self, seconds: float) -> AbstractContextManager[None]:
        """Return a context in which calls and waits raise `OutOfTimeError` soon after `seconds`.

        A future's wait for a thread counts only from the server's last reply to any call.
        """
        return time_limit(seconds, max(submitted_at(), self._watchdog.last_reply))

    def metadata(self, fingerprint: str = "") -> Metadata:
        """Return a call's headers: the token, and the fingerprint for load balancers."""
        token = self._credentials.token
        pairs = [("authorization", f"Bearer {token}")] if token else []
        if fingerprint.isascii() and fingerprint.isalnum():
            pairs.append(("ritz-fingerprint", fingerprint[:64]))
        return tuple(pairs)

    def call(self, action: Callable[[Stub], T], progress: Callable[[], int] = lambda: 0) -> T:
        """Make an idempotent call, and retry it after a disconnection.

        `progress` returns a number that changes whenever the call has advanced, which resets the
        count of failures.
        """
        failures, silences, before = 0, 0, progress()
        pause(0)
        if not self._was_ready:
            self._wait_until_ready()
        while True:
            if self._closed or self._stub is None:
                raise RitzError("the client is closed", "CLOSED")
            token = patience.set(2**silences)
            try:
                with translated():
                    return action(self._stub)
            except OutOfTimeError:
                raise
            except SilenceError:
                silences += 1
            except UnavailableError as error:
                pause(0)
                failures = failures + 1 if progress() == before else 1
                before = progress()
                if failures == _MAX_DISCONNECTIONS:
                    message = f"the server at {self.address} keeps disconnecting: {error}"
                    raise UnavailableError(message, error.reason) from None
                pause(0.3 * (failures - 1) ** 2)  # for a load balancer to notice
            finally:
                patience.reset(token)
            self._capabilities = None  # another release may answer next
            self._wait_until_ready()

    def solve(self, request: Request, matrix: Csr | None = None) -> None:
        """Get all the answers to a request. Its `matrix` goes with it, if the server allows that.

        The stream then stays open, because opening one would double the time of a small call.
        """

        def attempt(stub: Stub) -> None:
            sparse = request.has_sparse_columns and self._ask_capabilities(stub).sparse_batches
            fits = matrix and matrix.nbytes <= self._ask_capabilities(stub).max_inline_matrix_bytes
            inline = matrix if fits else None
            try:
                return self._serve(stub, request, sparse=sparse, matrix=inline)
            except grpc.RpcError as error:
                reason = reason_of(cast(grpc.Call, error))
                if (sparse or inline) and reason in ("MALFORMED_STREAM", "INVALID_FINGERPRINT"):
                    # An older replica has answered, behind the same address.
                    self._capabilities, sparse, inline = pb.Capabilities(), False, None
                elif not (inline and reason == "MATRIX_NOT_FOUND"):  # a new stream sends it again
                    raise
            return self._serve(stub, request, sparse=sparse, matrix=inline)

        self.call(attempt, progress=lambda: request.unanswered)

    def close(self) -> None:
        self._closed = True
        self._close_idle_streams()
        if self._channel:
            self._channel.close()
        self._stop_server()

    def _ask_capabilities(self, stub: Stub) -> pb.Capabilities:
        if (known := self._capabilities) is None:
            request = pb.GetCapabilitiesRequest()
            known = self._capabilities = stub.GetCapabilities(request, metadata=self.metadata())
        return known

    def _serve(self, stub: Stub, request: Request, *, sparse: bool, matrix: Csr | None) -> None:
        name = "" if matrix else request.fingerprint  # matrices that are sent along share a stream
        with self._lock:
            stream = self._idle.pop(name, None)
        stream = stream or SolveStream(stub, self.metadata(request.fingerprint))
        try:
            stream.serve(request, sparse=sparse, matrix=matrix)
        except BaseException as error:
            stream.close()
            if isinstance(error, UnavailableError):  # the idle ones may have lost their server too
                self._close_idle_streams()
            raise
        self._keep_idle(name, stream)

    def _keep_idle(self, fingerprint: str, stream: SolveStream) -> None:
        with self._lock:
            spare, self._idle[fingerprint] = self._idle.get(fingerprint), stream
            if len(self._idle) > _IDLE_STREAMS:
                spare = self._idle.pop(next(iter(self._idle)))
        if spare:
            spare.close()

    def _close_idle_streams(self) -> None:
        with self._lock:
            idle, self._idle = self._idle, {}
        for stream in idle.values():
            stream.close()

    def _wait_until_ready(self) -> None:
        deadline = time.monotonic() + self._timeout
        while not self._closed and (problem := self._readiness_problem()):
            if time.monotonic() > deadline:
                uses_tls = self._credentials.uses_tls(self.address)
                hint = "" if uses_tls else " If it has TLS, set tls=, --tls or RITZ_TLS."
                raise UnavailableError(
                    f"no Ritz server was ready at {self.address} within {self._timeout:g} s "
                    f"({problem}). Is `ritz serve` running there?{hint}",
                    "UNAVAILABLE",
                )
            pause(0.05)
        self._was_ready = True

    def _readiness_problem(self) -> str | None:
        """Return why the server is not ready, or None if it is."""
        channel = self._channel_to(address := self._locate())
        try:
            serving = is_serving(channel, self._watchdog, (), min(5, max(self._timeout, 1)))
        except OutOfTimeError:
            raise
        except UnavailableError as error:
            return str(error)
        except grpc.RpcError as error:
            for fragment, message in _TLS_ERRORS.items():
                if fragment in str(error.details()).lower():
                    raise AuthenticationError(f"{address} {message}", "TLS_FAILURE") from None
            return str(error.details()).rpartition(": ")[2] or error.code().name
        return None if serving else "it is stopping"

    def _locate(self) -> str:
        if isinstance(self._target, str):
            return self._target
        with self._lock:
            if self._server is None:
                self._server = self._target()
                self._stop_server = weakref.finalize(self, _stop, os.getpid(), self._server)
        return self._server.locate()

    def _channel_to(self, address: str) -> Channel:
        with self._lock:
            if self._channel and address == self.address:
                return self._channel
            stale, self.address = self._channel, address
            channel = self._channel = _new_channel(address, self._credentials)
            self._stub = Stub(channel, self._watchdog)
        if stale:
            stale.close()
        return channel


def _new_channel(address: str, credentials: Credentials) -> Channel:
    if not is_forked():
        return CoreChannel(address, credentials)
    from ritz.python_channel import PythonChannel  # slow to import, and seldom needed

    return PythonChannel(address, credentials)


def _stop(process: int, server: ManagedServer) -> None:
    if os.getpid() == process:  # a forked child must not stop its parent's server
        server.stop()


def _reset_after_fork() -> None:
    for connection in list(_connections):
        connection._reset()


_connections: weakref.WeakSet[Connection] = weakref.WeakSet()
os.register_at_fork(after_in_child=_reset_after_fork)
