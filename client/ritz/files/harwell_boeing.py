"""Harwell-Boeing and Rutherford-Boeing files, of which SciPy reads only a few types."""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz.files.contents import Contents, check_fits
from ritz.files.fortran import Format
from ritz.files.text import Line, lines_of, quoted
from ritz_proto.arrays import Array

# The lines that count the cards, give the type and sizes, and begin the formats.
_HEADER = re.compile(
    rb"(?mi)^[ \t]*\d+(?:[ \t]+\d+){3,4}\s*\n"
    rb"[ \t]*([rcpiq])([suhzr])([ae])[ \t]+(\d+)[ \t]+(\d+)[ \t]+(\d+)[ \t\d]*\n(?=\s*\()"
)
_FORMATS = re.compile(rb"\((?:[^()]|\([^()]*\))*\)")
_RHS = re.compile(rb"\s*([fm])[a-z ]{0,2}\s+(\d+)(?:\s+(\d+))?\s*", re.IGNORECASE)

_MIRRORS = {"s": np.positive, "z": np.negative, "h": np.conjugate}

_HEADER_BYTES = 4096


def is_harwell_boeing(text: bytes) -> bool:
    return bool(_HEADER.search(text, 0, _HEADER_BYTES))


def read_harwell_boeing(text: bytes) -> Contents:
    header = _HEADER.search(text, 0, _HEADER_BYTES)
    assert header
    field, symmetry, storage = (letter.decode().lower() for letter in header.groups()[:3])
    rows, columns, entries = map(int, header.groups()[3:])
    if storage == "e":
        raise ValueError("it holds unassembled finite elements: assemble the matrix first")
    if not rows or not columns or (symmetry in _MIRRORS and rows != columns):
        raise ValueError(f"its type does not allow the size {rows} x {columns}")
    check_fits((max(rows, columns),), 16)
    cards = _Cards(text, header.end(), field)
    has_rhs = cards.rhs_header()
    A = cards.sparse((rows, columns), entries, cards.format(2) if field in "rci" else None)
    contents = {"A": _mirrored(A, symmetry) if symmetry in _MIRRORS else A}
    if has_rhs and (count := int(has_rhs[2])):
        if has_rhs[1].lower() == b"m":
            contents["b"] = cards.sparse((rows, count), int(has_rhs[3] or 0), cards.format(3))
        else:
            contents["b"] = cards.values(rows * count, cards.format(3)).reshape(count, rows).T
    return contents


class _Cards:
    """A cursor over the lines after the sizes. It ignores the header's often wrong line counts."""

    def __init__(self, text: bytes, start: int, field: str) -> None:
        self._lines, self._at = lines_of(text, start), 1
        self._complex, self._ends_with_newline = field == "c", text.rstrip(b" \t").endswith(b"\n")
        self._formats = _FORMATS.findall(self._lines[0].text)

    def format(self, which: int) -> Format:
        """Return format 0 (pointers), 1 (indices), 2 (values) or 3 (right-hand sides)."""
        if which >= len(self._formats):
            raise ValueError(f"line {self._lines[0].number} should give {which + 1} formats")
        return Format.parse(self._formats[which], self._lines[0].number)

    def rhs_header(self) -> re.Match[bytes] | None:
        match = _RHS.fullmatch(self._lines[1].text) if len(self._lines) > 1 else None
        self._at += bool(match)
        return match

    def sparse(self, shape: tuple[int, int], entries: int, form: Format | None) -> Any:
        """Read a matrix in compressed columns. With no `form` it is a pattern, filled with ones."""
        starts = self._integers(shape[1] + 1, self.format(0), "column pointer", entries + 1) - 1
        indices = self._integers(entries, self.format(1), "row index", shape[0]) - 1
        if starts[0] or starts[-1] != entries or (np.diff(starts) < 0).any():
            raise ValueError(f"its column pointers do not rise from 1 to {entries + 1}")
        values = self.values(entries, form) if form else np.ones(entries)
        return sp.csc_array((values, indices, starts), shape)

    def values(self, count: int, form: Format) -> Array:
        count *= 1 + self._complex
        values: Array = form.read(self._next(count, form), count).astype(float)
        return values.view(complex) if self._complex else values

    def _integers(self, count: int, form: Format, what: str, most: int) -> Array:
        lines = self._next(count, form)
        if not form.is_integer:
            raise ValueError(f"line {self._lines[0].number} gives a {what} no integer format")
        values = form.read(lines, count)
        if (wrong := (values < 1) | (values > most)).any():
            line, value = lines[wrong.argmax() // form.per_line].number, values[wrong.argmax()]
            raise ValueError(f"line {line} has the {what} {value}, which is not from 1 to {most}")
        return values

    def _next(self, count: int, form: Format) -> list[Line]:
        start, self._at = self._at, self._at + form.lines_for(count)
        lines = self._lines[start : self._at]
        if self._at > len(self._lines):
            raise ValueError(f"it is truncated: it ends at line {self._lines[-1].number}")
        # A number that has lost its last digits would still read as one.
        last = count % form.per_line or form.per_line
        cut = lines and self._at == len(self._lines) and len(lines[-1].text) < last * form.width
        if cut and not self._ends_with_newline:
            raise ValueError(
                f"it is truncated in line {lines[-1].number}, {quoted(lines[-1].text)}, "
                "or else lacks its last line end"
            )
        return lines


def _mirrored(A: Any, symmetry: str) -> Any:
    """Complete a symmetric, skew-symmetric or Hermitian matrix from its stored triangle."""
    lower, upper = sp.tril(A, -1), sp.triu(A, 1)
    if lower.nnz and upper.nnz:
        raise ValueError(
            "its type is symmetric, but it stores entries on both sides of the diagonal"
        )
    A, other = A.tocoo(), lower if lower.nnz else upper
    values = np.concatenate([A.data, _MIRRORS[symmetry](other.data)])
    coordinates = np.concatenate([A.row, other.col]), np.concatenate([A.col, other.row])
    return sp.coo_array((values, coordinates), A.shape)
