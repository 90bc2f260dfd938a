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
from ritz.files.contents import matrix_in, rhs_in, vectors_in
from ritz.files.formats import contents_of
from ritz.files.hypre import first_rank
from ritz.files.limits import Limits
from ritz.files.options import ReadOptions
from ritz.files.source import Source
from ritz_proto.arrays import Array, dtype_of, scalar_of

__all__ = ["read_gauge", "read_matrix", "read_vectors"]

Location: TypeAlias = str | os.PathLike[str]


def read_matrix(
    path: Location,
    variable: str | None = None,
    *,
    layout: str | None = None,
    scalar: str | None = None,
    memory: int | None = None,
) -> "sp.csr_array[Any]":
    """Read a matrix from a file.

    Parameters
    ----------
    path : path
        A Matrix Market, Harwell-Boeing, Rutherford-Boeing, MATLAB, Octave, PETSc binary, hypre,
        Abaqus, ``.npy`` or ``.npz`` file, or text with a row, column and value on each line. It
        may be compressed.
    variable : str, optional
        The matrix's name in a MATLAB, Octave or ``.npz`` file, such as ``"Problem.A"``. The
        default is the one called ``A``, or else the only sparse square one, or else the only
        square one.
    layout : {"triplets", "symmetric", "hermitian", "dense"}, optional
        What a plain table holds: all the entries, those of one triangle, or the matrix's rows.
        It is needed only if the table could be more than one of these.
    scalar : str, optional
        The scalar type of a PETSc file, which does not record it: ``"float16"``, ``"float32"``,
        ``"float64"``, ``"float128"``, ``"complex64"``, ``"complex128"`` or ``"complex256"``. It
        is needed only if the file's sizes and values leave a doubt.
    memory : int, optional
        The bytes that reading may take. By default that is the free memory, and a file is also
        refused if its sizes are out of all proportion to its data.

    Returns
    -------
    scipy.sparse.csr_array
        The matrix, in double precision.

    Raises
    ------
    InvalidInputError
        If the file cannot be read, or is ambiguous. The message gives the cause, the line of a
        text file, and the option that settles a doubt.

    Examples
    --------
    >>> import scipy.io
    >>> scipy.io.mmwrite("A.mtx", ritz.gallery.bidiagonal())
    >>> ritz.read_matrix("A.mtx").shape
    (2000, 2000)

    Triplets of one triangle:

    >>> np.savetxt("K.dat", [[1, 1, 4], [2, 1, 1], [2, 2, 3], [3, 3, 2]])
    >>> ritz.read_matrix("K.dat", layout="symmetric").toarray()
    array([[4., 1., 0.],
           [1., 3., 0.],
           [0., 0., 2.]])
    """
    options = ReadOptions(layout=layout, scalar=scalar, memory=memory)
    with _reading(path, options) as source:
        contents = contents_of(source, options, vectors=False)
        return _as_matrix(matrix_in(contents, variable), source.limits)


def read_vectors(
    path: Location,
    variable: str | None = None,
    *,
    columns: str | None = None,
    header: bool | None = None,
    scalar: str | None = None,
    memory: int | None = None,
) -> Array:
    """Read right-hand sides from a file.

    Parameters
    ----------
    path : path
        A file in any format of `read_matrix`, or CSV or plain text with one vector in each column.
        From a file that also holds a matrix, its right-hand side is read.
    variable : str, optional
        The name in a MATLAB, Octave or ``.npz`` file. The default is the one called ``b``, ``B``,
        ``rhs`` or ``RHS``, or else the only one that is not square.
    columns : str, optional
        The roles of a table's columns, with commas between: ``value``, ``real``, ``imag``,
        ``index`` (the row's number, from 1), ``index0`` (from 0) or ``skip``. The last value or
        pair repeats for further columns. By default the header decides, and without one each
        column is a vector.
    header : bool, optional
        Whether a table's first line names its columns. It is needed only if that line could be
        either, such as the ``0`` that pandas writes.
    scalar : str, optional
        The scalar type of a PETSc file, as for `read_matrix`.
    memory : int, optional
        The bytes that reading may take, as for `read_matrix`.

    Returns
    -------
    ndarray
        Of shape (n,) for one vector and (n, p) for several, in double precision.

    Raises
    ------
    InvalidInputError
        If the file cannot be read, or is ambiguous. The message gives the cause, the line of a
        text file, and the option that settles a doubt.

    Examples
    --------
    >>> np.savetxt("b.csv", [[1.5, 0], [2.5, 1], [3.5, 0]], delimiter=",")
    >>> ritz.read_vectors("b.csv").shape
    (3, 2)
    >>> ritz.read_vectors("b.csv", columns="real,imag")
    array([1.5+0.j, 2.5+1.j, 3.5+0.j])
    """
    options = ReadOptions(columns=columns, header=header, scalar=scalar, memory=memory)
    return read_rhs(path, variable, options)


def read_gauge(
    path: Location, shape: Sequence[int] | None = None, *, memory: int | None = None
) -> Array:
    """Read an SU(3) gauge field from a file, and verify its checksum and plaquette.

    Parameters
    ----------
    path : path
        A NERSC, ILDG, SciDAC or MILC file. If it has no checksum, its links must be unitary.
    shape : sequence of 4 int, optional
        The extents (X, Y, Z, T). Only an ILDG file that does not record them needs this.
    memory : int, optional
        The bytes that reading may take, as for `read_matrix`.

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
    with _reading(path, ReadOptions(memory=memory)) as source:
        if not (reader := gauge.reader_of(source.head)):
            raise ValueError("it is not a NERSC, ILDG or MILC gauge field")
        return reader(source.read(gauge.COPIES), None if shape is None else tuple(shape))


@dataclass(frozen=True)
class Problem:
    """The contents of a problem file: gauge links, or a matrix with any right-hand sides."""

    links: Array | None = None
    A: Any = None
    b: Array | None = None


def read_problem(
    path: Location,
    variable: str | None,
    shape: tuple[int, ...] | None,
    options: ReadOptions,
    *,
    rhs: bool,
) -> Problem:
    """Read a gauge field or a matrix, and if `rhs` is set, the right-hand sides beside it."""
    with _reading(path, options) as source:
        if reader := gauge.reader_of(source.head):
            return Problem(links=reader(source.read(gauge.COPIES), shape))
        contents = contents_of(source, options, vectors=False)
        A = matrix_in(contents, variable)
        b = rhs_in(contents, A) if rhs else None
        b = None if b is None else _as_vectors(b, source.limits)
        return Problem(A=_as_matrix(A, source.limits), b=b)


def read_rhs(path: Location, variable: str | None, options: ReadOptions) -> Array:
    """Read right-hand sides, as `read_vectors` does. The options may give the matrix's order."""
    with _reading(path, options) as source:
        contents = contents_of(source, options, vectors=True)
        return _as_vectors(vectors_in(contents, variable), source.limits)


@contextmanager
def _reading(path: Location, options: ReadOptions) -> Iterator[Source]:
    """Open a file, and turn any failure to parse it into InvalidInputError.

    It catches Exception because third-party readers raise nearly every kind on a damaged file.
    """
    try:
        yield Source.of_file(first_rank(Path(path).expanduser()), Limits(options.memory))
    except Exception as error:
        if isinstance(error, MemoryError):
            cause = "the size that it declares does not fit in memory"
        elif isinstance(error, OSError) and error.filename:
            cause = str(error.strerror)
        elif type(error) is ValueError:
            cause = str(error)
        else:
            cause = f"it is damaged or truncated ({error})"
        message = printable(f"cannot read {path}: {cause}")
        raise InvalidInputError(message, "INVALID_FILE") from error


def _as_matrix(array: Any, limits: Limits) -> "sp.csr_array[Any]":
    if array.ndim != 2:
        raise ValueError(f"it holds an array of shape {array.shape}, not a matrix")
    if not is_sparse(array := _in_double(array)):  # SciPy goes by way of 64-bit coordinates
        limits.reserve_sparse(array.shape, int(np.count_nonzero(array)), 8 + array.itemsize)
    return sp.csr_array(array)


def _as_vectors(array: Any, limits: Limits) -> Array:
    if array.ndim not in (1, 2):
        raise ValueError(f"it holds an array of shape {array.shape}, not vectors")
    if is_sparse(array := _in_double(array)):
        limits.reserve_dense(array.shape, array.dtype.itemsize)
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
