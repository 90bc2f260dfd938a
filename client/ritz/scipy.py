"""Replacements for SciPy's sparse solvers, with the same signatures and return values.

They use the server that ``RITZ_SERVER`` names, or else one embedded server for the process, which
keeps its work in ``RITZ_DATA_DIR`` or the user's cache folder. The server selects the method,
whatever the function's name. A LinearOperator, a preconditioner `M` or a callback that wants the
iterates cannot be sent to a server. Such a call goes to SciPy's own function, in this process.
"""

import functools
import os
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Unpack

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

from ritz.canonical import is_sparse, numbers
from ritz.client import Client, connect, local
from ritz.errors import ConvergenceWarning, InvalidInputError, LimitError
from ritz.matrix import Matrix
from ritz.options import Options
from ritz.results import warning_for
from ritz_proto.arrays import Array

__all__ = ["bicgstab", "factorized", "gcrotmk", "gmres", "spsolve"]

# The tolerance of `spsolve`, and the backward error at which a direct solver would do no better.
_DIRECT_RTOL, _ROUNDING = 1e-13, 1e-15

# Runs of SciPy's own solver, each from the last x, before its claim of success is rejected.
_ATTEMPTS = 3

# The factor by which the equilibrated residual may exceed the tolerance.
_EQUILIBRATED_SLACK = 10

_lock = threading.Lock()


def gmres(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    restart: int | None = None,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[Any], object] | None = None,
    callback_type: str | None = None,
) -> tuple[Array, int]:
    """Solve A x = b, with the interface of ``scipy.sparse.linalg.gmres``.

    Parameters
    ----------
    A : sparse matrix, ndarray or LinearOperator
        The square matrix. A LinearOperator is solved by SciPy, in this process.
    b : array_like of shape (n,) or (n, 1)
        The right-hand side.
    x0 : array_like, optional
        The initial guess.
    rtol, atol : float
        Converged means ``||b - A x|| <= max(rtol * ||b||, atol)``, for the true residual.
    restart : int, optional
        Only converts `maxiter` into a limit on matvecs. The server selects the method. The default
        is 20.
    maxiter : int, optional
        Limit on the restart cycles, or on the matvecs if there is a legacy callback.
    M : sparse matrix, ndarray or LinearOperator, optional
        A preconditioner. With one, SciPy solves the system in this process.
    callback : callable, optional
        Called with each relative residual norm, after the solve has ended.
    callback_type : {"legacy", "pr_norm", "x"}, optional
        With ``"x"`` the callback gets the iterates, and SciPy solves the system in this process.

    Returns
    -------
    x : ndarray of shape (n,)
        The solution, or the best iterate.
    info : int
        0 if the true residual meets the tolerance, and nonzero otherwise.

    Examples
    --------
    >>> from ritz.scipy import gmres
    >>> A, b = ritz.gallery.convection_diffusion(8), np.ones(512)
    >>> x, info = gmres(A, b, rtol=1e-10)
    >>> info, np.allclose(A @ x, b)
    (0, True)
    """
    arguments = dict(locals())
    legacy = callback is not None and callback_type in (None, "legacy")
    if callback and callback_type not in (None, "legacy", "pr_norm"):
        return _in_process(scipy.sparse.linalg.gmres, arguments)
    return _iterative(
        scipy.sparse.linalg.gmres, arguments, 1 if legacy else (restart or 20) + 1, callback
    )


def bicgstab(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[Array], object] | None = None,
) -> tuple[Array, int]:
    """Solve A x = b, with the interface of ``scipy.sparse.linalg.bicgstab``.

    Parameters
    ----------
    A : sparse matrix, ndarray or LinearOperator
        The square matrix. A LinearOperator is solved by SciPy, in this process.
    b : array_like of shape (n,) or (n, 1)
        The right-hand side.
    x0 : array_like, optional
        The initial guess.
    rtol, atol : float
        Converged means ``||b - A x|| <= max(rtol * ||b||, atol)``, for the true residual.
    maxiter : int, optional
        Limit on the iterations, at two matvecs each. The server selects the method.
    M : sparse matrix, ndarray or LinearOperator, optional
        A preconditioner. With one, SciPy solves the system in this process.
    callback : callable, optional
        Called with each iterate. With one, SciPy solves the system in this process.

    Returns
    -------
    x : ndarray of shape (n,)
        The solution, or the best iterate.
    info : int
        0 if the true residual meets the tolerance, and nonzero otherwise.

    Examples
    --------
    >>> from ritz.scipy import bicgstab
    >>> A, b = ritz.gallery.convection_diffusion(8), np.ones(512)
    >>> x, info = bicgstab(A, b, rtol=1e-10)
    >>> info, np.allclose(A @ x, b)
    (0, True)
    """
    return _iterative(scipy.sparse.linalg.bicgstab, dict(locals()), 2)


def gcrotmk(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int = 1000,
    M: Any = None,
    callback: Callable[[Array], object] | None = None,
    m: int = 20,
    k: int | None = None,
    CU: list[Any] | None = None,
    discard_C: bool = False,
    truncate: str = "oldest",
) -> tuple[Array, int]:
    """Solve A x = b, with the interface of ``scipy.sparse.linalg.gcrotmk``.

    Parameters
    ----------
    A : sparse matrix, ndarray or LinearOperator
        The square matrix. A LinearOperator is solved by SciPy, in this process.
    b : array_like of shape (n,) or (n, 1)
        The right-hand side.
    x0 : array_like, optional
        The initial guess.
    rtol, atol : float
        Converged means ``||b - A x|| <= max(rtol * ||b||, atol)``, for the true residual.
    maxiter : int
        Limit on the outer iterations, at m + k matvecs each.
    M : sparse matrix, ndarray or LinearOperator, optional
        A preconditioner. With one, SciPy solves the system in this process.
    callback : callable, optional
        Called with each iterate. With one, SciPy solves the system in this process.
    m, k : int
        Only convert `maxiter` into a limit on matvecs. The default of k is m.
    CU : list, optional
        Left unchanged, because the server recycles a subspace of its own.
    discard_C, truncate : bool and str
        Used only when SciPy solves the system.

    Returns
    -------
    x : ndarray of shape (n,)
        The solution, or the best iterate.
    info : int
        0 if the true residual meets the tolerance, and nonzero otherwise.

    Examples
    --------
    >>> from ritz.scipy import gcrotmk
    >>> A, b = ritz.gallery.convection_diffusion(8), np.ones(512)
    >>> x, info = gcrotmk(A, b, rtol=1e-10)
    >>> info, np.allclose(A @ x, b)
    (0, True)
    """
    return _iterative(scipy.sparse.linalg.gcrotmk, dict(locals()), m + (m if k is None else k))


def spsolve(A: Any, b: Any, permc_spec: str | None = None, use_umfpack: bool = True) -> Any:
    """Solve A x = b to full accuracy, with the interface of ``scipy.sparse.linalg.spsolve``.

    The relative residual is 1e-13, or as small as rounding allows, also with the rows equilibrated.
    If the server cannot reach that, SciPy's function is called, and reports a singular matrix in
    its own way.

    Parameters
    ----------
    A : sparse matrix or ndarray
        The square matrix.
    b : ndarray or sparse matrix of shape (n,) or (n, p)
        The right-hand sides. A sparse block is solved by a factorisation, which keeps zeros exact.
    permc_spec, use_umfpack : str and bool
        Used only when SciPy solves the system.

    Returns
    -------
    ndarray or sparse matrix
        The solution. It is sparse if b is sparse and has several columns.

    Examples
    --------
    >>> from ritz.scipy import spsolve
    >>> A, b = ritz.gallery.convection_diffusion(8), np.ones(512)
    >>> np.allclose(A @ spsolve(A, b), b, rtol=1e-12)
    True
    """
    is_vector = is_sparse(b) and b.shape[1:] in ((), (1,))
    matrix, x = _client()._handle(A), None
    if is_sparse(b) and not is_vector:
        with suppress(InvalidInputError, LimitError):  # only a factorisation leaves zeros exact
            x = _solve_to_full_accuracy(matrix, A, b, preconditioner="lu")
    if x is None:
        B = numbers(b, "b", "INVALID_VECTOR")
        is_vector = B.shape[1:] in ((), (1,))
        x = _solve_to_full_accuracy(matrix, A, B.ravel() if is_vector else B)
    if x is None:
        return scipy.sparse.linalg.spsolve(A, b, permc_spec, use_umfpack)  # type: ignore[arg-type]
    if is_vector or not is_sparse(b):
        return x
    return (type(A) if is_sparse(A) and A.format in ("csr", "csc") else sp.csc_array)(x)


def factorized(A: Any) -> Callable[[Any], Array]:
    """Return a function that solves with A, as ``scipy.sparse.linalg.factorized`` does.

    The matrix is hashed and uploaded once. Solves are as accurate as those of `spsolve`, and get
    faster with use. A singular matrix is reported by the solve, not by this call.

    Parameters
    ----------
    A : sparse matrix or ndarray
        The square matrix. It is copied.

    Returns
    -------
    callable
        ``solve(b, trans="N")``, for b of shape (n,) or (n, p). With `trans` of ``"T"`` or ``"H"``
        it solves with the transpose or the conjugate transpose.

    Examples
    --------
    >>> from ritz.scipy import factorized
    >>> A, b = ritz.gallery.convection_diffusion(8), np.ones(512)
    >>> solve = factorized(A)
    >>> np.allclose(A @ solve(b), b), np.allclose(A.T @ solve(b, "T"), b)
    (True, True)
    """
    matrix, A = _client().matrix(A), sp.csc_array(A, copy=True)
    superlu: Any = functools.cache(lambda: scipy.sparse.linalg.splu(A))

    def solve(b: Any, trans: str = "N") -> Array:
        if trans not in ("N", "T", "H"):
            raise InvalidInputError(f"trans must be N, T or H, not {trans!r}", "INVALID_OPTION")
        if trans == "T":
            return solve(np.conj(b), "H").conj()
        b, adjoint = numbers(b, "b", "INVALID_VECTOR"), trans == "H"
        x = _solve_to_full_accuracy(matrix, A, b, adjoint=adjoint)
        return superlu().solve(b, "H" if adjoint else "N") if x is None else x

    return solve


def _iterative(
    scipy_solver: Any,
    arguments: dict[str, Any],
    matvecs_per_iteration: int,
    norm_callback: Callable[[Any], object] | None = None,
) -> tuple[Array, int]:
    """Solve on the server if the arguments can be sent there, and otherwise with `scipy_solver`.

    `matvecs_per_iteration` converts `maxiter` into a limit on matvecs. `norm_callback` is given the
    residual history after the solve.
    """
    A, x0, maxiter = arguments["A"], arguments["x0"], arguments["maxiter"]
    is_explicit = is_sparse(A) or isinstance(A, np.ndarray)
    wants_iterates = arguments["callback"] is not None and norm_callback is None
    if not is_explicit or wants_iterates or arguments["M"] is not None or isinstance(x0, str):
        return _in_process(scipy_solver, arguments)
    if maxiter is not None and maxiter < 0:
        raise InvalidInputError(f"maxiter must not be negative, as {maxiter} is", "INVALID_OPTION")
    b = _vector(arguments["b"], "b")
    options: Options = {
        "x0": None if x0 is None else _vector(x0, "x0"),
        "rtol": arguments["rtol"] or (0.0 if arguments["atol"] else 1e-300),
        "atol": arguments["atol"],
        "max_matvecs": None if maxiter is None else min(maxiter * matvecs_per_iteration + 2, 2**62),
    }
    result = _client()._handle(A)._solve_silently(b, options)
    if norm_callback:
        for norm in result.columns[0].history[1:].tolist():
            norm_callback(norm)
    if result.converged and (message := warning_for(result)):
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    x = _in_input_precision(result.x, A, b)
    met = result.converged and (x.dtype == result.x.dtype or _meets_tolerance(A, x, b, arguments))
    return x, 0 if met else maxiter or max(result.matvecs, 1)


def _in_process(scipy_solver: Any, arguments: dict[str, Any]) -> tuple[Array, int]:
    """Solve with SciPy's own function, and report success only if the true residual agrees."""
    for _ in range(_ATTEMPTS):
        x, info = scipy_solver(**arguments)
        if info:
            return x, info
        if _meets_tolerance(arguments["A"], x, np.ravel(arguments["b"]), arguments):
            _warn_if_badly_scaled(x, arguments)
            return x, info
        arguments = arguments | {"x0": x}
    return x, arguments["maxiter"] or _ATTEMPTS


def _meets_tolerance(A: Any, x: Array, b: Array, arguments: dict[str, Any]) -> bool:
    product = scipy.sparse.linalg.aslinearoperator(A).matvec(x.astype(np.result_type(x, float)))
    bound = max(arguments["rtol"] * scipy.linalg.norm(b), arguments["atol"])
    return bool(scipy.linalg.norm(b - np.ravel(product), check_finite=False) <= bound)


def _warn_if_badly_scaled(x: Array, arguments: dict[str, Any]) -> None:
    """Warn if SciPy's solution fails the equilibrated residual test that the server applies."""
    A, b = arguments["A"], np.ravel(arguments["b"])
    if (is_sparse(A) or isinstance(A, np.ndarray)) and b.any():
        A = sp.csr_array(A)
        weights, norm = _row_weights(abs(A)), scipy.linalg.norm
        tolerance = max(arguments["rtol"], arguments["atol"] / norm(b), 1e-10)
        if (
            residual := norm(weights * (b - A @ x)) / norm(weights * b)
        ) > _EQUILIBRATED_SLACK * tolerance:
            message = f"x may be wrong: with the rows equilibrated, the residual is {residual:.2e}"
            warnings.warn(message, ConvergenceWarning, stacklevel=5)


def _solve_to_full_accuracy(
    matrix: Matrix, original: Any, b: Any, **options: Unpack[Options]
) -> Array | None:
    """Return x if its backward error is as small as a direct solver's, and otherwise None."""
    result = matrix._solve_silently(b, {"rtol": _DIRECT_RTOL, **options})
    if warning_for(result):
        n, A = len(result.x), sp.csr_array(original)
        A = sp.csr_array(A.conj().T) if options.get("adjoint") else A
        x, B = result.x.reshape(n, -1), numbers(b, "b", "INVALID_VECTOR").reshape(n, -1)
        blocks = B - A @ x, abs(A) @ abs(x), B
        for weights in np.ones(n), _row_weights(abs(A)):
            residuals, terms, sizes = (np.linalg.norm(weights[:, None] * V, axis=0) for V in blocks)
            bounds = np.maximum(_DIRECT_RTOL * sizes, _ROUNDING * terms)
            if not (residuals <= np.minimum(bounds, 1e-4 * sizes)).all():
                return None
    return _in_input_precision(result.x, original, b)


def _row_weights(sizes: Any) -> Array:
    """Return the reciprocal of each row's largest entry, given the entries' absolute values."""
    largest = sizes.max(axis=1).toarray().ravel().astype(float)
    weights: Array = 1 / np.where(largest > 0, largest, largest.max() or 1)
    return weights


def _vector(values: Any, name: str) -> Array:
    vector = numbers(values, name, "INVALID_VECTOR")
    if vector.shape[1:] not in ((), (1,)):
        raise InvalidInputError(
            f"{name} must have shape (n,) or (n, 1), not {vector.shape}", "INVALID_VECTOR"
        )
    return vector.ravel()


def _in_input_precision(x: Array, A: Any, b: Array) -> Array:
    """Round x to single precision if A and b are both single, as SciPy would return it."""
    single = np.result_type(getattr(A, "dtype", float), b.dtype).char in "fF"
    return x.astype(np.complex64 if x.dtype.kind == "c" else np.float32) if single else x


def _client() -> Client:
    with _lock:
        return _client_of(
            os.environ.get("RITZ_SERVER", ""), os.environ.get("RITZ_DATA_DIR") or None, os.getpid()
        )


@functools.cache
def _client_of(server: str, data: str | None, _process: int) -> Client:
    """Return one client for each server and process. A forked child must not use its parent's."""
    return connect(server) if server else local(data)
