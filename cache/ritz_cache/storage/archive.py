"""The store and its index, kept in step."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from redis import RedisError

from ritz_cache.errors import DamagedRecordError, FormatError
from ritz_cache.names import MATRIX, TRANSIENT, Key, Record, fence_of, new_version, time_of
from ritz_cache.storage.codec import Arrays, Attributes
from ritz_cache.storage.index import ANY_VERSION, Index, Usage
from ritz_cache.storage.leases import Lease
from ritz_cache.storage.ranges import StoredArray
from ritz_cache.storage.store import Store
from ritz_solvers.base.arrays import Array
from ritz_solvers.planner.cache.slots import SOLUTIONS

log = logging.getLogger(__name__)


class Archive:
    """Reads and writes records, and keeps the Redis index in agreement with the store.

    A record is written whole before the index names it, and is replaced before it is deleted. So a
    crash at any point leaves only surplus files, which `sweep` deletes.
    """

    def __init__(self, store: Store, index: Index) -> None:
        self.store, self.index = store, index
        self._stale: set[Key] = set()  # changed in the store while Redis was down

    def records(self, key: Key, *, trust_index: bool = False) -> dict[str, Record]:
        """Return a matrix's current record in each slot, from the index or else from the store.

        With `trust_index`, the store is asked only if the index cannot be.
        """
        with suppress(RedisError):
            if key not in self._stale and ((records := self.index.records(key)) or trust_index):
                return records
        records = self.store.latest(key)
        if MATRIX not in records:
            return {}
        with suppress(RedisError):
            self.index.add(key, records, _usage_in(records))
        return records

    def listing(self, tenant: str) -> list[tuple[Key, dict[str, Record], Usage]]:
        """Return each of a tenant's matrices with its records and its usage."""
        with suppress(RedisError):
            if self.index.is_up:
                self.ensure_index(tenant)
                return self.index.listing(tenant)
        stored = {key: self.store.latest(key) for key in self.store.keys(tenant)}
        return [
            (key, latest, _usage_in(latest)) for key, latest in stored.items() if MATRIX in latest
        ]

    def read(self, key: Key, slot: str, record: Record) -> Arrays | None:
        """Read a record's arrays. A damaged record is deleted, and gives None."""
        try:
            return self.store.read(key, slot, record.version)
        except DamagedRecordError as error:
            self._drop_damaged(key, slot, record, error)
            return None

    def is_whole(self, key: Key, slot: str, record: Record) -> bool:
        """Verify a record without holding its arrays. A damaged one is deleted."""
        try:
            self.store.verify(key, slot, record.version)
        except DamagedRecordError as error:
            self._drop_damaged(key, slot, record, error)
            return False
        return True

    def add_matrix(
        self,
        key: Key,
        lease: Lease | None,
        arrays: Mapping[str, Array | StoredArray],
        attributes: Attributes,
        *,
        transient: bool = False,
        version: str = "",
    ) -> None:
        """Write a matrix's own record. With no lease two servers may, and a sweep deletes one."""
        version = version or version_under(lease)
        if transient:  # first, so that no server sees the matrix without its mark
            self.store.write(key, TRANSIENT, version, {}, {})
        elif self.store.has(key):
            self.store.delete(key, TRANSIENT)  # left by a crash
        self.store.write(key, MATRIX, version, arrays, attributes)
        self._try_reconcile(key, own=lease)

    def publish(
        self,
        lease: Lease,
        arrays: Mapping[str, Array | StoredArray],
        attributes: Attributes,
        replacing: str = ANY_VERSION,
        version: str = "",
    ) -> Record | None:
        """Write a new version and make it current. Returns None if the index refuses it."""
        key, slot = lease.key, lease.slot
        record = self.store.write(key, slot, version or version_under(lease), arrays, attributes)
        replaced = self.index.publish(key, slot, record, replacing)
        if replaced is None:
            self.store.delete(key, slot, record.version)
            return None
        if replaced:
            self.store.delete(key, slot, replaced)
        return record

    def withdraw(self, key: Key, slot: str, record: Record) -> None:
        """Remove a published record from the store and the index. A successor in its slot stays.

        It needs no lease, and may be repeated. The store goes first, so that no rebuild of the
        index brings the record back. If a crash leaves it in the index, the next read or sweep
        takes it out.
        """
        if slot == MATRIX:
            raise ValueError("a matrix is removed with all its work, not withdrawn")
        for other, version in list(self.store.versions(key)):
            if other == slot and fence_of(version) < fence_of(record.version):
                self.store.delete(key, slot, version)  # left by a crash, it would become current
        self.store.delete(key, slot, record.version)
        self._try_reconcile(key)

    def remove(self, key: Key) -> None:
        """Delete a matrix and all its work.

        The caller holds the matrix's lease, if Redis is up, so that no upload comes in between. The
        matrix's own record goes first, so that a sweep deletes whatever a crash leaves.
        """
        self.store.delete(key, MATRIX)
        try:
            self.index.remove(key)
        except RedisError:
            self._stale.add(key)
        self.store.delete(key)

    def ensure_index(self, tenant: str | None = None) -> None:
        """Bring the index up to date if Redis has lost it, restarted, or missed a change.

        With a `tenant`, the rebuilding of the others' part is left for later.
        """
        run_id = self.index.run_id()
        if not self.index.is_built(run_id):
            for key in self.all_keys(tenant):
                with skipping_unreadable(key):
                    self._reconcile(key)
            if tenant is None:
                self.index.mark_built(run_id)
        for key in self._stale.copy():
            self._reconcile(key)
            self._stale.discard(key)

    def sweep(self, key: Key, upload_seconds: float) -> None:
        """Index a matrix, and delete what crashes have left: records neither current nor in hand.

        An upload that was made without a lease is spared until it is `upload_seconds` old.
        """
        finished = self._reconcile(key)
        current = {(slot, record.version) for slot, record in self.records(key).items()}
        for slot, version in finished - current:
            if slot != MATRIX or time.time() - time_of(version) > upload_seconds:
                self.store.delete(key, slot, version)
        if not current and not upload_seconds:
            self.store.delete(key)

    def all_keys(self, tenant: str | None = None) -> set[Key]:
        """The names in the store or in the index, of one tenant or of all. No record is read."""
        tenants = [tenant] if tenant else self.store.tenants()
        return {key for t in tenants for key in (*self.store.keys(t), *self.index.keys(t))}

    def _drop_damaged(self, key: Key, slot: str, record: Record, error: Exception) -> None:
        if (slot, record.version) in self.store.versions(key):  # if not, it was replaced
            log.warning("dropping a record: %s", error)
            self.store.delete(key, slot, record.version)
        self._try_reconcile(key)

    def _try_reconcile(self, key: Key, own: Lease | None = None) -> None:
        """Reconcile the index now, or note the matrix for later if Redis is down."""
        try:
            self._reconcile(key, own)
        except RedisError:
            self._stale.add(key)

    def _reconcile(self, key: Key, own: Lease | None = None) -> set[tuple[str, str]]:
        """Make the index agree with the store. Returns the records that no one is writing.

        The index is read first, so that whatever is published meanwhile is left as it is. A record
        under the caller's `own` lease counts as finished.
        """
        indexed, versions = self.index.records(key), set(self.store.versions(key))
        writing = self.index.fences(key, {slot for slot, _ in versions})
        if own:
            writing.discard(own.fence)
        finished = {
            (slot, version) for slot, version in versions if fence_of(version) not in writing
        }
        known = {(slot, record.version) for slot, record in indexed.items()} & versions
        candidates = finished
        if MATRIX in dict(known):  # keep the indexed copy of a matrix that was uploaded twice
            candidates = {(slot, version) for slot, version in finished if slot != MATRIX}
        stored = self.store.latest(key, candidates | known)
        for slot, record in indexed.items():
            if slot not in stored or stored[slot].version != record.version:
                self.index.correct(key, slot, record, stored.get(slot))
        if MATRIX in stored and stored.keys() - indexed.keys():
            self.index.add(key, stored, _usage_in(stored))
        return finished


def version_under(lease: Lease | None) -> str:
    """A new version for a record that is written under this lease, or while Redis is down."""
    return new_version(lease.fence if lease else time.time_ns() // 1000)


@contextmanager
def skipping_unreadable(key: Key) -> Iterator[None]:
    """Log and suppress a failure to read one matrix, so that it holds up no other."""
    try:
        yield
    except (FormatError, OSError) as error:
        log.error("%s is skipped: %s", key, error)


def _usage_in(records: dict[str, Record]) -> Usage:
    """The usage that was last saved with a matrix's past solutions."""
    latest = records.get(SOLUTIONS, records[MATRIX])
    return Usage(latest.attributes.get("solves", 0), time_of(latest.version))
