"""`auto`'s solve of a column that no plan serves: it tries preconditioners until one succeeds.

That is the first column of a matrix, or one that has fallen out of a batch for being too slow.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

from ritz_solvers.base.clock import Stopwatch
from ritz_solvers.base.status import STUCK, Status
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.deflation.update import truncated
from ritz_solvers.errors import MemoryLimitError
from ritz_solvers.krylov.config import SolverConfig, subspace_name
from ritz_solvers.krylov.engine import engine_for
from ritz_solvers.krylov.methods.gmres import GMRES
from ritz_solvers.krylov.methods.gmres_dr import GMRES_DR, gmres_dr
from ritz_solvers.krylov.methods.gmres_proj import GMRES_PROJ
from ritz_solvers.krylov.monitor import ConvergenceMonitor
from ritz_solvers.operators.equilibrated import is_far_from_even
from ritz_solvers.planner import auto
from ritz_solvers.planner.builder import Interrupted
from ritz_solvers.planner.context import SolveContext
from ritz_solvers.planner.inconsistency import end_if_inconsistent
from ritz_solvers.planner.inherit import start_from_relative
from ritz_solvers.planner.model import costs
from ritz_solvers.planner.recorder import PlanRecorder
from ritz_solvers.planner.selection import Selection
from ritz_solvers.preconditioners import AUTO, LU, NONE, CompleteLu, SetupError

# m and k of a stalled GMRES-DR are doubled up to this m, and once only if more candidates follow.
_LARGEST_M = 320


def solve_with_fallback(context: SolveContext, waiting: int = 1) -> None:
    """Solve, starting from the plan's preconditioner if there is one, and store what has worked.

    `waiting` counts the columns that have been asked for, with this one.
    """
    with suppress(Interrupted):  # the state's status says so
        _Fallback(context, waiting).run()


def iterate_until_planned(context: SolveContext) -> None:
    """Run plain GMRES while another solve makes the matrix's plan. It may well finish first."""
    state, asked = context.state, context.options.preconditioner
    context.record_method(GMRES.name)
    monitor = ConvergenceMonitor(state)
    with state.until(lambda: asked in context.cache.plans or monitor.stalled(0)):
        GMRES.run(state, context.options.parameters(1))


class _Fallback:
    """One column's way through the fallback sequence."""

    def __init__(self, context: SolveContext, waiting: int) -> None:
        self._context, self._state, self._cache = context, context.state, context.cache
        self._A, self._asked = context.state.verified.A, context.options.preconditioner
        self._plan = self._cache.plans.get(self._asked)
        self._selection = Selection(self._A, self._cache, context.builder, waiting)
        self._recorder = PlanRecorder(context, self._selection)
        self._method = ""
        """The method for later columns, going by the latest candidate's solve."""
        self._has_no_solution = False

    def run(self) -> None:
        context, state, ended = self._context, self._state, None
        for name, warm, last in self._sequence():
            if not self._set_up(name):
                continue
            before, watch, start = state.matvecs, Stopwatch(), context.subspace
            is_usable = warm and start and not start.is_poor_for(context.options.rtol)
            self._solve(start if is_usable else None, is_last=last)
            matvecs, solved = state.matvecs - before, self._is_over()
            config = auto.first_config(
                self._A, self._cache, name, context.subspace, self._method, context.M
            )
            self._recorder.add_attempt(config, matvecs, watch.seconds, taken=solved)
            if solved:
                # Unless a limit has ended the solve before this candidate has shown anything.
                if context.preconditioner == name and matvecs:
                    self._recorder.store_plan(config, matvecs)
                return
            self._selection.record_failure(name)
            ended = state.status
            state.restart_from_best()
            if name == LU and self._asked == AUTO and context.built_anew:
                context.builder.owner.drop_preconditioner(name)
                context.use(None)  # the next set-up may need that memory
        state.give_up(ended or Status.STAGNATED)

    def _sequence(self) -> Iterator[tuple[str, bool, bool]]:
        """Yield each preconditioner, whether to use its subspace, and whether it is the last."""
        asked, plan = self._asked, self._plan
        seen: set[str] = set()
        if plan:
            name = plan.config.preconditioner
            last = name in (asked, NONE)
            yield name, True, last
            if not last:  # the last one gets another turn, without its subspace
                seen.add(name)
        related = self._recorder.related_plan
        hint = related.config.preconditioner if related else ""
        for name in self._selection.candidates(hint) if asked == AUTO else [asked]:
            if name not in seen or name in self._selection.put_off:
                self._selection.put_off.discard(name)
                seen.add(name)
                last = name in (asked, NONE)
                stored = subspace_name(name, equilibrated=is_far_from_even(self._A))
                if not plan and self._cache.right_subspace(stored):
                    yield name, True, last
                # A stored subspace must never stand in the way of an answer.
                yield name, False, last

    def _set_up(self, name: str) -> bool:
        """Go on with a preconditioner. Returns whether it could be set up."""
        is_auto, equilibrated = self._asked == AUTO, is_far_from_even(self._A)
        try:
            self._context.precondition(name, candidate=is_auto, equilibrated=equilibrated)
        except (SetupError, MemoryLimitError) as error:
            if not is_auto:
                raise
            self._recorder.add_failure(name, error.cause)
            self._selection.record_failure(name, error)
            return False
        return True

    def _is_over(self) -> bool:
        """Whether the solve has ended in a way that no other candidate could change."""
        state = self._state
        if self._has_no_solution:
            return True
        if state.status is not Status.STAGNATED:
            return state.status not in STUCK
        residual = float((state.verified.best_norms / state.verified.b_norms).max())
        return residual < 1e-12 or state.verified.is_at_rounding_level()

    def _solve(self, start: Eigenspace | None, *, is_last: bool) -> None:
        """Solve by the method that suits the preconditioner, and if that fails by GMRES-DR."""
        context, state = self._context, self._state
        config = auto.first_config(self._A, self._cache, context.preconditioner, M=context.M)
        self._method = config.method
        if config.is_direct:
            self._solve_directly(config)
        elif not config.deflates and not self._plan:
            if self._run_engine(config) and not is_last:
                return
        elif not self._plan:
            start_from_relative(context)
        if not (state.status and state.methods):
            self._method = GMRES_PROJ.name
            context.find_subspace(
                GMRES_DR.name, start, lambda: self._growing_gmres_dr(start, is_last)
            )
            if not self._is_over() and self._strengthen():
                self._solve(None, is_last=is_last)

    def _solve_directly(self, config: SolverConfig) -> None:
        """Solve by refinement. Single-precision factors that fail are renewed in double at once."""
        context = self._context
        self._run_engine(config)
        single = isinstance(context.M, CompleteLu) and context.M.factors.single
        if single and not self._state.status and self._strengthen():
            self._run_engine(config)
        if not self._state.status:
            self._has_no_solution = end_if_inconsistent(self._state, context.M)

    def _strengthen(self) -> bool:
        """Replace inexact factors by better ones, and return whether there are any."""
        try:
            stronger = self._context.builder.stronger(self._context.M)
        except (SetupError, MemoryLimitError) as error:
            self._selection.record_failure(LU, error)
            return False
        if stronger:
            self._recorder.reasons.append("the factors were too inexact, and were computed again")
            self._state.restart_from_best()
            self._context.use(stronger)
        return bool(stronger)

    def _run_engine(self, config: SolverConfig) -> bool:
        """Solve as later columns will be. Returns whether this was dropped for being slow."""
        context, state = self._context, self._state
        context.record_method(config.method)
        engine, is_losing = engine_for(self._A, context.M, None, config), self._losing_test(config)
        engine.admit([state])
        engine.cycle()
        while len(engine) and not is_losing():
            engine.cycle()
        dropped = bool(engine.recall())
        if not state.status:
            context.use(context.M)
        return dropped

    def _losing_test(self, config: SolverConfig) -> Callable[[], bool]:
        """A test to make after each cycle: whether the candidate will lose to a dearer set-up."""
        if self._asked != AUTO or config.preconditioner == LU:
            return lambda: False
        monitor = ConvergenceMonitor(self._state)
        seconds = costs.matvec_seconds(self._A, self._context.M, config, lanes=1)
        return lambda: self._selection.is_losing(config.preconditioner, monitor, seconds)

    def _growing_gmres_dr(self, start: Eigenspace | None, is_last: bool) -> Eigenspace | None:
        """Run GMRES-DR, doubling m and k when it stalls. Unless `is_last`, it doubles only once.

        It starts from the stored subspace, with room for k more vectors. Stored vectors hardly
        improve in the Krylov space of a new residual, and if they filled all k places the method
        could take twice the matvecs of a cold start.
        """
        state, subspace = self._state, start
        m, k = self._context.options.dr_sizes(1)
        stored = start.k if start else 0
        M, room = self._context.M, self._cache.room
        if M and not self._cache.kept_preconditioner(self._context.preconditioner):
            room -= M.nbytes
        largest = min(_LARGEST_M, room // ((3 if state.A.is_flexible else 2) * state.x[0].nbytes))
        if largest < m and M and not self._context.options.m:  # M has left little memory
            m, k = m // 2, min(k, m // 4)
        while 2 * k <= stored + 2 and 2 * m <= largest:
            m, k = 2 * m, 2 * k
        largest = largest if is_last else min(largest, 2 * m)
        is_losing = self._losing_test(
            SolverConfig(preconditioner=self._context.preconditioner, m=m + k + stored)
        )
        while True:
            monitor = ConvergenceMonitor(state)
            is_full = m + stored >= state.A.n  # a cycle spans everything, so more cannot help
            can_grow = not is_full and 2 * m <= largest
            may_stall, window = can_grow or is_full or not is_last, state.A.n if is_full else 4 * m
            with state.until(lambda: is_losing() or (may_stall and monitor.stalled(window))):  # noqa: B023
                subspace = gmres_dr(state, m + stored, k + stored, subspace)
            if state.status:
                return truncated(subspace, max(k, stored - 1)) if subspace and start else subspace
            if not can_grow or is_losing():
                return None
            m, k = 2 * m, 2 * k if 2 * m < state.A.n else k
