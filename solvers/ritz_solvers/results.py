"""What a solve returns."""

from dataclasses import dataclass, replace

import numpy as np

from ritz_solvers.base.arrays import Array, Reals
from ritz_solvers.base.status import Status


@dataclass(frozen=True, kw_only=True, eq=False)
class Column:
    """The outcome for one right-hand side. It has the fields of `ritz.Column`, and its own x.

    Examples
    --------
    >>> from ritz_solvers import Solver
    >>> (column,) = Solver([[2.0, 0], [0, 4]]).solve([2, 2]).columns
    >>> column.converged, column.x
    (True, array([1. , 0.5]))
    """

    x: Array
    """The solution, or the best iterate if the solve has not converged."""
    status: Status
    """Why the solve ended."""
    residual: float
    """||b - A x|| / ||b||, recomputed from x."""
    history: Reals
    """The relative residual, as the method estimated it, at the start and after each matvec."""
    methods: tuple[str, ...]
    """The methods that ran, in order."""
    cache_hit: bool
    """Whether it used work that an earlier call had stored."""
    equilibrated_residual: float | None = None
    """||D (b - A x)|| / ||D b||, where D equilibrates the rows, if `auto` has had to test that."""
    rows_converged: bool = True
    """False if that is over ten times the tolerance: x may be wrong, whatever `status` says."""
    seconds: float = 0.0
    """The time from the start of its solve to the end."""
    shifted: tuple["Column", ...] = ()
    """Inside the solvers, the outcome for each shift. This one then only sums them up."""

    @staticmethod
    def of_shifts(columns: "list[Column]") -> "Column":
        """One column that holds the outcomes for all shifts, with the status of the worst."""
        worst = max(columns, key=lambda column: (not column.converged, column.residual))
        history = np.full(1 + sum(column.matvecs for column in columns), worst.residual)
        return replace(worst, x=np.zeros(0), history=history, shifted=tuple(columns))

    @property
    def converged(self) -> bool:
        """Whether the residual meets the tolerance."""
        return self.status is Status.CONVERGED

    @property
    def each(self) -> tuple["Column", ...]:
        """The outcome for each shift, or this one alone."""
        return self.shifted or (self,)

    @property
    def matvecs(self) -> int:
        """The products with A that it took, checks included."""
        return len(self.history) - 1

    @property
    def method(self) -> str:
        """The methods that ran, joined by "+"."""
        return "+".join(self.methods)


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """The outcome for all right-hand sides of a call. It has the fields of `ritz.Result`.

    Examples
    --------
    >>> from ritz_solvers import Solver
    >>> solution = Solver([[2.0, 0], [0, 4]]).solve([[2, 4], [2, 4]])
    >>> solution.converged, solution.x.shape, solution.method
    (True, (2, 2), 'direct')
    """

    x: Array
    """The solutions, shaped like b. With `shifts`, it has a leading axis for them."""
    columns: tuple[Column, ...]
    """The outcome for each column. With `shifts`, those of each shift in turn."""
    shifts: tuple[complex, ...] | None = None
    """The shifts that were asked for, if any."""

    @property
    def converged(self) -> bool:
        """Whether every column has converged."""
        return all(column.converged for column in self.columns)

    @property
    def residual(self) -> float:
        """The largest relative residual of the columns."""
        return max(column.residual for column in self.columns)

    @property
    def matvecs(self) -> int:
        """The products with A that the call took, checks included."""
        return sum(column.matvecs for column in self.columns)

    @property
    def method(self) -> str:
        """The methods that ran, joined by "+", or "none" if none had to."""
        names = (name for column in self.columns for name in column.methods if name != "none")
        return "+".join(dict.fromkeys(names)) or "none"

    @property
    def cache_hit(self) -> bool:
        """Whether any column used work that an earlier call had stored."""
        return any(column.cache_hit for column in self.columns)

    @property
    def labels(self) -> list[str]:
        """A name for each of the `columns`."""
        if self.shifts is None:
            return [f"column {i}" for i in range(len(self.columns))]
        count = len(self.columns) // len(self.shifts)
        suffixes = [f", column {i}" for i in range(count)] if count > 1 else [""]
        return [f"shift {s if s.imag else s.real:g}{end}" for s in self.shifts for end in suffixes]


@dataclass(frozen=True, kw_only=True)
class Progress:
    """A report on one column, for the option `progress`. It has the fields of `ritz.Progress`.

    Examples
    --------
    >>> from ritz_solvers import Solver
    >>> reports = []
    >>> _ = Solver([[2.0]]).solve([1], progress=reports.append)
    >>> reports[-1].column, reports[-1].done
    (0, True)
    """

    column: int
    """Its number in b."""
    matvecs: int
    """The matvecs so far."""
    residual: float
    """The relative residual, as the method estimates it."""
    done: bool
    """Whether the column's solve has ended."""
    activity: str = ""
    """The set-up that it waits for, and how far that has got, such as "factorising, 40%"."""
