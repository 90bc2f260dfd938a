"""Chooses the preconditioner for a matrix's first solve, by what each is predicted to cost."""

import math
from collections.abc import Iterator
from dataclasses import replace
from enum import Enum

import numpy as np

from ritz_solvers.adaptive import factory_for
from ritz_solvers.errors import MemoryLimitError
from ritz_solvers.krylov.config import LANES, SolverConfig
from ritz_solvers.krylov.monitor import ConvergenceMonitor
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.planner import factoriser
from ritz_solvers.planner.builder import PreconditionerBuilder
from ritz_solvers.planner.cache.forecast import LuForecast
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.cache.plans import Choice
from ritz_solvers.planner.model import costs
from ritz_solvers.preconditioners import LU, NONE
from ritz_solvers.preconditioners.ilu0 import Ilu0
from ritz_solvers.preconditioners.ilut import Ilut
from ritz_solvers.preconditioners.multigrid import Amg, Coarsening, coarsening_of, hardness_of
from ritz_solvers.preconditioners.schwarz import Schwarz
from ritz_solvers.spread.csr import SpreadCsr

# Seconds: a factorisation under the first is always taken, and one over the second never.
_TRIVIAL, _ENDLESS = 0.1, 3600.0

# The matvecs that a solve is expected to take, if it goes well.
_MATVECS_WITH_ILU = 100.0
_MATVECS_WITH_AMG = {Coarsening.CLASSICAL: 15.0, Coarsening.GIVEN: 15.0, Coarsening.LEARNED: 35.0}

# Multigrid that learns is tried only where its first solve would be this much quicker than a
# factorisation. Learning is dear, and is lost if later columns come to pay for one after all.
_LEAST_ODDS_TO_LEARN = 2.0

# A solve with multigrid on a lattice takes as long as so many matvecs of plain GMRES.
MATVECS_ON_A_LATTICE = 120.0

# ILU(0) often fails. It is tried only where it would be this much quicker than a factorisation.
_LEAST_ODDS = 10.0

# A candidate is dropped if the rest of its solve, and half of another, will take over this share of
# a factorisation's time. It first gets the smaller share, as GMRES-DR often starts slowly.
_LOSING_SHARE, _PATIENT_SHARE = 0.7, 0.03

# Besides its analyses, Schwarz is taken to cost this share of the whole matrix's factorisation.
_SCHWARZ_SHARE = 0.5

# On several ranks, multigrid or ILU(0) gives way to Schwarz if a solve would take so many matvecs.
_MOST_ON_RANKS = 400


class _LuState(Enum):
    """What the attempts at a complete factorisation have shown."""

    POSSIBLE = "it has not failed"
    TOO_LARGE = "it was refused for its size, as it may be once single precision has failed"
    FAILED = "it does not work for this matrix, so neither would those of subdomains"


class Selection:
    """The candidates for a first solve. Each is weighed only once those before it have failed."""

    def __init__(
        self, A: Operator, cache: MatrixCache, builder: PreconditionerBuilder, waiting: int
    ) -> None:
        """`waiting` counts the columns that have been asked for."""
        self._A, self._cache, self._builder, self._waiting = A, cache, builder, max(waiting, 1)
        self.passed_over: list[Choice] = []
        self._lu_state = _LuState.POSSIBLE
        self._has_tried_schwarz = False
        self.put_off: set[str] = set()
        """Candidates that were dropped only for being slow. They return if their rival fails."""
        factory = None if A.has_entries else factory_for(A, Amg.name)
        self._has_multigrid = bool(
            factory and factory.suits(A) and factory.peak_bytes(A.system.A) < cache.room
        )

    def candidates(self, hint: str = "") -> Iterator[str]:
        """Yield the preconditioners to try. `hint` is a related matrix's, or the adjoint's."""
        A = self._A
        factory = factory_for(A, hint)
        if factory and factory.is_tuning_candidate and factory.suits(A):
            yield hint
        if isinstance(A, CsrOperator):
            yield from self._in_one_process(A, hint)
        elif isinstance(A, SpreadCsr):
            yield from _over_ranks(A)
        else:
            yield from self._without_entries()

    def record_failure(self, name: str, error: Exception | None = None) -> None:
        """Note that a candidate has failed: in its set-up with `error`, or else in its solve.

        Only `lu` bears on the later candidates. A refusal for its size outlasts other failures.
        """
        if name == LU and self._lu_state is not _LuState.TOO_LARGE:
            is_too_large = isinstance(error, MemoryLimitError)
            self._lu_state = _LuState.TOO_LARGE if is_too_large else _LuState.FAILED

    def _in_one_process(self, A: CsrOperator, hint: str) -> Iterator[str]:
        quick = costs.preprocessing_seconds(A) < _TRIVIAL / 2
        limit = _ENDLESS if hint == LU else _TRIVIAL if quick else 0
        if self._cache.kept_preconditioner(LU) or (limit and self._lu_seconds() < limit):
            yield LU
        coarsening = coarsening_of(A.preconditioner_matrix)
        if coarsening in (Coarsening.LEARNED, Coarsening.UNSUITED):
            matvecs = _jacobi_matvecs(A) / 2
            if matvecs < _MATVECS_WITH_ILU and self._is_worth_trying(Ilu0.name, matvecs, odds=1.0):
                yield Ilu0.name
        if coarsening is not Coarsening.UNSUITED:
            odds = _LEAST_ODDS_TO_LEARN if coarsening is Coarsening.LEARNED else 1.0
            if self._is_worth_trying(Amg.name, matvecs_with_amg(A.preconditioner_matrix), odds):
                yield Amg.name
        if Ilu0.name not in self.put_off and self._is_worth_trying(
            Ilu0.name, _MATVECS_WITH_ILU, _LEAST_ODDS
        ):
            yield Ilu0.name
        yield from self._factorisations()
        yield from (Ilu0.name, Ilut.name, NONE)

    def _factorisations(self) -> Iterator[str]:
        """Yield `lu`, and then Schwarz, unless `lu` has shown that no factorisation will work."""
        if self._lu_state is _LuState.POSSIBLE:
            self._builder.sharpen_forecast()
        if self._lu_seconds() < _ENDLESS:
            yield LU
        if self._too_large():
            self._has_tried_schwarz = True
            self._builder.owner.preprocessed = None  # Schwarz has better use for its memory
            yield Schwarz.name
            yield from self.put_off & {Amg.name}

    def is_losing(self, name: str, monitor: ConvergenceMonitor, matvec_seconds: float) -> bool:
        """Whether a candidate's rate of convergence shows that a dearer set-up would be faster.

        That is a factorisation, or Schwarz if that is too large, or multigrid for a lattice.
        """
        if isinstance(self._A, SpreadCsr):
            is_cheap = name in (Ilu0.name, Amg.name) and not self._has_tried_schwarz
            self._has_tried_schwarz |= name == Schwarz.name
            matvecs = monitor.matvecs + monitor.matvecs_left()
            return is_cheap and monitor.matvecs > _MATVECS_WITH_ILU and matvecs > _MOST_ON_RANKS
        if not isinstance(self._A, CsrOperator):
            return name == NONE and self._loses_to_multigrid(monitor, matvec_seconds)
        spent, left = monitor.matvecs * matvec_seconds, monitor.matvecs_left() * matvec_seconds
        if spent + left < 2 * costs.preprocessing_seconds(self._A):
            return False

        def loses_to(rival: float) -> bool:
            return spent > _PATIENT_SHARE * rival and 1.5 * left + spent / 2 > _LOSING_SHARE * rival

        if (lu := self._lu_seconds()) < _ENDLESS:
            return loses_to(lu)
        is_cheap = name in (Ilu0.name, Amg.name)
        if not is_cheap or not (expected := self._too_large()) or self._has_tried_schwarz:
            return False
        schwarz = costs.set_up_seconds(self._A, Schwarz.name) + _SCHWARZ_SHARE * expected.seconds
        if loses_to(schwarz):
            self.put_off.add(name)
        return name in self.put_off

    def lu_passed_over(self) -> list[Choice]:
        """The record of the factorisation's forecast, if one has been made."""
        expected, A = self._builder.owner.forecast, self._A
        if not expected:
            return []
        fits = factoriser.fits(A, expected, self._cache.room)
        why = "it does not pay yet" if fits else "it does not fit in memory"
        return [factoriser.passed_over(A, expected, why)]

    def _without_entries(self) -> Iterator[str]:
        """Yield an operator's candidates: none, and on a large lattice multigrid once it pays."""
        if self._has_multigrid:
            if NONE not in self.put_off:
                yield NONE
            self._has_multigrid = False
            yield Amg.name
        yield NONE

    def _loses_to_multigrid(self, monitor: ConvergenceMonitor, matvec_seconds: float) -> bool:
        if not self._has_multigrid:
            return False
        A, left, lanes = self._A, monitor.matvecs_left(), min(self._waiting, LANES)
        config = SolverConfig(preconditioner=NONE, m=10, single=True, lanes=lanes)
        batched = costs.matvec_seconds(A, None, config)
        # As against a factorisation, half a column more than those that wait is counted on.
        later = (self._waiting - 0.5) * (monitor.matvecs + left) * batched
        multigrid = (self._waiting + 0.5) * MATVECS_ON_A_LATTICE * batched
        multigrid += costs.set_up_seconds(A, Amg.name)
        if left * matvec_seconds + later > multigrid:
            self.put_off.add(NONE)
        return NONE in self.put_off

    def _is_worth_trying(self, name: str, matvecs: float, odds: float) -> bool:
        """Whether a candidate that goes well would serve the waiting columns sooner than `lu`.

        Finding out takes one solve, which must cost under 1 / `odds` of the factorisation.
        """
        A, lanes = self._A, min(self._waiting, LANES)
        config = SolverConfig(preconditioner=name, m=10, single=lanes > 1, lanes=lanes)
        column, lone = (_column_seconds(A, c, matvecs) for c in (config, replace(config, lanes=1)))
        set_up = costs.set_up_seconds(A, name)
        seconds = max(set_up + self._waiting * column, odds * (set_up + lone))
        if seconds < 2 * costs.preprocessing_seconds(A):  # less than any factorisation
            return True
        expected = self._usable_forecast()
        solves = self._waiting * expected.column_seconds(self._waiting) if expected else 0
        if not expected or seconds < expected.seconds + solves:
            return True
        choice = Choice(
            name=name,
            outcome="passed over",
            detail="lu is predicted to be faster",
            predicted_seconds=set_up,
            predicted_column_seconds=column,
        )
        self.passed_over.append(choice)
        return False

    def _too_large(self) -> LuForecast | None:
        """The forecast of a factorisation that is not usable, but might work on subdomains."""
        return None if self._lu_state is _LuState.FAILED else self._builder.owner.forecast

    def _lu_seconds(self) -> float:
        expected = self._usable_forecast()
        return expected.seconds + expected.lone_seconds if expected else math.inf

    def _usable_forecast(self) -> LuForecast | None:
        expected = self._builder.forecast() if self._lu_state is _LuState.POSSIBLE else None
        fits = expected and factoriser.fits(self._A, expected, self._cache.room)
        return expected if fits else None


def matvecs_with_amg(A: CsrOperator) -> float:
    """The matvecs that a solve is expected to take, for a matrix that multigrid suits."""
    coarsening = coarsening_of(A)
    hardness = 1.0 if coarsening is Coarsening.CLASSICAL else hardness_of(A)
    return _MATVECS_WITH_AMG[coarsening] * hardness


def _over_ranks(A: SpreadCsr) -> Iterator[str]:
    """The candidates for a spread matrix, which has no factorisation to weigh them against."""
    if (factory := factory_for(A, Amg.name)) and factory.suits(A):
        yield Amg.name
    elif _jacobi_matvecs(A) / 2 < _MATVECS_WITH_ILU:
        yield Ilu0.name
    yield from (Schwarz.name, Ilu0.name, Ilut.name, NONE)


def _column_seconds(A: Operator, config: SolverConfig, matvecs: float) -> float:
    """The time for a column, if the preconditioner takes as long as the rest of a matvec."""
    iteration = 2 * matvecs * costs.matvec_seconds(A, None, config)
    return iteration + costs.column_seconds(A, direct=False)


def _jacobi_matvecs(A: CsrOperator | SpreadCsr) -> float:
    """The matvecs for eight digits, at the rate of a few minimal-residual steps with Jacobi.

    They soon slow down, unless the matrix is well conditioned, as a mass matrix is.
    """
    if not A.vectors.everywhere((diagonal := A.diagonal()).all()):
        return math.inf
    scale, r = 1 / np.sqrt(abs(diagonal)), A.vectors.random(1, A.n, A.dtype)[0]
    inner, product, rate = 1 / (diagonal * scale), np.empty_like(r), 0.0
    for _ in range(8):
        A.apply(r * inner, product)
        product *= scale
        before = A.vectors.norm(r)
        step = -A.vectors.dot(product, r) / A.vectors.dot(product, product)
        rate = A.vectors.add_multiple(r, step, product) / before
        if not 1e-10 < rate < 0.8:
            break
    return 8 / -math.log10(rate + 1e-10) if rate < 0.8 else math.inf
