"""The caller's hold on a running solve: deadline, cancellation and progress."""

import math
import time
from collections.abc import Callable
from typing import TypeAlias

from ritz_solvers.results import Status

PROGRESS_INTERVAL = 0.2

Listener: TypeAlias = Callable[[int, float, str], object]
"""Hears the products so far, the relative residual, and what is being set up, if anything."""


class Cancellation:
    """Shared by all columns of a request. Any thread may set `cancelled`."""

    idle = False
    """Whether this is work that no one is waiting for."""

    def __init__(self, timeout: float | None = None) -> None:
        self.deadline = time.monotonic() + (timeout or math.inf)
        self.cancelled = False

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def reason(self) -> Status | None:
        if self.cancelled:
            return Status.CANCELLED
        return Status.TIMEOUT if time.monotonic() > self.deadline else None


class ProgressReporter:
    """Passes news to a listener a few times a second."""

    def __init__(self, listener: Listener | None = None) -> None:
        self._listener = listener
        self._next = time.monotonic() + PROGRESS_INTERVAL if listener else math.inf

    @property
    def due(self) -> bool:
        return time.monotonic() > self._next

    def send(self, matvecs: int, residual: float, activity: str = "") -> None:
        if self._listener:
            self._next = time.monotonic() + PROGRESS_INTERVAL
            self._listener(matvecs, residual, activity)
