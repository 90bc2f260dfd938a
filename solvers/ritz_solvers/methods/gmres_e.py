"""GMRES-E with fixed eigenvectors: Morgan and Wilcox (2004), section III.E."""

import numpy as np

from ritz_solvers.kernels import dense
from ritz_solvers.options import Options
from ritz_solvers.spaces import Eigenspace
from ritz_solvers.steps.arnoldi import Arnoldi
from ritz_solvers.steps.cycle import fill, move
from ritz_solvers.steps.least_squares import least_squares
from ritz_solvers.system import System


def gmres_e(system: System, space: Eigenspace, options: Options) -> None:
    """Each cycle minimises over m Krylov vectors and, after them, the k eigenvectors Y."""
    Y, AY = space.V[: space.k], space.H.T @ space.V
    arnoldi = Arnoldi(system, options.cycle_length(1), frontier=space.k, lasting=True)
    for _ in system.cycles():
        arnoldi.clear()
        problem = fill(system, arnoldi)
        products = arnoldi.include(AY)
        H, c = np.hstack([arnoldi.H, products[: arnoldi.size]]), problem.c[: arnoldi.size]
        d, rank = least_squares(H, c)
        dense.add_combinations(Y, d[arnoldi.j :], system.x)
        move(system, arnoldi, d[: arnoldi.j], c - H @ d, full_rank=rank == H.shape[1])
