"""The gRPC stub, with the zero-copy calls that the client uses for large payloads."""

from functools import partial
from typing import Any

import grpc

from ritz_proto.framing import parsed
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_proto.v1.ritz_pb2_grpc import RitzStub


class Stub(RitzStub):
    """The generated stub, plus `upload` and `solve`, which take already serialised requests."""

    def __new__(cls, channel: grpc.Channel) -> "Stub":
        return object.__new__(cls)

    def __init__(self, channel: grpc.Channel) -> None:
        super().__init__(channel)  # type: ignore[call-arg]
        self.upload: Any = channel.stream_unary(
            "/ritz.v1.Ritz/UploadMatrix", response_deserializer=pb.MatrixInfo.FromString
        )
        self.solve: Any = channel.stream_stream(
            "/ritz.v1.Ritz/Solve",
            response_deserializer=partial(parsed, pb.SolveResponse.FromString),
        )
