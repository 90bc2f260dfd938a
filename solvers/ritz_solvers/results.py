"""What a solve returns."""

from dataclasses import dataclass
from enum import Enum

from ritz_solvers.arrays import Array, Reals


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
    seconds: float = 0.0
    """From the start of its solve to the end."""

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
