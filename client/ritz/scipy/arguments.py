"""Check and convert arguments as SciPy does, with its wording for the errors."""

from copy import copy as shallow_copy
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ritz.canonical import check_sparse_structure, is_sparse, numbers
from ritz.errors import InvalidInputError, translated
from ritz.scipy.composite import Shifted
from ritz_proto.arrays import Array

_COMPRESSED = sp.csr_array, sp.csc_array, sp.csr_matrix, sp.csc_matrix


@dataclass(frozen=True, kw_only=True)
class System:
    """The checked arguments of an iterative function. Its vectors are in double precision."""

    A: Any
    """A CSR or CSC matrix, an ndarray, or an operator as the caller gave it."""
    M: Any
    b: Array
    x0: Array | None
    dtype: np.dtype[Any]
    """The type of the x that SciPy would return."""
    b_norm: float
    target: float
    """The bound on the residual's norm."""
    rtol: float
    atol: float
    maxiter: int | None

    @property
    def is_explicit(self) -> bool:
        """Whether the entries of A are known."""
        return is_explicit(self.A)

    @property
    def has_moderate_b(self) -> bool:
        """Whether b is of a size at which inner products neither overflow nor underflow."""
        return 1e-50 < self.b_norm < 1e50

    @property
    def solver_rtol(self) -> float:
        """The `rtol` for a server or a `Solver`, which refuse two tolerances that are both 0."""
        return self.rtol or (0.0 if self.atol else 1e-300)


def checked_system(
    A: Any, b: Any, x0: Any, rtol: float, atol: float, maxiter: int | None, M: Any
) -> System:
    """Return the arguments that all the iterative functions have, or raise a ValueError."""
    if M is None and hasattr(A, "psolve"):
        M = LinearOperator(A.shape, A.psolve, dtype=A.dtype)
    if is_sparse(A):
        A = compressed(A)
    elif not hasattr(A, "matvec"):
        A = np.atleast_2d(numbers(A, "the matrix", "INVALID_MATRIX"))
    if len(A.shape) != 2 or A.shape[0] != A.shape[1]:
        message = f"expected square matrix, but got shape={A.shape}"
        raise InvalidInputError(message, "INVALID_MATRIX")
    if M is not None and tuple(aslinearoperator(M).shape) != tuple(A.shape):
        raise InvalidInputError("matrix and preconditioner have different shapes", "INVALID_OPTION")
    _check_limits(rtol, atol, maxiter)

    b = _vector(b, "b", A)
    if isinstance(x0, str) and x0 == "Mb":
        x0 = b if M is None else aslinearoperator(M).matvec(b.copy())
    x0 = None if x0 is None else _vector(x0, "x0", A)
    entries = A.dtype if hasattr(A, "dtype") else aslinearoperator(A).dtype
    dtype = np.promote_types(_inexact(np.dtype(entries)), _inexact(b.dtype))
    if np.iscomplexobj(x0) or np.dtype(getattr(M, "dtype", None)).kind == "c":
        dtype = np.promote_types(dtype, np.complex64)
    b = b.astype(double(dtype))
    b_norm = norm(b)
    return System(
        A=A,
        M=M,
        b=b,
        x0=None if x0 is None or not x0.any() else x0.astype(b.dtype),
        dtype=dtype,
        b_norm=b_norm,
        target=max(float(atol), float(rtol) * b_norm),
        rtol=float(rtol),
        atol=float(atol),
        maxiter=None if maxiter is None or maxiter == np.inf else int(maxiter),
    )


def compressed(A: Any) -> Any:
    """Return A in CSR or CSC form, with a floating-point type. It may share A's memory."""
    if _is_ready(A):
        return A
    if hasattr(A, "to_scipy_sparse"):  # an array of the package `sparse`
        A = A.to_scipy_sparse()
    if hasattr(A, "matvec"):
        message = "a LinearOperator has no entries to factorise: use an iterative function"
        raise InvalidInputError(message, "INVALID_MATRIX")
    if is_sparse(A):
        A = _pruned(A)
        with translated():
            check_sparse_structure(A)
    else:
        A = numbers(A, "the matrix", "INVALID_MATRIX")
    if A.ndim != 2:
        message = f"the matrix must be square (has shape {A.shape})"
        raise InvalidInputError(message, "INVALID_MATRIX")
    if A.dtype.char not in "fdFD":
        A = A.astype(double(A.dtype) if A.dtype.itemsize > 2 else np.float32)
    return A if is_sparse(A) and A.format in ("csr", "csc") else sp.csc_array(A)


def summed(A: Any, *, copy: bool = False) -> Any:
    """Return a CSR or CSC matrix with sorted indices and no duplicates, leaving A unchanged."""
    if copy or not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    return A


def shifted(A: Any, shift: complex, M: Any = None) -> Any:
    """Return A - shift M, where M is the identity by default. It is explicit if both are."""
    if not shift:
        return A
    if not all(is_explicit(each) for each in (A, M) if each is not None):
        return Shifted(A, shift, M)
    if M is None:
        M = sp.eye_array(A.shape[0], dtype=A.dtype, format="csr")
    difference = A - shift * M
    return compressed(difference) if is_sparse(difference) else np.asarray(difference)


def is_explicit(A: Any) -> bool:
    """Whether the entries of A are known."""
    return is_sparse(A) or isinstance(A, np.ndarray)


def double(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return float64 or complex128."""
    return np.dtype(complex if dtype.kind == "c" else float)


def norm(v: Array) -> float:
    """Return the 2-norm of a vector, free of overflow and underflow."""
    squared = float(np.vdot(v, v).real)
    if 1e-280 < squared < 1e280:
        return float(squared**0.5)
    return float(scipy.linalg.norm(v, check_finite=False))


def _is_ready(A: Any) -> bool:
    """Whether A needs no conversion, and its indices are in range. This is the quick test."""
    if not isinstance(A, _COMPRESSED) or A.indices.dtype.char != "i" or A.dtype.char not in "fdFD":
        return False
    n, entries = len(A.indptr) - 1, len(A.indices)
    if A.shape != (n, n) or not 0 == A.indptr[0] < A.indptr[-1] == entries == len(A.data):
        return False
    return bool(A.indices.view(np.uint32).max() < n and A.has_canonical_format)


def _pruned(A: Any) -> Any:
    """Return A without the spare room at the end of its arrays, leaving A unchanged."""
    if A.format not in ("csr", "csc", "bsr") or not len(A.indptr):
        return A
    entries, lengths = A.indptr[-1], (len(A.indices), len(A.data))
    if 0 <= entries <= min(lengths) and entries < max(lengths):
        A = shallow_copy(A)
        A.indices, A.data = A.indices[:entries], A.data[:entries]
    return A


def _inexact(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return dtype if dtype.char in "fdFD" else double(dtype)


def _vector(values: Any, name: str, A: Any) -> Array:
    if getattr(values, "dtype", None) == np.dtype(object):
        values = np.asarray(values).tolist()
    vector, n = numbers(values, name, "INVALID_VECTOR"), A.shape[0]
    if vector.shape not in ((n,), (n, 1)):
        message = f"shapes of A {A.shape} and {name} {vector.shape} are incompatible"
        raise InvalidInputError(message, "INVALID_VECTOR")
    return vector.ravel()


def _check_limits(rtol: object, atol: object, maxiter: object) -> None:
    for name, value in ("rtol", rtol), ("atol", atol), ("maxiter", maxiter or 0):
        number = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
        if not isinstance(number, Real) or not float(number) >= 0:
            message = f"`{name}` must be a real, non-negative number, not {value!r}"
            raise InvalidInputError(message, "INVALID_OPTION")
