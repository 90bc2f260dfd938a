"""The threads that the running work may use, as the kernels and the methods see them.

Whoever starts work gives it a `Team`. Who gets which core, and when, is `runtime/cores.py`'s
business. Numba's own thread pool is not used: its default layer is unsafe to enter from several
threads.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

# Bytes that a thread must have to stream through before waking it pays.
GRAIN = 4 << 20


class Team:
    """The threads of one piece of work. This base class is the calling thread alone."""

    def split(self, part: Callable[..., Any], length: int, most: int, args: Any) -> Any:
        """See `split`. It uses no more than `most` threads."""
        return part(*args, 0, length)

    def yield_core(self) -> None:
        """See `yield_core`."""

    def released(self) -> AbstractContextManager[object]:
        """See `core_released`."""
        return nullcontext()


_team = ContextVar("team", default=Team())  # noqa: B039
_is_serial = ContextVar("is_serial", default=False)


@contextmanager
def working_in(team: Team) -> Iterator[None]:
    """Give the block's work this team."""
    token = _team.set(team)
    try:
        yield
    finally:
        _team.reset(token)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Split nothing inside the block, so that sums are taken in a fixed order."""
    token = _is_serial.set(True)
    try:
        yield
    finally:
        _is_serial.reset(token)


def split(part: Callable[..., Any], length: int, nbytes: int, *args: Any) -> Any:
    """The sum of `part(*args, start, stop)` over pieces of range(length), run in parallel.

    `nbytes` is the memory that the whole range streams through.
    """
    if nbytes >= 2 * GRAIN and not _is_serial.get():
        return _team.get().split(part, length, nbytes // GRAIN, args)
    return part(*args, 0, length)


def yield_core() -> None:
    """Pause here if other work should have this core. This is where long work is pre-empted."""
    _team.get().yield_core()


def core_released() -> AbstractContextManager[object]:
    """Let other work have this thread's core while the block waits for something."""
    return _team.get().released()
