"""An open Solve stream."""

from collections.abc import Iterator
from queue import SimpleQueue
from typing import Any

from ritz.background import cancellable
from ritz.errors import UnavailableError
from ritz.request import Request
from ritz.stub import Stub


class SolveStream:
    """A Solve stream for one request at a time. gRPC's thread sends, and the caller's reads."""

    def __init__(self, stub: Stub, metadata: Any) -> None:
        self._batches: SimpleQueue[Iterator[bytes] | None] = SimpleQueue()
        self._call = stub.solve(_outgoing(self._batches), metadata=metadata)

    def __del__(self) -> None:
        self._batches.put(None)

    def serve(self, request: Request, *, sparse: bool) -> None:
        """Send a request's unanswered columns, and read until all are answered."""
        self._batches.put(request.messages(sparse=sparse))
        with cancellable(self._call):
            while request.unanswered:
                frame = next(self._call, None)
                if frame is None:
                    raise UnavailableError("the server ended the stream early", "UNAVAILABLE")
                request.receive(*frame)

    def close(self) -> None:
        """Cancel the stream, which stops the server's work on any unanswered columns."""
        self._call.cancel()
        self._batches.put(None)


def _outgoing(batches: SimpleQueue[Iterator[bytes] | None]) -> Iterator[bytes]:
    for batch in iter(batches.get, None):
        yield from batch
