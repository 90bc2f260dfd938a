"""`spsolve`, `splu` and `factorized`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import MatrixRankWarning

from ritz.canonical import is_sparse, numbers
from ritz.errors import ConvergenceWarning, InvalidInputError
from ritz.scipy.arguments import compressed, double, summed
from ritz.scipy.factors import recall_or_factorise
from ritz.scipy.lu import Factorisation
from ritz_proto.arrays import Array

# The entries of a sparse right-hand side that are made dense at a time.
_BLOCK = 1 << 20


def spsolve(A: Any, b: Any, permc_spec: str | None = None, use_umfpack: bool = True) -> Any:
    """Solve A x = b to full accuracy, with the interface of ``scipy.sparse.linalg.spsolve``.

    The relative residual is about 1e-13, or as small as rounding allows, also with the rows
    equilibrated. Factors are kept for a matrix that comes again.

    Parameters
    ----------
    A : sparse matrix or ndarray
        The square matrix.
    b : ndarray or sparse matrix of shape (n,) or (n, p)
        The right-hand sides. A sparse block is solved by a factorisation, which keeps zeros exact.
    permc_spec : str, optional
        SuperLU's ordering, for a system that is solved in this process.
    use_umfpack : bool
        Not used.

    Returns
    -------
    ndarray or sparse matrix
        The solution. It is sparse if b is sparse and has several columns.

    Warns
    -----
    MatrixRankWarning
        If A is exactly singular. x is then NaN. With a sparse block, a RuntimeError is raised.
    ritz.ConvergenceWarning
        If x is not finite, or its equilibrated residual shows that it may be wrong.

    Examples
    --------
    >>> from ritz.scipy import spsolve
    >>> A, b = ritz.gallery.convection_diffusion(8), np.ones(512)
    >>> np.allclose(A @ spsolve(A, b), b, rtol=1e-12)
    True
    """
    A = compressed(A)
    b = b.to_scipy_sparse() if hasattr(b, "to_scipy_sparse") else b
    is_block = is_sparse(b) and b.shape[1:] not in ((), (1,))
    b = b if is_block else numbers(b, "b", "INVALID_VECTOR")
    if A.shape[0] != A.shape[1]:
        raise InvalidInputError(f"matrix must be square (has shape {A.shape})", "INVALID_MATRIX")
    if b.shape[:1] != A.shape[:1] or b.ndim > 2:
        message = f"matrix - rhs dimension mismatch ({A.shape} - {b.shape})"
        raise InvalidInputError(message, "INVALID_VECTOR")
    dtype = np.promote_types(A.dtype, b.dtype)
    dtype = dtype if dtype.char in "fdFD" else double(dtype)
    A = A if A.dtype == dtype else A.astype(dtype)
    b = b.astype(dtype, copy=False)
    b = b.ravel() if b.shape[1:] == (1,) else b
    if 0 in b.shape:
        return b.copy()
    solve = _solve_block if is_block else _solve_dense
    try:
        x, warning = solve(summed(A), b, {"permc_spec": permc_spec})
    except RuntimeError as error:
        if is_block or "singular" not in str(error):
            raise
        warnings.warn("Matrix is exactly singular", MatrixRankWarning, stacklevel=2)
        return np.full_like(b, np.nan)
    if warning:
        warnings.warn(warning, ConvergenceWarning, stacklevel=2)
    return x


def splu(
    A: Any,
    permc_spec: str | None = None,
    diag_pivot_thresh: float | None = None,
    relax: int | None = None,
    panel_size: int | None = None,
    options: dict[str, Any] | None = None,
) -> Factorisation:
    """Factorise A, with the interface of ``scipy.sparse.linalg.splu``.

    Parameters
    ----------
    A : sparse matrix or ndarray
        The square matrix. It is copied.
    permc_spec, diag_pivot_thresh, relax, panel_size, options : optional
        SuperLU's settings. They apply to `L` and `U`, and to solves in this process.

    Returns
    -------
    object
        It has SuperLU's ``solve(rhs, trans="N")``, `shape`, `nnz`, `L`, `U`, `perm_r` and `perm_c`.
        Its solves are checked as those of `spsolve` are. It can be pickled, and used after
        ``fork``. If a server holds the factors, the last five attributes are computed here when one
        is first asked for.

    Raises
    ------
    RuntimeError
        If A is exactly singular.

    Examples
    --------
    >>> from ritz.scipy import splu
    >>> A, b = ritz.gallery.convection_diffusion(8), np.ones(512)
    >>> lu = splu(A)
    >>> np.allclose(A.T @ lu.solve(b, "T"), b), lu.L.shape
    (True, (512, 512))
    """
    A = compressed(A).tocsc(copy=True)
    if A.shape[0] != A.shape[1]:
        raise InvalidInputError("can only factor square matrices", "INVALID_MATRIX")
    A.sum_duplicates()
    settings = {
        "permc_spec": permc_spec,
        "diag_pivot_thresh": diag_pivot_thresh,
        "relax": relax,
        "panel_size": panel_size,
        "options": dict(options or {}),
    }
    lu = Factorisation(A, settings)
    lu._factorise_now()
    return lu


def factorized(A: Any) -> Callable[..., Array]:
    """Return a function that solves with A, as ``scipy.sparse.linalg.factorized`` does.

    Parameters
    ----------
    A : sparse matrix or ndarray
        The square matrix. It is copied.

    Returns
    -------
    callable
        ``solve(b, trans="N")``, as of `splu`. It also takes a complex b for a real matrix, and a
        double b for a single one. It can be pickled, and used after ``fork``.

    Raises
    ------
    RuntimeError
        If A is exactly singular.

    Examples
    --------
    >>> from ritz.scipy import factorized
    >>> A, b = ritz.gallery.convection_diffusion(8), np.ones(512)
    >>> solve = factorized(A)
    >>> np.allclose(A @ solve(b), b), np.allclose(A.T @ solve(b, "T"), b)
    (True, True)
    """
    return splu(A).solve_widening


def _solve_dense(A: Any, b: Array, options: dict[str, Any]) -> tuple[Array, str]:
    return recall_or_factorise(A, options, must_factorise=False).solve(b)


def _solve_block(A: Any, B: Any, options: dict[str, Any]) -> tuple[Any, str]:
    factors, B = recall_or_factorise(A, options, must_factorise=True), compressed(B).tocsc()
    width, blocks, messages = max(16, _BLOCK // A.shape[0]), [], []
    for start in range(0, B.shape[1], width):
        X, warning = factors.solve(B[:, start : start + width].toarray())
        blocks.append(sp.csc_array(X))
        messages.append(warning)
    return type(A)(sp.hstack(blocks, format="csc")), max(messages)
