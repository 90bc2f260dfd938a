"""GMRES-DR(m, k) and Bl-GMRES-DR(m, p, k): Morgan and Wilcox (2004), sections II and V."""

from collections.abc import Callable

from ritz_solvers.base.arrays import Array
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.arnoldi import Arnoldi
from ritz_solvers.krylov.steps.gmres import gmres_cycle


def gmres_dr(
    state: IterationState,
    m: int,
    k: int,
    start: Eigenspace | None = None,
    good_enough: Callable[[Array], bool] | None = None,
) -> Eigenspace | None:
    """Solve, and return the k harmonic Ritz vectors found on the way, if there are any.

    From a `start` of fewer than m vectors, the method goes on improving that subspace. It also ends
    once `good_enough` says so of the subspace's H.
    """
    frontier = max(k + 1, len(start.V) - start.k if start else 0) + state.p
    arnoldi = Arnoldi(state, m, frontier, lasting=True)
    if start and start.k <= arnoldi.m:
        arnoldi.load(start)
    for _ in state.cycles():
        residuals = gmres_cycle(state, arnoldi)
        arnoldi.deflated_restart(k, residuals, hurry=bool(state.cancellation.reason()))
        if good_enough and arnoldi.j and good_enough(arnoldi.H):
            break
    return arnoldi.subspace()
