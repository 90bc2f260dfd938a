"""Reads headers and their payloads from a client's stream."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ritz_proto import sparse
from ritz_proto.arrays import Array, Assembler, dtype_of
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.calls import Call

_NOTHING = memoryview(b"")


def dtype_in(batch: pb.Batch) -> np.dtype[Any]:
    """The type of a batch's values, in either encoding."""
    if batch.scalar and batch.sparse_scalar:
        raise Refusal(pb.MALFORMED_STREAM, "a batch sets scalar or sparse_scalar, not both")
    return dtype_of(batch.sparse_scalar or batch.scalar)


class PayloadReader:
    def __init__(self, call: Call) -> None:
        self._call, self._unread = call, _NOTHING

    async def header(self) -> Any:
        """The next header, or None at the end of the stream."""
        while not self._unread:
            self._unread = _NOTHING  # an empty view would keep its message alive
            if (frame := await self._call.read()) is None:
                return None
            message, self._unread = frame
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
                frame = await self._call.read()
            if frame is None or frame.message.HasField("header"):
                complaint = f"the data is truncated: at least {assembler.missing} bytes are missing"
                raise Refusal(pb.TRUNCATED_PAYLOAD, complaint)
            self._unread = assembler.feed(frame.data)

    async def vectors(self, batch: pb.Batch, first: int, count: int) -> Array:
        """Read a batch's next columns, from number `first` on, as (count, 1 or 2, rows)."""
        shape, dtype = (count, 1 + batch.has_x0, batch.rows), dtype_in(batch)
        if not batch.sparse_scalar:
            await self.fill([vectors := np.empty(shape, dtype)])
            return vectors
        vectors = np.zeros(shape, dtype)
        for number, column in enumerate(vectors, first):
            for name, vector in zip(("b", "x0"), column, strict=False):
                await self._fill_sparse(vector, f"column {number} of {name}")
        return vectors

    async def end(self) -> None:
        with self._call.waiting_for_client():
            if await self.header() is not None:
                raise Refusal(pb.MALFORMED_STREAM, "this call takes one header only")

    async def _fill_sparse(self, zeros: Array, name: str) -> None:
        """The solvers check that the values are finite, as they do for a dense batch."""
        await self.fill([declared := np.empty(1, sparse.COUNT)])
        sparse.check_count(count := int(declared[0]), len(zeros), name)
        if count == len(zeros):
            await self.fill([zeros])
            return
        indices, values = np.empty(count, sparse.INDEX), np.empty(count, zeros.dtype)
        await self.fill([indices, values])
        sparse.check_indices(indices, len(zeros), name)
        zeros[indices] = values
