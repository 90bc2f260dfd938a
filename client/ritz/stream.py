"""An open solve stream."""

from collections.abc import Iterator
from queue import SimpleQueue
from typing import Any

from ritz.background import cancellable
from ritz.errors import UnavailableError
from ritz.request import Request
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_proto.v1.ritz_pb2_grpc import RitzStub


class SolveStream:
    """Carries one request at a time. gRPC's own thread sends, while the caller's receives."""

    def __init__(self, stub: RitzStub, metadata: Any) -> None:
        self._batches: SimpleQueue[Iterator[pb.SolveRequest] | None] = SimpleQueue()
        self._call = stub.Solve(_outgoing(self._batches), metadata=metadata)

    def __del__(self) -> None:
        self._batches.put(None)

    def serve(self, request: Request) -> None:
        self._batches.put(request.messages())
        with cancellable(self._call):
            while request.unanswered:
                response = next(self._call, None)
                if response is None:
                    raise UnavailableError("the server ended the stream early", "UNAVAILABLE")
                request.take(response)

    def close(self) -> None:
        """Stops the server's work on anything unanswered."""
        self._call.cancel()
        self._batches.put(None)


def _outgoing(batches: SimpleQueue[Iterator[pb.SolveRequest] | None]) -> Iterator[pb.SolveRequest]:
    for batch in iter(batches.get, None):
        yield from batch
