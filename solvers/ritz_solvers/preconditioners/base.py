"""The interfaces of a preconditioner, and of the factory that builds one."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

from ritz_solvers.base.arrays import Array, Scratch
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.errors import OptionError
from ritz_solvers.operators import CsrOperator, Operator


class SetupError(OptionError):
    """The preconditioner cannot be built for this matrix."""

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(f"{cause}: {advice}" if advice else cause)
        self.cause = cause


class Preconditioner(ABC):
    """An approximate inverse M^-1. Solves share it, so its work space comes from the caller."""

    matvecs = 0
    """The matvecs with A in one application."""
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

    @abstractmethod
    def build(self, A: Operator) -> Stepwise[Preconditioner]:
        """Set it up for the operator that methods iterate on."""

    @abstractmethod
    def restore(self, A: Operator, arrays: dict[str, Array]) -> Preconditioner:
        """Make it again from its stored `arrays`."""

    @abstractmethod
    def peak_bytes(self, A: Operator) -> int:
        """About the most memory that `build` takes, its result included."""

    def set_up_matvecs(self, A: Operator) -> int:
        """The most matvecs that `build` takes."""
        return 0

    def suits(self, A: Operator) -> bool:
        """Whether it may work for this matrix, as far as a cheap test tells. `auto` asks this."""
        return isinstance(A, CsrOperator) or not self.needs_entries

    def as_csr(self, A: Operator) -> CsrOperator:
        """The operator itself, or a `SetupError` if it has no entries to read."""
        if not isinstance(A, CsrOperator):
            advice = "this operator can take polynomial"
            raise SetupError(f"{self.name} needs a matrix's entries", advice)
        return A


def full_diagonal(A: Any, name: str) -> Array:
    """The diagonal of a SciPy matrix, or a `SetupError` for the named preconditioner at a zero."""
    diagonal: Array = A.diagonal()
    if not diagonal.all():
        row = (diagonal == 0).argmax()
        raise SetupError(f"{name} needs a diagonal with no zero, as in row {row}", "try ilut or lu")
    return diagonal
