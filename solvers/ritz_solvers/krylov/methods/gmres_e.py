"""GMRES-E with fixed eigenvectors: Morgan and Wilcox (2004), section III.E."""

import numpy as np

from ritz_solvers.krylov.method import Method, Parameters, Trait
from ritz_solvers.krylov.methods.gmres import GMRES
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.arnoldi import Arnoldi
from ritz_solvers.krylov.steps.gmres import arnoldi_steps, update_iterate
from ritz_solvers.krylov.steps.least_squares import least_squares


def gmres_e(state: IterationState, p: Parameters) -> None:
    """In each cycle, minimise the residual over m Krylov vectors and the k eigenvectors Y."""
    subspace = p.right
    assert subspace
    Y, AY = subspace.V[: subspace.k], subspace.H.T @ subspace.V
    arnoldi = Arnoldi(state, p.m, frontier=subspace.k, lasting=True)
    for _ in state.cycles():
        arnoldi.clear()
        problem = arnoldi_steps(state, arnoldi)
        products = arnoldi.include(AY)
        H, c = np.hstack([arnoldi.H, products[: arnoldi.size]]), problem.c[: arnoldi.size]
        d, rank = least_squares(H, c)
        state.vectors.add_combinations(Y, d[arnoldi.j :], state.x)
        update_iterate(state, arnoldi, d[: arnoldi.j], c - H @ d, full_rank=rank == H.shape[1])


GMRES_E = Method(
    name="gmres-e",
    run=gmres_e,
    work_vectors=GMRES.work_vectors,
    traits=Trait.NEEDS_RIGHT_VECTORS,
    undeflated=GMRES,
)
