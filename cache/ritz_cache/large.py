"""The records of matrices that are too large for one process, whose arrays go in ranges."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from redis import RedisError

from ritz_cache.errors import UnknownMatrixError
from ritz_cache.eviction.quota import Quota
from ritz_cache.names import MATRIX, Key, Record
from ritz_cache.storage.archive import Archive, version_under
from ritz_cache.storage.codec import Attributes
from ritz_cache.storage.index import Usage
from ritz_cache.storage.leases import Leases
from ritz_cache.storage.ranges import StoredArray
from ritz_cache.storage.store import Store
from ritz_cache.summary import Summary
from ritz_solvers.base.arrays import Array


class Draft:
    """A record that is being written. Any process may fill the arrays that it has declared."""

    def __init__(self, store: Store, key: Key, slot: str, version: str) -> None:
        self._store, self._key, self._slot, self.version = store, key, slot, version
        self.arrays: dict[str, Array | StoredArray] = {}
        self.attributes: Attributes = {}
        self.is_published = False

    def declare(
        self, name: str, shape: Sequence[int], dtype: np.dtype[Any], chunks: Sequence[int] = ()
    ) -> StoredArray:
        """Add an array that is yet to be filled. `chunks` is the shape of a chunk."""
        array = self._store.declare(self._key, self._slot, self.version, name, shape, dtype, chunks)
        self.arrays[name] = array
        return array


class LargeMatrices:
    """Publishes and checks records under the same leases and quota as a `Cache`, but loads none.

    Every method may wait for the store or for Redis.
    """

    def __init__(self, archive: Archive, leases: Leases, quota: Quota) -> None:
        self._archive, self._leases, self._quota = archive, leases, quota

    def records(self, key: Key) -> dict[str, Record]:
        """A matrix's current records, or none if it is not stored."""
        return self._archive.records(key)

    def is_whole(self, key: Key, slot: str, record: Record) -> bool:
        """Whether a record meets its checksums. If not, it is deleted."""
        return self._archive.is_whole(key, slot, record)

    def summary(self, key: Key) -> Summary:
        if not (records := self.records(key)):
            raise UnknownMatrixError.of(key)
        return Summary.of_records(key, records, self._archive.index.usage_if_up(key))

    def count_solves(self, key: Key, count: int) -> None:
        with suppress(RedisError):
            if self._archive.index.records(key):
                self._archive.index.add_usage(key, Usage(count, time.time()))

    @contextmanager
    def uploading(self, key: Key, nbytes: int) -> Iterator[Draft | None]:
        """Store the matrix that a block drafts. Gives None if a whole copy is stored already."""
        with self._leases.exclusive(key, MATRIX) as lease:
            if (record := self.records(key).get(MATRIX)) and self.is_whole(key, MATRIX, record):
                yield None
                return
            with self._drafting(key, MATRIX, version_under(lease), nbytes) as draft:
                yield draft
                self._archive.add_matrix(
                    key, lease, draft.arrays, draft.attributes, version=draft.version
                )

    @contextmanager
    def publishing(self, key: Key, slot: str, nbytes: int, replacing: str) -> Iterator[Draft]:
        """Publish the work that a block drafts, unless the slot has moved on from `replacing`.

        Raises BlockingIOError if another is writing the slot.
        """
        with self._leases.exclusive(key, slot, wait=False) as lease:
            if lease is None:
                raise RedisError("Redis is down")
            old = self.records(key).get(slot)
            growth = nbytes - (old.attributes["bytes"] if old else 0)
            with self._drafting(key, slot, version_under(lease), growth) as draft:
                yield draft
                contents = draft.arrays, draft.attributes
                record = self._archive.publish(lease, *contents, replacing, draft.version)
                draft.is_published = record is not None

    @contextmanager
    def _drafting(self, key: Key, slot: str, version: str, growth: int) -> Iterator[Draft]:
        store = self._archive.store
        with self._quota.making_room(key, growth):
            try:
                yield Draft(store, key, slot, version)
            except BaseException as error:
                if not isinstance(error, RedisError):  # after which the index may name the record
                    with suppress(OSError):  # if this fails too, a sweep deletes it
                        store.delete(key, slot, version)
                raise
