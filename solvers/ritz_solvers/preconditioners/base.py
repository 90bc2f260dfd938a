"""The interfaces of a preconditioner, and of the factory that builds one."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol, TypeVar

from ritz_solvers.base.arrays import Array, Scratch
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.errors import OptionError
from ritz_solvers.operators import CsrOperator, Operator

T = TypeVar("T")


class SetupError(OptionError):
    """The preconditioner cannot be built for this matrix."""

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(f"{cause}: {advice}" if advice else cause)
        self.cause = cause


class Preconditioner(ABC):
    """An approximate inverse M^-1. Solves share it, so its work space comes from the caller."""

    matvecs = 0
    """The matvecs with A in one application."""
    is_single = False
    """Whether its entries are in single precision, so that CG may apply it to rounded vectors."""
    inner: tuple["Preconditioner", ...] = ()
    """The preconditioners that it applies in turn."""

    @abstractmethod
    def apply(self, x: Array, out: Array, scratch: Scratch) -> None:
        """out = M^-1 x, for interleaved columns (n, L) in either precision. x is not `out`."""

    @property
    def is_variable(self) -> bool:
        """Whether it differs from one application to the next, as an inner iteration does.

        Only a flexible method may then use it.
        """
        return any(M.is_variable for M in self.inner)

    @property
    def magnifies_rounding(self) -> bool:
        """Whether it has pivots so small that an iteration with it needs double precision."""
        return any(M.magnifies_rounding for M in self.inner)

    @property
    def for_flexible_cg(self) -> "Preconditioner | None":
        """Its quickest form, if it is a Cholesky factorisation that flexible CG suits."""
        return None

    @property
    def is_finite(self) -> bool:
        """Whether none of its entries is infinite or NaN."""
        return all(M.is_finite for M in self.inner)

    @property
    def entries(self) -> int:
        """The entries of the matrices that it applies."""
        return sum(M.entries for M in self.inner)

    @property
    def multiplications(self) -> int:
        """The multiplications in one application, besides those of its matvecs with A."""
        return self.entries

    @property
    def vector_entries(self) -> int:
        """The entries of vectors that one application reads and writes."""
        return sum(M.vector_entries for M in self.inner)

    @property
    def nbytes(self) -> int:
        return sum(M.nbytes for M in self.inner)

    @property
    def arrays(self) -> dict[str, Array]:
        """What has to be stored, for `Factory.restore`."""
        return {}

    @cached_property
    def adjoint(self) -> "Preconditioner":
        """M^-H, formed once."""
        return self._adjoint()

    def _adjoint(self) -> "Preconditioner":
        raise SetupError("this preconditioner has no adjoint")


class Claim(Protocol):
    def __call__(self, nbytes: int, name: str, work: Stepwise[T]) -> Stepwise[T]: ...


@dataclass(frozen=True, kw_only=True)
class SetUpRequest:
    """What a set-up may draw on, besides the matrix. By default, nothing limits or helps it."""

    room: int = sys.maxsize
    """The bytes that the memory budget leaves."""
    claimed: Claim = lambda nbytes, name, work: work
    """Runs a stage once so many bytes have been granted, or raises `MemoryLimitError`."""
    related: Callable[[], Preconditioner | None] = lambda: None
    """Finds a related matrix's preconditioner of the same name."""
    eigenvectors: Eigenspace | None = None
    """The stored deflation subspace of the matrix itself."""
    exact: bool = True
    """Whether it must be linear to double precision, as a named method assumes."""


class Factory(ABC):
    """A kind of preconditioner: what it needs and costs, and how it is built and restored.

    A subclass is a frozen dataclass, whose fields are the preconditioner's parameters.
    """

    name: ClassVar[str]
    """Its value of the option `preconditioner`, and the name that it is stored under."""
    set_up_steps: ClassVar[float]
    """The cost of `build`, in irregular steps (see `Rates`) for each entry of the matrix."""
    needs_entries: ClassVar[bool] = True
    """Whether it reads the matrix's entries, which a stencil or a LinearOperator does not give."""
    is_tuning_candidate: ClassVar[bool] = False
    """Whether `auto` puts it to a trial against the preconditioner in use."""
    suits_cg: ClassVar[bool] = False
    """Whether `auto` pairs it with CG on a definite matrix, in place of deflated GMRES."""
    is_variable: ClassVar[bool] = False
    """Whether it holds a deflated inner iteration. `auto` then pairs it with plain FGMRES."""

    @abstractmethod
    def build(self, A: Operator) -> Stepwise[Preconditioner]:
        """Set it up for the operator that methods iterate on."""

    def build_for(self, A: Operator, request: SetUpRequest) -> Stepwise[Preconditioner]:
        """`build`, once its memory has been granted. The planner calls this."""
        return request.claimed(self.peak_bytes(A), self.name, self.build(A))

    def can_improve(self, A: Operator) -> bool:
        """Whether `improved` applies to this matrix."""
        return False

    def improved(
        self, A: Operator, M: Preconditioner, subspace: Eigenspace | None, request: SetUpRequest
    ) -> Stepwise[Preconditioner]:
        """A stronger one, which learns from M and from the deflation subspace of A M^-1."""
        raise SetupError(f"{self.name} does not learn")

    @abstractmethod
    def restore(self, A: Operator, arrays: dict[str, Array]) -> Preconditioner:
        """Make it again from its stored `arrays`."""

    @abstractmethod
    def peak_bytes(self, A: Operator) -> int:
        """About the most memory that `build` takes, its result included."""

    def set_up_cost(self, A: Operator) -> float:
        """The irregular steps that `build` takes in all."""
        return self.set_up_steps * A.entries

    def set_up_matvecs(self, A: Operator) -> int:
        """The most matvecs that `build` takes."""
        return 0

    def suits(self, A: Operator) -> bool:
        """Whether it may work for this matrix, as far as a cheap test tells. `auto` asks this."""
        return isinstance(A, CsrOperator) or not self.needs_entries

    def as_csr(self, A: Operator) -> CsrOperator:
        """The matrix to build from, or a `SetupError` if the operator has no entries to read."""
        if A.has_entries and A.vectors.is_spread:
            raise SetupError(f"{self.name} needs the whole matrix in one process", "use schwarz")
        if not isinstance(A, CsrOperator):
            advice = "any operator can take polynomial, and a lattice amg"
            raise SetupError(f"{self.name} needs a matrix's entries", advice)
        return A.preconditioner_matrix


def full_diagonal(A: Any, name: str) -> Array:
    """The diagonal of a SciPy matrix, or a `SetupError` for the named preconditioner at a zero."""
    diagonal: Array = A.diagonal()
    if not diagonal.all():
        row = (diagonal == 0).argmax()
        raise SetupError(f"{name} needs a diagonal with no zero, as in row {row}", "try ilut or lu")
    return diagonal
