"""An open solve stream."""

from collections.abc import Iterator
from queue import SimpleQueue
from typing import Any

from ritz.background import cancellable
from ritz.errors import UnavailableError
from ritz.request import Request
from ritz.stub import Stub


class SolveStream:
    """Carries one request at a time. gRPC's own thread sends, while the caller's receives."""

    def __init__(self, stub: Stub, metadata: Any) -> None:
        self._batches: SimpleQueue[Iterator[bytes] | None] = SimpleQueue()
        self._call = stub.solve(_outgoing(self._batches), metadata=metadata)

    def __del__(self) -> None:
        self._batches.put(None)

    def serve(self, request: Request, *, sparse: bool) -> None:
        self._batches.put(request.messages(sparse=sparse))
        with cancellable(self._call):
            while request.unanswered:
                frame = next(self._call, None)
                if frame is None:
                    raise UnavailableError("the server ended the stream early", "UNAVAILABLE")
                request.take(*frame)

    def close(self) -> None:
        """Stops the server's work on anything unanswered."""
        self._call.cancel()
        self._batches.put(None)


def _outgoing(batches: SimpleQueue[Iterator[bytes] | None]) -> Iterator[bytes]:
    for batch in iter(batches.get, None):
        yield from batch
