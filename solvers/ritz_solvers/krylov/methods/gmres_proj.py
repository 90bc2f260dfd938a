"""GMRES(m)-Proj(k) and Bl-GMRES(m, p)-Proj(k): Morgan and Wilcox (2004), sections III and V."""

from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.arnoldi import Arnoldi
from ritz_solvers.krylov.steps.gmres import gmres_cycle
from ritz_solvers.krylov.steps.projections import minres_projection
from ritz_solvers.options import Options


def gmres_proj(state: IterationState, subspace: Eigenspace, options: Options) -> None:
    arnoldi = Arnoldi(state, options.cycle_length(state.p))
    for cycle in state.cycles():
        if options.projects_before(cycle) and not minres_projection(state, subspace):
            continue
        arnoldi.clear()
        gmres_cycle(state, arnoldi)
