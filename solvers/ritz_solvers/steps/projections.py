"""Projections that improve x at the cost of no product."""

import numpy as np
import scipy.linalg

from ritz_solvers.arrays import Array
from ritz_solvers.kernels import dense
from ritz_solvers.kernels.krylov import orthogonality, orthonormalise
from ritz_solvers.spaces import Eigenspace, PastSolutions
from ritz_solvers.system import System


def minres_projection(system: System, space: Eigenspace) -> bool:
    """Minimise the residual over the space (section II). Returns whether work remains."""
    d = space.H_inverse @ dense.block_inner_products(space.V, system.r)
    dense.add_combinations(space.V[: space.k], d, system.x)
    dense.add_combinations(space.V, -space.H @ d, system.r)
    return system.report(dense.norms(system.r))


def solution_projection(system: System, past: PastSolutions) -> None:
    """Minimise the residual over all past solutions at once (section III.G).

    Related right-hand sides give nearly dependent products, so these are factored as Q R: the
    normal equations would lose half the digits.
    """
    Q = np.empty((len(past.pairs), system.A.n), system.A.dtype)
    R = np.zeros((len(Q), len(Q)), Q.dtype)  # transposed
    independent: list[Array] = []
    for x, Ax in past.pairs:
        j = len(independent)
        Q[j] = Ax
        R[j] = 0
        if orthonormalise(Q, j, R[j], orthogonality()) > j:
            independent.append(x)
    j = len(independent)
    c = dense.block_inner_products(Q[:j], system.r)
    d: Array = scipy.linalg.solve_triangular(R[:j, :j].T, c, check_finite=False)
    for x, weights in zip(independent, d, strict=True):
        dense.add_combinations(x[None], weights[None], system.x)
    dense.add_combinations(Q[:j], -c, system.r)
    system.report(dense.norms(system.r))
