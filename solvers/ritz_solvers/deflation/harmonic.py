"""Harmonic Ritz extraction from a relation A V_m = V_{m+p} H.

With H = Q R, the harmonic Ritz pairs solve R g = theta Q_m^H g, where Q_m is Q's first m rows.
Unlike the usual formula, this pencil inverts nothing, so it survives stagnation.
"""

import numpy as np
import scipy.linalg

from ritz_solvers.base.arrays import EPS, NEGLIGIBLE, Array, Reals
from ritz_solvers.kernels.qz import leading_subspace


def restart_basis(
    H: Array, k: int, most: int, residuals: Array | None = None
) -> tuple[Array, Array]:
    """P and the new H of a deflated restart, whose basis is V P (Morgan, 2002).

    P begins with the k smallest harmonic Ritz vectors. The fewest columns follow that make it
    span their products and the `residuals` too. For GMRES-DR from nothing that is one column.
    """
    G = _smallest_harmonic_basis(H, k, most)
    Z = np.eye(*H.shape) @ G
    needed = H @ G / np.abs(H).max()
    if residuals is not None:
        sizes = np.abs(residuals).max(axis=0)
        needed = np.hstack([needed, residuals[:, sizes > 0] / sizes[sizes > 0]])
    P = np.hstack([Z, _complement(Z, needed)])
    return P, P.conj().T @ H @ G


def _complement(Z: Array, needed: Array) -> Array:
    """The fewest orthonormal columns that, with Z's, span `needed`."""
    rest: Array = scipy.linalg.qr(Z, check_finite=False)[0][:, Z.shape[1] :]
    if not rest.size or not needed.size:
        return rest[:, :0]
    U, sigma, _ = scipy.linalg.svd(rest.conj().T @ needed, lapack_driver="gesvd")
    basis: Array = rest @ U[:, : np.count_nonzero(sigma > NEGLIGIBLE)]
    return basis


def _smallest_harmonic_basis(H: Array, k: int, most: int) -> Array:
    """An orthonormal basis of the k harmonic Ritz vectors whose values are nearest zero.

    A real H gives a real basis. A conjugate pair at the cut is kept whole if that makes no more
    than `most` vectors, and is left out otherwise. Values that are zero or infinite to rounding,
    as a singular matrix or stagnation gives, are passed over.
    """
    R, S, _ = _pencil(H)
    real = H.dtype.kind != "c"
    return leading_subspace(R, S, lambda a, b: _smallest(a, b, min(k, most), most, real=real))


def harmonic_ritz_pairs(H: Array) -> tuple[Array, Array, Reals]:
    """Values theta, smallest first, unit vectors g, and the norms of A y - theta y for y = V g."""
    R, S, size = _pencil(H)
    theta, G = scipy.linalg.eig(R, S, check_finite=False)
    order = np.lexsort((theta.imag, np.abs(theta)))
    theta, G = theta[order], G[:, order] / np.linalg.norm(G[:, order], axis=0)
    with np.errstate(invalid="ignore"):
        residuals = (H / size) @ G - np.eye(*H.shape) @ G * theta
        return theta * size, G, np.linalg.norm(residuals, axis=0) * size


def _pencil(H: Array) -> tuple[Array, Array, float]:
    size = float(np.abs(H).max(initial=0)) or 1.0
    Q, R = scipy.linalg.qr(H / size, mode="economic", check_finite=False)
    return R, Q[: H.shape[1]].conj().T, size


def _smallest(alpha: Array, beta: Array, k: int, most: int, *, real: bool) -> Array:
    """Which of the values alpha / beta to keep."""
    usable = (np.abs(alpha) > 16 * EPS) & (np.abs(beta) > 1e-7)
    sizes = np.where(usable, np.abs(alpha) / np.maximum(np.abs(beta), 1e-7), np.inf)
    chosen = np.zeros(len(alpha), bool)
    for i in np.argsort(sizes, kind="stable")[: usable.sum()]:
        if chosen[i]:
            continue
        # In a real pencil, a complex value lies next to its conjugate.
        together = [i, i + int(np.sign(alpha[i].imag))] if real and alpha[i].imag else [i]
        if chosen.sum() >= k or chosen.sum() + len(together) > most:
            break
        chosen[together] = True
    return chosen
