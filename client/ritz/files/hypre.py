"""hypre's IJ files: NAME.00000, NAME.00001 and so on, one for each rank.

Each begins with its first and last row, and for a matrix also its first and last column.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ritz.files.contents import Contents
from ritz.files.source import Source
from ritz.files.tables import read_table
from ritz.files.text import head_of, text_of
from ritz.files.triplets import entries_of
from ritz_proto.arrays import Array

_RANK = re.compile(r"(.*\.)(\d{5})((?:\.gz|\.bz2|\.xz)?)")
_MATRIX = re.compile(
    rb"\s*+(?:-?\d+[ \t]++){3}-?\d+[ \t]*\n\s*+(?:\d+[ \t]++){2}[^\s,]+(?: , \S+)?[ \t]*$", re.M
)
_VECTOR = re.compile(
    rb"\s*+(\d+)[ \t]++(?!\1\s)\d+[ \t]*\n\s*+\1[ \t]++-?\d\.\d+e[+-]\d+(?: , \S+)?[ \t]*$",
    re.M | re.I,
)


class _Part(NamedTuple):
    ranges: list[int]
    numbers: Array


def first_rank(path: Path) -> Path:
    """Return NAME.00000 if only that exists, as hypre itself is given just NAME."""
    first = Path(f"{path}.00000")
    return first if not path.exists() and first.exists() else path


def is_hypre(source: Source, head: bytes) -> bool:
    if _MATRIX.match(head) or _VECTOR.match(head):
        return True
    ranges = _ranges(head)
    is_empty = len(ranges) in (2, 4) and ranges[1] == ranges[0] - 1
    first_entry = head.split(None, len(ranges) + 1)[len(ranges) : len(ranges) + 1]
    continues = len(ranges) == 2 and first_entry == [b"%d" % ranges[0]]
    return bool(source.path and _RANK.fullmatch(source.path.name) and (is_empty or continues))


def read_hypre(source: Source) -> Contents:
    """Read a matrix or a vector from the files of all ranks."""
    parts = list(_parts(source))
    base = end = parts[0].ranges[0]
    if base not in (0, 1):
        raise ValueError(f"it is one rank's part, from row {base}: NAME.00000 must be beside it")
    for rank, part in enumerate(parts):
        if (
            len(part.ranges) != len(parts[0].ranges)
            or not end == part.ranges[0] <= part.ranges[1] + 1
        ):
            raise ValueError(f"rank {rank}'s file should begin at row {end}: is it of another run?")
        end = part.ranges[1] + 1
    if not (filled := [part.numbers for part in parts if part.numbers.size]):
        raise ValueError("it has no entries")
    if len({numbers.shape[1] for numbers in filled}) > 1:
        raise ValueError("its ranks' files have different numbers of columns")
    numbers = np.concatenate(filled)
    if len(parts[0].ranges) == 2:
        return {"": _vector(numbers, base, end)}
    return {"A": _matrix(numbers, parts, source)}


def _vector(numbers: Array, base: int, end: int) -> Array:
    if len(numbers) != end - base or not np.array_equal(numbers[:, 0], np.arange(base, end)):
        raise ValueError(f"as hypre's vector it should list rows {base} to {end - 1}, in order")
    if numbers.shape[1] not in (2, 3):
        raise ValueError("as hypre's vector it should have a row number and a value on each line")
    return numbers[:, 1].copy() if numbers.shape[1] == 2 else numbers[:, 1] + 1j * numbers[:, 2]


def _matrix(numbers: Array, parts: list[_Part], source: Source) -> Any:
    base, last_row = parts[0].ranges[0], parts[-1].ranges[1]
    last_column = max(part.ranges[3] for part in parts)
    if numbers.shape[1] > 1 and numbers[:, 1].real.max() > last_column:
        raise ValueError(
            f"it has entries past column {last_column}: rank {len(parts)}'s file is missing"
        )
    for rank, (ranges, entries) in enumerate(parts):
        rows = entries[:, :1].real
        if (rows < ranges[0]).any() or (rows > ranges[1]).any():
            raise ValueError(f"rank {rank}'s file has entries outside its rows")
    shape = (last_row + 1 - base, last_column + 1 - base)
    return entries_of(numbers, base, shape, source.limits).into_csr()


def _ranges(head: bytes) -> list[int]:
    words = head.lstrip().partition(b"\n")[0].split()
    return list(map(int, words)) if all(re.fullmatch(rb"-?\d{1,18}", w) for w in words) else []


def _parts(source: Source) -> Iterator[_Part]:
    name = _RANK.fullmatch(source.path.name) if source.path else None
    if not (name and source.path):
        yield _part(source)
        return
    names = filter(None, (_RANK.fullmatch(path.name) for path in source.path.parent.iterdir()))
    last = max(int(other[2]) for other in names if other.group(1, 3) == name.group(1, 3))
    for rank in range(last + 1):
        path = source.path.with_name(f"{name[1]}{rank:05}{name[3]}")
        if not path.is_file():
            raise ValueError(f"it is one rank's part, and {path.name} is missing")
        try:
            yield _part(Source.of_file(path, source.limits))
        except ValueError as error:
            raise ValueError(f"in {path.name}, {error}") from error


def _part(source: Source) -> _Part:
    if len(ranges := _ranges(head_of(source))) not in (2, 4):
        raise ValueError("the first line should give hypre's ranges of rows and columns")
    # The ranges become a comment, so that lines keep their numbers. Complex values are `re , im`.
    text = re.sub(rb"(?=\S)", b"# ", text_of(source, copies=4), count=1).replace(b" , ", b" ")
    if not text.lstrip().partition(b"\n")[2].strip():
        return _Part(ranges, np.empty((0, 0)))
    return _Part(ranges, read_table(Source.of_bytes(text, source.limits), header=False).values)
