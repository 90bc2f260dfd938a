"""Keeps each tenant's part of the store within its limit."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ritz_cache.errors import QuotaError
from ritz_cache.eviction.tier import MemoryTier
from ritz_cache.names import MATRIX, Key, is_pinned, size_of
from ritz_cache.storage.archive import Archive
from ritz_cache.storage.leases import Leases

log = logging.getLogger(__name__)

# How long a count is trusted. Other servers' writes meanwhile may take a tenant over its limit.
_RECOUNT_SECONDS = 10.0

_WRITE_WAIT_SECONDS = 60.0


class Quota:
    """Counts each tenant's stored bytes, and deletes matrices to keep them within `limit`.

    Whole matrices are evicted, least recently used first, and never a pinned one.
    """

    def __init__(
        self, archive: Archive, leases: Leases, tier: MemoryTier[Any], limit: float
    ) -> None:
        self._archive, self._leases, self._tier, self._limit = archive, leases, tier, limit
        self._counted: dict[str, float] = {}
        self._writing = Counter[str]()
        self._lock = threading.Condition()
        self.used: dict[str, int] = {}
        """The stored bytes of each tenant that this server has written for."""

    def check(self, key: Key, nbytes: int) -> None:
        """Refuse a matrix for which no eviction could make room."""
        with self._lock:
            if not self._surely_fits(key.tenant, nbytes):
                evictable = dict(self._evictable(key.tenant))
                if key not in evictable and not self._archive.records(key):
                    self._check(key.tenant, nbytes, sum(evictable.values()))

    @contextmanager
    def making_room(self, key: Key, nbytes: int) -> Iterator[None]:
        """Evict other matrices, so that the block can store `nbytes` more for this one.

        If evicting all of them would not be enough, this evicts none and raises QuotaError. It may
        wait for the tenant's other writes to end.
        """
        tenant, growth = key.tenant, max(nbytes, 0)
        with self._lock:
            if growth and not self._surely_fits(tenant, growth):
                if tenant in self.used and self._excess(tenant, growth) > 0:
                    # Matrices that are being written can be evicted only once they are complete.
                    self._lock.wait_for(lambda: not self._writing[tenant], _WRITE_WAIT_SECONDS)
                others = [(other, size) for other, size in self._evictable(tenant) if other != key]
                self._check(tenant, growth, sum(size for _, size in others))
                self._evict(tenant, others, growth)
            self._writing[tenant] += growth
        try:
            yield
        finally:
            with self._lock:
                self._writing[tenant] -= growth
                self.used[tenant] = self.used.get(tenant, 0) + nbytes
                self._lock.notify_all()

    def enforce(self, tenant: str) -> None:
        """Count a tenant's bytes again, and evict if they are over the limit."""
        with self._lock:
            self._evict(tenant, self._evictable(tenant)[:-1], 0)

    def _surely_fits(self, tenant: str, nbytes: int) -> bool:
        fresh = time.monotonic() < self._counted.get(tenant, -_RECOUNT_SECONDS) + _RECOUNT_SECONDS
        return fresh and self._excess(tenant, nbytes) <= 0

    def _excess(self, tenant: str, nbytes: int) -> float:
        return self.used[tenant] + self._writing[tenant] + nbytes - self._limit

    def _evictable(self, tenant: str) -> list[tuple[Key, int]]:
        """Count a tenant's bytes again, and list its unpinned matrices and sizes, oldest first."""
        listing = self._archive.listing(tenant)
        self.used[tenant] = sum(size_of(records) for _, records, _ in listing)
        self._counted[tenant] = time.monotonic()
        listing.sort(key=lambda item: max(item[2].last_used, self._tier.last_used(item[0])))
        return [(key, size_of(records)) for key, records, _ in listing if not is_pinned(records)]

    def _check(self, tenant: str, nbytes: int, evictable: int) -> None:
        if (kept := self.used[tenant] - evictable) + nbytes > self._limit:
            raise QuotaError(
                f"{nbytes:,} bytes do not fit in the tenant's storage of {self._limit:,}, "
                f"of which {kept:,} cannot be evicted: unpin or forget a matrix"
            )

    def _evict(self, tenant: str, candidates: list[tuple[Key, int]], nbytes: int) -> None:
        """Evict candidates until `nbytes` fit. One that is being pinned or uploaded is skipped."""
        for key, size in candidates:
            if self._excess(tenant, nbytes) <= 0:
                return
            with suppress(BlockingIOError), self._leases.exclusive(key, MATRIX, wait=False):
                if not is_pinned(self._archive.records(key)):
                    log.info("evicting %s from the store", key)
                    self._tier.forget(key)
                    self._archive.remove(key)
                    self.used[tenant] -= size
