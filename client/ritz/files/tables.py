"""Tables of numbers as CSV or plain text, as spreadsheets and scripts save them.

The first lines go through the tolerant reader, which finds the header and the separator. If the
rest is plain numbers with that separator, NumPy reads it. If not, the tolerant reader goes on.
"""

import csv
import io
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from ritz.files.lost_values import SPREADSHEET_ERROR, check_is_header, check_no_gaps, may_have_gaps
from ritz.files.source import HEAD_BYTES, Source
from ritz.files.text import (
    Line,
    blocks_of,
    head_of,
    lines_of,
    quoted,
    wide_encoding,
    with_plain_exponents,
)
from ritz_proto.arrays import Array

_UNSIGNED = r"(?:(?:\d++\.?+\d*+|\.\d++)(?:e[+-]?\d++)?|nan|inf(?:inity)?)"
_NUMBER = re.compile(rf"[+-]?{_UNSIGNED}(?:j|[+-]{_UNSIGNED}j)?", re.ASCII)
_ACCOUNTING = re.compile(rf"\( *({_UNSIGNED}) *\)|([\d.]++)-")  # (1.25) and 1.25- are negative
_PAIR = re.compile(r"\(\s*([^\s(),]+)\s*,\s*([^\s(),]+)\s*\)")  # a complex number from Fortran
_AMOUNT = re.compile(r"\((?:[\d.]+,\d+|\d{1,3},\d{3}\.\d+)\)")  # or a negative one with a comma
_SPACED = re.compile(rf"(?<=[\d.]) +([+-]) *(?={_UNSIGNED}(?:im|[ij])\b)", re.IGNORECASE)
_COMMENT = re.compile(rf"(?:^|\s)(?!{SPREADSHEET_ERROR})[#%]")
_COMMA_DECIMAL = re.compile(r"[(+-]?\d+(?:,\d+)?(?:[ed][+-]?\d+)?[)-]?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[(+-]?[1-9]\d{0,2},\d{3}[)-]?")
# French spreadsheets group digits with spaces that do not break.
_GROUPED = re.compile(r"(?<![\d.,])\d{1,3}(?:[\xa0\u202f]\d{3})+(?=,\d)|\d(?:\u202f\d{3})+(?!\d)")
_FULL_WIDTH = {ord(character) + 0xFEE0: ord(character) for character in "+-.0123456789"}
_AS_ASCII = _FULL_WIDTH | str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--")
_STARTS_AS_NUMBER = re.compile(
    r"""[\s"(,;]*+[+-]?(?:[.,]?\d|(?:nan|inf(?:inity)?)\b)""", re.IGNORECASE
)
_ENDS_AS_NUMBER = re.compile(rf'[\s,;]"?[+-]?{_UNSIGNED}[",;]*$', re.IGNORECASE)
_NO_ROW = re.compile(r"""[ \t,;"]*+(?:sep=.?[ \t,;"]*+)?""", re.IGNORECASE)  # or Excel's hint
_PANDAS_HEADER = re.compile(r'(?:"")?[,;\t]"?0"?(?:[,;\t]"?\d+"?)*')

_SAMPLE_ROWS = 12
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".lzma")

# The tolerant reader's Python objects take about so many bytes for each line and each character.
_BYTES_PER_LINE, _BYTES_PER_CHARACTER = 500, 16


@dataclass(frozen=True)
class Table:
    """The numbers of a table, and the evidence of what its columns mean."""

    values: Array
    """Of shape (n, p)."""
    names: list[str]
    """The fields of the header, or of a comment in its place."""
    names_above: list[str]
    """Those of the line before, which is the header if `names` are units."""
    sample: list[list[str]]
    """The first rows as they are written."""
    first_line: int
    separator: str
    """A space stands for any run of blanks."""

    def describe_first_line(self) -> str:
        return f"line {self.first_line}, {quoted(self.separator.join(self.sample[0]).encode())},"


def read_table(source: Source, header: bool | None = None) -> Table:
    """Parse a table. If `header` is set, a line of names comes first, even if they are numbers."""
    source.limits.check(source.size // 4, "its text")  # a packed file is measured here, unparsed
    if (table := _read_clean(source, header)) is not None:
        return table
    lines = _count_lines(source)
    source.limits.check(_BYTES_PER_LINE * lines + _BYTES_PER_CHARACTER * source.size, "its text")
    return _parse_tolerantly(list(lines_of(blocks_of(source, source.size + 1))), header)


def _read_clean(source: Source, header: bool | None) -> Table | None:
    """Read a table with NumPy, or return None unless the tolerant reader would give the same."""
    head = head_of(source)
    if len(source.head) == HEAD_BYTES:
        head = head.rpartition(b"\n")[0]
    lines = lines_of([head])
    first_lines: list[Line] = []
    for line in lines:
        first_lines.append(line)
        if _STARTS_AS_NUMBER.match(_decoded(line)):
            first_lines += islice(lines, _SAMPLE_ROWS)
            break
    with suppress(ValueError):
        start = _parse_tolerantly(first_lines, header)
        if may_have_gaps(source, first_lines[-1]):
            return None
        if start.values.dtype.kind != "c" or _is_all_complex(source, start):
            _check_fits(source, start.values[0].nbytes)
            values = _loadtxt(source, start)
            if np.array_equal(values[: len(start.values)], start.values):
                return replace(start, values=values)
    return None


def _check_fits(source: Source, row_bytes: int) -> None:
    """Check the memory for NumPy's growing array. Lines are counted only if it could matter."""
    if not source.limits.fits(16 * source.size):  # a complex number can take two characters
        lines = _count_lines(source)
        source.limits.check(2 * lines * row_bytes, f"a table of {lines:,} lines")


def _count_lines(source: Source) -> int:
    return sum(block.count(b"\n") for block in blocks_of(source, source.size + 1))


def _is_all_complex(source: Source, start: Table) -> bool:
    """Whether each field ends in j. To NumPy, (1.5) is positive, and `1 +2j` is two numbers."""
    skip = start.first_line - 1
    for block in blocks_of(source):
        rows = block.split(b"\n", skip)[skip].rstrip()
        if rows.count(b"j") != start.values.shape[1] * (rows.count(b"\n") + 1):
            return False
        skip = 0
    return True


def _loadtxt(source: Source, start: Table) -> Array:
    options: dict[str, Any] = {
        "dtype": start.values.dtype,
        "delimiter": None if start.separator == " " else start.separator,
        "skiprows": start.first_line - 1,
        "comments": None,
        "ndmin": 2,
    }
    has_mark = source.head.startswith(b"\xef\xbb\xbf") and start.first_line == 1
    encoding = wide_encoding(source.head) or ("utf-8-sig" if has_mark else "latin-1")
    # NumPy is faster with a path than with a stream, but would unpack the file by its suffix.
    if source.path and not source.packed and source.path.suffix not in _PACKED_SUFFIXES:
        return np.asarray(np.loadtxt(source.path.absolute(), encoding=encoding, **options))
    with source.open() as file:
        return np.asarray(np.loadtxt(io.TextIOWrapper(file, encoding), **options))


def _parse_tolerantly(lines: list[Line], header: bool | None) -> Table:
    """Parse a table in any of the spellings that people and programs use."""
    texts = [(line.number, _decoded(line)) for line in lines]
    texts = [(number, text) for number, text in texts if not _NO_ROW.fullmatch(text)]
    first = _first_row(texts, header)
    (_, above), (names_line, names_text) = [(0, ""), (0, ""), *texts[:first]][-2:]
    texts = _with_complex_pairs(texts[first:])

    separator = _separator(texts, names_text)
    rows = [_fields(text, separator) for _, text in texts]
    numbers = [number for number, _ in texts]
    _check_commas(rows, numbers, separator)
    used = sorted({i for row in rows for i, field in enumerate(row) if field})
    values = _values(rows, numbers, used)
    check_no_gaps(lines, names_line, numbers, len(used))
    names = _names(names_text, separator)
    if not header:
        check_is_header(names_line, names_text, names, len(used))
    if len(names) == len(used) - 1 and texts[0][1].startswith('"1"'):  # R's row names have none
        names.insert(0, "")
    elif len(names) > used[-1] and not any(names[len(rows[0]) :]):  # some columns may be empty
        names = [names[i] for i in used]
    names = names or _names_in_comment(lines, numbers[0], separator)
    sample = [[row[i] for i in used] for row in rows[:_SAMPLE_ROWS]]
    return Table(values, names, _names(above, separator), sample, numbers[0], separator)


def _decoded(line: Line) -> str:
    text = line.text.decode(errors="replace")
    if not text.isascii():
        text = _GROUPED.sub(lambda number: "".join(number[0].split()), text.translate(_AS_ASCII))
    text = _COMMENT.split(text.replace("\N{NO-BREAK SPACE}", " "))[0].rstrip()
    return _SPACED.sub(r"\1", text)


def _first_row(lines: list[tuple[int, str]], header: bool | None) -> int:
    """Return the position of the first line of data, after any titles and the header."""
    first = next((i for i, (_, line) in enumerate(lines) if _STARTS_AS_NUMBER.match(line)), None)
    if first is None:
        if lines and _ENDS_AS_NUMBER.search(lines[-1][1][-100:]):
            raise ValueError(
                f"its rows begin with text, as in line {lines[-1][0]}, "
                f"{quoted(lines[-1][1].encode())}: remove the column of labels"
            )
        raise ValueError("it is in no format that is known here, and no line begins with a number")
    if first + 1 == len(lines):
        return first
    (number, text), following = lines[first], lines[first + 1][0]
    if header is None:
        return first + 1 if _PANDAS_HEADER.fullmatch(text) else first
    is_under_title = first and number - lines[first - 1][0] > following - number
    is_header = not first or (is_under_title and _PANDAS_HEADER.fullmatch("," + text.lstrip(",")))
    return first + 1 if header and is_header else first


def _with_complex_pairs(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Rewrite (1.0,2.0) as a complex number, unless all such are amounts among plain numbers."""
    pairs = [pair[0] for _, line in lines for pair in _PAIR.finditer(line)]
    among_others = any(";" in line or '"' in line or "(" not in line for _, line in lines)
    if not pairs or (among_others and all(map(_AMOUNT.fullmatch, pairs))):
        return lines
    return [(number, _PAIR.sub(r"\1+\2j", line).replace("+-", "-")) for number, line in lines]


def _separator(lines: list[tuple[int, str]], header: str) -> str:
    """Detect the field separator. A space stands for any run of blanks."""
    bare = [(number, re.sub(r'"[^"]*"', "Q", line).strip()) for number, line in lines]
    for separator in ";\t":
        if any(separator in line and not re.search(",\t", line) for _, line in bare):
            return separator
    with_commas = [(number, line) for number, line in bare if "," in line]
    if not with_commas:
        return " "
    if not all(_COMMA_DECIMAL.fullmatch(word) for _, line in bare for word in line.split()):
        return ","
    if any(len(line.split()) > 1 for _, line in bare) or len(with_commas) < len(bare):
        return " "
    if header.count(",") == 1 and header.split(",")[1]:
        return ","
    if any(re.search(r",0\d|\(\d+,\d+\)", line) for _, line in bare):  # no integer is written so
        return " "
    raise ValueError(
        f"line {with_commas[0][0]}, {quoted(with_commas[0][1].encode())}, may be two integers or "
        "one number with a decimal comma: use decimal points, or end each line with a semicolon"
    )


def _fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [word.strip('"') for word in re.sub(r"(?<=\() +| +(?=\))", "", line).split()]
    fields = next(csv.reader([line.strip(" \t")], delimiter=separator, skipinitialspace=True))
    return [field.strip() for field in fields]


def _names(header: str, separator: str) -> list[str]:
    """Split a header into column names. A leading tab means that the first name is empty."""
    names = _fields(header, separator)
    return ["", *names] if separator == "\t" and header.startswith("\t") else names


def _names_in_comment(lines: list[Line], first_row: int, separator: str) -> list[str]:
    """Return the words of the comment before the first row, where `numpy.savetxt` puts a header."""
    before = [line.text for line in lines if line.number < first_row]
    before = [text for text in before if text.strip(b"#%-=_* \t")]  # not a rule under the names
    if not (before and before[-1].lstrip().startswith((b"#", b"%"))):
        return []
    comment = before[-1].decode(errors="replace").lstrip("#% \t")
    return _fields(comment, separator if separator in comment else " ")


def _check_commas(rows: list[list[str]], numbers: list[int], separator: str) -> None:
    """Reject commas inside fields that could be thousands separators or decimal commas."""
    fields = [(number, field) for number, row in zip(numbers, rows, strict=True) for field in row]
    commas = [(number, field) for number, field in fields if "," in field]
    unsure = separator != ";" and all(_THOUSANDS.fullmatch(field) for _, field in commas)
    if commas and (unsure or any("." in field for _, field in fields)):
        raise ValueError(
            f"line {commas[0][0]} has {quoted(commas[0][1].encode())}, whose comma may mark "
            "thousands or decimals: use decimal points, and no mark for thousands"
        )


def _values(rows: list[list[str]], numbers: list[int], used: list[int]) -> Array:
    """Convert the fields of the `used` columns to numbers."""
    values = []
    for number, row in zip(numbers, rows, strict=True):
        fields = [row[i] for i in used if i < len(row) and row[i]]
        if len(fields) != len(used):
            raise ValueError(f"line {number} has {len(fields)} of {len(used)} columns")
        values.append([_number(field, number) for field in fields])
    return np.array(values)


def _number(field: str, line: int) -> complex:
    text = field.lower().replace(",", ".")
    if not _NUMBER.fullmatch(text):
        text = with_plain_exponents(text.encode()).decode().replace("+-", "-")
        if negative := _ACCOUNTING.fullmatch(text):
            text = "-" + (negative[1] or negative[2])
        text = re.sub(r"(?<=[\d.])im?(?=\)?$)", "j", text)
        text = text[1:-1] if text.startswith("(") and text.endswith("j)") else text
        if not _NUMBER.fullmatch(text):
            raise ValueError(f"line {line} has {quoted(field.encode())} where a number should be")
    return complex(text) if text.endswith("j") else float(text)
