"""The levels of smoothed aggregation, for given near-null vectors."""

from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.direct.graph import node_numbers
from ritz_solvers.operators.csr_factor import BACKWARD, FORWARD, CsrFactor
from ritz_solvers.operators.triple_factor import TripleFactor, triples_of
from ritz_solvers.preconditioners.base import SetupError, full_diagonal
from ritz_solvers.preconditioners.chain import Factor
from ritz_solvers.preconditioners.multigrid.aggregation import Aggregates
from ritz_solvers.preconditioners.multigrid.coarsest import (
    COARSEST,
    check_coarsening,
    coarse_diagonal,
    coarsest_factors,
)
from ritz_solvers.preconditioners.multigrid.cycle import SymmetricVCycle, VCycle
from ritz_solvers.preconditioners.multigrid.pieces import Steps

# A diagonal within this factor of 1 leaves room in single precision, a few penalties aside.
_RANGE, _PENALTY = 1e15, 1e32


class SmoothedAggregation:
    """Builds V-cycles for one matrix. They share its finest aggregates and smoother."""

    def __init__(self, A: Any, *, definite: bool) -> None:
        """A real, definite A gets a `SymmetricVCycle`, if it fits single precision."""
        self._A, self._diagonal = A, full_diagonal(A, "amg")
        least, typical, most = np.percentile(abs(self._diagonal), [0, 50, 100])
        fits = least > 1 / _RANGE and typical < _RANGE and most < _PENALTY
        self._in_triples = definite and fits and A.dtype.kind != "c"
        self._smoother: list[Factor] = []

    def start(self) -> Steps[float]:
        """Set the finest level up. Returns the mean number of unknowns in its aggregates."""
        nodes = node_numbers(self._A)
        yield
        self._finest = yield from Aggregates.of(self._A, self._diagonal, nodes)
        self._members = triples_of(nodes)
        self._smoother = yield from self._smoothing(self._A, self._diagonal, self._members)
        return self._finest.mean_size

    def cycle(self, B: Array, width: int) -> Steps[VCycle]:
        """The cycle that takes `width` directions of the columns B on each aggregate."""
        if not B.any():
            raise SetupError("amg cannot use near_null, as it is zero")
        B = B.astype(self._A.dtype, copy=False)
        factors, level, sizes = [*self._smoother], self._finest, abs(self._diagonal)
        while True:
            R, P, A, B = yield from level.coarsen(B, width)
            check_coarsening(P)
            factors.append(self._product(P, self._members if level is self._finest else None))
            yield
            del P
            factors.insert(-1, self._product(R))
            yield
            R.data = abs(R.data) ** 2
            diagonal = coarse_diagonal(A, sizes := R @ sizes)
            if len(diagonal) <= COARSEST:
                break
            level = yield from Aggregates.of(
                A, diagonal, np.arange(len(B), dtype=np.int32) // width
            )
            factors += yield from self._smoothing(A, diagonal, None)
        if self._in_triples:
            return SymmetricVCycle(factors + coarsest_factors(A, diagonal, sizes, TripleFactor))
        return VCycle(factors + coarsest_factors(A, diagonal, sizes, CsrFactor))

    def _smoothing(self, A: Any, diagonal: Array, members: Array | None) -> Steps[list[Factor]]:
        factors: list[Factor] = []
        for order in (FORWARD, BACKWARD):
            if self._in_triples:
                factors.append(TripleFactor.solving(A, order, diagonal, members))
            else:
                factors.append(CsrFactor.solving(A, order, diagonal))
            yield
        return factors

    def _product(self, A: Any, members: Array | None = None) -> Factor:
        return TripleFactor.of(A, members) if self._in_triples else CsrFactor.of(A.copy())
