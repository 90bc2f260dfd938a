"""The preconditioner `lu`: a complete factorisation."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ritz_solvers import direct
from ritz_solvers.base.arrays import Array, Scratch, double_type
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.direct import Factorisation
from ritz_solvers.operators import Operator
from ritz_solvers.preconditioners.base import Factory, Preconditioner
from ritz_solvers.preconditioners.chain import FactorChain

_COARSE = ("Z", "AZ", "projector")


@dataclass(frozen=True)
class Lu(Factory):
    """A complete factorisation, by `ritz_solvers.direct`.

    `build` is its plain form. The planner runs the same stages through `planner/factoriser.py`,
    which also predicts their cost, chooses the ordering and the precision, and reuses an analysis.
    """

    single: bool = False
    """Whether the factors are in single precision."""

    name = "lu"
    set_up_steps = 1000

    def build(self, A: Operator) -> Stepwise[Preconditioner]:
        scaled = yield from direct.scale(self.as_csr(A).to_scipy())
        analysis = yield from direct.analyse(scaled, (yield from direct.minimum_degree(scaled)))
        return CompleteLu((yield from direct.factorise(scaled, analysis, single=self.single)))

    def restore(self, A: Operator, arrays: dict[str, Array]) -> Preconditioner:
        """Restore it from panels, or from the chain of sparse factors of format version 1."""
        return (CompleteLu if "layout" in arrays else FactorChain).from_arrays(arrays)

    def peak_bytes(self, A: Operator) -> int:
        """The memory of the scaling and the ordering. The factors' is known only after those."""
        return A.entries * (A.dtype.itemsize + 20) + 200 * A.n


class CompleteLu(Preconditioner):
    """A^-1 but for rounding and replaced pivots. Its adjoint shares its factors."""

    def __init__(self, factors: Factorisation, *, adjoint: bool = False) -> None:
        self.factors, self._is_adjoint = factors, adjoint
        self.coarse: tuple[Array, ...] = ()
        """Z, A Z and (W^H A Z)^-1 W^H for the eigenvectors nearest zero, once refinement has
        needed them. They are set once, and stored with the factors if they are there by then."""

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        M = cls(Factorisation.from_arrays(arrays))
        M.coarse = tuple(arrays[name] for name in _COARSE if name in arrays)
        return M

    def apply(self, x: Array, out: Array, scratch: Scratch) -> None:
        """out = A^-1 x. Unlike in other preconditioners, x may be `out`."""
        if x.dtype == double_type(x.dtype):
            self.factors.solve(x, out, scratch, adjoint=self._is_adjoint)
        else:
            self.apply(wide := x.astype(double_type(x.dtype)), wide, scratch)
            np.copyto(out, wide, casting="same_kind")

    @property
    def entries(self) -> int:
        return 2 * len(self.factors.L)

    @property
    def vector_entries(self) -> int:
        return 10 * len(self.factors.D)

    @property
    def arrays(self) -> dict[str, Array]:
        return self.factors.arrays | dict(zip(_COARSE, self.coarse, strict=False))

    @property
    def nbytes(self) -> int:
        return self.factors.nbytes + sum(array.nbytes for array in self.coarse)

    def _adjoint(self) -> "CompleteLu":
        return CompleteLu(self.factors, adjoint=not self._is_adjoint)
