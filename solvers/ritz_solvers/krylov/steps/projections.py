"""Projections that improve x at the cost of no product."""

import numpy as np
import scipy.linalg

from ritz_solvers.base.arrays import Array
from ritz_solvers.deflation.subspace import Eigenspace, PastSolutions
from ritz_solvers.kernels import dense
from ritz_solvers.kernels.krylov import orthogonality, orthonormalise
from ritz_solvers.krylov.state import IterationState


def minres_projection(state: IterationState, subspace: Eigenspace) -> bool:
    """Minimise the residual over the subspace (section II). Returns whether work remains."""
    return _move(
        state, subspace, subspace.H_inverse @ dense.block_inner_products(subspace.V, state.r)
    )


def left_right_projection(state: IterationState, right: Eigenspace, left: Eigenspace) -> bool:
    """Make the residual orthogonal to the left vectors W, by a step along the right ones (IV.C).

    A vector with no partner on the other side makes W^H A V singular, and is left out.
    """
    W = left.V[: left.k]
    WAV = dense.block_inner_products(W, right.V) @ right.H
    d = scipy.linalg.pinv(WAV, rtol=1e-10) @ dense.block_inner_products(W, state.r)
    return _move(state, right, d)


def _move(state: IterationState, subspace: Eigenspace, d: Array) -> bool:
    """x += V_k d, and r -= A V_k d."""
    dense.add_combinations(subspace.V[: subspace.k], d, state.x)
    dense.add_combinations(subspace.V, -subspace.H @ d, state.r)
    return state.report(dense.norms(state.r))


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
        if orthonormalise(Q, j, R[j], orthogonality()) > j:
            independent.append(x)
    j = len(independent)
    c = dense.block_inner_products(Q[:j], r)
    d: Array = scipy.linalg.solve_triangular(R[:j, :j].T, c, check_finite=False)
    guess = np.zeros_like(r)
    for x, weights in zip(independent, d, strict=True):
        dense.add_combinations(x[None], weights[None], guess)
    state.start_from(guess)
