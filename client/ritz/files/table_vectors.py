"""Right-hand sides from a table, whose columns are values, an index, or complex parts."""

import re
from dataclasses import replace
from itertools import cycle, islice

import numpy as np

from ritz.files.complex_parts import PARTS, paired_by_name, part_roles
from ritz.files.limits import Limits
from ritz.files.options import COLUMNS_OPTION, ReadOptions
from ritz.files.source import Source
from ritz.files.tables import Table, read_table
from ritz.files.text import blocks_of, lines_of
from ritz.files.triplets import PANDAS_INDEX, are_indices, is_written_whole
from ritz_proto.arrays import Array

_INDEX_NAME = re.compile(
    r"(?:global|row|node|dof)?[ _.]?"
    r"(?:i|index|idx|id|no|nr|num|number|label|row|node|dof|eq|eqn|equation)s?\.?"
    r"|unnamed: 0(?:\.\d+)?|level_\d"
)
_PHASE_NAME = re.compile(r"(?<![a-z])(?:phase|angle|arg)(?![a-z])")
_MAGNITUDE_NAME = re.compile(r"(?<![a-z])(?:mag|magnitude|abs|modulus|amplitude)(?![a-z])")
# What MATLAB, R and spreadsheets call a first column that was given no name.
_DEFAULT_NAME = re.compile(r"Var1|V1|Col(?:umn)? ?1")
_AS_RITZ_WRITES = re.compile(r"\d\.\d{16}e[+-]\d\d")
_THOUSANDS = re.compile(rb"(?:[+-]?[1-9]\d{0,2}(?:,\d{3})++(?:\.\d++,?|$))++")

_BASES = {"index": 1, "index0": 0}

# So many whole numbers that rise, beside numbers that are not whole, are hardly a vector.
_LONG_RISE = 8


def read_table_vectors(source: Source, options: ReadOptions) -> Array:
    """Read the right-hand sides in a table, of shape (n, p). A single row is one vector."""
    table = read_table(source, options.header)
    if options.header is None:
        table = _without_numeric_header(table, options.order, source)
    width = table.values.shape[1]
    if options.roles:
        roles = _given_roles(options.roles, width)
    else:
        _check_no_thousands(table, source)
        roles, names = _evident_roles(table)
        if roles.count("imag") > 1:
            table = replace(table, values=table.values[:, paired_by_name(names, roles)])
    values = _values(table.values, roles)
    for role, base in _BASES.items():
        if role in roles:
            index = table.values[:, roles.index(role)]
            return _placed(values, index, base, options.order, source.limits)
    return values.T if len(values) == 1 and "skip" not in roles else values


def _without_numeric_header(table: Table, order: int | None, source: Source) -> Table:
    """Deal with a first row that could be pandas's names 0, 1, ..., or the number of rows."""
    first, *others = table.sample
    rows = len(table.values)
    could_be_header = first in ([str(i) for i in range(len(first))], [str(rows - 1)])
    if not could_be_header or not others or len(table.names) == len(first):
        return table
    if order == rows - 1:
        return replace(table, values=table.values[1:], sample=others)
    # A program that writes 0 for a value writes other whole numbers so too.
    if order is None and not _has_later_integer(table, source):
        raise ValueError(
            f"{table.describe_first_line()} may be a header or the first row of values: say which "
            "(header=True or False, or --rhs-header or --no-rhs-header)"
        )
    return table


def _has_later_integer(table: Table, source: Source) -> bool:
    """Whether a row after the first ends in a number that is written with no point."""
    if any(is_written_whole(row[-1]) for row in table.sample[1:]):
        return True
    last = table.values[1:, -1]
    if not (last == np.floor(last.real)).any():
        return False
    ending = re.compile(rb"(?:^|[\s%b])[+-]?\d+\s*$" % table.separator.encode())
    lines = lines_of(blocks_of(source, source.size + 1))
    return any(line.number > table.first_line and ending.search(line.text) for line in lines)


def _check_no_thousands(table: Table, source: Source) -> None:
    """Raise ValueError if the commas of every line may mark thousands, as in 1,234.5."""
    rows, width = table.values.shape
    has_points = any("." in row[-1] for row in table.sample)
    if table.separator != "," or rows == 1 or len(table.names) == width or not has_points:
        return
    if not all(_THOUSANDS.fullmatch(",".join(row).encode()) for row in table.sample):
        return
    lines = lines_of(blocks_of(source, source.size + 1))
    texts = (line.text.strip() for line in lines if line.number >= table.first_line)
    if all(_THOUSANDS.fullmatch(text) for text in texts if text[:1] not in b"#%"):
        raise ValueError(
            f"{table.describe_first_line()} may have commas between columns or for thousands: "
            f"remove those for thousands, or give roles such as 'value' {COLUMNS_OPTION}"
        )


def _given_roles(roles: list[str], width: int) -> list[str]:
    """Extend the roles to all columns, by repeating the last value or complex pair."""
    if roles[-1] in (*PARTS, "value"):
        repeated = roles[-2:] if roles[-1] in PARTS else ["value"]
        roles = roles + list(islice(cycle(repeated), max(width - len(roles), 0)))
    indices = sum(role in _BASES for role in roles)
    if len(roles) != width or indices > 1 or not {"value", "real"} & set(roles):
        raise ValueError(
            f"it has {width} columns: give each a role, with values and at most one index "
            f"{COLUMNS_OPTION}"
        )
    if roles.count("real") != roles.count("imag"):
        raise ValueError(f"its {width} columns do not pair each real with an imag {COLUMNS_OPTION}")
    return roles


def _evident_roles(table: Table) -> tuple[list[str], list[str]]:
    """Return the roles and the names that give them, or raise ValueError if one is in doubt."""
    width = table.values.shape[1]
    for header in table.names, table.names_above:
        names = [name.lower() for name in header]
        if len(names) == width and set(roles := _named_roles(table, names)) != {"value"}:
            return roles, names
    words = " ".join(table.names).lower()
    is_real = table.values.dtype.kind != "c"
    if is_real and width > 1 and all(part.search(words) for part in PARTS.values()):
        raise ValueError(
            "its header names real and imaginary parts, but not one for each column: give "
            f"'real,imag', or 'value' if each column is a vector {COLUMNS_OPTION}"
        )
    if len(table.names) == width > 1 and not table.names[0] and all(table.names[1:]):
        raise ValueError(
            "its first column has no name, and may be labels or a vector: give 'skip,value' or "
            f"'value' {COLUMNS_OPTION}"
        )
    could_be_index = width > 1 and are_indices(table.values[:, 0])
    if could_be_index and not _are_numbered_alike(table.names) and _looks_like_index(table):
        raise _index_in_doubt(table, 0)
    return ["value"] * width, []


def _named_roles(table: Table, names: list[str]) -> list[str]:
    if any(map(_PHASE_NAME.search, names)) and any(map(_MAGNITUDE_NAME.search, names)):
        raise ValueError(
            "its header names magnitudes and phases: write real and imaginary parts, or give "
            f"'value' if each column is a vector {COLUMNS_OPTION}"
        )
    roles = part_roles(names)
    if "imag" not in roles or table.values.dtype.kind == "c":
        roles = ["value"] * len(names)
    elif roles.count("real") != roles.count("imag"):
        raise ValueError(
            f"its header does not pair each real with an imaginary part {COLUMNS_OPTION}"
        )

    indices = [
        at
        for at, name in enumerate(names)
        if (_INDEX_NAME.fullmatch(name) or (name in PANDAS_INDEX and at == 0 < len(names) - 1))
        and are_indices(table.values[:, at])
    ]
    for at in indices:
        if len(names) == len(indices) or (np.diff(table.values[:, at]) != 1).any():
            raise _index_in_doubt(table, at)
        roles[at] = "skip"
    return roles


def _index_in_doubt(table: Table, at: int) -> ValueError:
    index = "index" if table.values[:, at].real.min() else "index0"
    before = "value," * at
    after = ",value" if at + 1 < table.values.shape[1] else ""
    return ValueError(
        f"its column {at + 1}, from line {table.first_line}, may number the rows or be a vector: "
        f"give '{before}{index}{after}' for row numbers, '{before}skip{after}' for labels, or "
        f"'value' {COLUMNS_OPTION}"
    )


def _are_numbered_alike(names: list[str]) -> bool:
    """Whether the first two names are such as b1 and b2."""
    stems = {re.sub(r"\d+", "0", name) for name in names[:2]}
    return len(stems) == 1 and len(set(names[:2])) == 2 and not _DEFAULT_NAME.fullmatch(names[0])


def _looks_like_index(table: Table) -> bool:
    """Whether a first column of whole numbers, with no telling name, could be an index."""
    first, second = table.values[:, 0].real, table.values[:, 1]
    if len(first) < 2 or (table.separator == "," and _AS_RITZ_WRITES.fullmatch(table.sample[0][0])):
        return False
    steps, sorted_steps = np.diff(first), np.diff(np.sort(first))
    is_run, is_distinct = (sorted_steps == 1).all(), sorted_steps.all()
    # Labels stand out by being written as integers, beside numbers that are not.
    stands_out = all(is_written_whole(row[0]) for row in table.sample) and not all(
        is_written_whole(row[-1]) or row[-1].endswith(("i", "j")) for row in table.sample
    )
    if len(first) == 2:
        return bool(steps[0] == 1 and stands_out and first[0] <= 1)
    has_fractions = not are_indices(abs(table.values[:, -1]))
    if is_run and (first.min() <= 1 or has_fractions):
        return True
    if first.max() <= 1:  # point sources
        return False
    if table.values.shape[1] > 2 and are_indices(second):  # triplets, or nodes and their dofs
        places = len(np.unique(first + 1j * second.real))
        return places == len(first) and bool(stands_out or (has_fractions and second.all()))
    is_long_rise = len(first) >= _LONG_RISE and has_fractions and (steps > 0).all()
    return bool(is_distinct and (stands_out or is_long_rise))


def _values(table: Array, roles: list[str]) -> Array:
    if set(roles) == {"value"}:
        return table
    imaginary = (table[:, i] for i, role in enumerate(roles) if role == "imag")
    kept = [i for i, role in enumerate(roles) if role in ("value", "real")]
    values = table[:, kept].astype(complex if "imag" in roles else table.dtype, copy=False)
    for position, i in enumerate(kept):
        if roles[i] == "real":
            values.imag[:, position] = next(imaginary).real
    return values


def _placed(values: Array, index: Array, base: int, order: int | None, limits: Limits) -> Array:
    """Put each row where its index says. Rows that are not listed are zero."""
    if not are_indices(index):
        raise ValueError("its index column has numbers that are not whole, or are negative")
    rows = index.real.astype(np.int64) - base
    if rows.min() < 0:
        raise ValueError(
            f"its index column has a 0: give 'index0' to count from it {COLUMNS_OPTION}"
        )
    if len(np.unique(rows)) < len(rows):
        raise ValueError("its index column gives a row twice")
    shape = (max(int(rows.max()) + 1, order or 0), values.shape[1])
    limits.reserve_sparse(shape, values.size, values.itemsize)
    limits.reserve_dense(shape, values.itemsize)
    vectors = np.zeros(shape, values.dtype)
    vectors[rows] = values
    return vectors
