"""GMRES-DR-Sh and GMRES-Proj-Sh: Darnell, Morgan and Wilcox (arXiv 0707.0502)."""

from collections.abc import Callable
from dataclasses import replace

from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.arnoldi import Arnoldi
from ritz_solvers.krylov.steps.shifts import ShiftedFamily, shifted_cycle, shifted_projection
from ritz_solvers.operators.shifted import Shifted, shifted


def gmres_dr_sh(
    state: IterationState,
    family: ShiftedFamily,
    m: int,
    k: int,
    start: Eigenspace | None,
    enough: Callable[[], bool],
) -> Eigenspace | None:
    """Run GMRES-DR for all shifts, and return the hardest one's subspace as a subspace of A.

    A `start` is what an earlier run for the same family has returned.
    """
    assert isinstance(state.A, Shifted)
    arnoldi, state.A.shift = Arnoldi(state, m, 1, lasting=True), 0
    if start:
        arnoldi.load(start)
    for _ in family.cycles(state, enough):
        arnoldi.deflated_restart(k, shifted_cycle(state, arnoldi, family), frontier=1)
    subspace = arnoldi.subspace()
    return replace(subspace, H=shifted(subspace.H, -state.A.shift)) if subspace else None


def gmres_proj_sh(
    state: IterationState,
    family: ShiftedFamily,
    m: int,
    subspace: Eigenspace | None,
    enough: Callable[[], bool],
) -> None:
    """Run GMRES-Proj for all shifts. With no subspace, it is Frommer and Glassner's (1998)."""
    arnoldi = Arnoldi(state, m)
    for _ in family.cycles(state, enough):
        if subspace:
            shifted_projection(family, subspace)
        if family.leaders:
            arnoldi.clear()
            shifted_cycle(state, arnoldi, family)
