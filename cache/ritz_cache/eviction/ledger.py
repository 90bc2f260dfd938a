"""The accounting of the memory that matrices, requests and set-ups take."""

from collections.abc import Mapping
from dataclasses import dataclass

from ritz_cache.names import Key


@dataclass(eq=False)
class SetUpMemory:
    """The bytes that a preconditioner's set-up has asked for, and whether they are granted."""

    key: Key
    nbytes: int
    granted: bool = False


class Ledger:
    """Adds up the uses of a memory budget. It evicts nothing, and never waits.

    A matrix counts as the larger of two figures: its measured size plus its granted set-ups, and
    what the requests on it have reserved. `MemoryTier` does the locking. `reserved` and `set_ups`
    are replaced whole, so they are safe to read without its lock.
    """

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self.reserved: Mapping[Key, int] = {}
        """The bytes that running requests have reserved, by matrix. These matrices are busy."""
        self.set_ups: tuple[SetUpMemory, ...] = ()
        self.scratch = 0
        """The bytes that tuning is using. They cause evictions, but make no request wait."""
        self._sizes: dict[Key, int] = {}
        self._total = 0

    def set_size(self, key: Key, nbytes: int) -> None:
        """Record the measured size of a matrix in memory."""
        self._total += nbytes - self._sizes.get(key, 0)
        self._sizes[key] = nbytes

    def remove(self, key: Key) -> None:
        """Stop counting a matrix that has been evicted."""
        self._total -= self._sizes.pop(key, 0)

    def add_set_up(self, set_up: SetUpMemory) -> None:
        self.set_ups = (*self.set_ups, set_up)

    def end_set_up(self, set_up: SetUpMemory) -> None:
        """Count a set-up's bytes as part of its matrix, until the sizes are next measured."""
        self.set_ups = tuple(other for other in self.set_ups if other is not set_up)
        self._sizes[set_up.key] = self._sizes.get(set_up.key, 0) + set_up.nbytes
        self._total += set_up.nbytes

    def can_grant(self, set_up: SetUpMemory) -> bool:
        """Whether a set-up fits now, or no other matrix is at work that it could wait for."""
        alone = all(other.key == set_up.key or not other.granted for other in self.set_ups)
        solving = self.reserved.keys() - {other.key for other in self.set_ups}
        return self.has_room(set_up.key, set_up.nbytes) or (alone and not solving)

    def has_room(self, key: Key, nbytes: int) -> bool:
        """Whether a matrix may grow by `nbytes`, beside all the others that cannot be evicted.

        The reservations of a matrix whose set-up is waiting are left out, as they are not in use
        yet. Otherwise two set-ups could wait for each other for ever.
        """
        waiting = {set_up.key for set_up in self.set_ups if not set_up.granted} | {key}
        used = sum(self._used(k, with_reserved=k not in waiting) for k in {*self.reserved, key})
        return used + nbytes <= self.budget

    def unreserved_bytes(self) -> int:
        """The bytes that busy matrices and their set-ups use or await beyond their reservations."""
        return sum(self._used(key, with_waiting=True) - n for key, n in self.reserved.items())

    def excess(self) -> int:
        """The bytes by which the budget is exceeded. It is negative if there is room."""
        at_work = {*self.reserved, *(set_up.key for set_up in self.set_ups)}
        more = sum(self._used(key) - self._sizes.get(key, 0) for key in at_work)
        return self._total + more + self.scratch - self.budget

    def _used(self, key: Key, *, with_reserved: bool = True, with_waiting: bool = False) -> int:
        """The bytes of a matrix and its set-ups, or of its reservations if those are more."""
        set_ups = sum(
            s.nbytes for s in self.set_ups if s.key == key and (s.granted or with_waiting)
        )
        reserved = self.reserved.get(key, 0) if with_reserved else 0
        return max(self._sizes.get(key, 0) + set_ups, reserved)
