"""`eigs` and `eigsh`: SciPy's ARPACK, with Ritz's solves for shift and invert."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse.linalg
from scipy.sparse.linalg import aslinearoperator

from ritz.canonical import is_sparse
from ritz.errors import InvalidInputError
from ritz.scipy import krylov
from ritz.scipy.arguments import checked_system, compressed, is_explicit, norm, shifted
from ritz.scipy.calls import Call
from ritz.scipy.factors import Factors, recall_or_factorise
from ritz.scipy.iterative import outcome_of
from ritz_proto.arrays import Array


def eigs(
    A: Any,
    k: int = 6,
    M: Any = None,
    sigma: complex | None = None,
    which: str = "LM",
    v0: Any = None,
    ncv: int | None = None,
    maxiter: int | None = None,
    tol: float = 0,
    return_eigenvectors: bool = True,
    Minv: Any = None,
    OPinv: Any = None,
    OPpart: str | None = None,
    rng: Any = None,
) -> Any:
    """Find k eigenpairs, with the interface of ``scipy.sparse.linalg.eigs``.

    Parameters
    ----------
    sigma : complex, optional
        Find the eigenvalues near this shift. Unless `OPinv` is given or the matrix is dense, Ritz
        solves with ``A - sigma M``: as `splu` does, or for a LinearOperator as `gmres` does.
    A, k, M, which, v0, ncv, maxiter, tol, return_eigenvectors, Minv, OPinv, OPpart, rng : optional
        As in SciPy. `rng` needs SciPy 1.17.

    Returns
    -------
    values : ndarray of shape (k,)
        The eigenvalues.
    vectors : ndarray of shape (n, k)
        The eigenvectors, if they are asked for.

    Examples
    --------
    >>> from ritz.scipy import eigs
    >>> values, _ = eigs(ritz.gallery.bidiagonal(), k=2, sigma=0)
    >>> np.sort(values.real).round(6)
    array([0.1, 1. ])
    """
    return _arpack(scipy.sparse.linalg.eigs, dict(locals()))


def eigsh(
    A: Any,
    k: int = 6,
    M: Any = None,
    sigma: float | None = None,
    which: str = "LM",
    v0: Any = None,
    ncv: int | None = None,
    maxiter: int | None = None,
    tol: float = 0,
    return_eigenvectors: bool = True,
    Minv: Any = None,
    OPinv: Any = None,
    mode: str = "normal",
    rng: Any = None,
) -> Any:
    """Find k eigenpairs of a Hermitian matrix, as ``scipy.sparse.linalg.eigsh`` does.

    Parameters
    ----------
    sigma : float, optional
        Find the eigenvalues near this shift, with Ritz's solves as in `eigs`.
    A, k, M, which, v0, ncv, maxiter, tol, return_eigenvectors, Minv, OPinv, mode, rng : optional
        As in SciPy. `rng` needs SciPy 1.17.

    Returns
    -------
    values : ndarray of shape (k,)
        The eigenvalues.
    vectors : ndarray of shape (n, k)
        The eigenvectors, if they are asked for.

    Examples
    --------
    >>> from scipy.sparse import diags_array
    >>> from ritz.scipy import eigsh
    >>> eigsh(diags_array(np.arange(100.0)), k=2, sigma=49.6)[0].round(6)
    array([49., 50.])
    """
    return _arpack(scipy.sparse.linalg.eigsh, dict(locals()))


def _arpack(function: Any, arguments: dict[str, Any]) -> Any:
    A, M, sigma = arguments["A"], arguments["M"], arguments["sigma"]
    if arguments["rng"] is None:
        del arguments["rng"]
    given = [A] if M is None else [A, M]
    # LAPACK is the quickest for a dense matrix, and SciPy calls it.
    is_dense = all(map(is_explicit, given)) and not all(map(is_sparse, given))
    is_known = all(is_explicit(each) or hasattr(each, "matvec") for each in given)
    if sigma is not None and arguments["OPinv"] is None and is_known and not is_dense:
        arguments["OPinv"] = _ShiftedInverse(A, M, sigma, arguments["tol"])
    return function(**arguments)


class _ShiftedInverse:
    """The inverse of A - sigma M. It does nothing until SciPy has checked the arguments."""

    def __init__(self, A: Any, M: Any, sigma: complex, tol: float) -> None:
        self._A, self._M, self._sigma, self._tol = A, M, sigma, tol
        self.shape, self.dtype = A.shape, np.result_type(A.dtype, np.float32, sigma)

    def matvec(self, b: Array) -> Array:
        b = np.ravel(b)
        if not is_sparse(self._shifted):
            return self._iterate(b)
        if b.dtype.kind == "c" and self._shifted.dtype.kind != "c":
            return self.matvec(b.real) + 1j * self.matvec(b.imag)
        # A shift near an eigenvalue leaves a large residual, which does the eigenvectors no harm.
        return self._factors.solve(b.astype(self._shifted.dtype))[0]

    @cached_property
    def _shifted(self) -> Any:
        A = shifted(self._A, self._sigma, self._M)
        if is_sparse(A):
            A = compressed(A).tocsc(copy=True)
            A.sum_duplicates()
        return A

    @cached_property
    def _factors(self) -> Factors:
        return recall_or_factorise(self._shifted, {}, must_factorise=True)

    def _iterate(self, b: Array) -> Array:
        """Solve with an operator, to SciPy's tolerance at least.

        It aims lower, because SciPy's GMRES often overshoots and a deflated solve does not.
        """
        attainable = 1000 * np.sqrt(len(b)) * float(np.finfo(b.dtype).eps)
        system = checked_system(
            self._shifted, b, None, max(self._tol, attainable / 30), 0, None, None
        )
        outcome = outcome_of(system, Call(method=krylov.gmres, matvecs=21))
        if not outcome.converged and not (
            norm(b - aslinearoperator(self._shifted).matvec(outcome.x))
            <= max(self._tol, attainable) * system.b_norm
        ):
            message = "Error in inverting [A-sigma*M]: the iteration did not converge"
            raise InvalidInputError(message, "NOT_CONVERGED")
        return outcome.x
