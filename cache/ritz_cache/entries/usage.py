"""The count of a matrix's solves."""

import threading
import time

from ritz_cache.names import Key
from ritz_cache.storage.index import Index, Usage


class UsageCounter:
    """Counts solves in memory, so that none waits for Redis, and adds them to the index later."""

    def __init__(self, key: Key, index: Index) -> None:
        self._key, self._index = key, index
        self.pending = Usage()
        """The solves that the index does not have yet, and the time of the latest solve."""
        self._lock, self._flushing = threading.Lock(), threading.Lock()

    def count(self, solves: int) -> None:
        with self._lock:
            self.pending = Usage(self.pending.solves + solves, time.time())

    def read_total(self) -> Usage:
        """Read the usage from the index, if Redis answers, and add what is pending."""
        with self._flushing:
            indexed = self._index.usage_if_up(self._key)
            pending = self.pending
        return Usage(indexed.solves + pending.solves, max(indexed.last_used, pending.last_used))

    def flush(self) -> None:
        """Add the pending solves to the index."""
        with self._flushing:
            if (sent := self.pending).solves:
                self._index.add_usage(self._key, sent)
                with self._lock:
                    self.pending = Usage(self.pending.solves - sent.solves, self.pending.last_used)
