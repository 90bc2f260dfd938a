"""One right-hand side for many shifts: all together as far as that goes, then each one checked."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ritz_solvers import methods
from ritz_solvers.arrays import Array
from ritz_solvers.checked import Checked, RowTest
from ritz_solvers.control import Control, Progress
from ritz_solvers.direct.symmetry import row_maxima
from ritz_solvers.history import History
from ritz_solvers.kernels import dense
from ritz_solvers.memory import Memory
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.operators.equilibrated import Equilibrated, equilibrating
from ritz_solvers.operators.shifted import Shifted
from ritz_solvers.options import Method, Options
from ritz_solvers.pace import Pace
from ritz_solvers.parts import Part
from ritz_solvers.results import Status
from ritz_solvers.spaces import FOR_SHIFTS, Eigenspace, ShiftNotes
from ritz_solvers.steps.shifts import Family
from ritz_solvers.system import System

# `auto` doubles m and k when the family stalls, up to this m.
_LARGEST_M = 160

# Projections must need less than this share of GMRES-DR's products, as corrections come on top.
_LEAST_GAIN = 0.7

# With this share of the digits gained, going on is quicker than starting again.
_TOO_FAR = 0.7

# Of the tolerance: for the residual that the method follows, and for what projections leave.
_MAIN_SHARE, _CORRECTION_SHARE = 0.7, 0.25

# Corrections are made this much more accurate than they need be, to serve later columns too.
_SPARE = 0.03


class ShiftedSolve:
    def __init__(
        self, A: Operator, memory: Memory, options: Options, control: Control, progress: Progress
    ) -> None:
        self._A, self._memory, self._options = A, memory, options
        self._control, self._progress = control, progress
        shifts = np.array(options.shifts)
        self._shifts = shifts if shifts.imag.any() else shifts.real
        self._limit, self._matvecs = options.matvec_limit(A.n), 0
        self._sizes, self._methods = options.dr_sizes(1), list[str]()
        self._record: Callable[[int], object] = lambda _: None
        self.used_stored = self.built = False

    def run(self, parts: list[Part]) -> None:
        """The parts have the same b, and one shift each. They share the products evenly."""
        b, target = parts[0].b, parts[0].target
        history, X = History([float(part.history[0]) for part in parts]), None
        if parts[0].needs_work:
            X = self._together(b, target, history)
        systems = [self._checked(part, i, X) for i, part in enumerate(parts)]
        unsolved = [system for system in systems if not system.status]
        for left, system in zip(range(len(unsolved), 0, -1), unsolved, strict=True):
            self._alone(system, left)
        for i, (part, system) in enumerate(zip(parts, systems, strict=True)):
            part.take(system.checked, 0, history.of_column(i, self._matvecs))
            part.x = part.x.astype(np.result_type(b, self._shifts), copy=False)
            part.status, part.methods = system.status or Status.STAGNATED, tuple(self._methods)

    def _together(self, b: Array, target: float, history: History) -> Array:
        """By projections over the stored space while that is quick, or else all over again."""
        shifts, notes, size = self._options.shifts, self._notes(b), dense.norm(b)
        if notes and (notes.helps or notes.shifts != shifts):
            family = self._recorded(b, _MAIN_SHARE * target, history)
            ahead = self._project(family, notes.space, _LEAST_GAIN)
            if ahead or abs(family.beta).max() < size * (target / size) ** _TOO_FAR:
                self._deflate(family)
                self._record, self.used_stored = lambda _: None, True
                self._correct(family, notes, target * _CORRECTION_SHARE)
                return family.X
            notes.helps &= notes.shifts != shifts
        for_space = (self._options.space_rtol or 1) * size
        family = self._recorded(b, min(0.95 * target, for_space), history)
        new = self._deflate(family)
        if new and not (notes and (notes.shifts == shifts or family.active.any())):
            self._memory.keep(FOR_SHIFTS, new)
            self._memory.shift_notes, self.built = ShiftNotes(new, shifts), True
        return family.X

    def _recorded(self, b: Array, target: float, history: History) -> Family:
        """A new family, whose residuals go into the history from now on."""
        family = Family(b, self._shifts, np.full(len(self._shifts), target))
        self._record = lambda count: history.record(count, abs(family.beta).tolist())
        return family

    def _notes(self, b: Array) -> ShiftNotes | None:
        """Those on the stored space, if there is one that may be used."""
        space, notes = self._memory.space(FOR_SHIFTS), self._memory.shift_notes
        if space is None or self._options.method in (Method.GMRES, Method.GMRES_DR):
            return None
        if space.V.dtype.kind == "c" and b.dtype.kind != "c" and not self._shifts.imag.all():
            return None
        if notes is None or notes.space is not space:
            notes = self._memory.shift_notes = ShiftNotes(space, ())
        return notes

    def _project(self, family: Family, space: Eigenspace, share: float) -> bool:
        """Says whether it stayed ahead of this share of the space's own pace."""
        m = self._options.cycle_length(1)
        self._methods.append("gmres-proj-sh")

        def is_behind(pace: Pace) -> bool:
            return pace.matvecs > system.A.cost * (2 * m + share * space.pace * pace.digits)

        behind = False
        for system in self._phases(family):
            if not behind:
                methods.gmres_proj_sh(
                    system, family, m, _as(space, system.A.dtype), self._until(system, is_behind)
                )
                behind = bool(family.leaders) and not system.status
        return not behind

    def _deflate(self, family: Family) -> Eigenspace | None:
        """Returns the space of the first phase, with its pace in steps a digit."""
        first = space = None
        for system in self._phases(family):
            whole, space = Pace(system), _as(space, system.A.dtype)
            while family.leaders and not system.status:
                space = self._until_stalled(system, family, space)
            if space and not first:
                pace = whole.overall / system.A.cost
                first = replace(space, matvecs=whole.matvecs, digits=whole.digits, pace=pace)
        return first

    def _until_stalled(
        self, system: System, family: Family, space: Eigenspace | None
    ) -> Eigenspace | None:
        """Then m and k are doubled if they may be, or else the hardest shift is left for later."""
        (m, k), can_grow = self._sizes, self._can_grow(family.r.nbytes)
        stalled = self._until(system, lambda pace: pace.stalled(4 * m if can_grow else 1000))
        if self._options.method == Method.GMRES:
            self._methods.append("gmres-sh")
            methods.gmres_proj_sh(system, family, self._options.cycle_length(1), None, stalled)
        else:
            self._methods.append("gmres-dr-sh")
            space = methods.gmres_dr_sh(system, family, m, k, space, stalled)
        if family.leaders and not system.status:
            self._sizes = (2 * m, 2 * k) if can_grow else (m, k)
            family.active[family.hardest] = can_grow
        return space

    def _phases(self, family: Family) -> Iterator[System]:
        """A system to count on: a real one while a real shift is unsolved, then a complex one."""
        for dtype in dict.fromkeys([family.r.dtype, family.X.dtype]):
            family.r = family.r.astype(dtype)
            if family.leaders:
                b = family.r[None] * abs(family.beta[family.active]).max()
                limit = self._limit - self._matvecs - 2 * len(self._shifts)  # less the checks
                system = self._system(0, b, family.targets.min(), 1.0, limit)
                yield system
                self._matvecs += system.matvecs
                self._record(self._matvecs)

    def _until(self, system: System, test: Callable[[Pace], bool]) -> Callable[[], bool]:
        """To be asked before each cycle."""
        pace = Pace(system)

        def enough() -> bool:
            self._record(self._matvecs + system.matvecs)
            return test(pace)

        return enough

    def _can_grow(self, vector_bytes: int) -> bool:
        m = 2 * self._sizes[0]
        fits = m <= min(_LARGEST_M, 2 * self._A.n) and 2 * m * vector_bytes <= self._memory.room
        return fits and self._options.method == Method.AUTO

    def _correct(self, family: Family, notes: ShiftNotes, allowed: float) -> None:
        """Remove gamma v from the residuals, by solutions for v that are kept for later columns."""
        gammas = dict(zip(family.shifts.tolist(), abs(family.gamma), strict=True))
        known = {shift: found for shift, found in notes.corrections.items() if shift in gammas}
        wanted = {s: g for s, g in gammas.items() if g * known.get(s, (None, 1.0))[1] > allowed}
        if wanted:
            targets = np.maximum(_SPARE * allowed / np.array([*wanted.values()]), 1e-15)
            extra = Family(notes.space.V[-1], np.array([*wanted]), targets)
            if not self._project(extra, notes.space, 2.0):
                self._deflate(extra)
            for shift, x, beta, gamma in zip(wanted, extra.X, extra.beta, extra.gamma, strict=True):
                if abs(beta) < abs(1 - gamma):
                    known[shift] = x / (1 - gamma), abs(beta / (1 - gamma))
        notes.corrections = known
        for x, shift, gamma in zip(family.X, family.shifts.tolist(), family.gamma, strict=True):
            if shift in known:
                change = gamma * known[shift][0]
                x += change if x.dtype.kind == "c" else change.real

    def _checked(self, part: Part, i: int, X: Array | None) -> System:
        shift = complex(self._shifts[i])
        b = part.b.astype(complex) if shift.imag else part.b
        if part.rows and shift and isinstance(self._A, CsrOperator):  # it fills small rows up
            sizes = row_maxima(self._A.to_scipy(), np.ones(self._A.n))
            rows = equilibrating(np.maximum(sizes, abs(shift)))
            part.rows = rows and RowTest.of(b, rows, part.target, part.rows.tolerance, 1)
        limit = self._limit - self._matvecs
        system = self._system(shift, b[None], part.target, part.scale, limit, part.rows)
        if X is not None and system.remaining >= 0:
            system.start_from(X[i : i + 1] if b.dtype == X.dtype else X[i : i + 1].real)
        self._matvecs += system.matvecs
        return system

    def _alone(self, system: System, left: int) -> None:
        """One of so many that are left, with its share of the products that are."""
        before = system.matvecs
        system.limit = before + (self._limit - self._matvecs) // left
        if not system.status:
            self._methods.append(Method.GMRES_DR)
            methods.gmres_dr(system, *self._sizes)
            system.finish()
        self._matvecs += system.matvecs - before

    def _system(
        self,
        shift: complex,
        b: Array,
        target: float,
        scale: float,
        limit: int,
        rows: RowTest | None = None,
    ) -> System:
        A = Shifted(self._A, shift, b.dtype)
        checked, targets = Checked(A, b, np.array([scale]), rows), np.array([target])
        form = Equilibrated(A, rows.weights) if rows and checked.tests_rows else A.form
        return System(
            form, checked, targets, limit=limit, control=self._control, progress=self._progress
        )


def _as(space: Eigenspace | None, dtype: np.dtype) -> Eigenspace | None:
    if space is None or space.V.dtype == dtype:
        return space
    return replace(space, V=space.V.astype(dtype), H=space.H.astype(dtype))
