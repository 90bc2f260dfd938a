"""Passes an upload on to the store as it arrives, for a matrix that no process may hold whole."""

import asyncio
import hashlib
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ritz_cache.large import Draft, LargeMatrices
from ritz_cache.names import Key
from ritz_cache.storage import codec
from ritz_cache.storage.ranges import StoredArray
from ritz_proto import csr
from ritz_proto.arrays import Array, raw
from ritz_proto.csr import Csr
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_proto.wilson import Wilson
from ritz_server.rpc.calls import STALL_SECONDS
from ritz_server.rpc.payloads import PayloadReader
from ritz_server.rpc.uploads import check_fingerprint

WORK_BYTES = 24 << 20
"""The memory that such an upload takes."""

# The entries that are received, written or checked at once.
_PIECE = 1 << 18

# A client holds the matrix's lease while it sends. It gets this long for each piece.
_PIECE_SECONDS = 3 * STALL_SECONDS


async def store_upload(
    reader: PayloadReader, key: Key, placeholder: Csr | Wilson, large: LargeMatrices
) -> None:
    """Receive, check and store the matrix that has these `placeholder` arrays."""
    loop, ended = asyncio.get_running_loop(), Future[None]()

    def receive(piece: Array | None) -> None:
        """Fill a piece from the stream, or with None see that the stream ends."""
        reading = reader.end() if piece is None else reader.fill([piece])
        step = asyncio.run_coroutine_threadsafe(reading, loop)
        wait([step, ended], _PIECE_SECONDS, FIRST_COMPLETED)
        if step.cancel():
            raise Refusal(pb.TRY_AGAIN, "the upload has stalled")
        step.result()

    try:
        await asyncio.to_thread(_store, receive, key, placeholder, large)
    finally:
        ended.set_result(None)  # so that the thread of a cancelled call gives the lease up at once


def _store(
    receive: Callable[[Array | None], None],
    key: Key,
    placeholder: Csr | Wilson,
    large: LargeMatrices,
) -> None:
    """Write an upload piece by piece. If the matrix is stored already, only hash the pieces."""
    arrays, attributes = codec.encode_matrix(placeholder)
    digest = hashlib.sha256(placeholder.preamble)
    with large.uploading(key, sum(array.nbytes for array in arrays.values())) as draft:
        stored = _declared(draft, arrays) if draft else {}
        for name, array in arrays.items():
            pieces = stored[name].chunks() if draft else _pieces(array.size)
            for start, length in pieces:
                receive(piece := np.empty(length, array.dtype))
                digest.update(raw(piece))
                if draft:
                    stored[name].write_chunk(start, piece)
                del piece
        receive(None)
        if draft:
            draft.attributes = attributes
            _check(placeholder, stored)
        check_fingerprint(digest.hexdigest(), key.fingerprint)


def _declared(draft: Draft, arrays: Mapping[str, Array]) -> dict[str, StoredArray]:
    return {name: draft.declare(name, array.shape, array.dtype) for name, array in arrays.items()}


def _pieces(size: int) -> list[tuple[int, int]]:
    return [(start, min(_PIECE, size - start)) for start in range(0, size, _PIECE)]


def _check(placeholder: Csr | Wilson, stored: Mapping[str, StoredArray]) -> None:
    """Make the checks of the matrix's own `check`, on a piece at a time."""
    if isinstance(placeholder, Wilson):
        for links in stored["links"].pieces():
            replace(placeholder, links=links, boundary=stored["boundary"].read()).check()
        return
    _check_rows(*(stored[name] for name in codec.CSR))
    for piece in stored["near_null"].pieces() if "near_null" in stored else ():
        csr.check_near_null(piece)
    if placeholder.preconditioner_matrix:
        with csr.in_preconditioner_matrix():
            _check_rows(*(stored[f"P-{name}"] for name in codec.CSR))


def _check_rows(indptr: StoredArray, indices: StoredArray, values: StoredArray) -> None:
    n = indptr.size - 1
    csr.check_ends(indptr.read(0, 1)[0], indptr.read(n)[0], values.size)
    for first, count in _pieces(n):
        csr.check_rising(indptr.read(first, first + count + 1), first)
    for first, count in _pieces(n):
        pointers = indptr.read(first, first + count + 1)
        cuts = np.searchsorted(pointers, np.arange(pointers[0], pointers[-1], _PIECE))
        for low, high in pairwise(np.unique([*cuts, count])):
            span = int(pointers[low]), int(pointers[high])
            rows = Csr(pointers[low : high + 1] - span[0], indices.read(*span), values.read(*span))
            csr.check_indices(rows.indices, n)
            rows.check_entries(first + low)
