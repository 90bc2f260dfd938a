"""A matrix in memory with its work: what the solvers see of the cache."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass

from redis import RedisError

from ritz_cache.storage import codec
from ritz_cache.storage.archive import Archive
from ritz_cache.errors import QuotaError
from ritz_cache.storage.index import ANY_VERSION, Usage
from ritz_cache.storage.leases import Lease, Leases
from ritz_cache.names import LIKE, MATRIX, PIN, SOLUTIONS, SYMMETRY, Key, Record, is_pinned, is_plan
from ritz_cache.eviction.quota import Quota
from ritz_cache.entries.relatives import relative_of
from ritz_cache.eviction.tier import MemoryTier
from ritz_cache.entries.writer import Writer
from ritz_solvers.base.arrays import Array
from ritz_solvers.operators import Operator
from ritz_solvers.planner.cache.matrix import MatrixCache

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Backing:
    """What all entries of a cache share."""

    archive: Archive
    leases: Leases
    writer: Writer
    tier: MemoryTier
    quota: Quota
    shared: bool
    """Whether other servers use the store, and may be waiting for what is built here."""


class Entry(MatrixCache):
    """Solves change memory only, and the writer follows behind. What changes names its slot.

    If two servers change the same slot, the first to publish wins, and the other takes its record.
    Past solutions are the exception: each server goes on with its own.
    """

    def __init__(self, key: Key, A: Operator, backing: Backing) -> None:
        super().__init__(backing.tier.budget)
        self.key, self.A = key, A
        self.forgotten = self.pinned = self.resident = False
        self.storage_lock = threading.RLock()
        self._archive, self._leases, self._writer = backing.archive, backing.leases, backing.writer
        self._tier, self._quota = backing.tier, backing.quota
        self._shared = backing.shared
        self._records: dict[str, Record] = {}  # those that memory has taken, or has written
        self._unsaved: set[str] = set()
        self._withdrawn: set[str] = set()  # the slots whose records are yet to be removed
        self._taken_during: dict[int, set[str]] = {}  # by the thread that builds
        self._homeless: set[str] = set()  # the unsaved slots for which the quota had no room
        self._build_leases: list[Lease] = []
        self._new_usage = Usage()

    @property
    def last_solve(self) -> float:
        return self._new_usage.last_used

    @property
    def busy(self) -> bool:
        """Whether a request is at work on it."""
        return self._tier.is_busy(self.key)

    @property
    def nbytes(self) -> int:
        return self.A.nbytes + super().nbytes

    @property
    def usage(self) -> Usage:
        """What the index has counted, and what it has not been told yet."""
        told = Usage()
        with self.storage_lock:
            with suppress(RedisError):
                told = self._archive.index.usage(self.key)
            new = self._new_usage
        return Usage(told.solves + new.solves, max(told.last_used, new.last_used))

    def count_solves(self, count: int) -> None:
        with self.lock:
            self._new_usage = Usage(self._new_usage.solves + count, time.time())
        self._writer.soon(self)

    def declare_symmetry(self, signs: Array) -> None:
        with self.lock:
            self.A.signs = signs
            self._changed(SYMMETRY)
        self._writer.now(self)

    def relative(self, what: str, *, guess: bool) -> MatrixCache | None:
        return relative_of(self.key, self.A, what, self._archive, self._tier, guess=guess)

    def reserving(self, nbytes: int) -> AbstractContextManager[object]:
        return self._tier.reserving(nbytes)

    def is_free(self, nbytes: int) -> bool:
        return self._tier.has_room(self.key, nbytes)

    def _claiming(self, nbytes: int) -> AbstractContextManager[Callable[[], bool]]:
        return self._tier.claiming(self.key, nbytes)

    def leave_memory(self) -> None:
        """Give up paused work, and have the writer save the rest at once."""
        self.abandon_set_ups()
        if self._unsaved or self._withdrawn or self._new_usage.solves:
            self._writer.now(self)

    @contextmanager
    def build_lock(self, what: str) -> Iterator[bool]:
        """One thread here, and one server of all, gets the turn. Without Redis, any server does.

        With no other server to wait for it, what is built is written once the matrix is quiet.
        """
        with super().build_lock(what) as mine:
            lease = None
            try:
                if mine and self._shared:
                    with suppress(RedisError):
                        lease = self._leases.acquire(self.key, what)
                        mine = lease is not None
                    with suppress(OSError):  # a solve needs no store
                        self.refresh()  # the last holder may have published since our last look
                with self._watching():
                    yield mine
            finally:
                if lease:  # others are waiting, so publish at once, and let go only then
                    with self.lock:
                        self._build_leases.append(lease)
                    self._writer.now(self)

    def load(self, records: dict[str, Record]) -> None:
        """Take what is newer in the store. A plan comes last, after what it refers to."""
        self.pinned = is_pinned(records)
        for slot in sorted(records, key=is_plan):
            record, known = records[slot], self._records.get(slot)
            if known and record.version == known.version:
                continue
            if slot in (MATRIX, PIN, LIKE) or (slot == SOLUTIONS and self.past.pairs):
                self._records[slot] = record
            elif (arrays := self._archive.read(self.key, slot, record)) is not None:
                with self.lock:
                    codec.restore(self, self.A, slot, arrays, record.attributes)
                    self._records[slot] = record
                    self._unsaved.discard(slot)
                    for taken in self._taken_during.values():
                        taken.add(slot)

    def refresh(self) -> None:
        """Catch up with other servers, which may have published work or forgotten the matrix."""
        with self.storage_lock:
            records = self._archive.records(self.key)
            # A matrix that was forgotten and uploaded again is not to get its old work back.
            self.forgotten |= (
                not records or records[MATRIX].version != self._records[MATRIX].version
            )
            if not self.forgotten:
                self.load(records)

    def save(self) -> None:
        """Write what has changed. After a failure it still counts as changed."""
        with self.storage_lock:
            with self.lock:
                leases, self._build_leases = self._build_leases, []
                usage = self._new_usage
            try:
                self.refresh()
                if self.forgotten:
                    return
                if usage.solves:
                    self._archive.index.add_usage(self.key, usage)
                    with self.lock:
                        new = self._new_usage
                        self._new_usage = Usage(new.solves - usage.solves, new.last_used)
                for slot in sorted(
                    self._unsaved.copy(), key=lambda s: (s == SOLUTIONS, is_plan(s))
                ):
                    self._save_slot(slot)
                self._withdraw()  # after the plan that has needed them is replaced
            finally:
                for lease in leases:
                    self._leases.release(lease)
            if self._unsaved - self._homeless and self.resident:
                self._writer.soon(self)

    def _changed(self, what: str) -> None:
        self._unsaved.add(what)
        self._withdrawn.discard(what)
        self._writer.soon(self)
        if what in self._taken_during.get(threading.get_ident(), ()):
            self._records.pop(what, None)  # this builder was overtaken, so load the other's again

    def _dropped(self, what: str) -> None:
        self._unsaved.discard(what)
        self._withdrawn.add(what)
        self._writer.soon(self)

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """Note what other servers publish while this thread builds. Turns may be nested."""
        with self.lock:
            if outermost := (thread := threading.get_ident()) not in self._taken_during:
                self._taken_during[thread] = set()
        try:
            yield
        finally:
            if outermost:
                with self.lock:
                    del self._taken_during[thread]

    def _withdraw(self) -> None:
        for slot in self._withdrawn.copy():
            if record := self._records.get(slot):
                self._archive.withdraw(self.key, slot, record)
            with self.lock:
                self._withdrawn.discard(slot)
                self._records.pop(slot, None)

    def _save_slot(self, slot: str) -> None:
        """It stays unsaved if another server holds the lease, or the index refuses the record."""
        if (lease := self._leases.acquire(self.key, slot)) is None:
            return
        with self.lock:
            self._unsaved.discard(slot)
        settled = False
        try:
            try:
                arrays, attributes = codec.encode_work(self, self.A, slot)
            except KeyError:  # it has been dropped meanwhile
                settled = True
                return
            with self.lock:
                old = self._records.get(slot)
            replacing = old.version if old else ""
            if slot == SOLUTIONS:
                attributes["solves"], replacing = self.usage.solves, ANY_VERSION
            growth = sum(a.nbytes for a in arrays.values()) - (
                old.attributes["bytes"] if old else 0
            )
            with self._quota.room(self.key, growth):
                record = self._archive.publish(lease, arrays, attributes, replacing)
            if record:
                self._records[slot], settled = record, True
                self._homeless.discard(slot)
        except QuotaError as error:
            if slot not in self._homeless:
                log.warning("%s of %s is kept in memory only: %s", slot, self.key, error)
            self._homeless.add(slot)
        finally:
            self._leases.release(lease)
            if not settled:
                with self.lock:
                    self._unsaved.add(slot)
