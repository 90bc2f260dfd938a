"""Classical multigrid for a spread matrix.

Every level is again a spread matrix, until one is small enough for each rank to have whole. The
smoother is Gauss-Seidel within a rank, and damped Jacobi between ranks.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array, Scratch
from ritz_solvers.base.stepwise import Stepwise, spanning
from ritz_solvers.operators import Operator
from ritz_solvers.operators.csr_factor import BACKWARD, FORWARD, CsrFactor
from ritz_solvers.preconditioners import Preconditioner, SetUpRequest
from ritz_solvers.preconditioners.base import full_diagonal
from ritz_solvers.preconditioners.multigrid import Amg, pieces
from ritz_solvers.preconditioners.multigrid.classical import classical
from ritz_solvers.preconditioners.multigrid.coarsest import coarse_diagonal
from ritz_solvers.preconditioners.multigrid.cycle import VCycle
from ritz_solvers.preconditioners.multigrid.estimates import suits_multigrid
from ritz_solvers.spread.coarsening import coarse_matrix, transfers
from ritz_solvers.spread.csr import SpreadCsr
from ritz_solvers.spread.matrix import Coupling, SpreadMatrix
from ritz_solvers.spread.preconditioner import Padded, SpreadFactory
from ritz_solvers.spread.rows import shifted

# A level is gathered on every rank once it has no more unknowns than this,
_MOST_GATHERED = 3000
# or once some rank has fewer rows than this.
_FEWEST_ROWS = 100


class SpreadAmg(SpreadFactory):
    """Builds one V-cycle of classical multigrid across the ranks."""

    name, set_up_steps = Amg.name, Amg.set_up_steps
    is_tuning_candidate = suits_cg = True

    def build_for(self, A: Operator, request: SetUpRequest) -> Stepwise[Preconditioner]:
        return request.claimed(self.peak_bytes(A), self.name, _cycle(self.as_spread(A)))

    def suits(self, A: Operator) -> bool:
        A = self.as_spread(A)
        suits = suits_multigrid(A.matrix.own, A.matrix.coupling.entries.sum(axis=1))
        return bool(A.ranks.sum(suits) > A.ranks.count / 2)

    def peak_bytes(self, A: Operator) -> int:
        return (A.dtype.itemsize + 4) * (2 * A.entries + 14 * A.n + pieces.WORK)


class _Coupled(CsrFactor):
    """A pass over a rank's own block. Its product, but not its solve, adds a coupling's too."""

    coupling: Coupling

    @classmethod
    def of_parts(cls, own: CsrFactor, coupling: Coupling) -> Self:
        factor = cls(*own.arrays.values())
        factor.coupling = coupling
        return factor

    def __call__(self, x: Array, out: Array, b: Array | None = None) -> None:
        with self.coupling.adding(x, out):
            super().__call__(x, out, b)

    def adjoint(self) -> Self:
        return self.of_parts(super().adjoint(), self.coupling.adjoint())


class _SpreadVCycle(VCycle):
    """A V-cycle over the spread levels. Below those, each rank runs the same whole one."""

    def __init__(self, factors: Sequence[Any], last: SpreadMatrix, whole: Preconditioner) -> None:
        super().__init__(factors)
        self._last, self._whole = last, whole

    def apply(self, x: Array, out: Array, scratch: Scratch, at: int = 0) -> None:
        if at < len(self._factors):
            self._visit(x, out, scratch, at)
            return
        A = self._last
        b, e = scratch.of((2, int(A.starts[-1]), x.shape[1]), x.dtype, (self, "whole"))
        A.ranks.join(x, A.starts, b)
        self._whole.apply(b, e, scratch)
        out[:] = e[A.first : A.first + len(out)]

    @property
    def entries(self) -> int:
        return super().entries + self._whole.entries

    def _adjoint(self) -> "_SpreadVCycle":
        factors = self._adjoint_factors()
        swapped = [factors[i ^ 1] for i in range(len(factors))]
        return _SpreadVCycle(swapped, self._last, self._whole.adjoint)


def _cycle(operator: SpreadCsr) -> Stepwise[Preconditioner]:
    """Coarsen across the ranks, then gather the last level and coarsen it on each alike."""
    A, ranks = operator.matrix, operator.ranks
    factors: list[CsrFactor] = []
    done = 0.0
    with ranks.together():
        diagonal = full_diagonal(A.own, Amg.name)
    sizes = abs(diagonal)
    while A.starts[-1] > _MOST_GATHERED and np.diff(A.starts).min() >= _FEWEST_ROWS:
        R, P = yield from spanning(transfers(A, diagonal, finest=not factors), done, done)
        factors += _smoother(A, diagonal)
        factors += [_Coupled.of_parts(CsrFactor.sharing(T.own), T.coupling) for T in (R, P)]
        halfway = (1 + done) / 2
        A = yield from spanning(coarse_matrix(R, A, P), done, halfway)
        done = halfway
        with ranks.together():
            sizes = abs(R.own) @ sizes
            diagonal = coarse_diagonal(A.own, sizes)
    rows, all_sizes = zip(*ranks.of_all((A.rows_at(slice(None)), sizes)), strict=True)
    steps = classical(sp.vstack(rows, format="csr"), np.concatenate(all_sizes) if factors else None)
    cycle = yield from spanning(ranks.in_step(pieces.with_progress(steps, 10)), done, 1.0)
    return Padded(operator, _SpreadVCycle(factors, A, cycle))


def _smoother(A: SpreadMatrix, diagonal: Array) -> list[CsrFactor]:
    """The two triangles. Their diagonal has half of the couplings to other ranks added to it.

    Without that, two points that face each other across an edge would swap their errors (Baker,
    Falgout, Kolev and Yang, 2011).
    """
    entries, finite = A.coupling.entries, np.where(np.isfinite(diagonal), diagonal, 0)
    added = np.sign(finite) * abs(entries).sum(axis=1) / 2
    rest = shifted(sp.diags_array(added).tocsr(), A.first, entries.shape[1]) - entries
    coupling = Coupling(A.ranks, A.starts, rest)
    triangles = (CsrFactor.solving(A.own, order, diagonal + added) for order in (FORWARD, BACKWARD))
    return [_Coupled.of_parts(triangle, coupling) for triangle in triangles]
