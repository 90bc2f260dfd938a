"""Turns any failure in a handler into a refusal with a reason."""

import logging

import grpc
from redis import RedisError

from ritz_cache.errors import CacheError, FormatError, QuotaError, UnknownMatrixError
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.rpc.calls import Call
from ritz_solvers.service import MatrixError, MemoryLimitError, OptionError, VectorError

log = logging.getLogger(__name__)

_CLIENT_ERRORS: dict[type, pb.Reason.ValueType] = {
    MatrixError: pb.INVALID_MATRIX,
    VectorError: pb.INVALID_VECTOR,
    OptionError: pb.INVALID_OPTION,
    UnknownMatrixError: pb.MATRIX_NOT_FOUND,
    MemoryLimitError: pb.LIMIT_EXCEEDED,
    QuotaError: pb.LIMIT_EXCEEDED,
}
_CAUSES: dict[type, str] = {FormatError: "a record is from a newer release of Ritz"}


def refusal_for(error: BaseException, call: Call) -> Refusal:
    """Make the refusal to send for an error, and log the error if it is the server's fault.

    The refusal is a new exception, so it keeps none of the error's frames alive.
    """
    if isinstance(error, BaseExceptionGroup):
        return refusal_for(error.exceptions[0], call)
    if call.stall_timeout.expired():
        return Refusal(pb.TRY_AGAIN, "the call stalled while others waited for its memory")
    if isinstance(error, Refusal):
        return Refusal(error.reason, str(error))
    for kind, reason in _CLIENT_ERRORS.items():
        if isinstance(error, kind):
            return Refusal(reason, str(error))
    if isinstance(error, MemoryError):
        return Refusal(pb.LIMIT_EXCEEDED, "the server is out of memory")
    if isinstance(error, grpc.aio.BaseError):
        return Refusal(pb.MALFORMED_STREAM, "the stream broke off")
    if isinstance(error, CacheError | OSError | RedisError):
        log.error("the storage failed: %r", error)
        # The error's own text may name another tenant's files.
        cause = getattr(error, "strerror", None) or _CAUSES.get(type(error), "it gave an error")
        cause = "Redis is down" if isinstance(error, RedisError) else cause
        problem = f"the server's storage failed ({cause}): its log has more, under {call.id}"
        return Refusal(pb.STORAGE_FAILURE, problem)
    log.error("a request failed", exc_info=error)
    problem = f"the server failed with {type(error).__name__}: its log has why, under {call.id}"
    return Refusal(pb.INTERNAL_ERROR, problem)
