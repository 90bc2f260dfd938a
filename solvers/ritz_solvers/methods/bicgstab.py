"""BiCGStab: van der Vorst (1992)."""

from ritz_solvers.steps.bicgstab import BiCGStab
from ritz_solvers.system import System


def bicgstab(system: System) -> None:
    """A second cycle comes only after a breakdown, or a residual that proved wrong."""
    iteration = BiCGStab(system)
    for _ in system.cycles():
        iteration.run()
