"""GMRES-E with fixed eigenvectors: Morgan and Wilcox (2004), section III.E."""

import numpy as np

from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.kernels import dense
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.arnoldi import Arnoldi
from ritz_solvers.krylov.steps.gmres import fill, move
from ritz_solvers.krylov.steps.least_squares import least_squares
from ritz_solvers.options import Options


def gmres_e(state: IterationState, subspace: Eigenspace, options: Options) -> None:
    """Each cycle minimises over m Krylov vectors and, after them, the k eigenvectors Y."""
    Y, AY = subspace.V[: subspace.k], subspace.H.T @ subspace.V
    arnoldi = Arnoldi(state, options.cycle_length(1), frontier=subspace.k, lasting=True)
    for _ in state.cycles():
        arnoldi.clear()
        problem = fill(state, arnoldi)
        products = arnoldi.include(AY)
        H, c = np.hstack([arnoldi.H, products[: arnoldi.size]]), problem.c[: arnoldi.size]
        d, rank = least_squares(H, c)
        dense.add_combinations(Y, d[arnoldi.j :], state.x)
        move(state, arnoldi, d[: arnoldi.j], c - H @ d, full_rank=rank == H.shape[1])
