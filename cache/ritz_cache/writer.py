"""Writes behind the replies."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Protocol

log = logging.getLogger(__name__)

# A matrix is saved once it has been left alone this long, and at least this often while busy.
QUIET_SECONDS = 2.0
LONGEST_DELAY = 60.0

_RETRY_SECONDS = 10.0
_TICK_SECONDS = 1.0


class Saveable(Protocol):
    def save(self) -> None: ...


class Writer:
    """One thread that saves entries when they are due, and runs `chores` about once a second."""

    def __init__(self, chores: Callable[[], None]) -> None:
        self._chores = chores
        self._due: dict[Saveable, tuple[float, float]] = {}  # (if left alone, at the latest)
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._closed = False
        self._thread = threading.Thread(target=self._run, name="ritz-writer", daemon=True)
        self._thread.start()

    def soon(self, entry: Saveable) -> None:
        now = time.monotonic()
        with self._lock:
            latest = self._due[entry][1] if entry in self._due else now + LONGEST_DELAY
            self._due[entry] = (now + QUIET_SECONDS, latest)

    def now(self, entry: Saveable) -> None:
        with self._lock:
            self._due[entry] = (0.0, 0.0)
        self._wake.set()

    def close(self) -> None:
        """Save everything, and stop."""
        self._closed = True
        self._wake.set()
        self._thread.join()
        self._save(until=float("inf"))

    def _run(self) -> None:
        while not self._closed:
            woken = self._wake.wait(_TICK_SECONDS)
            self._wake.clear()
            self._save(until=time.monotonic())
            try:
                if not woken:
                    self._chores()
            except Exception as error:
                log.warning("the cache's upkeep failed, and will be tried again: %r", error)

    def _save(self, until: float) -> None:
        with self._lock:
            due = [entry for entry, times in self._due.items() if min(times) <= until]
            for entry in due:
                del self._due[entry]
        for entry in due:
            try:
                entry.save()
            except Exception as error:
                log.error("stored work could not be saved, and stays in memory: %r", error)
                with self._lock:
                    self._due[entry] = (time.monotonic() + _RETRY_SECONDS,) * 2
