"""The task of solving columns for all of a request's shifts."""

from dataclasses import replace
from functools import partial

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.clock import Stopwatch
from ritz_solvers.base.progress import ProgressReporter
from ritz_solvers.errors import OptionError
from ritz_solvers.planner.builder import Interrupted
from ritz_solvers.planner.cache.shifted import ShiftedSystems
from ritz_solvers.planner.rhs import RightHandSide
from ritz_solvers.planner.separate_shifts import SeparateShifts
from ritz_solvers.planner.shifts import GivenUp, ShiftedSolve
from ritz_solvers.results import Column, Progress
from ritz_solvers.runtime.collector import Collector
from ritz_solvers.runtime.task import SolveTask
from ritz_solvers.runtime.worker import solve_here


class ShiftedTask(SolveTask):
    """Solves each column in one Krylov space, or else all in a batch, one shift after another."""

    def _run(self) -> None:
        request, A, (B, X0) = self.request, self.A, self._vectors()
        if X0 is not None:
            raise OptionError("x0 cannot be given with shifts, whose residuals must start alike")
        systems = None
        if request.may_separate_shifts(A):
            systems = ShiftedSystems.of(A, self.cache, request.options.shifts)
        for number, b in enumerate(B):
            self._watch, rival = Stopwatch(), None
            if systems:
                if systems.are_separate:
                    self._solve_separately(systems, B[number:], 0)
                    return
                rival = SeparateShifts(A, systems, request.cancellation, request.unfinished)
            try:
                self._solve_together(b, rival)
            except GivenUp as end:
                assert systems
                self._solve_separately(systems, B[number:], end.matvecs)
                return
            except Interrupted:  # in the rival's analysis; this run only reports that
                self._solve_together(b, None)

    def _solve_together(self, b: Array, rival: SeparateShifts | None) -> None:
        request, options = self.request, self.request.options
        columns = [
            RightHandSide(self.A, b, None, options, self._weights, split=False)
            for _ in options.shifts
        ]
        components = [column.components[0] for column in columns]
        progress = ProgressReporter(partial(self._listener.progressed, self._first))
        solve = ShiftedSolve(self.A, self.cache, options, request.cancellation, progress, rival)
        solve.run(components)
        request.cache_hit_possible &= not solve.built
        for component in components:
            component.cache_hit = solve.used_stored and request.cache_hit_possible
        self._deliver([Column.of_shifts(self._results(columns))])

    def _solve_separately(self, systems: ShiftedSystems, B: Array, spent: int) -> None:
        """Solve by `auto` with each shifted matrix. The first column has `spent` some matvecs.

        The shift furthest to the right goes first, as the lightest mass has the best coarse space.
        """
        options, solved = self.request.options, {}
        distinct = sorted(set(options.shifts), key=lambda s: (-s.real, s.imag))
        share = max((options.matvec_limit(self.A.n) - spent) // len(distinct), 1)
        own = replace(options, shifts=(), adjoint=False, max_matvecs=share)
        dtype = np.result_type(B, 1j if any(shift.imag for shift in options.shifts) else 1.0)
        for shift in distinct:
            request, answers = self.request.part(own, len(B)), Collector(self._pass_on)
            A, factor, cache = systems.system(shift)
            solve_here(
                [SolveTask(request, A, cache, [b], None, i, answers) for i, b in enumerate(B)]
            )
            self.request.cache_hit_possible &= request.cache_hit_possible
            hit = self.request.cache_hit_possible  # not by what it takes from another shift
            columns = [
                replace(c, x=np.multiply(c.x, factor, dtype=dtype), cache_hit=hit and c.cache_hit)
                for c in answers.columns()
            ]
            solved[shift] = self._mirrored_results(columns)
        by_shift = []
        for shift in options.shifts:  # one that is repeated takes no more matvecs
            by_shift.append(solved[shift])
            solved[shift] = [replace(c, history=np.array([c.residual])) for c in solved[shift]]
        first = by_shift[0][0]
        by_shift[0][0] = replace(first, history=np.r_[np.ones(spent), first.history])
        self._deliver([Column.of_shifts(list(each)) for each in zip(*by_shift, strict=True)])

    def _pass_on(self, event: Progress) -> None:
        if not event.done:
            column = self._first + event.column
            self._listener.progressed(column, event.matvecs, event.residual, event.activity)
