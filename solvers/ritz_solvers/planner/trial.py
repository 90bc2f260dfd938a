"""Tries a recipe on random right-hand sides."""

from dataclasses import dataclass

import numpy as np

from ritz_solvers.arrays import random_vectors
from ritz_solvers.checked import Checked
from ritz_solvers.control import Control, Progress
from ritz_solvers.kernels.cores import alone, share_core
from ritz_solvers.lockstep import engine_for
from ritz_solvers.operators import Operator
from ritz_solvers.options import Options
from ritz_solvers.parts import SplitColumn
from ritz_solvers.planner import costs
from ritz_solvers.preconditioners import Preconditioner
from ritz_solvers.recipes import BLOCK, Recipe
from ritz_solvers.results import Status
from ritz_solvers.spaces import Eigenspace
from ritz_solvers.system import System


@dataclass(frozen=True)
class Trial:
    """Its products are counted, and their cost is predicted, so it always comes out the same."""

    A: Operator
    M: Preconditioner | None
    space: Eigenspace | None
    recipe: Recipe
    control: Control

    def matvecs(self, most: int) -> int | None:
        """For each column, or None if that is more than `most`. Only a block needs all lanes."""
        systems = self._systems(self.recipe.lanes if self.recipe.method == BLOCK else 1, most)
        engine = engine_for(self.A, self.M, self.space, self.recipe)
        engine.admit(systems)
        while len(engine):
            with alone():  # other cores would change the order of sums
                engine.cycle()
            share_core()
        if not all(map(_is_solved, systems)):
            return None
        return sum(system.matvecs for system in systems) // len(systems)

    def seconds_a_product(self, lanes: int = 0) -> float:
        """By default in a full batch."""
        k = self.space.k if self.space else 0
        return costs.product_seconds(self.A, self.M, self.recipe, k, lanes)

    def _systems(self, count: int, limit: int) -> list[System]:
        A, systems = self.A, []
        weights = A.row_weights if self.recipe.equilibrated else None
        for b in random_vectors(count, A.n, A.dtype, seed=1):
            b = b if weights is None else b / weights.values
            (part,) = SplitColumn(b, None, False, Options(), weights).parts
            checked = Checked(A, part.b[None], np.ones(1), part.rows)
            target, control = np.array([part.target]), self.control
            systems.append(
                System(A.form, checked, target, limit=limit, control=control, progress=Progress())
            )
        return systems


def _is_solved(system: System) -> bool:
    stagnated = system.status is Status.STAGNATED
    return system.status is Status.CONVERGED or (
        stagnated and system.checked.is_at_rounding_level()
    )
