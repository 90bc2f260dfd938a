"""The result of a solve, and the progress events that precede it."""

import html
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ritz import diagnosis, plots, printing
from ritz.columns import Column
from ritz_proto.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_HTML_ROWS = 12


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The solution of a call to `Matrix.solve`, with the outcome for each right-hand side.

    It prints as one line of text, followed by any warning, and as a table in a notebook.

    Attributes
    ----------
    x : ndarray
        The solution, shaped like b. With `shifts` it has a leading axis for them. It is complex
        if A, b, x0 or a shift is. It is always finite: after a failure it is the best iterate.
    columns : tuple of Column
        The outcome for each right-hand side. With `shifts`, all columns of the first shift come
        first, then those of the second, and so on.
    shifts : tuple of complex or None
        The shifts that were asked for.

    Examples
    --------
    >>> A = ritz.gallery.bidiagonal()
    >>> result = ritz.local().solve(A, ritz.gallery.right_hand_sides(A, 3))
    >>> result.converged, result.x.shape, len(result.columns)
    (True, (2000, 3), 3)
    >>> print(result)
    3 of 3 converged: residual ... after ... matvecs (...)
    """

    x: Array
    columns: tuple[Column, ...]
    shifts: tuple[complex, ...] | None = None

    @property
    def converged(self) -> bool:
        """Whether every column has converged."""
        return all(column.converged for column in self.columns)

    @property
    def residual(self) -> float:
        """The largest ``||b - A x|| / ||b||`` of the columns, recomputed in double precision."""
        return max(column.residual for column in self.columns)

    @property
    def matvecs(self) -> int:
        """Total number of matrix-vector products.

        It includes the checks of the residual and any deflation subspace that the solves built.
        Tuning, which serves all users, is not charged to any request.
        """
        return sum(column.matvecs for column in self.columns)

    @property
    def method(self) -> str:
        """The methods that ran, joined by ``"+"``, such as ``"gmres-dr+gmres-proj"``.

        It is ``"none"`` if no iteration ran: b was zero, or x0 or past solutions sufficed.
        """
        names = (name for column in self.columns for name in column.method.split("+"))
        return "+".join(dict.fromkeys(name for name in names if name != "none")) or "none"

    @property
    def cache_hit(self) -> bool:
        """Whether any column used work that another request had stored."""
        return any(column.cache_hit for column in self.columns)

    @property
    def labels(self) -> list[str]:
        """A name for each of the `columns`, such as ``"shift -0.5, column 2"``."""
        if self.shifts is None:
            return [f"column {i}" for i in range(len(self.columns))]
        p = len(self.columns) // len(self.shifts)
        names = (f"shift {s if s.imag else s.real:g}" for s in self.shifts)
        return [f"{name}, column {i}" if p > 1 else name for name in names for i in range(p)]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot each column's relative residual against its matvecs. It needs Matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> A = ritz.gallery.bidiagonal()
        >>> result = ritz.local().solve(A, np.ones(2000), method="gmres-dr")
        >>> result.plot().figure.savefig("convergence.png")
        """
        shared = self.shifts is not None or "block" in self.method
        return plots.convergence(self.columns, self.labels, self.method, ax, shared_matvecs=shared)

    def __str__(self) -> str:
        return f"{self._summary()}\n{warning_for(self)}".rstrip()

    def __repr__(self) -> str:
        return (
            f"Result(converged={self.converged}, residual={self.residual:.2e}, "
            f"matvecs={self.matvecs}, method={self.method!r}, cache_hit={self.cache_hit})"
        )

    def _summary(self) -> str:
        count, done = len(self.columns), sum(column.converged for column in self.columns)
        head = "converged" if self.converged else "not converged"
        head = head if count == 1 else f"{done} of {count} converged"
        matvecs = printing.format_matvecs(self.matvecs)
        method = f"{self.method}, cache hit" if self.cache_hit else self.method
        return f"{head}: residual {self.residual:.2e} after {matvecs} ({method})"

    def _repr_html_(self) -> str:
        pairs = list(zip(self.labels, self.columns, strict=True))
        omitted = max(0, len(pairs) - _MAX_HTML_ROWS)
        if omitted:  # then the failed columns must be among those shown
            pairs.sort(key=lambda pair: pair[1].converged)
        rows = [
            (label, c.status.value, f"{c.residual:.2e}", c.matvecs, c.method)
            for label, c in pairs[:_MAX_HTML_ROWS]
        ]
        headings = ("", "status", "residual", "matvecs", "method")
        table = printing.html_table(rows, headings) if len(pairs) > 1 else ""
        notes = (f"and {omitted} more" if omitted else "", warning_for(self))
        footer = "".join(f"<p>{html.escape(note)}</p>" for note in notes if note)
        return f"<p><b>{html.escape(self._summary())}</b></p>{table}{footer}"


@dataclass(frozen=True, kw_only=True)
class Progress:
    """A progress event for one column, as passed to the `progress` option of a solve.

    Attributes
    ----------
    column : int
        Index of the right-hand side.
    matvecs : int
        Number of matrix-vector products so far.
    residual : float
        The relative residual so far.
    done : bool
        Whether the column has been answered. This is true for its last event only.
    activity : str
        The set-up that the column is waiting for, such as ``"factorising, 40%"``, or else empty.

    Examples
    --------
    >>> events = []
    >>> _ = ritz.local().solve(ritz.gallery.bidiagonal(), np.ones(2000), progress=events.append)
    >>> events[-1].done
    True
    """

    column: int
    matvecs: int
    residual: float
    done: bool
    activity: str = ""


def warning_for(result: Result, *, command_line: bool = False) -> str:
    """Return the warning that a result calls for, or "" if it converged and can be trusted."""
    if result.converged:
        return diagnosis.inaccuracy_warning(result.columns)
    return diagnosis.failure_warning(
        result.columns, result.labels, has_shifts=bool(result.shifts), command_line=command_line
    )
