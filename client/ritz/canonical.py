"""Any SciPy or NumPy matrix, brought into the form that is hashed and sent."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz.errors import InvalidInputError, translated
from ritz_proto.arrays import Array, dtype_of, scalar_of
from ritz_proto.csr import Csr, check_shape, check_structure


def canonical(A: Any, *, copy: bool) -> Csr:
    """A is never changed. Without `copy`, the result may share its memory."""
    with translated():
        A = _as_sparse(A)
        dtype = dtype_of(scalar_of(A.dtype))
        if A.format != "csr":
            # Widened first, so that duplicates are summed in double precision.
            coo = A.tocoo()
            A = sp.csr_array((coo.data.astype(dtype), coo.coords), A.shape)
        matrix = _wire_form(A, dtype, copy=copy)
        if matrix.flaw():
            A = sp.csr_array((matrix.values, matrix.indices, matrix.indptr), A.shape, copy=True)
            A.sum_duplicates()
            A.eliminate_zeros()
            A.data += 0.0  # -0.0 + 0.0 is 0.0
            matrix = _wire_form(A, dtype, copy=False)
        matrix.check_finite()
        return matrix


def is_sparse(A: Any) -> bool:
    return sp.issparse(A)


def numbers(values: Any, name: str, reason: str) -> Array:
    """Anything array-like as an array of numbers."""
    try:
        array: Array = np.asarray(values.toarray() if is_sparse(values) else values)
    except ValueError as error:
        raise InvalidInputError(f"{name} is not an array: {error}", reason) from None
    if array.dtype.kind not in "biufc":
        found = f"an array of {array.dtype}" if array.ndim else type(values).__name__
        raise InvalidInputError(f"{name} must be an array of numbers, not {found}", reason)
    return array


def _as_sparse(A: Any) -> Any:
    """A square sparse matrix that is safe to hand to SciPy's compiled conversions."""
    if hasattr(A, "matvec"):
        complaint = "a LinearOperator cannot be sent to a server: use ritz_solvers.Solver(A)"
        raise InvalidInputError(complaint, "INVALID_MATRIX")
    if not is_sparse(A):
        dense = numbers(A, "the matrix", "INVALID_MATRIX")
        check_shape(dense.shape)
        return sp.csr_array(dense.astype(dtype_of(scalar_of(dense.dtype)), copy=False))
    check_shape(A.shape)
    if A.format in ("csr", "csc", "bsr"):
        rows = A.shape[0] // (A.blocksize[0] if A.format == "bsr" else 1)
        if len(A.indptr) != rows + 1:
            raise InvalidInputError("the row pointer has the wrong length", "INVALID_MATRIX")
        columns = A.shape[1] // (A.blocksize[1] if A.format == "bsr" else 1)
        check_structure(A.indptr, A.indices, len(A.data), columns)
    elif A.format == "coo":
        for indices in A.coords:
            check_structure(np.array([0, len(indices)]), indices, len(A.data), A.shape[0])
    return A


def _wire_form(A: Any, dtype: np.dtype[Any], *, copy: bool) -> Csr:
    with np.errstate(over="ignore"):  # a long double that overflows is refused as infinite
        values = A.data.astype(dtype, order="C", copy=copy)
    return Csr(A.indptr.astype("<i8"), A.indices.astype("<i4", order="C", copy=copy), values)
