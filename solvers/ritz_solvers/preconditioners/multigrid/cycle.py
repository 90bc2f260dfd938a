"""The V-cycle."""

from ritz_solvers.base.arrays import Array, Scratch
from ritz_solvers.operators.triple_factor import TripleFactor
from ritz_solvers.preconditioners.chain import CsrPreconditioner


class VCycle(CsrPreconditioner):
    """A V-cycle with forward Gauss-Seidel on the way down, and backward on the way up.

    Each level has four factors: its lower and upper solves, restriction and prolongation. The last
    pass is the coarsest level's inverse.
    """

    def apply(self, x: Array, out: Array, scratch: Scratch, at: int = 0) -> None:
        if at == len(self._factors) - 1:
            self._factors[at].apply(x, out)
        else:
            self._visit(x, out, scratch, at)

    def _visit(self, x: Array, out: Array, scratch: Scratch, at: int) -> None:
        """Smooth on the level whose factors begin here, correct from the next, and smooth again."""
        lower, upper, restrict, prolong = self._factors[at : at + 4]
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
        """The multiplications in a cycle, which uses each triangle twice."""
        return 3 * self.entries // 2

    @property
    def vector_entries(self) -> int:
        return 3 * super().vector_entries // 2

    def _adjoint(self) -> "VCycle":
        *levels, coarsest = self._adjoint_factors()
        return VCycle([levels[i ^ 1] for i in range(len(levels))] + [coarsest])


class SymmetricVCycle(VCycle):
    """The V-cycle of a real, symmetric system, with its rows in triples and in single precision."""

    kind, is_single = TripleFactor, True

    @property
    def multiplications(self) -> int:
        """The multiplications in a cycle. A triple's three take as long as one, and count so."""
        return super().multiplications // 3

    def _adjoint(self) -> "VCycle":
        return self
