"""Another matrix's subspace, made to fit this one."""

from dataclasses import replace

import numpy as np

from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.kernels import dense
from ritz_solvers.kernels.krylov import orthonormalise_block
from ritz_solvers.krylov.state import IterationState


def drift(state: IterationState, old: Eigenspace) -> float:
    """How much the matrix has changed on the subspace, against its largest Ritz value. One product."""
    c = np.full(old.k, old.k**-0.5)
    u, product = c @ old.V[: old.k], np.empty_like(old.V[0])
    state.multiply(u, product)
    return dense.norm(product - (old.H @ c) @ old.V) / float(abs(old.ritz_pairs[0][-1]))


def repaired(state: IterationState, old: Eigenspace) -> Eigenspace:
    """The same k vectors, with new products: A V_k = V H holds again, with p up to k."""
    k = old.k
    V, columns = np.empty((2 * k, state.A.n), old.V.dtype), np.zeros((k, 2 * k), old.V.dtype)
    V[:k] = old.V[:k]
    state.multiply(V[:k], V[k:])
    size = orthonormalise_block(V, k, columns)[-1]
    return replace(old, V=V[:size], H=columns[:, :size].T)
