"""Projections that improve x at the cost of no matvec."""

import numpy as np
import scipy.linalg

from ritz_solvers.base.arrays import Array
from ritz_solvers.deflation.solutions import PastSolutions
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.kernels.krylov import orthogonality
from ritz_solvers.krylov.batch import Batch
from ritz_solvers.krylov.state import IterationState


def minres_projection(batch: Batch, subspace: Eigenspace) -> bool:
    """Minimise the residuals over the subspace (section II). Returns whether work remains."""
    c = batch.residual_in(subspace)
    return batch.advance_along(subspace, subspace.H_inverse @ c)


def left_right_projection(state: IterationState, right: Eigenspace, left: Eigenspace) -> bool:
    """Make the residual orthogonal to the left vectors W, by a step along the right ones (IV.C).

    A vector with no partner on the other side makes W^H A V singular, and is left out.
    """
    W, inner_products = left.V[: left.k], state.vectors.block_inner_products
    WAV = inner_products(W, right.V) @ right.H
    d = scipy.linalg.pinv(WAV, rtol=1e-10) @ inner_products(W, state.r)
    return state.advance_along(right, d)


def solution_projection(state: IterationState, past: PastSolutions) -> None:
    """Minimise the residual over all past solutions at once (section III.G).

    Related right-hand sides give nearly dependent products, so these are factored as Q R: the
    normal equations would lose half the digits.
    """
    r = state.verified.weighted(state.verified.r)
    Q = np.empty((len(past.pairs), r.shape[1]), r.dtype)
    R = np.zeros((len(Q), len(Q)), Q.dtype)  # transposed
    independent: list[Array] = []
    for x, Ax in past.pairs:
        j = len(independent)
        Q[j] = state.verified.weighted(Ax)
        R[j] = 0
        if state.vectors.orthonormalise(Q, j, R[j], orthogonality()) > j:
            independent.append(x)
    j = len(independent)
    c = state.vectors.block_inner_products(Q[:j], r)
    d: Array = scipy.linalg.solve_triangular(R[:j, :j].T, c, check_finite=False)
    guess = np.zeros_like(r)
    for x, weights in zip(independent, d, strict=True):
        state.vectors.add_combinations(x[None], weights[None], guess)
    state.start_from(guess)
