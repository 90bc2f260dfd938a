"""Loads the kernels. The very first start has to compile them, and does so in two processes."""

import fcntl
import logging
import os
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from ritz_solvers import kernels
from ritz_solvers.warm_up import set_up_kernels, solve_kernels

log = logging.getLogger(__name__)

# Loading from disk takes less than this, so after it the kernels are being compiled.
_LOADING_SECONDS = 3.0

_HELPER = "from ritz_solvers.warm_up import set_up_kernels; set_up_kernels()"


def warm_up(cores: int) -> None:
    """One process of an installation at a time: two that wrote a kernel's cache could mix it up."""
    folder = os.open(Path(kernels.__file__).parent, os.O_RDONLY)
    try:
        with suppress(OSError):  # NFS locks no folder
            try:
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                log.info("waiting for another process that is loading or compiling the kernels")
                fcntl.flock(folder, fcntl.LOCK_EX)
        _load(cores)
    finally:
        os.close(folder)


def _load(cores: int) -> None:
    helpers: list[subprocess.Popen[bytes]] = []
    command = [sys.executable, "-P", "-c", _HELPER]
    timer = threading.Timer(_LOADING_SECONDS, lambda: helpers.append(subprocess.Popen(command)))
    if cores > 1:
        timer.start()
    try:
        solve_kernels()
        timer.cancel()
        if timer.is_alive():
            timer.join()
        for helper in helpers:
            helper.wait()
    finally:
        timer.cancel()
        for helper in helpers:
            helper.kill()
    set_up_kernels()
