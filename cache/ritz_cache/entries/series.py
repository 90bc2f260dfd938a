"""A tenant's latest transient matrices, which are stored only when their series pauses."""

import math
import threading
import time
from collections import OrderedDict
from typing import Any, Protocol

from ritz_cache.entries.writer import Writer
from ritz_cache.eviction.tier import Evictable, MemoryTier
from ritz_cache.names import Key

MOST_HELD = 16

# Matrices whose first solves are still to come are spared, up to this many.
_MOST_AWAITED = 256

# A matrix that comes this long after the last is not taken for part of a loop.
_LOOP_GAP_SECONDS = 10.0

# The solving time of so many dropped matrices is remembered, in case they come again.
_MOST_REMEMBERED = 1024


class Held(Evictable, Protocol):
    """What a series needs of an `Entry`."""

    solve_seconds: float

    @property
    def is_stored(self) -> bool: ...
    @property
    def unsaved_solves(self) -> int: ...
    def save(self) -> None: ...


class Series:
    """Holds the MOST_HELD latest of the matrices that have come with solves and are not stored.

    Older ones are dropped, so that a fast loop of new matrices writes next to nothing. The writer
    saves the series as a whole, once none of its matrices has been used for a while.
    """

    resident, busy = True, False

    def __init__(self, tier: MemoryTier[Any], writer: Writer) -> None:
        self._tier, self._writer = tier, writer
        self._keys: dict[Key, None] = {}  # the oldest first
        self._dropped: OrderedDict[Key, float] = OrderedDict()  # with their `solve_seconds`
        self._last_arrival, self._changes = -math.inf, 0
        self._lock = threading.Lock()

    @property
    def is_running(self) -> bool:
        """Whether a matrix has come lately."""
        return time.monotonic() < self._last_arrival + _LOOP_GAP_SECONDS

    @property
    def keys(self) -> list[Key]:
        """The matrices that are held, the latest first."""
        with self._lock:
            return list(reversed(self._keys))

    def add(self, key: Key) -> None:
        """Take a matrix that is in the memory tier, and drop the oldest if there are too many."""
        self._last_arrival = time.monotonic()
        self.note_change(key)
        surplus = self.keys[MOST_HELD:]
        for entry in filter(None, map(self._held, surplus)):
            is_awaited = not entry.unsaved_solves and len(surplus) < _MOST_AWAITED
            if not (is_awaited or self._tier.is_busy(entry.key)):
                self._drop(entry)

    def earlier_seconds(self, key: Key) -> float:
        """The time that a matrix's solves had taken when it was dropped, or 0 if it was not."""
        with self._lock:
            return self._dropped.pop(key, 0.0)

    def note_change(self, key: Key) -> None:
        """Make a matrix the latest, and put the saving off."""
        with self._lock:
            self._keys.pop(key, None)
            self._keys[key] = None
            self._changes += 1
        self._writer.save_later(self)

    def save(self) -> None:
        """Store the matrices, the most used first. If the series goes on, the rest can wait."""
        changes, entries = self._changes, list(filter(None, map(self._held, self.keys)))
        for entry in sorted(entries, key=lambda entry: -entry.unsaved_solves):
            entry.save()
            if self._changes != changes:
                return

    def _drop(self, entry: Held) -> None:
        self._tier.drop(entry)
        with self._lock:
            self._keys.pop(entry.key, None)
            if entry.solve_seconds:
                self._dropped[entry.key] = entry.solve_seconds
            if len(self._dropped) > _MOST_REMEMBERED:
                self._dropped.popitem(last=False)

    def _held(self, key: Key) -> Held | None:
        """Return a matrix's entry, or else let it go, as it has been stored or has left memory."""
        entry: Held | None = self._tier.peek(key)
        if entry and not entry.is_stored:
            return entry
        with self._lock:
            self._keys.pop(key, None)
        return None
