"""The options of a solve. The server judges their values; only their types are checked here."""

from collections.abc import Callable, Mapping
from difflib import get_close_matches
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ritz.errors import InvalidInputError
from ritz.results import Progress
from ritz_proto.v1 import ritz_pb2 as pb


class Options(TypedDict, total=False):
    """docs/library.md gives the meanings and defaults."""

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
    related: bool | None
    preconditioner: str
    progress: Callable[[Progress], object] | None


_CLIENT_SIDE = ("x0", "progress")


def options_message(options: Mapping[str, Any]) -> pb.Options:
    message = pb.Options()
    for name, value in options.items():
        if name not in Options.__annotations__:
            guess = get_close_matches(name, Options.__annotations__, 1)
            hint = f"did you mean {guess[0]}?" if guess else "see docs/library.md"
            raise InvalidInputError(f"there is no option {name}: {hint}", "INVALID_OPTION")
        if value is not None and name not in _CLIENT_SIDE:
            _set(message, name, value.item() if isinstance(value, np.generic) else value)
    return message


def _set(message: pb.Options, name: str, value: Any) -> None:
    kind = type(getattr(message, name))
    whole = isinstance(value, bool) or (isinstance(value, float) and value.is_integer())
    try:
        setattr(message, name, int(value) if kind is int and whole else value)
    except (TypeError, ValueError, OverflowError):
        wanted = {int: "a whole number", float: "a number", str: "a name", bool: "True or False"}
        complaint = f"{name} must be {wanted[kind]}, not {value!r:.60}"
        raise InvalidInputError(complaint, "INVALID_OPTION") from None
