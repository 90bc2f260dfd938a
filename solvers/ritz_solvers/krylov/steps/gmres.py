"""One cycle of GMRES, for one column or a block."""

import scipy.linalg

from ritz_solvers.base.arrays import Array
from ritz_solvers.kernels import dense
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.arnoldi import Arnoldi
from ritz_solvers.krylov.steps.least_squares import LeastSquares


def gmres_cycle(state: IterationState, arnoldi: Arnoldi) -> Array:
    """Fill the search space, from whatever it holds, and minimise the residual over it.

    Returns the new residuals in the basis V.
    """
    d, residuals, full_rank = fill(state, arnoldi).solve(arnoldi.H)
    move(state, arnoldi, d, residuals, full_rank=full_rank)
    return residuals


def fill(state: IterationState, arnoldi: Arnoldi, c: Array | None = None) -> LeastSquares:
    """Arnoldi steps from the residuals, until there are m or the system has had enough.

    `c` is their coefficients, if they are known to lie in V.
    """
    c = arnoldi.include(state.r) if c is None else c
    problem = LeastSquares(arnoldi.H, c)
    going = True
    while going and arnoldi.j < min(arnoldi.m, arnoldi.size):
        count = _rotate_frontier(state, arnoldi, problem) if arnoldi.size - arnoldi.j > 1 else 1
        count = min(count, arnoldi.m - arnoldi.j, state.remaining)
        going = state.report(arnoldi.extend(state, problem, count))
    return problem


def move(
    state: IterationState, arnoldi: Arnoldi, d: Array, residuals: Array, *, full_rank: bool
) -> None:
    """x += V d, and r = V residuals."""
    dense.add_combinations(arnoldi.V[: arnoldi.j], d, state.x)
    state.r[:] = 0
    dense.add_combinations(arnoldi.V, residuals, state.r)
    state.report(dense.norms(state.r))
    if not full_rank:
        state.request_check()


def _rotate_frontier(state: IterationState, arnoldi: Arnoldi, problem: LeastSquares) -> int:
    """Turn the frontier so that the vectors that the residuals call for come first; count them.

    In a block, this leaves out what is converged or dependent. From a stored subspace, it gives the
    iterates of GCRO-DR (Parks et al., 2006).
    """
    wanted = problem.frontier_part(arnoldi.frontier, state.stopping.goal)
    if wanted.shape[1] < len(wanted):
        Q = scipy.linalg.qr(wanted, check_finite=False)[0]
        arnoldi.turn_frontier(Q, reflection=wanted.shape[1] == 1)
        problem.turn_frontier(arnoldi.frontier, Q)
    return int(min(wanted.shape))
