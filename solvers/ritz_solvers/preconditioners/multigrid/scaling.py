"""The scaling of a matrix's rows under which P^T is a good restriction.

Scaling the rows changes neither interpolation nor Gauss-Seidel, but it does change P^T A P, which
is best where A is nearest to symmetric.
"""

from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.kernels.coarsen import symmetrising_scale
from ritz_solvers.preconditioners.multigrid.estimates import sampled

_SAMPLES = 2000

# The most by which the scaled diagonal may vary, so that coarse levels fit single precision.
_RANGE = 1e16


def row_scale(A: Any, diagonal: Array, couplings: tuple[Array, Array, Array]) -> Array | None:
    """Factors for the rows, or None if they are best as they are, as a symmetric matrix's are.

    They make A symmetric if any can. Otherwise they make its diagonal 1, if that comes nearer.
    """
    at = sampled(A.nnz, _SAMPLES)
    i, j = np.searchsorted(A.indptr, at.astype(A.indptr.dtype), "right") - 1, A.indices[at]
    a_ij, a_ji = A.data[at], A[j, i]
    paired = (i != j) & (a_ji != 0) & (abs(a_ij) > 1e-10 * abs(diagonal[i]))
    if not paired.any():
        return None
    i, j, a_ij, a_ji = i[paired], j[paired], a_ij[paired], a_ji[paired]

    def asymmetry(scale: Array) -> float:
        return _distance(scale[i] * a_ij, scale[j] * a_ji)

    unscaled = _distance(a_ij, a_ji)
    if unscaled < 1e-6:
        return None
    symmetrising = np.zeros(len(diagonal))
    found = symmetrising_scale(*couplings, symmetrising, np.empty(len(diagonal), np.uint32))
    if found and symmetrising.max() / _RANGE < symmetrising.min():
        scale: Array = symmetrising / diagonal
        if asymmetry(scale) < 1e-3 * unscaled + 1e-6:
            return scale
    return 1 / diagonal if asymmetry(1 / diagonal) < 0.7 * unscaled else None


def _distance(x: Array, y: Array) -> float:
    """The mean relative distance of x from y or from its conjugate, whichever is less."""
    return min(float(np.mean(abs(x - z) / (abs(x) + abs(y)))) for z in (y, y.conj()))
