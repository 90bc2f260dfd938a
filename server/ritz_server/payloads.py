"""Reads headers and their payloads from a client's stream."""

from collections.abc import Iterable
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from ritz_proto.arrays import Array, Assembler
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb


class PayloadReader:
    def __init__(self, context: grpc.aio.ServicerContext[Any, Any]) -> None:
        self._context = context
        self._unread = memoryview(b"")

    async def header(self) -> Any:
        """The next header, or None at the end of the stream."""
        while not self._unread:
            message = await self._next()
            if message is None:
                return None
            self._unread = memoryview(message.data)
            if message.HasField("header"):
                return message.header
        raise Refusal(pb.MALFORMED_STREAM, "the stream holds data that no header has declared")

    async def fill(self, arrays: Iterable[Array]) -> None:
        """Read the next bytes of the payload into these arrays."""
        assembler = Assembler(arrays)
        self._unread = assembler.feed(self._unread)
        while assembler.missing:
            message = await self._next()
            if message is None or message.HasField("header"):
                complaint = f"the data is truncated: at least {assembler.missing} bytes are missing"
                raise Refusal(pb.TRUNCATED_PAYLOAD, complaint)
            self._unread = assembler.feed(message.data)

    async def end(self) -> None:
        if await self.header() is not None:
            raise Refusal(pb.MALFORMED_STREAM, "this call takes one header only")

    async def _next(self) -> Any:
        try:
            message = await self._context.read()
        except DecodeError as error:
            raise Refusal(pb.MALFORMED_STREAM, f"a message cannot be decoded: {error}") from None
        return None if message is grpc.aio.EOF else message
