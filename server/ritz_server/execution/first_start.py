"""The start with kernels that are not compiled yet: they are compiled behind the first solves.

That happens in another process, so no solve waits for Numba's lock or for the GIL. It has the
lowest priority, and it outlives the server, so that a short script does not leave the work undone.
"""

import atexit
import fcntl
import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ritz_server.execution.warming import load_kernels, warm_up
from ritz_solvers.service import deferral, kernel_files, stand_ins

log = logging.getLogger(__name__)

# The compiler starts after so many seconds with less than this share of a core. Cores that share
# caches and power would slow the first solves, whatever its priority.
_REST_SECONDS, _REST_LOAD = 2.0, 0.05

# It starts in any case once the server has worked for so long.
_BUSY_SECONDS = 15.0

_COMPILER = """
import os, runpy, signal
os.nice(19)
signal.signal(signal.SIGTERM, signal.SIG_DFL)
runpy.run_module("ritz_server.execution.warming", run_name="__main__")
"""


class _BackgroundCompiler:
    """Compiles the kernels in another process, and loads them. NumPy stand-ins solve until then."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._closed = folder, threading.Event()
        self._process: subprocess.Popen[bytes] | None = None
        deferral.begin(stand_ins())
        self._thread = threading.Thread(target=self._run, name="ritz-kernels", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Stop waiting for the compiler, which starts now if it has not yet."""
        self._closed.set()
        self._thread.join()

    def _run(self) -> None:
        self._wait_for_rest()
        while True:
            with _try_lock(self._folder) as lock:
                if lock is not None and self._process is None:
                    self._start(lock)
            if self._closed.wait(_REST_SECONDS):
                return
            if lock is not None and (self._process is None or self._process.poll() is not None):
                break
        if not load_kernels():
            log.warning("the kernels could not be compiled ahead, so solves may wait for them")
        else:
            log.info("the kernels are compiled", extra={"fields": {"event": "compiled"}})
        deferral.end()

    def _wait_for_rest(self) -> None:
        start = used = time.process_time()
        while not self._closed.wait(_REST_SECONDS):
            before, used = used, time.process_time()
            if used - before < _REST_LOAD * _REST_SECONDS or used - start > _BUSY_SECONDS:
                return

    def _start(self, lock: int) -> None:
        """Start the compiler, which holds the lock until it ends."""
        nowhere = subprocess.DEVNULL  # or whoever reads the server's output would wait for it
        with suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _COMPILER],
                stdin=nowhere,
                stdout=nowhere,
                stderr=nowhere,
                pass_fds=[lock],
                process_group=0,  # Ctrl-C is for the server
            )


def start_kernels() -> bool:
    """Load the kernels, or have them compiled in the background. Returns whether all are loaded."""
    if load_kernels():
        return True
    if folder := kernel_files().writable:
        log.info("the kernels are not compiled yet: that happens behind the first solves")
        atexit.register(_BackgroundCompiler(folder).close)
        return False
    log.warning("compiling the kernels, for some minutes: no folder can keep them")
    warm_up(1)
    return True


@contextmanager
def _try_lock(folder: Path) -> Iterator[int | None]:
    """Give a locked descriptor of the folder, or None if another compiler has the lock."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError:  # it has been cleared
        descriptor = os.open(os.devnull, os.O_RDONLY)
    is_free = True
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # NFS cannot lock a folder, and then the work may be done twice
        is_free = not isinstance(error, BlockingIOError)
    try:
        yield descriptor if is_free else None
    finally:
        os.close(descriptor)
