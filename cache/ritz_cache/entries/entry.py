"""A matrix in memory with its cached work: what the solvers see of the cache."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial

from redis import RedisError

from ritz_cache.entries.relatives import Relatives
from ritz_cache.entries.series import Series
from ritz_cache.entries.sync import RecordSync
from ritz_cache.entries.writer import Writer
from ritz_cache.errors import QuotaError
from ritz_cache.eviction.quota import Quota
from ritz_cache.eviction.tier import MemoryTier
from ritz_cache.eviction.transients import evict_transients
from ritz_cache.names import MATRIX, SYMMETRY, TRANSIENT, Key, Record
from ritz_cache.storage import codec
from ritz_cache.storage.archive import Archive
from ritz_cache.storage.index import Usage
from ritz_cache.storage.leases import Lease, Leases
from ritz_solvers.base.arrays import Array
from ritz_solvers.operators import Operator
from ritz_solvers.planner.cache.matrix import MatrixCache

# A transient matrix is kept like any other once its solves have taken this long in all. For one
# that has come again after it was dropped, about the cost of storing it is enough.
_KEEP_AFTER_SECONDS, _KEEP_AFTER_SECONDS_AGAIN = 1.0, 0.05


@dataclass(frozen=True)
class Backing:
    """The parts of a `Cache` that all its entries share."""

    archive: Archive
    leases: Leases
    writer: Writer
    tier: "MemoryTier[Entry]"
    quota: Quota
    shared: bool
    """Whether other servers use the store, and may be waiting for what is built here."""
    _series: dict[str, Series] = field(default_factory=dict)

    def series(self, tenant: str) -> Series:
        """The tenant's transient matrices that are in memory only."""
        if tenant not in self._series:
            self._series.setdefault(tenant, Series(self.tier, self.writer))
        return self._series[tenant]

    def write_matrix(self, key: Key, A: Operator, lease: Lease | None, *, transient: bool) -> None:
        """Make room for a matrix in its tenant's storage, and write it under its lease."""
        arrays, attributes = codec.encode_matrix(A)
        with self.quota.making_room(key, sum(array.nbytes for array in arrays.values())):
            self.archive.add_matrix(key, lease, arrays, attributes, transient=transient)
        if transient:
            with suppress(RedisError):  # the next one makes up for it
                evict_transients(key.tenant, self.archive, self.leases, self.tier, self.quota)

    def make_lasting(self, key: Key) -> None:
        """Remove a stored matrix's `transient` mark, if it has one, so that it is kept for good."""
        if TRANSIENT in self.archive.records(key):
            with self.leases.exclusive(key, MATRIX):  # which keeps eviction off
                if mark := self.archive.records(key).get(TRANSIENT):
                    self.archive.withdraw(key, TRANSIENT, mark)
                with suppress(RedisError):
                    self.archive.index.unlist_transient(key)


class Entry(MatrixCache):
    """A `MatrixCache` that is stored, shared among servers, and held within a memory budget.

    Solves change memory only. Each change marks its slot in a `RecordSync`, and the `Writer` saves
    it later. A matrix that has come with a solve is *transient*: it starts in memory only, as part
    of a `Series`, and even once it is stored it gives way to newer ones, until `keep` is called.
    """

    def __init__(self, key: Key, A: Operator, backing: Backing) -> None:
        super().__init__(backing.tier.ledger.budget)
        self.key, self.A = key, A
        self.resident = False
        """Whether the memory tier holds it. An evicted entry lives on until it is saved."""
        self.forgotten = False
        """Whether the matrix has been deleted, after which nothing is saved for it."""
        self.storage_lock = threading.RLock()
        """Held while the entry is being refreshed or saved."""
        self._archive, self._leases, self._writer = backing.archive, backing.leases, backing.writer
        self._tier, self._shared = backing.tier, backing.shared
        self._sync = RecordSync(key, A, backing.archive, backing.leases, backing.quota)
        self._build_leases: list[Lease] = []
        self._backing, self._series = backing, backing.series(key.tenant)
        self.solve_seconds = self._series.earlier_seconds(key)
        """The time that its solves have taken on this server, apart from a quick first one."""
        self._keep_after_seconds = (
            _KEEP_AFTER_SECONDS_AGAIN if self.solve_seconds else _KEEP_AFTER_SECONDS
        )
        self._is_in_loop = self._series.is_running
        self.created = time.time()

    @property
    def is_stored(self) -> bool:
        return self._sync.is_stored

    @property
    def unsaved_solves(self) -> int:
        return self._sync.usage.pending.solves

    @property
    def pinned(self) -> bool:
        return self._sync.pinned

    @property
    def last_solve(self) -> float:
        return self._sync.usage.pending.last_used

    @property
    def busy(self) -> bool:
        """Whether a request is using the matrix."""
        return self._tier.is_busy(self.key)

    @property
    def nbytes(self) -> int:
        return self.A.nbytes + super().nbytes

    def read_usage(self) -> Usage:
        """Read the matrix's usage on all servers from the index, and add the latest here."""
        return self._sync.usage.read_total()

    def count_solves(self, count: int, seconds: float = 0.0) -> None:
        """Count columns that have been solved, and the time that they took."""
        self._sync.usage.count(count)
        self.solve_seconds += seconds
        self._save_later()

    def store(self, *, transient: bool) -> None:
        """Write the matrix if it is in memory only, or adopt the copy that another has written."""
        if self.is_stored or self.forgotten:
            return
        with self._leases.exclusive(self.key, MATRIX) as lease, self.storage_lock:
            if not (self.is_stored or self.forgotten):
                if not self._archive.records(self.key):
                    self._backing.write_matrix(self.key, self.A, lease, transient=transient)
                self.load(self._archive.records(self.key))
        self._writer.save_later(self)

    def keep(self) -> None:
        """Store a transient matrix for good, before returning. Its work follows as usual."""
        self.store(transient=False)
        if self._sync.transient and self.is_stored:
            self._backing.make_lasting(self.key)
            self._sync.transient = False

    def declare_symmetry(self, signs: Array) -> None:
        """Keep verified signs S with S A S = A^H."""
        with self.lock:
            self.A.signs = signs
            self._changed(SYMMETRY)
        self._writer.save_urgently(self)

    def load(self, records: dict[str, Record]) -> None:
        """Read those of these records that memory does not have yet."""
        self._sync.load(self, records)

    def refresh(self) -> None:
        """Load what other servers have published, or notice that they have deleted the matrix."""
        if not self.is_stored:
            return
        with self.storage_lock:
            records = self._archive.records(self.key)
            # A matrix that was deleted and uploaded again is not to get its old work back.
            if not self._sync.is_same_upload(records):
                self.forgotten = True
            if not self.forgotten:
                self.load(records)

    def save(self) -> None:
        """Write what has changed, and release the leases of finished builds."""
        with suppress(QuotaError):  # it is only a cache of what the caller has
            if self.solve_seconds > self._keep_after_seconds:
                self.keep()
            self.store(transient=True)
        if not self.is_stored:
            return
        with self.storage_lock:
            with self.lock:
                leases, self._build_leases = self._build_leases, []
            try:
                self.refresh()
                if self.forgotten:
                    return
                self._sync.save(self)
            finally:
                for lease in leases:
                    self._leases.release(lease)
            if self._sync.needs_retry and self.resident:
                self._writer.save_later(self)

    def leave_memory(self) -> None:
        """Abandon paused set-ups, and have the writer save any changes at once."""
        self.abandon_set_ups()
        is_unsaved = self._sync.has_changes if self.is_stored else not self.forgotten
        if is_unsaved:
            self._writer.save_urgently(self)

    # The rest overrides the hooks of `MatrixCache`, which the solvers call.

    @contextmanager
    def build_lock(self, what: str) -> Iterator[bool]:
        """Try to become the one thread, on all servers, that builds a slot. Gives whether it did.

        With a shared store this takes a lease, and loads what other servers have published. While
        Redis is down, each server builds for itself. A transient matrix is stored first, unless it
        is one of a loop, which other servers are unlikely to be given too.
        """
        with super().build_lock(what) as mine:
            lease = None
            try:
                if mine and self._shared and not self._is_in_loop:
                    with suppress(OSError, RedisError, QuotaError):
                        self.store(transient=True)
                if mine and self._shared and self.is_stored:
                    with suppress(RedisError):
                        lease = self._leases.acquire(self.key, what)
                        mine = lease is not None
                    with suppress(OSError):  # a solve can go on without the store
                        self.refresh()  # the last holder may have published since the last look
                with self._sync.building(self):
                    yield mine
            finally:
                if lease:  # others may be waiting, so publish at once, and release it only then
                    with self.lock:
                        self._build_leases.append(lease)
                    self._writer.save_urgently(self)

    def relative(self, what: str, *, guess: bool) -> MatrixCache | None:
        return Relatives(self.key, self.A, self._archive, self._tier).find(
            what, self._series.keys, guess=guess, is_stored=self.is_stored
        )

    def reserving(self, nbytes: int) -> AbstractContextManager[object]:
        return self._tier.scratch(nbytes)

    def is_free(self, nbytes: int) -> bool:
        return self._tier.ledger.has_room(self.key, nbytes)

    @contextmanager
    def _claiming(self, nbytes: int) -> Iterator[Callable[[], bool]]:
        with self._tier.queued_set_up(self.key, nbytes) as set_up:
            yield partial(self._tier.try_grant, set_up)

    def _changed(self, what: str) -> None:
        self._sync.mark_changed(what)
        self._save_later()

    def _dropped(self, what: str) -> None:
        self._sync.mark_dropped(what)
        self._save_later()

    def _save_later(self) -> None:
        if self.is_stored:
            self._writer.save_later(self)
        elif self.solve_seconds > self._keep_after_seconds:
            self._writer.save_urgently(self)
        else:
            self._series.note_change(self.key)
