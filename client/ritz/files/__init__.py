"""Read matrices, vectors and gauge fields from files.

The format is recognised from the content. A file may be compressed with gzip, bzip2 or xz, or be a
zip or tar archive. Nothing is unpickled.
"""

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
    """Read a matrix from a file.

    Parameters
    ----------
    path : path
        A Matrix Market, Harwell-Boeing, Rutherford-Boeing, MATLAB, PETSc binary, ``.npy`` or
        ``.npz`` file. It may be compressed.
    variable : str, optional
        The matrix's name in a ``.mat`` or ``.npz`` file, such as ``"Problem.A"``. The default is
        the one called ``A``, or else the only sparse square one, or else the only square one.

    Returns
    -------
    scipy.sparse.csr_array
        The matrix, in double precision.

    Raises
    ------
    InvalidInputError
        If the file cannot be read. The message gives the cause and, for text, the line.

    Examples
    --------
    >>> import scipy.io
    >>> scipy.io.mmwrite("A.mtx", ritz.gallery.bidiagonal())
    >>> ritz.read_matrix("A.mtx").shape
    (2000, 2000)
    """
    with _reading(path) as data:
        return _as_matrix(matrix_in(contents_of(data, tables=False), variable))


def read_vectors(path: Location, variable: str | None = None) -> Array:
    """Read right-hand sides from a file.

    Parameters
    ----------
    path : path
        A file in any format of `read_matrix`, or CSV or plain text with one vector in each column.
        From a file that also holds a matrix, its right-hand side is read.
    variable : str, optional
        The name in a ``.mat`` or ``.npz`` file. The default is the one called ``b``, ``B``, ``rhs``
        or ``RHS``, or else the only one that is not square.

    Returns
    -------
    ndarray
        Of shape (n,) for one vector and (n, p) for several, in double precision.

    Raises
    ------
    InvalidInputError
        If the file cannot be read. The message gives the cause and, for text, the line.

    Examples
    --------
    >>> np.savetxt("b.csv", [[1.5, 0], [2.5, 1], [3.5, 0]], delimiter=",")
    >>> ritz.read_vectors("b.csv").shape
    (3, 2)
    """
    with _reading(path) as data:
        return _as_vectors(vectors_in(contents_of(data, tables=True), variable))


def read_gauge(path: Location, shape: Sequence[int] | None = None) -> Array:
    """Read an SU(3) gauge field from a file, and verify its checksum and plaquette.

    Parameters
    ----------
    path : path
        A NERSC, ILDG, SciDAC or MILC file. If it has no checksum, its links must be unitary.
    shape : sequence of 4 int, optional
        The extents (X, Y, Z, T). Only an ILDG file that does not record them needs this.

    Returns
    -------
    complex ndarray of shape (4, X, Y, Z, T, 3, 3)
        The links, as `WilsonDirac` takes them. No boundary phases are applied.

    Raises
    ------
    InvalidInputError
        If the file cannot be read, or fails one of its checks.

    Examples
    --------
    A NERSC file of unit links on a 2^4 lattice:

    >>> header = ["BEGIN_HEADER", "DATATYPE = 4D_SU3_GAUGE_3X3", "FLOATING_POINT = IEEE64BIG"]
    >>> header += [f"DIMENSION_{i} = 2" for i in (1, 2, 3, 4)] + ["END_HEADER", ""]
    >>> links = np.tile(np.eye(3), (16 * 4, 1, 1)).astype(">c16")
    >>> with open("unit.nersc", "wb") as file:
    ...     _ = file.write("\\n".join(header).encode() + links.tobytes())
    >>> ritz.read_gauge("unit.nersc").shape
    (4, 2, 2, 2, 2, 3, 3)
    """
    with _reading(path) as data:
        if not (reader := gauge.reader_of(data)):
            raise ValueError("it is not a NERSC, ILDG or MILC gauge field")
        return reader(data, None if shape is None else tuple(shape))


@dataclass(frozen=True)
class Problem:
    """The contents of a problem file: gauge links, or a matrix with any right-hand sides."""

    links: Array | None = None
    A: Any = None
    b: Array | None = None


def read_problem(
    path: Location, variable: str | None, shape: tuple[int, ...] | None, *, rhs: bool
) -> Problem:
    """Read a gauge field or a matrix, and if `rhs` is set, the right-hand sides beside it."""
    with _reading(path) as data:
        if reader := gauge.reader_of(data):
            return Problem(links=reader(data, shape))
        contents = contents_of(data, tables=False)
        A = matrix_in(contents, variable)
        b = rhs_in(contents, A) if rhs else None
        return Problem(A=_as_matrix(A), b=None if b is None else _as_vectors(b))


@contextmanager
def _reading(path: Location) -> Iterator[bytes]:
    """Yield a file's decompressed bytes, and turn any failure to parse them into InvalidInputError.

    It catches Exception because third-party readers raise nearly every kind on a damaged file.
    """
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
