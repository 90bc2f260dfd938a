"""Carries out `auto`'s steps: each makes a challenger, and holds it against the recipe in use."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ritz_solvers import footprint
from ritz_solvers.arrays import Array, Reals
from ritz_solvers.control import Control, Progress
from ritz_solvers.errors import MemoryLimitError
from ritz_solvers.memory import Memory
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.operators.equilibrated import form_of
from ritz_solvers.planner import auto, costs, factoriser
from ritz_solvers.planner.builder import Builder, Interrupted
from ritz_solvers.planner.refine import continued
from ritz_solvers.planner.trial import Trial
from ritz_solvers.preconditioners import SetupError, multigrid, preconditioned
from ritz_solvers.recipes import Choice, Findings, Forecast
from ritz_solvers.spaces import SpaceKey

_MOST_MATVECS = 5000

# A factorisation is never made if it would take more than this many columns to pay for it.
_MOST_COLUMNS = 1000


def tune(
    A: Operator,
    memory: Memory,
    asked: str,
    control: Control,
    wanted: Callable[[auto.Step, Findings], bool],
    progress: Progress | None = None,
) -> bool:
    """Take the first step that is `wanted`, if there is one and no one else is tuning."""
    found = memory.findings.get(asked)
    if found is None or found.settled:
        return False
    steps = auto.next_steps(A, memory, asked)
    step = next((s for s in steps if _objection(A, memory, s, found) or wanted(s, found)), None)
    if steps and not step:
        return False
    with memory.turn_to_build(f"tuning-{asked}") as mine, np.errstate(all="ignore"):
        if not mine or memory.findings[asked] is not found:
            return mine
        if step is None:
            memory.note(asked, replace(found, settled=True))
            return False
        memory.tuning = (_described(step), control)
        try:
            with suppress(Interrupted):
                _Tuner(A, memory, asked, Builder(A, memory, control, progress), control).take(step)
        finally:
            memory.tuning = None
    return not control.interruption()


def _described(step: auto.Step) -> str:
    doing = {
        auto.GROWTH: f"growing the space to k = {step.k}",
        auto.VARIANTS: "trying m and the method",
        auto.FORECAST: "analysing the pattern",
    }
    return doing.get(step.name, f"trying {step.name}")


def _objection(A: Operator, memory: Memory, step: auto.Step, found: Findings) -> str:
    """Why a factorisation need never be made, or nothing if it might win."""
    if not (lu := step.forecast) or memory.original(A)[1].paused:
        return ""
    if step.seconds and not factoriser.fits(A, lu, memory.room):
        return "it does not fit in memory"
    gain = max(
        auto.MARGIN * auto.column_seconds(A, memory, found, columns) - lu.column_seconds(columns)
        for columns in (1, found.recipe.lanes)
    )
    return "" if _MOST_COLUMNS * gain > step.seconds else "it would not pay"


class _Tuner:
    def __init__(
        self, A: Operator, memory: Memory, asked: str, builder: Builder, control: Control
    ) -> None:
        self._A, self._memory, self._asked = A, memory, asked
        self._builder, self._control = builder, control
        self._before = self._found = memory.findings[asked]
        recipe, self._has_built = self._found.recipe, False
        space = memory.right_space(recipe.space_name) if recipe.deflates else None
        self._best = Trial(
            A, memory.kept_preconditioner(recipe.preconditioner), space, recipe, control
        )

    def take(self, step: auto.Step) -> None:
        """Nothing is kept of a step that was interrupted, or overtaken by another's work."""
        memory, incumbent = self._memory, self._best
        try:
            done = self._carry_out(step)
        except (ArithmeticError, MemoryError, ValueError) as error:  # solves must not suffer
            done = True
            self._say(f"{_described(step)} failed: {error!r}")
        space = memory.right_space(incumbent.recipe.space_name)
        overtaken = memory.findings[self._asked] is not self._before or (
            incumbent.recipe.deflates and space is not incumbent.space
        )
        if overtaken or self._control.interruption():
            return
        best, name = self._best, self._best.recipe.preconditioner
        if best.M and name != incumbent.recipe.preconditioner:
            self._update(owns_preconditioner=self._has_built)
            self._builder.keep(name, best.M)
        if best.space and best.space is not memory.right_space(best.recipe.space_name):
            memory.keep(SpaceKey(best.recipe.space_name, "right"), best.space)
        self._update(
            recipe=best.recipe,
            tried=self._found.tried + ("lu" if step.name == auto.FORECAST else step.name,) * done,
            invested=self._found.invested + step.seconds * (step.name != auto.GROWTH),
        )
        memory.note(self._asked, self._found)

    def _carry_out(self, step: auto.Step) -> bool:
        """Returns whether there is no more of its kind to try."""
        if step.name == auto.FORECAST:
            return not self._builder.forecast()
        if step.forecast:
            self._try_lu(step, step.forecast)
            return True
        self._best = replace(self._best, M=self._builder.obtain(self._best.recipe.preconditioner))
        solving = footprint.solving(self._A, replace(self._found.recipe, lanes=1))
        with self._memory.making_room(max(footprint.growing(self._A, step.k or 20), solving)):
            if not self._found.matvecs:
                matvecs = self._best.matvecs(_MOST_MATVECS) or _MOST_MATVECS
                self._update(matvecs=matvecs, seconds=matvecs * self._best.seconds_a_product())
            if step.name == auto.GROWTH:
                return not self._grow(step.k)
            if step.name == auto.VARIANTS:
                self._try_variants()
            else:
                self._try_preconditioner(step.name)
        return True

    def _try_lu(self, step: auto.Step, expected: Forecast) -> None:
        """Its gain has been predicted, so the trial only has to show that it works."""
        A, builder = self._A, self._builder
        if objection := _objection(A, self._memory, step, self._found):
            self._say(f"lu was not tried: {objection}")
            self._note(factoriser.passed_over(A, expected, objection))
            builder.owner.survey = None
            return
        try:
            M = builder.obtain("lu", exact=False, resumable=True)
            recipe = auto.first_recipe(A, self._memory, "lu")
            while M and not self._is_taken(Trial(A, M, None, recipe, self._control), "lu", np.inf):
                M = None if self._control.interruption() else builder.stronger(M)
        except (SetupError, MemoryLimitError) as error:
            self._say(f"lu was not tried: {getattr(error, 'cause', error)}")
        lost = self._best.recipe.preconditioner != "lu" and not self._control.interruption()
        if lost and step.seconds:
            builder.owner.drop_preconditioner("lu")

    def _try_preconditioner(self, name: str) -> None:
        A, memory = self._A, self._memory
        try:
            if name == "amg" and not (
                isinstance(A, CsrOperator) and multigrid.suits_multigrid(A.to_scipy())
            ):
                raise SetupError("the matrix is not like a scalar diffusion's")
            M = self._builder.obtain(name, keep=False)
        except (SetupError, MemoryLimitError) as error:
            self._say(f"{name} was not tried: {getattr(error, 'cause', error)}")
            return
        recipe = auto.first_recipe(A, memory, name)
        space = memory.right_space(recipe.space_name) if recipe.deflates else None
        rival = Trial(A, M, space, recipe, self._control)
        ratio = self._challenge(rival, name)
        if auto.MARGIN <= ratio < 2 and recipe.deflates:  # it may only lack a space
            self._challenge(self._grown(rival, 20), f"{name} with k = 20")

    def _grow(self, k: int) -> bool:
        bar = 1.3 if auto.is_hard(self._found) else auto.MARGIN
        rival, old = self._grown(self._best, k), self._best.space
        matvecs = (rival.space.matvecs if rival.space else 0) - (old.matvecs if old else 0)
        seconds = costs.growth_seconds(self._A, rival.M, k, matvecs)
        self._update(last_growth=seconds, invested=self._found.invested + seconds)
        return self._is_taken(rival, f"k = {k}", bar) and bool(rival.space and rival.space.k >= k)

    def _try_variants(self) -> None:
        for change in auto.variants(self._best.recipe):
            recipe = replace(self._best.recipe, **change)
            fits = footprint.solving(self._A, recipe) <= self._memory.room / 2
            if fits and recipe != self._best.recipe:
                label = ", ".join(f"{name} = {value}" for name, value in change.items())
                self._challenge(replace(self._best, recipe=recipe), label)

    def _grown(self, trial: Trial, k: int) -> Trial:
        A = preconditioned(form_of(self._A, equilibrated=trial.recipe.equilibrated), trial.M).A
        m, limit = footprint.growth_size(k), 20 * k * A.cost
        space = continued(A, trial.space, m, k, limit, self._control, Progress(), _Settled())
        return replace(trial, space=space or trial.space)

    def _is_taken(self, rival: Trial, label: str, bar: float) -> bool:
        return self._challenge(rival, label, bar) < bar

    def _challenge(self, rival: Trial, label: str, bar: float = auto.MARGIN) -> float:
        """The rival's predicted time over the best's. It is taken if that is under the bar."""
        ours, theirs, start = self._found.seconds, rival.seconds_a_product(), time.perf_counter()
        matvecs = rival.matvecs(int(min(_MOST_MATVECS, max(2, bar) * ours / theirs + 10)))
        measured = time.perf_counter() - start
        ratio = theirs * matvecs / max(ours, 1e-9) if matvecs else np.inf
        if matvecs and ratio < bar:
            self._best = rival
            self._update(matvecs=matvecs, seconds=theirs * matvecs)
        outcome = f"{matvecs} products, {ratio:.2f} of the time" if matvecs else "much slower"
        self._say(f"{label} was {'taken' if self._best is rival else 'left'}: {outcome}")
        built, self._builder.choices = self._builder.choices, []
        self._has_built |= bool(built)
        choice = built.pop() if built and built[-1].name == label else Choice(name=label)
        kept = sum(each.nbytes for each in (rival.M, rival.space) if each)
        choice = replace(
            choice,
            predicted_bytes=choice.predicted_bytes or footprint.peak(self._A, kept, rival.recipe),
            outcome="taken" if self._best is rival else "dropped",
            predicted_column_seconds=(matvecs or 0) * rival.seconds_a_product(lanes=1),
            measured_column_seconds=measured if matvecs else 0.0,
        )
        self._note(*built, choice)
        return float(ratio)

    def _note(self, *choices: Choice) -> None:
        self._found = self._found.with_choices(choices)

    def _say(self, reason: str) -> None:
        self._update(reasons=(*self._found.reasons, reason))

    def _update(self, **changes: Any) -> None:
        self._found = replace(self._found, **changes)


class _Settled:
    """Whether three cycles have brought no smaller values into the space.

    Small residuals are not enough: one eigenvalue that is still missing can spoil the projection.
    """

    def __init__(self) -> None:
        self._sizes: list[float] = []

    def __call__(self, values: Array, errors: Reals) -> bool:
        self._sizes.append(float(np.log(np.abs(values)).mean()))
        recent = self._sizes[-4:]
        return len(recent) == 4 and np.ptp(recent) < 0.01 and bool(np.median(errors) < 0.01)
