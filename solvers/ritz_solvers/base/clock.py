"""The solvers' only access to the clock.

Every decision that depends on time is a `Deadline` that has passed or not. A `Stopwatch` gives
figures to report, and nothing is decided from those.
"""

import math
import time


class Deadline:
    """The moment so many seconds from now. With None, it never comes."""

    def __init__(self, seconds: float | None = None) -> None:
        self._moment = math.inf if seconds is None else time.monotonic() + seconds

    @property
    def seconds_left(self) -> float:
        return self._moment - time.monotonic()

    @property
    def has_passed(self) -> bool:
        return time.monotonic() > self._moment


class Stopwatch:
    """The seconds since it was made."""

    def __init__(self) -> None:
        self._start = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start
