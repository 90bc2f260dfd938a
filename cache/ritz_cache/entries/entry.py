"""A matrix in memory with its cached work: what the solvers see of the cache."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial

from redis import RedisError

from ritz_cache.entries.relatives import relative_of
from ritz_cache.entries.sync import RecordSync
from ritz_cache.entries.writer import Writer
from ritz_cache.eviction.quota import Quota
from ritz_cache.eviction.tier import MemoryTier
from ritz_cache.names import SYMMETRY, Key, Record
from ritz_cache.storage.archive import Archive
from ritz_cache.storage.index import Usage
from ritz_cache.storage.leases import Lease, Leases
from ritz_solvers.base.arrays import Array
from ritz_solvers.operators import Operator
from ritz_solvers.planner.cache.matrix import MatrixCache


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


class Entry(MatrixCache):
    """A `MatrixCache` that is stored, shared among servers, and held within a memory budget.

    Solves change memory only. Each change marks its slot in a `RecordSync`, and the `Writer` saves
    it later.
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

    def count_solves(self, count: int) -> None:
        self._sync.usage.count(count)
        self._writer.save_later(self)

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
        with self.storage_lock:
            records = self._archive.records(self.key)
            # A matrix that was deleted and uploaded again is not to get its old work back.
            self.forgotten |= not self._sync.is_same_upload(records)
            if not self.forgotten:
                self.load(records)

    def save(self) -> None:
        """Write what has changed, and release the leases of finished builds."""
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
        if self._sync.has_changes:
            self._writer.save_urgently(self)

    # The rest overrides the hooks of `MatrixCache`, which the solvers call.

    @contextmanager
    def build_lock(self, what: str) -> Iterator[bool]:
        """Try to become the one thread, on all servers, that builds a slot. Gives whether it did.

        With a shared store this takes a lease, and loads what other servers have published. While
        Redis is down, each server builds for itself.
        """
        with super().build_lock(what) as mine:
            lease = None
            try:
                if mine and self._shared:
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
        return relative_of(self.key, self.A, what, self._archive, self._tier, guess=guess)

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
        self._writer.save_later(self)

    def _dropped(self, what: str) -> None:
        self._sync.mark_dropped(what)
        self._writer.save_later(self)
