"""Reads headers and their payloads from a client's stream."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ritz_proto import sparse
from ritz_proto.arrays import Array, Assembler, dtype_of
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.execution.columns import Columns, SparseBlock
from ritz_server.rpc.calls import Call

_NOTHING = memoryview(b"")


def dtype_in(batch: pb.Batch) -> np.dtype[Any]:
    """Return the type of a batch's values, whether it is dense or sparse."""
    if batch.scalar and batch.sparse_scalar:
        raise Refusal(pb.MALFORMED_STREAM, "a batch sets scalar or sparse_scalar, not both")
    return dtype_of(batch.sparse_scalar or batch.scalar)


class PayloadReader:
    """Reads a stream of headers, each followed by a payload that may span many messages."""

    def __init__(self, call: Call) -> None:
        self._call, self._unread = call, _NOTHING

    async def header(self) -> Any:
        """Read the next header, or None at the end of the stream."""
        while not self._unread:
            self._unread = _NOTHING  # an empty view would keep its message alive
            if (frame := await self._call.read()) is None:
                return None
            message, self._unread = frame
            if message.HasField("header"):
                header = type(message.header)()  # a copy, so that the message can be freed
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
                problem = f"the data is truncated: at least {assembler.missing} bytes are missing"
                raise Refusal(pb.TRUNCATED_PAYLOAD, problem)
            self._unread = assembler.feed(frame.data)

    async def columns(self, batch: pb.Batch, first: int, count: int) -> Columns:
        """Read a batch's next columns, from number `first` on."""
        names = ["b", "x0"] if batch.has_x0 else ["b"]
        n, dtype = batch.rows, dtype_in(batch)
        if not batch.sparse_scalar:
            await self.fill([dense := np.empty((count, len(names), n), dtype)])
            return Columns(*dense.swapaxes(0, 1))
        blocks = [SparseBlock([], n, dtype) for _ in names]
        for number in range(first, first + count):
            for name, block in zip(names, blocks, strict=True):
                block.vectors.append(await self._sparse(n, dtype, f"column {number} of {name}"))
        return Columns(*blocks)

    async def end(self) -> None:
        """Wait for the end of the stream, and refuse anything more that it holds."""
        with self._call.waiting_for_client():
            if await self.header() is not None:
                raise Refusal(pb.MALFORMED_STREAM, "this call takes one header only")

    async def _sparse(self, n: int, dtype: np.dtype[Any], name: str) -> sparse.SparseVector | Array:
        """Read one vector of a sparse batch. The solvers check that its values are finite."""
        count = int((await self._array(1, sparse.COUNT))[0])
        sparse.check_count(count, n, name)
        if count == n:
            return await self._array(n, dtype)
        indices, values = await self._array(count, sparse.INDEX), await self._array(count, dtype)
        sparse.check_indices(indices, n, name)
        return sparse.SparseVector(indices, values)

    async def _array(self, count: int, dtype: np.dtype[Any]) -> Array:
        """Read the payload's next values into a new array."""
        if (nbytes := count * dtype.itemsize) <= len(self._unread):
            data, self._unread = self._unread[:nbytes], self._unread[nbytes:]
            return np.frombuffer(data, dtype).copy()
        await self.fill([array := np.empty(count, dtype)])
        return array
