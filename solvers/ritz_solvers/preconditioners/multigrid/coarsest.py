"""Where coarsening ends, and the coarsest level's solve: a dense pseudo-inverse."""

from typing import Any

import numpy as np
import scipy.linalg

from ritz_solvers.base.arrays import EPS, Array
from ritz_solvers.operators.csr_factor import BACKWARD, FORWARD
from ritz_solvers.preconditioners.base import SetupError
from ritz_solvers.preconditioners.chain import Factor

COARSEST = 100
"""A level with no more unknowns is the last."""

# A level that keeps more than this share of its points is not worth having.
_SLOWEST_COARSENING = 0.9

# Above this condition number, an explicit inverse is too inexact in single precision.
_ILL_CONDITIONED = 1e4

# A number below this share of the terms that were added up to make it is rounding error.
_NOISE = 16 * EPS


def check_coarsening(P: Any) -> None:
    """Refuse a prolongation from a level that is hardly smaller."""
    if P.shape[1] > _SLOWEST_COARSENING * P.shape[0]:
        raise SetupError("amg finds no coarse level for this matrix")


def coarse_diagonal(A: Any, sizes: Array) -> Array:
    """A's diagonal, with infinity for points that are not to be relaxed.

    Those stand for a whole singular block, or for nothing, and so have a zero row.
    """
    if not np.isfinite(A.data).all():
        raise SetupError("amg overflows for this matrix")
    diagonal: Array = A.diagonal()
    diagonal[abs(diagonal) <= _NOISE * sizes] = np.inf
    return diagonal


def pseudo_inverse(A: Any, sizes: Array) -> tuple[Array, Array, Array]:
    """V, 1 / s and U^H from the SVD of the equilibrated A, with 0 for s that are rounding error.

    `sizes` is, for each row, the size of the terms that were added up to make it.
    """
    scale = 1 / np.sqrt(np.where(sizes > 0, sizes, 1))
    U, s, Vh = scipy.linalg.svd(scale[:, None] * A.toarray() * scale, lapack_driver="gesvd")
    inverse = 1 / np.where(s > max(_NOISE, len(s) * EPS * s[0]), s, np.inf)
    return scale[:, None] * Vh.conj().T, inverse, U.conj().T * scale


def coarsest_factors(A: Any, diagonal: Array, sizes: Array, kind: type[Factor]) -> list[Factor]:
    """The factors that end a V-cycle.

    An ill-conditioned inverse stays factorised, as one more level whose coarse basis is the
    singular vectors. Rounding errors are then magnified only along vectors that A shrinks again.
    """
    V, inverse, Uh = pseudo_inverse(A, sizes)
    if inverse.max() <= _ILL_CONDITIONED * inverse[0]:
        return [kind.of(V * inverse @ Uh)]
    smoother = [kind.solving(A, order, diagonal) for order in (FORWARD, BACKWARD)]
    return [
        *smoother,
        kind.of(Uh),
        kind.of(V),
        kind.of(np.diag(inverse).astype(A.dtype)),
    ]
