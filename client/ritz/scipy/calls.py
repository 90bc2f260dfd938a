"""What sets one iterative function apart from the others, and what a solve gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ritz.scipy.krylov import Method
from ritz_proto.arrays import Array


@dataclass(frozen=True, kw_only=True)
class Call:
    """An iterative function's method and callbacks."""

    method: Method
    """The method with which the solve of an explicit matrix starts."""
    matvecs: int
    """The matvecs in one of the iterations that `maxiter` counts."""
    restart: int = 20
    is_hermitian: bool = False
    """Whether the function is meant for a Hermitian matrix and preconditioner."""
    minimises: bool = False
    """Whether its residual must never grow."""
    counts_steps: bool = False
    """Whether `maxiter` counts Arnoldi steps instead of cycles."""
    on_iterate: Callable[[Array], object] | None = None
    on_norm: Callable[[float], object] | None = None
    """Is given relative residual norms."""


class Outcome(NamedTuple):
    """The end of an iterative solve."""

    x: Array
    converged: bool
    iterations: int
    warning: str = ""
    """The warning that a converged x calls for."""
