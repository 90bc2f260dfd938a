"""Loads the compiled kernels. The very first start compiles them, in two processes."""

import fcntl
import logging
import os
import subprocess
import sys
from contextlib import nullcontext, suppress
from pathlib import Path

from numba.core import event

import ritz_solvers
from ritz_solvers.service import set_up_kernels, solve_kernels

log = logging.getLogger(__name__)

_HELPER = "from ritz_solvers.service import set_up_kernels; set_up_kernels()"


def warm_up(cores: int) -> None:
    """Load or compile all kernels, after waiting for any other process that is doing so.

    Two processes that wrote one kernel's cache at once could corrupt it.
    """
    folder = os.open(Path(ritz_solvers.__file__).parent, os.O_RDONLY)
    try:
        with suppress(OSError):  # NFS cannot lock a folder
            try:
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                log.info("waiting for another process that is loading or compiling the kernels")
                fcntl.flock(folder, fcntl.LOCK_EX)
        _load(cores)
    finally:
        os.close(folder)


class _Helper(event.Listener):  # type: ignore[misc]
    """Starts a second process to compile the set-up kernels, once Numba compiles anything."""

    process: subprocess.Popen[bytes] | None = None

    def on_start(self, _: object) -> None:
        self.process = self.process or subprocess.Popen([sys.executable, "-P", "-c", _HELPER])

    def on_end(self, _: object) -> None:
        pass


def _load(cores: int) -> None:
    helper = _Helper()
    try:
        with event.install_listener("numba:compile", helper) if cores > 1 else nullcontext():
            solve_kernels()
        if helper.process:
            helper.process.wait()
    finally:
        if helper.process:
            helper.process.kill()
    set_up_kernels()
