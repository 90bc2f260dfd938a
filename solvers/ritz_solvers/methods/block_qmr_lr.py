"""Block QMR after a left-right projection: Morgan and Wilcox (2004), section V.A."""

from ritz_solvers.options import Options
from ritz_solvers.spaces import Eigenspace
from ritz_solvers.steps.projections import left_right_projection
from ritz_solvers.steps.qmr import qmr_cycle
from ritz_solvers.system import System


def block_qmr_lr(system: System, right: Eigenspace, left: Eigenspace, options: Options) -> None:
    for cycle in system.cycles():
        if left_right_projection(system, right, left):
            qmr_cycle(system, cycle)
