"""Matrices, vectors and gauge fields from files, recognised by content. Nothing is unpickled."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from ritz.canonical import is_sparse
from ritz.errors import InvalidInputError, printable
from ritz.files import gauge
from ritz.files.contents import check_fits, matrix_in, rhs_in, vectors_in
from ritz.files.formats import contents_of
from ritz.files.packing import decompressed
from ritz_proto.arrays import Array, dtype_of, scalar_of

__all__ = ["read_gauge", "read_matrix", "read_vectors"]

Location: TypeAlias = str | os.PathLike[str]


def read_matrix(path: Location, variable: str | None = None) -> "sp.csr_array[Any]":
    """The matrix in a file. `variable` names it, if a .mat or .npz file has several."""
    with _reading(path) as data:
        return _as_matrix(matrix_in(contents_of(data, tables=False), variable))


def read_vectors(path: Location, variable: str | None = None) -> Array:
    """The right-hand sides in a file: shape (n,) for one, and (n, p) for several."""
    with _reading(path) as data:
        return _as_vectors(vectors_in(contents_of(data, tables=True), variable))


def read_gauge(path: Location, shape: Sequence[int] | None = None) -> Array:
    """A NERSC, ILDG or MILC file's links, for `WilsonDirac`. Few files need the `shape` given."""
    with _reading(path) as data:
        if not (reader := gauge.reader_of(data)):
            raise ValueError("it is not a NERSC, ILDG or MILC gauge field")
        return reader(data, None if shape is None else tuple(shape))


@dataclass(frozen=True)
class Problem:
    """Links, or else a matrix and perhaps its right-hand sides."""

    links: Array | None = None
    A: Any = None
    b: Array | None = None


def read_problem(
    path: Location, variable: str | None, shape: tuple[int, ...] | None, *, rhs: bool
) -> Problem:
    with _reading(path) as data:
        if reader := gauge.reader_of(data):
            return Problem(links=reader(data, shape))
        contents = contents_of(data, tables=False)
        A = matrix_in(contents, variable)
        b = rhs_in(contents, A) if rhs else None
        return Problem(A=_as_matrix(A), b=None if b is None else _as_vectors(b))


@contextmanager
def _reading(path: Location) -> Iterator[bytes]:
    """Over a damaged file, the libraries' readers raise nearly every kind of exception."""
    try:
        yield decompressed(Path(path).expanduser().read_bytes())
    except Exception as error:
        if isinstance(error, MemoryError):
            cause = "the size that it declares does not fit in memory"
        elif isinstance(error, OSError) and error.filename:
            cause = str(error.strerror)
        else:
            cause = (
                str(error) if type(error) is ValueError else f"it is damaged or truncated ({error})"
            )
        raise InvalidInputError(
            printable(f"cannot read {path}: {cause}"), "INVALID_FILE"
        ) from error


def _as_matrix(array: Any) -> "sp.csr_array[Any]":
    if array.ndim != 2:
        raise ValueError(f"it holds an array of shape {array.shape}, not a matrix")
    check_fits(array.shape[:1], 16)
    return sp.csr_array(_in_double(array))


def _as_vectors(array: Any) -> Array:
    if array.ndim not in (1, 2):
        raise ValueError(f"it holds an array of shape {array.shape}, not vectors")
    if is_sparse(array := _in_double(array)):
        check_fits(array.shape, array.dtype.itemsize)
        array = array.toarray()
    vectors: Array = array.ravel() if 1 in array.shape else array
    return vectors


def _in_double(array: Any) -> Any:
    if array.dtype.kind not in "biufc":
        raise ValueError(f"it holds {array.dtype}, not numbers")
    if is_sparse(array):  # `astype` would sum duplicates in the narrow type
        array.data = array.data.astype(dtype_of(scalar_of(array.dtype)), copy=False)
        return array
    return np.asarray(array, dtype_of(scalar_of(array.dtype)))
