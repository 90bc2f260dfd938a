"""The cache's periodic maintenance."""

import logging
import threading
import time

from ritz_cache.entries.entry import Backing
from ritz_cache.storage.archive import skipping_unreadable

log = logging.getLogger(__name__)

_TICK_SECONDS = 1.0
_FIRST_SWEEP_SECONDS, _SWEEP_SECONDS = 60.0, 3600.0
_RECOUNT_SECONDS = 10.0

# An upload that was made while Redis was down has no lease, and may take this long.
_UPLOAD_SECONDS = 3600.0


class Upkeep:
    """A thread that trims memory, repairs the index, refreshes entries and sweeps the store."""

    def __init__(self, backing: Backing) -> None:
        self._backing, self._shared = backing, backing.shared
        self._next_sweep = time.monotonic() + _FIRST_SWEEP_SECONDS
        self._next_count = 0.0
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="ritz-upkeep", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Stop the thread. A long sweep is not waited for, as it is safe to cut off at any step."""
        self._closed.set()
        self._thread.join(5)

    def _run(self) -> None:
        failing = False
        while not self._closed.wait(_TICK_SECONDS):
            try:
                self._tick()
            except Exception as error:
                if not failing:
                    log.warning("the cache's upkeep fails, and is tried each second: %r", error)
                failing = True
            else:
                if failing:
                    log.info("the cache's upkeep works again")
                failing = False

    def _tick(self) -> None:
        archive, tier, quota = self._backing.archive, self._backing.tier, self._backing.quota
        tier.trim()
        if self._shared or not archive.index.is_up:
            archive.ensure_index()
            for key in [entry.key for entry in tier.entries()]:
                if entry := tier.peek(key):
                    with skipping_unreadable(key):
                        entry.refresh()
        if (now := time.monotonic()) > self._next_count:
            self._next_count = now + _RECOUNT_SECONDS
            for tenant in list(quota.used):
                quota.enforce(tenant)
        if now > self._next_sweep:
            self._next_sweep = now + _FIRST_SWEEP_SECONDS
            if archive.index.try_start_sweep(_SWEEP_SECONDS):
                archive.sweep(_UPLOAD_SECONDS)
