"""What a solve returns, and what it reports on the way."""

from dataclasses import dataclass, field
from enum import Enum

from ritz_proto.arrays import Array


class Status(Enum):
    """Why the solve of a column ended."""

    CONVERGED = "converged"
    MAX_MATVECS = "max_matvecs"
    TIMEOUT = "timeout"
    STAGNATED = "stagnated"
    BREAKDOWN = "breakdown"


_ADVICE = {
    Status.MAX_MATVECS: "it reached max_matvecs; raise that, or go on from x0=result.x",
    Status.TIMEOUT: "it ran out of time; raise timeout, or go on from x0=result.x",
    Status.STAGNATED: (
        "the residual stopped falling; the matrix may be singular, the tolerance below what "
        "rounding allows, or m and k too small"
    ),
    Status.BREAKDOWN: "the method broke down or overflowed; try another, or rescale the system",
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Column:
    """The outcome for one right-hand side."""

    status: Status
    residual: float
    """||b - A x|| / ||b||, recomputed from x in double precision."""
    matvecs: int
    method: str
    """The methods that ran, in order, joined by "+"."""
    cache_hit: bool
    history: Array = field(repr=False)
    """The relative residual at the start and after each product. The last is `residual`."""

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The outcome for all right-hand sides of a call. `x` is shaped like b."""

    x: Array
    columns: tuple[Column, ...]

    @property
    def converged(self) -> bool:
        return all(column.converged for column in self.columns)

    @property
    def residual(self) -> float:
        """The largest of the columns."""
        return max(column.residual for column in self.columns)

    @property
    def matvecs(self) -> int:
        """Every product with A that the request caused, checks included."""
        return sum(column.matvecs for column in self.columns)

    @property
    def method(self) -> str:
        """The methods that ran, joined by "+", or "none" if none had to."""
        names = (name for column in self.columns for name in column.method.split("+"))
        return "+".join(dict.fromkeys(name for name in names if name != "none")) or "none"

    @property
    def cache_hit(self) -> bool:
        """Whether work stored by another request was used."""
        return any(column.cache_hit for column in self.columns)

    def __repr__(self) -> str:
        return (
            f"Result(converged={self.converged}, residual={self.residual:.2e}, "
            f"matvecs={self.matvecs}, method={self.method!r}, cache_hit={self.cache_hit})"
        )


@dataclass(frozen=True, kw_only=True)
class Progress:
    """News of one column: it is being solved or, if `done`, has been answered."""

    column: int
    matvecs: int
    residual: float
    done: bool


def explain_failure(result: Result) -> str:
    """Why a result is not converged, and what to try."""
    failed = [i for i, column in enumerate(result.columns) if not column.converged]
    first = result.columns[failed[0]]
    subject = "the solve did not converge"
    if len(result.columns) > 1:
        subject = f"{len(failed)} of {len(result.columns)} columns did not converge, "
        subject += f"first column {failed[0]}"
    facts = f"residual {first.residual:.2e} after {first.matvecs} products"
    return f"{subject} ({facts}): {_ADVICE[first.status]}"
