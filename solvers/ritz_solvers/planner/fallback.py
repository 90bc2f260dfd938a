"""`auto` for a column that no recipe serves: one candidate after another, until one solves it."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.deflation.update import truncated
from ritz_solvers.errors import MemoryLimitError
from ritz_solvers.krylov import engine_for, methods
from ritz_solvers.krylov.monitor import ConvergenceMonitor
from ritz_solvers.operators.equilibrated import is_far_from_even
from ritz_solvers.options import Method
from ritz_solvers.planner import auto
from ritz_solvers.planner.builder import Interrupted
from ritz_solvers.planner.cache.plans import CG, DIRECT, Choice, MatrixPlan, SolverConfig
from ritz_solvers.planner.context import SolveContext
from ritz_solvers.planner.inherit import start_from_relative
from ritz_solvers.planner.model import costs, footprint
from ritz_solvers.planner.selection import Selection
from ritz_solvers.preconditioners import CompleteLu, SetupError
from ritz_solvers.results import Status

# m and k of a stalled GMRES-DR are doubled up to this m, and once only if more candidates follow.
_LARGEST_M = 320

_STUCK = (None, Status.STAGNATED, Status.BREAKDOWN)


def solve_with_fallback(context: SolveContext, waiting: int = 1) -> None:
    """Solve, starting from the recipe if there is one, and note the plan that this shows.

    `waiting` counts the columns that have been asked for, with this one.
    """
    with suppress(Interrupted):  # the system's status says so
        _Fallback(context, waiting).run()


def race_the_builder(context: SolveContext) -> None:
    """Plain GMRES may finish before another's first solve does. Its gain is kept either way."""
    context.note(Method.GMRES)
    monitor, asked = ConvergenceMonitor(context.state), context.options.preconditioner
    with context.state.until(lambda: asked in context.cache.plans or monitor.stalled(0)):
        methods.gmres(context.state, context.options.cycle_length(1))


class _Fallback:
    def __init__(self, context: SolveContext, waiting: int) -> None:
        self._context, self._state, self._cache = context, context.state, context.cache
        self._A, self._asked = context.state.verified.A, context.options.preconditioner
        self._found = self._cache.plans.get(self._asked)
        self._selection = Selection(self._A, self._cache, context.builder, waiting)
        relative = None if self._found else self._cache.relative(f"plan-{self._asked}", guess=True)
        self._model = relative.plans.get(self._asked) if relative else None
        self._reasons: list[str] = []
        self._failed: list[str] = []
        self._method = ""
        """That of the recipe which the latest candidate's solve speaks for."""

    def run(self) -> None:
        context, state, ended = self._context, self._state, None
        for name, warm, last in self._sequence():
            if not self._set_up(name):
                continue
            before, started = state.matvecs, time.perf_counter()
            warm = warm and not (
                context.subspace and context.subspace.is_poor_for(context.options.rtol)
            )
            self._solve(context.subspace if warm else None, patient=last)
            matvecs, solved = state.matvecs - before, self._is_over()
            self._note_outcome(name, matvecs, time.perf_counter() - started, taken=solved)
            if solved:
                # Unless a limit has ended the solve before this candidate has shown anything.
                if context.preconditioner == name and matvecs:
                    self._note_plan(name, matvecs)
                return
            ended = state.status
            state.restart_from_best()
        state.give_up(ended or Status.STAGNATED)

    def _sequence(self) -> Iterator[tuple[str, bool, bool]]:
        """(preconditioner, whether to use its stored subspace, whether nothing stronger follows)."""
        asked, found, seen = self._asked, self._found, set()
        if found:
            name = found.config.preconditioner
            yield name, True, name in (asked, "none")
            seen |= set() if name in (asked, "none") else {name}
        hint = self._model.config.preconditioner if self._model else ""
        for name in self._selection.candidates(hint) if asked == "auto" else [asked]:
            if name not in seen:
                seen.add(name)
                last = name in (asked, "none")
                if not found and self._cache.right_subspace(self._config(name).subspace_name):
                    yield name, True, last
                yield (
                    name,
                    False,
                    last,
                )  # a stored subspace must never stand in the way of an answer

    def _set_up(self, name: str) -> bool:
        equilibrated = is_far_from_even(self._A)
        try:
            self._context.precondition(
                name, candidate=self._asked == "auto", equilibrated=equilibrated
            )
        except (SetupError, MemoryLimitError) as error:
            if self._asked != "auto":
                raise
            self._reasons.append(getattr(error, "cause", str(error)))
            self._fail(name)
            return False
        return True

    def _fail(self, name: str) -> None:
        self._failed.append(name)
        self._selection.lu_has_failed |= name == "lu"

    def _is_over(self) -> bool:
        """Whether the solve has ended in a way that no other candidate could change."""
        state = self._state
        if state.status is not Status.STAGNATED:
            return state.status not in _STUCK
        residual = float((state.verified.best_norms / state.verified.b_norms).max())
        return residual < 1e-12 or state.verified.is_at_rounding_level()

    def _solve(self, start: Eigenspace | None, *, patient: bool) -> None:
        """By the method that the preconditioner suggests, and if that fails by GMRES-DR."""
        context, state = self._context, self._state
        config = self._config(context.preconditioner)
        self._method = config.method
        if config.method == DIRECT:
            self._solve_directly(config)
        elif config.method == CG and not self._found:
            if self._run_engine(config) and not patient:
                return
        elif not self._found:
            start_from_relative(context)
        if not (state.status and state.methods):
            self._method = "gmres-proj"
            context.learn(Method.GMRES_DR, start, lambda: self._growing_gmres_dr(start, patient))
            if not self._is_over() and self._strengthen():
                self._solve(None, patient=patient)

    def _solve_directly(self, config: SolverConfig) -> None:
        """Single precision is renewed in double at once. Otherwise GMRES-DR has the next try."""
        context = self._context
        self._run_engine(config)
        single = isinstance(context.M, CompleteLu) and context.M.factors.single
        if single and not self._state.status and self._strengthen():
            self._run_engine(config)

    def _strengthen(self) -> bool:
        try:
            stronger = self._context.builder.stronger(self._context.M)
        except (SetupError, MemoryLimitError):
            return False
        if stronger:
            self._reasons.append("the factors were too inexact, and were computed again")
            self._state.restart_from_best()
            self._context.use(stronger)
        return bool(stronger)

    def _run_engine(self, config: SolverConfig) -> bool:
        """Solve as later columns will be. Returns whether this was dropped for being slow."""
        context, state = self._context, self._state
        context.note(config.method)
        engine, is_losing = engine_for(self._A, context.M, None, config), self._watch(config)
        engine.admit([state])
        engine.cycle()
        while len(engine) and not is_losing():
            engine.cycle()
        dropped = bool(engine.recall())
        if not state.status:
            context.use(context.M)
        return dropped

    def _watch(self, config: SolverConfig) -> Callable[[], bool]:
        """Says, when asked after a cycle, whether the candidate will lose to a factorisation."""
        if self._asked != "auto" or config.preconditioner == "lu":
            return lambda: False
        monitor, seconds = (
            ConvergenceMonitor(self._state),
            costs.matvec_seconds(self._A, self._context.M, config, 0, 1),
        )
        return lambda: self._selection.is_losing(monitor, seconds)

    def _growing_gmres_dr(self, start: Eigenspace | None, patient: bool) -> Eigenspace | None:
        """GMRES-DR that doubles m and k when it stalls, and gives up then if it is not `patient`.

        A stored subspace rides along beside the k vectors, not in their place. Its vectors hardly
        improve in the Krylov space of a new residual, and if they filled all k places the method
        could take twice the products of a start from nothing.
        """
        state, subspace = self._state, start
        m, k = self._context.options.dr_sizes(1)
        stored = start.k if start else 0
        largest = min(_LARGEST_M, self._cache.room // (2 * state.x[0].nbytes))
        while 2 * k <= stored + 2 and 2 * m <= largest:
            m, k = 2 * m, 2 * k
        largest = largest if patient else min(largest, 2 * m)
        is_losing = self._watch(
            SolverConfig(preconditioner=self._context.preconditioner, m=m + k + stored)
        )
        while True:
            monitor = ConvergenceMonitor(state)
            can_grow = m < state.A.n and 2 * m <= largest
            may_stall = can_grow or not patient
            with state.until(lambda: is_losing() or (may_stall and monitor.stalled(4 * m))):  # noqa: B023
                subspace = methods.gmres_dr(state, m + stored, k + stored, subspace)
            if state.status:
                return truncated(subspace, max(k, stored - 1)) if subspace and start else subspace
            if not can_grow or is_losing():
                return None
            m, k = 2 * m, 2 * k

    def _config(self, name: str, method: str = "") -> SolverConfig:
        subspace = self._context.subspace if method else None
        return auto.first_config(self._A, self._cache, name, subspace, method)

    def _note_outcome(self, name: str, matvecs: int, seconds: float, *, taken: bool) -> None:
        context, choices = self._context, self._context.builder.choices
        verdict = "was chosen by a solve of" if taken else "was dropped after"
        self._reasons.append(f"{name} {verdict} {matvecs} products")
        if not (choices and choices[-1].name == name and choices[-1].outcome == "taken"):
            choices.append(Choice(name=name))
        config = self._config(name, self._method)
        kept = sum(each.nbytes for each in (context.M, context.subspace) if each)
        predicted = choices[-1].predicted_column_seconds or self._first_seconds(config, matvecs)
        choices[-1] = replace(
            choices[-1],
            outcome="taken" if taken else "dropped",
            predicted_column_seconds=predicted,
            measured_column_seconds=seconds,
            predicted_bytes=choices[-1].predicted_bytes or footprint.peak(self._A, kept, config),
        )
        if not taken:
            self._fail(name)
            if name == "lu" and self._asked == "auto" and context.built_anew and not self._found:
                context.builder.owner.drop_preconditioner(name)

    def _first_seconds(self, config: SolverConfig, matvecs: int) -> float:
        if config.method not in (DIRECT, CG):
            config = replace(config, single=False, m=sum(self._context.options.dr_sizes(1)))
        return matvecs * costs.matvec_seconds(self._A, self._context.M, config, lanes=1)

    def _note_plan(self, name: str, matvecs: int) -> None:
        context, found, A = self._context, self._found, self._A
        config, choices = self._config(name, self._method), list(context.builder.choices)
        first = self._first_seconds(config, matvecs) + sum(c.predicted_seconds for c in choices)
        seconds = matvecs * costs.matvec_seconds(A, context.M, config)
        is_new = found is None or (
            self._state.status is Status.CONVERGED and not found.config.is_like(config)
        )
        if is_new:
            choices[:0] = self._selection.passed_over
            choices += [] if "lu" in [name, *self._failed] else self._selection.lu_passed_over()
            old = found or MatrixPlan(config=config)
            found = MatrixPlan(
                config=config,
                reasons=(*old.reasons, *self._reasons),
                tried=tuple(self._failed),
                owns_preconditioner=context.built_anew or old.owns(name),
            ).with_choices([*old.choices, *choices])
            found = found.following(self._model) if context.inherited else found
        assert found
        if context.M and (is_new or context.subspace):
            context.builder.keep(name, context.M)
        # The estimates are renewed after a first solve that was cut short, too.
        if is_new or not (found.matvecs or first < 2 * found.first_seconds):
            self._cache.note(self._asked, replace(found, first_seconds=first, seconds=seconds))
