"""Block QMR: Freund and Malhotra (1997)."""

from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.qmr import qmr_cycle


def block_qmr(state: IterationState) -> None:
    """A second cycle comes only after a breakdown, or a residual that proved wrong."""
    for cycle in state.cycles():
        qmr_cycle(state, cycle)
