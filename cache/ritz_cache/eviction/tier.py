"""The matrices that are held in memory."""

from __future__ import annotations

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

from ritz_cache.names import Key

if TYPE_CHECKING:
    from ritz_cache.entries.entry import Entry


@dataclass(eq=False)
class _SetUp:
    key: Key
    nbytes: int
    granted: bool = False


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
        self._busy: Mapping[Key, int] = {}  # what the requests on each have claimed
        self._set_ups: list[_SetUp] = []
        self._total = self._reserved = 0
        self._lock = threading.RLock()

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

    def is_busy(self, key: Key) -> bool:
        return key in self._busy

    def forget(self, key: Key) -> None:
        if entry := self.peek(key):
            entry.forgotten = True

    def entries(self) -> list[Entry]:
        with self._lock:
            return list(self._recent.values())

    def make_way(self, claims: Mapping[Key, int]) -> None:
        """These matrices are being worked on, and take so many bytes with that work."""
        self._busy = claims
        if self._excess() > 0:
            self.trim()

    def beyond_claims(self) -> int:
        """What the busy matrices and their set-ups take, or wait for, beyond their claims."""
        return sum(self._taken(key, waiting=True) - claim for key, claim in self._busy.items())

    def has_room(self, key: Key, nbytes: int) -> bool:
        """Whether a matrix may grow by so much, beside all others that cannot be evicted.

        A matrix whose set-up is waiting too does not use its claim yet, or two would wait for ever.
        """
        waiting = {set_up.key for set_up in self._set_ups if not set_up.granted} | {key}
        taken = sum(self._taken(k, claimed=k not in waiting) for k in {*self._busy, key})
        return taken + nbytes <= self.budget

    @contextmanager
    def claiming(self, key: Key, nbytes: int) -> Iterator[Callable[[], bool]]:
        """Bytes for a set-up. The function given says whether they are granted, by now."""
        set_up = _SetUp(key, nbytes)

        def is_granted() -> bool:
            self.trim()
            with self._lock:
                alone = all(s.key == key or not s.granted for s in self._set_ups)
                others = self._busy.keys() - {s.key for s in self._set_ups}
                set_up.granted = self.has_room(key, nbytes) or (alone and not others)
            if set_up.granted:
                self.trim()
            return set_up.granted

        with self._lock:
            self._set_ups = [*self._set_ups, set_up]
        try:
            yield is_granted
        finally:
            with self._lock:
                self._set_ups = [other for other in self._set_ups if other is not set_up]
                self._sizes[key] = self._sizes.get(key, 0) + nbytes  # until it is counted again
                self._total += nbytes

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

    def _taken(self, key: Key, *, claimed: bool = True, waiting: bool = False) -> int:
        """By a matrix and its set-ups, or by the requests on it if they have claimed more."""
        set_ups = sum(s.nbytes for s in self._set_ups if s.key == key and (s.granted or waiting))
        return max(self._sizes.get(key, 0) + set_ups, self._busy.get(key, 0) * claimed)

    def _excess(self) -> int:
        at_work = {*self._busy, *(set_up.key for set_up in self._set_ups)}
        more = sum(self._taken(key) - self._sizes.get(key, 0) for key in at_work)
        return self._total + more + self._reserved - self.budget
