"""Makes the matrices in use faster, on cores that nobody wants."""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary, ref

from ritz_cache.entry import Entry
from ritz_server.admission import Admission
from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.base.threads import Cores
from ritz_solvers.planner import auto
from ritz_solvers.planner.cache.adjoint import oriented
from ritz_solvers.planner.tuning import tune
from ritz_solvers.results import Status

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.1


class Wish(NamedTuple):
    """Which of a matrix's plans is in use."""

    asked: str
    adjoint: bool


class _WhileIdle(Cancellation):
    """Holds no core, so no request waits for it, and pauses at a product while none is idle."""

    idle = True

    def __init__(self, is_idle: Callable[[], bool], entry: Entry, closed: threading.Event) -> None:
        super().__init__()
        self._is_idle, self._entry, self._closed = is_idle, entry, closed

    def reason(self) -> Status | None:
        while True:
            self.cancelled |= (
                self._closed.is_set() or self._entry.forgotten or not self._entry.resident
            )
            if self.cancelled or self._is_idle():
                return super().reason()
            time.sleep(_POLL_SECONDS)


class IdleWorker:
    def __init__(self, cores: Cores, admission: Admission) -> None:
        self._cores, self._admission = cores, admission
        self._wanted: WeakKeyDictionary[Entry, set[Wish]] = WeakKeyDictionary()
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="ritz-idle", daemon=True)
        self._thread.start()

    def consider(self, entry: Entry, wish: Wish) -> None:
        with self._lock:
            self._wanted.setdefault(entry, set()).add(wish)

    def close(self) -> None:
        self._closed.set()
        self._thread.join(2)

    def _is_idle(self) -> bool:
        """A core that is idle only because requests wait for memory does not count."""
        return not self._admission.waiting and self._cores.idle_for(_POLL_SECONDS)

    def _run(self) -> None:
        while not self._closed.wait(5 * _POLL_SECONDS):
            while self._take_turns():
                pass

    def _take_turns(self) -> bool:
        """One step for each matrix where one pays. Returns whether any was taken."""
        with self._lock:
            wanted = [
                (ref(entry), wish) for entry, wishes in self._wanted.items() for wish in wishes
            ]
        return sum(self._step(matrix(), wish) for matrix, wish in wanted) > 0

    def _step(self, entry: Entry | None, wish: Wish) -> bool:
        if entry is None:
            return False
        A, memory = oriented(entry.A, entry, adjoint=wish.adjoint)
        found = memory.plans.get(wish.asked)
        cancellation = _WhileIdle(self._is_idle, entry, self._closed)
        if not found or found.settled or cancellation.reason():
            return False
        try:
            return tune(
                A,
                memory,
                wish.asked,
                cancellation,
                partial(auto.pays_when_idle, demand=memory.demand),
            )
        except Exception:
            log.exception("tuning %s failed, and is given up", entry.key)
            with self._lock:
                self._wanted.pop(entry, None)
            return False
        finally:
            if self._closed.is_set() or entry.forgotten or not entry.resident:
                entry.abandon_set_ups()  # one that it has paused just now
