"""What a solve returns, and what it reports on the way."""

from dataclasses import dataclass, field
from enum import Enum
from typing import TYPE_CHECKING

from ritz import plots, printing
from ritz_proto.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Status(Enum):
    """Why the solve of a column ended."""

    CONVERGED = "converged"
    MAX_MATVECS = "max_matvecs"
    TIMEOUT = "timeout"
    STAGNATED = "stagnated"
    BREAKDOWN = "breakdown"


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
    equilibrated_residual: float | None = None
    """||D (b - A x)|| / ||D b||, where D equilibrates the rows, if `auto` has had to test that."""
    rows_converged: bool = True
    """False if that is over ten times the tolerance: x may be wrong, whatever `status` says."""

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The outcome for all right-hand sides of a call. `x` is shaped like b.

    With `shifts`, `x` has a leading axis for them, and `columns` has those of each shift in turn.
    """

    x: Array
    columns: tuple[Column, ...]
    shifts: tuple[complex, ...] | None = None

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

    @property
    def labels(self) -> list[str]:
        """A name for each of the `columns`."""
        if self.shifts is None:
            return [f"column {i}" for i in range(len(self.columns))]
        p = len(self.columns) // len(self.shifts)
        names = (f"shift {s if s.imag else s.real:g}" for s in self.shifts)
        return [name + f", column {i}" * (p > 1) for name in names for i in range(p)]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each column's residual against its products, with Matplotlib."""
        return plots.convergence(self, ax)

    def __str__(self) -> str:
        return f"{printing.summary(self)}\n{complaint_about(self)}".rstrip()

    def _repr_html_(self) -> str:
        return printing.result_html(self, complaint_about(self))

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
    activity: str = ""
    """The set-up that it waits for, and how far that has got, such as "factorising, 40%"."""


def complaint_about(result: Result, *, command_line: bool = False) -> str:
    """What a user should be warned of, or nothing."""
    if result.converged:
        return _explain_doubt(result)
    return _explain_failure(result, command_line)


def _explain_doubt(result: Result) -> str:
    """Why a converged result may still be wrong, or nothing."""
    doubtful = [c.equilibrated_residual or 0.0 for c in result.columns if not c.rows_converged]
    return (
        "x may be wrong: the residual meets the tolerance only as large rows hide the others. "
        f"With the rows equilibrated it is {max(doubtful):.2e}, and could not be lowered: the "
        "matrix may be singular, or a limit may have ended the solve"
        if doubtful
        else ""
    )


def _explain_failure(result: Result, command_line: bool) -> str:
    """Why a result is not converged, and what to try."""
    failed = [i for i, column in enumerate(result.columns) if not column.converged]
    first = result.columns[failed[0]]
    subject = "the solve did not converge"
    if len(result.columns) > 1:
        subject = f"{len(failed)} of {len(result.columns)} columns did not converge, "
        subject += f"first {result.labels[failed[0]]}"
    facts = f"residual {first.residual:.2e} after {printing.products(first.matvecs)}"
    return f"{subject} ({facts}): {_advice(first, bool(result.shifts), command_line)}"


def _advice(column: Column, has_shifts: bool, command_line: bool) -> str:
    def spelt(option: str) -> str:
        return "--" + option.replace("_", "-") if command_line else option

    auto = f"leaving {spelt('method')} and {spelt('preconditioner')} at auto"
    if column.status is Status.BREAKDOWN:
        return f"the method broke down or overflowed; try {auto}, or rescale the system"
    if column.status is not Status.STAGNATED:
        limit = spelt(column.status.value)
        onward = "" if command_line or has_shifts else ", or go on from x0=result.x"
        cause = (
            "it ran out of time" if column.status is Status.TIMEOUT else "it ran out of products"
        )
        return f"{cause}; raise {limit}{onward}"
    if column.residual < 1e-11 or ("direct" in column.method and column.residual < 1e-2):
        reach = f"{spelt('rtol')} to {10 * column.residual:.0e}"
        return (
            f"the residual stopped falling where rounding limits it for this matrix; raise {reach}"
        )
    if has_shifts:
        cause = "the shift may be an eigenvalue, or need a preconditioner and a solve of its own"
    else:
        cause = f"the matrix may be singular, or else try {auto}, or larger m and k"
    return f"the residual stopped falling; {cause}"
