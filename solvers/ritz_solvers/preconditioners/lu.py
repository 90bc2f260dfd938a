"""The preconditioner `lu`: a complete factorisation."""

from typing import Self

import numpy as np

from ritz_solvers.base.arrays import Array, Scratch, double_type
from ritz_solvers.direct import Factorisation
from ritz_solvers.preconditioners.base import Preconditioner

_COARSE = ("Z", "AZ", "projector")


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
        """Here x may be `out`."""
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
