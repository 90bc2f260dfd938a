"""Saves entries in the background, so that no solve waits for the store."""

import logging
import threading
import time
from typing import Protocol
from weakref import WeakKeyDictionary

log = logging.getLogger(__name__)

# A matrix is saved once it has been left alone this long, and at least this often while busy.
QUIET_SECONDS = 2.0
LONGEST_DELAY = 60.0

_RETRY_SECONDS = 5.0
_TICK_SECONDS = 0.5


class Saveable(Protocol):
    """What the writer needs of an `Entry` or a `Series`."""

    resident: bool

    @property
    def busy(self) -> bool: ...
    def save(self) -> None: ...


class Writer:
    """One thread that saves entries when they are due."""

    def __init__(self) -> None:
        self._due: dict[Saveable, tuple[float, float]] = {}  # (if left alone, at the latest)
        self._failures: WeakKeyDictionary[Saveable, str] = WeakKeyDictionary()
        self.failed_saves = 0
        self._lock, self._saving = threading.Lock(), threading.Lock()
        self._wake = threading.Event()
        self._closed = False
        self._thread = threading.Thread(target=self._run, name="ritz-writer", daemon=True)
        self._thread.start()

    @property
    def problem(self) -> str | None:
        """Why some work in memory is still unsaved after a try, or None if there is none."""
        with self._lock:
            return next(iter(self._failures.values()), None)

    def save_later(self, entry: Saveable) -> None:
        """Schedule a save for when the entry has been left alone, or at most LONGEST_DELAY on."""
        now = time.monotonic()
        with self._lock:
            latest = self._due[entry][1] if entry in self._due else now + LONGEST_DELAY
            self._due[entry] = (now + QUIET_SECONDS, latest)

    def save_urgently(self, entry: Saveable) -> None:
        """Schedule a save for as soon as possible. This returns at once."""
        with self._lock:
            self._due[entry] = (0.0, 0.0)
        self._wake.set()

    def drain_urgent(self) -> None:
        """Carry out the urgent saves on the calling thread, so that evicted entries are freed."""
        self._save(until=0.0)

    def flush(self) -> None:
        """Save everything, and wait for what the writer's own thread is saving."""
        with self._saving:
            self._save(until=float("inf"))

    def close(self) -> None:
        self._closed = True
        self._wake.set()
        self._thread.join()
        self.flush()

    def _run(self) -> None:
        while not self._closed:
            self._wake.wait(_TICK_SECONDS)
            self._wake.clear()
            with self._saving:
                self._save(until=time.monotonic())

    def _save(self, until: float) -> None:
        """Save each entry that is due by `until`, once. Several threads may share the work."""
        tried: set[int] = set()
        while entry := self._take(until, tried):
            try:
                entry.save()
            except Exception as error:
                self._note_failure(entry, error)
            else:
                with self._lock:
                    self._failures.pop(entry, None)

    def _note_failure(self, entry: Saveable, error: Exception) -> None:
        """Schedule another try, and log the failure unless it is the same as the last time."""
        reason = getattr(error, "strerror", None) or str(error)
        with self._lock:
            self.failed_saves += 1
            is_new = self._failures.pop(entry, None) != reason
            if stays := entry.resident and not self._closed:
                self._due[entry] = (time.monotonic() + _RETRY_SECONDS,) * 2
                self._failures[entry] = reason
        if is_new or not stays:
            fate = "stays in memory" if stays else "is lost"
            extra = {"fields": {"event": "save_failed"}}
            log.error("cached work could not be saved, and %s: %r", fate, error, extra=extra)

    def _take(self, until: float, tried: set[int]) -> Saveable | None:
        with self._lock:
            for entry, (if_quiet, latest) in self._due.items():
                due = latest <= until or (if_quiet <= until and not entry.busy)
                if due and id(entry) not in tried:
                    del self._due[entry]
                    tried.add(id(entry))
                    return entry
        return None
