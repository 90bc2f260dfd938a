"""The matrices that are held in memory."""

from __future__ import annotations

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

from ritz_cache.names import Key

if TYPE_CHECKING:
    from ritz_cache.entry import Entry


class MemoryTier:
    """Keeps entries, and the work on them, within a budget of bytes.

    The least recently used go first, and pinned ones last. Busy ones and the very latest stay. An
    evicted entry lives on while the writer holds it, and is found again meanwhile, so that a matrix
    never has two entries.
    """

    def __init__(self, budget: int, on_eviction: Callable[[Entry], object]) -> None:
        self.budget, self._on_eviction = budget, on_eviction
        self._recent: OrderedDict[Key, Entry] = OrderedDict()
        self._alive: WeakValueDictionary[Key, Entry] = WeakValueDictionary()
        self._sizes: dict[
            Key, int
        ] = {}  # as at the last `trim`, which is too slow for each request
        self._busy: Set[Key] = frozenset()
        self._total = self._claimed = self._reserved = 0
        self._lock = threading.Lock()

    def peek(self, key: Key) -> Entry | None:
        """The entry, if it is in memory. This does not count as a use."""
        with self._lock:
            entry = self._alive.get(key)
        return None if entry is None or entry.forgotten else entry

    def use(self, entry: Entry) -> None:
        with self._lock:
            self._alive[entry.key] = self._recent[entry.key] = entry
            self._recent.move_to_end(entry.key)
            entry.resident = True

    def last_used(self, key: Key) -> float:
        """What this server knows of that, and has perhaps not told the index yet."""
        entry = self.peek(key)
        return time.time() if key in self._busy else entry.last_solve if entry else 0.0

    def forget(self, key: Key) -> None:
        if entry := self.peek(key):
            entry.forgotten = True

    def entries(self) -> list[Entry]:
        with self._lock:
            return list(self._recent.values())

    def make_way(self, busy: Set[Key], claimed: int) -> None:
        """These matrices are being worked on, and take so many bytes with that work."""
        self._busy, self._claimed = busy, claimed
        if self._excess() > 0:
            self.trim()

    @contextmanager
    def reserving(self, nbytes: int) -> Iterator[None]:
        with self._lock:
            self._reserved += nbytes
        try:
            self.trim()
            yield
        finally:
            with self._lock:
                self._reserved -= nbytes

    def trim(self) -> None:
        """Evict down to the budget."""
        with self._lock:
            evicted = [entry for entry in self._recent.values() if entry.forgotten]
            self._sizes = {key: e.nbytes for key, e in self._recent.items() if not e.forgotten}
            self._total = sum(self._sizes.values())
            older = [self._recent[key] for key in self._sizes][:-1]
            for entry in sorted(older, key=lambda entry: entry.pinned):
                if self._excess() > 0 and entry.key not in self._busy:
                    self._total -= self._sizes.pop(entry.key)
                    evicted.append(entry)
            for entry in evicted:
                del self._recent[entry.key]
                entry.resident = False
        for entry in evicted:
            self._on_eviction(entry)

    def _excess(self) -> int:
        busy = sum(self._sizes.get(key, 0) for key in self._busy)
        return self._total + max(self._claimed - busy, 0) + self._reserved - self.budget
