"""Independent solves that share each pass over the matrix, as interleaved columns."""

from ritz_solvers.lockstep.engine import Exit, Lockstep
from ritz_solvers.lockstep.refinement import Refinement
from ritz_solvers.operators import Operator
from ritz_solvers.preconditioners import Preconditioner
from ritz_solvers.recipes import DIRECT, Recipe
from ritz_solvers.spaces import Eigenspace

__all__ = ["Exit", "Lockstep", "Refinement", "engine_for"]


def engine_for(
    A: Operator,
    M: Preconditioner | None,
    space: Eigenspace | None,
    recipe: Recipe,
    slowest: float = 0.0,
) -> Lockstep | Refinement:
    """What solves a batch of columns by a recipe."""
    if M and recipe.method == DIRECT:
        return Refinement(A, M)
    return Lockstep(A, M, space, recipe, slowest)
