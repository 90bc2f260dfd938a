"""Carries out `auto`'s steps: each makes a challenger, and holds it against the recipe in use."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ritz_solvers import footprint, preconditioners
from ritz_solvers.arrays import Array, Reals
from ritz_solvers.control import Control, Progress
from ritz_solvers.memory import Memory
from ritz_solvers.operators import Operator
from ritz_solvers.planner import auto
from ritz_solvers.planner.refine import continued
from ritz_solvers.planner.trial import Trial
from ritz_solvers.preconditioners import SetupError, preconditioned
from ritz_solvers.recipes import DIRECT, Findings
from ritz_solvers.spaces import SpaceKey

_MOST_MATVECS = 5000


def tune(
    A: Operator,
    memory: Memory,
    asked: str,
    control: Control,
    wanted: Callable[[auto.Step, Findings], bool],
) -> bool:
    """Take the next step if there is one, it is `wanted`, and no one else is tuning."""
    found = memory.findings.get(asked)
    if found is None or found.settled:
        return False
    if (step := auto.next_step(A, memory, asked)) and not wanted(step, found):
        return False
    with memory.turn_to_build(f"tuning-{asked}") as mine, np.errstate(all="ignore"):
        if not mine or memory.findings[asked] is not found:
            return mine
        if step is None:
            memory.note(asked, replace(found, settled=True))
            return False
        memory.tuning = (_described(step), control)
        try:
            nbytes = max(footprint.growing(A, step.k or 20), footprint.solving(A, found.recipe))
            with memory.making_room(nbytes):
                _Tuner(A, memory, asked, control).take(step)
        finally:
            memory.tuning = None
    return not control.interruption()


def _described(step: auto.Step) -> str:
    doing = {"growth": f"growing the space to k = {step.k}", "variants": "trying m and the method"}
    return doing.get(step.name, f"trying {step.name}")


class _Tuner:
    def __init__(self, A: Operator, memory: Memory, asked: str, control: Control) -> None:
        self._A, self._memory, self._asked, self._control = A, memory, asked, control
        self._before = self._found = memory.findings[asked]
        name = self._found.recipe.preconditioner
        M = memory.preconditioner(name, A.form.A)
        self._best = Trial(A, M, memory.right_space(name), self._found.recipe, control)

    def take(self, step: auto.Step) -> None:
        """Nothing is kept of a step that was interrupted, or overtaken by another's work."""
        start, incumbent = time.thread_time(), self._best
        if not self._found.matvecs:
            self._update(matvecs=incumbent.matvecs(_MOST_MATVECS) or _MOST_MATVECS)
        try:
            done = self._carry_out(step)
        except (ArithmeticError, MemoryError, ValueError) as error:  # solves must not suffer
            done = True
            self._say(f"{_described(step)} failed: {error!r}")
        memory, used = self._memory, incumbent.recipe.preconditioner
        overtaken = (
            memory.findings[self._asked] is not self._before
            or memory.right_space(used) is not incumbent.space
        )
        if overtaken or self._control.interruption():
            return
        best, name = self._best, self._best.recipe.preconditioner
        if best.M and best.M is not incumbent.M:
            self._memory.keep_preconditioner(name, best.M)
        if best.space and best.space is not self._memory.right_space(name):
            self._memory.keep(SpaceKey(name, "right"), best.space)
        self._update(
            recipe=best.recipe,
            tried=self._found.tried + (step.name,) * done,
            invested=self._found.invested + time.thread_time() - start,
        )
        self._memory.note(self._asked, self._found)

    def _carry_out(self, step: auto.Step) -> bool:
        """Returns whether there is no more of its kind to try."""
        if step.name == "variants":
            self._try_variants()
        elif step.name != "growth":
            self._try_preconditioner(step.name)
        else:
            start = time.thread_time()
            grown = self._grow(step.k)
            self._update(last_growth=time.thread_time() - start)
            return not grown
        return True

    def _try_preconditioner(self, name: str) -> None:
        A, memory = self._A, self._memory
        try:
            if objection := auto.objection_to(A, memory, name, self._found):
                raise SetupError(objection)
            M = memory.kept_preconditioner(name) or preconditioners.set_up(name, A.form.A)
        except SetupError as error:
            self._say(f"{name} was not tried: {error.cause}")
            return
        recipe = auto.first_recipe(A, memory, name)
        rival = Trial(A, M, memory.right_space(name), recipe, self._control)
        ratio = self._challenge(rival, name)
        if auto.MARGIN <= ratio < 2 and recipe.method != DIRECT:  # it may only lack a space
            self._challenge(self._grown(rival, 20), f"{name} with k = 20")

    def _grow(self, k: int) -> bool:
        bar = 1.3 if auto.is_hard(self._found) else auto.MARGIN
        rival = self._grown(self._best, k)
        return self._challenge(rival, f"k = {k}", bar) < bar and bool(
            rival.space and rival.space.k >= k
        )

    def _try_variants(self) -> None:
        for change in auto.variants(self._A, self._best.recipe):
            recipe = replace(self._best.recipe, **change)
            fits = footprint.solving(self._A, recipe) <= self._memory.room / 2
            if fits and recipe != self._best.recipe:
                label = ", ".join(f"{name} = {value}" for name, value in change.items())
                self._challenge(replace(self._best, recipe=recipe), label)

    def _grown(self, trial: Trial, k: int) -> Trial:
        A = preconditioned(self._A.form, trial.M).A
        m, limit = footprint.growth_size(k), 20 * k * A.cost
        space = continued(A, trial.space, m, k, limit, self._control, Progress(), _Settled())
        return replace(trial, space=space or trial.space)

    def _challenge(self, rival: Trial, label: str, bar: float = auto.MARGIN) -> float:
        """The rival's time over the best's, timed in turn since a machine's speed wanders."""
        rounds: list[list[float]] = []

        def timed() -> tuple[float, float]:
            rounds.append([trial.seconds_a_product() for trial in (self._best, rival)])
            ours, theirs = np.min(rounds, axis=0)
            only_larger = (rival.recipe, rival.M) == (self._best.recipe, self._best.M)
            return ours, max(theirs, ours) if only_larger else theirs  # no product gets cheaper

        until, (ours, theirs) = time.thread_time() + 1, timed()
        while len(rounds) < 3 and time.thread_time() < until:
            ours, theirs = timed()
        most = int(2 * ours * self._found.matvecs / max(theirs, 1e-9)) + 10
        matvecs = rival.matvecs(min(_MOST_MATVECS, most))
        if matvecs and len(rounds) == 1 and theirs * matvecs < bar * ours * self._found.matvecs:
            ours, theirs = timed()  # whichever goes first pays for touching fresh memory
        seconds = ours * self._found.matvecs
        ratio = float(theirs * matvecs / seconds) if matvecs and seconds else np.inf
        self._update(seconds=float(seconds))
        if matvecs and ratio < bar:
            self._best = rival
            self._update(matvecs=matvecs, seconds=float(seconds * ratio))
        verdict = "taken" if self._best is rival else "left"
        outcome = f"{matvecs} products, {ratio:.2f} of the time" if matvecs else "much slower"
        self._say(f"{label} was {verdict}: {outcome}")
        return ratio

    def _say(self, reason: str) -> None:
        self._update(reasons=(*self._found.reasons, reason))

    def _update(self, **changes: object) -> None:
        self._found = replace(self._found, **changes)  # type: ignore[arg-type]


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
