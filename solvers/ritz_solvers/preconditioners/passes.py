"""Preconditioners that are passes over sparse matrices: a chain of factors, and a V-cycle."""

from typing import Self

from ritz_solvers.arrays import Array, Scratch
from ritz_solvers.operators.rows import Rows
from ritz_solvers.preconditioners.base import Preconditioner


class Passes(Preconditioner):
    def __init__(self, passes: list[Rows]) -> None:
        self._passes = passes

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        parts: dict[int, dict[str, Array]] = {}
        for name, array in arrays.items():
            number, _, part = name.partition("-")
            parts.setdefault(int(number), {})[part] = array
        return cls([Rows(**parts[number]) for number in sorted(parts)])

    @property
    def arrays(self) -> dict[str, Array]:
        numbered = enumerate(self._passes)
        return {f"{i}-{part}": a for i, rows in numbered for part, a in rows.arrays.items()}

    @property
    def nbytes(self) -> int:
        return sum(rows.nbytes for rows in self._passes)

    @property
    def entries(self) -> int:
        return sum(len(rows.arrays["values"]) + rows.rows for rows in self._passes)


class Factors(Passes):
    """One after another. A chain that has a permutation at one end has one at both."""

    def apply(self, x: Array, out: Array, scratch: Scratch) -> None:
        *firsts, last = self._passes
        between = scratch.like(x, self) if len(firsts) > 1 else out
        for rows in firsts:
            rows.apply(x, between)
            x = between
        last.apply(x, out)

    def _adjoint(self) -> "Factors":
        return Factors([rows.adjoint() for rows in reversed(self._passes)])


class VCycle(Passes):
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

    def _adjoint(self) -> "VCycle":
        *levels, coarsest = (rows.adjoint() for rows in self._passes)
        return VCycle([levels[i ^ 1] for i in range(len(levels))] + [coarsest])
