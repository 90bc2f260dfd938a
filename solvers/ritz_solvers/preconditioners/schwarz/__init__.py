"""Overlapping domain decomposition, for waves, flow and saddle points whose factors do not fit."""

from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from ritz_solvers import direct
from ritz_solvers.base.arrays import Array
from ritz_solvers.base.stepwise import Stepwise, spanning
from ritz_solvers.direct import rounding
from ritz_solvers.operators import Operator
from ritz_solvers.preconditioners.base import Factory, Preconditioner, SetupError, SetUpRequest
from ritz_solvers.preconditioners.lu import Lu
from ritz_solvers.preconditioners.schwarz.real_form import OnBothParts, real_form
from ritz_solvers.preconditioners.schwarz.subdomains import Decomposition, Subdomain
from ritz_solvers.preconditioners.schwarz.sweep import SchwarzSweep

T = TypeVar("T")

# The share of the free memory that the factors may take. The iteration needs the rest.
_SHARE = 0.65

# A part is not cut any further once it has so few unknowns, or there are so many parts.
_SMALLEST_PART, _MOST_PARTS = 200, 256

# An ungauged curl-curl operator has pivots that are mere noise, which would magnify the rounding of
# the factors beyond repair. So its diagonal is raised by this share.
_RAISED = 1e-10


class _Precision(Enum):
    DOUBLE = "double"
    SINGLE = "single"
    ROUNDED = "computed in double, for the tiny pivots of a curl-curl operator, and kept in single"
    RAISED = "the same, with the diagonal raised, for a singular one"

    @property
    def is_rounded(self) -> bool:
        return self in (_Precision.ROUNDED, _Precision.RAISED)


class _Indefinite(Exception):
    """The real form of a matrix is not definite, and so cannot stand in for it."""


@dataclass(frozen=True)
class Schwarz(Factory):
    """Multiplicative Schwarz (Smith, Bjorstad and Gropp, 1996), with each subdomain factorised.

    The parts are halved until their factors fit in memory. A matrix with a `real_form` is replaced
    by that. Both that and a curl-curl operator are left whole if they fit.
    """

    parts: int = 4
    """The number of subdomains to start from."""

    name = "schwarz"
    set_up_steps = 500

    def build(self, A: Operator) -> Stepwise[Preconditioner]:
        return self.build_for(A, SetUpRequest())

    def build_for(self, A: Operator, request: SetUpRequest) -> Stepwise[Preconditioner]:
        """Keep the factors in single precision, unless the request is for exact ones."""
        matrix, working = self.as_csr(A).to_scipy(), self.peak_bytes(A)
        if not request.exact and (real := real_form(matrix)) is not None:
            with suppress(_Indefinite, direct.SingularError):
                set_up = _SetUp(request, working * 3 // 4, must_be_definite=True)
                return OnBothParts((yield from set_up.sweep(real, 1)))
            del real
        try:
            return (yield from _SetUp(request, working).sweep(matrix, self.parts))
        except direct.SingularError:
            raise SetupError("schwarz finds a subdomain singular", "try ilut or lu") from None

    def restore(self, A: Operator, arrays: dict[str, Array]) -> Preconditioner:
        matrix = self.as_csr(A).to_scipy()
        if "real" in arrays:
            return OnBothParts(SchwarzSweep.from_arrays(real_form(matrix), arrays))
        return SchwarzSweep.from_arrays(matrix, arrays)

    def peak_bytes(self, A: Operator) -> int:
        """The memory of the partition and the analyses. The factors' is known only after those."""
        return Lu().peak_bytes(A)


@dataclass(frozen=True)
class _SetUp:
    """The stages of one set-up, each of which claims its memory first."""

    request: SetUpRequest
    working: int
    """The bytes that partitioning or analysing the whole matrix takes."""
    must_be_definite: bool = False

    def sweep(self, A: Any, parts: int) -> Stepwise[SchwarzSweep]:
        cut = yield from spanning(self._claimed(_cut(A, parts)), 0.0, 0.1)
        if self.must_be_definite and not cut.is_symmetric:
            raise _Indefinite
        if self.request.exact:
            return (yield from self._fitted(cut, _Precision.DOUBLE))
        least = len(cut.parts)
        with suppress(direct.PrecisionError):
            return (yield from self._fitted(cut, _Precision.SINGLE))
        if len(cut.parts) == least > 1:  # with such tiny pivots, every cut costs many iterations
            cut.join()
        with suppress(direct.PrecisionError):
            return (yield from self._fitted(cut, _Precision.ROUNDED))
        return (yield from self._fitted(cut, _Precision.RAISED))

    def _claimed(self, work: Stepwise[T], nbytes: int = 0) -> Stepwise[T]:
        return self.request.claimed(nbytes or self.working, Schwarz.name, work)

    def _fitted(self, cut: Decomposition, precision: _Precision) -> Stepwise[SchwarzSweep]:
        """Halve the parts until the factors take no more than their share, and compute those."""
        while True:
            count = len(cut.parts)
            is_finest = count >= _MOST_PARTS or cut.A.shape[0] < 2 * _SMALLEST_PART * count
            for sample in max(count // 8, 1), count:  # a few show soon enough if they are too large
                analysis = self._claimed(cut.analysed(sample))
                plan = yield from spanning(analysis, 0.1, 0.4 if sample == count else 0.1)
                kept, passing = _bytes(cut, plan, precision)
                peak = kept + passing + 2 * self.working // (count + 1)
                if not (fits := is_finest or max(kept / _SHARE, peak) <= self.request.room):
                    break
            if fits:
                work = self._claimed(self._factorised(cut, plan, precision), peak)
                return (yield from spanning(work, 0.4, 1.0))
            yield from spanning(self._claimed(cut.halve()), 0.1, 0.1)

    def _factorised(
        self, cut: Decomposition, plan: list[Subdomain], precision: _Precision
    ) -> Stepwise[SchwarzSweep]:
        """Factorise the subdomains. Their matrices are formed again, to hold one at a time."""
        factors = []
        for number, (subdomain, analysis, _) in enumerate(plan):
            low, high = number / len(plan), (number + 1) / len(plan)
            matrix = cut.matrix(subdomain)
            matrix = _raised(matrix) if precision is _Precision.RAISED else matrix
            scaled = yield from spanning(direct.scale(matrix), low, low)
            work = direct.factorise(
                scaled,
                analysis,
                single=precision is _Precision.SINGLE,
                rounded=precision.is_rounded and scaled.fits_single,
                strict=precision is _Precision.ROUNDED,
            )
            factors.append((yield from spanning(work, low, high)))
            if self.must_be_definite and factors[-1].kind != "Cholesky":
                raise _Indefinite
        return SchwarzSweep(cut.A, [part.unknowns for part in plan], factors)


def _cut(A: Any, parts: int) -> Stepwise[Decomposition]:
    cut = yield from spanning(Decomposition.of(A), 0.0, 0.3)
    for _ in range(min(parts - 1, A.shape[0] // (2 * _SMALLEST_PART)).bit_length()):
        yield from spanning(cut.halve(), 0.3, 0.3)
    return cut


def _raised(A: Any) -> Any:
    rows = np.repeat(np.arange(A.shape[0], dtype=A.indices.dtype), np.diff(A.indptr))
    values = A.data.copy()
    values[A.indices == rows] *= 1 + _RAISED
    return sp.csr_array((values, A.indices, A.indptr), A.shape)


def _bytes(cut: Decomposition, plan: list[Subdomain], precision: _Precision) -> tuple[int, int]:
    """What all subdomains keep if they are like these, and what the largest takes in passing."""
    item, count = cut.A.dtype.itemsize, len(cut.parts)
    entry = item if precision is _Precision.DOUBLE else item // 2
    kept = passing = 0
    for unknowns, analysis, triangles in plan:
        kept += (
            entry * triangles * analysis.entries + 2 * analysis.nbytes + 3 * item * len(unknowns)
        )
        if precision.is_rounded:
            excess = rounding.peak_entries(analysis) - analysis.entries
            passing = max(passing, entry * triangles * excess)
    couplings = cut.A.nnz * (item + 4) // 2 if count > 1 else 0
    return kept * count // len(plan) + couplings, passing
