"""Command-line flags that a RITZ_* variable can also set."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

from ritz_proto.local import variable_for

F = TypeVar("F", bound=Callable[..., None])


def flag(name: str, *aliases: str, **attributes: Any) -> Callable[[F], F]:
    """Declare a click option that its RITZ_* environment variable also sets."""
    variable = variable_for(name.partition("/")[0])
    return click.option(name, *aliases, envvar=variable, show_envvar=True, **attributes)


def size(text: str | int) -> int:
    """Parse a size such as 512M or 8G into bytes. The units are powers of 1024."""
    match = re.fullmatch(r"(\d{1,18}(?:\.\d+)?) ?([KMGT]?)(?:I?B)?", str(text).upper())
    nbytes = int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " ")) if match else 0
    if not 0 < nbytes < 2**63:
        raise ValueError(f"{text!r} is not a size such as 512M or 8G")
    return nbytes
