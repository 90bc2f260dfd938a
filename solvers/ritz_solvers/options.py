"""The options of a solve, which are the same for every method, and those of refining a subspace."""

import cmath
import math
from dataclasses import dataclass
from numbers import Integral, Real

from ritz_solvers.errors import OptionError
from ritz_solvers.krylov.method import Parameters, Trait
from ritz_solvers.krylov.methods import METHODS
from ritz_solvers.preconditioners import AUTO, NONE, PRECONDITIONERS

SIDES = ("right", "left")

DEFAULT_M = 20
DEFAULT_K = 20


class InternalName(str):
    """A method or preconditioner that `Solver` may choose, but that no user can name."""


def method_names(trait: Trait = Trait.NONE) -> tuple[str, ...]:
    """The values of the option `method`, or only those of the methods with a trait."""
    methods = (m for m in METHODS.values() if Trait.INTERNAL not in m.traits)
    return AUTO, *(method.name for method in methods if trait in method.traits)


def preconditioner_names() -> tuple[str, ...]:
    """The values of the option `preconditioner`."""
    return AUTO, NONE, *PRECONDITIONERS


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of a solve, checked when they are made. They are those of `ritz.Matrix.solve`.

    Parameters
    ----------
    rtol, atol : float
        A column has converged once ``||b - A x|| <= max(rtol * ||b||, atol)``.
    max_matvecs : int, optional
        The most products with A for each column. The default is ``max(20000, 10 n)``.
    timeout : float, optional
        The most seconds for the whole call.
    method : str
        "auto", or a method to run as the paper defines it, such as "gmres-dr".
    m : int, optional
        The dimension of a cycle's search space. For GMRES-DR it includes the k vectors.
    k : int, optional
        The number of approximate eigenvectors to find, or to deflate with.
    block_size : int, optional
        The columns that a block method solves together.
    project_every, project_first : int
        GMRES-Proj projects before cycle `project_first`, and then every `project_every` cycles.
    restart_every : int, optional
        The matvecs of a deflated BiCGStab between two projections. By default it projects once.
    space_rtol : float, optional
        A tighter tolerance for the run that finds the subspace, to make its vectors better.
    related : bool, optional
        Whether to start from past solutions. By default "auto" decides, and other methods do not.
    preconditioner : str
        "auto", "none", "jacobi", "ilu0", "ilut", "lu", "schwarz", "amg" or "polynomial".
    adjoint : bool
        Solve with the conjugate transpose of A.
    shifts : sequence of complex
        Solve ``(A - shift I) x = b`` for each of these.

    Examples
    --------
    >>> Options(method="gmres-dr", m=25, k=10).rtol
    1e-08
    """

    rtol: float = 1e-8
    atol: float = 0.0
    max_matvecs: int | None = None
    timeout: float | None = None
    method: str = AUTO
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
        if self.method != AUTO:  # listing the methods takes a good share of a small solve
            check_choice("method", self.method, method_names())
        check_choice("preconditioner", self.preconditioner, preconditioner_names())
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

    def has_trait(self, trait: Trait) -> bool:
        """Whether they name a method that has this trait."""
        return self.method != AUTO and trait in METHODS[self.method].traits

    @property
    def width(self) -> int:
        """The most columns that share a Krylov space."""
        if self.method == AUTO or not METHODS[self.method].is_block:
            return 1
        return self.block_size or METHODS[self.method].block_size

    def parameters(self, p: int) -> Parameters:
        """What the method runs with, for a block of p columns."""
        finds = self.has_trait(Trait.FINDS_SUBSPACE)
        m, k = self.dr_sizes(p) if finds else (self.cycle_length(p), self.k or DEFAULT_K)
        return Parameters(
            m=m,
            k=k,
            restart_every=self.restart_every,
            project_every=self.project_every,
            project_first=self.project_first,
        )

    def cycle_length(self, p: int) -> int:
        """The m of a method that restarts from nothing, for a block of p columns."""
        return self.m or DEFAULT_M * p

    def dr_sizes(self, p: int) -> tuple[int, int]:
        """The (m, k) of the GMRES-DR run that this method is, or that finds its subspace."""
        if not self.has_trait(Trait.FINDS_SUBSPACE):
            k = self.k or DEFAULT_K
            return self.cycle_length(p) + k, k
        k = self.k or (max(1, min(DEFAULT_K, self.m // 2)) if self.m else DEFAULT_K)
        return self.m or k + DEFAULT_M * p, k

    def basis_size(self, p: int) -> int:
        """About how many vectors the method holds, for a block of p columns."""
        if self.method == AUTO:
            return self.dr_sizes(p)[0]
        own = METHODS[self.method].work_vectors(self.parameters(p).m, p)
        return max(own, self.dr_sizes(p)[0]) if self.has_trait(Trait.NEEDS_RIGHT_VECTORS) else own

    def matvec_limit(self, n: int) -> int:
        """The matvecs that one column may take, for all its shifts."""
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
            check_choice("method for shifts", self.method, method_names(Trait.TAKES_SHIFTS))
            if self.preconditioner not in (AUTO, NONE) or self.related:
                raise OptionError(
                    "shifts may share one Krylov space, which a named preconditioner or past "
                    "solutions would spoil: to use those, solve with each shifted matrix on its own"
                )


@dataclass(frozen=True, kw_only=True)
class RefineOptions:
    """The options of `Solver.refine`, which describes them."""

    k: int | None = None
    m: int | None = None
    tol: float = 1e-4
    side: str = "right"
    preconditioner: str = "none"
    max_matvecs: int = 20_000
    timeout: float | None = None

    def __post_init__(self) -> None:
        check_choice("side", self.side, SIDES)
        check_choice("preconditioner", self.preconditioner, preconditioner_names()[1:])
        _check_amounts(self, "tol", "timeout")
        _check_counts(self, "k", "m", "max_matvecs")

    def sizes(self, stored: int) -> tuple[int, int, int]:
        """k, and the run's (m, k). That keeps more than k, as the last ones converge slowly."""
        k = self.k or stored or DEFAULT_K
        kept = k + max(10, k // 2)
        return k, kept + (self.m or max(DEFAULT_M, kept // 2)), kept


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise an `OptionError` that lists the choices, unless the value is one of them."""
    if value not in choices and not isinstance(value, InternalName):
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
