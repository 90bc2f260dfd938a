"""The signals that tell a server to stop."""

import asyncio
import os
import signal
import threading
from contextlib import suppress

from ritz_server.settings import Settings

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def stop_event(settings: Settings) -> asyncio.Event:
    """Make an event that is set by Ctrl-C, by SIGTERM, or when a watched stdin closes."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in _SIGNALS:
        loop.add_signal_handler(number, stop.set)

    def watch_stdin() -> None:
        while os.read(0, 1024):
            pass
        with suppress(RuntimeError):  # the loop has ended already
            loop.call_soon_threadsafe(stop.set)

    if settings.exit_with_stdin:
        threading.Thread(target=watch_stdin, name="ritz-stdin", daemon=True).start()
    return stop


def ignore_stop_signals() -> None:
    """Ignore Ctrl-C and SIGTERM from now on, so that they cannot cut the last writes short."""
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)
