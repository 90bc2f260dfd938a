"""Loading and saving of one matrix's cached work, slot by slot."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ritz_cache.entries.usage import UsageCounter
from ritz_cache.errors import QuotaError
from ritz_cache.eviction.quota import Quota
from ritz_cache.names import LIKE, MATRIX, PIN, TRANSIENT, Key, Record, is_pinned, is_plan
from ritz_cache.storage import codec
from ritz_cache.storage.archive import Archive
from ritz_cache.storage.index import ANY_VERSION
from ritz_cache.storage.leases import Lease, Leases
from ritz_solvers.operators import Operator
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.cache.slots import PRECONDITIONER_PREFIX, SOLUTIONS

log = logging.getLogger(__name__)


class RecordSync:
    """Tracks which slots of a `MatrixCache` differ from the store, and loads or saves those.

    If two servers change the same slot, the first to publish wins, and the other loads its record.
    Past solutions are the exception: each server keeps its own.

    The cache's `lock` guards the state here. The cache is passed to each call rather than kept,
    because a reference cycle would delay the freeing of an evicted matrix.
    """

    def __init__(
        self, key: Key, A: Operator, archive: Archive, leases: Leases, quota: Quota
    ) -> None:
        self._key, self._A = key, A
        self._archive, self._leases, self._quota = archive, leases, quota
        self.usage, self.pinned = UsageCounter(key, archive.index), False
        self.transient = True
        self._records: dict[str, Record] = {}  # those that were loaded or saved here
        self._unsaved: set[str] = set()
        self._over_quota: set[str] = set()  # the unsaved slots for which the quota had no room
        self._dropped: set[str] = set()  # the slots whose records are yet to be deleted
        self._loaded_during_build: dict[int, set[str]] = {}  # by the thread that builds

    @property
    def is_stored(self) -> bool:
        """Whether the matrix itself has been loaded from the store, or written to it."""
        return MATRIX in self._records

    @property
    def has_changes(self) -> bool:
        """Whether `save` has anything to do."""
        return bool(self._unsaved or self._dropped or self.usage.pending.solves)

    @property
    def needs_retry(self) -> bool:
        """Whether any slot is unsaved for another reason than the quota."""
        return bool(self._unsaved - self._over_quota)

    def is_same_upload(self, records: dict[str, Record]) -> bool:
        """Whether these records are of the loaded matrix, and not of a later upload of it."""
        return bool(records) and records[MATRIX].version == self._records[MATRIX].version

    def mark_changed(self, slot: str) -> None:
        self._unsaved.add(slot)
        self._dropped.discard(slot)
        if slot in self._loaded_during_build.get(threading.get_ident(), ()):
            self._records.pop(slot, None)  # another server published first, so load its again

    def mark_dropped(self, slot: str) -> None:
        self._unsaved.discard(slot)
        self._dropped.add(slot)

    @contextmanager
    def building(self, cache: MatrixCache) -> Iterator[None]:
        """Note which slots other servers publish while this thread builds. Blocks may be nested."""
        thread = threading.get_ident()
        with cache.lock:
            outermost = thread not in self._loaded_during_build
            if outermost:
                self._loaded_during_build[thread] = set()
        try:
            yield
        finally:
            if outermost:
                with cache.lock:
                    del self._loaded_during_build[thread]

    def load(self, cache: MatrixCache, records: dict[str, Record]) -> None:
        """Read the records that are new into `cache`. Plans come last, after what they refer to."""
        self.pinned, self.transient = is_pinned(records), TRANSIENT in records
        for slot in sorted(records, key=is_plan):
            record, known = records[slot], self._records.get(slot)
            if known and record.version == known.version:
                continue
            if slot in (MATRIX, PIN, LIKE, TRANSIENT) or (slot == SOLUTIONS and cache.past.pairs):
                self._records[slot] = record
            elif (arrays := self._archive.read(self._key, slot, record)) is not None:
                with cache.lock:
                    codec.restore(cache, self._A, slot, arrays, record.attributes)
                    self._records[slot] = record
                    self._unsaved.discard(slot)
                    for loaded in self._loaded_during_build.values():
                        loaded.add(slot)
        self._free_withdrawn(cache, records)

    def _free_withdrawn(self, cache: MatrixCache, records: dict[str, Record]) -> None:
        """Free the preconditioners that another server has rejected, with their subspaces."""
        with cache.lock:
            withdrawn = self._records.keys() - records.keys() - self._unsaved
            for slot in withdrawn:
                del self._records[slot]  # so that an index which lags gets nothing deleted
            for slot in withdrawn:
                if slot.startswith(PRECONDITIONER_PREFIX):
                    cache.drop_preconditioner(slot.removeprefix(PRECONDITIONER_PREFIX))

    def save(self, cache: MatrixCache) -> None:
        """Write the usage and the changed slots, and then delete the records of dropped slots.

        In that order, no stored plan refers to a record that is not there.
        """
        self.usage.flush()
        for slot in sorted(self._unsaved.copy(), key=lambda s: (s == SOLUTIONS, is_plan(s))):
            self._save_slot(cache, slot)
        for slot in self._dropped.copy():
            if record := self._records.get(slot):
                self._archive.withdraw(self._key, slot, record)
            with cache.lock:
                self._dropped.discard(slot)
                self._records.pop(slot, None)

    def _save_slot(self, cache: MatrixCache, slot: str) -> None:
        """Save a slot under its lease. It stays unsaved if that is taken or the write fails."""
        if (lease := self._leases.acquire(self._key, slot)) is None:
            return
        with cache.lock:
            self._unsaved.discard(slot)
        done = False
        try:
            done = self._publish(cache, lease)
        except QuotaError as error:
            if slot not in self._over_quota:
                log.warning("%s of %s is kept in memory only: %s", slot, self._key, error)
            self._over_quota.add(slot)
        finally:
            self._leases.release(lease)
            if not done:
                with cache.lock:
                    self._unsaved.add(slot)

    def _publish(self, cache: MatrixCache, lease: Lease) -> bool:
        """Write a record for the lease's slot. Returns False if the index refuses it."""
        slot = lease.slot
        try:
            arrays, attributes = codec.encode_work(cache, self._A, slot)
        except KeyError:  # the slot has been dropped meanwhile
            return True
        with cache.lock:
            old = self._records.get(slot)
        replacing = old.version if old else ""
        if slot == SOLUTIONS:
            attributes["solves"] = self.usage.read_total().solves
            replacing = ANY_VERSION
        growth = sum(a.nbytes for a in arrays.values()) - (old.attributes["bytes"] if old else 0)
        with self._quota.making_room(self._key, growth):
            record = self._archive.publish(lease, arrays, attributes, replacing)
        if record:
            self._records[slot] = record
            self._over_quota.discard(slot)
        return record is not None
