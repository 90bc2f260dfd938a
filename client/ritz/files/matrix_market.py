"""Matrix Market files.

SciPy parses them. It reads as much of a number as makes sense and ignores the rest of the line, so
that 1,5 and 1.5D3 would come out as 1 and 1.5. Each line is therefore matched whole first.
"""

import io
import re
from typing import Any

import scipy.io

from ritz.files.contents import check_fits
from ritz.files.text import quoted

# The banner may follow title lines, and may have a spreadsheet's quotes and separators.
_BANNER = re.compile(
    rb'(?:[^\n]{0,999}\n){0,20}?[ \t"]*%%?MatrixMarket[ \t,;]+([^\n]*)', re.IGNORECASE
)
_SIZES = re.compile(rb"(?:[ \t,;]*+(?:%[^\n]*+)?\n)*+([^\n]*)")
_COMMENT = re.compile(rb"%[^\n]*")

_INTEGER = rb"[+-]?+\d++"
_REAL = rb"[+-]?+(?:(?:\d++\.?+\d*+|\.\d++)(?:e[+-]?+\d++)?+|nan|inf(?:inity)?+)"
_VALUES = {
    "real": [_REAL],
    "double": [_REAL],
    "complex": [_REAL, _REAL],
    "integer": [_INTEGER],
    "unsigned-integer": [_INTEGER],
    "pattern": [],
}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")

# Converts to lower case, and Fortran's D exponents to e.
_PLAIN = bytes.maketrans(b"DdEINFATY", b"eeeinfaty")

_SEPARATORS = bytes.maketrans(b',;"', b"   ")
_DECIMAL_COMMAS = bytes.maketrans(b',;"', b".  ")
_NOT_THOUSANDS = re.compile(rb"(?<!\d)(?:0|\d{4,}),|,(?!\d{3}(?!\d))")


def is_matrix_market(text: bytes) -> bool:
    return bool(_BANNER.match(text))


def read_matrix_market(text: bytes) -> Any:
    banner = _BANNER.match(text)
    assert banner
    kind, layout, field, symmetry = _words(banner[1])
    sizes = _SIZES.match(text, banner.end())
    assert sizes
    line = text.count(b"\n", 0, sizes.end()) + 1
    indices = 0 if layout == "array" else 2 if kind == "matrix" else 1
    counts = _counts(sizes[1], (kind == "matrix") + 1 + (layout != "array"), line)
    if kind == "vector":
        counts.insert(1, 1)
    if symmetry != "general" and counts[0] != counts[1]:
        raise ValueError(f"line {line}: a {symmetry} matrix must be square")

    body = _COMMENT.sub(b"", text[sizes.end() :]).translate(_PLAIN)
    body = _in_plain_form(body, [_INTEGER] * indices + _VALUES[field], line, text)
    body = body.replace(b"+", b"")  # SciPy refuses plus signs
    _check_length(body, counts, symmetry)
    if indices == 1:
        body = re.sub(rb"(?m)^([ \t]*\d+)", rb"\1 1", body)
    # The same number of lines, so that SciPy's messages name the right one.
    head = f"%%MatrixMarket matrix {layout} {field} {symmetry}\n" + "%\n" * (line - 2)
    head += " ".join(map(str, counts))
    return scipy.io.mmread(io.BytesIO(head.encode() + body + b"\n"), spmatrix=False)


def _words(banner: bytes) -> list[str]:
    words = banner.translate(_SEPARATORS).decode(errors="replace").lower().split()
    choices = [("matrix", "vector"), ("coordinate", "array"), tuple(_VALUES), _SYMMETRIES]
    if len(words) != 4:
        raise ValueError("the first line must name the object, format, field and symmetry")
    for word, allowed in zip(words, choices, strict=True):
        if word not in allowed:
            raise ValueError(f"the first line has {word!r:.40}, not one of {', '.join(allowed)}")
    return words


def _counts(sizes: bytes, expected: int, line: int) -> list[int]:
    words = sizes.partition(b"%")[0].translate(_SEPARATORS).split()
    if len(words) != expected or not all(word.isdigit() for word in words):
        raise ValueError(f"line {line} should give {expected} sizes, but is {quoted(sizes)}")
    counts = [int(word) for word in words]
    if 0 in counts[:1] or max(counts[:2]) >= 2**31:
        raise ValueError(f"line {line} declares an empty or impossibly large size, {quoted(sizes)}")
    check_fits((counts[0],), 16)
    return counts


def _in_plain_form(body: bytes, numbers: list[bytes], first_line: int, text: bytes) -> bytes:
    """Validate the entries, and normalise them to blank separators and decimal points.

    The expected count of numbers on a line decides whether a comma is a separator or a decimal one.
    """
    entry = rb"[ \t]++".join(numbers)
    lines = re.compile(rb"(?:[ \t]*+(?:" + entry + rb"[ \t]*+)?+(?:\n|\Z))*+")
    decimal = b"," in body and b"." not in body and (b";" in body or _NOT_THOUSANDS.search(body))
    furthest = 0
    for table in [_SEPARATORS, _DECIMAL_COMMAS] if decimal else [_SEPARATORS]:
        valid = lines.match(plain := body.translate(table))
        assert valid
        if (furthest := max(furthest, valid.end())) == len(body):
            return plain
    line = first_line + body.count(b"\n", 0, furthest)
    found = text.split(b"\n", line)[line - 1]
    kinds = ", ".join("integer" if number == _INTEGER else "real" for number in numbers)
    hint = " (use spaces between numbers, and a decimal point)" if b"," in found else ""
    raise ValueError(f"line {line} should be [{kinds}], but is {quoted(found)}{hint}")


def _check_length(body: bytes, counts: list[int], symmetry: str) -> None:
    """Check the number of entries, before SciPy allocates memory for the declared number."""
    n = counts[0]
    triangle = n * (n - 1) // 2 + (0 if symmetry == "skew-symmetric" else n)
    declared = (
        counts[2] if len(counts) == 3 else n * counts[1] if symmetry == "general" else triangle
    )
    found = body.count(b"\n") + 1 - len(re.findall(rb"(?m)^[ \t]*$", body))
    if found != declared:
        cause = "is truncated" if found < declared else "is too long"
        raise ValueError(f"it {cause}: it declares {declared} entries, and has {found}")
