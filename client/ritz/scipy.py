"""SciPy's sparse solvers, with their signatures and return values, solved by Ritz.

They use the server that RITZ_SERVER names, or else one embedded server for the process. What cannot
travel is handed to SciPy itself, in this process: a LinearOperator, an `M`, or a callback that
wants the iterates. Whatever its name, each function lets the server choose the method.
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

# What `spsolve` aims at, and the backward error at which a direct solver would do no better.
_DIRECT_RTOL, _ROUNDING = 1e-13, 1e-15

_ATTEMPTS = 3

# By how much the residual with the rows equilibrated may miss the tolerance.
_SLACK = 10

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
    """A callback that wants residual norms is given them after the solve."""
    given = dict(locals())
    legacy = callback is not None and callback_type in (None, "legacy")
    if callback and callback_type not in (None, "legacy", "pr_norm"):
        return _in_process(scipy.sparse.linalg.gmres, given)
    return _iterative(
        scipy.sparse.linalg.gmres, given, 1 if legacy else (restart or 20) + 1, callback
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
    """The server recycles by itself, so `CU` is left as it is."""
    return _iterative(scipy.sparse.linalg.gcrotmk, dict(locals()), m + (m if k is None else k))


def spsolve(A: Any, b: Any, permc_spec: str | None = None, use_umfpack: bool = True) -> Any:
    """As accurate as a direct solver. What the server cannot make so, SciPy is left to try."""
    is_vector = is_sparse(b) and b.shape[1:] in ((), (1,))
    matrix, x = _client()._handle(A), None
    if is_sparse(b) and not is_vector:
        with suppress(InvalidInputError, LimitError):  # only a factorisation leaves zeros exact
            x = _to_rounding(matrix, A, b, preconditioner="lu")
    if x is None:
        B = numbers(b, "b", "INVALID_VECTOR")
        is_vector = B.shape[1:] in ((), (1,))
        x = _to_rounding(matrix, A, B.ravel() if is_vector else B)
    if x is None:
        return scipy.sparse.linalg.spsolve(A, b, permc_spec, use_umfpack)  # type: ignore[arg-type]
    if is_vector or not is_sparse(b):
        return x
    return (type(A) if is_sparse(A) and A.format in ("csr", "csc") else sp.csc_array)(x)


def factorized(A: Any) -> Callable[[Any], Array]:
    """The function that it returns takes a vector or a block, and gets faster with use."""
    matrix, A = _client().matrix(A), sp.csc_array(A, copy=True)
    by_scipy: Any = functools.cache(lambda: scipy.sparse.linalg.splu(A))

    def solve(b: Any, trans: str = "N") -> Array:
        if trans not in ("N", "T", "H"):
            raise InvalidInputError(f"trans must be N, T or H, not {trans!r}", "INVALID_OPTION")
        if trans == "T":
            return solve(np.conj(b), "H").conj()
        b, adjoint = numbers(b, "b", "INVALID_VECTOR"), trans == "H"
        x = _to_rounding(matrix, A, b, adjoint=adjoint)
        return by_scipy().solve(b, "H" if adjoint else "N") if x is None else x

    return solve


def _iterative(
    theirs: Any, given: dict[str, Any], products: int, replay: Callable[[Any], object] | None = None
) -> tuple[Array, int]:
    """`products` is how many SciPy's method takes in one of `maxiter` iterations.

    `replay` is a callback that only wants the residual norms.
    """
    A, x0, maxiter = given["A"], given["x0"], given["maxiter"]
    travels = is_sparse(A) or isinstance(A, np.ndarray)
    wants_iterates = given["callback"] is not None and replay is None
    if not travels or wants_iterates or given["M"] is not None or isinstance(x0, str):
        return _in_process(theirs, given)
    if maxiter is not None and maxiter < 0:
        raise InvalidInputError(f"maxiter must not be negative, as {maxiter} is", "INVALID_OPTION")
    b = _vector(given["b"], "b")
    options: Options = {
        "x0": None if x0 is None else _vector(x0, "x0"),
        "rtol": given["rtol"] or (0.0 if given["atol"] else 1e-300),
        "atol": given["atol"],
        "max_matvecs": None if maxiter is None else min(maxiter * products + 2, 2**62),
    }
    result = _client()._handle(A)._result(b, options)
    if replay:
        for norm in result.columns[0].history[1:].tolist():
            replay(norm)
    if result.converged and (message := warning_for(result)):
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    x = _typed(result.x, A, b)
    met = result.converged and (x.dtype == result.x.dtype or _meets(A, x, b, given))
    return x, 0 if met else maxiter or max(result.matvecs, 1)


def _in_process(theirs: Any, given: dict[str, Any]) -> tuple[Array, int]:
    """SciPy may claim success by its own estimate. Here, only the true residual counts."""
    for _ in range(_ATTEMPTS):
        x, info = theirs(**given)
        if info:
            return x, info
        if _meets(given["A"], x, np.ravel(given["b"]), given):
            _warn_of_hidden_rows(x, given)
            return x, info
        given = given | {"x0": x}
    return x, given["maxiter"] or _ATTEMPTS


def _meets(A: Any, x: Array, b: Array, given: dict[str, Any]) -> bool:
    product = scipy.sparse.linalg.aslinearoperator(A).matvec(x.astype(np.result_type(x, float)))
    bound = max(given["rtol"] * scipy.linalg.norm(b), given["atol"])
    return bool(scipy.linalg.norm(b - np.ravel(product), check_finite=False) <= bound)


def _warn_of_hidden_rows(x: Array, given: dict[str, Any]) -> None:
    """Test the residual of SciPy's own solve with the rows equilibrated, as the server would."""
    A, b = given["A"], np.ravel(given["b"])
    if (is_sparse(A) or isinstance(A, np.ndarray)) and b.any():
        A = sp.csr_array(A)
        weights, norm = _row_weights(abs(A)), scipy.linalg.norm
        tolerance = max(given["rtol"], given["atol"] / norm(b), 1e-10)
        if (residual := norm(weights * (b - A @ x)) / norm(weights * b)) > _SLACK * tolerance:
            message = f"x may be wrong: with the rows equilibrated, the residual is {residual:.2e}"
            warnings.warn(message, ConvergenceWarning, stacklevel=5)


def _to_rounding(matrix: Matrix, given: Any, b: Any, **options: Unpack[Options]) -> Array | None:
    """x, if each row's residual is as small as rounding would leave a direct solver's."""
    result = matrix._result(b, {"rtol": _DIRECT_RTOL, **options})
    if warning_for(result):
        n, A = len(result.x), sp.csr_array(given)
        A = sp.csr_array(A.conj().T) if options.get("adjoint") else A
        x, B = result.x.reshape(n, -1), numbers(b, "b", "INVALID_VECTOR").reshape(n, -1)
        blocks = B - A @ x, abs(A) @ abs(x), B
        for weights in np.ones(n), _row_weights(abs(A)):
            residuals, terms, sizes = (np.linalg.norm(weights[:, None] * V, axis=0) for V in blocks)
            bounds = np.maximum(_DIRECT_RTOL * sizes, _ROUNDING * terms)
            if not (residuals <= np.minimum(bounds, 1e-4 * sizes)).all():
                return None
    return _typed(result.x, given, b)


def _row_weights(sizes: Any) -> Array:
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


def _typed(x: Array, A: Any, b: Array) -> Array:
    """In single precision if both were given so, as from SciPy."""
    single = np.result_type(getattr(A, "dtype", float), b.dtype).char in "fF"
    return x.astype(np.complex64 if x.dtype.kind == "c" else np.float32) if single else x


def _client() -> Client:
    with _lock:
        return _client_of(
            os.environ.get("RITZ_SERVER", ""), os.environ.get("RITZ_DATA_DIR") or None, os.getpid()
        )


@functools.cache
def _client_of(server: str, data: str | None, _process: int) -> Client:
    return connect(server) if server else local(data)
