"""A caller's column as the vectors that a method sees, and back again."""

import math
from dataclasses import dataclass

import numpy as np

from ritz_solvers.arrays import Array, Reals, zeros_like
from ritz_solvers.checked import Checked, RowTest
from ritz_solvers.kernels import dense
from ritz_solvers.operators.base import RowWeights
from ritz_solvers.operators.equilibrated import EVEN
from ritz_solvers.options import Options
from ritz_solvers.results import Column, Status

_TIGHTEST_BY_ATOL = 1e-10


@dataclass
class Budget:
    """A column's products. What one of its parts leaves, the other may use."""

    matvecs: int
    parts: int

    @property
    def share(self) -> int:
        return self.matvecs // self.parts

    def spend(self, matvecs: int) -> None:
        self.matvecs -= matvecs
        self.parts -= 1


@dataclass(kw_only=True)
class Part:
    """A right-hand side of the matrix's own type and, once solved, its outcome."""

    b: Array
    x0: Array | None
    target: float
    scale: float
    budget: Budget
    x: Array
    history: Reals
    status: Status = Status.CONVERGED
    methods: tuple[str, ...] = ()
    cache_hit: bool = False
    rows: RowTest | None = None
    row_norm: float = 0.0
    """The residual's norm in that test."""

    def take(self, checked: Checked, column: int, history: Reals) -> None:
        """Take the outcome of a solve. The history ends in the plain residual's norm."""
        self.x, self.history = checked.best_x[column], history
        history[-1], self.row_norm = checked.final_norms(column)

    @property
    def needs_work(self) -> bool:
        return bool(max(self.history[0], self.row_norm) > self.target)


class SplitColumn:
    """One column, scaled by a power of two if its size is extreme, which loses nothing.

    A complex column of a real matrix becomes two real parts, so that the matrix and its space stay
    real. The parts share the tolerance and the work limit.
    """

    def __init__(
        self,
        b: Array,
        x0: Array | None,
        real_matrix: bool,
        options: Options,
        row_weights: RowWeights | None = None,
    ) -> None:
        """With `row_weights`, the equilibrated residual is tested too."""
        self._norm, self._scale = dense.norm(b), 1.0
        if self._norm and not 1e-3 < self._norm < 1e4:
            reals = b.view(np.float64)
            largest = float(max(reals.max(), -reals.min()))
            self._scale = math.ldexp(1, math.frexp(largest)[1] - 1)
            b, x0 = self._scaled(b), None if x0 is None else self._scaled(x0)
            self._norm = dense.norm(b)
        self._target = max(options.rtol * self._norm, options.atol / self._scale, math.ulp(0))

        pieces = [(b, x0)]
        if real_matrix and b.dtype.kind == "c":
            pieces = [(f(b).copy(), None if x0 is None else f(x0)) for f in (np.real, np.imag)]
        busy = 1 if len(pieces) == 1 else sum(bool(piece.any()) for piece, _ in pieces)
        # A little under 1 / sqrt(2) each, unless x = 0 will do for the whole.
        share = 0.707 if busy == 2 and self._target < self._norm else 1
        budget, rows = Budget(options.matvec_limit(len(b)), 0), None
        if row_weights is not None and self._target < self._norm:
            # `atol` is in the units of the largest rows, and says little of the others.
            tolerance = max(options.rtol or _TIGHTEST_BY_ATOL, self._target / self._norm)
            rows = RowTest.of(b, row_weights, self._target, tolerance, share)
        self.parts = [
            Part(
                b=piece,
                x0=guess,
                target=share * self._target,
                scale=self._scale,
                budget=budget,
                x=zeros_like(piece),
                history=np.array([self._norm if piece is b else dense.norm(piece)]),
                rows=rows,
                row_norm=rows.norm(piece) if rows and piece is not b else 0.0,
            )
            for piece, guess in pieces
        ]
        budget.parts = sum(part.needs_work for part in self.parts)

    def result(self, seconds: float) -> Column:
        first, *others = self.parts
        x, history = first.x, first.history
        for second in others:
            x = x + 1j * second.x
            before, after = np.hypot(history, second.history[0]), second.history[1:]
            history = np.concatenate([before, np.hypot(history[-1], after)])
        failures = (part.status for part in self.parts if part.status is not Status.CONVERGED)
        methods = dict.fromkeys(str(name) for part in self.parts for name in part.methods)
        rows, row_norm = first.rows, math.hypot(*(part.row_norm for part in self.parts))
        as_it_is = self._scale == 1 and x.flags.c_contiguous and x.flags.writeable
        return Column(
            x=x if as_it_is else np.multiply(x, self._scale, order="C"),
            equilibrated_residual=row_norm / rows.b_norm if rows else None,
            rows_converged=not rows or row_norm / rows.b_norm <= EVEN * rows.tolerance,
            status=Status.CONVERGED if history[-1] <= self._target else next(failures),
            residual=float(history[-1]) / (self._norm or 1),
            history=history / (self._norm or 1),
            methods=tuple(methods) or ("none",),
            cache_hit=any(part.cache_hit for part in self.parts),
            seconds=seconds,
        )

    def _scaled(self, v: Array) -> Array:
        return v if self._scale == 1 else (v.view(np.float64) / self._scale).view(v.dtype)
