"""BiCGStab after a left-right projection: Morgan and Wilcox (2004), section IV.C."""

from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.bicgstab import BiCGStab
from ritz_solvers.krylov.steps.projections import left_right_projection
from ritz_solvers.options import Options


def bicgstab_lr(
    state: IterationState, right: Eigenspace, left: Eigenspace, options: Options
) -> None:
    iteration = BiCGStab(state)
    for _ in state.cycles():
        if left_right_projection(state, right, left):
            iteration.run(options.restart_every)
