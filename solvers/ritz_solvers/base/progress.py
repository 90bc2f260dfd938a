"""Progress reports from running work."""

from collections.abc import Callable
from typing import TypeAlias

from ritz_solvers.base.clock import Deadline

PROGRESS_INTERVAL = 0.2

ProgressListener: TypeAlias = Callable[[int, float, str], object]
"""Takes the matvecs so far, the relative residual, and what is being set up, if anything."""


class ProgressReporter:
    """Limits the reports to a listener to one in each `PROGRESS_INTERVAL`."""

    def __init__(self, listener: ProgressListener | None = None) -> None:
        self._listener = listener
        self._next = Deadline(PROGRESS_INTERVAL if listener else None)

    @property
    def due(self) -> bool:
        return self._next.has_passed

    def send(self, matvecs: int, residual: float, activity: str = "") -> None:
        if self._listener:
            self._next = Deadline(PROGRESS_INTERVAL)
            self._listener(matvecs, residual, activity)
