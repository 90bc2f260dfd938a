"""Shares a budget of memory between users. Whoever does not fit waits, which is back-pressure."""

import asyncio
import itertools
import math
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from ritz_cache.names import Key

# A user takes at most this much of what the others leave, so the next one always finds room.
_SHARE = 0.75

# Small reservations may take this much beyond the budget.
_RESERVE = 1 / 16

_NUDGE_SECONDS = 1.0


@dataclass(eq=False, kw_only=True)
class Reservation:
    """Bytes that something will take. Claims on one matrix share it, and share its lanes."""

    user: str
    key: Key
    matrix: int = 0
    work: int = 0
    lanes: int = 0
    """If it is not 0, the `work` of all such reservations on the matrix is at most this."""
    nudge: Callable[[], object] | None = None
    """Called now and then while it is held and others wait."""
    _since: int = field(default=0, init=False)


class Admission:
    """Used from the event loop. A reservation larger than the budget runs alone, but for small ones."""

    def __init__(
        self,
        budget: int,
        each: int,
        on_change: Callable[[Mapping[Key, int]], object] | None = None,
        withheld: Callable[[], int] = lambda: 0,
    ) -> None:
        """A user holds up to `each` reservations. `on_change` hears the bytes held for each matrix.

        `withheld` gives the bytes that are in use beyond the reservations, as by a factorisation.
        """
        self._withheld = withheld
        self.budget, self._each, self._on_change = budget, each, on_change
        self._held: set[Reservation] = set()
        self._waiting: dict[Reservation, asyncio.Future[None]] = {}
        self._clock, self._nudged = itertools.count(), 0.0

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    @asynccontextmanager
    async def admitted(self, reservation: Reservation, seconds: float = math.inf) -> AsyncIterator[None]:
        """Raises TimeoutError if the reservation has to wait for longer than `seconds`."""
        await self.acquire(reservation, seconds)
        try:
            yield
        finally:
            self.release(reservation)

    async def acquire(self, reservation: Reservation, seconds: float = math.inf) -> None:
        deadline, reservation._since = time.monotonic() + seconds, next(self._clock)
        granted = self._waiting[reservation] = asyncio.get_running_loop().create_future()
        try:
            self._grant()
            while not granted.done():
                if (left := deadline - time.monotonic()) <= 0:
                    raise TimeoutError
                self._nudge_holders()
                await asyncio.wait([granted], timeout=min(left, _NUDGE_SECONDS))
        except BaseException:
            self.release(reservation)
            raise

    def release(self, reservation: Reservation) -> None:
        """It does no harm to release a reservation twice."""
        self._held.discard(reservation)
        self._waiting.pop(reservation, None)
        self._grant()

    def _grant(self) -> None:
        while reservation := self._next():
            self._waiting.pop(reservation).set_result(None)
            self._held.add(reservation)
            reservation._since = next(self._clock)
        if self._on_change:
            self._on_change(_bytes_by_matrix(self._held))

    def _next(self) -> Reservation | None:
        """The oldest reservation of the user who holds the fewest, of those that fit."""
        if not (self._waiting and self._held):
            return next(iter(self._waiting), None)
        by_user, heads = defaultdict[str, list[Reservation]](list), dict[str, Reservation]()
        for reservation in self._held:
            by_user[reservation.user].append(reservation)
        for reservation in self._waiting:
            heads.setdefault(reservation.user, reservation)
        used, barred, withheld = _bytes(self._held), False, self._withheld()
        for reservation in sorted(heads.values(), key=lambda reservation: len(by_user[reservation.user])):
            own, total = by_user[reservation.user], _bytes([*self._held, reservation])
            if not own and self._fits_reserve(reservation):
                return reservation
            if barred or (own and not self._is_fair(reservation, own, total)):
                continue
            bulk = [held for held in self._held if not self._is_small(held)]
            nearly_alone = not bulk and used <= _RESERVE * self.budget and not self._is_small(reservation)
            # More of a matrix's own columns fit in what its set-up has claimed for them.
            same = all(held.key == reservation.key for held in bulk)
            if total <= max(self.budget - (0 if same else withheld), used) or nearly_alone:
                return reservation
            # Others may pass a reservation only while those that were there before it are in its way.
            earlier = [held for held in bulk if held._since < reservation._since]
            barred = not earlier or _bytes([*earlier, reservation]) <= self.budget
        return None

    def _is_small(self, reservation: Reservation) -> bool:
        return _bytes([reservation]) <= _RESERVE * self.budget

    def _fits_reserve(self, reservation: Reservation) -> bool:
        """Whatever large reservations hold or wait for, there is a little room for small ones."""
        small = [held for held in self._held if self._is_small(held)]
        return _bytes([*small, reservation]) <= _RESERVE * self.budget

    def _is_fair(self, reservation: Reservation, own: list[Reservation], total: int) -> bool:
        others = _bytes(self._held.difference(own))
        costs_nothing = total == _bytes(self._held)
        within = costs_nothing or total - others <= _SHARE * (self.budget - others)
        return within and len(own) < self._each

    def _nudge_holders(self) -> None:
        if (now := time.monotonic()) > self._nudged + _NUDGE_SECONDS:
            self._nudged = now
            for nudge in [reservation.nudge for reservation in self._held if reservation.nudge]:
                nudge()


def _bytes(reservations: Iterable[Reservation]) -> int:
    return sum(_bytes_by_matrix(reservations).values())


def _bytes_by_matrix(reservations: Iterable[Reservation]) -> dict[Key, int]:
    totals, by_key = {}, defaultdict[Key, list[Reservation]](list)
    for reservation in reservations:
        by_key[reservation.key].append(reservation)
    for key, same in by_key.items():
        in_lanes = min(sum(c.work for c in same if c.batch_cap), max(c.batch_cap for c in same))
        apart = sum(c.work for c in same if not c.batch_cap)
        totals[key] = max(c.matrix for c in same) + in_lanes + apart
    return totals
