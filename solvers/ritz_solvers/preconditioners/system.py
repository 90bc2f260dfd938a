"""The right-preconditioned system A M^-1 y = r."""

from collections.abc import Callable

import numpy as np

from ritz_solvers.base.arrays import Array, Scratch
from ritz_solvers.operators import Operator, TransformedSystem
from ritz_solvers.operators.equilibrated import Equilibrated
from ritz_solvers.preconditioners.base import Preconditioner


class Preconditioned(Operator):
    """The operator A M^-1, or with `left` M^-1 A. It has work space, and so serves one solve."""

    def __init__(self, A: Operator, M: Preconditioner, *, left: bool = False) -> None:
        self.n, self.dtype, self.cost = A.n, A.dtype, A.cost + M.matvecs
        self.vectors, self.is_flexible = A.vectors, M.is_variable
        self._A, self._M, self._left, self._scratch = A, M, left, Scratch()

    def precondition(self, x: Array, out: Array) -> None:
        self._M.apply(x[:, None], out[:, None], self._scratch)

    def apply(self, x: Array, out: Array) -> None:
        steps: list[Callable[[Array, Array], None]] = [self.precondition, self._A.apply]
        first, second = steps[::-1] if self._left else steps
        for vector, result in zip(np.atleast_2d(x), np.atleast_2d(out), strict=True):
            between = self._scratch.like(vector, "between")
            first(vector, between)
            second(between, result)

    def apply_flexibly(self, v: Array, z: Array, out: Array) -> None:
        if self.is_flexible:
            self.precondition(v, z)
            self._A.apply(z, out)
        else:
            super().apply_flexibly(v, z, out)

    def adjoint(self) -> "Preconditioned":
        return Preconditioned(self._A.adjoint(), self._M.adjoint, left=not self._left)


class PreconditionedSystem(TransformedSystem):
    """A transformed system with a preconditioner on its right."""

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


class FlexibleSystem(PreconditionedSystem):
    """A system whose preconditioner varies, so that its iterate has M^-1 applied already."""

    def __init__(self, inner: TransformedSystem, M: Preconditioner) -> None:
        super().__init__(inner, M)
        self.extra_matvecs = inner.extra_matvecs

    def expand(self, y: Array, r: Array) -> Array:
        return self._inner.expand(y, r)


class _ForScaledRows(Preconditioner):
    """M^-1 D^-1, which is to D A what M^-1 is to A."""

    def __init__(self, M: Preconditioner, weights: Array) -> None:
        self._M, self._inverse, self.matvecs = M, 1 / weights[:, None], M.matvecs
        self.inner = (M,)

    def apply(self, x: Array, out: Array, scratch: Scratch) -> None:
        unscaled = scratch.like(x, "unscaled")
        np.multiply(x, self._inverse.astype(x.real.dtype, copy=False), out=unscaled)
        self._M.apply(unscaled, out, scratch)


def fitted(system: TransformedSystem, M: Preconditioner) -> Preconditioner:
    """A preconditioner of the matrix, adapted to a system whose rows may have been scaled."""
    return _ForScaledRows(M, system.A.weights) if isinstance(system, Equilibrated) else M


def preconditioned(system: TransformedSystem, M: Preconditioner | None) -> TransformedSystem:
    """The system with M on its right, or as it is if M is None."""
    if M is None:
        return system
    return (FlexibleSystem if M.is_variable else PreconditionedSystem)(system, fitted(system, M))
