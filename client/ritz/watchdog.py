"""Calls that a thread watches, and cancels if they pass their time limit or lose their server.

gRPC's keepalive reaches only the nearest proxy, and its deadlines cannot be set on a stream that
is already open.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Self

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse

from ritz.background import cancellable
from ritz.channels import Channel, Metadata
from ritz.errors import UnavailableError
from ritz.limits import current_limit

_TICK_SECONDS = 0.1

# The thread ends after this many ticks with nothing to watch.
_IDLE_TICKS = 20

# After this much silence on a call, its server must answer a health check in as long again.
_PROBE_SECONDS = 10.0

# Behind a proxy, another replica may answer that check. So a call that is silent for this long is
# sent again. The time doubles when that happens, in case the server was only slow.
_RESEND_SECONDS = 60.0

patience = ContextVar("patience", default=1)
"""The multiple of `_RESEND_SECONDS` that the current call may be silent for."""


class SilenceError(UnavailableError):
    """A call has been silent for long, although a server answers at its address."""


class Watchdog:
    """The calls that a connection is waiting for, and the thread that counts their waits."""

    def __init__(self) -> None:
        self.last_reply = -math.inf
        self.waiting: set[Call] = set()
        self._running = False
        self._lock = threading.Lock()

    def watch(self, call: "Call") -> None:
        with self._lock:
            self.waiting.add(call)
            if not self._running:
                threading.Thread(target=self._run, name="ritz-watchdog", daemon=True).start()
                self._running = True

    def _run(self) -> None:
        idle_ticks = 0
        while True:
            before = time.monotonic()
            time.sleep(_TICK_SECONDS)
            waited = min(time.monotonic() - before, 1.0)  # this process may have been suspended
            with self._lock:
                idle_ticks = 0 if self.waiting else idle_ticks + 1
                if idle_ticks == _IDLE_TICKS:
                    self._running = False
                    return
            self._count_waits(waited)

    def _count_waits(self, seconds: float) -> None:
        for call in self.waiting.copy():
            call.count_wait(seconds)


class Call:
    """An iterator of a call's parsed replies, which the watchdog watches while it is waited for.

    With `timeout`, the call fails after that many seconds of silence.
    """

    def __init__(
        self,
        channel: Channel,
        watchdog: Watchdog,
        method: str,
        requests: bytes | Iterator[bytes],
        metadata: Metadata,
        parse: Callable[[bytes], Any],
        timeout: float = math.inf,
    ) -> None:
        self._channel, self._watchdog, self._metadata = channel, watchdog, metadata
        self._parse, self._timeout = parse, timeout
        self._silence = _Silence()
        self._limit, self._patience = current_limit(), patience.get()
        self._verdict: UnavailableError | None = None
        if not isinstance(requests, bytes):
            requests = self._silence.broken_by(requests)
        self._call = channel.open(method, requests, metadata)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        self._limit, self._patience = current_limit(), patience.get()
        self._watchdog.watch(self)
        try:
            reply = next(self._call)
        except grpc.RpcError:
            if self._limit:
                self._limit.raise_if_expired()
            if self._verdict:
                raise self._verdict from None
            raise
        finally:
            self._watchdog.waiting.discard(self)
        self._silence.end()
        self._watchdog.last_reply = time.monotonic()
        return self._parse(reply)

    def only_reply(self) -> Any:
        """Wait for the end of a call that has one reply, and return that."""
        with cancellable(self):
            if replies := list(self):
                return replies[0]
        raise UnavailableError("the server ended the call without a reply", "UNAVAILABLE")

    def cancel(self) -> None:
        self._call.cancel()

    def count_wait(self, seconds: float) -> None:
        """Record a further wait for a reply, and end the call if it has had enough."""
        silence, limit = self._silence, self._limit
        silence.seconds += seconds
        if limit:
            limit.count_wait(seconds)
        if limit and limit.expired:
            self.cancel()
        elif silence.seconds > self._timeout:
            self._end(UnavailableError(f"no reply in {self._timeout:g} s", "UNAVAILABLE"))
        elif silence.seconds > _RESEND_SECONDS * self._patience:
            self._end(SilenceError(f"no reply in {silence.seconds:.0f} s", "UNAVAILABLE"))
        elif silence.seconds > silence.next_probe and self._timeout == math.inf:
            silence.next_probe = math.inf
            threading.Thread(target=self._probe, name="ritz-probe", daemon=True).start()

    def _probe(self) -> None:
        """End the call unless its server, or at least one at its address, answers."""
        try:
            is_serving(self._channel, self._watchdog, self._metadata, _PROBE_SECONDS)
        except (grpc.RpcError, UnavailableError):
            if self._silence.next_probe == math.inf:  # or else the call has come back to life
                self._end(UnavailableError("it has stopped answering", "UNAVAILABLE"))
        self._silence.next_probe = self._silence.seconds + _PROBE_SECONDS

    def _end(self, verdict: UnavailableError) -> None:
        self._verdict = verdict
        self.cancel()


class _Silence:
    """The time that a call has been waited for since a message last came or went."""

    def __init__(self) -> None:
        self.end()

    def end(self) -> None:
        self.seconds, self.next_probe = 0.0, _PROBE_SECONDS

    def broken_by(self, requests: Iterator[bytes]) -> Iterator[bytes]:
        for request in requests:
            self.end()
            yield request


def is_serving(channel: Channel, watchdog: Watchdog, metadata: Metadata, timeout: float) -> bool:
    """Make a health check. False means that the server is alive, but is stopping."""
    question = HealthCheckRequest(service="ritz.v1.Ritz").SerializeToString()
    method, parse = "/grpc.health.v1.Health/Check", HealthCheckResponse.FromString
    reply = Call(channel, watchdog, method, question, metadata, parse, timeout).only_reply()
    return bool(reply.status == HealthCheckResponse.SERVING)
