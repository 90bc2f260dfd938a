"""Tries a recipe on random right-hand sides."""

from dataclasses import dataclass

import numpy as np

from ritz_solvers.base.arrays import random_vectors
from ritz_solvers.base.cancellation import Cancellation, ProgressReporter
from ritz_solvers.base.threads import single_threaded, yield_core
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.krylov import engine_for
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.verified import VerifiedIterate
from ritz_solvers.operators import Operator
from ritz_solvers.options import Options
from ritz_solvers.planner.cache.plans import BLOCK, SolverConfig
from ritz_solvers.planner.model import costs
from ritz_solvers.planner.rhs import RightHandSide
from ritz_solvers.preconditioners import Preconditioner
from ritz_solvers.results import Status


@dataclass(frozen=True)
class Trial:
    """Its products are counted, and their cost is predicted, so it always comes out the same."""

    A: Operator
    M: Preconditioner | None
    subspace: Eigenspace | None
    config: SolverConfig
    cancellation: Cancellation

    def matvecs(self, most: int) -> int | None:
        """For each column, or None if that is more than `most`. Only a block needs all lanes."""
        states = self._states(self.config.lanes if self.config.method == BLOCK else 1, most)
        engine = engine_for(self.A, self.M, self.subspace, self.config)
        engine.admit(states)
        while len(engine):
            with single_threaded():  # other cores would change the order of sums
                engine.cycle()
            yield_core()
        if not all(map(_is_solved, states)):
            return None
        return sum(state.matvecs for state in states) // len(states)

    def matvec_seconds(self, lanes: int = 0) -> float:
        """By default in a full batch."""
        k = self.subspace.k if self.subspace else 0
        return costs.matvec_seconds(self.A, self.M, self.config, k, lanes)

    def _states(self, count: int, limit: int) -> list[IterationState]:
        A, states = self.A, []
        weights = A.row_weights if self.config.equilibrated else None
        for b in random_vectors(count, A.n, A.dtype, seed=1):
            b = b if weights is None else b / weights.values
            (part,) = RightHandSide(b, None, False, Options(), weights).parts
            verified = VerifiedIterate(A, part.b[None], np.ones(1), part.rows)
            target, cancellation = np.array([part.target]), self.cancellation
            states.append(
                IterationState(
                    A.system,
                    verified,
                    target,
                    limit=limit,
                    cancellation=cancellation,
                    progress=ProgressReporter(),
                )
            )
        return states


def _is_solved(state: IterationState) -> bool:
    stagnated = state.status is Status.STAGNATED
    return state.status is Status.CONVERGED or (stagnated and state.verified.is_at_rounding_level())
