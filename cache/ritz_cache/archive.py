"""The store and its index, kept in step."""

import logging
import time
from collections.abc import Iterator
from contextlib import suppress

from redis import RedisError

from ritz_cache.codec import Arrays, Attributes
from ritz_cache.errors import DamagedRecordError
from ritz_cache.index import Index, Usage
from ritz_cache.leases import Lease
from ritz_cache.names import MATRIX, SOLUTIONS, Key, Record, new_version, time_of
from ritz_cache.store import Store

log = logging.getLogger(__name__)


class Archive:
    """A record is written whole before the index names it, and deleted only after."""

    def __init__(self, store: Store, index: Index) -> None:
        self.store, self.index = store, index

    def records(self, key: Key) -> dict[str, Record]:
        """The current records of a matrix, or none. The store answers if the index cannot."""
        with suppress(RedisError):
            if records := self.index.records(key):
                return records
        records = self.store.latest(key)
        if MATRIX not in records:
            return {}
        with suppress(RedisError):
            self.index.add(key, records, _usage_in(records))
        return records

    def listing(self, tenant: str) -> Iterator[tuple[Key, dict[str, Record]]]:
        self.ensure_index()
        for key in self.index.keys(tenant):
            if records := self.index.records(key):
                yield key, records

    def read(self, key: Key, slot: str, record: Record) -> Arrays | None:
        """A record's arrays. A damaged record is dropped, to be uploaded or built again."""
        try:
            return self.store.read(key, slot, record.version)
        except DamagedRecordError as error:
            log.warning("dropping a record: %s", error)
            self.store.delete(key, slot, record.version)
            with suppress(RedisError):
                self.index.retract(key, slot, record.version)
            return None

    def add_matrix(self, key: Key, arrays: Arrays, attributes: Attributes) -> None:
        version = new_version(time.time_ns() // 1000)
        record = self.store.write(key, MATRIX, version, arrays, attributes)
        with suppress(RedisError):  # the store has it, and the index will be mended from there
            self.index.add(key, {MATRIX: record}, Usage(0, time.time()))
            current = self.index.records(key).get(MATRIX, record)
            if current.version != version:  # another server was quicker
                self.store.delete(key, MATRIX, version)

    def publish(self, lease: Lease, arrays: Arrays, attributes: Attributes) -> Record | None:
        """Write a new version and make it current. None if the lease has been lost."""
        key, slot = lease.key, lease.slot
        record = self.store.write(key, slot, new_version(lease.fence), arrays, attributes)
        replaced = self.index.publish(key, slot, record, lease.fence)
        for version in [record.version] if replaced is None else replaced:
            self.store.delete(key, slot, version)
        return None if replaced is None else record

    def remove(self, key: Key) -> None:
        """The matrix goes first: without it, whatever a crash leaves here is swept up later."""
        self.store.delete(key, MATRIX)
        self.index.remove(key)
        self.store.delete(key)

    def ensure_index(self) -> None:
        """Rebuild the index from the store if Redis has lost it."""
        if not self.index.is_built:
            for key in self.store.keys():  # noqa: SIM118
                self.records(key)
            self.index.mark_built()

    def sweep(self, older_than: float) -> None:
        """Delete what crashes have left: records that are not current, once so many seconds old."""
        for key in self.store.keys():  # noqa: SIM118
            current = {(slot, record.version) for slot, record in self.records(key).items()}
            stale = set(self.store.versions(key)) - current
            old = {item for item in stale if not older_than or _age(item[1]) > older_than}
            for slot, version in old:
                self.store.delete(key, slot, version)
            if not current and old == stale and (stale or not older_than):
                self.store.delete(key)


def _age(version: str) -> float:
    return time.time() - time_of(version)


def _usage_in(records: dict[str, Record]) -> Usage:
    """Usage as last copied into the store."""
    latest = records.get(SOLUTIONS, records[MATRIX])
    return Usage(latest.attributes.get("solves", 0), time_of(latest.version))
