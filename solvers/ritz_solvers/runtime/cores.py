"""The machine's cores, shared fairly among users. A solve holds one, and may borrow idle ones."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.base.clock import Deadline
from ritz_solvers.base.threads import Team, working_in

# A solve gives its core up once others have waited this long.
_SLICE_SECONDS = 0.2

_POLL_SECONDS = 0.1

# Another server may be waiting for a lock that paused background work holds.
_LONGEST_PAUSE_SECONDS = 5.0


class Cores:
    """A fixed number of cores, which go to the users who wait for them in turn."""

    def __init__(self, count: int) -> None:
        self.count = self._idle = count
        self._slice = self._quiet = Deadline(0)
        self._queues: dict[str, deque[threading.Lock]] = {}  # by user, the next first
        self._lock = threading.Lock()
        self._helpers = ThreadPoolExecutor(count, thread_name_prefix="ritz-kernel")

    @property
    def has_spare(self) -> bool:
        """Whether some core has not been in use for a tenth of a second."""
        return self._idle > 0 and self._quiet.has_passed

    @contextmanager
    def hold(self, cancellation: Cancellation | None = None, user: str = "") -> Iterator[None]:
        """Wait for a core and run the block on it.

        If it is cancelled first, the block runs without one, and should only give its answers.
        """
        if not self._acquire(user, cancellation):
            yield
            return
        try:
            with working_in(_Holder(self, user)):
                yield
        finally:
            self._release(1)

    def _acquire(self, user: str, cancellation: Cancellation | None = None) -> bool:
        with self._lock:
            if self._idle:
                self._idle -= 1
                return True
            turn = threading.Lock()
            turn.acquire()
            queue = self._queues.setdefault(user, deque())
            queue.append(turn)
        while not turn.acquire(timeout=_POLL_SECONDS):
            with self._lock:
                if turn in queue and cancellation and cancellation.reason():
                    queue.remove(turn)
                    if not queue:
                        del self._queues[user]
                    return False
        return True

    def _borrow(self, most: int) -> int:
        with self._lock:
            borrowed = min(self._idle, most)
            self._idle -= borrowed
        return borrowed

    def _release(self, count: int) -> None:
        with self._lock:
            if not self._idle:
                self._quiet = Deadline(_POLL_SECONDS)
            self._idle += count
            while self._idle and self._queues:
                self._idle -= 1
                self._slice = Deadline(_SLICE_SECONDS)
                queue = self._queues.pop(user := next(iter(self._queues)))
                queue.popleft().release()
                if queue:
                    self._queues[user] = queue


class _Holder(Team):
    """The team of work that holds a core."""

    def __init__(self, cores: Cores, user: str) -> None:
        self._cores, self._user = cores, user

    def split(self, part: Callable[..., Any], length: int, most: int, args: Any) -> Any:
        if not (borrowed := self._cores._borrow(most - 1)):
            return part(*args, 0, length)
        cuts, others = [length * i // (borrowed + 1) for i in range(borrowed + 2)], []
        try:
            for ends in pairwise(cuts[1:]):
                others.append(self._cores._helpers.submit(part, *args, *ends))
            total = part(*args, 0, cuts[1])
            return sum((other.result() for other in others), total)
        except BaseException:
            wait(others)  # they still write to the arrays, and use their cores
            raise
        finally:
            self._cores._release(borrowed)

    def yield_core(self) -> None:
        """Go to the back of the queue for a core, if others have waited there for a slice."""
        if self._cores._queues and self._cores._slice.has_passed:
            with self.released():
                pass

    @contextmanager
    def released(self) -> Iterator[None]:
        self._cores._release(1)
        try:
            yield
        finally:
            self._cores._acquire(self._user)


class IdleTeam(Team):
    """The team of background work. It holds no core, and pauses while the machine is not idle."""

    def __init__(self, is_idle: Callable[[], bool], cancellation: Cancellation) -> None:
        self._is_idle, self._cancellation = is_idle, cancellation

    def yield_core(self) -> None:
        """Pause until the machine is idle. A long pause ends the work, to release its locks."""
        pause = Deadline(_LONGEST_PAUSE_SECONDS)
        while not (self._is_idle() or self._cancellation.reason()):
            self._cancellation.cancelled |= pause.has_passed
            threading.Event().wait(_POLL_SECONDS)
