"""Measures a recipe on random right-hand sides."""

import time
from dataclasses import dataclass

import numpy as np

from ritz_solvers.arrays import random_vectors
from ritz_solvers.checked import Checked
from ritz_solvers.control import Control, Progress
from ritz_solvers.kernels.cores import alone
from ritz_solvers.lockstep.engine import Lockstep
from ritz_solvers.operators import Operator
from ritz_solvers.preconditioners import Preconditioner
from ritz_solvers.recipes import BLOCK, Recipe
from ritz_solvers.results import Status
from ritz_solvers.spaces import Eigenspace
from ritz_solvers.system import System

_RTOL = 1e-8


@dataclass(frozen=True)
class Trial:
    """Products are counted on one column, and timed on a few cycles with full lanes.

    Time is that of this thread alone, so that other work on the machine does not count.
    """

    A: Operator
    M: Preconditioner | None
    space: Eigenspace | None
    recipe: Recipe
    control: Control

    def matvecs(self, most: int) -> int | None:
        """For each column, or None if that is more than `most`. Only a block needs all lanes."""
        systems, engine = self._started(
            self.recipe.lanes if self.recipe.method == BLOCK else 1, most
        )
        while len(engine):
            engine.cycle()
        if any(system.status is not Status.CONVERGED for system in systems):
            return None
        return sum(system.matvecs for system in systems) // len(systems)

    def seconds_a_product(self) -> float:
        with alone():
            systems, engine = self._started(self.recipe.lanes, 10**6)
            start, done = time.thread_time(), 0
            while not done or (len(engine) and done < 10 * len(systems)):
                engine.cycle()
                done = max(1, sum(system.matvecs for system in systems))
            return (time.thread_time() - start) / done

    def _started(self, count: int, limit: int) -> tuple[list[System], Lockstep]:
        systems, form = [], self.A.form
        for b in random_vectors(count, self.A.n, self.A.dtype, seed=1):
            checked = Checked(self.A, b[None], np.ones(1))
            target, progress = _RTOL * checked.b_norms, Progress()
            systems.append(
                System(form, checked, target, limit=limit, control=self.control, progress=progress)
            )
        engine = Lockstep(form.A, self.M, self.space, self.recipe)
        engine.admit(systems)
        return systems, engine
