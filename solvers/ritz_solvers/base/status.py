"""The ways in which a solve can end."""

from enum import StrEnum


class Status(StrEnum):
    """Why the solve of a column ended. A member equals its value, and `ritz.Status`'s namesake.

    Examples
    --------
    >>> Status.CONVERGED == "converged"
    True
    """

    CONVERGED = "converged"
    """The residual, recomputed in double precision, meets the tolerance."""
    MAX_MATVECS = "max_matvecs"
    """The limit on matvecs was reached."""
    TIMEOUT = "timeout"
    """The time limit was reached."""
    STAGNATED = "stagnated"
    """The residual stopped falling."""
    BREAKDOWN = "breakdown"
    """The method broke down or overflowed."""
    CANCELLED = "cancelled"
    """A server ended the solve, as its client had gone. No user is given this status."""


STUCK = (None, Status.STAGNATED, Status.BREAKDOWN)
"""The outcomes of an attempt that another method could change. None is that of a dropped one."""
