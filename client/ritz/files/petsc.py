"""PETSc's binary files: big-endian matrices and vectors, one after another.

They record neither the index width nor the scalar type. The width shows in the first bytes. The
scalar type is taken to be the one with which each object ends exactly where the next begins.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz.files.contents import Contents, check_fits
from ritz_proto.arrays import Array

_VECTOR, _MATRIX = 1211214, 1211216
_CLASSES = range(1211211, 1211226)
_DENSE = -1

# Single-precision complex is rare, and cannot be told from double.
_SCALARS = (">f4", ">f8", ">c16")

_MISMATCH = "it is a PETSc file, but truncated, or of other sizes than it declares"


def is_petsc(data: bytes) -> bool:
    return any(int.from_bytes(data[:width]) in (_VECTOR, _MATRIX) for width in (4, 8))


def read_petsc(data: bytes) -> Contents:
    """Read a matrix with the vector that follows it, or else all vectors as columns."""
    first, *others = _Reader(data).objects()
    if first.ndim == 1:
        return {"": np.column_stack([first, *(v for v in others if v.shape == first.shape)])}
    if others and others[0].shape == first.shape[:1]:
        return {"A": first, "b": others[0]}
    return {"A" if sp.issparse(first) else "": first}


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0
        self._index = np.dtype(">i4" if any(data[:4]) else ">i8")
        self._types: list[str] = []

    def objects(self) -> Iterator[Any]:
        """Yield matrices and vectors, up to the end or the first object of another class."""
        while self._at < len(self._data):
            (kind,) = self._integers(1)
            if kind == _MATRIX:
                yield self._matrix(*self._integers(3))
            elif kind == _VECTOR:
                yield self._scalars(*self._integers(1))
            else:
                return

    def _matrix(self, rows: int, columns: int, entries: int) -> Any:
        if min(rows, columns) < 1:
            raise ValueError(f"it declares a matrix of {rows} x {columns}")
        if entries == _DENSE:
            return self._scalars(rows * columns).reshape(rows, columns)
        lengths, indices = self._take(self._index, rows), self._take(self._index, entries)
        values = self._scalars(entries)
        if lengths.min() < 0 or lengths.max() > entries or lengths.sum() != entries:
            raise ValueError(f"its rows' lengths do not add up to its {entries} entries")
        check_fits((columns,), 16)
        matrix = sp.csr_array((values, indices, np.append(0, lengths.cumsum())), (rows, columns))
        matrix.check_format(full_check=True)
        return matrix

    def _scalars(self, count: int) -> Array:
        """Read scalars, inferring their type. The second object must have the first one's type."""
        choices = self._types if len(self._types) == 1 else _SCALARS
        ends = {scalar: self._at + count * np.dtype(scalar).itemsize for scalar in choices}
        width = self._index.itemsize
        fitting = [
            s
            for s, end in ends.items()
            if int.from_bytes(self._data[end : end + width]) in _CLASSES
        ]
        fitting += [scalar for scalar, end in ends.items() if end == len(self._data)]
        if not fitting:
            raise ValueError(_MISMATCH)
        self._types.append(fitting[0])
        return self._take(np.dtype(fitting[0]), count)

    def _integers(self, count: int) -> list[int]:
        return list(map(int, self._take(self._index, count)))

    def _take(self, dtype: np.dtype[Any], count: int) -> Array:
        start, self._at = self._at, self._at + count * dtype.itemsize
        if not start <= self._at <= len(self._data):
            raise ValueError(_MISMATCH)
        return np.frombuffer(self._data, dtype, count, start).astype(dtype.newbyteorder("="))
