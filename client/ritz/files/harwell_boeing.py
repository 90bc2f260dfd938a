"""Harwell-Boeing and Rutherford-Boeing files, of which SciPy reads only a few types."""

import re
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz.files.contents import Contents
from ritz.files.coordinates import Coordinates
from ritz.files.fortran import Format
from ritz.files.source import Source
from ritz.files.text import Line, blocks_of, head_of, lines_of, quoted
from ritz_proto.arrays import Array

# The lines that count the cards, give the type and sizes, and begin the formats.
_HEADER = re.compile(
    rb"(?mi)^[ \t]*\d+(?:[ \t]+\d+){3,4}\s*\n"
    rb"[ \t]*([rcpiq])([suhzr])([ae])[ \t]+(\d+)[ \t]+(\d+)[ \t]+(\d+)[ \t\d]*\n(?=\s*\()"
)
# The line that begins a Rutherford-Boeing file of right-hand sides, estimates or solutions.
_VECTORS_HEADER = re.compile(
    rb"(?mi)^[ \t]*(?:rhs|sln|est)[ a-z]([dse ])[^\n]{0,10}?[ \t]([rci])"
    rb"[ \t]+(\d+)[ \t]+(\d+)(?:[ \t]+(\d+))?[ \t]*\n(?=\s*\()"
)
_FORMATS = re.compile(rb"\((?:[^()]|\([^()]*\))*\)")
_RHS = re.compile(rb"\s*([fm])[a-z ]{0,2}\s+(\d+)(?:\s+(\d+))?\s*", re.IGNORECASE)

_SYMMETRIES = {"s": "symmetric", "z": "skew-symmetric", "h": "hermitian"}

_HEADER_BYTES = 4096

# A number's field, and the Python objects that it passes through.
_FIELD_BYTES, _PARSING_BYTES = 80, 200


def is_harwell_boeing(head: bytes) -> bool:
    return _find_header(head) is not None


def read_harwell_boeing(source: Source) -> Contents:
    head = head_of(source)
    header = _find_header(head)
    assert header
    with closing(blocks_of(source)) as blocks:
        rest = _Cards(source, blocks, head.count(b"\n", 0, header.end()))
        return _matrix(header, rest) if header.re is _HEADER else _vectors(header, rest)


def _find_header(head: bytes) -> re.Match[bytes] | None:
    return _HEADER.search(head, 0, _HEADER_BYTES) or _VECTORS_HEADER.search(head, 0, _HEADER_BYTES)


def _matrix(header: re.Match[bytes], cards: "_Cards") -> Contents:
    field, symmetry, storage = (letter.decode().lower() for letter in header.groups()[:3])
    rows, columns, entries = map(int, header.groups()[3:])
    if storage == "e":
        raise ValueError("it holds unassembled finite elements: assemble the matrix first")
    if not rows or not columns or (symmetry in _SYMMETRIES and rows != columns):
        raise ValueError(f"its type does not allow the size {rows} x {columns}")
    cards.is_complex = field == "c"
    rhs = cards.rhs_header()
    A = cards.sparse((rows, columns), entries, cards.format(2) if field in "rci" else None)
    if symmetry in _SYMMETRIES:
        triangle = Coordinates.of(A)
        triangle.mirror(_SYMMETRIES[symmetry])
        A = triangle.into_csr()
    if not (rhs and (count := int(rhs[2]))):
        return {"A": A}
    if rhs[1].lower() == b"m":
        return {"A": A, "b": cards.sparse((rows, count), int(rhs[3] or 0), cards.format(3))}
    return {"A": A, "b": cards.dense((rows, count), cards.format(3))}


def _vectors(header: re.Match[bytes], cards: "_Cards") -> Contents:
    storage, shape = header[1].lower(), (int(header[3]), int(header[4]))
    if storage == b"e":
        raise ValueError("it holds unassembled finite elements: assemble the vectors first")
    if 0 in shape:
        raise ValueError(f"it declares {shape[1]} vectors of length {shape[0]}")
    cards.is_complex = header[2].lower() == b"c"
    if storage == b"s":
        return {"": cards.sparse(shape, int(header[5] or 0), cards.format(2))}
    return {"": cards.dense(shape, cards.format(0))}


class _Cards:
    """A cursor over the lines after the sizes. It ignores the header's often wrong line counts."""

    def __init__(self, source: Source, blocks: Iterator[bytes], header_lines: int) -> None:
        self._source, self._expected, self._newlines = source, 0, 0
        lines = lines_of(map(self._note, blocks))
        self._lines: Iterator[Line] = (line for line in lines if line.number > header_lines)
        self._format_line = self._last_line = next(self._lines)
        self._formats = _FORMATS.findall(self._format_line.text)
        self.is_complex = False

    def format(self, which: int) -> Format:
        """Return format 0 (pointers), 1 (indices), 2 (values) or 3 (right-hand sides)."""
        if which >= len(self._formats):
            raise ValueError(f"line {self._format_line.number} should give {which + 1} formats")
        return Format.parse(self._formats[which], self._format_line.number)

    def rhs_header(self) -> re.Match[bytes] | None:
        """Take the line that gives the right-hand sides' storage, count and entries, if any."""
        following = list(islice(self._lines, 1))
        match = _RHS.fullmatch(following[0].text) if following else None
        if not match:
            self._lines = chain(following, self._lines)
        return match

    def dense(self, shape: tuple[int, int], form: Format) -> Array:
        self._check_present(shape[0] * shape[1])
        self._source.limits.reserve_dense(shape, 16 if self.is_complex else 8)
        return self._values(shape[0] * shape[1], form).reshape(shape, order="F")

    def sparse(self, shape: tuple[int, int], entries: int, form: Format | None) -> Any:
        """Read a matrix in compressed columns. With no `form` it is a pattern, filled with ones."""
        self._check_present(entries)
        self._source.limits.reserve_sparse(shape, entries, 16 if self.is_complex else 8)
        starts = self._integers(shape[1] + 1, self.format(0), "column pointer", entries + 1) - 1
        indices = self._integers(entries, self.format(1), "row index", shape[0]) - 1
        if starts[0] or starts[-1] != entries or (np.diff(starts) < 0).any():
            raise ValueError(f"its column pointers do not rise from 1 to {entries + 1}")
        values = self._values(entries, form) if form else np.ones(entries)
        return sp.csc_array((values, indices, starts), shape)

    def _values(self, count: int, form: Format) -> Array:
        if self.is_complex:
            count *= 2
        values: Array = form.read(self._next(count, form), count).astype(float)
        return values.view(complex) if self.is_complex else values

    def _integers(self, count: int, form: Format, what: str, most: int) -> Array:
        lines = self._next(count, form)
        if not form.is_integer:
            raise ValueError(f"line {self._format_line.number} gives a {what} no integer format")
        values = form.read(lines, count)
        if (wrong := (values < 1) | (values > most)).any():
            line, value = lines[wrong.argmax() // form.per_line].number, values[wrong.argmax()]
            raise ValueError(f"line {line} has the {what} {value}, which is not from 1 to {most}")
        return values

    def _check_present(self, count: int) -> None:
        if not self._source.packed and count > self._source.size:
            raise ValueError(f"it is truncated: it declares {count:,} numbers")

    def _next(self, count: int, form: Format) -> list[Line]:
        self._source.limits.check(count * _PARSING_BYTES, f"the text of {count:,} numbers")
        self._expected += count * _FIELD_BYTES
        self._source.expect(self._expected)
        lines = list(islice(self._lines, form.lines_for(count)))
        self._last_line = lines[-1] if lines else self._last_line
        if len(lines) < form.lines_for(count):
            raise ValueError(f"it is truncated: it ends at line {self._last_line.number}")
        # A number that has lost its last digits would still read as one.
        if lines and self._lacks_line_end(lines[-1]) and not form.ends_whole(lines, count):
            raise ValueError(
                f"it is truncated in line {lines[-1].number}, {quoted(lines[-1].text)}, "
                "or else lacks its last line end"
            )
        return lines

    def _note(self, block: bytes) -> bytes:
        self._newlines += block.count(b"\n")
        return block

    def _lacks_line_end(self, line: Line) -> bool:
        return line.number > self._newlines
