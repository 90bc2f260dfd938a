"""Admission control: shares a memory budget among users, and makes requests wait their turn."""

import asyncio
import itertools
import math
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Protocol

from ritz_cache.names import Key

# A user takes at most this fraction of what the others leave, so the next one always finds room.
_SHARE = 0.75

# The fraction of the budget that small reservations may take on top of it.
_HEADROOM = 1 / 16

_CONTENTION_SECONDS = 1.0


@dataclass(eq=False, kw_only=True)
class Reservation:
    """The memory that a request needs for its work on one matrix."""

    user: str
    key: Key
    matrix: int = 0
    """The bytes of the matrix and its cached work. They count once, however many reserve them."""
    work: int = 0
    """The bytes that this request needs for itself."""
    batch_cap: int = 0
    """For batched solves, which share work space: the most that their `work` adds up to."""
    on_contention: Callable[[], object] | None = None
    """Called about once a second while this is held and other reservations wait."""
    sequence: int = field(default=0, init=False)
    """Its place in the order of events: when it began to wait, or once held, when it got in."""


class Evictor(Protocol):
    """A cache that keeps idle matrices in the same budget, and so has to make room."""

    def make_room_for(self, reserved: Mapping[Key, int]) -> None:
        """Take note of the bytes that are now reserved for each matrix, and evict to fit."""

    def unreserved_bytes(self) -> int:
        """The bytes that cannot be evicted and that no reservation covers, as of a set-up."""


class Admission:
    """Grants reservations within a budget of bytes, fairly among users. Use it on the event loop.

    A reservation that does not fit waits, which is the server's back-pressure. One that is larger
    than the whole budget is granted once only small ones are held.
    """

    def __init__(self, budget: int, max_per_user: int, cache: Evictor | None = None) -> None:
        self.budget, self._max_per_user, self._cache = budget, max_per_user, cache
        self._held: set[Reservation] = set()
        self._waiting: dict[Reservation, asyncio.Future[None]] = {}
        self._sequence, self._last_contention = itertools.count(), 0.0

    @property
    def waiting(self) -> int:
        """The number of reservations that are waiting."""
        return len(self._waiting)

    @asynccontextmanager
    async def admitted(
        self, reservation: Reservation, seconds: float = math.inf
    ) -> AsyncIterator[None]:
        """Hold a reservation for a block. Raises TimeoutError after waiting `seconds`."""
        await self.acquire(reservation, seconds)
        try:
            yield
        finally:
            self.release(reservation)

    async def acquire(self, reservation: Reservation, seconds: float = math.inf) -> None:
        """Wait until a reservation is granted. Raises TimeoutError after `seconds`."""
        deadline = time.monotonic() + seconds
        reservation.sequence = next(self._sequence)
        granted = self._waiting[reservation] = asyncio.get_running_loop().create_future()
        try:
            self._grant()
            while not granted.done():
                if (left := deadline - time.monotonic()) <= 0:
                    raise TimeoutError
                self._report_contention()
                await asyncio.wait([granted], timeout=min(left, _CONTENTION_SECONDS))
        except BaseException:
            self.release(reservation)
            raise

    def release(self, reservation: Reservation) -> None:
        """Give a reservation back, and grant those that now fit. It may be repeated."""
        self._held.discard(reservation)
        self._waiting.pop(reservation, None)
        self._grant()

    def keep(self, reservation: Reservation, nbytes: int) -> None:
        """Count so many bytes, which are in use already, as this reservation from now on."""
        reservation.matrix = nbytes
        if nbytes:
            self._held.add(reservation)
        else:
            self._held.discard(reservation)
        self._grant()

    def is_in_the_way(self, kept: Reservation) -> bool:
        """Whether a request or a set-up must wait for as long as this reservation is kept."""
        if kept not in self._held:
            return False
        others = [held for held in self._held if held.key != kept.key]
        unreserved = self._cache.unreserved_bytes() if self._cache else 0
        if unreserved and _bytes([*others, kept]) + unreserved > self.budget:
            return True
        return any(_bytes([waiting, kept]) > self.budget for waiting in self._waiting)

    def _grant(self) -> None:
        while reservation := self._next():
            self._waiting.pop(reservation).set_result(None)
            self._held.add(reservation)
            reservation.sequence = next(self._sequence)
        if self._cache:
            self._cache.make_room_for(_bytes_by_matrix(self._held))

    def _next(self) -> Reservation | None:
        """Choose what to grant: of those that fit, the oldest of the user who holds the fewest."""
        if not (self._waiting and self._held):
            return next(iter(self._waiting), None)
        held_by_user: defaultdict[str, list[Reservation]] = defaultdict(list)
        oldest_waiting: dict[str, Reservation] = {}  # by user
        for reservation in self._held:
            held_by_user[reservation.user].append(reservation)
        for reservation in self._waiting:
            oldest_waiting.setdefault(reservation.user, reservation)
        used = _bytes(self._held)
        blocked = False
        unreserved = self._cache.unreserved_bytes() if self._cache else 0
        for reservation in sorted(oldest_waiting.values(), key=lambda r: len(held_by_user[r.user])):
            own, total = held_by_user[reservation.user], _bytes([*self._held, reservation])
            if not own and self._fits_headroom(reservation):
                return reservation
            if blocked or (own and not self._is_fair(reservation, own, total)):
                continue
            large = [held for held in self._held if not self._is_small(held)]
            only_small_held = not large and used <= _HEADROOM * self.budget
            nearly_alone = only_small_held and not self._is_small(reservation)
            # A set-up's memory includes room for its own matrix's columns, so they need not wait.
            same = all(held.key == reservation.key for held in large)
            if total <= max(self.budget - (0 if same else unreserved), used) or nearly_alone:
                return reservation
            # Against starvation: others may overtake this one only while older ones keep it out.
            earlier = [held for held in large if held.sequence < reservation.sequence]
            blocked = not earlier or _bytes([*earlier, reservation]) <= self.budget
        return None

    def _is_small(self, reservation: Reservation) -> bool:
        return _bytes([reservation]) <= _HEADROOM * self.budget

    def _fits_headroom(self, reservation: Reservation) -> bool:
        """Whether it fits in the room for small reservations, which large ones cannot take."""
        small = [held for held in self._held if self._is_small(held)]
        return _bytes([*small, reservation]) <= _HEADROOM * self.budget

    def _is_fair(self, reservation: Reservation, own: list[Reservation], total: int) -> bool:
        """Whether a user who holds `own` may have this too, which makes `total` bytes in all."""
        others = _bytes(self._held.difference(own))
        costs_nothing = total == _bytes(self._held)
        within = costs_nothing or total - others <= _SHARE * (self.budget - others)
        return within and len(own) < self._max_per_user

    def _report_contention(self) -> None:
        if (now := time.monotonic()) > self._last_contention + _CONTENTION_SECONDS:
            self._last_contention = now
            for reservation in list(self._held):
                if reservation.on_contention:
                    reservation.on_contention()


def _bytes(reservations: Iterable[Reservation]) -> int:
    return sum(_bytes_by_matrix(reservations).values())


def _bytes_by_matrix(reservations: Iterable[Reservation]) -> dict[Key, int]:
    """Add up reservations for each matrix, counting once what they share."""
    totals: dict[Key, int] = {}
    by_key: defaultdict[Key, list[Reservation]] = defaultdict(list)
    for reservation in reservations:
        by_key[reservation.key].append(reservation)
    for key, same in by_key.items():
        batched = min(sum(r.work for r in same if r.batch_cap), max(r.batch_cap for r in same))
        apart = sum(r.work for r in same if not r.batch_cap)
        totals[key] = max(r.matrix for r in same) + batched + apart
    return totals
