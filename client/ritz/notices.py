"""Log a warning when a call is slow because the server is compiling its kernels."""

import logging
from functools import cache

from ritz_proto.activities import COMPILING

log = logging.getLogger("ritz")


def note(activity: str) -> None:
    """Warn, once in each process, if a progress event's activity is compiling."""
    if activity == COMPILING:
        _tell_of_compiler()


@cache
def _tell_of_compiler() -> None:
    log.warning("ritz: waiting for the server to compile kernels (once for each installation)")
