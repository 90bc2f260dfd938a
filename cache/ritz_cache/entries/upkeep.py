"""The cache's periodic maintenance."""

import logging
import math
import threading
import time
from contextlib import suppress

from ritz_cache.entries.entry import Backing
from ritz_cache.names import MATRIX, Key
from ritz_cache.storage.archive import skipping_unreadable

log = logging.getLogger(__name__)

_TICK_SECONDS = 1.0
_FIRST_SWEEP_SECONDS, _SWEEP_SECONDS = 60.0, 3600.0

# The share of the time that a sweep takes.
_SWEEP_SHARE = 0.1

# A start waits for the indexing of up to so many matrices.
_MOST_AT_START = 32

# An upload that was made while Redis was down has no lease, and may take this long.
_UPLOAD_SECONDS = 3600.0


class Upkeep:
    """A thread that trims memory, repairs the index, refreshes entries and sweeps the store."""

    def __init__(self, backing: Backing) -> None:
        self._backing, self._shared = backing, backing.shared
        self._unswept: set[Key] = set()
        self._upload_seconds = 0.0
        self._next_sweep = time.monotonic() + _FIRST_SWEEP_SECONDS
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="ritz-upkeep", daemon=True)

    def start(self) -> None:
        """Index and sweep a store of few matrices now, and leave a larger one to the thread."""
        archive = self._backing.archive
        run_id = archive.index.run_id()
        if not self._shared:
            self._unswept = archive.all_keys()
            archive.index.mark_built(run_id)  # it is new, and takes each matrix on its first use
            if len(self._unswept) <= _MOST_AT_START:
                self._sweep_for(math.inf)
        elif not archive.index.is_built(run_id) and len(archive.all_keys()) <= _MOST_AT_START:
            archive.ensure_index()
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
        if archive.store.problem or archive.store.is_full():
            archive.store.check()
        if self._shared or not archive.index.is_up:
            archive.ensure_index()
            for key in [entry.key for entry in tier.entries()]:
                if entry := tier.peek(key):
                    with skipping_unreadable(key):
                        entry.refresh()
        quota.recount()
        if (now := time.monotonic()) > self._next_sweep and not self._unswept:
            self._next_sweep = now + _FIRST_SWEEP_SECONDS
            if archive.index.try_start_sweep(_SWEEP_SECONDS):
                self._unswept, self._upload_seconds = archive.all_keys(), _UPLOAD_SECONDS
        self._sweep_for(_SWEEP_SHARE * _TICK_SECONDS)

    def _sweep_for(self, seconds: float) -> None:
        """Go on with the sweep. A matrix whose lease is taken is left for the next one."""
        archive, leases = self._backing.archive, self._backing.leases
        deadline = time.monotonic() + seconds
        while self._unswept and archive.index.is_up and time.monotonic() < deadline:
            key = self._unswept.pop()
            lease = leases.exclusive(key, MATRIX, wait=False)
            with skipping_unreadable(key), suppress(BlockingIOError), lease:
                archive.sweep(key, self._upload_seconds)
