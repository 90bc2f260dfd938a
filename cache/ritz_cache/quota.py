"""Keeps each tenant's part of the store within its limit."""

import logging
import threading
import time

from ritz_cache.archive import Archive
from ritz_cache.errors import QuotaError
from ritz_cache.names import Key, is_pinned, size_of
from ritz_cache.tier import MemoryTier

log = logging.getLogger(__name__)

# How long a count stands. What other servers write meanwhile may take a tenant over its limit.
_RECOUNT_SECONDS = 10.0


class Quota:
    """Whole matrices are evicted, least recently used first, and never a pinned one."""

    def __init__(self, archive: Archive, tier: MemoryTier, limit: float) -> None:
        self._archive, self._tier, self._limit = archive, tier, limit
        self._counted: dict[str, float] = {}
        self._lock = threading.Lock()
        self.used: dict[str, int] = {}
        """Bytes, of the tenants that this server has written for."""

    def check(self, key: Key, nbytes: int) -> None:
        """Refuse a matrix for which no eviction could make room."""
        with self._lock:
            if not self._surely_fits(key.tenant, nbytes):
                self._victims(key, nbytes, whole=True)

    def make_room(self, key: Key, nbytes: int) -> None:
        """For a matrix to grow by so much. Nothing is evicted unless that is enough."""
        with self._lock:
            if not self._surely_fits(key.tenant, nbytes):
                for victim, size in self._victims(key, nbytes, whole=False):
                    log.info("evicting %s from the store", victim)
                    self._tier.forget(victim)
                    self._archive.remove(victim)
                    self.used[key.tenant] -= size
            self.used[key.tenant] += nbytes

    def recount(self, tenant: str) -> None:
        with self._lock:
            self.used[tenant] = sum(size_of(r) for _, r, _ in self._archive.listing(tenant))

    def _surely_fits(self, tenant: str, nbytes: int) -> bool:
        fresh = (
            tenant in self._counted and time.monotonic() < self._counted[tenant] + _RECOUNT_SECONDS
        )
        return fresh and self.used[tenant] + nbytes <= self._limit

    def _victims(self, key: Key, nbytes: int, *, whole: bool) -> list[tuple[Key, int]]:
        listing = self._archive.listing(key.tenant)
        used = sum(size_of(records) for _, records, _ in listing)
        self.used[key.tenant], self._counted[key.tenant] = used, time.monotonic()
        if nbytes <= 0 or (whole and any(other == key for other, _, _ in listing)):
            return []
        victims, excess = [], used + nbytes - self._limit
        listing.sort(key=lambda item: max(item[2].last_used, self._tier.last_used(item[0])))
        for other, records, _ in listing:
            if excess > 0 and other != key and not is_pinned(records):
                victims.append((other, size_of(records)))
                excess -= size_of(records)
        if excess > 0:
            raise QuotaError(
                f"{nbytes:,} bytes do not fit in the tenant's storage of {self._limit:,}, "
                f"of which {self._limit + excess - nbytes:,} are pinned: unpin or forget a matrix"
            )
        return victims
