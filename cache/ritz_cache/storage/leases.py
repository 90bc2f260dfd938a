"""Leases: locks in Redis that expire, so that one server at a time writes a slot."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from redis import RedisError

from ritz_cache.names import Key
from ritz_cache.storage.index import Index

log = logging.getLogger(__name__)

LEASE_SECONDS = 10.0


@dataclass
class Lease:
    """The right to write a slot. `fence` is its fencing token, and `holders` counts its threads."""

    key: Key
    slot: str
    fence: int
    holders: int = 0


class Leases:
    """Holds this process's leases, shares them among its threads, and renews them until released.

    A lease that has expired is not taken again while it is held, so its late write is refused.
    """

    def __init__(self, index: Index, seconds: float = LEASE_SECONDS) -> None:
        self._index, self._seconds = index, seconds
        self._held: dict[tuple[Key, str], Lease] = {}
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="ritz-leases", daemon=True)
        self._renewer.start()

    def acquire(self, key: Key, slot: str, *, share: bool = True) -> Lease | None:
        """Take a slot's lease, or return None if it is taken. With `share`, join this process's."""
        with self._lock:
            lease = self._held.get((key, slot))
            if lease and not share:
                return None
            if lease is None:
                fence = self._index.acquire(key, slot, self._seconds)
                if fence is None:
                    return None
                lease = self._held[key, slot] = Lease(key, slot, fence)
            lease.holders += 1
            return lease

    @contextmanager
    def exclusive(self, key: Key, slot: str, *, wait: bool = True) -> Iterator[Lease | None]:
        """Wait for a lease that no other thread shares, for a block. Gives None if Redis is down.

        With `wait=False`, this raises BlockingIOError instead of waiting.
        """
        lease = None
        with suppress(RedisError):
            while (lease := self.acquire(key, slot, share=False)) is None:
                if not wait:
                    raise BlockingIOError
                time.sleep(0.02)
        try:
            yield lease
        finally:
            if lease:
                self.release(lease)

    def release(self, lease: Lease) -> None:
        with self._lock:
            lease.holders -= 1
            if not lease.holders:
                del self._held[lease.key, lease.slot]
                self._extend(lease, 0)

    def close(self) -> None:
        self._closed.set()
        self._renewer.join()

    def _renew(self) -> None:
        while not self._closed.wait(self._seconds / 4):
            with self._lock:
                leases = list(self._held.values())
            for lease in leases:
                self._extend(lease, self._seconds)

    def _extend(self, lease: Lease, seconds: float) -> None:
        try:
            self._index.extend(lease.key, lease.slot, lease.fence, seconds)
        except RedisError as error:
            log.debug("the lease on %s is left to run out: %s", lease.key, error)
