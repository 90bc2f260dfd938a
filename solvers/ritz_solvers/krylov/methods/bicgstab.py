"""BiCGStab: van der Vorst (1992)."""

from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.bicgstab import BiCGStab


def bicgstab(state: IterationState) -> None:
    """A second cycle comes only after a breakdown, or a residual that proved wrong."""
    iteration = BiCGStab(state)
    for _ in state.cycles():
        iteration.run()
