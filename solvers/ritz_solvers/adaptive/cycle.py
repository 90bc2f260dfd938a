"""The two-level cycle."""

from typing import Self

import numpy as np

from ritz_solvers.adaptive.aggregates import Aggregates
from ritz_solvers.adaptive.basis import Basis
from ritz_solvers.adaptive.coarse import CoarseOperator, CoarseSolver, lowest_modes
from ritz_solvers.adaptive.galerkin import galerkin
from ritz_solvers.base.arrays import Array, Reals, Scratch
from ritz_solvers.base.stepwise import Stepwise, completed, spanning
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.operators.wilson import StencilOperator
from ritz_solvers.preconditioners import Preconditioner

# What the cost model takes a coarse solve to need.
_COARSE_MATVECS = 8


class TwoLevelCycle(Preconditioner):
    """A coarse correction, and then a few steps of Richardson's iteration.

    The inverse of an even-odd Schur complement is a block of the whole operator's inverse. So the
    coarse level is always that of the whole operator.
    """

    is_variable = True

    def __init__(
        self, A: StencilOperator, basis: Basis, coarse: CoarseSolver, step_lengths: Reals
    ) -> None:
        self.A, self.basis, self.coarse, self.step_lengths = A, basis, coarse, step_lengths
        self._P, self.matvecs = basis.prolongation(to_even=A.is_reduced), len(step_lengths)

    @classmethod
    def from_arrays(cls, A: StencilOperator, arrays: dict[str, Array]) -> Self:
        aggregates = Aggregates(A.stencil)
        basis = Basis(aggregates, arrays["basis"], arrays["test_vectors"], arrays["origin"])
        coarse = CoarseOperator(aggregates, arrays["inverse"], arrays["hops"])
        subspace = Eigenspace(V=arrays["V"], H=arrays["H"], dominant=1) if "V" in arrays else None
        return cls(A, basis, CoarseSolver(coarse, subspace), arrays["step_lengths"])

    @property
    def arrays(self) -> dict[str, Array]:
        basis, coarse, subspace = self.basis, self.coarse.A, self.coarse.subspace
        return {
            "basis": basis.values,
            "test_vectors": basis.test_vectors,
            "origin": basis.origin,
            "inverse": coarse.inverse,
            "hops": coarse.hops,
            "step_lengths": self.step_lengths,
        } | ({"V": subspace.V, "H": subspace.H} if subspace else {})

    def apply(self, x: Array, out: Array, scratch: Scratch) -> None:
        b, e = scratch.of((2, len(self.basis.test_vectors), x.shape[1]), x.dtype, "coarse")
        self._P.adjoint.apply(x, b)
        self.coarse.solve(b, e)
        self._P.apply(e, out)
        for omega in self.step_lengths.tolist():
            self.A.relax(out, x, omega)

    @property
    def nbytes(self) -> int:
        adjoint = vars(self).get("adjoint")  # which shares the basis
        besides = adjoint.nbytes - self.basis.values.nbytes if adjoint else 0
        return besides + sum(array.nbytes for array in self.arrays.values())

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(array.sum()) for array in self.arrays.values())

    @property
    def entries(self) -> int:
        return self.A.n * self.basis.size + self.coarse.A.entries

    @property
    def multiplications(self) -> int:
        """The multiplications in a cycle. They are dense, and so count a third of a stencil's."""
        return (2 * self.A.n * self.basis.size + _COARSE_MATVECS * self.coarse.A.entries) // 3

    @property
    def vector_entries(self) -> int:
        return (2 + 4 * self.matvecs) * self.A.n

    def _adjoint(self) -> "TwoLevelCycle":
        """The cycle for A^H with the same basis, since gamma_5 maps the coarse space to itself."""
        return completed(deflated_cycle(self.A.adjoint(), self.basis, self.step_lengths))


def plain_cycle(A: StencilOperator, basis: Basis, step_lengths: Reals) -> Stepwise[TwoLevelCycle]:
    """The cycle with this basis, and no deflation on its coarse level."""
    coarse = CoarseOperator.of(basis.aggregates, *(yield from galerkin(A.stencil, basis)))
    return TwoLevelCycle(A, basis, CoarseSolver(coarse, None), step_lengths)


def deflated_cycle(
    A: StencilOperator, basis: Basis, step_lengths: Reals
) -> Stepwise[TwoLevelCycle]:
    """The cycle with this basis, and with the lowest modes of its coarse level deflated."""
    coarse = (yield from spanning(plain_cycle(A, basis, step_lengths), 0.0, 0.4)).coarse.A
    k = subspace_size(basis.aggregates.total)
    subspace = yield from spanning(lowest_modes(coarse, k), 0.4, 1.0)
    return TwoLevelCycle(A, basis, CoarseSolver(coarse, subspace), step_lengths)


def subspace_size(aggregates: int) -> int:
    """The coarse eigenvectors to deflate. The low modes grow in number with the volume."""
    return min(8 + aggregates // 10, 200)
