"""GMRES(m): Saad and Schultz (1986)."""

from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.arnoldi import Arnoldi
from ritz_solvers.krylov.steps.gmres import gmres_cycle


def gmres(state: IterationState, m: int) -> None:
    arnoldi = Arnoldi(state, m)
    for _ in state.cycles():
        arnoldi.clear()
        gmres_cycle(state, arnoldi)
