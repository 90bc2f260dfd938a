"""Convert any SciPy or NumPy matrix to the canonical CSR form that is hashed and uploaded."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz.errors import InvalidInputError, translated
from ritz_proto.arrays import Array, dtype_of, scalar_of
from ritz_proto.csr import Csr, check_shape, check_structure


def canonical(A: Any, *, copy: bool) -> Csr:
    """Return A in canonical form, leaving A unchanged. Without `copy` they may share memory."""
    with translated():
        A = _as_sparse(A)
        dtype = dtype_of(scalar_of(A.dtype))
        if A.format == "csc" and A.dtype == dtype:
            A, copy = A.tocsr(), False
        elif A.format != "csr":
            # Widened first, so that duplicates are summed in double precision.
            coo = A.tocoo()
            A = sp.csr_array((coo.data.astype(dtype), coo.coords), A.shape)
            copy = False
        matrix = _wire_form(A, dtype)
        if matrix.flaw():
            matrix = _repaired(matrix)
        elif copy:
            indices, values = _unshared(matrix.indices, A.indices), _unshared(matrix.values, A.data)
            matrix = Csr(matrix.indptr, indices, values)
        matrix.check_finite()
        return matrix


def is_sparse(A: Any) -> bool:
    """Whether A is a SciPy sparse matrix. Unlike `issparse`, it does not narrow A's static type."""
    return sp.issparse(A)


def numbers(values: Any, name: str, reason: str) -> Array:
    """Convert to a numeric array, or raise InvalidInputError with this `name` and `reason`."""
    try:
        array: Array = np.asarray(values.toarray() if is_sparse(values) else values)
    except ValueError as error:
        raise InvalidInputError(f"{name} is not an array: {error}", reason) from None
    if array.dtype.kind not in "biufc":
        found = f"an array of {array.dtype}" if array.ndim else type(values).__name__
        raise InvalidInputError(f"{name} must be an array of numbers, not {found}", reason)
    return array


def check_sparse_structure(A: Any) -> None:
    """Refuse a sparse array whose indices would send SciPy's compiled conversions out of bounds."""
    if A.format in ("csr", "csc", "bsr"):
        rows, columns = (1, *A.shape)[-2:]  # a one-dimensional array is a single row
        if A.format == "csc":
            rows, columns = columns, rows
        height, width = A.blocksize if A.format == "bsr" else (1, 1)
        if len(A.indptr) != rows // height + 1:
            raise InvalidInputError("the row pointer has the wrong length", "INVALID_MATRIX")
        check_structure(A.indptr, A.indices, len(A.data), columns // width)
    elif A.format == "coo":
        for indices, length in zip(A.coords, A.shape, strict=True):
            check_structure(np.array([0, len(indices)]), indices, len(A.data), length)


def _as_sparse(A: Any) -> Any:
    """Return A as a square sparse matrix that is safe for SciPy's compiled conversions."""
    if hasattr(A, "matvec"):
        message = "a LinearOperator cannot be sent to a server: use ritz_solvers.Solver(A)"
        raise InvalidInputError(message, "INVALID_MATRIX")
    if not is_sparse(A):
        dense = numbers(A, "the matrix", "INVALID_MATRIX")
        check_shape(dense.shape)
        return sp.csr_array(dense.astype(dtype_of(scalar_of(dense.dtype)), copy=False))
    check_shape(A.shape)
    check_sparse_structure(A)
    return A


def _wire_form(A: Any, dtype: np.dtype[Any]) -> Csr:
    with np.errstate(over="ignore"):  # a long double that overflows is refused as infinite
        values = A.data.astype(dtype, order="C", copy=False)
    return Csr(A.indptr.astype("<i8"), A.indices.astype("<i4", order="C", copy=False), values)


def _unshared(array: Array, source: Array) -> Array:
    return array.copy() if np.may_share_memory(array, source) else array


def _repaired(matrix: Csr) -> Csr:
    """Return a copy with sorted rows, and without duplicates, zeros or negative zeros."""
    # With a 64-bit row pointer, SciPy would widen the indices too.
    indptr = matrix.indptr.astype(np.int32 if len(matrix.values) < 2**31 else np.int64)
    values = matrix.values + 0.0  # -0.0 + 0.0 is 0.0, and no sum of the rest is -0.0
    arrays: Any = values, matrix.indices.copy(), indptr
    A = sp.csr_array(arrays, (matrix.n, matrix.n))
    A.sum_duplicates()
    A.eliminate_zeros()
    return _wire_form(A, matrix.dtype)
