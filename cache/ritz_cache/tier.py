"""The matrices that are held in memory."""

import threading
from collections import OrderedDict
from weakref import WeakValueDictionary

from ritz_cache.entry import Entry
from ritz_cache.names import Key


class MemoryTier:
    """Keeps the most recently used entries within a budget of bytes, and always the very latest.

    An evicted entry lives on while a solve or the writer holds it, and is found again meanwhile,
    so that a matrix never has two entries.
    """

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._recent: OrderedDict[Key, Entry] = OrderedDict()
        self._alive: WeakValueDictionary[Key, Entry] = WeakValueDictionary()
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

    def entries(self) -> list[Entry]:
        with self._lock:
            return list(self._recent.values())

    def trim(self) -> list[Entry]:
        """Evict down to the budget, and return the entries evicted."""
        with self._lock:
            for key in [key for key, entry in self._recent.items() if entry.forgotten]:
                del self._recent[key]
            excess = sum(entry.nbytes for entry in self._recent.values()) - self._budget
            evicted = []
            while excess > 0 and len(self._recent) > 1:
                evicted.append(self._recent.popitem(last=False)[1])
                excess -= evicted[-1].nbytes
            return evicted
