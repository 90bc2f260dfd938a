"""What a solve returns."""

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from ritz_solvers.base.arrays import Array, Reals


class Status(Enum):
    CONVERGED = "converged"
    MAX_MATVECS = "max_matvecs"
    TIMEOUT = "timeout"
    STAGNATED = "stagnated"
    BREAKDOWN = "breakdown"
    CANCELLED = "cancelled"


@dataclass(frozen=True, kw_only=True, eq=False)
class Column:
    """The outcome for one right-hand side."""

    x: Array
    status: Status
    residual: float
    """||b - A x|| / ||b||, recomputed from x."""
    history: Reals
    """The relative residual, as the method estimated it, at the start and after each product."""
    methods: tuple[str, ...]
    cache_hit: bool
    equilibrated_residual: float | None = None
    """||D (b - A x)|| / ||D b||, where D equilibrates the rows, if `auto` has had to test that."""
    rows_converged: bool = True
    """False if that is over ten times the tolerance: x may be wrong, whatever `status` says."""
    seconds: float = 0.0
    """From the start of its solve to the end."""
    shifted: tuple["Column", ...] = ()
    """With shifts, the outcome for each. This one then only sums them up, and has no x."""

    @staticmethod
    def of_shifts(columns: "list[Column]") -> "Column":
        worst = max(
            columns, key=lambda column: (column.status is not Status.CONVERGED, column.residual)
        )
        history = np.full(1 + sum(column.matvecs for column in columns), worst.residual)
        return replace(worst, x=np.zeros(0), history=history, shifted=tuple(columns))

    @property
    def each(self) -> tuple["Column", ...]:
        return self.shifted or (self,)

    @property
    def matvecs(self) -> int:
        return len(self.history) - 1

    @property
    def method(self) -> str:
        return "+".join(self.methods)


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """The outcome for all right-hand sides of a call."""

    x: Array
    columns: tuple[Column, ...]

    @property
    def converged(self) -> bool:
        return all(column.status is Status.CONVERGED for column in self.columns)

    @property
    def residual(self) -> float:
        return max(column.residual for column in self.columns)

    @property
    def matvecs(self) -> int:
        return sum(column.matvecs for column in self.columns)

    @property
    def method(self) -> str:
        return "+".join(dict.fromkeys(name for c in self.columns for name in c.methods))

    @property
    def cache_hit(self) -> bool:
        return any(column.cache_hit for column in self.columns)
