"""Preconditioners that are passes over sparse matrices: a chain of factors, and a V-cycle."""

from typing import Self

import numpy as np

from ritz_solvers.base.arrays import Array, Scratch
from ritz_solvers.operators.csr_factor import CsrFactor
from ritz_solvers.preconditioners.base import Preconditioner

_PARTS = ("indptr", "indices", "values", "scale", "shape")


class CsrPreconditioner(Preconditioner):
    def __init__(self, passes: list[CsrFactor]) -> None:
        self._passes = passes

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        if "lengths" not in arrays:  # each pass has arrays of its own
            numbers = range(len(arrays) // len(_PARTS))
            return cls([CsrFactor(*(arrays[f"{i}-{part}"] for part in _PARTS)) for i in numbers])
        ends = arrays["lengths"].cumsum(axis=1)[:, :-1]
        pieces = (np.split(arrays[part], at) for part, at in zip(_PARTS, ends, strict=True))
        return cls([CsrFactor(*parts) for parts in zip(*pieces, strict=True)])

    @property
    def arrays(self) -> dict[str, Array]:
        """Those of all passes end to end, as a store takes milliseconds for each array."""
        parts = {part: [rows.arrays[part] for rows in self._passes] for part in _PARTS}
        lengths = np.array([list(map(len, pieces)) for pieces in parts.values()])
        return {part: np.concatenate(pieces) for part, pieces in parts.items()} | {
            "lengths": lengths
        }

    @property
    def nbytes(self) -> int:
        adjoint = self.adjoint.nbytes if "adjoint" in vars(self) else 0
        return adjoint + sum(rows.nbytes for rows in self._passes)

    @property
    def is_finite(self) -> bool:
        """Whether no entry is infinite or NaN. Unlike `arrays`, this copies none of them."""
        return all(rows.is_finite for rows in self._passes)

    @property
    def entries(self) -> int:
        return sum(len(rows.arrays["values"]) + rows.rows for rows in self._passes)

    @property
    def vector_entries(self) -> int:
        return 3 * sum(rows.rows for rows in self._passes)


class FactorChain(CsrPreconditioner):
    """One after another. A chain that has a permutation at one end has one at both."""

    def apply(self, x: Array, out: Array, scratch: Scratch) -> None:
        *firsts, last = self._passes
        between = scratch.like(x, self) if len(firsts) > 1 else out
        for rows in firsts:
            rows.apply(x, between)
            x = between
        last.apply(x, out)

    def _adjoint(self) -> "FactorChain":
        return FactorChain([rows.adjoint() for rows in reversed(self._passes)])


class VCycle(CsrPreconditioner):
    """Gauss-Seidel forward on the way down, and backward on the way up.

    Each level has four passes: its lower and upper solves, restriction and prolongation. The last
    pass is the coarsest level's inverse.
    """

    def apply(self, x: Array, out: Array, scratch: Scratch, at: int = 0) -> None:
        if at == len(self._passes) - 1:
            self._passes[at].apply(x, out)
            return
        lower, upper, restrict, prolong = self._passes[at : at + 4]
        rest = scratch.like(x, (self, at))
        coarse_b, coarse_x = (scratch.like(x[: restrict.rows], (self, at, i)) for i in range(2))
        lower.apply(x, out)
        upper(out, rest)  # after a forward sweep from 0, the residual is -U x
        restrict(rest, coarse_b)
        self.apply(coarse_b, coarse_x, scratch, at + 4)
        prolong(coarse_x, out, b=out)
        lower(out, rest, b=x)
        upper.apply(rest, out)

    @property
    def multiplications(self) -> int:
        """Each triangle is used twice."""
        return 3 * self.entries // 2

    @property
    def vector_entries(self) -> int:
        return 3 * super().vector_entries // 2

    def _adjoint(self) -> "VCycle":
        *levels, coarsest = (rows.adjoint() for rows in self._passes)
        return VCycle([levels[i ^ 1] for i in range(len(levels))] + [coarsest])
