"""The one owner of the cores: each solve holds one, and kernels borrow those that are idle.

Numba's own thread pool is not used, as its default layer is unsafe to enter from several threads.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# Bytes that a thread must have to stream through before waking it pays.
GRAIN = 4 << 20

_SLICE_SECONDS = 0.2

_held: ContextVar["Cores | None"] = ContextVar("cores", default=None)
_user: ContextVar[str] = ContextVar("user", default="")


class Cores:
    """A fixed number of cores, which go to the users who wait for them in turn."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._idle = count
        self._last_turn = self._last_full = 0.0
        self._queues: dict[str, deque[threading.Lock]] = {}  # by user, the next first
        self._lock = threading.Lock()
        self._helpers = ThreadPoolExecutor(count, thread_name_prefix="ritz-kernel")

    def idle_for(self, seconds: float) -> bool:
        """Whether some core has not been in use for so long."""
        return self._idle > 0 and time.monotonic() > self._last_full + seconds

    @contextmanager
    def hold(self, give_up: Callable[[], object] = lambda: False, user: str = "") -> Iterator[None]:
        """Wait for a core and run the block on it.

        If `give_up` comes true first, the block runs without one, and should only wind up.
        """
        _user.set(user)
        if not self._acquire(give_up):
            yield
            return
        token = _held.set(self)
        try:
            yield
        finally:
            _held.reset(token)
            self._release(1)

    def _acquire(self, give_up: Callable[[], object] = lambda: False) -> bool:
        with self._lock:
            if self._idle:
                self._idle -= 1
                return True
            turn = threading.Lock()
            turn.acquire()
            queue = self._queues.setdefault(_user.get(), deque())
            queue.append(turn)
        while not turn.acquire(timeout=0.1):
            with self._lock:
                if turn in queue and give_up():
                    queue.remove(turn)
                    if not queue:
                        del self._queues[_user.get()]
                    return False
        return True

    def _release(self, count: int) -> None:
        with self._lock:
            if not self._idle:
                self._last_full = time.monotonic()
            self._idle += count
            while self._idle and self._queues:
                self._idle -= 1
                self._last_turn = time.monotonic()
                queue = self._queues.pop(user := next(iter(self._queues)))
                queue.popleft().release()
                if queue:
                    self._queues[user] = queue

    def _split(self, part: Callable[..., Any], length: int, most: int, args: Any) -> Any:
        with self._lock:
            borrowed = min(self._idle, most - 1)
            self._idle -= borrowed
        if not borrowed:
            return part(*args, 0, length)
        try:
            cuts = [length * i // (borrowed + 1) for i in range(borrowed + 2)]
            others = [
                self._helpers.submit(part, *args, cuts[i], cuts[i + 1])
                for i in range(1, borrowed + 1)
            ]
            total = part(*args, 0, cuts[1])
            return sum((other.result() for other in others), total)
        finally:
            self._release(borrowed)


def split(part: Callable[..., Any], length: int, nbytes: int, *args: Any) -> Any:
    """The sum of `part(*args, start, stop)` over pieces of range(length), run on idle cores.

    `nbytes` is the memory that the whole range streams through.
    """
    if nbytes >= 2 * GRAIN and (cores := _held.get()) is not None:
        return cores._split(part, length, nbytes // GRAIN, args)
    return part(*args, 0, length)


def yield_core() -> None:
    """Go to the back of the queue for a core, if others have waited there for a while."""
    cores = _held.get()
    if cores and cores._queues and time.monotonic() > cores._last_turn + _SLICE_SECONDS:
        with core_released():
            pass


@contextmanager
def single_threaded() -> Iterator[None]:
    """Borrow no cores inside the block."""
    token = _held.set(None)
    try:
        yield
    finally:
        _held.reset(token)


@contextmanager
def core_released() -> Iterator[None]:
    """Let others use this thread's core while the block waits for something."""
    cores = _held.get()
    if cores is None:
        yield
        return
    cores._release(1)
    try:
        yield
    finally:
        cores._acquire()
