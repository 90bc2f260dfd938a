"""The errors that users see."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import grpc

from ritz_proto.errors import Refusal, refusal_in
from ritz_proto.v1 import ritz_pb2 as pb


class RitzError(Exception):
    """A request was refused. `reason` is a stable name for the cause, such as INVALID_MATRIX."""

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason


class InvalidInputError(RitzError, ValueError):
    """A matrix, vector, option or file makes no sense."""


class NotFoundError(RitzError, LookupError):
    """The server does not have what was asked for."""


class LimitError(RitzError):
    """The request is beyond one of the server's limits."""


class AuthenticationError(RitzError):
    """The token is missing, unknown or revoked, or the server's certificate is not trusted."""


class UnavailableError(RitzError, ConnectionError):
    """The server cannot be reached or started."""


class ServerError(RitzError):
    """The server failed, through no fault of the request."""


class ConvergenceWarning(RuntimeWarning):
    """A solve ended above its tolerance. Its result holds the best x found."""


_BY_CODE: dict[grpc.StatusCode, type[RitzError]] = {
    grpc.StatusCode.INVALID_ARGUMENT: InvalidInputError,
    grpc.StatusCode.NOT_FOUND: NotFoundError,
    grpc.StatusCode.RESOURCE_EXHAUSTED: LimitError,
    grpc.StatusCode.UNAUTHENTICATED: AuthenticationError,
    grpc.StatusCode.UNAVAILABLE: UnavailableError,
    grpc.StatusCode.CANCELLED: UnavailableError,  # how a stopping server ends its streams
}


@contextmanager
def translated() -> Iterator[None]:
    """Raise the protocol's errors as RitzErrors."""
    try:
        yield
    except Refusal as refusal:
        raise _error_for(refusal) from None
    except grpc.RpcError as error:
        call = cast(grpc.Call, error)
        if found := refusal_in(call):
            raise _error_for(found) from None
        reset = call.code() is grpc.StatusCode.INTERNAL  # by a proxy
        kind = UnavailableError if reset else _BY_CODE.get(call.code(), ServerError)
        raise kind(printable(call.details() or ""), call.code().name) from None


def _error_for(refusal: Refusal) -> RitzError:
    kind = _BY_CODE.get(refusal.code, ServerError)
    return kind(printable(str(refusal)), pb.Reason.Name(refusal.reason))


def printable(text: str) -> str:
    """Text from elsewhere, with whatever could steer a terminal escaped."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
