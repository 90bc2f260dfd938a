"""One cycle of GMRES, for one column or a block."""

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
    d, residuals, full_rank = fill(system, arnoldi).solve(arnoldi.H)
    move(system, arnoldi, d, residuals, full_rank=full_rank)
    return residuals


def fill(system: System, arnoldi: Arnoldi, c: Array | None = None) -> LeastSquares:
    """Arnoldi steps from the residuals, until there are m or the system has had enough.

    `c` is their coefficients, if they are known to lie in V.
    """
    c = arnoldi.include(system.r) if c is None else c
    problem = LeastSquares(arnoldi.H, c)
    going = True
    while going and arnoldi.j < min(arnoldi.m, arnoldi.size):
        count = _face_the_residuals(system, arnoldi, problem) if arnoldi.size - arnoldi.j > 1 else 1
        count = min(count, arnoldi.m - arnoldi.j, system.remaining)
        going = system.report(arnoldi.extend(system, problem, count))
    return problem


def move(system: System, arnoldi: Arnoldi, d: Array, residuals: Array, *, full_rank: bool) -> None:
    """x += V d, and r = V residuals."""
    dense.add_combinations(arnoldi.V[: arnoldi.j], d, system.x)
    system.r[:] = 0
    dense.add_combinations(arnoldi.V, residuals, system.r)
    system.report(dense.norms(system.r))
    if not full_rank:
        system.doubt()


def _face_the_residuals(system: System, arnoldi: Arnoldi, problem: LeastSquares) -> int:
    """Turn the frontier so that the vectors that the residuals call for come first; count them.

    In a block, this leaves out what is converged or dependent. From a stored space, it gives the
    iterates of GCRO-DR (Parks et al., 2006).
    """
    wanted = problem.frontier_part(arnoldi.frontier, system.stopping.goal)
    if wanted.shape[1] < len(wanted):
        Q = scipy.linalg.qr(wanted, check_finite=False)[0]
        arnoldi.turn_frontier(Q, reflection=wanted.shape[1] == 1)
        problem.turn_frontier(arnoldi.frontier, Q)
    return int(min(wanted.shape))
