"""One cycle of GMRES."""

import scipy.linalg

from ritz_solvers.arrays import Array
from ritz_solvers.kernels import dense
from ritz_solvers.steps.arnoldi import Arnoldi
from ritz_solvers.steps.least_squares import LeastSquares
from ritz_solvers.system import System


def gmres_cycle(system: System, arnoldi: Arnoldi) -> Array:
    """Fill the search space, from whatever it holds, and minimise the residual over it.

    Returns the new residuals in the basis V.
    """
    c = arnoldi.include(system.r)
    problem = LeastSquares(arnoldi.H, c)
    going = True
    while going and arnoldi.j < min(arnoldi.m, arnoldi.size):
        if arnoldi.size - arnoldi.j > 1:
            _face_the_residual(system, arnoldi, problem)
        going = system.report(arnoldi.extend(system, problem))

    d, residuals, full_rank = problem.solve(arnoldi.H)
    dense.add_combinations(arnoldi.V[: arnoldi.j], d, system.x)
    system.r[:] = 0
    dense.add_combinations(arnoldi.V, residuals, system.r)
    system.report(dense.norms(system.r))
    if not full_rank:
        system.doubt()
    return residuals


def _face_the_residual(system: System, arnoldi: Arnoldi, problem: LeastSquares) -> None:
    """Turn the frontier so that its first vector is the one that the residual calls for.

    From a stored space, this gives the iterates of GCRO-DR (Parks et al., 2006).
    """
    wanted = problem.frontier_part(arnoldi.frontier, system.stopping.goal)
    Q = scipy.linalg.qr(wanted, check_finite=False)[0]
    arnoldi.turn_frontier(Q)
    problem.turn_frontier(arnoldi.frontier, Q)
