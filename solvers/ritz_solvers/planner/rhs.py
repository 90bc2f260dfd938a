"""A caller's right-hand side, as the components that a method solves for, and its result."""

import math
from dataclasses import dataclass

import numpy as np

from ritz_solvers.base.arrays import Array, Reals, zeros_like
from ritz_solvers.base.status import Status
from ritz_solvers.krylov.verified import EquilibratedTest, VerifiedIterate
from ritz_solvers.operators import Operator
from ritz_solvers.operators.base import RowWeights
from ritz_solvers.operators.equilibrated import EVEN
from ritz_solvers.options import Options
from ritz_solvers.results import Column

_TIGHTEST_BY_ATOL = 1e-10


@dataclass
class MatvecBudget:
    """The matvecs left for a column. What one of its components leaves, the other may use."""

    matvecs: int
    components: int

    @property
    def share(self) -> int:
        return self.matvecs // self.components

    def spend(self, matvecs: int) -> None:
        self.matvecs -= matvecs
        self.components -= 1


@dataclass(kw_only=True)
class RhsComponent:
    """A right-hand side of the matrix's own type and, once it is solved, its outcome."""

    b: Array
    x0: Array | None
    target: float
    scale: float
    budget: MatvecBudget
    x: Array
    history: Reals
    status: Status = Status.CONVERGED
    methods: tuple[str, ...] = ()
    cache_hit: bool = False
    rows: EquilibratedTest | None = None
    row_norm: float = 0.0
    """The residual's norm in the equilibrated test, `rows`."""

    def take(self, verified: VerifiedIterate, column: int, history: Reals) -> None:
        """Take the outcome of a solve. The history ends in the plain residual's norm."""
        self.x, self.history = verified.best_x[column], history
        history[-1], self.row_norm = verified.final_norms(column)

    @property
    def needs_work(self) -> bool:
        return bool(max(self.history[0], self.row_norm) > self.target)


class RightHandSide:
    """One column, scaled by a power of two if its size is extreme, which loses nothing.

    A complex column of a real matrix becomes two real components, so that the matrix and its
    subspace stay real. They share the tolerance and the limit on matvecs.
    """

    def __init__(
        self,
        A: Operator,
        b: Array,
        x0: Array | None,
        options: Options,
        row_weights: RowWeights | None = None,
        *,
        split: bool = True,
    ) -> None:
        """`row_weights` adds the equilibrated test. Without `split`, b stays one component."""
        self._norm, self._scale = A.vectors.norm(b), 1.0
        if self._norm and not 1e-3 < self._norm < 1e4:
            largest = A.vectors.largest(b)
            self._scale = math.ldexp(1, math.frexp(largest)[1] - 1)
            b, x0 = self._scaled(b), None if x0 is None else self._scaled(x0)
            self._norm = A.vectors.norm(b)
        self._target = max(options.rtol * self._norm, options.atol / self._scale, math.ulp(0))

        pieces = [(b, x0)]
        if split and A.dtype.kind != "c" and b.dtype.kind == "c":
            pieces = [(f(b).copy(), None if x0 is None else f(x0)) for f in (np.real, np.imag)]
        busy = 1 if len(pieces) == 1 else sum(not A.vectors.is_zero(v) for v, _ in pieces)
        # A little under 1 / sqrt(2) each, unless x = 0 will do for the whole.
        share = 0.707 if busy == 2 and self._target < self._norm else 1
        budget, rows = MatvecBudget(options.matvec_limit(len(b)), 0), None
        if row_weights is not None and self._target < self._norm:
            # `atol` is in the units of the largest rows, and says little of the others.
            tolerance = max(options.rtol or _TIGHTEST_BY_ATOL, self._target / self._norm)
            rows = EquilibratedTest.of(A, b, row_weights, self._target, tolerance, share)
        self.components = [
            RhsComponent(
                b=piece,
                x0=guess,
                target=share * self._target,
                scale=self._scale,
                budget=budget,
                x=zeros_like(piece),
                history=np.array([self._norm if piece is b else A.vectors.norm(piece)]),
                rows=rows,
                row_norm=rows.norm(piece) if rows and piece is not b else 0.0,
            )
            for piece, guess in pieces
        ]
        budget.components = sum(component.needs_work for component in self.components)

    def result(self, seconds: float) -> Column:
        """Join the components' outcomes, and undo the scaling."""
        first, *others = self.components
        x, history = first.x, first.history
        for second in others:
            x = x + 1j * second.x
            before, after = np.hypot(history, second.history[0]), second.history[1:]
            history = np.concatenate([before, np.hypot(history[-1], after)])
        failures = (
            component.status
            for component in self.components
            if component.status is not Status.CONVERGED
        )
        methods = dict.fromkeys(
            str(name) for component in self.components for name in component.methods
        )
        rows = first.rows
        row_norm = math.hypot(*(component.row_norm for component in self.components))
        as_it_is = self._scale == 1 and x.flags.c_contiguous and x.flags.writeable
        return Column(
            x=x if as_it_is else np.multiply(x, self._scale, order="C"),
            equilibrated_residual=row_norm / rows.b_norm if rows else None,
            rows_converged=not rows or row_norm / rows.b_norm <= EVEN * rows.tolerance,
            status=Status.CONVERGED if history[-1] <= self._target else next(failures),
            residual=float(history[-1]) / (self._norm or 1),
            history=history / (self._norm or 1),
            methods=tuple(methods) or ("none",),
            cache_hit=any(component.cache_hit for component in self.components),
            seconds=seconds,
        )

    def _scaled(self, v: Array) -> Array:
        return v if self._scale == 1 else (v.view(np.float64) / self._scale).view(v.dtype)
