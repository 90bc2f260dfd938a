"""The matrices that are held in memory, and their eviction from it."""

import threading
import time
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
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


# Each entry costs the upkeep a little time each second, however small it is.
_MOST_ENTRIES = 1024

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
        self._unmeasured: set[Key] = set()  # those that may have grown since the last `fit`
        self._lock = threading.RLock()

    @property
    def has_evicted(self) -> bool:
        """Whether any evicted entry is still alive, as it waits to be saved."""
        return len(self._alive) > len(self._recent)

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
            self._unmeasured.add(entry.key)
            entry.resident = True

    def add(self, entry: E) -> E:
        """Add an entry and evict to fit. If its matrix has one already, return that instead."""
        with self._lock:
            if (deleted := self._recent.get(entry.key)) and deleted.forgotten:
                self.drop(deleted)
            entry = self.peek(entry.key) or entry
            self.use(entry)
        self.fit()
        return entry

    def drop(self, entry: E) -> None:
        """Take an entry out of memory without saving it."""
        with self._lock:
            entry.forgotten = True
            if self._recent.get(entry.key) is entry:
                self._remove(entry)
                del self._alive[entry.key]
        entry.leave_memory()

    def last_used(self, key: Key) -> float:
        """The time of a matrix's last use on this server, which the index may not know yet."""
        if self.is_busy(key):
            return time.time()
        entry = self.peek(key)
        return entry.last_solve if entry else 0.0

    def is_busy(self, key: Key) -> bool:
        """Whether a request has memory reserved for this matrix."""
        return key in self.ledger.reserved

    def forget(self, key: Key) -> None:
        """Mark a matrix's entry as deleted. The next `fit` removes it."""
        with self._lock:
            if entry := self.peek(key):
                entry.forgotten = True
                self._unmeasured.add(key)

    def entries(self) -> list[E]:
        with self._lock:
            return list(self._recent.values())

    def make_room_for(self, reserved: Mapping[Key, int]) -> None:
        """Record the bytes that requests have reserved for each matrix, and evict others to fit."""
        with self._lock:
            self.ledger.reserved = reserved
            self._unmeasured.update(reserved)
        if self.ledger.excess() > 0:  # measuring the entries again is too slow for each request
            self.fit()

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
                self._unmeasured.add(key)

    def try_grant(self, set_up: SetUpMemory) -> bool:
        """Grant a set-up its memory if possible, and evict to fit. Returns whether it has it."""
        self.fit()
        with self._lock:
            set_up.granted = self.ledger.can_grant(set_up)
        if set_up.granted:
            self.fit()
        return set_up.granted

    @contextmanager
    def scratch(self, nbytes: int) -> Iterator[None]:
        """Evict idle entries to keep `nbytes` free for a block. Unlike a set-up, it never waits."""
        with self._lock:
            self.ledger.scratch += nbytes
        try:
            self.fit()
            yield
        finally:
            with self._lock:
                self.ledger.scratch -= nbytes

    def trim(self) -> None:
        """Measure all entries, and evict down to the budget."""
        with self._lock:
            self._unmeasured.update(self._recent)
        self.fit()

    def fit(self) -> None:
        """Measure the entries that have been in use, and evict down to the budget."""
        with self._lock:
            evicted = []
            for key in self._unmeasured:
                if (entry := self._recent.get(key)) is None:
                    self.ledger.remove(key)
                elif entry.forgotten:
                    evicted.append(self._remove(entry))
                else:
                    self.ledger.set_size(key, entry.nbytes)
            self._unmeasured = set(self.ledger.reserved)
            while self._is_overfull() and (entry := self._next_to_evict()):
                evicted.append(self._remove(entry))
        for entry in evicted:
            entry.leave_memory()

    def _is_overfull(self) -> bool:
        return len(self._recent) > _MOST_ENTRIES or self.ledger.excess() > 0

    def _next_to_evict(self) -> E | None:
        """The least recently used idle entry but the latest: one that is not pinned, if any is."""
        oldest_pinned: E | None = None
        for entry in islice(self._recent.values(), max(len(self._recent) - 1, 0)):
            if self.is_busy(entry.key):
                continue
            if not entry.pinned:
                return entry
            oldest_pinned = oldest_pinned or entry
        return oldest_pinned

    def _remove(self, entry: E) -> E:
        del self._recent[entry.key]
        self.ledger.remove(entry.key)
        entry.resident = False
        return entry
