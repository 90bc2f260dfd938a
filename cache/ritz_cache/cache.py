"""The cache's interface to the server."""

import logging
import math
import threading
from collections import Counter
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from pathlib import Path
from weakref import WeakValueDictionary

from redis import RedisError

from ritz_cache.entries.entry import Backing, Entry
from ritz_cache.entries.upkeep import Upkeep
from ritz_cache.entries.writer import Writer
from ritz_cache.errors import UnknownMatrixError
from ritz_cache.eviction.quota import Quota
from ritz_cache.eviction.tier import MemoryTier
from ritz_cache.large import LargeMatrices
from ritz_cache.names import LIKE, MATRIX, PIN, Key, Record
from ritz_cache.storage import codec
from ritz_cache.storage.archive import Archive
from ritz_cache.storage.codec import Attributes
from ritz_cache.storage.index import Index, Usage
from ritz_cache.storage.leases import LEASE_SECONDS, Leases
from ritz_cache.storage.listing import full_listing
from ritz_cache.storage.store import Store
from ritz_cache.summary import MatrixOutline, Summary
from ritz_solvers.operators import Operator

log = logging.getLogger(__name__)

_EVICTION_WARNING = (
    "Redis deletes keys when it is full (maxmemory-policy %s), which loses leases and counts of "
    "use, and makes servers read the store instead: set maxmemory-policy to noeviction"
)


class Cache:
    """Stores matrices with their cached work, and keeps those in use in memory.

    The properties, `resize`, `resident`, `make_room_for`, `unreserved_bytes`, `is_surely_new` and
    `hold` may be used on the event loop. Every other method may wait for the store or for Redis.
    """

    def __init__(
        self,
        location: Path | str,
        redis_url: str,
        *,
        budget: int,
        storage: float | None = math.inf,
        shared: bool = True,
        lease_seconds: float = LEASE_SECONDS,
    ) -> None:
        """Open the store and its index, and start the background threads.

        `budget` is the bytes of memory, and `storage` the bytes of the store for each tenant, or
        None for a share of the disk. `shared` says whether other processes may use the store at
        the same time.
        """
        store = Store(location, shared=shared)
        self.id, self.shared = store.id, shared
        self._archive = archive = Archive(store, Index(redis_url, store.id))
        try:
            store.check()
            archive.index.run_id()
            if policy := archive.index.eviction_policy():
                log.warning(_EVICTION_WARNING, policy)
        except BaseException:
            archive.index.close()
            raise
        self._writer, self._leases = Writer(), Leases(archive.index, lease_seconds)
        self._tier = MemoryTier[Entry](budget)
        self._quota = Quota(archive, self._leases, self._tier, storage)
        self._backing = Backing(
            archive, self._leases, self._writer, self._tier, self._quota, shared
        )
        self.large = LargeMatrices(archive, self._leases, self._quota)
        self._upkeep = Upkeep(self._backing)
        try:
            self._upkeep.start()
        except BaseException:
            self._close_backing()
            raise
        self._locks: WeakValueDictionary[Key, threading.RLock] = WeakValueDictionary()
        self._lock = threading.Lock()

    def close(self) -> None:
        """Save all unsaved work, and stop the background threads."""
        self._upkeep.close()
        with suppress(RedisError):
            self._archive.index.run_id()  # reconnect, in case Redis has come back
        for entry in self._tier.entries():
            entry.leave_memory()
        self._close_backing()

    def _close_backing(self) -> None:
        self._writer.close()
        self._leases.close()
        self._archive.index.close()

    @property
    def index_is_up(self) -> bool:
        return self._archive.index.is_up

    @property
    def why_not_saving(self) -> str | None:
        """The reason why work cannot be saved at present, or None."""
        index, store = self._archive.index, self._archive.store
        if not index.is_up:
            return f"Redis cannot be used: {index.problem}"
        if problem := store.problem:
            return f"the store cannot be written: {problem}"
        return self._writer.problem

    @property
    def failed_saves(self) -> int:
        """How many tries to save a matrix's work have failed."""
        return self._writer.failed_saves

    @property
    def stored_bytes(self) -> dict[str, int]:
        """The bytes in the store, by tenant."""
        return self._quota.used

    def storage_room(self) -> float:
        """The bytes that are free on the store's disk. They are infinite for a bucket."""
        return self._archive.store.free_bytes()

    def storage_limit(self) -> int:
        """The most that a tenant may store at present."""
        return self._quota.largest_limit()

    @property
    def resident_bytes(self) -> dict[str, int]:
        """The bytes in memory, by tenant."""
        sizes = Counter[str]()
        for entry in self._tier.entries():
            sizes[entry.key.tenant] += entry.nbytes
        return sizes

    @property
    def resident_keys(self) -> set[Key]:
        return {entry.key for entry in self._tier.entries()}

    def resize(self, budget: int) -> None:
        """Set the memory budget. Call it before any matrix is opened."""
        self._tier.ledger.budget = budget

    def make_room_for(self, reserved: Mapping[Key, int]) -> None:
        """Record the bytes that requests have reserved for each matrix, and evict others to fit."""
        self._tier.make_room_for(reserved)

    def unreserved_bytes(self) -> int:
        """The bytes that busy matrices and their set-ups use or await beyond their reservations."""
        return self._tier.ledger.unreserved_bytes()

    def resident(self, key: Key) -> Entry | None:
        """Return a matrix's entry if it is in memory, and mark it as recently used."""
        if entry := self._tier.peek(key):
            self._tier.use(entry)
        return entry

    def outline(self, key: Key) -> MatrixOutline:
        """Read a matrix's size and type from the index, without loading it."""
        return MatrixOutline.of_records(self._require_records(key))

    def open(self, key: Key) -> Entry:
        """Return a matrix's entry, loading it from the store if it is not in memory.

        It first saves any evicted entries, so that loading cannot outrun the freeing of memory.
        """
        self._writer.drain_urgent()
        with self._lock_of(key):
            if entry := self.resident(key):
                return entry
            records = self._require_records(key)
            while (arrays := self._archive.read(key, MATRIX, records[MATRIX])) is None:
                failed, records = records[MATRIX], self._archive.records(key)
                if records.get(MATRIX, failed) == failed:
                    raise UnknownMatrixError.of_damaged(key)
            A = codec.decode_matrix(arrays, records[MATRIX].attributes)
            return self._new_entry(key, A, records)

    def check_room(self, key: Key, nbytes: int) -> None:
        """Raise QuotaError if no eviction could make room in the store for a new matrix."""
        self._quota.check(key, nbytes)

    def add(self, key: Key, A: Operator) -> Entry:
        """Store a matrix, unless an undamaged copy is stored already, and return its entry."""
        self.keep(key)
        with self._lock_of(key), self._leases.exclusive(key, MATRIX) as lease:
            with suppress(UnknownMatrixError):
                record = self._require_records(key)[MATRIX]
                # Opening verifies the stored copy, unless the matrix is in memory already.
                if not self.resident(key) or self._archive.read(key, MATRIX, record) is not None:
                    return self.open(key)
                self._tier.forget(key)
            self._backing.write_matrix(key, A, lease, transient=False)
            return self._new_entry(key, A, self._require_records(key))

    def is_surely_new(self, key: Key) -> bool:
        """Whether a look at a local folder shows that `is_new` would be true, with no wait."""
        return not (self.shared or self._tier.has_evicted or self._archive.store.has(key))

    def is_new(self, key: Key) -> bool:
        """Whether a matrix is not stored. Like `open`, it first saves any evicted entries."""
        self._writer.drain_urgent()
        is_in_loop = self._backing.series(key.tenant).is_running
        return not self._archive.records(key, trust_index=self.shared and is_in_loop)

    def hold(self, key: Key, A: Operator) -> Entry:
        """Take a new matrix into memory as a transient one, and return its entry."""
        entry = self._tier.add(Entry(key, A, self._backing))
        self._backing.series(key.tenant).add(key)
        return entry

    def store(self, key: Key) -> None:
        """Write a matrix that is in memory only, for other processes. It stays transient."""
        if entry := self._tier.peek(key):
            entry.store(transient=True)

    def keep(self, key: Key) -> None:
        """If a matrix is transient, store it for good."""
        if entry := self._tier.peek(key):
            entry.keep()
        else:
            self._backing.make_lasting(key)

    def pin(self, key: Key, pinned: bool) -> None:
        """Exempt a matrix from eviction from the store, or allow that again."""
        self._annotate(key, PIN, {"pinned": pinned})

    def relate(self, key: Key, like: Key) -> None:
        """Let a matrix's first solves start from another's work."""
        self._annotate(key, LIKE, {"fingerprint": like.fingerprint})

    def forget(self, key: Key) -> None:
        """Delete a matrix and all its work, from memory and from the store."""
        with self._lock_of(key), self._leases.exclusive(key, MATRIX):
            if (entry := self._tier.peek(key)) is None or entry.is_stored:
                self._require_records(key)
            with entry.storage_lock if entry else nullcontext():
                self._tier.forget(key)
                self._archive.remove(key)
        self._quota.measure(key)
        self._tier.fit()

    def catch_up(self, key: Key) -> None:
        """Load what other processes have stored for a matrix, if it is in memory."""
        if entry := self._tier.peek(key):
            entry.refresh()

    def save(self, key: Key | None = None) -> None:
        """Write the unsaved work of one matrix, or of all, before returning."""
        if key is None:
            self._writer.flush()
        elif entry := self._tier.peek(key):
            with suppress(RedisError, OSError):  # the writer will try again, and report it
                entry.save()

    def summary(self, entry: Entry) -> Summary:
        """Describe a matrix that is in memory."""
        records = self._require_records(entry.key)
        return Summary.of_records(entry.key, records, Usage()).updated_from(entry)

    def summaries(self, tenant: str) -> list[Summary]:
        """Describe all of a tenant's matrices, most recently used first."""
        held = filter(None, map(self._tier.peek, self._backing.series(tenant).keys))
        summaries = {entry.key: Summary.of_unstored(entry) for entry in held if not entry.is_stored}
        for key, records, usage in full_listing(self._archive, tenant):
            summary, entry = Summary.of_records(key, records, usage), self._tier.peek(key)
            summaries[key] = summary.updated_from(entry) if entry else summary
        return sorted(summaries.values(), key=lambda summary: -summary.usage.last_used)

    def _require_records(self, key: Key) -> dict[str, Record]:
        """Return a matrix's records, or else drop its entry and raise UnknownMatrixError."""
        if records := self._archive.records(key):
            return records
        if (entry := self._tier.peek(key)) and entry.is_stored:
            self._tier.forget(key)  # another server has deleted it
        raise UnknownMatrixError.of(key)

    def _new_entry(self, key: Key, A: Operator, records: dict[str, Record]) -> Entry:
        entry = Entry(key, A, self._backing)
        entry.load(records)
        return self._tier.add(entry)

    def _annotate(self, key: Key, slot: str, attributes: Attributes) -> None:
        """Publish a record that has only attributes. The matrix's lease keeps eviction off."""
        self.keep(key)
        self._require_records(key)
        with self._leases.exclusive(key, MATRIX), self._leases.exclusive(key, slot) as lease:
            self._require_records(key)
            if not (lease and self._archive.publish(lease, {}, attributes)):
                raise RedisError("Redis is down, and this cannot be stored without it")
        self._quota.measure(key)
        self.catch_up(key)

    def _lock_of(self, key: Key) -> threading.RLock:
        with self._lock:
            return self._locks.setdefault(key, threading.RLock())
