"""Private temporary folders that last as long as a server does."""

import fcntl
import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_LONGEST_PARENT = 70  # the path of a socket is limited to about 100 bytes


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Make a folder with a short path for a block, in the first usual place that has room."""
    folder = _new_folder()
    try:
        with private_folder(folder):
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def private_folder(folder: Path) -> Iterator[None]:
    """Lock a private folder for a block, which keeps systemd-tmpfiles from ageing its files out.

    A folder that has been deleted is made again. One that another user has made is refused.
    """
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY | os.O_NOFOLLOW)
    try:
        status = os.fstat(descriptor)
        if status.st_uid != os.geteuid() or status.st_mode & stat.S_IWOTH:
            raise PermissionError(f"{folder} is not private")
        with suppress(OSError):  # not every file system locks folders
            fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


def _new_folder() -> Path:
    parents = os.environ.get("TMPDIR"), "/tmp", os.environ.get("XDG_RUNTIME_DIR"), "/dev/shm"
    for parent in (Path(name).absolute() for name in (*parents, "/var/tmp") if name):
        with suppress(OSError):
            if len(bytes(parent)) < _LONGEST_PARENT and shutil.disk_usage(parent).free:
                return Path(tempfile.mkdtemp(prefix="ritz-index-", dir=parent))
    return Path(tempfile.mkdtemp(prefix="ritz-index-", dir="/tmp"))  # a socket may need no room
