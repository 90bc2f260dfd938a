"""Validate a call's right-hand sides or initial guesses, and find their sparse columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz.canonical import check_sparse_structure, is_sparse, numbers
from ritz.errors import InvalidInputError, translated
from ritz_proto.arrays import Array, dtype_of, scalar_of
from ritz_proto.sparse import INDEX, SparseVector

# Columns gathered at once: in a row-major block, this many share a cache line.
_GATHER = 8

# A column is sent sparse if it has this many rows, and at most 1 in `_SPARSITY` is nonzero.
_MIN_SPARSE_ROWS, _SPARSITY = 2048, 8

# Rows that are sampled, to recognise a dense column without reading all of it.
_SAMPLE = 61


class Vectors:
    """The columns of a dense or SciPy sparse array of shape (n,) or (n, p).

    With `copy`, later changes to `values` have no effect. For x0, `shape` is the shape of b.
    """

    def __init__(
        self, name: str, values: Any, n: int, shape: tuple[int, ...] | None, *, copy: bool
    ) -> None:
        array = values if is_sparse(values) else numbers(values, name, "INVALID_VECTOR")
        self.shape: tuple[int, ...] = array.shape
        self.dtype: np.dtype[Any] = array.dtype
        _check_shape(name, self.shape, n, shape or self.shape)
        self._n, self.count = n, self.shape[1] if len(self.shape) == 2 else 1
        self._block: Array | None = None
        if is_sparse(array):
            self._sparse = _columns_of_sparse(array)
        else:
            block = array.reshape(n, -1)
            self._sparse = _sparse_columns_of_dense(block)
            if len(self._sparse) < self.count:
                self._block = np.array(block) if copy else block
        self._check_finite(name)

    @property
    def has_sparse_columns(self) -> bool:
        """Whether the sparse encoding is worth using."""
        return self._n >= _MIN_SPARSE_ROWS and any(map(self._is_mostly_zero, self._sparse.values()))

    def columns(
        self, which: list[int], dtype: np.dtype[Any], *, sparse: bool
    ) -> Iterator[SparseVector | Array]:
        """Yield these columns as contiguous arrays, or with `sparse` as entries where that pays."""
        dense = self._dense_columns([j for j in which if j not in self._sparse], dtype)
        for j in which:
            if (entries := self._sparse.get(j)) is None:
                yield next(dense)
            elif sparse and self._is_mostly_zero(entries):
                yield SparseVector(entries.indices.astype(INDEX), entries.values.astype(dtype))
            else:
                column = np.zeros(self._n, dtype)
                column[entries.indices] = entries.values
                yield column

    def _is_mostly_zero(self, entries: SparseVector) -> bool:
        return len(entries.values) * _SPARSITY <= self._n

    def _dense_columns(self, which: list[int], dtype: np.dtype[Any]) -> Iterator[Array]:
        assert self._block is not None
        if self._block.strides[0] == self._block.itemsize:  # not copied, if the type is right
            yield from (np.ascontiguousarray(self._block[:, j], dtype) for j in which)
            return
        for start in range(0, len(which), _GATHER):
            group = which[start : start + _GATHER]
            adjacent = group[-1] - group[0] + 1 == len(group)
            gathered = self._block[:, slice(group[0], group[-1] + 1) if adjacent else group]
            yield from np.ascontiguousarray(gathered.T, dtype)

    def _check_finite(self, name: str) -> None:
        parts = [entries.values for entries in self._sparse.values()]
        if self._block is not None and self._sparse and self._block.flags.f_contiguous:
            parts += [self._block[:, j] for j in range(self.count) if j not in self._sparse]
        elif self._block is not None:
            parts = [self._block]
        if all(np.isfinite(part).all() for part in parts):
            return
        places = []
        columns = self.columns([*range(self.count)], np.result_type(self.dtype, "f8"), sparse=False)
        for j, column in enumerate(columns):
            places += [(row, j) for row in np.flatnonzero(~np.isfinite(column))[:1]]
        message = "{} holds NaN or infinity at row {}, column {}".format(name, *min(places))
        raise InvalidInputError(message, "INVALID_VECTOR")


def _check_shape(name: str, shape: tuple[int, ...], n: int, expected: tuple[int, ...]) -> None:
    if len(shape) not in (1, 2) or 0 in shape:
        message = f"{name} must have shape (n,) or (n, p), not {shape}"
    elif shape != expected:
        message = f"{name} has shape {shape}, but b has shape {expected}"
    elif shape[0] != n:
        message = f"{name} has length {shape[0]}, but the matrix has {n} rows"
    else:
        return
    raise InvalidInputError(message, "INVALID_VECTOR")


def _columns_of_sparse(array: Any) -> dict[int, SparseVector]:
    """Copy every column's entries, with duplicates summed in double precision."""
    try:
        with translated():
            check_sparse_structure(array)
    except InvalidInputError as error:
        raise InvalidInputError(f"a sparse array is malformed: {error}", "INVALID_VECTOR") from None
    coo = array.tocoo().reshape(array.shape[0], -1)
    with np.errstate(over="ignore"):  # a long double that overflows is refused as infinite
        values = coo.data.astype(dtype_of(scalar_of(coo.dtype)))
    csc = sp.csc_array((values, coo.coords), coo.shape)
    csc.sum_duplicates()
    spans = map(slice, csc.indptr[:-1], csc.indptr[1:])
    return {j: SparseVector(csc.indices[span], csc.data[span]) for j, span in enumerate(spans)}


def _sparse_columns_of_dense(block: Array) -> dict[int, SparseVector]:
    """Copy the entries of the columns that are mostly zero."""
    n, found = len(block), {}
    if n < _MIN_SPARSE_ROWS:
        return {}
    sample = block[np.arange(_SAMPLE) ** 2 * 7919 % n]  # irregular, so as not to alias a grid
    candidates = np.flatnonzero(2 * np.count_nonzero(sample, axis=0) < _SAMPLE).tolist()
    # A row-major block is read once as a whole, and a column-major one a column at a time.
    whole = block != 0 if candidates and block.strides[0] != block.itemsize else None
    for j in candidates:
        nonzero = block[:, j] != 0 if whole is None else np.ascontiguousarray(whole[:, j])
        if np.count_nonzero(nonzero) * _SPARSITY <= n:
            rows = np.flatnonzero(nonzero)
            found[j] = SparseVector(rows, block[rows, j])
    return found
