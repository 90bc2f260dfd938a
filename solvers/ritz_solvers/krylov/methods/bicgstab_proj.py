"""BiCGStab-Proj(k), with optional restarts: Morgan and Wilcox (2004), sections IV.A and IV.B."""

from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.bicgstab import BiCGStab
from ritz_solvers.krylov.steps.projections import minres_projection
from ritz_solvers.options import Options


def bicgstab_proj(state: IterationState, subspace: Eigenspace, options: Options) -> None:
    iteration = BiCGStab(state)
    for _ in state.cycles():
        if minres_projection(state, subspace):
            iteration.run(options.restart_every)
