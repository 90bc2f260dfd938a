"""GMRES(m)-Proj(k) and Bl-GMRES(m, p)-Proj(k): Morgan and Wilcox (2004), sections III and V."""

from ritz_solvers.options import Options
from ritz_solvers.spaces import Eigenspace
from ritz_solvers.steps.arnoldi import Arnoldi
from ritz_solvers.steps.cycle import gmres_cycle
from ritz_solvers.steps.projections import minres_projection
from ritz_solvers.system import System


def gmres_proj(system: System, space: Eigenspace, options: Options) -> None:
    arnoldi = Arnoldi(system, options.cycle_length(system.p))
    for cycle in system.cycles():
        if options.projects_before(cycle) and not minres_projection(system, space):
            continue
        arnoldi.clear()
        gmres_cycle(system, arnoldi)
