"""Loads all the kernels, and compiles those that are not on disk. `python -m` runs `warm_up`."""

import subprocess
import sys
from contextlib import suppress

from ritz_server.resources.machine import available_cores
from ritz_solvers.service import (
    NotCompiled,
    deferral,
    loading_only,
    set_up_kernels,
    small,
    solve_kernels,
)

_HELPER = "from ritz_solvers.service import set_up_kernels; set_up_kernels()"


def load_kernels() -> bool:
    """Load the kernels, up to the first that is not on disk. Returns whether all were."""
    with suppress(NotCompiled), loading_only():
        _call_kernels()
        return True
    return False


def warm_up(cores: int) -> None:
    """Load or compile all kernels, with the help of a second process if there are cores for it."""
    if load_kernels():
        return
    if cores > 1:
        with subprocess.Popen([sys.executable, "-P", "-c", _HELPER]):
            solve_kernels()
    _call_kernels()


def _call_kernels() -> None:
    with deferral.suspended():
        solve_kernels()
        set_up_kernels()
        small.warm_up()


if __name__ == "__main__":
    warm_up(available_cores())
