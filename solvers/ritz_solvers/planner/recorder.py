"""Turns the attempts of a solve with fallback into the matrix's plan."""

from dataclasses import replace

from ritz_solvers.base.status import Status
from ritz_solvers.krylov.config import SolverConfig
from ritz_solvers.planner.cache.plans import Choice, MatrixPlan
from ritz_solvers.planner.cache.slots import plan_slot
from ritz_solvers.planner.context import SolveContext
from ritz_solvers.planner.model import costs, footprint
from ritz_solvers.planner.selection import Selection
from ritz_solvers.preconditioners import LU


class PlanRecorder:
    """Collects what each candidate has cost and why it was dropped, and stores the winner."""

    def __init__(self, context: SolveContext, selection: Selection) -> None:
        self._context, self._selection = context, selection
        self._A, self._asked = context.state.verified.A, context.options.preconditioner
        self._plan = context.cache.plans.get(self._asked)
        relative = (
            None if self._plan else context.cache.relative(plan_slot(self._asked), guess=True)
        )
        self.related_plan = relative.plans.get(self._asked) if relative else None
        self.reasons: list[str] = []
        self._failed: list[str] = []

    def add_failure(self, name: str, reason: str) -> None:
        """Note that a preconditioner does not serve this matrix."""
        self.reasons.append(reason)
        self._failed.append(name)

    def add_attempt(
        self, config: SolverConfig, matvecs: int, seconds: float, *, taken: bool
    ) -> None:
        """Note a candidate's solve, beside the record of its set-up if it had one."""
        context, choices, name = self._context, self._context.builder.choices, config.preconditioner
        if taken:
            self.reasons.append(f"{name} was chosen by a solve of {matvecs} matvecs")
        else:
            self.add_failure(name, f"{name} was dropped after {matvecs} matvecs")
        was_built = choices and choices[-1].name == name and choices[-1].outcome == "taken"
        choice = choices.pop() if was_built else Choice(name=name)
        kept = sum(each.nbytes for each in (context.M, context.subspace) if each)
        predicted = choice.predicted_column_seconds or self._first_seconds(config, matvecs)
        peak = footprint.peak(self._A, kept, config)
        choices.append(
            choice.with_solve(taken=taken, predicted=predicted, measured=seconds, peak=peak)
        )

    def store_plan(self, config: SolverConfig, matvecs: int) -> None:
        """Make this the plan, unless there is one like it already or the solve fell short."""
        context, plan = self._context, self._plan
        first = self._first_seconds(config, matvecs)
        first += sum(choice.predicted_seconds for choice in context.builder.choices)
        converged = context.state.status is Status.CONVERGED
        if is_new := plan is None or (converged and not plan.config.is_like(config)):
            plan = self._new_plan(config)
        assert plan
        if context.M and (is_new or context.subspace):
            context.builder.keep(config.preconditioner, context.M)
        # The estimates are renewed after a first solve that was cut short, too.
        if is_new or not (plan.matvecs or first < 2 * plan.first_seconds):
            seconds = matvecs * costs.matvec_seconds(self._A, context.M, config)
            context.cache.set_plan(self._asked, replace(plan, first_seconds=first, seconds=seconds))

    def _new_plan(self, config: SolverConfig) -> MatrixPlan:
        context, name = self._context, config.preconditioner
        old = self._plan or MatrixPlan(config=config)
        choices = [*old.choices, *self._selection.passed_over, *context.builder.choices]
        if LU not in (name, *self._failed):
            choices += self._selection.lu_passed_over()
        plan = MatrixPlan(
            config=config,
            reasons=(*old.reasons, *self.reasons),
            tried=tuple(self._failed),
            owns_preconditioner=context.built_anew or old.owns(name),
        ).with_choices(choices)
        return plan.inheriting(self.related_plan) if context.inherited else plan

    def _first_seconds(self, config: SolverConfig, matvecs: int) -> float:
        """The predicted time of this solve. If the plan deflates, it was by GMRES-DR in double."""
        if config.deflates:
            config = replace(config, single=False, m=sum(self._context.options.dr_sizes(1)))
        return matvecs * costs.matvec_seconds(self._A, self._context.M, config, lanes=1)
