"""The options of a solve, the same for every method, and those of refining a subspace."""

import cmath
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
    GMRES_E = "gmres-e"
    GMRES_DEFLATION = "gmres-deflation"
    BICGSTAB = "bicgstab"
    BICGSTAB_PROJ = "bicgstab-proj"
    BICGSTAB_LR = "bicgstab-lr"
    BLOCK_GMRES_DR = "block-gmres-dr"
    BLOCK_GMRES_PROJ = "block-gmres-proj"
    BLOCK_QMR = "block-qmr"
    BLOCK_QMR_LR = "block-qmr-lr"


PRECONDITIONERS = ("auto", "none", "jacobi", "ilu0", "ilut", "lu", "amg", "polynomial")
SIDES = ("right", "left")

_WITH_SHIFTS = (Method.AUTO, Method.GMRES, Method.GMRES_DR, Method.GMRES_PROJ)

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
    restart_every: int | None = None
    space_rtol: float | None = None
    related: bool | None = None
    preconditioner: str = "auto"
    adjoint: bool = False
    shifts: tuple[complex, ...] = ()

    def __post_init__(self) -> None:
        check_choice("method", self.method, tuple(Method))
        check_choice("preconditioner", self.preconditioner, PRECONDITIONERS)
        _check_amounts(self, "rtol", "atol", zero=True)
        _check_amounts(self, "timeout", "space_rtol")
        _check_counts(self, "max_matvecs", "m", "k", "block_size", "project_every", "restart_every")
        _check_counts(self, "project_first", least=0)
        if self.rtol == 0 and self.atol == 0:
            raise OptionError("rtol and atol are both 0, which rounding errors put out of reach")
        self._check_shifts()
        m, k = self.dr_sizes(1)
        if k >= m:
            raise OptionError(f"{self.method} needs k < m, but k = {k} and m = {m}")

    @property
    def width(self) -> int:
        """The most columns that are solved together."""
        if not self.method.startswith("block"):
            return 1
        return self.block_size or (64 if "qmr" in self.method else 8)

    def cycle_length(self, p: int) -> int:
        """m of a method that restarts from nothing, for a block of p columns."""
        return self.m or DEFAULT_M * p

    def dr_sizes(self, p: int) -> tuple[int, int]:
        """(m, k) of the GMRES-DR run that this method is, or that builds its subspace."""
        if not self.method.endswith("-dr"):
            k = self.k or DEFAULT_K
            return self.cycle_length(p) + k, k
        k = self.k or (max(1, min(DEFAULT_K, self.m // 2)) if self.m else DEFAULT_K)
        return self.m or k + DEFAULT_M * p, k

    def basis_size(self, p: int) -> int:
        """About how many vectors the method holds, for a block of p columns."""
        if "qmr" in self.method:
            return max(14 * p, self.dr_sizes(1)[0])
        return self.cycle_length(p) if self.method == Method.GMRES else self.dr_sizes(p)[0]

    def projects_before(self, cycle: int) -> bool:
        """The projection schedule, with cycles counted from 1."""
        first = self.project_first or self.project_every
        return cycle >= first and (cycle - first) % self.project_every == 0

    def matvec_limit(self, n: int) -> int:
        """The products that one column may take, for all its shifts."""
        return self.max_matvecs or max(20_000, 10 * n)

    def _check_shifts(self) -> None:
        try:
            object.__setattr__(self, "shifts", tuple(shift + 0j for shift in self.shifts))
            finite = all(map(cmath.isfinite, self.shifts))
        except TypeError:
            finite = False
        if not finite:
            raise OptionError("shifts must be a list of finite numbers")
        if self.shifts:
            check_choice("method for shifts", self.method, _WITH_SHIFTS)
            if self.preconditioner not in ("auto", "none") or self.related:
                raise OptionError(
                    "shifts share one Krylov space, which a preconditioner or past solutions would "
                    "spoil: to use those, solve with each shifted matrix on its own"
                )


@dataclass(frozen=True, kw_only=True)
class RefineOptions:
    """See docs/library.md."""

    k: int | None = None
    m: int | None = None
    tol: float = 1e-4
    side: str = "right"
    preconditioner: str = "none"
    max_matvecs: int = 20_000
    timeout: float | None = None

    def __post_init__(self) -> None:
        check_choice("side", self.side, SIDES)
        check_choice("preconditioner", self.preconditioner, PRECONDITIONERS[1:])
        _check_amounts(self, "tol", "timeout")
        _check_counts(self, "k", "m", "max_matvecs")

    def sizes(self, stored: int) -> tuple[int, int, int]:
        """k, and the (m, k) of the run. It keeps more than k, as the last ones converge slowly."""
        k = self.k or stored or DEFAULT_K
        kept = k + max(10, k // 2)
        return k, kept + (self.m or max(DEFAULT_M, kept // 2)), kept


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise OptionError(f"unknown {name} {value!r:.60}; choose from {', '.join(choices)}")


def _check_amounts(options: object, *names: str, zero: bool = False) -> None:
    for name in names:
        value = getattr(options, name)
        if value is None and not zero:
            continue
        if not isinstance(value, Real) or not 0 <= float(value) < math.inf or not (zero or value):
            least = "that is not negative" if zero else "above 0"
            raise OptionError(f"{name} must be a finite number {least}, not {value!r}")


def _check_counts(options: object, *names: str, least: int = 1) -> None:
    for name in names:
        value = getattr(options, name)
        if value is not None and (not isinstance(value, Integral) or int(value) < least):
            raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}")
