"""The cache as the server uses it."""

from __future__ import annotations

import threading
from contextlib import nullcontext
from pathlib import Path
from weakref import WeakValueDictionary

from ritz_cache import codec
from ritz_cache.archive import Archive
from ritz_cache.entry import Entry
from ritz_cache.errors import UnknownMatrixError
from ritz_cache.index import Index, Usage
from ritz_cache.leases import LEASE_SECONDS, Leases
from ritz_cache.names import MATRIX, Key, Record
from ritz_cache.store import Store
from ritz_cache.summary import Summary
from ritz_cache.tier import MemoryTier
from ritz_cache.writer import Writer
from ritz_solvers.operators import Operator

# In a shared store, an unpublished record may be another server's write in progress.
_ABANDONED_AFTER = 24 * 3600.0


class Cache:
    """Every method but `held` may wait for the disk or for Redis."""

    def __init__(
        self,
        path: Path,
        redis_url: str,
        *,
        budget: int,
        shared: bool = True,
        lease_seconds: float = LEASE_SECONDS,
    ) -> None:
        store = Store(path)
        self._archive = Archive(store, Index(redis_url, store.id))
        try:
            self._archive.ensure_index()
            self._archive.sweep(older_than=_ABANDONED_AFTER if shared else 0)
        except BaseException:
            self._archive.index.close()
            raise
        self._shared, self._budget = shared, budget
        self._tier = MemoryTier(budget)
        self._locks: WeakValueDictionary[Key, threading.RLock] = WeakValueDictionary()
        self._lock = threading.Lock()
        self._leases = Leases(self._archive.index, lease_seconds)
        self._writer = Writer(self._upkeep)

    def close(self) -> None:
        """Write all that is still only in memory, and stop."""
        self._writer.close()
        self._leases.close()
        self._archive.index.close()

    def held(self, key: Key) -> Entry | None:
        """The matrix, if it is in memory."""
        if entry := self._tier.peek(key):
            self._tier.use(entry)
        return entry

    def open(self, key: Key) -> Entry:
        with self._lock_of(key):
            if entry := self.held(key):
                return entry
            records = self._records(key)
            arrays = self._archive.read(key, MATRIX, records[MATRIX])
            if arrays is None:
                raise UnknownMatrixError(f"matrix {key.fingerprint} was damaged: upload it again")
            return self._admit(
                key, codec.decode_matrix(arrays, records[MATRIX].attributes), records
            )

    def add(self, key: Key, A: Operator) -> Entry:
        """Store a matrix, unless a sound copy is stored already."""
        with self._lock_of(key):
            try:
                self._records(key)
                return self.open(key)
            except UnknownMatrixError:
                self._archive.add_matrix(key, *codec.encode_matrix(A))
                return self._admit(key, A, self._records(key))

    def forget(self, key: Key) -> None:
        with self._lock_of(key):
            self._records(key)
            entry = self._tier.peek(key)
            with entry.storage_lock if entry else nullcontext():
                if entry:
                    entry.forgotten = True
                self._archive.remove(key)
        self._trim()

    def summary(self, entry: Entry) -> Summary:
        return Summary.of_records(entry.key, self._records(entry.key), Usage()).updated_from(entry)

    def summaries(self, tenant: str) -> list[Summary]:
        """Of all the tenant's matrices, most recently used first."""
        found = []
        for key, records in self._archive.listing(tenant):
            summary = Summary.of_records(key, records, self._archive.index.usage(key))
            entry = self._tier.peek(key)
            found.append(summary.updated_from(entry) if entry else summary)
        return sorted(found, key=lambda summary: -summary.usage.last_used)

    def _records(self, key: Key) -> dict[str, Record]:
        if records := self._archive.records(key):
            return records
        if entry := self._tier.peek(key):
            entry.forgotten = True  # by another server
        raise UnknownMatrixError(f"no matrix has the fingerprint {key.fingerprint}")

    def _admit(self, key: Key, A: Operator, records: dict[str, Record]) -> Entry:
        entry = Entry(key, A, self._archive, self._leases, self._writer, self._budget)
        entry.load(records)
        self._tier.use(entry)
        self._trim()
        return entry

    def _trim(self) -> None:
        for entry in self._tier.trim():
            self._writer.now(entry)

    def _upkeep(self) -> None:
        self._trim()
        if self._shared:
            self._archive.ensure_index()
            for entry in self._tier.entries():
                entry.refresh()

    def _lock_of(self, key: Key) -> threading.RLock:
        with self._lock:
            return self._locks.setdefault(key, threading.RLock())
