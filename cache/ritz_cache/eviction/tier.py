"""The matrices that are held in memory, and their eviction from it."""

import threading
import time
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Generic, Protocol, TypeVar
from weakref import WeakValueDictionary

from ritz_cache.eviction.ledger import Ledger, SetUpMemory
from ritz_cache.names import Key


class Evictable(Protocol):
    """What the memory tier needs of an `Entry`."""

    key: Key
    resident: bool
    forgotten: bool

    @property
    def pinned(self) -> bool: ...
    @property
    def nbytes(self) -> int: ...
    @property
    def last_solve(self) -> float: ...
    def leave_memory(self) -> None: ...


E = TypeVar("E", bound=Evictable)


class MemoryTier(Generic[E]):
    """A least-recently-used cache of entries, within a budget of bytes.

    Pinned entries are evicted last. Busy ones and the most recent one are never evicted. An evicted
    entry stays alive until the writer has saved it, and `peek` still finds it meanwhile, so that a
    matrix never has two entries.
    """

    def __init__(self, budget: int) -> None:
        self.ledger = Ledger(budget)
        self._recent: OrderedDict[Key, E] = OrderedDict()
        self._alive: WeakValueDictionary[Key, E] = WeakValueDictionary()
        self._lock = threading.RLock()

    def peek(self, key: Key) -> E | None:
        """Return a matrix's entry, if it is in memory. This does not count as a use."""
        with self._lock:
            entry = self._alive.get(key)
        return None if entry is None or entry.forgotten else entry

    def use(self, entry: E) -> None:
        """Make an entry the most recently used, and add it if it is new."""
        with self._lock:
            self._alive[entry.key] = self._recent[entry.key] = entry
            self._recent.move_to_end(entry.key)
            entry.resident = True

    def last_used(self, key: Key) -> float:
        """The time of a matrix's last use on this server, which the index may not know yet."""
        entry = self.peek(key)
        return time.time() if self.is_busy(key) else entry.last_solve if entry else 0.0

    def is_busy(self, key: Key) -> bool:
        """Whether a request has memory reserved for this matrix."""
        return key in self.ledger.reserved

    def forget(self, key: Key) -> None:
        """Mark a matrix's entry as deleted. The next `trim` removes it."""
        if entry := self.peek(key):
            entry.forgotten = True

    def entries(self) -> list[E]:
        with self._lock:
            return list(self._recent.values())

    def make_room_for(self, reserved: Mapping[Key, int]) -> None:
        """Record the bytes that requests have reserved for each matrix, and evict others to fit."""
        self.ledger.reserved = reserved
        if self.ledger.excess() > 0:  # measuring the entries again is too slow for each request
            self.trim()

    @contextmanager
    def queued_set_up(self, key: Key, nbytes: int) -> Iterator[SetUpMemory]:
        """Ask for a set-up's memory, for a block. It may be used once `try_grant` has succeeded."""
        with self._lock:
            self.ledger.add_set_up(set_up := SetUpMemory(key, nbytes))
        try:
            yield set_up
        finally:
            with self._lock:
                self.ledger.end_set_up(set_up)

    def try_grant(self, set_up: SetUpMemory) -> bool:
        """Grant a set-up its memory if possible, and evict to fit. Returns whether it has it."""
        self.trim()
        with self._lock:
            set_up.granted = self.ledger.can_grant(set_up)
        if set_up.granted:
            self.trim()
        return set_up.granted

    @contextmanager
    def scratch(self, nbytes: int) -> Iterator[None]:
        """Evict idle entries to keep `nbytes` free for a block. Unlike a set-up, it never waits."""
        with self._lock:
            self.ledger.scratch += nbytes
        try:
            self.trim()
            yield
        finally:
            with self._lock:
                self.ledger.scratch -= nbytes

    def trim(self) -> None:
        """Measure the entries, and evict down to the budget."""
        with self._lock:
            evicted = [entry for entry in self._recent.values() if entry.forgotten]
            kept = [entry for entry in self._recent.values() if not entry.forgotten]
            self.ledger.set_sizes({entry.key: entry.nbytes for entry in kept})
            for entry in sorted(kept[:-1], key=lambda entry: entry.pinned):
                if self.ledger.excess() > 0 and not self.is_busy(entry.key):
                    self.ledger.remove(entry.key)
                    evicted.append(entry)
            for entry in evicted:
                del self._recent[entry.key]
                entry.resident = False
        for entry in evicted:
            entry.leave_memory()
