"""The mathematics of Ritz, with no I/O. `Solver` uses it without a server."""

from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.errors import AccuracyWarning, InputError
from ritz_solvers.options import Options
from ritz_solvers.results import Column, Solution, Status
from ritz_solvers.solver import Solver

__all__ = [
    "AccuracyWarning",
    "Column",
    "Eigenspace",
    "InputError",
    "Options",
    "Solution",
    "Solver",
    "Status",
]
