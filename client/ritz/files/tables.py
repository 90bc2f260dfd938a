"""Vectors as CSV or plain text, a column each, as spreadsheets and scripts save them."""

import csv
import re

import numpy as np

from ritz.files.text import Line, lines_of, quoted
from ritz_proto.arrays import Array

_UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)"
_NUMBER = re.compile(rf"[+-]?{_UNSIGNED}(?:j|[+-]{_UNSIGNED}j)?", re.ASCII)
_PAIR = re.compile(r"\(\s*([^\s(),]+)\s*,\s*([^\s(),]+)\s*\)")  # a complex number from Fortran
_SPACED = re.compile(rf"(?<=[\d.]) +([+-]) *(?={_UNSIGNED}[ij]\b)", re.IGNORECASE)  # or MATLAB
_SPREADSHEET_ERROR = r"#(?:N/A\b|(?:DIV/0|VALUE|REF|NUM|NULL)!|NAME\?)"
_COMMENT = re.compile(rf"(?:^|\s)(?!{_SPREADSHEET_ERROR})[#%]")
_NO_NAME = re.compile(rf"{_SPREADSHEET_ERROR}|(?i:n/?a|null|none|[+-]?\d*[.,]\d+(?:[ed][+-]?\d+)?)")
_COMMA_DECIMAL = re.compile(r"[+-]?\d+(?:,\d+)?(?:[ed][+-]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_STARTS_AS_NUMBER = re.compile(
    r"""[\s"(,;]*[+-]?(?:[.,]?\d|(?:nan|inf(?:inity)?)\b)""", re.IGNORECASE
)
_PANDAS_HEADER = re.compile(r'(?:"")?[,;\t]"?0"?(?:[,;\t]"?\d+"?)*')

_INDEX_NAMES = ("", "index", "row", "i")


def read_table(text: bytes) -> Array:
    """Parse a table into an array of shape (n, p). A single row is read as one vector."""
    lines = [(line.number, _decoded(line)) for line in lines_of(text, 0)]
    lines = [(number, line) for number, line in lines if line.strip(' \t,;"')]
    first = next((i for i, (_, line) in enumerate(lines) if _STARTS_AS_NUMBER.match(line)), None)
    if first is None:
        raise ValueError("it is in no format that is known here, and no line begins with a number")
    first += len(lines) > first + 1 and bool(_PANDAS_HEADER.fullmatch(lines[first][1]))
    (header_number, header), lines = lines[first - 1] if first else (0, ""), lines[first:]

    separator = _separator(lines, header)
    rows = [_fields(line, separator) for _, line in lines]
    numbers = [number for number, _ in lines]
    _check_commas(rows, numbers, separator)
    values = _values(rows, numbers)
    names = _names(header, separator)
    if len(names) == values.shape[1] and any(map(_NO_NAME.fullmatch, names)):
        raise ValueError(
            f"line {header_number}, {quoted(header.encode())}, may be a header, or a row with a "
            "number missing: correct it, or begin it with #"
        )
    if names and values.shape[1] > 1 and _has_index(names, lines[0][1], separator, values):
        values = values[:, 1:]
    return values.T if len(values) == 1 else values


def _decoded(line: Line) -> str:
    text = line.text.decode(errors="replace").replace("\N{MINUS SIGN}", "-")
    text = _COMMENT.split(text.replace("\N{NO-BREAK SPACE}", " "))[0].rstrip()
    text = _PAIR.sub(lambda pair: f"{pair[1]}+{pair[2]}j".replace("+-", "-"), text)
    return _SPACED.sub(r"\1", text)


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
    if any(re.search(r",0\d", line) for _, line in bare):  # no integer is written so
        return " "
    raise ValueError(
        f"line {with_commas[0][0]}, {quoted(with_commas[0][1].encode())}, may be two integers or "
        "one number with a decimal comma: use decimal points, or end each line with a semicolon"
    )


def _fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [word.strip('"') for word in line.split()]
    fields = next(csv.reader([line.strip(" \t")], delimiter=separator, skipinitialspace=True))
    return [field.strip() for field in fields]


def _names(header: str, separator: str) -> list[str]:
    """Split a header into column names. A leading tab means that the first name is empty."""
    return [""] * (header[:1] == separator == "\t") + _fields(header, separator)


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


def _values(rows: list[list[str]], numbers: list[int]) -> Array:
    """Convert the fields to numbers, skipping columns that are empty in every row."""
    used = sorted({i for row in rows for i, field in enumerate(row) if field})
    values = []
    for number, row in zip(numbers, rows, strict=True):
        fields = [row[i] for i in used if i < len(row) and row[i]]
        if len(fields) != len(used):
            raise ValueError(f"line {number} has {len(fields)} of {len(used)} columns")
        values.append([_number(field, number) for field in fields])
    return np.array(values)


def _number(field: str, line: int) -> complex:
    text = field.lower().removeprefix("(").removesuffix(")").replace(",", ".").replace("+-", "-")
    text = re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", re.sub(r"(?<=[\d.])i$", "j", text))
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"line {line} has {quoted(field.encode())} where a number should be")
    return complex(text) if text.endswith("j") else float(text)


def _has_index(names: list[str], first_row: str, separator: str, values: Array) -> bool:
    """Whether the first column only numbers the rows, as pandas and R have it."""
    if not any((values[:, 0] == np.arange(len(values)) + start).all() for start in (0, 1)):
        return False
    if len(names) == values.shape[1] - 1 and first_row.startswith('"1"'):  # R gives it no name
        return True
    is_header = len(names) == values.shape[1] or separator == " "
    return is_header and names[0].lower() in _INDEX_NAMES
