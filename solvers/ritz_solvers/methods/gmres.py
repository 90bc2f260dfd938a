"""GMRES(m): Saad and Schultz (1986)."""

from ritz_solvers.steps.arnoldi import Arnoldi
from ritz_solvers.steps.cycle import gmres_cycle
from ritz_solvers.system import System


def gmres(system: System, m: int) -> None:
    arnoldi = Arnoldi(system, m)
    for _ in system.cycles():
        arnoldi.clear()
        gmres_cycle(system, arnoldi)
