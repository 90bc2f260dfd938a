"""What happens around every RPC but health: the token, limits, errors, the log and the metrics."""

import asyncio
import inspect
import logging
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any

import grpc
from google.protobuf.message import DecodeError
from grpc_health.v1 import health

from ritz_proto.errors import Refusal
from ritz_proto.framing import parsed
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.access.tokens import Tokens
from ritz_server.rpc.calls import REQUEST_ID, Call
from ritz_server.resources.limits import Limits
from ritz_server.monitoring import logs
from ritz_server.monitoring.metrics import Metrics
from ritz_server.rpc.refusals import refusal_for

log = logging.getLogger(__name__)

SERVICE = pb.DESCRIPTOR.services_by_name["Ritz"].full_name


class Gate(grpc.aio.ServerInterceptor):
    """A handler of the Ritz service gets a `Call` for its context, and may raise anything."""

    def __init__(self, tokens: Tokens | None, limits: Limits, metrics: Metrics) -> None:
        self._tokens, self._limits, self._metrics = tokens, limits, metrics
        self._calls: set[Call] = set()
        self._counts = Counter[str]()
        self._handlers: set[asyncio.Task[Any]] = set()

    @property
    def busy(self) -> bool:
        return not all(call.is_idle for call in self._calls)

    async def wait_for_handlers(self, seconds: float) -> None:
        """Wait until the tasks of all calls have ended, which gRPC's `stop` does not.

        If the event loop ends in the same turn as one of them, gRPC logs a traceback.
        """
        if self._handlers:
            await asyncio.wait(self._handlers, timeout=seconds)

    async def intercept_service(
        self, continuation: Callable[[Any], Awaitable[Any]], details: grpc.HandlerCallDetails
    ) -> Any:
        if task := asyncio.current_task():  # it goes on to run the handler
            self._handlers.add(task)
            task.add_done_callback(self._handlers.discard)
        handler, (service, _, rpc) = await continuation(details), details.method[1:].partition("/")
        if handler is None or service == health.SERVICE_NAME:
            return handler
        return _Passage(self, handler, rpc, ours=service == SERVICE).handler()

    async def serve(
        self,
        rpc: str,
        context: grpc.aio.ServicerContext[Any, Any],
        action: Callable[[Call], Awaitable[Any]],
    ) -> Any:
        call, start, outcome = Call(context, self._tokens), time.monotonic(), "CANCELLED"
        logs.FIELDS.set(fields := {"request": call.id, "rpc": rpc, "peer": context.peer()})
        context.set_trailing_metadata([(REQUEST_ID, call.id)])
        try:
            call.authenticate()
            fields |= {"user": call.user, "tenant": call.tenant}
            with self._counted(call):
                async with call.stall_timeout:
                    reply = await action(call)
            outcome = "OK"
            return reply
        except Exception as error:
            if context.done() or context.cancelled():  # the client's leaving is what went wrong
                raise asyncio.CancelledError from error
            refusal = refusal_for(error, call)
            outcome, status = pb.Reason.Name(refusal.reason), refusal.to_status()
        finally:
            if outcome == "CANCELLED" and call.is_idle:  # as a client ends the streams that it kept
                outcome = "OK"
            self._metrics.calls.labels(call.tenant, rpc, outcome).inc()
            seconds = round(time.monotonic() - start, 4)
            log.info("call ended", extra={"fields": {"outcome": outcome, "seconds": seconds}})
        # Out here the error's frames are gone, and a client that does not read holds none of them.
        trailers = (*status.trailing_metadata, (REQUEST_ID, call.id))
        try:
            return await context.abort(status.code, status.details, trailers)
        except grpc.aio.InternalError as error:  # the client has left without hearing it
            raise asyncio.CancelledError from error

    def count_bytes(self, direction: str, call: Call | None, count: int) -> None:
        if call:
            self._metrics.transferred.labels(call.tenant, direction).inc(count)

    @contextmanager
    def _counted(self, call: Call) -> Iterator[None]:
        self._limits.check_streams(self._counts[principal := call.principal] + 1)
        self._counts[principal] += 1
        self._calls.add(call)
        try:
            with self._metrics.open_calls.labels(call.tenant).track_inprogress():
                yield
        finally:
            self._calls.remove(call)
            self._counts[principal] -= 1
            if not self._counts[principal]:
                del self._counts[principal]


class _Passage:
    """One call's handler, wrapped. A lone request is decoded only once the token is checked."""

    def __init__(self, gate: Gate, inner: Any, rpc: str, *, ours: bool) -> None:
        self._gate, self._inner, self._rpc, self._ours = gate, inner, rpc, ours
        sides = inner.request_streaming, inner.response_streaming
        self._kind = "_".join("stream" if streaming else "unary" for streaming in sides)
        self._call: Call | None = None

    def handler(self) -> Any:
        wrap = getattr(grpc, f"{self._kind}_rpc_method_handler")
        return wrap(
            self._behave, self._decode if self._inner.request_streaming else None, self._encode
        )

    async def _behave(self, request: Any, context: grpc.aio.ServicerContext[Any, Any]) -> Any:
        async def action(call: Call) -> Any:
            self._call, call.is_idle = call, not self._ours
            if self._kind == "stream_stream":
                # Or the first write would, and gRPC cannot end a call if that has been cancelled.
                await context.send_initial_metadata([(REQUEST_ID, call.id)])
            given = request if self._inner.request_streaming else self._decode(request)
            result = getattr(self._inner, self._kind)(given, call if self._ours else context)
            if not inspect.isasyncgen(result):
                return await result
            async for message in result:
                await context.write(message)
            return None

        return await self._gate.serve(self._rpc, context, action)

    def _decode(self, data: bytes) -> Any:
        self._gate.count_bytes("in", self._call, len(data))
        try:
            if self._ours and self._inner.request_streaming:
                return parsed(self._inner.request_deserializer, data)
            return self._inner.request_deserializer(data)
        except DecodeError as error:
            raise Refusal(pb.MALFORMED_STREAM, f"a message cannot be decoded: {error}") from None

    def _encode(self, message: Any) -> bytes:
        data = message if isinstance(message, bytes) else self._inner.response_serializer(message)
        self._gate.count_bytes("out", self._call, len(data))
        return data
