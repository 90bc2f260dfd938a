"""GMRES-DR-Sh and GMRES-Proj-Sh: Darnell, Morgan and Wilcox (arXiv 0707.0502)."""

from collections.abc import Callable
from dataclasses import replace

from ritz_solvers.operators.shifted import Shifted, shifted
from ritz_solvers.spaces import Eigenspace
from ritz_solvers.steps.arnoldi import Arnoldi
from ritz_solvers.steps.shifts import Family, shifted_cycle, shifted_projection
from ritz_solvers.system import System


def gmres_dr_sh(
    system: System,
    family: Family,
    m: int,
    k: int,
    start: Eigenspace | None,
    enough: Callable[[], bool],
) -> Eigenspace | None:
    """Returns the harmonic Ritz vectors of the hardest shift, as a space of A itself.

    A `start` is what an earlier run for the same family has returned.
    """
    assert isinstance(system.A, Shifted)
    arnoldi, system.A.shift = Arnoldi(system, m, 1, lasting=True), 0
    if start:
        arnoldi.load(start)
    for _ in family.cycles(system, enough):
        arnoldi.deflated_restart(k, shifted_cycle(system, arnoldi, family), frontier=1)
    space = arnoldi.space()
    return replace(space, H=shifted(space.H, -system.A.shift)) if space else None


def gmres_proj_sh(
    system: System, family: Family, m: int, space: Eigenspace | None, enough: Callable[[], bool]
) -> None:
    """With no space, this is the shifted GMRES(m) of Frommer and Glassner (1998)."""
    arnoldi = Arnoldi(system, m)
    for _ in family.cycles(system, enough):
        if space:
            shifted_projection(family, space)
        if family.leaders:
            arnoldi.clear()
            shifted_cycle(system, arnoldi, family)
