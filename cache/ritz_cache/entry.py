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
from ritz_cache.names import MATRIX, SOLUTIONS, SPACE, Key, Record
from ritz_cache.writer import Writer
from ritz_solvers.arrays import Array
from ritz_solvers.memory import Memory
from ritz_solvers.operators import CsrOperator
from ritz_solvers.spaces import Eigenspace

_POLL_SECONDS = 0.05


class Entry(Memory):
    """Safe for many solves at once. They change memory only, and the writer follows behind."""

    def __init__(
        self, key: Key, A: CsrOperator, archive: Archive, leases: Leases, writer: Writer
    ) -> None:
        super().__init__()
        self.key, self.A = key, A
        self.forgotten = False
        self.storage_lock = threading.RLock()
        self._archive, self._leases, self._writer = archive, leases, writer
        self._lock = threading.Lock()
        self._builder = threading.Lock()
        self._space_version = ""
        self._unsaved: set[str] = set()
        self._build_leases: list[Lease] = []
        self._new_usage = Usage()

    @property
    def nbytes(self) -> int:
        return self.A.nbytes + self.past.nbytes + (self.space.nbytes if self.space else 0)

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

    def keep(self, space: Eigenspace) -> None:
        with self._lock:
            self.space = space
            self._unsaved.add(SPACE)
        self._writer.soon(self)

    def remember(self, x: Array, Ax: Array) -> None:
        with self._lock:
            super().remember(x, Ax)
            self._unsaved.add(SOLUTIONS)
        self._writer.soon(self)

    @contextmanager
    def turn_to_build(self) -> Iterator[bool]:
        """One thread here, and one server of all, gets the turn. Without Redis, any server does."""
        if not self._builder.acquire(blocking=False):
            yield False
            return
        lease, mine = None, True
        try:
            with suppress(RedisError):
                lease = self._leases.acquire(self.key, SPACE)
                mine = lease is not None
            self.refresh()
            yield mine
        finally:
            self._builder.release()
            if lease:  # others are waiting, so publish at once, and let go only then
                with self._lock:
                    self._build_leases.append(lease)
                self._writer.now(self)

    def wait_for_builder(self) -> None:
        if not self._builder.locked():
            time.sleep(_POLL_SECONDS)  # the builder is another server
        elif self._builder.acquire(timeout=_POLL_SECONDS):
            self._builder.release()

    def load(self, records: dict[str, Record]) -> None:
        self._load_space(records)
        record = records.get(SOLUTIONS)
        if record and (arrays := self._archive.read(self.key, SOLUTIONS, record)):
            self.past = codec.decode_solutions(arrays)

    def refresh(self) -> None:
        """Catch up with other servers, which may have published a space or forgotten the matrix."""
        with self.storage_lock:
            records = self._archive.records(self.key)
            self.forgotten |= MATRIX not in records
            self._load_space(records)

    def save(self) -> None:
        """Write what has changed. After a failure it still counts as changed."""
        with self.storage_lock:
            with self._lock:
                leases, self._build_leases = self._build_leases, []
                usage, self._new_usage = self._new_usage, Usage()
            try:
                self.refresh()
                if usage.solves and not self.forgotten:
                    self._archive.index.add_usage(self.key, usage)
                for slot in (SPACE, SOLUTIONS):
                    if slot in self._unsaved and not self.forgotten:
                        self._save_slot(slot)
            finally:
                for lease in leases:
                    self._leases.release(lease)

    def _save_slot(self, slot: str) -> None:
        lease = self._leases.acquire(self.key, slot)
        with self._lock:
            self._unsaved.discard(slot)
            space, past = self.space, self.past
        if lease is None:
            return  # another server is writing its own, which will serve as well
        try:
            if slot == SOLUTIONS:
                arrays, attributes = codec.encode_solutions(past)
                self._archive.publish(lease, arrays, attributes | {"solves": self.usage.solves})
            elif space and (record := self._archive.publish(lease, *codec.encode_space(space))):
                self._space_version = record.version
        except BaseException:
            with self._lock:
                self._unsaved.add(slot)
            raise
        finally:
            self._leases.release(lease)

    def _load_space(self, records: dict[str, Record]) -> None:
        record = records.get(SPACE)
        if record is None or record.version == self._space_version or SPACE in self._unsaved:
            return
        if arrays := self._archive.read(self.key, SPACE, record):
            with self._lock:
                if SPACE not in self._unsaved:
                    self.space = codec.decode_space(arrays, record.attributes)
                    self._space_version = record.version
