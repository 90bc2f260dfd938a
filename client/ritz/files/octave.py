"""Octave's text format, which its `save` writes by default.

Each variable is some lines of `# keyword: value`, beginning with its name, and then its data.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz.files.contents import Contents, Structured
from ritz.files.limits import Limits
from ritz.files.source import Source
from ritz.files.tables import read_table
from ritz.files.text import text_of
from ritz.files.triplets import entries_of
from ritz_proto.arrays import Array

_START = re.compile(rb"(?mi)^[ \t]*[#%] *name: *(\S+)\s*\n[ \t]*[#%] *type: *(?:global )?([^\n]*)")
_TYPE_WORD = re.compile(rb"(?i)matrix|scalar|bool|range|string|cell|struct|function|class|object")
_KEYWORD = re.compile(rb"\s*+[#%] *(\w+): *([^\n]*)")
_DIMENSIONS = re.compile(rb"\s*+(\d[ \t\d]*)")
_NUMERIC = re.compile(
    r"(sparse )?(?:float )?(?:complex |bool |u?int\d+ )?(diagonal )?(?:matrix|scalar)|bool"
)


@dataclass(frozen=True)
class _Variable:
    name: str
    kind: str
    sizes: dict[str, int]
    """The keywords that give a number, such as rows and nnz."""
    shape: tuple[int, ...]
    orient: str
    """Whether a permutation is of rows, r, or of columns, c."""
    first_line: int
    data: bytes

    def children(self) -> int:
        """Count the variables that follow as this one's fields or cells."""
        return math.prod(self.shape) if self.kind == "cell" else self.sizes.get("length", 0)


def is_octave(head: bytes) -> bool:
    start = _START.search(head, 0, 4096)
    return bool(start and _TYPE_WORD.search(start[2]))


def read_octave(source: Source) -> Contents:
    """Read the numeric variables and the fields of structs, as for a .mat file."""
    variables = _variables(text_of(source, copies=6))
    contents = {}
    for variable in variables:
        prefix = f"{variable.name}."
        fields = [(prefix + field.name, field) for field in _children(variable, variables)]
        named = fields if variable.kind == "scalar struct" else [(variable.name, variable)]
        for name, item in named:
            if (array := _array(item, source.limits)) is not None:
                contents[name] = array
    return contents


def _variables(text: bytes) -> Iterator[_Variable]:
    starts = list(_START.finditer(text))
    line, counted = 1, 0
    for start, end in zip(starts, [*(s.start() for s in starts[1:]), len(text)], strict=True):
        at, sizes, orient = start.end(), {}, "c"
        shape: tuple[int, ...] = ()
        while keyword := _KEYWORD.match(text, at, end):
            at, name = keyword.end(), keyword[1].decode().lower()
            if keyword[2].strip().isdigit():
                sizes[name] = int(keyword[2])
            if name == "orient":
                orient = keyword[2].decode(errors="replace").strip().lower()
            if name == "ndims" and (dimensions := _DIMENSIONS.match(text, at, end)):
                at, shape = dimensions.end(), tuple(map(int, dimensions[1].split()))
        shape = shape or (sizes.get("rows", 1), sizes.get("columns", 1))
        line, counted = line + text.count(b"\n", counted, at), at
        kind = start[2].decode(errors="replace").strip().lower()
        yield _Variable(
            start[1].decode(errors="replace"), kind, sizes, shape, orient, line, text[at:end]
        )


def _children(parent: _Variable, variables: Iterator[_Variable]) -> list[_Variable]:
    """Take a struct's fields or a cell array's cells from the stream, and pass over theirs."""
    children = []
    for _ in range(parent.children() if parent.kind in ("cell", "struct", "scalar struct") else 0):
        if (child := next(variables, None)) is None:
            raise ValueError(f"it is truncated in {parent.name}")
        children.append(child)
        _children(child, variables)
    return children


def _array(variable: _Variable, limits: Limits) -> Any | None:
    """Convert a variable to an array, or return None if it is empty or is not numbers."""
    kind, shape = _NUMERIC.fullmatch(variable.kind), variable.shape
    if variable.kind.endswith("range"):
        return _range(variable, limits)
    if variable.kind == "permutation matrix":
        return _permutation(variable, limits)
    if not kind or 0 in shape:
        return None
    if kind[1]:
        numbers = _numbers(variable, (variable.sizes.get("nnz", 0), 3), limits)
        return entries_of(numbers, 1, (shape[0], shape[1]), limits).into_csr()
    if kind[2]:
        diagonal = _numbers(variable, (min(shape), 1), limits).ravel()
        limits.reserve_sparse(shape, len(diagonal), diagonal.itemsize)
        return Structured(sp.diags_array(diagonal, shape=(shape[0], shape[1])))
    if "ndims" in variable.sizes:  # then the values are in one column, first index fastest
        return _numbers(variable, (math.prod(shape), 1), limits).reshape(shape, order="F")
    return _numbers(variable, shape, limits)


def _permutation(variable: _Variable, limits: Limits) -> Structured | None:
    """Return I(:, p), or I(p, :) for a permutation of rows."""
    n = variable.sizes.get("size", 0)
    p, steps = _numbers(variable, (n, 1), limits).real.ravel() - 1, np.arange(n)
    if not np.array_equal(np.sort(p), steps):
        raise ValueError(f"{variable.name} is not a permutation of 1 to {n}")
    places = (steps, p.astype(int)) if variable.orient == "r" else (p.astype(int), steps)
    return Structured((np.ones(n), places), (n, n)) if n else None


def _range(variable: _Variable, limits: Limits) -> Array | None:
    base, limit, step = _numbers(variable, (1, 3), limits).real.ravel().tolist()
    steps = (limit - base) / step if step else math.nan
    if not 0 <= steps < math.inf:
        return None
    count = math.floor(steps * (1 + 3 * np.finfo(float).eps)) + 1
    limits.reserve_sparse((1, count), 0, 8)
    limits.reserve_dense((1, count), 8)
    values: Array = base + step * np.arange(count)[None, :]
    return values


def _numbers(variable: _Variable, shape: tuple[int, ...], limits: Limits) -> Array:
    """Parse a variable's data, which must be a table of the given shape."""
    text = variable.data.replace(b"NA", b"NaN") if b"NAN" not in variable.data else variable.data
    numbers = np.empty((0, shape[1]))
    if text.strip():
        if is_complex := "complex" in variable.kind:  # as two columns, which NumPy can read
            text = text.translate(bytes.maketrans(b"(,)", b"   "))
        try:
            numbers = read_table(Source.of_bytes(text, limits), header=False).values
        except ValueError as error:
            where = f"{variable.name}, counting line {variable.first_line} as line 1"
            raise ValueError(f"in {where}, {error}") from error
        indices = 2 if variable.kind.startswith("sparse") else 0
        if is_complex and numbers.shape[1] == 2 * shape[1] - indices:
            values = np.ascontiguousarray(numbers[:, indices:]).view(complex)
            numbers = np.column_stack([numbers[:, :indices], values])
    if numbers.shape != shape:
        raise ValueError(
            f"it is truncated or damaged: {variable.name} should have {shape[0]} lines of "
            f"{shape[1]} numbers, and has {numbers.shape[0]} of {numbers.shape[1]}"
        )
    return numbers
