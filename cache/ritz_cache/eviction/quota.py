"""Keeps each tenant's part of the store within its limit."""

import errno
import logging
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ritz_cache.errors import QuotaError
from ritz_cache.eviction.account import Account
from ritz_cache.eviction.tier import MemoryTier
from ritz_cache.names import MATRIX, Key, is_pinned, time_of
from ritz_cache.storage.archive import Archive
from ritz_cache.storage.leases import Leases
from ritz_cache.storage.listing import full_listing
from ritz_cache.storage.store import footprint, overhead

log = logging.getLogger(__name__)

_LARGEST_DEFAULT = 1 << 40

# With less room than this, something else has filled the disk, and no matrix is evicted for that.
_FULL_DISK = 1 << 20

# Other servers' writes are found by a recount, and until then may take a tenant over its limit.
# Recounts of many matrices are further apart, so that they take a small share of the time.
_RECOUNT_SECONDS, _RECOUNT_SHARE = 10.0, 0.005

# A tenant's first write waits for a count of this many matrices. More are left to `recount`.
_QUICK_COUNT = 256

_WRITE_WAIT_SECONDS = 60.0

# The room that is set aside for a new record's folders and metadata, until it can be measured.
_ALLOWANCE = overhead(records=1, arrays=3)


class Quota:
    """Counts the room that each tenant takes in the store, and deletes matrices to limit it.

    Whole matrices are evicted, least recently used first, and never a pinned one.

    With no `limit`, a tenant may grow until it holds as much as is free on the disk. So all tenants
    together never fill it. If something else does, no tenant has to shrink.
    """

    def __init__(
        self, archive: Archive, leases: Leases, tier: MemoryTier[Any], limit: float | None
    ) -> None:
        self._archive, self._leases, self._tier, self._limit = archive, leases, tier, limit
        self._accounts: dict[str, Account] = {}
        self._lock = threading.Condition()

    @property
    def used(self) -> dict[str, int]:
        """The stored bytes of each tenant that this server has written for."""
        return {tenant: account.used for tenant, account in self._accounts.copy().items()}

    def largest_limit(self) -> int:
        """The limit of the tenant that may store the most."""
        return int(self._limit_at(max(self.used.values(), default=0)))

    def check(self, key: Key, nbytes: int) -> None:
        """Refuse a matrix for which no eviction could make room."""
        with self._lock:
            account, growth = self._account(key.tenant), nbytes + _ALLOWANCE
            limit = self._limit_at(account.used)
            if account.used + growth > limit and not self._archive.records(key):
                self._check_room(key, growth, limit)

    @contextmanager
    def making_room(self, key: Key, nbytes: int) -> Iterator[None]:
        """Evict other matrices, so that the block can store `nbytes` more for this one.

        If evicting all of them would not be enough, this evicts none and raises QuotaError. It may
        wait for the tenant's other writes to end.
        """
        growth = nbytes + _ALLOWANCE if nbytes > 0 else 0
        with self._lock:
            account = self._account(key.tenant)
            limit = self._limit_at(account.used)
            if growth and account.used + account.writing + growth > limit:
                # Matrices that are being written can be evicted only once they are complete.
                self._lock.wait_for(lambda: not account.writing, _WRITE_WAIT_SECONDS)
                limit = self._limit_at(account.used)
                self._check_room(key, growth, limit)
                self._evict(key.tenant, limit - growth, spared=key)
            account.writing += growth
        try:
            yield
        finally:
            with self._lock:
                account.writing -= growth
                self._lock.notify_all()
                with suppress(OSError):  # a recount makes up for it
                    self.measure(key)
                    self._evict(key.tenant, self._limit_at(account.used), spared=key)

    def measure(self, key: Key) -> None:
        """Take note of the room that a matrix takes, after it has changed or been deleted."""
        with self._lock:
            if account := self._accounts.get(key.tenant):
                account.set_size(key.fingerprint, footprint(self._archive.records(key)))

    def recount(self) -> None:
        """Count the tenants that are due, and evict if they are over the limit."""
        for tenant, account in self._accounts.copy().items():
            if time.monotonic() >= account.next_count:
                newest = self._count(tenant, account)
                with self._lock:
                    self._evict(tenant, self._limit_at(account.used), spared=newest)

    def _limit_at(self, used: int) -> float:
        """The limit of a tenant that has stored `used` bytes."""
        if self._limit is not None:
            return self._limit
        share = (used + self._archive.store.free_bytes()) / 2
        return min(max(used, share), _LARGEST_DEFAULT)

    def _account(self, tenant: str) -> Account:
        if tenant not in self._accounts:
            account = Account()
            if len(self._archive.store.keys(tenant)) <= _QUICK_COUNT:
                self._count(tenant, account)
            self._accounts[tenant] = account
        return self._accounts[tenant]

    def _count(self, tenant: str, account: Account) -> Key | None:
        """Measure all of a tenant's matrices. Returns the one that was used last."""
        start = time.monotonic()
        with self._lock:
            account.begin_count()
        counted = {
            key.fingerprint: (footprint(records), usage.last_used)
            for key, records, usage in full_listing(self._archive, tenant)
        }
        with self._lock:
            account.end_count(counted)
        now = time.monotonic()
        account.next_count = now + max(_RECOUNT_SECONDS, (now - start) / _RECOUNT_SHARE)
        return Key(tenant, max(counted, key=lambda name: counted[name][1])) if counted else None

    def _check_room(self, key: Key, nbytes: int, limit: float) -> None:
        """Raise an error unless evicting other matrices would let `nbytes` more fit."""
        if self._limit is None and self._archive.store.free_bytes() < min(nbytes, _FULL_DISK):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        account, freed = self._accounts[key.tenant], 0
        with self._evictable(key.tenant, spared=key) as candidates:
            for _, size in candidates:
                freed += size
                if account.used - freed + nbytes <= limit:
                    break
        if (kept := account.used - freed) + nbytes > limit:
            raise QuotaError(
                f"{nbytes:,} bytes do not fit in the tenant's --storage of {limit:,.0f}, "
                f"of which {kept:,} cannot be evicted: unpin or forget a matrix"
            )

    def _evict(self, tenant: str, target: float, spared: Key | None) -> None:
        """Evict until the tenant takes `target` bytes. One being pinned or uploaded is skipped."""
        account = self._accounts[tenant]
        with self._evictable(tenant, spared) as candidates:
            while account.used > target and (candidate := next(candidates, None)):
                key = candidate[0]
                with suppress(BlockingIOError), self._leases.exclusive(key, MATRIX, wait=False):
                    if account.used > target and not is_pinned(self._archive.records(key)):
                        log.info("evicting %s from the store", key)
                        self._tier.forget(key)
                        self._archive.remove(key)
                        account.set_size(key.fingerprint, 0)

    @contextmanager
    def _evictable(self, tenant: str, spared: Key | None) -> Iterator[Iterator[tuple[Key, int]]]:
        """Give an iterator over a tenant's unpinned matrices and their sizes, oldest first."""
        account = self._accounts[tenant]

        def unpinned(fingerprints: Iterator[str]) -> Iterator[tuple[Key, int]]:
            for fingerprint in fingerprints:
                records = self._archive.records(key := Key(tenant, fingerprint))
                account.set_size(fingerprint, size := footprint(records))
                if records and key != spared and not is_pinned(records):
                    yield key, size

        with account.oldest_first(lambda name: self._last_use(Key(tenant, name))) as fingerprints:
            yield unpinned(fingerprints)

    def _last_use(self, key: Key) -> float:
        """When a matrix was last used, or failing a record of that, when it was last written."""
        stored = self._archive.index.usage_if_up(key).last_used
        if not stored:
            versions = (record.version for record in self._archive.records(key).values())
            stored = max(map(time_of, versions), default=0.0)
        return max(stored, self._tier.last_used(key))
