"""Keeps glibc from holding on to freed memory, which could grow to more than the budget."""

import ctypes
import threading
import time

from ritz_server.machine import resident_memory

_M_ARENA_MAX = -8
_POLL_SECONDS = 0.05

_libc = ctypes.CDLL(None)


def share_between_threads() -> None:
    """One heap for all, so that what one thread frees serves the next. Before any has started."""
    if hasattr(_libc, "mallopt"):
        _libc.mallopt(_M_ARENA_MAX, 1)


def keep_below(nbytes: int) -> None:
    """From now on, hand free pages back to the system whenever the process is larger than this."""

    def watch() -> None:
        while True:
            start = time.monotonic()
            if resident_memory() > nbytes:
                _libc.malloc_trim(0)
            time.sleep(max(_POLL_SECONDS, 20 * (time.monotonic() - start)))

    if hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(0)  # what compiling has left is not to count against the budget
        threading.Thread(target=watch, name="ritz-heap", daemon=True).start()
