"""Decides when a preconditioner for each shift is faster than one Krylov space for all."""

import math

from ritz_solvers.adaptive import factory_for
from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.krylov.config import LANES, SolverConfig
from ritz_solvers.krylov.monitor import ConvergenceMonitor
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.operators.wilson import WilsonOperator
from ritz_solvers.planner.builder import PreconditionerBuilder
from ritz_solvers.planner.cache.shifted import ShiftedSystems
from ritz_solvers.planner.model import costs, footprint
from ritz_solvers.planner.selection import MATVECS_ON_A_LATTICE, matvecs_with_amg
from ritz_solvers.preconditioners import NONE, PRECONDITIONERS
from ritz_solvers.preconditioners.multigrid import Amg, Coarsening, coarsening_of

# Solves in one Krylov space that take less than this in all, in seconds, are not worth replacing.
_TRIVIAL = 1.0

# The Krylov space first gets this share of its rival's time, as GMRES-DR often starts slowly.
_PATIENT_SHARE = 0.1

# A matvec with multigrid takes as long as so many of plain GMRES.
_COST_OF_AMG = 2

# The matvecs of an average mass, even-odd reduced, over those of the lightest on the whole lattice.
_REDUCED_SHARE = 0.3

# The share of multigrid's set-up that another mass has to repeat.
_SHARED_SET_UP = 0.25


class SeparateShifts:
    """Follows one column's solve in one Krylov space, and weighs it against separate solves."""

    def __init__(
        self, A: Operator, systems: ShiftedSystems, cancellation: Cancellation, waiting: int
    ) -> None:
        """`waiting` counts the columns that have been asked for, with this one."""
        self._A, self._systems, self._cancellation = A, systems, cancellation
        self._waiting, self._counted = waiting, 0
        m = (30 + len(systems.shifts)) * A.n // A.system.A.n  # one Krylov space is not reduced
        config = SolverConfig(preconditioner=NONE, m=m, lanes=1)
        self._matvec_seconds = costs.matvec_seconds(A, None, config)

    def are_faster(self, matvecs: int, monitor: ConvergenceMonitor) -> bool:
        """Whether to change over, after so many matvecs. Call it once a cycle."""
        systems, left = self._systems, min(monitor.matvecs_left(), 10.0 * matvecs)
        systems.seconds_together += (matvecs - self._counted) * self._matvec_seconds
        self._counted, whole = matvecs, matvecs + left
        # The time that has gone counts too: there may be as many columns to come as have been.
        coming = (left + (self._waiting - 1) * whole) * self._matvec_seconds
        together = systems.seconds_together + coming
        if together > _TRIVIAL:
            set_up, column = self._costs_apart(together, whole)
            is_cheaper = column < whole * self._matvec_seconds / 2
            is_due = systems.seconds_together > _PATIENT_SHARE * set_up / self._waiting
            systems.are_separate |= (
                is_cheaper and is_due and together > set_up + self._waiting * column
            )
        return systems.are_separate

    def _costs_apart(self, together: float, matvecs: float) -> tuple[float, float]:
        """The seconds to set all shifts up, and to solve a column that takes so many matvecs here.

        A forecast of `lu` is made only once the time `together` is worth it.
        """
        A, systems = self._A, self._systems
        if isinstance(A, WilsonOperator):
            return self._costs_of_masses(A, matvecs)
        if together < 2 * len(systems.shifts) * costs.preprocessing_seconds(A):
            return math.inf, math.inf
        systems.costs_apart = systems.costs_apart or self._costs_of_matrices()
        return systems.costs_apart

    def _costs_of_masses(self, A: WilsonOperator, matvecs: float) -> tuple[float, float]:
        """`_costs_apart` for masses: each is reduced and batched, and they may share multigrid."""
        count, lanes = len(self._systems.shifts), min(self._waiting, LANES // 2)
        config = SolverConfig(preconditioner=NONE, m=10, single=True, lanes=lanes)
        each = count * costs.matvec_seconds(A, None, config)
        plain = matvecs * (_REDUCED_SHARE if A.even_odd else 1)
        first = count * plain * self._matvec_seconds * A.system.A.n / A.n  # by GMRES-DR
        ways = [(first, plain * each, count * footprint.FIRST_SOLVE * A.system.A.n * 8)]
        if (factory := factory_for(A, Amg.name)) and factory.suits(A):
            set_up = costs.set_up_seconds(A, Amg.name) * (1 + _SHARED_SET_UP * (count - 1))
            ways.append((set_up, MATVECS_ON_A_LATTICE * each, count * factory.peak_bytes(A) // 2))
        room = self._systems.owner.room - footprint.solving(A, config)
        return self._cheapest(ways, room - 3 * count * A.stencil.site_bytes // 2)

    def _costs_of_matrices(self) -> tuple[float, float]:
        """`_costs_apart` for sparse matrices: each is factorised, or has multigrid."""
        systems, ways = self._systems, []
        A, _, cache = systems.system(max(systems.shifts, key=lambda s: (bool(s.imag), s.real)))
        assert isinstance(A, CsrOperator)
        if lu := PreconditionerBuilder(A, cache, self._cancellation).forecast():
            ways.append((lu.seconds, lu.column_seconds(self._waiting), lu.nbytes))
        if _has_reliable_amg(A):
            config = SolverConfig(preconditioner=NONE, m=10, lanes=1)
            column = _COST_OF_AMG * matvecs_with_amg(A) * costs.matvec_seconds(A, None, config)
            nbytes = PRECONDITIONERS[Amg.name].peak_bytes(A)
            ways.append((costs.set_up_seconds(A, Amg.name), column, nbytes))
        count = len(systems.shifts)
        for_all = [(count * set_up, count * each, count * size) for set_up, each, size in ways]
        return self._cheapest(for_all, cache.room - footprint.refining(A, 8) - 2 * count * A.nbytes)

    def _cheapest(self, ways: list[tuple[float, float, int]], room: int) -> tuple[float, float]:
        """The best that fits of these set-up seconds, seconds for a column, and bytes."""
        return min(
            ((set_up, column) for set_up, column, nbytes in ways if nbytes <= room),
            key=lambda way: way[0] + self._waiting * way[1],
            default=(math.inf, math.inf),
        )


def _has_reliable_amg(A: CsrOperator) -> bool:
    """Whether multigrid should work. The user's vectors say nothing of an indefinite shift."""
    coarsening = coarsening_of(A)
    if coarsening is Coarsening.GIVEN:
        return A.may_be_definite
    return coarsening is not Coarsening.UNSUITED
