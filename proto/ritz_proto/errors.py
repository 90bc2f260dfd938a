"""Errors on the wire: a gRPC status code, with a stable reason in an ErrorInfo."""

import typing

import grpc
from google.protobuf.any_pb2 import Any
from google.rpc import error_details_pb2, status_pb2
from grpc_status import rpc_status

from ritz_proto.v1 import ritz_pb2 as pb

_DOMAIN = "ritz"

_CODES = {
    pb.MATRIX_NOT_FOUND: grpc.StatusCode.NOT_FOUND,
    pb.SPACE_NOT_FOUND: grpc.StatusCode.NOT_FOUND,
    pb.LIMIT_EXCEEDED: grpc.StatusCode.RESOURCE_EXHAUSTED,
    pb.INVALID_TOKEN: grpc.StatusCode.UNAUTHENTICATED,
    pb.TRY_AGAIN: grpc.StatusCode.UNAVAILABLE,
    pb.STORAGE_FAILURE: grpc.StatusCode.INTERNAL,
    pb.INTERNAL_ERROR: grpc.StatusCode.INTERNAL,
}


class Refusal(Exception):
    """An error that a server sends in place of a reply: a `Reason`, and a message for the user."""

    def __init__(self, reason: pb.Reason.ValueType, message: str) -> None:
        super().__init__(message)
        self.reason = reason

    def __reduce__(self) -> tuple[object, ...]:
        return Refusal, (self.reason, str(self))

    @property
    def code(self) -> grpc.StatusCode:
        return _CODES.get(self.reason, grpc.StatusCode.INVALID_ARGUMENT)

    def to_status(self) -> grpc.Status:
        detail = Any()
        detail.Pack(error_details_pb2.ErrorInfo(reason=pb.Reason.Name(self.reason), domain=_DOMAIN))
        message = str(self)[:1000]  # the status travels in a header, whose size is limited
        status = status_pb2.Status(code=self.code.value[0], message=message, details=[detail])
        return rpc_status.to_status(status)


def refusal_in(call: grpc.Call) -> Refusal | None:
    """Return the refusal that a failed call carries, or None if the failure is not from Ritz.

    The call's own code is no guide: a proxy that resets the stream turns it into CANCELLED.
    """
    trailers: dict[str, typing.Any] = dict(call.trailing_metadata() or ())
    status = status_pb2.Status.FromString(trailers.get("grpc-status-details-bin", b""))
    info = error_details_pb2.ErrorInfo()
    for detail in status.details:
        if detail.Unpack(info) and info.domain == _DOMAIN and info.reason in pb.Reason.keys():  # noqa: SIM118
            return Refusal(pb.Reason.Value(info.reason), status.message)
    return None


def reason_of(call: grpc.Call) -> str | None:
    """Return the name of a failed call's `Reason`, or None if the failure is not from Ritz."""
    refusal = refusal_in(call)
    return pb.Reason.Name(refusal.reason) if refusal else None
