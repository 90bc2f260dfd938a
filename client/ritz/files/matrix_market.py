"""Matrix Market files.

SciPy parses them. It reads as much of a number as makes sense and ignores the rest of the line, so
that 1,5 and 1.5D3 would come out as 1 and 1.5. Each line is therefore matched whole first.
"""

import io
import re
from typing import Any

import scipy.io

_BANNER = re.compile(rb"\s*%%?MatrixMarket[ \t]+([^\n]*)", re.IGNORECASE)
_SIZES = re.compile(rb"(?:[ \t]*+(?:%[^\n]*+)?\n)*+([^\n]*)")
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

# Lower case, with Fortran's D exponents as E. A plus sign, which SciPy refuses, goes later.
_PLAIN = bytes.maketrans(b"DdEINFATY", b"eeeinfaty")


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
    _check_lines(body, [_INTEGER] * indices + _VALUES[field], line, text)
    body = body.replace(b"+", b"")
    _check_length(body, counts, symmetry)
    if indices == 1:
        body = re.sub(rb"(?m)^([ \t]*\d+)", rb"\1 1", body)
    # The same number of lines, so that SciPy's messages name the right one.
    head = f"%%MatrixMarket matrix {layout} {field} {symmetry}\n" + "%\n" * (line - 2)
    head += " ".join(map(str, counts))
    return scipy.io.mmread(io.BytesIO(head.encode() + body + b"\n"), spmatrix=False)


def _words(banner: bytes) -> list[str]:
    words = banner.decode(errors="replace").lower().split()
    choices = [("matrix", "vector"), ("coordinate", "array"), tuple(_VALUES), _SYMMETRIES]
    if len(words) != 4:
        raise ValueError("the first line must name the object, format, field and symmetry")
    for word, allowed in zip(words, choices, strict=True):
        if word not in allowed:
            raise ValueError(f"the first line has {word!r:.40}, not one of {', '.join(allowed)}")
    return words


def _counts(sizes: bytes, expected: int, line: int) -> list[int]:
    words = sizes.partition(b"%")[0].split()
    if len(words) != expected or not all(word.isdigit() for word in words):
        raise ValueError(f"line {line} should give {expected} sizes, but is {_shown(sizes)}")
    counts = [int(word) for word in words]
    if 0 in counts[:1] or max(counts[:2]) >= 2**31:
        raise ValueError(f"line {line} declares an empty or impossibly large size, {_shown(sizes)}")
    return counts


def _check_lines(body: bytes, numbers: list[bytes], first_line: int, text: bytes) -> None:
    entry = rb"[ \t]++".join(numbers)
    sound = re.match(rb"(?:[ \t]*+(?:" + entry + rb"[ \t]*+)?+(?:\n|\Z))*+", body)
    assert sound
    if sound.end() < len(body):
        line = first_line + body.count(b"\n", 0, sound.end())
        found = text.split(b"\n", line)[line - 1]
        kinds = ", ".join("integer" if number == _INTEGER else "real" for number in numbers)
        hint = " (use spaces between numbers, and a decimal point)" if b"," in found else ""
        raise ValueError(f"line {line} should be [{kinds}], but is {_shown(found)}{hint}")


def _check_length(body: bytes, counts: list[int], symmetry: str) -> None:
    """Before SciPy allocates for what the file declares."""
    n = counts[0]
    triangle = n * (n - 1) // 2 + (0 if symmetry == "skew-symmetric" else n)
    declared = (
        counts[2] if len(counts) == 3 else n * counts[1] if symmetry == "general" else triangle
    )
    found = body.count(b"\n") + 1 - len(re.findall(rb"(?m)^[ \t]*$", body))
    if found != declared:
        cause = "is truncated" if found < declared else "is too long"
        raise ValueError(f"it {cause}: it declares {declared} entries, and has {found}")


def _shown(line: bytes) -> str:
    return repr(line.decode(errors="replace").strip()[:60])
