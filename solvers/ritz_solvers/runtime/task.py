"""The unit of work: one column of a request, or one block of columns for a block method."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ritz_solvers.base.arrays import Array, double_type
from ritz_solvers.base.clock import Stopwatch
from ritz_solvers.base.progress import ProgressReporter
from ritz_solvers.base.status import Status
from ritz_solvers.errors import VectorError
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.verified import VerifiedIterate
from ritz_solvers.operators import Operator
from ritz_solvers.operators.base import RowWeights
from ritz_solvers.planner import named
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.context import SolveContext
from ritz_solvers.planner.rhs import RhsComponent, RightHandSide
from ritz_solvers.preconditioners import AUTO
from ritz_solvers.results import Column
from ritz_solvers.runtime.request import Listener, SolveRequest


class SolveTask:
    """Columns that are solved together, given as the rows of B.

    Its solver asks for one `context` after another, finishes each, and then calls `deliver`.
    Nothing is done before the first is asked for, not even the conversion of B and X0 to arrays, so
    a waiting task costs nothing.
    """

    def __init__(
        self,
        request: SolveRequest,
        A: Operator,
        cache: MatrixCache,
        B: ArrayLike,
        X0: ArrayLike | None,
        first: int,
        listener: Listener,
    ) -> None:
        self.request, self._given, self._first = request, (B, X0), first
        self.A, self.cache = A, cache
        self._signs = A.signs if request.options.adjoint else None  # see `adjoint.oriented`
        self._listener, self._on_progress = listener, partial(listener.progressed, first)
        self._columns: list[RightHandSide] | None = None
        self._components: list[RhsComponent] = []
        self._context: SolveContext | None = None
        self._watch = Stopwatch()
        self.needs_fallback = False
        """Whether it has left a batch for being too slow there."""
        self.has_iterated_unplanned = False
        self._on_iterate: Callable[[Array], object] | None = None
        if request.had_past_solutions is None:
            request.had_past_solutions = bool(cache.past.pairs)

    def show_iterates(self, callback: Callable[[Array], object]) -> None:
        """Pass on the iterate after each cycle. That keeps the column out of batches."""
        self._on_iterate, self.needs_fallback = callback, True

    def run(self) -> None:
        """Solve by a named method, or only give the answers if the request has been interrupted."""
        with np.errstate(all="ignore"):  # overflow and the like end in a status
            try:
                self._run()
            except Exception as error:
                self.fail(error)

    def context(self) -> SolveContext | None:
        """The solve in hand, or the next. None once all components are solved."""
        if self._columns is None:
            self._watch, self._columns = Stopwatch(), self._split()
            self._components = [
                component
                for c in self._columns
                for component in c.components
                if component.needs_work
            ]
        if self._context is None and self._components:
            self._context = self._new_context(self._components[: self.request.options.width])
        return self._context

    def deliver(self) -> None:
        """Give the listener the answers, once there is no `context` left."""
        self._deliver(self._results(self._columns or []))

    def finish_context(self) -> None:
        """Take the outcome of the solve in hand, and keep its solutions as past ones."""
        context, request = self._context, self.request
        self._context = None
        assert context
        state, verified = context.state, context.state.verified
        state.finish()
        request.cache_hit_possible &= not context.built_anew
        hit = context.inherited or (context.used_stored and request.cache_hit_possible)
        hit |= context.used_past and bool(request.had_past_solutions)
        components, self._components = self._components[: state.p], self._components[state.p :]
        for i, component in enumerate(components):
            converged = verified.best_norms[i] <= component.target
            component.status = Status.CONVERGED if converged else state.status or Status.STAGNATED
            component.methods, component.cache_hit = tuple(state.methods), hit
            component.take(verified, i, state.history.of_column(i, state.matvecs))
            component.budget.spend(len(component.history) - 1)
            if converged and verified.best_norms[i] < verified.b_norms[i] and verified.best_Ax.size:
                # A row of a block is copied, or it would keep the whole block alive.
                x, Ax = (
                    np.array(v[i], copy=state.p > 1) for v in (verified.best_x, verified.best_Ax)
                )
                self.cache.add_solution(x, Ax, self.A.vectors)
        self.needs_fallback = False

    def report_waiting(self, activity: str) -> None:
        """Tell the listener which set-up the column is waiting for."""
        self._on_progress(0, 1.0, activity)

    def fail(self, error: Exception) -> None:
        """Give the listener an error in place of the answers. That ends the whole request."""
        self._listener.failed(error)
        self.request.cancellation.cancelled = True

    def _run(self) -> None:
        while context := self.context():
            if not context.state.status:
                named.run(context)
            self.finish_context()
        self.deliver()

    def _results(self, columns: list[RightHandSide]) -> list[Column]:
        return self._mirrored_results([column.result(self._watch.seconds) for column in columns])

    def _mirrored_results(self, results: list[Column]) -> list[Column]:
        """The results for A^H x = b, if A (S x) = S b has been solved in its place."""
        if self._signs is None:
            return results
        return [replace(result, x=self._mirrored(result.x)) for result in results]

    def _deliver(self, columns: list[Column]) -> None:
        self._columns = []  # or each b and x would stay in memory until the request's last answer
        self.request.unfinished -= len(columns)
        self._listener.answered(self._first, columns)
        self._first += len(columns)

    def _mirrored(self, V: Array) -> Array:
        return V if self._signs is None else V * self._signs

    def _split(self) -> list[RightHandSide]:
        B, X0 = self._vectors()
        guesses = [None] * len(B) if X0 is None else X0
        options = self.request.options
        pairs = zip(B, guesses, strict=True)
        return [RightHandSide(self.A, b, x0, options, self._weights) for b, x0 in pairs]

    @property
    def _weights(self) -> RowWeights | None:
        """The row weights for the equilibrated test, which only `auto` makes."""
        return self.A.row_weights if self.request.options.method == AUTO else None

    def _vectors(self) -> tuple[Array, Array | None]:
        B, X0 = self._given
        B, X0 = np.asarray(B), None if X0 is None else np.asarray(X0)
        dtype = double_type(np.result_type(self.A.dtype, B, B if X0 is None else X0))
        B = self._validated(B, dtype, "the right-hand side")
        return B, None if X0 is None else self._validated(X0, dtype, "x0")

    def _validated(self, V: Array, dtype: np.dtype[Any], name: str) -> Array:
        """The vectors as the kernels need them, or an error that says what is wrong."""
        if V.shape[1] != (n := self.A.n):
            raise VectorError(f"{name} has length {V.shape[1]}, but the matrix has {n} rows")
        if V.dtype != dtype or not (V.flags.c_contiguous and V.flags.writeable):
            V = np.array(V, dtype, order="C")
        if not math.isfinite(self.A.vectors.norm(V.reshape(-1))) and not np.isfinite(V).all():
            column, row = np.argwhere(~np.isfinite(V))[0]
            where = f"at row {row}, column {self._first + column}"
            raise VectorError(f"{name} holds NaN or infinity {where}")
        return self._mirrored(V)

    def _new_context(self, components: list[RhsComponent]) -> SolveContext:
        request = self.request
        b = (
            components[0].b[None]
            if len(components) == 1
            else np.array([component.b for component in components])
        )
        state = IterationState(
            self.A.system,
            VerifiedIterate(
                self.A,
                b,
                np.array([component.scale for component in components]),
                components[0].rows,
            ),
            np.array([component.target for component in components]),
            limit=min(component.budget.share for component in components) * len(components),
            cancellation=request.cancellation,
            progress=ProgressReporter(self._on_progress),
        )
        if callback := self._on_iterate:
            state.on_cycle = lambda x: callback(self._mirrored(x[0] * components[0].scale))
        if components[0].x0 is not None:
            state.start_from(np.array([component.x0 for component in components]))
        context = SolveContext(state, self.cache, request.options)
        context.use_past_solutions()
        return context
