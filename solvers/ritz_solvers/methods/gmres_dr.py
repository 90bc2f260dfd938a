"""GMRES-DR(m, k): Morgan (2002), and section II of Morgan and Wilcox (2004)."""

from ritz_solvers.spaces import Eigenspace
from ritz_solvers.steps.arnoldi import Arnoldi
from ritz_solvers.steps.cycle import gmres_cycle
from ritz_solvers.system import System


def gmres_dr(system: System, m: int, k: int, start: Eigenspace | None = None) -> Eigenspace | None:
    """Solve, and return the k harmonic Ritz vectors found on the way, if there are any.

    From a `start` of fewer than m vectors, the method goes on improving that space.
    """
    frontier = max(k + 1, len(start.V) - start.k if start else 0) + len(system.b)
    arnoldi = Arnoldi(system, m, frontier, lasting=True)
    if start and start.k <= arnoldi.m:
        arnoldi.load(start)
    for _ in system.cycles():
        residuals = gmres_cycle(system, arnoldi)
        arnoldi.deflated_restart(k, residuals)
    return Eigenspace(V=arnoldi.V.copy(), H=arnoldi.H.copy()) if arnoldi.j else None
