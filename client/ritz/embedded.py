"""The embedded server: a child process that `ritz.local` starts and stops."""

import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

from ritz.errors import UnavailableError
from ritz_proto.local import ADDRESS_FILE, folder_lock

_SERVER_COMMAND = [sys.executable, "-P", "-m", "ritz_server"]

# A server with no folder for its kernels compiles them all first, on a machine that may be busy.
_START_SECONDS = 600

# The other RITZ_* variables are meant for a shared service.
_INHERITED_SETTINGS = ("RITZ_THREADS", "RITZ_MEMORY", "RITZ_STORAGE", "RITZ_IDLE_WORK")


class EmbeddedServer:
    """The server of a data folder: the one that is already using it, or else a child process.

    The child listens on a Unix socket that only this user can reach. It stops when its standard
    input closes, so it saves its work and exits even if this process is killed.
    """

    def __init__(self, data: Path, threads: int | None) -> None:
        self._data = data.expanduser().absolute()
        self._flags = [] if threads is None else ["--threads", str(threads)]
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()
        short = len(tempfile.gettempdir().encode()) < 70  # a socket's path is limited to about 100
        self._folder = Path(tempfile.mkdtemp(prefix="ritz-", dir=None if short else "/tmp"))

    def locate(self) -> str:
        """Return the server's address, first starting a server if none is running."""
        deadline = time.monotonic() + _START_SECONDS
        with self._lock:
            while time.monotonic() < deadline:
                if self._process and self._process.poll() is None:
                    address = self._published_address()
                    if address == self._address:
                        return address
                elif self._folder_is_locked():
                    self._terminate()
                    if address := self._published_address():
                        return address
                else:
                    self._start()
                time.sleep(0.02)
        message = f"a server has locked {self._data}, but has not published its address"
        raise UnavailableError(message, "UNAVAILABLE")

    def stop(self) -> None:
        """Stop the child process, if there is one, and remove its socket and log."""
        self._terminate()
        shutil.rmtree(self._folder, ignore_errors=True)

    @property
    def _address(self) -> str:
        return f"unix:{self._folder / 'server'}"

    def _published_address(self) -> str:
        with suppress(OSError):
            return (self._data / ADDRESS_FILE).read_text()
        return ""

    def _folder_is_locked(self) -> bool:
        try:
            with folder_lock(self._data) as free:
                if free:
                    (self._data / ADDRESS_FILE).unlink(missing_ok=True)  # left by a killed server
                return not free
        except OSError as error:
            message = f"the data folder cannot be used: {error}"
            raise UnavailableError(message, "UNAVAILABLE") from None

    def _start(self) -> None:
        log = self._folder / "log"
        if self._terminate() > 0:  # the last start failed, so another would too
            last_line = log.read_text(errors="replace").strip().rpartition("\n")[2]
            message = f"the embedded server did not start: {last_line.removeprefix('Error: ')}"
            raise UnavailableError(message, "UNAVAILABLE")
        flags = ["--data", str(self._data), "--listen", self._address, *self._flags]
        inherited = {
            name: value
            for name, value in os.environ.items()
            if name in _INHERITED_SETTINGS or not name.startswith("RITZ_")
        }
        with log.open("wb") as output:
            self._process = subprocess.Popen(
                [*_SERVER_COMMAND, *flags, "--exit-with-stdin"],
                env=inherited,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,  # Ctrl-C interrupts a solve, not the server
            )

    def _terminate(self) -> int:
        """Stop our process, if there is one, and return its exit status."""
        process, self._process = self._process, None
        if process is None:
            return 0
        with process:
            process.terminate()  # a forked child may be holding its input open
        return process.returncode
