"""The options of a solve. The client checks their types, and the server their values."""

from collections.abc import Callable, Mapping
from difflib import get_close_matches
from typing import Any, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ritz.canonical import numbers
from ritz.errors import InvalidInputError
from ritz.results import Progress
from ritz_proto.v1 import ritz_pb2 as pb


class Options(TypedDict, total=False):
    """The keyword arguments of a solve. `ritz.Matrix.solve` gives their meanings and defaults."""

    rtol: float
    atol: float
    x0: ArrayLike | None
    max_matvecs: int | None
    timeout: float | None
    method: str
    m: int | None
    k: int | None
    block_size: int | None
    project_every: int
    project_first: int
    restart_every: int | None
    space_rtol: float | None
    related: bool | None
    preconditioner: str
    adjoint: bool
    shifts: ArrayLike | None
    progress: Callable[[Progress], object] | None


M = TypeVar("M", pb.Options, pb.RefineOptions)

_CLIENT_SIDE = ("x0", "progress")

# SciPy's and PETSc's names for options, from which an error message suggests ours.
_FOREIGN_NAMES = {"maxiter": "max_matvecs", "max_it": "max_matvecs", "M": "preconditioner"}


def set_options(message: M, options: Mapping[str, Any]) -> M:
    """Copy options into a protocol message, and return it. An unknown name is an error."""
    known = [*message.DESCRIPTOR.fields_by_name, *_CLIENT_SIDE]
    for name, value in options.items():
        if name not in known:
            guess = get_close_matches(_FOREIGN_NAMES.get(name, name), known, 1)
            hint = f"did you mean {guess[0]}?" if guess else "see help(ritz.Matrix.solve)"
            raise InvalidInputError(f"there is no option {name}: {hint}", "INVALID_OPTION")
        if name == "progress" and value is not None and not callable(value):
            raise InvalidInputError("progress must be a function", "INVALID_OPTION")
        if name == "shifts" and value is not None and isinstance(message, pb.Options):
            message.shifts.extend(pb.Complex(real=s.real, imag=s.imag) for s in _shifts(value))
        elif value is not None and name not in _CLIENT_SIDE:
            _set(message, name, value.item() if isinstance(value, np.generic) else value)
    return message


def _shifts(value: Any) -> list[complex]:
    shifts = numbers(value, "shifts", "INVALID_OPTION")
    if shifts.ndim != 1 or not shifts.size:
        raise InvalidInputError("shifts must be a list of at least one number", "INVALID_OPTION")
    return list(map(complex, shifts))


def _set(message: pb.Options | pb.RefineOptions, name: str, value: Any) -> None:
    """Set one field. A float such as 1e3 is accepted for an integer."""
    kind = type(getattr(message, name))
    whole = isinstance(value, bool) or (isinstance(value, float) and value.is_integer())
    try:
        setattr(message, name, int(value) if kind is int and whole else value)
    except (TypeError, ValueError, OverflowError):
        wanted = {int: "a whole number", float: "a number", str: "a name", bool: "True or False"}
        problem = f"{name} must be {wanted[kind]}, not {value!r:.60}"
        raise InvalidInputError(problem, "INVALID_OPTION") from None
