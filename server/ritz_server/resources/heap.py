"""Tells glibc when to keep freed memory for reuse, and when to hand it back to the system.

By default it unmaps each large array as that is freed, so every batch would fault its work space in
anew. Yet it keeps smaller blocks without limit, which could grow to more than the budget.
"""

import ctypes
import threading
import time

from ritz_server.resources.machine import resident_memory

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -3, -4, -8

_KEEPING = {_M_MMAP_MAX: 0, _M_TRIM_THRESHOLD: -1}
# The values that glibc's own tuning reaches once a large array has been freed.
_RETURNING = {_M_MMAP_MAX: 65536, _M_MMAP_THRESHOLD: 32 << 20, _M_TRIM_THRESHOLD: 64 << 20}

_POLL_SECONDS = 0.05

# A process is at rest after so many seconds with less than this share of a core.
_REST_SECONDS, _REST_LOAD = 5.0, 0.05

_libc = ctypes.CDLL(None)


def share_between_threads() -> None:
    """Use one heap, so that what one thread frees serves the next. Call before any has started."""
    if hasattr(_libc, "mallopt"):
        _libc.mallopt(_M_ARENA_MAX, 1)


def manage(budget: int) -> None:
    """Start a thread that applies a `Policy` for this many bytes, if the C library is glibc."""

    def watch() -> None:
        while True:
            start = time.monotonic()
            policy.apply(resident_memory(), start, time.process_time())
            time.sleep(max(_POLL_SECONDS, 20 * (time.monotonic() - start)))

    if hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(0)  # so that the compiler's freed memory does not count as used
        policy = Policy(budget)
        threading.Thread(target=watch, name="ritz-heap", daemon=True).start()


class Policy:
    """Has glibc keep freed memory only while the process is busy and within half its budget."""

    def __init__(self, budget: int) -> None:
        self._budget, self._keeping = budget, False
        self._since = self._used = 0.0  # the clock and the processor time at the last check

    def apply(self, resident: int, now: float, used: float) -> None:
        """Adjust the allocator, given the resident bytes, the clock and the processor time used."""
        keeping = resident < self._budget // 2
        trim = resident > self._budget * 4 // 5 or (self._keeping and not keeping)
        if keeping != self._keeping:
            self._keeping = keeping
            for parameter, value in (_KEEPING if keeping else _RETURNING).items():
                _libc.mallopt(parameter, value)
        if now > self._since + _REST_SECONDS:
            at_rest = used - self._used < _REST_LOAD * (now - self._since)
            trim |= at_rest
            self._since, self._used = now, used
        if trim:
            _libc.malloc_trim(0)
