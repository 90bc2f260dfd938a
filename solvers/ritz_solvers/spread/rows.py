"""Operations on a rank's CSR rows, whose columns run over the whole matrix.

They go a piece at a time, as NumPy's temporaries would take several times the rows' own memory.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array

_PIECE = 1 << 17


def pieces(indptr: Array) -> Iterator[tuple[slice, slice]]:
    """Small ranges of rows, each with the range of its entries."""
    cuts = np.searchsorted(indptr, np.arange(0, indptr[-1], _PIECE))
    for low, high in pairwise(np.unique([*cuts, len(indptr) - 1]).tolist()):
        yield slice(low, high), slice(int(indptr[low]), int(indptr[high]))


def count_outside(A: Any, low: int, high: int) -> int:
    """The entries that are not in the columns from `low` up to `high`."""
    parts = (A.indices[entries] for _, entries in pieces(A.indptr))
    return sum(int(np.count_nonzero((part < low) | (part >= high))) for part in parts)


def split(A: Any, low: int, high: int) -> tuple[Any, Any]:
    """The block of the columns from `low` up to `high`, and the matrix without it."""
    outside = count_outside(A, low, high)
    own, rest = (
        (np.empty(count, A.dtype), np.empty(count, kind), np.zeros_like(A.indptr))
        for count, kind in ((A.nnz - outside, np.int32), (outside, A.indices.dtype))
    )
    for rows, entries in pieces(A.indptr):
        columns, ends = A.indices[entries], A.indptr[1:][rows] - entries.start
        is_own = (columns >= low) & (columns < high)
        for (data, indices, indptr), is_kept, first in (own, is_own, low), (rest, ~is_own, 0):
            indptr[1:][rows] = indptr[rows.start] + np.append(0, is_kept.cumsum())[ends]
            kept = slice(indptr[rows.start], indptr[rows.stop])
            data[kept], indices[kept] = A.data[entries][is_kept], columns[is_kept] - first
    return sp.csr_array(own, (A.shape[0], high - low)), sp.csr_array(rest, A.shape)


def looked_up(table: Array, A: Any, first: int = 0, out: Array | None = None) -> Array:
    """For each entry, the table's value at its column less `first`."""
    out = np.empty(A.nnz, table.dtype) if out is None else out
    for _, entries in pieces(A.indptr):
        out[entries] = table[A.indices[entries] - first]
    return out


def compressed(A: Any) -> tuple[Any, Array]:
    """A CSR matrix without its empty columns, and the numbers of the others."""
    low, high = (int(A.indices.min()), int(A.indices.max())) if A.nnz else (0, 0)
    if high - low < A.nnz:
        is_used = np.zeros(high + 1 - low, bool)
        for _, entries in pieces(A.indptr):
            is_used[A.indices[entries] - low] = True
        columns = (np.flatnonzero(is_used) + low).astype(A.indices.dtype)
        indices = looked_up(is_used.cumsum(dtype=np.int32) - np.int32(1), A, low)
    else:
        parts = [np.unique(A.indices[entries]) for _, entries in pieces(A.indptr)]
        columns = np.unique(np.concatenate([A.indices[:0], *parts]))
        indices = np.empty(A.nnz, np.int32)
        for _, entries in pieces(A.indptr):
            indices[entries] = np.searchsorted(columns, A.indices[entries])
    return sp.csr_array((A.data, indices, A.indptr), (A.shape[0], len(columns))), columns


def shifted(A: Any, first: int, width: int) -> Any:
    """A CSR matrix as the columns from `first` on of a wider one."""
    indices = A.indices.astype(np.int32 if width < 2**31 else np.int64) + first
    return sp.csr_array((A.data.copy(), indices, A.indptr), (A.shape[0], width))


def times(A: Any, B: Any) -> Any:
    """A B, for a CSR matrix B with few of its columns in use, and perhaps very many in all."""
    block, columns = compressed(B)
    C = sp.csr_array(A @ block)
    C.sort_indices()
    return sp.csr_array((C.data, columns[C.indices], C.indptr), (A.shape[0], B.shape[1]))
