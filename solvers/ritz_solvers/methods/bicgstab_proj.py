"""BiCGStab-Proj(k), with optional restarts: Morgan and Wilcox (2004), sections IV.A and IV.B."""

from ritz_solvers.options import Options
from ritz_solvers.spaces import Eigenspace
from ritz_solvers.steps.bicgstab import BiCGStab
from ritz_solvers.steps.projections import minres_projection
from ritz_solvers.system import System


def bicgstab_proj(system: System, space: Eigenspace, options: Options) -> None:
    iteration = BiCGStab(system)
    for _ in system.cycles():
        if minres_projection(system, space):
            iteration.run(options.restart_every)
