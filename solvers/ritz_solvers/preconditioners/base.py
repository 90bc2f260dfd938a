"""What a preconditioner is, and the form of a system that has one on its right."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ritz_solvers.base.arrays import Array, Scratch
from ritz_solvers.errors import OptionError
from ritz_solvers.operators import Operator, TransformedSystem
from ritz_solvers.operators.equilibrated import Equilibrated


class SetupError(OptionError):
    """This preconditioner does not exist for this matrix."""

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(f"{cause}: {advice}" if advice else cause)
        self.cause = cause


class Preconditioner(ABC):
    """M^-1. It is never changed, so any number of solves may share it."""

    matvecs = 0
    """The products with A in one application."""

    @property
    def entries(self) -> int:
        """Of the matrices that it applies."""
        return 0

    @property
    def multiplications(self) -> int:
        """In one application, besides those of its products with A."""
        return self.entries

    @property
    def vector_entries(self) -> int:
        """The entries of vectors that one application reads and writes."""
        return 0

    @abstractmethod
    def apply(self, x: Array, out: Array, scratch: Scratch) -> None:
        """out = M^-1 x, for interleaved columns (n, L) in either precision. x is not `out`."""

    @property
    def arrays(self) -> dict[str, Array]:
        """What has to be stored."""
        return {}

    @property
    def nbytes(self) -> int:
        return 0

    @cached_property
    def adjoint(self) -> "Preconditioner":
        return self._adjoint()

    def _adjoint(self) -> "Preconditioner":
        raise NotImplementedError


class Preconditioned(Operator):
    """A M^-1, for one solve."""

    def __init__(self, A: Operator, M: Preconditioner, *, left: bool = False) -> None:
        self.n, self.dtype, self.cost = A.n, A.dtype, A.cost + M.matvecs
        self._A, self._M, self._left, self._scratch = A, M, left, Scratch()

    def precondition(self, x: Array, out: Array) -> None:
        self._M.apply(x[:, None], out[:, None], self._scratch)

    def apply(self, x: Array, out: Array) -> None:
        steps: list[Callable[[Array, Array], None]] = [self.precondition, self._A.apply]
        first, second = steps[::-1] if self._left else steps
        for vector, result in zip(np.atleast_2d(x), np.atleast_2d(out), strict=True):
            between = self._scratch.like(vector, self)
            first(vector, between)
            second(between, result)

    def adjoint(self) -> "Preconditioned":
        return Preconditioned(self._A.adjoint(), self._M.adjoint, left=not self._left)


class PreconditionedSystem(TransformedSystem):
    """Another form, with a preconditioner on its right, which leaves the residual as it is."""

    A: Preconditioned

    def __init__(self, inner: TransformedSystem, M: Preconditioner) -> None:
        super().__init__(Preconditioned(inner.A, M))
        self._inner, self.extra_matvecs = inner, inner.extra_matvecs + M.matvecs
        self.reduces = inner.reduces

    def reduce(self, r: Array) -> Array:
        return self._inner.reduce(r)

    def expand(self, y: Array, r: Array) -> Array:
        z = np.empty_like(y)
        for row, result in zip(y, z, strict=True):
            self.A.precondition(row, result)
        return self._inner.expand(z, r)


class _ForScaledRows(Preconditioner):
    """M^-1 D^-1, which is to D A what M^-1 is to A."""

    def __init__(self, M: Preconditioner, weights: Array) -> None:
        self._M, self._inverse, self.matvecs = M, 1 / weights[:, None], M.matvecs

    def apply(self, x: Array, out: Array, scratch: Scratch) -> None:
        unscaled = scratch.like(x, "unscaled")
        np.multiply(x, self._inverse.astype(x.real.dtype, copy=False), out=unscaled)
        self._M.apply(unscaled, out, scratch)


def fitted(system: TransformedSystem, M: Preconditioner) -> Preconditioner:
    """A preconditioner of the matrix, as one of this form."""
    return _ForScaledRows(M, system.A.weights) if isinstance(system, Equilibrated) else M


def preconditioned(system: TransformedSystem, M: Preconditioner | None) -> TransformedSystem:
    return system if M is None else PreconditionedSystem(system, fitted(system, M))
