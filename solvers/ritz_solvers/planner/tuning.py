"""Carries out `auto`'s tuning steps: each tries a rival to the configuration in use."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ritz_solvers.adaptive import factory_for
from ritz_solvers.base.arrays import Array, Reals
from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.base.clock import Stopwatch
from ritz_solvers.base.progress import ProgressReporter
from ritz_solvers.deflation.subspace import SubspaceKey
from ritz_solvers.errors import MemoryLimitError
from ritz_solvers.krylov.method import Trait
from ritz_solvers.operators import Operator
from ritz_solvers.operators.equilibrated import transformed
from ritz_solvers.planner import auto, factoriser
from ritz_solvers.planner.builder import Interrupted, PreconditionerBuilder
from ritz_solvers.planner.cache.forecast import LuForecast
from ritz_solvers.planner.cache.matrix import MatrixCache, RunningStep
from ritz_solvers.planner.cache.plans import GROWTH, RELEARNING, VARIANTS, Choice, MatrixPlan
from ritz_solvers.planner.cache.slots import tuning_lock
from ritz_solvers.planner.model import costs, footprint
from ritz_solvers.planner.refine import continue_gmres_dr
from ritz_solvers.planner.trial import Trial
from ritz_solvers.preconditioners import LU, SetupError, preconditioned

_MOST_MATVECS = 5000

# A factorisation is never made if it would take more than this many columns to pay for it.
_MOST_COLUMNS = 1000


def choose_step(
    A: Operator, cache: MatrixCache, asked: str, is_wanted: Callable[[auto.Step], bool]
) -> auto.Step | None:
    """Pick the first of a plan's next steps that `is_wanted`, or that costs nothing."""
    plan = cache.plans.get(asked)
    if plan is None or plan.settled:
        return None
    if not (steps := auto.next_steps(A, cache, asked)):
        return auto.Step(auto.SETTLE, 0.0, plan)
    return next((s for s in steps if _reason_against(A, cache, s, plan) or is_wanted(s)), None)


def take_step(
    A: Operator,
    cache: MatrixCache,
    asked: str,
    step: auto.Step,
    cancellation: Cancellation,
    progress: ProgressReporter | None = None,
) -> bool:
    """Carry a step out, unless another is running. Returns whether the plan may have changed."""
    with cache.build_lock(tuning_lock(asked)) as mine, np.errstate(all="ignore"):
        if not mine or cache.plans[asked] is not step.plan:
            return mine
        if step.name == auto.SETTLE:
            cache.set_plan(asked, replace(step.plan, settled=True))
            return False
        builder = PreconditionerBuilder(A, cache, cancellation, progress)
        cache.running_step = RunningStep(_described(step), cancellation)
        try:
            with suppress(Interrupted):
                _Tuner(A, cache, asked, builder, cancellation).take(step)
        finally:
            cache.running_step = None
    return not cancellation.reason()


def _described(step: auto.Step) -> str:
    descriptions = {
        GROWTH: f"growing the subspace to k = {step.k}",
        RELEARNING: "improving the multigrid",
        VARIANTS: "trying m and the method",
        auto.FORECAST: "analysing the pattern",
    }
    return descriptions.get(step.name, f"trying {step.name}")


def _reason_against(A: Operator, cache: MatrixCache, step: auto.Step, plan: MatrixPlan) -> str:
    """Why a factorisation need never be made, or nothing if it might win."""
    if not (lu := step.forecast) or cache.original(A)[1].paused:
        return ""
    if step.seconds and not factoriser.fits(A, lu, cache.room):
        return "it does not fit in memory"
    gain = max(
        auto.MARGIN * auto.planned_column_seconds(A, cache, plan, columns)
        - lu.column_seconds(columns)
        for columns in (1, plan.config.lanes)
    )
    return "" if _MOST_COLUMNS * gain > step.seconds else "it would not pay"


class _Tuner:
    """One step's work on a copy of the plan."""

    def __init__(
        self,
        A: Operator,
        cache: MatrixCache,
        asked: str,
        builder: PreconditionerBuilder,
        cancellation: Cancellation,
    ) -> None:
        self._A, self._cache, self._asked = A, cache, asked
        self._builder, self._cancellation = builder, cancellation
        self._before = self._plan = cache.plans[asked]
        self._has_built = False
        config = self._plan.config
        subspace = cache.subspace_for(config)
        M = cache.kept_preconditioner(config.preconditioner)
        self._best = Trial(A, M, subspace, config, cancellation)

    def take(self, step: auto.Step) -> None:
        """Take the step, and store what won, unless it was interrupted or the plan has changed."""
        cache, incumbent = self._cache, self._best
        try:
            done = self._carry_out(step)
        except Interrupted:
            raise
        except Exception as error:  # the columns that wait for this step must not fail with it
            if self._A.vectors.is_spread:  # the other ranks may not have had this error
                raise
            done = True
            self._add_reason(f"{_described(step)} failed: {error!r}")
        subspace = cache.right_subspace(incumbent.config.subspace_name)
        overtaken = cache.plans[self._asked] is not self._before or (
            incumbent.config.deflates and subspace is not incumbent.subspace
        )
        if overtaken or self._cancellation.reason():
            return
        best, name = self._best, self._best.config.preconditioner
        if best.M and name != incumbent.config.preconditioner:
            self._update(owns_preconditioner=self._has_built)
            self._builder.keep(name, best.M)
        elif best.M and step.name == RELEARNING and best.M is not cache.kept_preconditioner(name):
            cache.keep_preconditioner(name, best.M)
        if best.subspace and best.subspace is not cache.right_subspace(best.config.subspace_name):
            cache.keep_subspace(SubspaceKey(best.config.subspace_name, "right"), best.subspace)
        self._update(config=best.config)
        if done:
            tried = LU if step.name == auto.FORECAST else step.name
            self._update(tried=(*self._plan.tried, tried))
        if step.name != GROWTH:  # which `_grow` has charged by the matvecs that it took
            self._update(invested=self._plan.invested + step.seconds)
        cache.set_plan(self._asked, self._plan)

    def _carry_out(self, step: auto.Step) -> bool:
        """Run the step's trials. Returns whether there is no more of its kind to try."""
        if step.name == auto.FORECAST:
            return not self._builder.forecast()
        if step.forecast:
            self._try_lu(step, step.forecast)
            return True
        self._best = replace(self._best, M=self._builder.obtain(self._best.config.preconditioner))
        solving = footprint.solving(self._A, replace(self._plan.config, lanes=1))
        with self._cache.reserving(max(footprint.growing(self._A, step.k or 20), solving)):
            if not self._plan.matvecs:
                matvecs = self._best.matvecs(_MOST_MATVECS) or _MOST_MATVECS
                self._update(matvecs=matvecs, seconds=matvecs * self._best.matvec_seconds())
            if step.name == GROWTH:
                return not self._grow(step.k)
            if step.name == VARIANTS:
                self._try_variants()
            elif step.name == RELEARNING:
                self._try_relearning()
            else:
                self._try_preconditioner(step.name)
        return True

    def _try_lu(self, step: auto.Step, expected: LuForecast) -> None:
        """Factorise. The gain has been predicted, so the trial only has to show that it works."""
        A, builder = self._A, self._builder
        if against := _reason_against(A, self._cache, step, self._plan):
            self._add_reason(f"lu was not tried: {against}")
            self._add_choices(factoriser.passed_over(A, expected, against))
            builder.owner.preprocessed = None
            return
        try:
            M = builder.obtain(LU, exact=False, resumable=True)
            config = auto.first_config(A, self._cache, LU)
            while M and not self._is_taken(
                Trial(A, M, None, config, self._cancellation), LU, np.inf
            ):
                M = None if self._cancellation.reason() else builder.stronger(M)
        except (SetupError, MemoryLimitError) as error:
            self._add_reason(f"lu was not tried: {error.cause}")
        if self._best.config.preconditioner != LU and not self._cancellation.reason():
            builder.owner.drop_preconditioner(LU)

    def _try_preconditioner(self, name: str) -> None:
        A, cache = self._A, self._cache
        try:
            if not ((factory := factory_for(A, name)) and factory.suits(A)):
                raise SetupError("it does not suit a matrix of this kind")
            M = self._builder.obtain(name, keep=False)
            assert M
        except (SetupError, MemoryLimitError) as error:
            self._add_reason(f"{name} was not tried: {error.cause}")
            return
        config = auto.first_config(A, cache, name, M=M)
        subspace = cache.subspace_for(config)
        rival = Trial(A, M, subspace, config, self._cancellation)
        ratio = self._challenge(rival, name)
        # It may only lack a subspace.
        if auto.MARGIN <= ratio < 2 and config.deflates and not M.is_variable:
            self._challenge(self._grown(rival, 20), f"{name} with k = 20")

    def _try_relearning(self) -> None:
        assert self._best.M
        try:
            M = self._builder.improved(self._best.config.preconditioner, self._best.M)
        except (SetupError, MemoryLimitError) as error:
            self._add_reason(f"{RELEARNING} was not tried: {error.cause}")
            return
        self._builder.choices[-1] = replace(self._builder.choices[-1], name=RELEARNING)
        self._challenge(replace(self._best, M=M, subspace=None), RELEARNING)

    def _grow(self, k: int) -> bool:
        """Try a subspace of k vectors. Returns whether it was taken, and reached that size."""
        bar = 1.3 if auto.is_hard(self._plan) else auto.MARGIN
        rival, old = self._grown(self._best, k), self._best.subspace
        matvecs = (rival.subspace.matvecs if rival.subspace else 0) - (old.matvecs if old else 0)
        seconds = costs.growth_seconds(self._A, rival.M, k, matvecs)
        self._update(last_growth=seconds, invested=self._plan.invested + seconds)
        is_full_size = bool(rival.subspace and rival.subspace.k >= k)
        return self._is_taken(rival, f"k = {k}", bar) and is_full_size

    def _try_variants(self) -> None:
        for change in auto.variants(self._best.config):
            config = replace(self._best.config, **change)
            fits = footprint.solving(self._A, config) <= self._cache.room / 2
            is_variable = self._best.M and self._best.M.is_variable
            can_run = not is_variable or Trait.FLEXIBLE in config.krylov_method.traits
            if fits and can_run and config != self._best.config:
                label = ", ".join(f"{name} = {value}" for name, value in change.items())
                self._challenge(replace(self._best, config=config), label)

    def _grown(self, trial: Trial, k: int) -> Trial:
        A = preconditioned(transformed(self._A, equilibrated=trial.config.equilibrated), trial.M).A
        m, limit = footprint.growth_size(k), 20 * k * A.cost
        subspace = continue_gmres_dr(
            A, trial.subspace, m, k, limit, self._cancellation, ProgressReporter(), _Stabilised()
        )
        return replace(trial, subspace=subspace or trial.subspace)

    def _is_taken(self, rival: Trial, label: str, bar: float) -> bool:
        return self._challenge(rival, label, bar) < bar

    def _challenge(self, rival: Trial, label: str, bar: float = auto.MARGIN) -> float:
        """The rival's predicted time over the best's. Under `bar`, it becomes the best."""
        best_column, rival_matvec, watch = self._plan.seconds, rival.matvec_seconds(), Stopwatch()
        matvecs = rival.matvecs(
            int(min(_MOST_MATVECS, max(2, bar) * best_column / rival_matvec + 10))
        )
        measured = watch.seconds
        ratio = rival_matvec * matvecs / max(best_column, 1e-9) if matvecs else np.inf
        if matvecs and ratio < bar:
            self._best = rival
            self._update(matvecs=matvecs, seconds=rival_matvec * matvecs)
        outcome = f"{matvecs} matvecs, {ratio:.2f} of the time" if matvecs else "much slower"
        self._add_reason(f"{label} was {'taken' if self._best is rival else 'left'}: {outcome}")
        built, self._builder.choices = self._builder.choices, []
        self._has_built |= bool(built)
        choice = built.pop() if built and built[-1].name == label else Choice(name=label)
        kept = sum(each.nbytes for each in (rival.M, rival.subspace) if each)
        choice = choice.with_solve(
            taken=self._best is rival,
            predicted=(matvecs or 0) * rival.matvec_seconds(lanes=1),
            measured=measured if matvecs else 0.0,
            peak=footprint.peak(self._A, kept, rival.config),
        )
        self._add_choices(*built, choice)
        return float(ratio)

    def _add_choices(self, *choices: Choice) -> None:
        self._plan = self._plan.with_choices(choices)

    def _add_reason(self, reason: str) -> None:
        self._update(reasons=(*self._plan.reasons, reason))

    def _update(self, **changes: Any) -> None:
        self._plan = replace(self._plan, **changes)


class _Stabilised:
    """A stopping test: three cycles have brought no smaller values into the subspace.

    Small residuals are not enough: one eigenvalue that is still missing can spoil the projection.
    """

    def __init__(self) -> None:
        self._sizes: list[float] = []

    def __call__(self, values: Array, errors: Reals) -> bool:
        self._sizes.append(float(np.log(np.abs(values)).mean()))
        recent = self._sizes[-4:]
        return len(recent) == 4 and np.ptp(recent) < 0.01 and bool(np.median(errors) < 0.01)
