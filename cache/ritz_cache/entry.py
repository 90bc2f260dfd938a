"""A matrix in memory with its work: what the solvers see of the cache."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from redis import RedisError

from ritz_cache import codec
from ritz_cache.archive import Archive
from ritz_cache.index import Usage
from ritz_cache.leases import Lease, Leases
from ritz_cache.names import MATRIX, SOLUTIONS, SYMMETRY, Key, Record
from ritz_cache.writer import Writer
from ritz_solvers.arrays import Array
from ritz_solvers.memory import Memory
from ritz_solvers.operators import Operator


class Entry(Memory):
    """Solves change memory only, and the writer follows behind. What changes names its slot."""

    def __init__(
        self, key: Key, A: Operator, archive: Archive, leases: Leases, writer: Writer, budget: int
    ) -> None:
        super().__init__(budget)
        self.key, self.A = key, A
        self.forgotten = False
        self.storage_lock = threading.RLock()
        self._archive, self._leases, self._writer = archive, leases, writer
        self._versions: dict[str, str] = {}
        self._unsaved: set[str] = set()
        self._build_leases: list[Lease] = []
        self._new_usage = Usage()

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
        with self._lock:
            self._new_usage = Usage(self._new_usage.solves + count, time.time())
        self._writer.soon(self)

    def declare_symmetry(self, signs: Array) -> None:
        with self._lock:
            self.A.signs = signs
            self._changed(SYMMETRY)
        self._writer.now(self)

    @contextmanager
    def turn_to_build(self, what: str) -> Iterator[bool]:
        """One thread here, and one server of all, gets the turn. Without Redis, any server does."""
        with super().turn_to_build(what) as mine:
            lease = None
            try:
                if mine:
                    with suppress(RedisError):
                        lease = self._leases.acquire(self.key, what)
                        mine = lease is not None
                    self.refresh()  # the last holder may have published since our last look
                yield mine
            finally:
                if lease:  # others are waiting, so publish at once, and let go only then
                    with self._lock:
                        self._build_leases.append(lease)
                    self._writer.now(self)

    def load(self, records: dict[str, Record]) -> None:
        """Take what is newer in the store. A plan comes last, after what it refers to."""
        for slot in sorted(records, key=lambda slot: slot.startswith("plan")):
            record = records[slot]
            # Each server goes on with its own past solutions.
            skipped = slot in (MATRIX, *self._unsaved) or (slot == SOLUTIONS and self.past.pairs)
            if skipped or record.version == self._versions.get(slot):
                continue
            arrays = self._archive.read(self.key, slot, record)
            with self._lock:
                if arrays is not None and slot not in self._unsaved:
                    codec.restore(self, self.A, slot, arrays, record.attributes)
                    self._versions[slot] = record.version

    def refresh(self) -> None:
        """Catch up with other servers, which may have published work or forgotten the matrix."""
        with self.storage_lock:
            records = self._archive.records(self.key)
            self.forgotten |= MATRIX not in records
            self.load(records)

    def save(self) -> None:
        """Write what has changed. After a failure it still counts as changed."""
        with self.storage_lock:
            with self._lock:
                leases, self._build_leases = self._build_leases, []
                usage, slots = self._new_usage, self._unsaved.copy()
            try:
                self.refresh()
                if self.forgotten:
                    return
                if usage.solves:
                    self._archive.index.add_usage(self.key, usage)
                    with self._lock:
                        new = self._new_usage
                        self._new_usage = Usage(new.solves - usage.solves, new.last_used)
                for slot in sorted(slots, key=lambda slot: (slot == SOLUTIONS, slot[:4] == "plan")):
                    self._save_slot(slot)
            finally:
                for lease in leases:
                    self._leases.release(lease)

    def _changed(self, what: str) -> None:
        self._unsaved.add(what)
        self._writer.soon(self)

    def _save_slot(self, slot: str) -> None:
        lease = self._leases.acquire(self.key, slot)
        with self._lock:
            self._unsaved.discard(slot)
        if lease is None:
            return  # another server is writing its own, which will serve as well
        try:
            arrays, attributes = codec.encode_work(self, self.A, slot)
            if slot == SOLUTIONS:
                attributes["solves"] = self.usage.solves
            if record := self._archive.publish(lease, arrays, attributes):
                self._versions[slot] = record.version
        except BaseException:
            with self._lock:
                self._unsaved.add(slot)
            raise
        finally:
            self._leases.release(lease)
