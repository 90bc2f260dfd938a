"""A matrix from a table: (row, column, value) triplets, Abaqus's five columns, or dense rows."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ritz.files.coordinates import MIRRORS, Coordinates
from ritz.files.limits import Limits
from ritz.files.tables import Table
from ritz_proto.arrays import Array

_OPTION = "(layout=, or --layout)"

PANDAS_INDEX = ("", "unnamed: 0")
"""The names that pandas and R give to the column with which they number a table's lines."""

_AXIS_SUFFIX = r"s?(?:[ _.]?(?:i|j|ids?|idx|inds?|index|indices|no|num|number))?"
# Names for the row and column numbers. Beside the first pair, r or c names a value.
_AXIS_NAMES = [("i|irow|row", "j|jcol|col|column"), ("r|row", "c|col|column")]
_REAL_NAME = re.compile(r"real|(?<![a-z])re|re(?![a-z])|^.?r$")
_IMAGINARY_NAME = re.compile(r"imag|(?<![a-z])im|im(?![a-z])|^.?i$")

# Abaqus numbers a node's degrees of freedom from 1, and the last of them is below this.
_MOST_DOFS = 64


def is_written_whole(field: str) -> bool:
    return field.isdigit() or (field[1:].isdigit() and field[0] in "+-")


def are_indices(numbers: Array) -> bool:
    return _are_whole(numbers) and bool(numbers.real.min(initial=0) >= 0)


def matrix_of(table: Table, layout: str | None, limits: Limits) -> Any:
    """Return the matrix that a table stands for, or raise ValueError if that is in doubt."""
    table = _in_usual_order(_without_numbered_header(table, layout), layout)
    numbers = table.values
    is_abaqus = _is_abaqus(numbers)
    is_list = is_abaqus or (numbers.shape[1] in (3, 4) and are_indices(numbers[:, :2]))
    is_square = numbers.shape[0] == numbers.shape[1]
    if layout == "dense" or (layout is None and is_square and not is_list):
        return numbers
    if not is_list:
        raise ValueError(
            f"it is a table of {numbers.shape[0]} x {numbers.shape[1]} numbers, and neither "
            "triplets (whole row and column numbers, then a value) nor a square matrix"
        )
    if layout is None and is_square and not _has_index_columns(table):
        raise ValueError(f"its {len(numbers)} lines may be 'triplets' or 'dense' rows {_OPTION}")

    entries = _by_node(numbers, limits) if is_abaqus else _by_index(table, limits)
    if layout is None and entries.sides() == 1:
        if not is_abaqus:
            raise ValueError(
                "its entries are all in one triangle: give 'symmetric' or 'hermitian' if that "
                f"stands for both, or 'triplets' if the matrix is triangular {_OPTION}"
            )
        layout = "symmetric"  # Abaqus writes an unsymmetric matrix in full
    if layout in MIRRORS:
        entries.shape = (max(entries.shape), max(entries.shape))
        entries.mirror(layout)
    return entries.into_csr()


def entries_of(numbers: Array, base: int, shape: tuple[int, int], limits: Limits) -> Coordinates:
    """Convert rows of (i, j, value) or (i, j, real, imag), whose indices count from `base`."""
    if numbers.shape[1] not in (3, 4) or not _are_whole(numbers[:, :2]):
        raise ValueError("its entries should be a whole row and column number, and a value")
    values = numbers[:, 2].copy()
    if numbers.shape[1] == 4:
        values = values.astype(complex)
        values.imag = numbers[:, 3].real
    limits.reserve_sparse(shape, len(values), values.itemsize)
    rows, columns = numbers[:, 0].real - base, numbers[:, 1].real - base
    if (outside := (rows < 0) | (rows >= shape[0]) | (columns < 0) | (columns >= shape[1])).any():
        i, j = numbers[outside.argmax(), :2].real
        raise ValueError(f"its entry ({i:.0f}, {j:.0f}) is outside {shape[0]} x {shape[1]}")
    return Coordinates(rows.astype(np.int32), columns.astype(np.int32), values, shape)


def _without_numbered_header(table: Table, layout: str | None) -> Table:
    """Deal with a first line of 0, 1, 2, which pandas writes for columns that have no names."""
    (first, *others), (lines, width) = table.sample, table.values.shape
    if first != [str(i) for i in range(width)] or not others or len(table.names) == width:
        return table
    if lines == width and layout in (None, "dense"):
        return table
    if not any(is_written_whole(field) for row in others for field in row):
        return replace(table, values=table.values[1:], sample=others)
    places = table.values[1:, :2]
    could_be_entry = (
        any(is_written_whole(row[-1]) for row in others)
        and not places.all()
        and not (places == table.values[0, :2]).all(axis=1).any()
    )
    if could_be_entry and (lines != width + 1 or layout not in (None, "dense")):
        return table
    raise ValueError(
        f"{table.describe_first_line()} may be a header or values: begin it with # if it is a "
        "header, or else write its last number with a point"
    )


def _in_usual_order(table: Table, layout: str | None) -> Table:
    """Drop a column that numbers the lines, and order the others as their names say."""
    names = [name.lower() for name in table.names]
    order = list(range(table.values.shape[1]))
    if len(names) != len(order):
        return table
    if names[0] in (*PANDAS_INDEX, "index") and names[1:] and are_indices(table.values[:, 0]):
        del order[0]
    axes = _axis_columns(names, order)
    if axes and layout != "dense" and len(order) <= 5 and are_indices(table.values[:, axes]):
        order = axes + _value_columns(table, [at for at in order if at not in axes])
    if order == list(range(len(names))):
        return table
    sample = [[row[at] for at in order] for row in table.sample]
    return replace(table, values=table.values[:, order], sample=sample)


def _axis_columns(names: list[str], columns: list[int]) -> list[int]:
    """Return the columns that are named as the row and column numbers, or none."""
    for pair in _AXIS_NAMES:
        first, second = (
            [at for at in columns if re.fullmatch(f"(?:{axis}){_AXIS_SUFFIX}", names[at])]
            for axis in pair
        )
        if len(first) == len(second) == 1:
            return first + second
    return []


def _value_columns(table: Table, columns: list[int]) -> list[int]:
    """Of the columns beside the row and column numbers, return the value, or its two parts."""
    is_part = any(part.search(table.names[0].lower()) for part in (_REAL_NAME, _IMAGINARY_NAME))
    could_count_lines = len(columns) > (2 if is_part else 1) and columns[0] == 0
    if could_count_lines and (np.diff(table.values[:, 0]) == 1).all():
        columns = columns[1:]
    if len(columns) != 2:
        return columns
    for real, imaginary in columns, columns[::-1]:
        if _IMAGINARY_NAME.search(table.names[imaginary].lower()) and (
            real < imaginary or _REAL_NAME.search(table.names[real].lower())
        ):
            return [real, imaginary]
    first, second = (table.names[at] for at in columns)
    raise ValueError(
        f"its columns {first!r:.40} and {second!r:.40} may be two matrices or one complex one: "
        "keep one column, or name them real and imag"
    )


def _are_whole(numbers: Array) -> bool:
    return bool(((numbers == np.floor(numbers.real)) & (abs(numbers) < 2**53)).all())


def _has_index_columns(table: Table) -> bool:
    """Whether a square table is triplets by its looks: integers, then a value written otherwise.

    Their row and column numbers must also be the same set, as a dense matrix's rarely are.
    """
    indices = 4 if len(table.values) == 5 else 2
    rows = np.unique(table.values[:, 0].real)
    return bool(
        all(is_written_whole(field) for row in table.sample for field in row[:indices])
        and not any(is_written_whole(row[indices]) for row in table.sample)
        and np.array_equal(rows, np.unique(table.values[:, indices // 2].real))
    )


def _by_index(table: Table, limits: Limits) -> Coordinates:
    """Read triplets. As in `spconvert`, the largest indices give the size."""
    sizes = _sizes_in_first_line(table)
    numbers = table.values[1:] if sizes else table.values
    base = int(numbers[:, :2].real.min() > 0)
    rows, columns = (int(numbers[:, axis].real.max()) + 1 - base for axis in (0, 1))
    return entries_of(numbers, base, sizes or (rows, columns), limits)


def _sizes_in_first_line(table: Table) -> tuple[int, int] | None:
    """Return the size if the first line is `rows columns entries`, as in Matrix Market."""
    first, others = table.values[0].real, table.values[1:].real
    if len(first) != 3 or len(others) < 2 or (others[:, :2] > first[:2]).any():
        return None
    is_repeated = (others[:, :2] == first[:2]).all(axis=1).any()
    if not is_written_whole(table.sample[0][2]):
        # MATLAB's `save -ascii` writes every number with a point, and so the sizes too.
        if is_written_whole(table.sample[0][0]) or first[2] != len(others):
            return None
    elif first[2] < len(others):
        stands_out = not any(is_written_whole(row[2]) for row in table.sample[1:])
        if not (first[2] > 0 and is_repeated and stands_out):
            return None
    if first[2] == len(others) and (is_repeated or not others[:, :2].all()):
        return int(first[0]), int(first[1])
    raise ValueError(
        f"{table.describe_first_line()} may be the sizes or an entry, and {len(others)} entries "
        "follow: begin it with # if it is the sizes, or else write only its value with a point"
    )


def _is_abaqus(numbers: Array) -> bool:
    """Whether the columns are node, degree of freedom, node, degree of freedom, and value."""
    if numbers.shape[1] != 5 or not _are_whole(numbers[:, :4]):
        return False
    dofs = numbers[:, [1, 3]].real
    return bool(dofs.min() >= 1 and dofs.max() < _MOST_DOFS)


def _by_node(numbers: Array, limits: Limits) -> Coordinates:
    """Number the unknowns that occur by node, and within a node by degree of freedom."""
    labels = numbers[:, [0, 2]].real * _MOST_DOFS + numbers[:, [1, 3]].real
    unknowns, indices = np.unique(labels, return_inverse=True)
    triplets = np.column_stack([indices.reshape(-1, 2), numbers[:, 4]])
    return entries_of(triplets, 0, (len(unknowns), len(unknowns)), limits)
