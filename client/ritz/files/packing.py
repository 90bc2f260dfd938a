"""Compressed files, and archives such as those that SuiteSparse hands out."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from typing import IO, Any

import psutil

_OPENERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d": bz2.open, rb"\xfd7zXZ": lzma.open}

_PIECE_BYTES = 16 << 20


def decompressed(data: bytes) -> bytes:
    for _ in range(2):  # a browser may compress a download once more
        if opener := next((f for mark, f in _OPENERS.items() if re.match(mark, data)), None):
            with opener(io.BytesIO(data)) as file:
                data = _bounded(file)
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        raise ValueError("it is compressed with Zstandard: unpack it with `unzstd` first")
    return data


def members(data: bytes) -> dict[str, bytes] | None:
    """The files of a zip or tar archive by name, or None if it is neither."""
    if data.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(data)) as zipped:
            names = [name for name in zipped.namelist() if _is_data(name)]
            return {name: _bounded(zipped.open(name)) for name in names}
    if data[257:262] == b"ustar":
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as tar:
            files = {m.name: tar.extractfile(m) for m in tar if m.isreg() and _is_data(m.name)}
            return {name: _bounded(file) for name, file in files.items() if file}
    return None


def _is_data(name: str) -> bool:
    """Whether an archive member is a data file, not a folder or a hidden file from macOS."""
    return not (name.endswith("/") or name.rpartition("/")[2].startswith("."))


def _bounded(file: IO[bytes]) -> bytes:
    """Read a stream to its end, unless it would fill a third of the free memory."""
    pieces, room = [], psutil.virtual_memory().available // 3
    while piece := file.read(_PIECE_BYTES):
        pieces.append(piece)
        if len(pieces) * _PIECE_BYTES > room:
            raise ValueError("unpacked, it does not fit in memory")
    return b"".join(pieces)
