"""What the client needs of a gRPC channel, and such a channel on gRPC's own library."""

from collections.abc import Iterator
from functools import cache
from typing import Any, Protocol, TypeAlias

import grpc

from ritz.credentials import Credentials
from ritz.errors import UnavailableError
from ritz.forks import fork_handlers_off, parent_only

Metadata: TypeAlias = tuple[tuple[str, str], ...]

_OPTIONS = [
    ("grpc.enable_http_proxy", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.use_local_subchannel_pool", 1),  # or a new channel inherits an old one's back-off
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.http2.max_pings_without_data", 0),
]


class RawCall(Protocol):
    """A call's serialised replies. A failure is a `grpc.RpcError` with a code and trailers."""

    def __next__(self) -> bytes: ...

    def cancel(self) -> object:
        """End the call. Any thread may do this."""


class Channel(Protocol):
    """A connection that carries serialised calls: a `CoreChannel`, or a `PythonChannel`."""

    def open(self, method: str, requests: bytes | Iterator[bytes], metadata: Metadata) -> RawCall:
        """Start a call with one serialised request, or with a stream of them."""

    def close(self) -> None:
        """Disconnect, which ends all calls."""


class CoreChannel:
    """A channel on gRPC's C library, which is the fastest."""

    def __init__(self, address: str, credentials: Credentials) -> None:
        _start_grpc()
        if credentials.uses_tls(address):
            roots = grpc.ssl_channel_credentials(credentials.roots)
            self._channel = parent_only(grpc.secure_channel(address, roots, _OPTIONS))
        else:
            self._channel = parent_only(grpc.insecure_channel(address, _OPTIONS))

    def open(self, method: str, requests: bytes | Iterator[bytes], metadata: Metadata) -> RawCall:
        kind: Any = self._channel.stream_stream
        if isinstance(requests, bytes):
            kind = self._channel.unary_stream
        try:
            call: RawCall = kind(method)(requests, metadata=metadata)
        except ValueError as error:  # another thread has closed the channel
            raise UnavailableError(str(error), "UNAVAILABLE") from None
        return parent_only(call)

    def close(self) -> None:
        self._channel.close()


@cache
def _start_grpc() -> None:
    """Have gRPC read its settings, which it does once. This channel never connects."""
    with fork_handlers_off():
        grpc.insecure_channel("unix:unused").close()
