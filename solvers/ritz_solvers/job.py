"""One request: its right-hand sides, in groups that are solved together, and one set of options."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ritz_solvers.arrays import Array, double_type
from ritz_solvers.checked import Checked
from ritz_solvers.control import Control, Listener, Progress
from ritz_solvers.errors import OptionError, VectorError
from ritz_solvers.kernels import dense
from ritz_solvers.memory import Memory
from ritz_solvers.operators import Operator
from ritz_solvers.operators.base import RowWeights
from ritz_solvers.options import Method, Options
from ritz_solvers.parts import Part, SplitColumn
from ritz_solvers.planner import named
from ritz_solvers.planner.plan import Plan
from ritz_solvers.planner.shifts import ShiftedSolve
from ritz_solvers.results import Column, Status
from ritz_solvers.system import System


class Job:
    """It holds no matrix, so a job that waits keeps none in memory."""

    def __init__(self, options: Options, columns: int = 1, user: str = "") -> None:
        self.options, self.user = options, user
        self.control = Control(options.timeout)
        self.unfinished = columns
        # What the request has made for itself does not count as a cache hit.
        self.found_stored = True
        self.found_past: bool | None = None

    @property
    def is_auto(self) -> bool:
        """Then its groups, of one column each, go into a `Line`. Others are solved by `run`."""
        return self.options.method == Method.AUTO and not self.options.shifts

    def in_order(self, A: Operator, memory: Memory) -> bool:
        """Whether the next group leaves work behind that those after it should wait for."""
        builds = not self.is_auto and named.builds(A, memory, self.options)
        return bool(self.options.related) or builds


class Group:
    """Rows of B that belong together. Whoever solves it takes its plans one after another.

    The outcome, columns or an exception, goes to `on_done`. Nothing is done before the first plan
    is asked for, not even the conversion of B and X0 to arrays, so a waiting group costs nothing.
    """

    def __init__(
        self,
        job: Job,
        A: Operator,
        memory: Memory,
        B: ArrayLike,
        X0: ArrayLike | None,
        first: int,
        on_done: Callable[[list[Column] | Exception], object],
        on_progress: Listener | None = None,
    ) -> None:
        self.job, self._given, self._first = job, (B, X0), first
        self._A, self._memory = A, memory
        self._signs = A.signs if job.options.adjoint else None  # see `adjoint.oriented`
        self._on_done, self._on_progress = on_done, on_progress
        self._columns: list[SplitColumn] | None = None
        self._parts: list[Part] = []
        self._plan: Plan | None = None
        self._started = 0.0
        self.troubled = self.raced = False
        if job.found_past is None:
            job.found_past = bool(memory.past.pairs)

    def run(self) -> None:
        """Solve by a named method, or only wind up if the job has been interrupted."""
        with np.errstate(all="ignore"):  # overflow and the like end in a status
            try:
                if self.job.options.shifts:
                    self._run_shifts()
                    return
                while plan := self.plan():
                    if not plan.system.status:
                        named.run(plan)
                    self.finish_plan()
            except Exception as error:
                self.fail(error)

    def plan(self) -> Plan | None:
        """The plan in hand, or the next. If there is none, the outcome has been delivered."""
        if self._columns is None:
            self._started = time.monotonic()
            self._columns = self._split()
            self._parts = [part for c in self._columns for part in c.parts if part.needs_work]
        if self._plan is None and self._parts:
            self._plan = self._new_plan(self._parts[: self.job.options.width])
        if self._plan is None:
            self._deliver(self._results(self._columns))
        return self._plan

    def finish_plan(self) -> None:
        plan, job, self._plan = self._plan, self.job, None
        assert plan
        system, checked = plan.system, plan.system.checked
        system.finish()
        job.found_stored &= not plan.built_anew
        hit = (plan.used_stored and job.found_stored) or bool(plan.used_past and job.found_past)
        hit |= plan.inherited
        parts, self._parts = self._parts[: system.p], self._parts[system.p :]
        for i, part in enumerate(parts):
            converged = checked.best_norms[i] <= part.target
            part.status = Status.CONVERGED if converged else system.status or Status.STAGNATED
            part.methods, part.cache_hit = tuple(system.methods), hit
            part.take(checked, i, system.history.of_column(i, system.matvecs))
            part.budget.spend(len(part.history) - 1)
            if converged and checked.best_norms[i] < checked.b_norms[i] and checked.best_Ax.size:
                # A row of a block is copied, or it would keep the whole block alive.
                pair = (
                    np.array(v[i], copy=system.p > 1) for v in (checked.best_x, checked.best_Ax)
                )
                self._memory.remember(*pair)
        self.troubled = False

    def tell(self, activity: str) -> None:
        """Say what the column is waiting for."""
        if self._on_progress:
            self._on_progress(0, 1.0, activity)

    def fail(self, error: Exception) -> None:
        self._on_done(error)

    def _run_shifts(self) -> None:
        job, self._started = self.job, time.monotonic()
        (b,), X0 = self._vectors()
        if X0 is not None:
            raise OptionError("x0 cannot be given with shifts, whose residuals must start alike")
        columns = [
            SplitColumn(b, None, False, job.options, self._weights) for _ in job.options.shifts
        ]
        parts = [column.parts[0] for column in columns]
        solve = ShiftedSolve(
            self._A, self._memory, job.options, job.control, Progress(self._on_progress)
        )
        solve.run(parts)
        job.found_stored &= not solve.built
        for part in parts:
            part.cache_hit = solve.used_stored and job.found_stored
        self._deliver([Column.of_shifts(self._results(columns))])

    def _results(self, columns: list[SplitColumn]) -> list[Column]:
        results = [column.result(time.monotonic() - self._started) for column in columns]
        if self._signs is None:
            return results
        return [replace(result, x=self._mirrored(result.x)) for result in results]

    def _deliver(self, columns: list[Column]) -> None:
        self._columns = []  # or each b and x would stay in memory until the request's last answer
        self.job.unfinished -= len(columns)
        self._on_done(columns)

    def _mirrored(self, V: Array) -> Array:
        return V if self._signs is None else V * self._signs

    def _split(self) -> list[SplitColumn]:
        B, X0 = self._vectors()
        guesses = [None] * len(B) if X0 is None else X0
        real, options = self._A.dtype.kind != "c", self.job.options
        pairs = zip(B, guesses, strict=True)
        return [SplitColumn(b, x0, real, options, self._weights) for b, x0 in pairs]

    @property
    def _weights(self) -> RowWeights | None:
        """A named method tests the plain residual alone."""
        return self._A.row_weights if self.job.options.method == Method.AUTO else None

    def _vectors(self) -> tuple[Array, Array | None]:
        B, X0 = self._given
        B, X0 = np.asarray(B), None if X0 is None else np.asarray(X0)
        dtype = double_type(np.result_type(self._A.dtype, B, B if X0 is None else X0))
        B = self._checked(B, dtype, "the right-hand side")
        return B, None if X0 is None else self._checked(X0, dtype, "x0")

    def _checked(self, V: Array, dtype: np.dtype[Any], name: str) -> Array:
        if V.shape[1] != (n := self._A.n):
            raise VectorError(f"{name} has length {V.shape[1]}, but the matrix has {n} rows")
        if V.dtype != dtype or not (V.flags.c_contiguous and V.flags.writeable):
            V = np.array(V, dtype, order="C")
        if not math.isfinite(dense.norm(V.reshape(-1))) and not np.isfinite(V).all():
            column, row = np.argwhere(~np.isfinite(V))[0]
            where = f"at row {row}, column {self._first + column}"
            raise VectorError(f"{name} holds NaN or infinity {where}")
        return self._mirrored(V)

    def _new_plan(self, parts: list[Part]) -> Plan:
        job = self.job
        b = parts[0].b[None] if len(parts) == 1 else np.array([part.b for part in parts])
        system = System(
            self._A.form,
            Checked(self._A, b, np.array([part.scale for part in parts]), parts[0].rows),
            np.array([part.target for part in parts]),
            limit=min(part.budget.share for part in parts) * len(parts),
            control=job.control,
            progress=Progress(self._on_progress),
        )
        if parts[0].x0 is not None:
            system.start_from(np.array([part.x0 for part in parts]))
        plan = Plan(system, self._memory, job.options)
        plan.use_past_solutions()
        return plan
