"""Block QMR: Freund and Malhotra (1997)."""

from ritz_solvers.steps.qmr import qmr_cycle
from ritz_solvers.system import System


def block_qmr(system: System) -> None:
    """A second cycle comes only after a breakdown, or a residual that proved wrong."""
    for cycle in system.cycles():
        qmr_cycle(system, cycle)
