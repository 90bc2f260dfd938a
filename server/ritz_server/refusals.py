"""Turns any failure in a handler into a gRPC status with a reason."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import grpc
from redis import RedisError

from ritz_cache.errors import CacheError, UnknownMatrixError
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_solvers.errors import MatrixError, OptionError, VectorError

log = logging.getLogger(__name__)

_USERS_MISTAKES: dict[type, pb.Reason.ValueType] = {
    MatrixError: pb.INVALID_MATRIX,
    VectorError: pb.INVALID_VECTOR,
    OptionError: pb.INVALID_OPTION,
    UnknownMatrixError: pb.MATRIX_NOT_FOUND,
}


@asynccontextmanager
async def refusing(context: grpc.aio.ServicerContext[Any, Any]) -> AsyncIterator[None]:
    try:
        yield
    except Exception as error:
        if context.done() or context.cancelled():  # the client's leaving is what went wrong
            raise asyncio.CancelledError from error
        status = _refusal(error).to_status()
        await context.abort(status.code, status.details, status.trailing_metadata)


def _refusal(error: BaseException) -> Refusal:
    if isinstance(error, BaseExceptionGroup):
        return _refusal(error.exceptions[0])
    if isinstance(error, Refusal):
        return error
    for kind, reason in _USERS_MISTAKES.items():
        if isinstance(error, kind):
            return Refusal(reason, str(error))
    if isinstance(error, MemoryError):
        return Refusal(pb.LIMIT_EXCEEDED, "the server is out of memory")
    if isinstance(error, grpc.aio.BaseError):
        return Refusal(pb.MALFORMED_STREAM, "the stream broke off")
    log.error("a request failed", exc_info=error)
    if isinstance(error, CacheError | OSError | RedisError):
        return Refusal(pb.STORAGE_FAILURE, f"the server's storage failed: {error}")
    return Refusal(pb.INTERNAL_ERROR, f"the server failed, and has logged why: {error!r}")
