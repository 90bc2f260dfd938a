"""One request: its right-hand sides, solved in groups under one set of options."""

from collections.abc import Callable

import numpy as np

from ritz_solvers import planner
from ritz_solvers.arrays import Array, double_type
from ritz_solvers.checked import Checked
from ritz_solvers.control import Control, Progress
from ritz_solvers.errors import VectorError
from ritz_solvers.memory import Memory
from ritz_solvers.operators import Operator
from ritz_solvers.options import Options
from ritz_solvers.parts import Part, SplitColumn
from ritz_solvers.results import Column, Status
from ritz_solvers.system import System


class Job:
    """Groups of `width` columns may be solved on several threads at once, unless `in_order`."""

    def __init__(self, A: Operator, memory: Memory, options: Options) -> None:
        self._A, self._memory, self._options = A, memory, options
        self.width = options.width
        self.control = Control(options.timeout)
        # What the request has made for itself does not count as a cache hit.
        self._found_space = True
        self._found_past = bool(memory.past.pairs)

    @property
    def in_order(self) -> bool:
        """Whether the next group leaves work behind that those after it should wait for."""
        return bool(self._options.related) or planner.builds(self._A, self._memory, self._options)

    def solve(
        self,
        B: Array,
        X0: Array | None = None,
        *,
        first: int = 0,
        on_progress: Callable[[int, float], None] | None = None,
    ) -> list[Column]:
        """Solve for each row of B. `first` is the first row's number in the request."""
        dtype = double_type(np.result_type(self._A.dtype, B, B if X0 is None else X0))
        B = self._checked(B, dtype, "the right-hand side", first)
        guesses = [None] * len(B) if X0 is None else self._checked(X0, dtype, "x0", first)
        # Overflow and the like end in a status, found from the recomputed residual.
        with np.errstate(all="ignore"):
            columns = [
                SplitColumn(b, x0, self._A.dtype.kind != "c", self._options)
                for b, x0 in zip(B, guesses, strict=True)
            ]
            parts = [part for column in columns for part in column.parts if part.needs_work]
            progress = Progress(on_progress)
            for start in range(0, len(parts), self.width):
                self._solve_together(parts[start : start + self.width], progress)
            return [column.result() for column in columns]

    def _checked(self, V: Array, dtype: np.dtype, name: str, first: int) -> Array:
        if V.shape[1] != self._A.n:
            raise VectorError(
                f"{name} has length {V.shape[1]}, but the matrix has {self._A.n} rows"
            )
        V = np.require(V, dtype, ["C", "W"])
        if not np.isfinite(V).all():
            column, row = np.argwhere(~np.isfinite(V))[0]
            raise VectorError(f"{name} holds NaN or infinity at row {row}, column {first + column}")
        return V

    def _solve_together(self, parts: list[Part], progress: Progress) -> None:
        b, scale = np.array([part.b for part in parts]), np.array([part.scale for part in parts])
        checked = Checked(self._A, b, scale)
        system = System(
            self._A.form,
            checked,
            np.array([part.target for part in parts]),
            limit=min(part.budget.share for part in parts) * len(parts),
            control=self.control,
            progress=progress,
        )
        if parts[0].x0 is not None:
            system.start_from(np.array([part.x0 for part in parts]))
        plan = planner.Plan(system, self._memory, self._options)
        planner.run(plan)
        system.finish()

        hit = (plan.used_space and self._found_space) or (plan.used_past and self._found_past)
        self._found_space &= not plan.built_anew
        for i, part in enumerate(parts):
            converged = checked.best_norms[i] <= part.target
            part.status = Status.CONVERGED if converged else system.status or Status.STAGNATED
            part.x, part.methods, part.cache_hit = checked.best_x[i], tuple(system.methods), hit
            part.history = system.history.of_column(i, system.matvecs)
            part.history[-1] = checked.best_norms[i]
            part.budget.spend(len(part.history) - 1)
            if converged and part.x.any():
                self._memory.remember(part.x.copy(), checked.best_Ax[i].copy())
