"""Algebraic multigrid: classical for scalar problems, and smoothed aggregation for systems."""

from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array, Scratch
from ritz_solvers.base.stepwise import Stepwise, completed
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.preconditioners.base import Factory, Preconditioner, SetupError, SetUpRequest
from ritz_solvers.preconditioners.multigrid import learning, pieces
from ritz_solvers.preconditioners.multigrid.boundary import definite_form
from ritz_solvers.preconditioners.multigrid.classical import classical
from ritz_solvers.preconditioners.multigrid.coarsest import COARSEST
from ritz_solvers.preconditioners.multigrid.cycle import SymmetricVCycle, VCycle
from ritz_solvers.preconditioners.multigrid.estimates import (
    is_plane_system,
    is_system,
    peak_bytes,
    suits_multigrid,
)
from ritz_solvers.preconditioners.multigrid.hardness import hardness_of
from ritz_solvers.preconditioners.multigrid.pieces import Steps
from ritz_solvers.preconditioners.multigrid.smoothed import SmoothedAggregation

__all__ = ["Amg", "Coarsening", "coarsening_of", "hardness_of", "warm_up"]

# The transfers of smoothed aggregation, and their set-up, take so many times the near-null vectors.
_AGGREGATION_COPIES = 30

# Learning holds so many times its vectors.
_LEARNING_COPIES = 11

# About how many pieces set-up takes for each piece's worth of the matrix's entries, and besides.
_PIECES_PER_WORK, _PIECES_BESIDES = 16, 40


class Coarsening(Enum):
    """How the coarse levels of a matrix are built."""

    CLASSICAL = "Ruge-Stueben, for a scalar diffusion"
    GIVEN = "smoothed aggregation, from the user's near-null vectors"
    LEARNED = "smoothed aggregation, from eigenvectors of a definite system"
    UNSUITED = "Ruge-Stueben, which is not expected to work"


_coarsenings: WeakKeyDictionary[CsrOperator, Coarsening] = WeakKeyDictionary()


def coarsening_of(A: CsrOperator) -> Coarsening:
    """The coarsening that suits a matrix, which is worked out once."""
    if A.near_null is not None:
        return Coarsening.GIVEN
    if A not in _coarsenings:
        entries, is_large = A.to_scipy(), A.n > 4 * COARSEST
        if suits_multigrid(entries):
            learns = is_large and is_plane_system(entries) and bool(definite_form(A))
            _coarsenings[A] = Coarsening.LEARNED if learns else Coarsening.CLASSICAL
        else:
            learns = is_large and bool(definite_form(A)) and is_system(entries)
            _coarsenings[A] = Coarsening.LEARNED if learns else Coarsening.UNSUITED
    return _coarsenings[A]


@dataclass(frozen=True)
class Amg(Factory):
    """One V-cycle, of the `Coarsening` that suits the matrix."""

    name = "amg"
    set_up_steps = 50
    is_tuning_candidate = suits_cg = True

    def build(self, A: Operator) -> Stepwise[VCycle]:
        return _with_progress(matrix := self.as_csr(A), _cycle(matrix, None))

    def build_for(self, A: Operator, request: SetUpRequest) -> Stepwise[Preconditioner]:
        work = _with_progress(matrix := self.as_csr(A), _cycle(matrix, request.eigenvectors))
        return request.claimed(self.peak_bytes(A), self.name, work)

    def can_improve(self, A: Operator) -> bool:
        coarsening = coarsening_of(matrix := self.as_csr(A))
        is_given = coarsening is Coarsening.GIVEN and A.n > COARSEST and matrix.may_be_definite
        return is_given or coarsening is Coarsening.LEARNED

    def improved(
        self, A: Operator, M: Preconditioner, subspace: Eigenspace | None, request: SetUpRequest
    ) -> Stepwise[Preconditioner]:
        matrix = definite_form(self.as_csr(A))
        assert matrix
        work = learning.relearned(matrix, M, request.eigenvectors, subspace)
        return request.claimed(2 * self.peak_bytes(A), self.name, _with_progress(matrix, work))

    def restore(self, A: Operator, arrays: dict[str, Array]) -> VCycle:
        in_triples = any(name.endswith("members") for name in arrays)
        return (SymmetricVCycle if in_triples else VCycle).from_arrays(arrays)

    def peak_bytes(self, A: Operator) -> int:
        matrix, vectors = self.as_csr(A), 0
        if matrix.near_null is not None:
            vectors = _AGGREGATION_COPIES * matrix.near_null.nbytes
        elif coarsening_of(matrix) is Coarsening.LEARNED:
            vectors = (_LEARNING_COPIES * learning.VECTORS * A.n + pieces.WORK) * A.dtype.itemsize
            vectors += 0 if matrix.may_be_definite else matrix.values.nbytes
        return peak_bytes(matrix.to_scipy()) + vectors

    def set_up_cost(self, A: Operator) -> float:
        cost = super().set_up_cost(A)
        if isinstance(A, CsrOperator) and coarsening_of(B := self.as_csr(A)) is Coarsening.LEARNED:
            cost += learning.STEPS_AN_UNKNOWN * hardness_of(B) * A.n
        return cost

    def suits(self, A: Operator) -> bool:
        is_csr = isinstance(A, CsrOperator)
        return is_csr and coarsening_of(self.as_csr(A)) is not Coarsening.UNSUITED


def _with_progress(A: CsrOperator, work: Steps[VCycle]) -> Stepwise[VCycle]:
    if A.entries >= 2**31 - 1:
        raise SetupError("amg takes at most 2^31 entries")
    return pieces.with_progress(work, _PIECES_PER_WORK * A.entries / pieces.WORK + _PIECES_BESIDES)


def _cycle(A: CsrOperator, eigenvectors: Eigenspace | None) -> Steps[VCycle]:
    if (B := learning.given_vectors(A)) is not None and A.n > COARSEST:
        levels = SmoothedAggregation(A.to_scipy(), definite=A.may_be_definite)
        yield from levels.start()
        return (yield from levels.cycle(B, B.shape[1]))
    if coarsening_of(A) is Coarsening.LEARNED and (definite := definite_form(A)):
        with suppress(SetupError):
            return (yield from learning.learned(definite, eigenvectors))
    return (yield from classical(A.to_scipy()))


def warm_up() -> None:
    """Compile the kernels of the set-up and of the triples, or load them from disk."""
    n = 10 * COARSEST
    line = sp.diags_array([-1.0, 2.01, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    for dtype in (np.complex128, np.float64):
        A = CsrOperator.from_matrix((line - 0.01 * sp.eye_array(n, k=1)).astype(dtype))
        completed(Amg().build(A))
        A = CsrOperator.from_matrix(line.astype(dtype)).with_hints(np.ones((1, n), dtype), None)
        M = completed(Amg().build(A))
    for kind in (np.float64, np.float32):
        for width in (1, 8):
            M.apply(x := np.ones((n, width), kind), np.empty_like(x), Scratch())
    A.apply_lanes(x, y := np.empty(x.shape))
    A.vectors.lane_inner_products(x[None], y)
    A.vectors.lane_combine(y, np.ones(8), x[None], np.ones((1, 8)))
