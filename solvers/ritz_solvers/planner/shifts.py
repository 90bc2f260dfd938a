"""Solves (A - sigma I) x = b for many shifts: together as far as that goes, and then one by one."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.base.progress import ProgressReporter
from ritz_solvers.base.status import Status
from ritz_solvers.deflation.subspace import FOR_SHIFTS, Eigenspace, ShiftNotes
from ritz_solvers.deflation.update import cast
from ritz_solvers.krylov.history import History
from ritz_solvers.krylov.methods.gmres import GMRES
from ritz_solvers.krylov.methods.gmres_dr import GMRES_DR, gmres_dr
from ritz_solvers.krylov.methods.gmres_sh import gmres_dr_sh, gmres_proj_sh
from ritz_solvers.krylov.monitor import ConvergenceMonitor
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.shifts import ShiftedFamily
from ritz_solvers.krylov.verified import EquilibratedTest, VerifiedIterate
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.operators.equilibrated import Equilibrated, equilibrating
from ritz_solvers.operators.shifted import Shifted
from ritz_solvers.options import Options
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.rhs import RhsComponent
from ritz_solvers.planner.separate_shifts import SeparateShifts
from ritz_solvers.preconditioners import AUTO

# `auto` doubles m and k when the family stalls, up to this m.
_LARGEST_M = 160

# Projections must need less than this share of GMRES-DR's matvecs, as corrections come on top.
_LEAST_GAIN = 0.7

# With this share of the digits gained, going on is quicker than starting again.
_TOO_FAR = 0.7

# Of the tolerance: for the residual that the method follows, and for what projections leave.
_MAIN_SHARE, _CORRECTION_SHARE = 0.7, 0.25

# Corrections are made this much more accurate than they need be, to serve later columns too.
_SPARE = 0.03


class GivenUp(Exception):
    """Ends a solve in one Krylov space, after so many matvecs, in favour of separate ones."""

    def __init__(self, matvecs: int) -> None:
        self.matvecs = matvecs


class ShiftedSolve:
    """The solve of one right-hand side for all of a request's shifts."""

    def __init__(
        self,
        A: Operator,
        cache: MatrixCache,
        options: Options,
        cancellation: Cancellation,
        progress: ProgressReporter,
        rival: SeparateShifts | None,
    ) -> None:
        """With a `rival`, `run` raises `GivenUp` once separate solves are seen to be faster."""
        self._rival = rival
        self._A, self._cache, self._options = A, cache, options
        self._cancellation, self._progress = cancellation, progress
        shifts = np.array(options.shifts)
        self._shifts = shifts if shifts.imag.any() else shifts.real
        self._limit, self._matvecs = options.matvec_limit(A.n), 0
        self._sizes, self._methods = options.dr_sizes(1), list[str]()
        self._record: Callable[[int], object] = lambda _: None
        self.used_stored = self.built = False

    def run(self, components: list[RhsComponent]) -> None:
        """Solve. The components have one b and a shift each, and share the matvecs evenly."""
        b, target = components[0].b, components[0].target
        history, X = History([float(component.history[0]) for component in components]), None
        if components[0].needs_work:
            X = self._solve_together(b, target, history)
        states = [self._verified(component, i, X) for i, component in enumerate(components)]
        unsolved = [state for state in states if not state.status]
        for left, state in zip(range(len(unsolved), 0, -1), unsolved, strict=True):
            self._solve_alone(state, left)
        for i, (component, state) in enumerate(zip(components, states, strict=True)):
            component.take(state.verified, 0, history.of_column(i, self._matvecs))
            component.x = component.x.astype(np.result_type(b, self._shifts), copy=False)
            component.status = state.status or Status.STAGNATED
            component.methods = tuple(self._methods)

    def _solve_together(self, b: Array, target: float, history: History) -> Array:
        """Iterate by GMRES-Proj-Sh while the stored subspace helps, or else by GMRES-DR-Sh."""
        shifts, notes, size = self._options.shifts, self._notes(b), self._A.vectors.norm(b)
        if notes and (notes.helps or notes.shifts != shifts):
            family = self._new_family(b, _MAIN_SHARE * target, history)
            ahead = self._project(family, notes.subspace, _LEAST_GAIN)
            if ahead or abs(family.beta).max() < size * (target / size) ** _TOO_FAR:
                self._deflate(family)
                self.used_stored = True
                self._record = lambda _: None  # the corrections' matvecs leave beta as it is
                self._correct(family, notes, target * _CORRECTION_SHARE)
                return family.X
            notes.helps &= notes.shifts != shifts
        for_subspace = (self._options.space_rtol or 1) * size
        family = self._new_family(b, min(0.95 * target, for_subspace), history)
        new = self._deflate(family)
        if new and not (notes and (notes.shifts == shifts or family.active.any())):
            self._cache.keep_subspace(FOR_SHIFTS, new)
            self._cache.shift_notes, self.built = ShiftNotes(new, shifts), True
        return family.X

    def _new_family(self, b: Array, target: float, history: History) -> ShiftedFamily:
        """A new family, whose residuals go into the history from now on."""
        family = ShiftedFamily(b, self._shifts, np.full(len(self._shifts), target), self._A.vectors)
        self._record = lambda count: history.record(count, abs(family.beta).tolist())
        return family

    def _notes(self, b: Array) -> ShiftNotes | None:
        """The notes on the stored subspace, if there is one that may be used."""
        subspace, notes = self._cache.subspace(FOR_SHIFTS), self._cache.shift_notes
        if subspace is None or self._options.method in (GMRES.name, GMRES_DR.name):
            return None
        if subspace.V.dtype.kind == "c" and b.dtype.kind != "c" and not self._shifts.imag.all():
            return None
        if notes is None or notes.subspace is not subspace:
            notes = self._cache.shift_notes = ShiftNotes(subspace, ())
        return notes

    def _project(self, family: ShiftedFamily, subspace: Eigenspace, share: float) -> bool:
        """Run GMRES-Proj-Sh for as long as it needs under this share of GMRES-DR's matvecs.

        Returns whether it stayed under that to the end.
        """
        m = self._options.cycle_length(1)
        self._methods.append("gmres-proj-sh")

        def is_behind(monitor: ConvergenceMonitor) -> bool:
            return monitor.matvecs > state.A.cost * (2 * m + share * subspace.pace * monitor.digits)

        behind = False
        for state in self._phases(family):
            if not behind:
                enough = self._until(state, is_behind)
                gmres_proj_sh(state, family, m, cast(subspace, state.A.dtype), enough)
                behind = bool(family.leaders) and not state.status
        return not behind

    def _deflate(self, family: ShiftedFamily) -> Eigenspace | None:
        """Run GMRES-DR-Sh. Returns the first phase's subspace, with its rate in steps a digit."""
        first: Eigenspace | None = None
        subspace: Eigenspace | None = None
        for state in self._phases(family):
            whole = ConvergenceMonitor(state)
            subspace = cast(subspace, state.A.dtype) if subspace else None
            while family.leaders and not state.status:
                subspace = self._until_stalled(state, family, subspace)
            if subspace and not first:
                pace = whole.overall / state.A.cost
                first = replace(subspace, matvecs=whole.matvecs, digits=whole.digits, pace=pace)
        return first

    def _until_stalled(
        self, state: IterationState, family: ShiftedFamily, subspace: Eigenspace | None
    ) -> Eigenspace | None:
        """Iterate until a stall. Then double m and k, or else leave the hardest shift for later."""
        (m, k), can_grow = self._sizes, self._can_grow(family.r.nbytes)
        stalled = self._until(state, lambda monitor: monitor.stalled(4 * m if can_grow else 1000))
        if self._options.method == GMRES.name:
            self._methods.append("gmres-sh")
            gmres_proj_sh(state, family, self._options.cycle_length(1), None, stalled)
        else:
            self._methods.append("gmres-dr-sh")
            subspace = gmres_dr_sh(state, family, m, k, subspace, stalled)
        if family.leaders and not state.status:
            self._sizes = (2 * m, 2 * k) if can_grow else (m, k)
            family.active[family.hardest] = can_grow
        return subspace

    def _phases(self, family: ShiftedFamily) -> Iterator[IterationState]:
        """Yield the states that count matvecs: a real one for real shifts, then a complex one."""
        for dtype in dict.fromkeys([family.r.dtype, family.X.dtype]):
            family.r = family.r.astype(dtype)
            if family.leaders:
                b = family.r[None] * abs(family.beta[family.active]).max()
                limit = self._limit - self._matvecs - 2 * len(self._shifts)  # less the checks
                state = self._new_state(0, b, family.targets.min(), 1.0, limit)
                yield state
                self._matvecs += state.matvecs
                self._record(self._matvecs)

    def _until(
        self, state: IterationState, test: Callable[[ConvergenceMonitor], bool]
    ) -> Callable[[], bool]:
        """A stopping test for the method to ask before each cycle. It records the history too."""
        monitor = ConvergenceMonitor(state)

        def enough() -> bool:
            self._record(matvecs := self._matvecs + state.matvecs)
            if (
                self._rival
                and 2 * matvecs < self._limit
                and self._rival.are_faster(matvecs, monitor)
            ):
                raise GivenUp(matvecs)
            return test(monitor)

        return enough

    def _can_grow(self, vector_bytes: int) -> bool:
        m = 2 * self._sizes[0]
        fits = m <= min(_LARGEST_M, 2 * self._A.n) and 2 * m * vector_bytes <= self._cache.room
        return fits and self._options.method == AUTO

    def _correct(self, family: ShiftedFamily, notes: ShiftNotes, allowed: float) -> None:
        """Remove gamma v from the residuals, by solutions for v that are kept for later columns."""
        gammas = dict(zip(family.shifts.tolist(), abs(family.gamma), strict=True))
        known = {shift: found for shift, found in notes.corrections.items() if shift in gammas}
        wanted = {s: g for s, g in gammas.items() if g * known.get(s, (None, 1.0))[1] > allowed}
        if wanted:
            targets = np.maximum(_SPARE * allowed / np.array([*wanted.values()]), 1e-15)
            extra = ShiftedFamily(
                notes.subspace.V[-1], np.array([*wanted]), targets, self._A.vectors
            )
            if not self._project(extra, notes.subspace, 2.0):
                self._deflate(extra)
            for shift, x, beta, gamma in zip(wanted, extra.X, extra.beta, extra.gamma, strict=True):
                if abs(beta) < abs(1 - gamma):
                    known[shift] = x / (1 - gamma), abs(beta / (1 - gamma))
        notes.corrections = known
        for x, shift, gamma in zip(family.X, family.shifts.tolist(), family.gamma, strict=True):
            if shift in known:
                change = gamma * known[shift][0]
                x += change if x.dtype.kind == "c" else change.real

    def _verified(self, component: RhsComponent, i: int, X: Array | None) -> IterationState:
        """A state for shift i alone, whose residual has been recomputed from the family's x."""
        shift = complex(self._shifts[i])
        b = component.b.astype(complex) if shift.imag else component.b
        if component.rows and shift and isinstance(self._A, CsrOperator):  # it fills small rows up
            sizes = self._A.row_sizes
            rows = equilibrating(np.maximum(sizes, abs(shift)))
            component.rows = rows and EquilibratedTest.of(
                self._A, b, rows, component.target, component.rows.tolerance, 1
            )
        limit = self._limit - self._matvecs
        state = self._new_state(
            shift, b[None], component.target, component.scale, limit, component.rows
        )
        if X is not None and state.remaining >= 0:
            state.start_from(X[i : i + 1] if b.dtype == X.dtype else X[i : i + 1].real)
        self._matvecs += state.matvecs
        return state

    def _solve_alone(self, state: IterationState, left: int) -> None:
        """Finish one of the `left` unsolved shifts by GMRES-DR, with its share of the matvecs."""
        before = state.matvecs
        state.limit = before + (self._limit - self._matvecs) // left
        if not state.status:
            self._methods.append(GMRES_DR.name)
            gmres_dr(state, *self._sizes)
            state.finish()
        self._matvecs += state.matvecs - before

    def _new_state(
        self,
        shift: complex,
        b: Array,
        target: float,
        scale: float,
        limit: int,
        rows: EquilibratedTest | None = None,
    ) -> IterationState:
        A = Shifted(self._A, shift, b.dtype)
        verified, targets = VerifiedIterate(A, b, np.array([scale]), rows), np.array([target])
        system = Equilibrated(A, rows.weights) if rows and verified.tests_rows else A.system
        return IterationState(
            system,
            verified,
            targets,
            limit=limit,
            cancellation=self._cancellation,
            progress=self._progress,
        )
