"""Block QMR after a left-right projection: Morgan and Wilcox (2004), section V.A."""

from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.projections import left_right_projection
from ritz_solvers.krylov.steps.qmr import qmr_cycle
from ritz_solvers.options import Options


def block_qmr_lr(
    state: IterationState, right: Eigenspace, left: Eigenspace, options: Options
) -> None:
    for cycle in state.cycles():
        if left_right_projection(state, right, left):
            qmr_cycle(state, cycle)
