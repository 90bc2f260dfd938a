"""Decoding of text files: byte-order marks, UTF-16 and line endings."""

import codecs
from typing import NamedTuple

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def as_utf8(data: bytes) -> bytes:
    """Convert text to UTF-8 with no byte-order mark and with Unix line endings.

    A legacy code page is left as it is, because its letters can occur only in comments.
    """
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:4].count(0) == 2:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding:
        data = data.decode(encoding, errors="replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


class Line(NamedTuple):
    number: int
    text: bytes


def lines_of(text: bytes, start: int) -> list[Line]:
    """Return the non-blank lines from byte offset `start` on, with their line numbers."""
    numbered = enumerate(text[start:].split(b"\n"), text.count(b"\n", 0, start) + 1)
    return [Line(number, line) for number, line in numbered if line.strip()]


def quoted(text: bytes) -> str:
    """Quote the start of some text for an error message."""
    return repr(text.decode(errors="replace").strip()[:60])
