"""Finds a related matrix, of the same tenant, whose work a new matrix may start from."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from redis import RedisError

from ritz_cache.eviction.tier import MemoryTier
from ritz_cache.names import LIKE, MATRIX, Key, pattern_name
from ritz_cache.storage import codec
from ritz_cache.storage.archive import Archive
from ritz_cache.storage.index import PATTERN_SECONDS
from ritz_cache.storage.store import pattern_sums
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.planner.cache.matrix import MatrixCache

_MOST_CANDIDATES = 8


class Relatives:
    """Looks among the matrices of a `Series`, and the few that the index names for a pattern."""

    def __init__(self, key: Key, A: Operator, archive: Archive, tier: MemoryTier[Any]) -> None:
        self._key, self._A, self._archive, self._tier = key, A, archive, tier

    def find(
        self, slot: str, held: list[Key], *, guess: bool, is_stored: bool
    ) -> MatrixCache | None:
        """Return a cache that holds a related matrix's `slot`, reading only that from the store.

        The relative is the matrix that the user has named with `like`. If none is named and `guess`
        is set, it is the most recently used matrix that has the same sparsity pattern and that
        slot. `held` names those that are in memory only, the latest first.
        """
        with suppress(OSError, RedisError):  # a solve can go on without a relative
            own = self._archive.records(self._key) if is_stored else {}
            if LIKE in own:
                return self._with(slot, Key(self._key.tenant, own[LIKE].attributes["fingerprint"]))
            attributes = own[MATRIX].attributes if own else None
            for other in self._with_same_pattern(held, attributes) if guess else ():
                if other != self._key and (cache := self._with(slot, other)):
                    return cache
        return None

    def _with(self, slot: str, other: Key) -> MatrixCache | None:
        """Another matrix's cache, if it has something in the slot."""
        entry = self._tier.peek(other)
        if entry and (entry.has(slot) or not entry.is_stored):
            return entry if entry.has(slot) else None
        record = self._archive.records(other).get(slot)
        if record and (arrays := self._archive.read(other, slot, record)) is not None:
            codec.restore(cache := MatrixCache(), self._A, slot, arrays, record.attributes)
            return cache
        return None

    def _with_same_pattern(self, held: list[Key], matrix: dict[str, Any] | None) -> Iterator[Key]:
        """Yield the latest matrices of this pattern. `matrix` is its stored attributes."""
        for other in held:
            if (entry := self._tier.peek(other)) and _have_same_pattern(entry.A, self._A):
                yield other
        if matrix is None:
            arrays, attributes = codec.encode_matrix(self._A)
            matrix = attributes | {"sha256": pattern_sums(arrays)}
        indexed = self._archive.index.with_pattern(self._key.tenant, pattern_name(matrix))
        used = {other: max(when, self._tier.last_used(other)) for other, when in indexed.items()}
        since = time.time() - PATTERN_SECONDS
        recent = [other for other, when in used.items() if when >= since and other != self._key]
        yield from sorted(recent, key=used.__getitem__, reverse=True)[:_MOST_CANDIDATES]


def _have_same_pattern(A: Operator, B: Operator) -> bool:
    if not (isinstance(A, CsrOperator) and isinstance(B, CsrOperator) and A.dtype == B.dtype):
        return False
    return np.array_equal(A.indptr, B.indptr) and np.array_equal(A.indices, B.indices)
