"""Smoothed-aggregation multigrid. PyAMG finds the aggregates, and our kernels run the cycle."""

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
    """PyAMG's own set-up goes through block matrices, which makes it four times as slow."""
    from pyamg.aggregation import standard_aggregation  # slow to import

    full_diagonal(A, "amg")
    passes = []
    while A.shape[0] > _COARSEST:
        if A.nnz >= 2**31:
            raise SetupError("amg takes at most 2^31 entries")
        sizes = abs(A)
        graph = sp.csr_array((sizes.data, A.indices.astype("i4"), A.indptr.astype("i4")), A.shape)
        T = sp.csr_array(standard_aggregation(graph)[0], dtype=A.dtype)
        if 2 * T.shape[1] > A.shape[0]:
            raise SetupError("amg finds no coarse level for this matrix")
        diagonal = np.where(A.diagonal() == 0, sizes.max(), A.diagonal())
        # One damped Jacobi step on each side, weighted by sums of sizes, which bound the spectrum.
        by_row, by_column = (
            sp.diags_array(
                4 / 3 * np.sign(diagonal).conj() / np.maximum(sizes.sum(i), abs(diagonal))
            )
            for i in (1, 0)
        )
        P, R = T - by_row @ (A @ T), sp.csr_array(T.T - (T.T @ A) @ by_column)
        passes += [Rows.solving(A, order, diagonal) for order in (FORWARD, BACKWARD)]
        passes += [Rows.of(R), Rows.of(P)]
        A = sp.csr_array(R @ (A @ P)).sorted_indices()
    return VCycle([*passes, Rows.of(scipy.linalg.pinv(A.toarray()))])
