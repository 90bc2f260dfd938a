"""The solvers' only access to the clock.

Every decision that depends on time is a `Deadline` that has passed or not, or an `Allowance` that
is spent or not. A `Stopwatch` gives figures to report, and nothing is decided from those.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

# The seconds for which stopwatches have been paused, and the moment since when they are, if so.
_paused: tuple[float, float | None] = 0.0, None


def now() -> float:
    """This process's clock, in seconds."""
    return time.monotonic()


def processor_seconds() -> float:
    """The time for which this thread has had a core."""
    return time.thread_time()


_deciding: ContextVar[Callable[[], float]] = ContextVar("deciding", default=now)


@contextmanager
def deciding_by(clock: Callable[[], float]) -> Iterator[None]:
    """Read the block's agreed deadlines from this clock."""
    token = _deciding.set(clock)
    try:
        yield
    finally:
        _deciding.reset(token)


class Deadline:
    """The moment so many seconds from now. With None, it never comes."""

    def __init__(self, seconds: float | None = None, clock: Callable[[], float] = now) -> None:
        self._clock = clock
        self._moment = math.inf if seconds is None else clock() + seconds

    @classmethod
    def agreed(cls, seconds: float | None) -> Self:
        """A deadline that passes at the same point of the work on all of a matrix's ranks."""
        return cls(seconds, _deciding.get())

    @property
    def seconds_left(self) -> float:
        return self._moment - self._clock()

    @property
    def has_passed(self) -> bool:
        return self._clock() > self._moment


class Stopwatch:
    """The seconds since it was made, apart from those in which kernels were being compiled."""

    def __init__(self) -> None:
        self._start = _reading()

    @property
    def seconds(self) -> float:
        return max(_reading() - self._start, 0.0)


class Allowance:
    """Processor time that may be spent in the blocks that it guards."""

    def __init__(self, seconds: float) -> None:
        self._left = seconds

    @property
    def is_spent(self) -> bool:
        return self._left <= 0

    @contextmanager
    def spending(self) -> Iterator[None]:
        start = processor_seconds()
        try:
            yield
        finally:
            self._left -= processor_seconds() - start


def pause_stopwatches() -> None:
    global _paused
    _paused = _paused[0], time.perf_counter()


def resume_stopwatches() -> None:
    global _paused
    _paused = time.perf_counter() - _reading(), None


def _reading() -> float:
    seconds, since = _paused
    return (since or time.perf_counter()) - seconds
