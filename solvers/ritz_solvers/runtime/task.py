"""One request: its right-hand sides, in groups that are solved together, and one set of options."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ritz_solvers.base.arrays import Array, double_type
from ritz_solvers.base.cancellation import Cancellation, Listener, ProgressReporter
from ritz_solvers.errors import OptionError, VectorError
from ritz_solvers.kernels import dense
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.verified import VerifiedIterate
from ritz_solvers.operators import Operator
from ritz_solvers.operators.base import RowWeights
from ritz_solvers.options import Method, Options
from ritz_solvers.planner import named
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.context import SolveContext
from ritz_solvers.planner.rhs import RhsComponent, RightHandSide
from ritz_solvers.planner.shifts import ShiftedSolve
from ritz_solvers.results import Column, Status


class SolveRequest:
    """It holds no matrix, so a job that waits keeps none in memory."""

    def __init__(self, options: Options, columns: int = 1, user: str = "") -> None:
        self.options, self.user = options, user
        self.cancellation = Cancellation(options.timeout)
        self.unfinished = columns
        # What the request has made for itself does not count as a cache hit.
        self.cache_hit_possible = True
        self.found_past: bool | None = None

    @property
    def is_auto(self) -> bool:
        """Then its groups, of one column each, go into a `RhsQueue`. Others are solved by `run`."""
        return self.options.method == Method.AUTO and not self.options.shifts

    def in_order(self, A: Operator, cache: MatrixCache) -> bool:
        """Whether the next group leaves work behind that those after it should wait for."""
        builds = not self.is_auto and named.builds(A, cache, self.options)
        return bool(self.options.related) or builds


class SolveTask:
    """Rows of B that belong together. Whoever solves it takes its plans one after another.

    The outcome, columns or an exception, goes to `on_done`. Nothing is done before the first plan
    is asked for, not even the conversion of B and X0 to arrays, so a waiting group costs nothing.
    """

    def __init__(
        self,
        request: SolveRequest,
        A: Operator,
        cache: MatrixCache,
        B: ArrayLike,
        X0: ArrayLike | None,
        first: int,
        on_done: Callable[[list[Column] | Exception], object],
        on_progress: Listener | None = None,
    ) -> None:
        self.request, self._given, self._first = request, (B, X0), first
        self._A, self._cache = A, cache
        self._signs = A.signs if request.options.adjoint else None  # see `adjoint.oriented`
        self._on_done, self._on_progress = on_done, on_progress
        self._columns: list[RightHandSide] | None = None
        self._parts: list[RhsComponent] = []
        self._context: SolveContext | None = None
        self._started = 0.0
        self.troubled = self.raced = False
        if request.found_past is None:
            request.found_past = bool(cache.past.pairs)

    def run(self) -> None:
        """Solve by a named method, or only wind up if the job has been interrupted."""
        with np.errstate(all="ignore"):  # overflow and the like end in a status
            try:
                if self.request.options.shifts:
                    self._run_shifts()
                    return
                while context := self.context():
                    if not context.state.status:
                        named.run(context)
                    self.finish_plan()
            except Exception as error:
                self.fail(error)

    def context(self) -> SolveContext | None:
        """The plan in hand, or the next. If there is none, the outcome has been delivered."""
        if self._columns is None:
            self._started = time.monotonic()
            self._columns = self._split()
            self._parts = [part for c in self._columns for part in c.parts if part.needs_work]
        if self._context is None and self._parts:
            self._context = self._new_plan(self._parts[: self.request.options.width])
        if self._context is None:
            self._deliver(self._results(self._columns))
        return self._context

    def finish_plan(self) -> None:
        context, request, self._context = self._context, self.request, None
        assert context
        state, verified = context.state, context.state.verified
        state.finish()
        request.cache_hit_possible &= not context.built_anew
        hit = (context.used_stored and request.cache_hit_possible) or bool(
            context.used_past and request.found_past
        )
        hit |= context.inherited
        parts, self._parts = self._parts[: state.p], self._parts[state.p :]
        for i, part in enumerate(parts):
            converged = verified.best_norms[i] <= part.target
            part.status = Status.CONVERGED if converged else state.status or Status.STAGNATED
            part.methods, part.cache_hit = tuple(state.methods), hit
            part.take(verified, i, state.history.of_column(i, state.matvecs))
            part.budget.spend(len(part.history) - 1)
            if converged and verified.best_norms[i] < verified.b_norms[i] and verified.best_Ax.size:
                # A row of a block is copied, or it would keep the whole block alive.
                pair = (
                    np.array(v[i], copy=state.p > 1) for v in (verified.best_x, verified.best_Ax)
                )
                self._cache.remember(*pair)
        self.troubled = False

    def tell(self, activity: str) -> None:
        """Say what the column is waiting for."""
        if self._on_progress:
            self._on_progress(0, 1.0, activity)

    def fail(self, error: Exception) -> None:
        self._on_done(error)

    def _run_shifts(self) -> None:
        request, self._started = self.request, time.monotonic()
        (b,), X0 = self._vectors()
        if X0 is not None:
            raise OptionError("x0 cannot be given with shifts, whose residuals must start alike")
        columns = [
            RightHandSide(b, None, False, request.options, self._weights)
            for _ in request.options.shifts
        ]
        parts = [column.parts[0] for column in columns]
        solve = ShiftedSolve(
            self._A,
            self._cache,
            request.options,
            request.cancellation,
            ProgressReporter(self._on_progress),
        )
        solve.run(parts)
        request.cache_hit_possible &= not solve.built
        for part in parts:
            part.cache_hit = solve.used_stored and request.cache_hit_possible
        self._deliver([Column.of_shifts(self._results(columns))])

    def _results(self, columns: list[RightHandSide]) -> list[Column]:
        results = [column.result(time.monotonic() - self._started) for column in columns]
        if self._signs is None:
            return results
        return [replace(result, x=self._mirrored(result.x)) for result in results]

    def _deliver(self, columns: list[Column]) -> None:
        self._columns = []  # or each b and x would stay in memory until the request's last answer
        self.request.unfinished -= len(columns)
        self._on_done(columns)

    def _mirrored(self, V: Array) -> Array:
        return V if self._signs is None else V * self._signs

    def _split(self) -> list[RightHandSide]:
        B, X0 = self._vectors()
        guesses = [None] * len(B) if X0 is None else X0
        real, options = self._A.dtype.kind != "c", self.request.options
        pairs = zip(B, guesses, strict=True)
        return [RightHandSide(b, x0, real, options, self._weights) for b, x0 in pairs]

    @property
    def _weights(self) -> RowWeights | None:
        """A named method tests the plain residual alone."""
        return self._A.row_weights if self.request.options.method == Method.AUTO else None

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

    def _new_plan(self, parts: list[RhsComponent]) -> SolveContext:
        request = self.request
        b = parts[0].b[None] if len(parts) == 1 else np.array([part.b for part in parts])
        state = IterationState(
            self._A.system,
            VerifiedIterate(self._A, b, np.array([part.scale for part in parts]), parts[0].rows),
            np.array([part.target for part in parts]),
            limit=min(part.budget.share for part in parts) * len(parts),
            cancellation=request.cancellation,
            progress=ProgressReporter(self._on_progress),
        )
        if parts[0].x0 is not None:
            state.start_from(np.array([part.x0 for part in parts]))
        context = SolveContext(state, self._cache, request.options)
        context.use_past_solutions()
        return context
