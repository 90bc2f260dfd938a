"""A rank's part of a record: its range of a matrix, of a subspace or of a symmetry.

All ranks call these together, and all get any error that one of them meets in the store.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_cache.names import MATRIX, SYMMETRY, Key, Record
from ritz_cache.storage import codec
from ritz_cache.storage.ranges import StoredArray
from ritz_cache.storage.store import Store
from ritz_proto.arrays import Array
from ritz_solvers import Eigenspace
from ritz_solvers.service import InRanges, MemoryLimitError, Ranks, range_of


def read_matrix(ranks: Ranks, store: Store, key: Key, record: Record, budget: int) -> InRanges:
    """A stored matrix, spread over the ranks. A rank's sparse rows must fit in `budget` bytes."""
    attributes = record.attributes
    with ranks.together():
        arrays = store.arrays(key, MATRIX, record)
    if attributes["kind"] == "wilson":
        return _read_lattice(ranks, arrays, codec.lattice_terms(attributes))
    own = range_of(ranks, attributes["order"])
    with ranks.together():
        prefixes = [prefix for prefix in ("", "P-") if f"{prefix}values" in arrays]
        rows = [_read_rows(arrays, prefix, own, budget) for prefix in prefixes]
    return InRanges.sparse(ranks, rows)


def read_signs(matrix: InRanges, store: Store, key: Key, record: Record) -> Array:
    with matrix.ranks.together():
        part = _read_part(matrix, store.arrays(key, SYMMETRY, record)["signs"], 0)
    return matrix.inward_signs(part)


def read_subspace(
    matrix: InRanges, store: Store, key: Key, slot: str, record: Record
) -> Eigenspace | None:
    """A stored subspace, or None if its vectors do not have a length that this matrix's have."""
    with matrix.ranks.together():
        arrays = store.arrays(key, slot, record)
        H = arrays["H"].read().reshape(arrays["H"].shape)
        count, length = arrays["V"].shape
    if length not in (matrix.order, matrix.length_of(matrix.A.system.A.n)):
        return None
    V = np.empty((count, matrix.A.n * length // matrix.order), arrays["V"].dtype)
    for number, vector in enumerate(V):
        with matrix.ranks.together():
            part = _read_part(matrix, arrays["V"], number)
        vector[:] = matrix.inward(part, length)
    return codec.decode_subspace({"V": V, "H": H}, record.attributes)


def write_vectors(matrix: InRanges, V: Array, store: Store, *where: Any) -> None:
    """Fill the array at `where`, whose chunks are each one rank's range of one vector."""
    with matrix.ranks.together():
        stored = store.array(*where)
    length = stored.shape[1]
    start = int(matrix.starts(length)[matrix.ranks.rank])
    for number, vector in enumerate(V):
        part = matrix.outward(vector)
        with matrix.ranks.together():
            if len(part):
                stored.write_chunk(number * length + start, part)


def _read_part(matrix: InRanges, stored: StoredArray, number: int) -> Array:
    """This rank's range of one of an array's vectors."""
    length, rank = stored.shape[-1], matrix.ranks.rank
    starts = matrix.starts(length) + number * length
    return stored.read(int(starts[rank]), int(starts[rank + 1]))


def _read_rows(arrays: Mapping[str, StoredArray], prefix: str, own: range, budget: int) -> Any:
    indptr, indices, values = (arrays[prefix + name] for name in codec.CSR)
    pointers = indptr.read(own.start, own.stop + 1)
    start, stop = int(pointers[0]), int(pointers[-1])
    if (nbytes := (stop - start) * (4 + values.dtype.itemsize)) > budget:
        raise MemoryLimitError(
            f"rows {own.start} to {own.stop - 1} take {nbytes:,} bytes, and a rank's budget is "
            f"{budget:,}: raise --memory, or start more ranks"
        )
    pointers = (pointers - start).astype(np.int32 if stop - start < 2**31 else np.int64)
    entries = values.read(start, stop), indices.read(start, stop)
    return sp.csr_array((*entries, pointers), (len(own), indptr.size - 1))


def _read_lattice(
    ranks: Ranks, arrays: Mapping[str, StoredArray], terms: dict[str, Any]
) -> InRanges:
    stored = arrays["links"]
    shape = stored.shape[1:5]
    own = range_of(ranks, 0, shape)
    direction_size = stored.size // 4
    with ranks.together():
        starts = [mu * direction_size + 9 * own.start for mu in range(4)]
        links = np.array([stored.read(start, start + 9 * len(own)) for start in starts])
        boundary = arrays["boundary"].read()
    return InRanges.lattice(ranks, shape, links, boundary=boundary, **terms)
