"""BiCGStab after a left-right projection: Morgan and Wilcox (2004), section IV.C."""

from dataclasses import replace

from ritz_solvers.krylov.method import Parameters, Trait
from ritz_solvers.krylov.methods.bicgstab import BICGSTAB
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.bicgstab import BiCGStab
from ritz_solvers.krylov.steps.projections import left_right_projection


def bicgstab_lr(state: IterationState, p: Parameters) -> None:
    """Run BiCGStab on a residual that the left eigenvectors are orthogonal to."""
    assert p.right
    assert p.left
    iteration = BiCGStab(state)
    for _ in state.cycles():
        if left_right_projection(state, p.right, p.left):
            iteration.run(p.restart_every)


BICGSTAB_LR = replace(
    BICGSTAB,
    name="bicgstab-lr",
    run=bicgstab_lr,
    traits=Trait.NEEDS_RIGHT_VECTORS | Trait.NEEDS_LEFT_VECTORS,
    undeflated=BICGSTAB,
)
