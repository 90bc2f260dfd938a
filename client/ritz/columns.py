"""The outcome of a solve for one right-hand side."""

from dataclasses import dataclass, field
from enum import StrEnum

from ritz_proto.arrays import Array


class Status(StrEnum):
    """The reason that the solve of a column ended.

    Each member is a string, so it compares equal to its value.

    Attributes
    ----------
    CONVERGED
        The true residual, recomputed in double precision, meets the tolerance.
    MAX_MATVECS
        The limit `max_matvecs` was reached. Raise it, or continue from ``x0=result.x``.
    TIMEOUT
        The limit `timeout` was reached. Raise it, or continue from ``x0=result.x``.
    STAGNATED
        The residual stopped falling. The usual causes are a singular matrix, a tolerance below
        the attainable accuracy, and too small a restart length `m`.
    BREAKDOWN
        The method broke down, or a number overflowed.

    Examples
    --------
    >>> ritz.Status.CONVERGED == "converged"
    True
    """

    CONVERGED = "converged"
    MAX_MATVECS = "max_matvecs"
    TIMEOUT = "timeout"
    STAGNATED = "stagnated"
    BREAKDOWN = "breakdown"


@dataclass(frozen=True, kw_only=True, eq=False)
class Column:
    """The outcome for one right-hand side, and for one shift if there are shifts.

    Attributes
    ----------
    status : Status
        The reason that the solve ended.
    residual : float
        ``||b - A x|| / ||b||``, recomputed from x in double precision.
    matvecs : int
        Number of matrix-vector products, including those that checked the residual.
    method : str
        The methods that ran, in order, joined by ``"+"``.
    cache_hit : bool
        Whether the solve used work that another request had stored.
    history : ndarray of shape (matvecs + 1,)
        ``history[i]`` is the relative residual after i matvecs. The last entry is `residual`, and
        the others are the method's own estimates.
    equilibrated_residual : float or None
        ``||D (b - A x)|| / ||D b||``, where D divides each row by its largest entry. It is None
        unless the rows are scaled so unevenly that ``method="auto"`` tested it.
    rows_converged : bool
        False if `equilibrated_residual` is over ten times the tolerance. Then x may be wrong,
        whatever `status` says.

    Examples
    --------
    >>> A = ritz.gallery.bidiagonal()
    >>> (column,) = ritz.local().solve(A, np.ones(2000), method="gmres-dr").columns
    >>> column.status
    <Status.CONVERGED: 'converged'>
    >>> len(column.history) == column.matvecs + 1
    True
    """

    status: Status
    residual: float
    matvecs: int
    method: str
    cache_hit: bool
    history: Array = field(repr=False)
    equilibrated_residual: float | None = None
    rows_converged: bool = True

    @property
    def converged(self) -> bool:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status is Status.CONVERGED
