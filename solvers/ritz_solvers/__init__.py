"""The solvers of Ritz, with no I/O. `Solver` runs them in the caller's process, with no server."""

from ritz_solvers.base.status import Status
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.errors import AccuracyWarning, InputError
from ritz_solvers.options import Options
from ritz_solvers.planner.cache.plans import Choice
from ritz_solvers.results import Column, Progress, Solution
from ritz_solvers.solver import Solver

__all__ = [
    "AccuracyWarning",
    "Choice",
    "Column",
    "Eigenspace",
    "InputError",
    "Options",
    "Progress",
    "Solution",
    "Solver",
    "Status",
]
