"""Block QMR after a left-right projection: Morgan and Wilcox (2004), section V.A."""

from dataclasses import replace

from ritz_solvers.krylov.method import Parameters, Trait
from ritz_solvers.krylov.methods.block_qmr import BLOCK_QMR
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.projections import left_right_projection
from ritz_solvers.krylov.steps.qmr import qmr_cycle


def block_qmr_lr(state: IterationState, p: Parameters) -> None:
    """Run block QMR on residuals that the left eigenvectors are orthogonal to."""
    assert p.right
    assert p.left
    for cycle in state.cycles():
        if left_right_projection(state, p.right, p.left):
            qmr_cycle(state, cycle)


BLOCK_QMR_LR = replace(
    BLOCK_QMR,
    name="block-qmr-lr",
    run=block_qmr_lr,
    traits=Trait.NEEDS_ADJOINT | Trait.NEEDS_RIGHT_VECTORS | Trait.NEEDS_LEFT_VECTORS,
    undeflated=BLOCK_QMR,
)
