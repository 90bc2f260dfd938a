"""Finds a related matrix, of the same tenant, whose work a new matrix may start from."""

import time
from contextlib import suppress
from typing import Any

from redis import RedisError

from ritz_cache.eviction.tier import MemoryTier
from ritz_cache.names import LIKE, MATRIX, Key, Record
from ritz_cache.storage import codec
from ritz_cache.storage.archive import Archive
from ritz_solvers.operators import Operator
from ritz_solvers.planner.cache.matrix import MatrixCache

_RECENT_SECONDS = 7 * 24 * 3600.0


def relative_of(
    key: Key, A: Operator, slot: str, archive: Archive, tier: MemoryTier[Any], *, guess: bool
) -> MatrixCache | None:
    """Return a cache that holds a related matrix's `slot`, reading only that from the store.

    The relative is the matrix that the user has named with `like`. If none is named and `guess` is
    set, it is the most recently used matrix that has the same sparsity pattern and that slot.
    """
    with suppress(OSError, RedisError):  # a solve can go on without a relative
        own = archive.records(key)
        if LIKE in own:
            candidates = [Key(key.tenant, own[LIKE].attributes["fingerprint"])]
        elif guess and own and archive.index.is_up:
            candidates = _with_same_pattern(key, own, archive, tier)
        else:
            return None
        for other in candidates:
            entry: MatrixCache | None = tier.peek(other)
            if entry and entry.has(slot):
                return entry
            record = archive.records(other).get(slot)
            if record and (arrays := archive.read(other, slot, record)) is not None:
                codec.restore(cache := MatrixCache(), A, slot, arrays, record.attributes)
                return cache
    return None


def _with_same_pattern(
    key: Key, own: dict[str, Record], archive: Archive, tier: MemoryTier[Any]
) -> list[Key]:
    """The few most recently used matrices that have the same sparsity pattern."""
    used = {
        other: max(usage.last_used, tier.last_used(other))
        for other, records, usage in archive.index.listing(key.tenant)
        if other != key and _pattern(records) == _pattern(own)
    }
    recent = [other for other in used if used[other] > time.time() - _RECENT_SECONDS]
    return sorted(recent, key=used.__getitem__, reverse=True)[:8]


def _pattern(records: dict[str, Record]) -> tuple[object, ...]:
    matrix = records[MATRIX].attributes
    sums = matrix["sha256"].get("indptr"), matrix["sha256"].get("indices")
    return matrix["kind"], matrix["order"], matrix["dtype"], matrix.get("even_odd"), *sums
