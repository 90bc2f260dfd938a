"""Reads headers and their payloads from a client's stream."""

from collections.abc import Iterable
from typing import Any

from ritz_proto.arrays import Array, Assembler
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.calls import Call

_NOTHING = memoryview(b"")


class PayloadReader:
    def __init__(self, call: Call) -> None:
        self._call, self._unread = call, _NOTHING

    async def header(self) -> Any:
        """The next header, or None at the end of the stream."""
        while not self._unread:
            self._unread = _NOTHING  # an empty view would keep its message alive
            message = await self._call.read()
            if message is None:
                return None
            self._unread = memoryview(message.data)
            if message.HasField("header"):
                header = type(message.header)()  # as would a part of it
                header.CopyFrom(message.header)
                return header
        raise Refusal(pb.MALFORMED_STREAM, "the stream holds data that no header has declared")

    async def fill(self, arrays: Iterable[Array]) -> None:
        """Read the next bytes of the payload into these arrays."""
        assembler = Assembler(arrays)
        self._unread = assembler.feed(self._unread)
        while assembler.missing:
            with self._call.waiting_for_client():
                message = await self._call.read()
            if message is None or message.HasField("header"):
                complaint = f"the data is truncated: at least {assembler.missing} bytes are missing"
                raise Refusal(pb.TRUNCATED_PAYLOAD, complaint)
            self._unread = assembler.feed(message.data)

    async def end(self) -> None:
        with self._call.waiting_for_client():
            if await self.header() is not None:
                raise Refusal(pb.MALFORMED_STREAM, "this call takes one header only")
