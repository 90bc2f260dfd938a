"""The options of a solve, the same for every method."""

import math
from dataclasses import dataclass
from enum import StrEnum
from numbers import Integral, Real

from ritz_solvers.errors import OptionError


class Method(StrEnum):
    AUTO = "auto"
    GMRES = "gmres"
    GMRES_DR = "gmres-dr"
    GMRES_PROJ = "gmres-proj"


PRECONDITIONERS = ("auto", "none")

DEFAULT_M = 20
DEFAULT_K = 20


@dataclass(frozen=True, kw_only=True)
class Options:
    """See docs/library.md for the meaning of each. None leaves the choice to the method."""

    rtol: float = 1e-8
    atol: float = 0.0
    max_matvecs: int | None = None
    timeout: float | None = None
    method: str = Method.AUTO
    m: int | None = None
    k: int | None = None
    block_size: int | None = None
    project_every: int = 1
    project_first: int = 1
    related: bool | None = None
    preconditioner: str = "auto"

    def __post_init__(self) -> None:
        _check_choice("method", self.method, tuple(Method))
        _check_choice("preconditioner", self.preconditioner, PRECONDITIONERS)
        for name in ("rtol", "atol", "timeout"):
            _check_amount(name, getattr(self, name))
        for name in ("max_matvecs", "m", "k", "block_size", "project_every"):
            _check_count(name, getattr(self, name), least=1)
        _check_count("project_first", self.project_first, least=0)
        if self.rtol == 0 and self.atol == 0:
            raise OptionError("rtol and atol are both 0, which rounding errors put out of reach")
        if self.timeout == 0:
            raise OptionError("timeout must be above 0; leave it out for no limit")
        if self.method == Method.GMRES_DR and self.dr_sizes[1] >= self.dr_sizes[0]:
            m, k = self.dr_sizes
            raise OptionError(f"{self.method} needs k < m, but k = {k} and m = {m}")

    @property
    def cycle_length(self) -> int:
        """m of a method that restarts from nothing."""
        return self.m or DEFAULT_M

    @property
    def dr_sizes(self) -> tuple[int, int]:
        """(m, k) of the GMRES-DR run that this method is, or that builds its space."""
        if self.method != Method.GMRES_DR:
            k = self.k or DEFAULT_K
            return self.cycle_length + k, k
        k = self.k or (max(1, self.m // 2) if self.m else DEFAULT_K)
        return self.m or k + DEFAULT_M, k

    @property
    def largest_basis(self) -> int:
        """The m that the method needs room for."""
        return self.cycle_length if self.method == Method.GMRES else self.dr_sizes[0]

    def projects_before(self, cycle: int) -> bool:
        """The projection schedule, with cycles counted from 1."""
        first = self.project_first or self.project_every
        return cycle >= first and (cycle - first) % self.project_every == 0

    def matvec_limit(self, n: int) -> int:
        """The products that one column may take."""
        return self.max_matvecs or max(20_000, 10 * n)


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise OptionError(f"unknown {name} {value!r:.60}; choose from {', '.join(choices)}")


def _check_amount(name: str, value: object) -> None:
    if value is None and name == "timeout":
        return
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise OptionError(f"{name} must be a finite number that is not negative, not {value!r}")


def _check_count(name: str, value: object, least: int) -> None:
    if value is not None and (not isinstance(value, Integral) or int(value) < least):
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}")
