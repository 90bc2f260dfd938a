"""The functions for SciPy's methods of the biconjugate family. Each starts with BiCGStab."""

from collections.abc import Callable
from typing import Any

from scipy.sparse.linalg import LinearOperator

from ritz.scipy import krylov
from ritz.scipy.arguments import checked_system
from ritz.scipy.calls import Call
from ritz.scipy.composite import Product
from ritz.scipy.iterative import solve
from ritz_proto.arrays import Array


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
    A, b, x0, rtol, atol, M : array_like, operator or float
        As for `gmres`.
    maxiter : int, optional
        Limit on the iterations, at two matvecs each.
    callback : callable, optional
        Called with each iterate.

    Returns
    -------
    x : ndarray of shape (n,)
        The solution, or the last iterate.
    info : int
        0 if the true residual meets the tolerance, and positive otherwise.

    Examples
    --------
    >>> from ritz.scipy import bicgstab
    >>> A, b = ritz.gallery.convection_diffusion(8), np.ones(512)
    >>> x, info = bicgstab(A, b, rtol=1e-10)
    >>> info, np.allclose(A @ x, b)
    (0, True)
    """
    system = checked_system(A, b, x0, rtol, atol, maxiter, M)
    return solve(system, _by_bicgstab(callback))


def bicg(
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
    """Solve A x = b, with the interface of ``scipy.sparse.linalg.bicg``.

    Parameters
    ----------
    A, b, x0, rtol, atol, M : array_like, operator or float
        As for `gmres`.
    maxiter : int, optional
        Limit on the iterations, at two matvecs each.
    callback : callable, optional
        Called with each iterate.

    Returns
    -------
    x : ndarray of shape (n,)
        The solution, or the last iterate.
    info : int
        0 if the true residual meets the tolerance, and positive otherwise.

    Examples
    --------
    >>> from ritz.scipy import bicg
    >>> A, b = ritz.gallery.convection_diffusion(8), np.ones(512)
    >>> x, info = bicg(A, b, rtol=1e-10)
    >>> info, np.allclose(A @ x, b)
    (0, True)
    """
    system = checked_system(A, b, x0, rtol, atol, maxiter, M)
    return solve(system, _by_bicgstab(callback))


def cgs(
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
    """Solve A x = b, with the interface of ``scipy.sparse.linalg.cgs``.

    Parameters
    ----------
    A, b, x0, rtol, atol, M : array_like, operator or float
        As for `gmres`.
    maxiter : int, optional
        Limit on the iterations, at two matvecs each.
    callback : callable, optional
        Called with each iterate.

    Returns
    -------
    x : ndarray of shape (n,)
        The solution, or the last iterate.
    info : int
        0 if the true residual meets the tolerance, and positive otherwise.

    Examples
    --------
    >>> from ritz.scipy import cgs
    >>> A, b = ritz.gallery.convection_diffusion(8), np.ones(512)
    >>> x, info = cgs(A, b, rtol=1e-10)
    >>> info, np.allclose(A @ x, b)
    (0, True)
    """
    system = checked_system(A, b, x0, rtol, atol, maxiter, M)
    return solve(system, _by_bicgstab(callback))


def qmr(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M1: Any = None,
    M2: Any = None,
    callback: Callable[[Array], object] | None = None,
) -> tuple[Array, int]:
    """Solve A x = b, with the interface of ``scipy.sparse.linalg.qmr``.

    Parameters
    ----------
    A, b, x0, rtol, atol : array_like, operator or float
        As for `gmres`.
    maxiter : int, optional
        Limit on the iterations, at two matvecs each.
    callback : callable, optional
        Called with each iterate.
    M1, M2 : sparse matrix, ndarray or LinearOperator, optional
        The left and the right preconditioner. They are applied together, as ``M2 @ M1``.

    Returns
    -------
    x : ndarray of shape (n,)
        The solution, or the last iterate.
    info : int
        0 if the true residual meets the tolerance, and positive otherwise.

    Examples
    --------
    >>> from ritz.scipy import qmr
    >>> A, b = ritz.gallery.convection_diffusion(8), np.ones(512)
    >>> x, info = qmr(A, b, rtol=1e-10)
    >>> info, np.allclose(A @ x, b)
    (0, True)
    """
    if M1 is None and M2 is None and hasattr(A, "psolve"):
        M1 = LinearOperator(A.shape, lambda v: A.psolve(v, "left"), dtype=A.dtype)
        M2 = LinearOperator(A.shape, lambda v: A.psolve(v, "right"), dtype=A.dtype)
    M = M2 if M1 is None else M1 if M2 is None else Product(M2, M1)
    system = checked_system(A, b, x0, rtol, atol, maxiter, M)
    return solve(system, _by_bicgstab(callback))


def tfqmr(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[Array], object] | None = None,
    show: bool = False,
) -> tuple[Array, int]:
    """Solve A x = b, with the interface of ``scipy.sparse.linalg.tfqmr``.

    Parameters
    ----------
    A, b, x0, rtol, atol, M : array_like, operator or float
        As for `gmres`.
    maxiter : int, optional
        Limit on the iterations, at two matvecs each.
    callback : callable, optional
        Called with each iterate.
    show : bool
        Print whether the solve has converged.

    Returns
    -------
    x : ndarray of shape (n,)
        The solution, or the last iterate.
    info : int
        0 if the true residual meets the tolerance, and positive otherwise.

    Examples
    --------
    >>> from ritz.scipy import tfqmr
    >>> A, b = ritz.gallery.convection_diffusion(8), np.ones(512)
    >>> x, info = tfqmr(A, b, rtol=1e-10)
    >>> info, np.allclose(A @ x, b)
    (0, True)
    """
    system = checked_system(A, b, x0, rtol, atol, maxiter, M)
    x, info = solve(system, _by_bicgstab(callback))
    if show:
        failed = f"not converged due to reach MAXIT iterations {info}"
        print("TFQMR: Linear solve", failed if info else "converged due to reach TOL iterations")
    return x, info


def _by_bicgstab(callback: Callable[[Array], object] | None) -> Call:
    return Call(method=krylov.bicgstab, matvecs=2, on_iterate=callback)
