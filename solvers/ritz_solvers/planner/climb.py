"""`auto` for a column that no recipe serves: one candidate after another, until one solves it."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

from ritz_solvers import footprint, methods
from ritz_solvers.errors import MemoryLimitError
from ritz_solvers.lockstep import engine_for
from ritz_solvers.operators.equilibrated import is_far_from_even
from ritz_solvers.options import Method
from ritz_solvers.pace import Pace
from ritz_solvers.planner import auto, costs
from ritz_solvers.planner.builder import Interrupted
from ritz_solvers.planner.inherit import start_from_relative
from ritz_solvers.planner.plan import Plan
from ritz_solvers.planner.selection import Selection
from ritz_solvers.preconditioners import Complete, SetupError
from ritz_solvers.recipes import CG, DIRECT, Choice, Findings, Recipe
from ritz_solvers.results import Status
from ritz_solvers.spaces import Eigenspace
from ritz_solvers.steps.truncate import truncated

# m and k of a stalled GMRES-DR are doubled up to this m, and once only if more candidates follow.
_LARGEST_M = 320

_STUCK = (None, Status.STAGNATED, Status.BREAKDOWN)


def climb(plan: Plan, waiting: int = 1) -> None:
    """Solve, starting from the recipe if there is one, and note the plan that this shows.

    `waiting` counts the columns that have been asked for, with this one.
    """
    with suppress(Interrupted):  # the system's status says so
        _Climb(plan, waiting).run()


def race_the_builder(plan: Plan) -> None:
    """Plain GMRES may finish before another's first solve does. Its gain is kept either way."""
    plan.note(Method.GMRES)
    pace, asked = Pace(plan.system), plan.options.preconditioner
    with plan.system.until(lambda: asked in plan.memory.findings or pace.stalled(0)):
        methods.gmres(plan.system, plan.options.cycle_length(1))


class _Climb:
    def __init__(self, plan: Plan, waiting: int) -> None:
        self._plan, self._system, self._memory = plan, plan.system, plan.memory
        self._A, self._asked = plan.system.checked.A, plan.options.preconditioner
        self._found = self._memory.findings.get(self._asked)
        self._selection = Selection(self._A, self._memory, plan.builder, waiting)
        relative = None if self._found else self._memory.relative(f"plan-{self._asked}", guess=True)
        self._model = relative.findings.get(self._asked) if relative else None
        self._reasons: list[str] = []
        self._failed: list[str] = []
        self._method = ""
        """That of the recipe which the latest candidate's solve speaks for."""

    def run(self) -> None:
        plan, system, ended = self._plan, self._system, None
        for name, warm, last in self._rungs():
            if not self._set_up(name):
                continue
            before, started = system.matvecs, time.perf_counter()
            warm = warm and not (plan.space and plan.space.is_poor_for(plan.options.rtol))
            self._solve(plan.space if warm else None, patient=last)
            matvecs, solved = system.matvecs - before, self._is_over()
            self._note_outcome(name, matvecs, time.perf_counter() - started, taken=solved)
            if solved:
                # Unless a limit has ended the solve before this candidate has shown anything.
                if plan.preconditioner == name and matvecs:
                    self._note_plan(name, matvecs)
                return
            ended = system.status
            system.revive()
        system.give_up(ended or Status.STAGNATED)

    def _rungs(self) -> Iterator[tuple[str, bool, bool]]:
        """(preconditioner, whether to use its stored space, whether nothing stronger follows)."""
        asked, found, seen = self._asked, self._found, set()
        if found:
            name = found.recipe.preconditioner
            yield name, True, name in (asked, "none")
            seen |= set() if name in (asked, "none") else {name}
        hint = self._model.recipe.preconditioner if self._model else ""
        for name in self._selection.candidates(hint) if asked == "auto" else [asked]:
            if name not in seen:
                seen.add(name)
                last = name in (asked, "none")
                if not found and self._memory.right_space(self._recipe(name).space_name):
                    yield name, True, last
                yield name, False, last  # a stored space must never stand in the way of an answer

    def _set_up(self, name: str) -> bool:
        equilibrated = is_far_from_even(self._A)
        try:
            self._plan.precondition(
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
        system = self._system
        if system.status is not Status.STAGNATED:
            return system.status not in _STUCK
        residual = float((system.checked.best_norms / system.checked.b_norms).max())
        return residual < 1e-12 or system.checked.is_at_rounding_level()

    def _solve(self, start: Eigenspace | None, *, patient: bool) -> None:
        """By the method that the preconditioner suggests, and if that fails by GMRES-DR."""
        plan, system = self._plan, self._system
        recipe = self._recipe(plan.preconditioner)
        self._method = recipe.method
        if recipe.method == DIRECT:
            self._solve_directly(recipe)
        elif recipe.method == CG and not self._found:
            if self._run_engine(recipe) and not patient:
                return
        elif not self._found:
            start_from_relative(plan)
        if not (system.status and system.methods):
            self._method = "gmres-proj"
            plan.learn(Method.GMRES_DR, start, lambda: self._growing_gmres_dr(start, patient))
            if not self._is_over() and self._strengthen():
                self._solve(None, patient=patient)

    def _solve_directly(self, recipe: Recipe) -> None:
        """Single precision is renewed in double at once. Otherwise GMRES-DR has the next try."""
        plan = self._plan
        self._run_engine(recipe)
        single = isinstance(plan.M, Complete) and plan.M.factors.single
        if single and not self._system.status and self._strengthen():
            self._run_engine(recipe)

    def _strengthen(self) -> bool:
        try:
            stronger = self._plan.builder.stronger(self._plan.M)
        except (SetupError, MemoryLimitError):
            return False
        if stronger:
            self._reasons.append("the factors were too inexact, and were computed again")
            self._system.revive()
            self._plan.use(stronger)
        return bool(stronger)

    def _run_engine(self, recipe: Recipe) -> bool:
        """Solve as later columns will be. Returns whether this was dropped for being slow."""
        plan, system = self._plan, self._system
        plan.note(recipe.method)
        engine, is_losing = engine_for(self._A, plan.M, None, recipe), self._watch(recipe)
        engine.admit([system])
        engine.cycle()
        while len(engine) and not is_losing():
            engine.cycle()
        dropped = bool(engine.recall())
        if not system.status:
            plan.use(plan.M)
        return dropped

    def _watch(self, recipe: Recipe) -> Callable[[], bool]:
        """Says, when asked after a cycle, whether the candidate will lose to a factorisation."""
        if self._asked != "auto" or recipe.preconditioner == "lu":
            return lambda: False
        pace, seconds = (
            Pace(self._system),
            costs.product_seconds(self._A, self._plan.M, recipe, 0, 1),
        )
        return lambda: self._selection.is_losing(pace, seconds)

    def _growing_gmres_dr(self, start: Eigenspace | None, patient: bool) -> Eigenspace | None:
        """GMRES-DR that doubles m and k when it stalls, and gives up then if it is not `patient`.

        A stored space rides along beside the k vectors, not in their place. Its vectors hardly
        improve in the Krylov space of a new residual, and if they filled all k places the method
        could take twice the products of a start from nothing.
        """
        system, space = self._system, start
        m, k = self._plan.options.dr_sizes(1)
        stored = start.k if start else 0
        largest = min(_LARGEST_M, self._memory.room // (2 * system.x[0].nbytes))
        while 2 * k <= stored + 2 and 2 * m <= largest:
            m, k = 2 * m, 2 * k
        largest = largest if patient else min(largest, 2 * m)
        is_losing = self._watch(Recipe(preconditioner=self._plan.preconditioner, m=m + k + stored))
        while True:
            pace = Pace(system)
            can_grow = m < system.A.n and 2 * m <= largest
            may_stall = can_grow or not patient
            with system.until(lambda: is_losing() or (may_stall and pace.stalled(4 * m))):  # noqa: B023
                space = methods.gmres_dr(system, m + stored, k + stored, space)
            if system.status:
                return truncated(space, max(k, stored - 1)) if space and start else space
            if not can_grow or is_losing():
                return None
            m, k = 2 * m, 2 * k

    def _recipe(self, name: str, method: str = "") -> Recipe:
        space = self._plan.space if method else None
        return auto.first_recipe(self._A, self._memory, name, space, method)

    def _note_outcome(self, name: str, matvecs: int, seconds: float, *, taken: bool) -> None:
        plan, choices = self._plan, self._plan.builder.choices
        verdict = "was chosen by a solve of" if taken else "was dropped after"
        self._reasons.append(f"{name} {verdict} {matvecs} products")
        if not (choices and choices[-1].name == name and choices[-1].outcome == "taken"):
            choices.append(Choice(name=name))
        recipe = self._recipe(name, self._method)
        kept = sum(each.nbytes for each in (plan.M, plan.space) if each)
        predicted = choices[-1].predicted_column_seconds or self._first_seconds(recipe, matvecs)
        choices[-1] = replace(
            choices[-1],
            outcome="taken" if taken else "dropped",
            predicted_column_seconds=predicted,
            measured_column_seconds=seconds,
            predicted_bytes=choices[-1].predicted_bytes or footprint.peak(self._A, kept, recipe),
        )
        if not taken:
            self._fail(name)
            if name == "lu" and self._asked == "auto" and plan.built_anew and not self._found:
                plan.builder.owner.drop_preconditioner(name)

    def _first_seconds(self, recipe: Recipe, matvecs: int) -> float:
        if recipe.method not in (DIRECT, CG):
            recipe = replace(recipe, single=False, m=sum(self._plan.options.dr_sizes(1)))
        return matvecs * costs.product_seconds(self._A, self._plan.M, recipe, lanes=1)

    def _note_plan(self, name: str, matvecs: int) -> None:
        plan, found, A = self._plan, self._found, self._A
        recipe, choices = self._recipe(name, self._method), list(plan.builder.choices)
        first = self._first_seconds(recipe, matvecs) + sum(c.predicted_seconds for c in choices)
        seconds = matvecs * costs.product_seconds(A, plan.M, recipe)
        is_new = found is None or (
            self._system.status is Status.CONVERGED and not found.recipe.is_like(recipe)
        )
        if is_new:
            choices[:0] = self._selection.passed_over
            choices += [] if "lu" in [name, *self._failed] else self._selection.lu_passed_over()
            old = found or Findings(recipe=recipe)
            found = Findings(
                recipe=recipe,
                reasons=(*old.reasons, *self._reasons),
                tried=tuple(self._failed),
                owns_preconditioner=plan.built_anew or old.owns(name),
            ).with_choices([*old.choices, *choices])
            found = found.following(self._model) if plan.inherited else found
        assert found
        if plan.M and (is_new or plan.space):
            plan.builder.keep(name, plan.M)
        # The estimates are renewed after a first solve that was cut short, too.
        if is_new or not (found.matvecs or first < 2 * found.first_seconds):
            self._memory.note(self._asked, replace(found, first_seconds=first, seconds=seconds))
