"""BiCGStab after a left-right projection: Morgan and Wilcox (2004), section IV.C."""

from ritz_solvers.options import Options
from ritz_solvers.spaces import Eigenspace
from ritz_solvers.steps.bicgstab import BiCGStab
from ritz_solvers.steps.projections import left_right_projection
from ritz_solvers.system import System


def bicgstab_lr(system: System, right: Eigenspace, left: Eigenspace, options: Options) -> None:
    iteration = BiCGStab(system)
    for _ in system.cycles():
        if left_right_projection(system, right, left):
            iteration.run(options.restart_every)
