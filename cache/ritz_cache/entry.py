"""A matrix in memory with its work: what the solvers see of the cache."""

from __future__ import annotations

import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from redis import RedisError

from ritz_cache import codec
from ritz_cache.archive import Archive
from ritz_cache.index import Usage
from ritz_cache.leases import Lease, Leases
from ritz_cache.names import MATRIX, SOLUTIONS, SYMMETRY, Key, Record, slot_of, space_in
from ritz_cache.writer import Writer
from ritz_solvers.arrays import Array
from ritz_solvers.memory import Memory
from ritz_solvers.operators import Operator
from ritz_solvers.spaces import Eigenspace, SpaceKey

_POLL_SECONDS = 0.05


class Entry(Memory):
    """Safe for many solves at once. They change memory only, and the writer follows behind."""

    def __init__(
        self, key: Key, A: Operator, archive: Archive, leases: Leases, writer: Writer
    ) -> None:
        super().__init__()
        self.key, self.A = key, A
        self.forgotten = False
        self.storage_lock = threading.RLock()
        self._archive, self._leases, self._writer = archive, leases, writer
        self._lock = threading.Lock()
        self._builders: defaultdict[SpaceKey, threading.Lock] = defaultdict(threading.Lock)
        self._versions: dict[str, str] = {}
        self._unsaved: set[str] = set()
        self._build_leases: list[Lease] = []
        self._new_usage = Usage()

    @property
    def nbytes(self) -> int:
        return (
            self.A.nbytes + self.past.nbytes + sum(space.nbytes for space in self.spaces.values())
        )

    @property
    def usage(self) -> Usage:
        """What the index has counted, and what it has not been told yet."""
        told = Usage()
        with self.storage_lock, suppress(RedisError):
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
            self._unsaved.add(SYMMETRY)
        self._writer.now(self)

    def keep(self, key: SpaceKey, space: Eigenspace) -> None:
        with self._lock:
            super().keep(key, space)
            self._unsaved.add(slot_of(key))
        self._writer.soon(self)

    def remember(self, x: Array, Ax: Array) -> None:
        with self._lock:
            super().remember(x, Ax)
            self._unsaved.add(SOLUTIONS)
        self._writer.soon(self)

    @contextmanager
    def turn_to_build(self, key: SpaceKey) -> Iterator[bool]:
        """One thread here, and one server of all, gets the turn. Without Redis, any server does."""
        builder = self._builder(key)
        if not builder.acquire(blocking=False):
            yield False
            return
        lease, mine = None, True
        try:
            with suppress(RedisError):
                lease = self._leases.acquire(self.key, slot_of(key))
                mine = lease is not None
            self.refresh()
            yield mine
        finally:
            builder.release()
            if lease:  # others are waiting, so publish at once, and let go only then
                with self._lock:
                    self._build_leases.append(lease)
                self._writer.now(self)

    def wait_for_builder(self, key: SpaceKey) -> None:
        builder = self._builder(key)
        if not builder.locked():
            time.sleep(_POLL_SECONDS)  # the builder is another server
        elif builder.acquire(timeout=_POLL_SECONDS):
            builder.release()

    def load(self, records: dict[str, Record]) -> None:
        self._load_newer(records)
        record = records.get(SOLUTIONS)
        if record and (arrays := self._archive.read(self.key, SOLUTIONS, record)):
            self.past = codec.decode_solutions(arrays)

    def refresh(self) -> None:
        """Catch up with other servers, which may have published a space or forgotten the matrix."""
        with self.storage_lock:
            records = self._archive.records(self.key)
            self.forgotten |= MATRIX not in records
            self._load_newer(records)

    def save(self) -> None:
        """Write what has changed. After a failure it still counts as changed."""
        with self.storage_lock:
            with self._lock:
                leases, self._build_leases = self._build_leases, []
                usage = self._new_usage
            try:
                self.refresh()
                if usage.solves and not self.forgotten:
                    self._archive.index.add_usage(self.key, usage)
                    with self._lock:
                        new = self._new_usage
                        self._new_usage = Usage(new.solves - usage.solves, new.last_used)
                for slot in [] if self.forgotten else sorted(self._unsaved.copy(), reverse=True):
                    self._save_slot(slot)
            finally:
                for lease in leases:
                    self._leases.release(lease)

    def _save_slot(self, slot: str) -> None:
        lease = self._leases.acquire(self.key, slot)
        with self._lock:
            self._unsaved.discard(slot)
        if lease is None:
            return  # another server is writing its own, which will serve as well
        try:
            if record := self._archive.publish(lease, *self._encoded(slot)):
                self._versions[slot] = record.version
        except BaseException:
            with self._lock:
                self._unsaved.add(slot)
            raise
        finally:
            self._leases.release(lease)

    def _encoded(self, slot: str) -> tuple[codec.Arrays, codec.Attributes]:
        if key := space_in(slot):
            return codec.encode_space(self.spaces[key])
        if slot == SYMMETRY and self.A.signs is not None:
            return {"signs": self.A.signs}, {}
        arrays, attributes = codec.encode_solutions(self.past)
        return arrays, attributes | {"solves": self.usage.solves}

    def _load_newer(self, records: dict[str, Record]) -> None:
        """Spaces and the symmetry. Each server goes on with its own past solutions."""
        for slot, record in records.items():
            key = space_in(slot)
            wanted = (key or slot == SYMMETRY) and slot not in self._unsaved
            if not wanted or record.version == self._versions.get(slot):
                continue
            arrays = self._archive.read(self.key, slot, record)
            with self._lock:
                if arrays is None or slot in self._unsaved:
                    continue
                self._versions[slot] = record.version
                if key:
                    super().keep(key, codec.decode_space(arrays, record.attributes))
                else:
                    self.A.signs = arrays["signs"]

    def _builder(self, key: SpaceKey) -> threading.Lock:
        with self._lock:
            return self._builders[key]
