"""GMRES-DR(m, k) and Bl-GMRES-DR(m, p, k): Morgan and Wilcox (2004), sections II and V."""

from collections.abc import Callable

from ritz_solvers.arrays import Array
from ritz_solvers.spaces import Eigenspace
from ritz_solvers.steps.arnoldi import Arnoldi
from ritz_solvers.steps.cycle import gmres_cycle
from ritz_solvers.system import System


def gmres_dr(
    system: System,
    m: int,
    k: int,
    start: Eigenspace | None = None,
    good_enough: Callable[[Array], bool] | None = None,
) -> Eigenspace | None:
    """Solve, and return the k harmonic Ritz vectors found on the way, if there are any.

    From a `start` of fewer than m vectors, the method goes on improving that space. It also ends
    once `good_enough` says so of the space's H.
    """
    frontier = max(k + 1, len(start.V) - start.k if start else 0) + system.p
    arnoldi = Arnoldi(system, m, frontier, lasting=True)
    if start and start.k <= arnoldi.m:
        arnoldi.load(start)
    for _ in system.cycles():
        residuals = gmres_cycle(system, arnoldi)
        arnoldi.deflated_restart(k, residuals, hurry=bool(system.control.interruption()))
        if good_enough and arnoldi.j and good_enough(arnoldi.H):
            break
    return arnoldi.space()
