"""Select the matrix and the right-hand sides among the arrays of a file."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import scipy.sparse as sp

from ritz.canonical import is_sparse

Contents: TypeAlias = Mapping[str, Any]
"""Sparse or dense arrays by name. A struct's field is `struct.field`."""

_RHS_NAMES = ("b", "B", "rhs", "RHS")


class Structured(sp.coo_array):
    """A diagonal or permutation matrix. It is held as a sparse one, but is not preferred as one."""


def matrix_in(contents: Contents, variable: str | None) -> Any:
    """Return the array that `variable` names, or else the only one that can be the matrix."""
    if variable is not None or len(contents) == 1:
        return _named(contents, variable)
    square = [name for name, a in contents.items() if a.ndim == 2 and a.shape[0] == a.shape[1] > 1]
    called_a = [name for name in contents if _field(name) == "A"]
    sparse = [name for name in square if is_sparse(contents[name])]
    sparse = [name for name in sparse if not isinstance(contents[name], Structured)]
    return _only(contents, called_a or sparse or square, "the matrix")


def vectors_in(contents: Contents, variable: str | None) -> Any:
    """Return the array that `variable` names, or else the only likely right-hand side."""
    if variable is not None or len(contents) == 1:
        if variable is None and "A" in contents and is_sparse(contents["A"]):
            raise ValueError("it holds a matrix, and no right-hand side")
        return _named(contents, variable)
    others = [name for name, a in contents.items() if math.prod(a.shape) > 1 and _is_not_square(a)]
    return _only(contents, _rhs_names(contents) or others, "the right-hand side")


def rhs_in(contents: Contents, matrix: Any) -> Any | None:
    """Return the array that has a conventional name for a right-hand side, if there is one."""
    names = [name for name in _rhs_names(contents) if contents[name] is not matrix]
    return _only(contents, names, "the right-hand side") if names else None


def _rhs_names(contents: Contents) -> list[str]:
    return [name for name in contents if _field(name) in _RHS_NAMES]


def _is_not_square(array: Any) -> bool:
    return bool(array.ndim == 1 or array.shape[0] != array.shape[1])


def _field(name: str) -> str:
    return name.rpartition(".")[2]


def _named(contents: Contents, variable: str | None) -> Any:
    if variable is None:
        return next(iter(contents.values()))
    if variable not in contents:
        raise ValueError(f"it has no variable {variable!r}, and holds {_listed(contents)}")
    return contents[variable]


def _only(contents: Contents, names: list[str], what: str) -> Any:
    if len(names) != 1:
        advice = ": name the variable" if contents else ""
        raise ValueError(f"{what} is ambiguous, as it holds {_listed(contents)}{advice}")
    return contents[names[0]]


def _listed(contents: Contents) -> str:
    shapes = [f"{name} {'x'.join(map(str, a.shape))}".strip() for name, a in contents.items()]
    return ", ".join(shapes[:20]) or "no array of numbers"
