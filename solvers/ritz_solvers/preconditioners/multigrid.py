"""Smoothed-aggregation multigrid. PyAMG builds the levels, and our kernels run the cycle."""

import warnings
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ritz_solvers.operators.rows import BACKWARD, FORWARD, Rows
from ritz_solvers.preconditioners.base import SetupError
from ritz_solvers.preconditioners.incomplete import full_diagonal
from ritz_solvers.preconditioners.passes import VCycle

_COARSEST = 200


def suits_multigrid(A: Any) -> bool:
    """Whether the rows sum to nearly zero, as a diffusion's do and as the aggregates assume.

    Sums on the wrong side of zero mean waves, for which the smoother diverges.
    """
    if not (diagonal := A.diagonal()).all():
        return False
    sums = A.sum(axis=1) / diagonal
    return bool(np.median(np.abs(sums)) < 0.1 and np.median(sums.real) > -1e-3)


def amg(A: Any) -> VCycle:
    import pyamg  # slow to import

    size = np.abs(full_diagonal(A, "amg")).max()
    if A.nnz >= 2**31:
        raise SetupError("amg takes at most 2^31 entries")
    scaled = sp.csr_array((A.data / size, A.indices.astype("i4"), A.indptr.astype("i4")), A.shape)
    with warnings.catch_warnings(action="ignore"):
        *levels, coarsest = pyamg.smoothed_aggregation_solver(
            scaled,
            symmetry="nonsymmetric",
            smooth=("jacobi", {"weighting": "local"}),
            improve_candidates=None,
            presmoother=None,
            postsmoother=None,
            max_coarse=_COARSEST,
            max_levels=30,
        ).levels
    passes = []
    for level in levels:
        fine = sp.csr_array(level.A) * size
        diagonal = np.where(fine.diagonal() == 0, size, fine.diagonal())
        passes += [Rows.solving(fine, order, diagonal) for order in (FORWARD, BACKWARD)]
        passes += [Rows.of(level.R), Rows.of(level.P)]
    if coarsest.A.shape[0] > 10 * _COARSEST or not np.isfinite(coarsest.A.data).all():
        raise SetupError("amg finds no coarse level for this matrix")
    return VCycle([*passes, Rows.of(scipy.linalg.pinv(coarsest.A.toarray()) / size)])
