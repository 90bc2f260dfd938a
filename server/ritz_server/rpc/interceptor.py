"""The gRPC interceptor, which adds authentication, error handling, logs and metrics to each RPC."""

import asyncio
import inspect
import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

import grpc
from google.protobuf.message import DecodeError
from grpc_health.v1 import health

from ritz_proto.errors import Refusal
from ritz_proto.framing import parsed
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.access.tokens import Tokens
from ritz_server.monitoring import logs
from ritz_server.monitoring.metrics import Metrics
from ritz_server.rpc.calls import REQUEST_ID, Call
from ritz_server.rpc.open_calls import OpenCalls
from ritz_server.rpc.refusals import refusal_for

log = logging.getLogger(__name__)

SERVICE = pb.DESCRIPTOR.services_by_name["Ritz"].full_name


class Interceptor(grpc.aio.ServerInterceptor):
    """Wraps the handler of every RPC but the health check in a `_WrappedHandler`."""

    def __init__(self, tokens: Tokens | None, calls: OpenCalls, metrics: Metrics) -> None:
        self._tokens, self._calls, self._metrics = tokens, calls, metrics

    async def intercept_service(
        self, continuation: Callable[[Any], Awaitable[Any]], details: grpc.HandlerCallDetails
    ) -> Any:
        if task := asyncio.current_task():  # the same task goes on to run the handler
            self._calls.add_task(task)
        handler = await continuation(details)
        service, _, rpc = details.method[1:].partition("/")
        if handler is None or service == health.SERVICE_NAME:
            return handler
        is_ritz = service == SERVICE
        wrapped = _WrappedHandler(handler, rpc, is_ritz, self._tokens, self._calls, self._metrics)
        return wrapped.for_grpc()


@dataclass(eq=False)
class _WrappedHandler:
    """Runs one call: authenticates it, runs its handler, and turns any error into a status.

    A handler of the Ritz service gets a `Call` in place of gRPC's context, and may raise anything.
    """

    inner: Any
    rpc: str
    is_ritz: bool
    """False for the reflection service, whose streams do not delay a stop."""
    tokens: Tokens | None
    calls: OpenCalls
    metrics: Metrics
    call: Call | None = None
    """The call, once it has been authenticated and counted."""

    def for_grpc(self) -> Any:
        """Make gRPC's handler. A unary request is left as bytes until the token is checked."""
        make = getattr(grpc, f"{self._kind}_rpc_method_handler")
        return make(
            self._serve, self._decode if self.inner.request_streaming else None, self._encode
        )

    @property
    def _kind(self) -> str:
        sides = self.inner.request_streaming, self.inner.response_streaming
        return "_".join("stream" if streaming else "unary" for streaming in sides)

    async def _serve(self, request: Any, context: grpc.aio.ServicerContext[Any, Any]) -> Any:
        call = Call(context, self.tokens)
        start = time.monotonic()
        outcome = "CANCELLED"
        fields = {"request": call.id, "rpc": self.rpc, "peer": context.peer()}
        logs.FIELDS.set(fields)
        context.set_trailing_metadata([(REQUEST_ID, call.id)])
        try:
            call.authenticate()
            fields |= {"user": call.user, "tenant": call.tenant}
            with self.calls.counted(call):
                async with call.stall_timeout:
                    reply = await self._run_inner(request, call, context)
            outcome = "OK"
            return reply
        except Exception as error:
            if context.done() or context.cancelled():  # the error came from the client's leaving
                raise asyncio.CancelledError from error
            refusal = refusal_for(error, call)
            outcome, status = pb.Reason.Name(refusal.reason), refusal.to_status()
        finally:
            if outcome == "CANCELLED" and call.is_idle:  # that is how clients close idle streams
                outcome = "OK"
            self.metrics.calls.labels(call.tenant, self.rpc, outcome).inc()
            seconds = round(time.monotonic() - start, 4)
            log.info("call ended", extra={"fields": {"outcome": outcome, "seconds": seconds}})
        # Aborting waits for the client. Outside `except`, that keeps no traceback's arrays alive.
        trailers = (*status.trailing_metadata, (REQUEST_ID, call.id))
        try:
            return await context.abort(status.code, status.details, trailers)
        except grpc.aio.InternalError as error:  # the client has left already
            raise asyncio.CancelledError from error

    async def _run_inner(
        self, request: Any, call: Call, context: grpc.aio.ServicerContext[Any, Any]
    ) -> Any:
        self.call, call.is_idle = call, not self.is_ritz
        if self._kind == "stream_stream":
            # The first write would send this, but gRPC cannot end a call if that is cancelled.
            await context.send_initial_metadata([(REQUEST_ID, call.id)])
        given = request if self.inner.request_streaming else self._decode(request)
        result = getattr(self.inner, self._kind)(given, call if self.is_ritz else context)
        if not inspect.isasyncgen(result):
            return await result
        async for message in result:
            await context.write(message)
        return None

    def _decode(self, data: bytes) -> Any:
        self._count_bytes("in", data)
        try:
            if self.is_ritz and self.inner.request_streaming:
                return parsed(self.inner.request_deserializer, data)
            return self.inner.request_deserializer(data)
        except DecodeError as error:
            raise Refusal(pb.MALFORMED_STREAM, f"a message cannot be decoded: {error}") from None

    def _encode(self, message: Any) -> bytes:
        data = message if isinstance(message, bytes) else self.inner.response_serializer(message)
        self._count_bytes("out", data)
        return data

    def _count_bytes(self, direction: str, data: bytes) -> None:
        if self.call:
            self.metrics.transferred.labels(self.call.tenant, direction).inc(len(data))
