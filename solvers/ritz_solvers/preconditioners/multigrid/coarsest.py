"""The coarsest level's solve: a dense pseudo-inverse."""

from typing import Any

import numpy as np
import scipy.linalg

from ritz_solvers.base.arrays import EPS, Array
from ritz_solvers.operators.csr_factor import BACKWARD, FORWARD, CsrFactor

# Above this condition number, an explicit inverse is too inexact in single precision.
_ILL_CONDITIONED = 1e4

# A number below this share of the terms that were added up to make it is rounding error.
NOISE = 16 * EPS


def pseudo_inverse(A: Any, sizes: Array) -> tuple[Array, Array, Array]:
    """V, 1 / s and U^H from the SVD of the equilibrated A, with 0 for s that are rounding error.

    `sizes` is, for each row, the size of the terms that were added up to make it.
    """
    scale = 1 / np.sqrt(np.where(sizes > 0, sizes, 1))
    U, s, Vh = scipy.linalg.svd(scale[:, None] * A.toarray() * scale, lapack_driver="gesvd")
    inverse = 1 / np.where(s > max(NOISE, len(s) * EPS * s[0]), s, np.inf)
    return scale[:, None] * Vh.conj().T, inverse, U.conj().T * scale


def coarsest_passes(A: Any, diagonal: Array, sizes: Array) -> list[CsrFactor]:
    """The passes that end a V-cycle.

    An ill-conditioned inverse stays in factors, as one more level whose coarse basis is the
    singular vectors. Rounding errors are then magnified only along vectors that A shrinks again.
    """
    V, inverse, Uh = pseudo_inverse(A, sizes)
    if inverse.max() <= _ILL_CONDITIONED * inverse[0]:
        return [CsrFactor.of(V * inverse @ Uh)]
    smoother = [CsrFactor.solving(A, order, diagonal) for order in (FORWARD, BACKWARD)]
    return [
        *smoother,
        CsrFactor.of(Uh),
        CsrFactor.of(V),
        CsrFactor.of(np.diag(inverse).astype(A.dtype)),
    ]
