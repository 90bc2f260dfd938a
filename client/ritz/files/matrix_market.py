"""Matrix Market files.

SciPy parses them. It reads as much of a number as makes sense and ignores the rest of the line, so
that 1,5 and 1.5D3 would come out as 1 and 1.5. Each block of lines is therefore checked on its way
to SciPy, and is rewritten if it is not clean.
"""

import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from typing import Any, cast

import scipy.io

from ritz.files.clean_lines import LineCounts, count_clean_lines
from ritz.files.coordinates import MIRRORS, Coordinates
from ritz.files.source import Source
from ritz.files.text import blocks_of, quoted, with_plain_exponents

# The banner may follow title lines, and may have a spreadsheet's quotes and separators.
_BANNER = re.compile(
    rb'(?:[^\n]{0,999}\n){0,20}?[ \t"]*%%?MatrixMarket[ \t,;]+([^\n]*)', re.IGNORECASE
)
_SIZES = re.compile(rb'(?:[ \t,;\n]*+"?%[^\n]*+)*+[ \t,;\n]*+([^\n]*)\n?')
_COMMENT = re.compile(rb"%[^\n]*")

_NUMBERS = {
    "index": rb"[+-]?+\d++",
    "integer": rb"[+-]?+\d++",
    "real": rb"[+-]?+(?:(?:\d++\.?+\d*+|\.\d++)(?:e[+-]?+\d++)?+|nan|inf(?:inity)?+)",
}
_VALUES = {
    "real": ["real"],
    "double": ["real"],
    "complex": ["real", "real"],
    "integer": ["integer"],
    "unsigned-integer": ["index"],
    "pattern": [],
}

_SEPARATORS = bytes.maketrans(b',;"', b"   ")
_DECIMAL_COMMAS = bytes.maketrans(b',;"', b".  ")
_NOT_THOUSANDS = re.compile(rb";|(?<!\d)(?:0|\d{4,}),|,(?!\d{3}(?!\d))")

# Comments and blanks may take this much, beyond the format's limit on each entry's line.
_FILLER_BYTES, _LINE_BYTES = 8 << 20, 1024


@dataclass(frozen=True)
class _Header:
    layout: str
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    indices: int
    """The number of indices on each line."""
    lines: int
    """The number of lines up to and including that of the sizes."""

    def for_scipy(self) -> bytes:
        """Write it in plain form, on as many lines, so that SciPy's messages name the right one."""
        symmetry = "general" if self.indices else self.symmetry
        sizes = [*self.shape, self.entries] if self.indices else self.shape
        banner = f"%%MatrixMarket matrix {self.layout} {self.field} {symmetry}\n"
        return (banner + "%\n" * (self.lines - 2) + " ".join(map(str, sizes)) + "\n").encode()


def is_matrix_market(head: bytes) -> bool:
    return bool(_BANNER.match(head))


def read_matrix_market(source: Source) -> Any:
    blocks = blocks_of(source)
    with closing(blocks):
        header, rest = _read_header(blocks)
        _check_size(header, source)
        array = _parse(chain([header.for_scipy()], _checked(chain([rest], blocks), header)))
    if not header.indices:
        return array
    entries = Coordinates.of(array)
    del array
    if entries.values.dtype.kind in "iu":
        entries.values = entries.values.astype(float)
    if header.symmetry in MIRRORS:
        entries.mirror(header.symmetry)
    return entries.into_csr()


def _read_header(blocks: Iterator[bytes]) -> tuple[_Header, bytes]:
    """Return the header, and the rest of the block in which it ends."""
    text = next(blocks)
    banner = _BANNER.match(text)
    assert banner
    kind, layout, field, symmetry = _words(banner[1])
    start = banner.end()
    while (sizes := _SIZES.match(text, start)) and not sizes[1] and (more := next(blocks, b"")):
        if len(text) > _FILLER_BYTES:
            raise ValueError(f"it has no line of sizes in its first {_FILLER_BYTES:,} bytes")
        start, text = len(text), text + more
    assert sizes
    line = text.count(b"\n", 0, sizes.start(1)) + 1
    axes = 2 if kind == "matrix" else 1
    indices = 0 if layout == "array" else axes
    counts = _counts(sizes[1], axes + 1 if indices else axes, line)  # the shape, then any entries
    if kind == "vector":
        counts.insert(1, 1)
    rows, columns = counts[:2]
    if symmetry != "general" and rows != columns:
        raise ValueError(f"line {line}: a {symmetry} matrix must be square")
    if indices:
        entries = counts[2]
    elif symmetry == "general":
        entries = rows * columns
    else:
        entries = rows * (rows - 1) // 2 + (0 if symmetry == "skew-symmetric" else rows)
    header = _Header(layout, field, symmetry, (rows, columns), entries, indices, line)
    return header, text[sizes.end() :]


def _words(banner: bytes) -> list[str]:
    words = banner.translate(_SEPARATORS).decode(errors="replace").lower().split()
    choices = [("matrix", "vector"), ("coordinate", "array"), [*_VALUES], ["general", *MIRRORS]]
    if len(words) != 4:
        raise ValueError("the first line must name the object, format, field and symmetry")
    for word, allowed in zip(words, choices, strict=True):
        if word not in allowed:
            raise ValueError(f"the first line has {word!r:.40}, not one of {', '.join(allowed)}")
    if words[1:3] == ["array", "pattern"]:
        raise ValueError("the first line has the field 'pattern', which an array cannot have")
    return words


def _counts(sizes: bytes, expected: int, line: int) -> list[int]:
    words = sizes.partition(b"%")[0].translate(_SEPARATORS).split()
    if len(words) != expected or not all(word.isdigit() and len(word) < 99 for word in words):
        raise ValueError(f"line {line} should give {expected} sizes, but is {quoted(sizes)}")
    counts = [int(word) for word in words]
    if 0 in counts[:1] or max(counts[:2]) >= 2**31:
        raise ValueError(f"line {line} declares an empty or impossibly large size, {quoted(sizes)}")
    return counts


def _check_size(header: _Header, source: Source) -> None:
    """Check the declared sizes, before SciPy allocates memory for them."""
    if not source.packed and 2 * header.entries > source.size:
        raise ValueError(
            f"it is truncated: it declares {header.entries} entries, and has {source.size} bytes"
        )
    itemsize = 16 if header.field == "complex" else 8
    if header.indices:
        copies = 1 if header.symmetry == "general" else 2
        source.limits.reserve_sparse(header.shape, copies * header.entries, itemsize)
    else:
        source.limits.reserve_dense(header.shape, itemsize)
    source.expect(header.entries * _LINE_BYTES)


def _checked(blocks: Iterator[bytes], header: _Header) -> Iterator[bytes]:
    """Yield the blocks of entries in a form that SciPy reads rightly, and check their number."""
    kinds = ["index"] * header.indices + _VALUES[header.field]
    rewriter = _Rewriter(kinds)
    line, found, nbytes = header.lines + 1, 0, 0
    for block in filter(None, blocks):
        nbytes += len(block)
        if counts := count_clean_lines(block, kinds):
            rewriter.has_points = rewriter.has_points or b"." in block
        else:
            block, counts = rewriter.rewrite(block, line)
        line, found = line + counts.lines, found + counts.filled
        if found > header.entries:
            raise ValueError(f"it is too long: it declares {header.entries} entries, and has more")
        if nbytes > _FILLER_BYTES + found * _LINE_BYTES:
            raise ValueError(f"it is too long: {found} entries take over {nbytes:,} bytes")
        yield re.sub(rb"(?m)^([ \t]*\d+)", rb"\1 1", block) if header.indices == 1 else block
    rewriter.check_commas()
    if found < header.entries:
        raise ValueError(f"it is truncated: it declares {header.entries} entries, and has {found}")


class _Rewriter:
    """The tolerant reader, which checks lines by a regular expression and makes them clean.

    The count of numbers on a line decides whether a comma is a separator or a decimal one.
    """

    def __init__(self, kinds: list[str]) -> None:
        entry = rb"[ \t]++".join(_NUMBERS[kind] for kind in kinds)
        self._lines = re.compile(rb"(?:\n++|[ \t]*+(?:" + entry + rb"[ \t]*+)?+(?:\n|\Z))*+")
        self._per_line = len(kinds)
        self._kinds = ", ".join(kinds).replace("index", "integer")
        self.has_points = False
        self._commas_are_not_thousands = False
        self._first_decimal_comma: ValueError | None = None

    def rewrite(self, block: bytes, first_line: int) -> tuple[bytes, LineCounts]:
        text = _COMMENT.sub(b"", block).replace("\N{MINUS SIGN}".encode(), b"-")
        text = text.replace("\N{NO-BREAK SPACE}".encode(), b" ").lower()
        self.has_points = self.has_points or b"." in text
        text = with_plain_exponents(text)
        plain, valid = self._match(text, _SEPARATORS)
        if valid < len(text) and b"," in text:
            error = self._error(block, text.count(b"\n", 0, valid), first_line)
            self._first_decimal_comma = self._first_decimal_comma or error
            self._commas_are_not_thousands |= bool(_NOT_THOUSANDS.search(text))
            plain, with_decimal_commas = self._match(text, _DECIMAL_COMMAS)
            valid = with_decimal_commas if with_decimal_commas == len(text) else valid
        if valid < len(text):
            raise self._error(block, text.count(b"\n", 0, valid), first_line)
        filled = len(plain.split()) // self._per_line
        # SciPy refuses a plus sign, and crashes on a last line that ends in a blank.
        plain = plain.replace(b"+", b"").removesuffix(b"\n") + b"\n"
        return plain, LineCounts(plain.count(b"\n"), filled)

    def check_commas(self) -> None:
        """Raise ValueError if the commas that were read as decimal ones could mark thousands."""
        if self._first_decimal_comma and (self.has_points or not self._commas_are_not_thousands):
            raise self._first_decimal_comma

    def _match(self, text: bytes, table: bytes) -> tuple[bytes, int]:
        """Return the translated text, and the length of its valid lines."""
        valid = self._lines.match(plain := text.translate(table))
        assert valid
        return plain, valid.end()

    def _error(self, block: bytes, offset: int, first_line: int) -> ValueError:
        found = block.split(b"\n", offset + 1)[offset]
        hint = " (use spaces between numbers, and a decimal point)" if b"," in found else ""
        return ValueError(
            f"line {first_line + offset} should be [{self._kinds}], but is {quoted(found)}{hint}"
        )


class _Feed:
    """A stream of blocks. An error ends it, and is kept, as none may pass through SciPy's C++."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = blocks
        self.error: BaseException | None = None

    def read(self, _size: int) -> bytes:
        """Return a whole block. SciPy asks for a kilobyte, and takes as much as it is given."""
        try:
            return next(self._blocks, b"")
        except BaseException as error:
            self.error = error
            return b""


def _parse(blocks: Iterator[bytes]) -> Any:
    feed = _Feed(blocks)
    try:
        return scipy.io.mmread(cast(str, feed), spmatrix=False)
    finally:
        if feed.error:
            raise feed.error
