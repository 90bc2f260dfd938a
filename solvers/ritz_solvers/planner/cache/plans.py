"""A matrix's plan: what `auto` has settled on, and why."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from ritz_solvers.krylov.config import SolverConfig
from ritz_solvers.preconditioners import LU

GROWTH, RELEARNING, VARIANTS = "growth", "relearning", "variants"
"""The tuning steps that a plan lists as `tried`, besides preconditioners. They are stored."""

_MOST_CHOICES = 40


@dataclass(frozen=True, kw_only=True)
class Choice:
    """An option that `auto` has weighed, with its costs. One that is unknown is 0.

    Examples
    --------
    >>> import numpy as np
    >>> from ritz_solvers import Solver
    >>> solver = Solver(np.diag([1.0, 2, 3]))
    >>> _ = solver.solve(np.ones(3))
    >>> [(choice.name, choice.outcome) for choice in solver.choices]
    [('analysis', 'taken'), ('lu', 'taken')]
    """

    name: str
    """A preconditioner, "analysis", or a change that tuning has tried."""
    outcome: str = "taken"
    """One of "taken", "dropped" after a trial, or "passed over" on its prediction alone."""
    detail: str = ""
    """The kind of ordering or factorisation, or the reason for passing it over."""
    predicted_seconds: float = 0.0
    """The predicted time of its set-up."""
    measured_seconds: float = field(default=0.0, compare=False)
    """The measured time of its set-up."""
    predicted_column_seconds: float = 0.0
    """The predicted time for one column alone."""
    measured_column_seconds: float = field(default=0.0, compare=False)
    """The measured time for one column alone."""
    predicted_bytes: int = 0
    """The predicted peak of its set-up and of full batches on one core, with the matrix."""

    def with_solve(self, *, taken: bool, predicted: float, measured: float, peak: int) -> "Choice":
        """The record of a set-up, completed by the costs of a solve that used it."""
        return replace(
            self,
            outcome="taken" if taken else "dropped",
            predicted_column_seconds=predicted,
            measured_column_seconds=measured,
            predicted_bytes=self.predicted_bytes or peak,
        )


@dataclass(frozen=True, kw_only=True)
class MatrixPlan:
    """The configuration in use, and the state of its tuning. Seconds are predicted, never timed."""

    config: SolverConfig
    reasons: tuple[str, ...] = ()
    """Each decision so far, in words."""
    tried: tuple[str, ...] = ()
    """The tuning steps that are done, and the preconditioners that have failed."""
    first_seconds: float = 0.0
    """The cost of the first solve, with its set-up."""
    seconds: float = 0.0
    """The cost of each column of a batch."""
    matvecs: int = 0
    """The matvecs for a random column to 1e-8, if a trial has been run, or else 0."""
    invested: float = 0.0
    """Seconds spent on tuning."""
    last_growth: float = 0.0
    """Seconds that the subspace's last enlargement took."""
    settled: bool = False
    """Whether nothing is left to try."""
    choices: tuple[Choice, ...] = ()
    owns_preconditioner: bool = False
    """Whether `auto` has set the preconditioner up for itself, and may free it."""

    def owns(self, name: str) -> bool:
        return self.owns_preconditioner and self.config.preconditioner == name

    def with_choices(self, new: Iterable[Choice]) -> "MatrixPlan":
        """The plan with more choices. One that was passed over gives way to a later namesake."""
        choices = [*self.choices, *new]
        last = {choice.name: i for i, choice in enumerate(choices)}
        kept = [c for i, c in enumerate(choices) if c.outcome != "passed over" or last[c.name] == i]
        return replace(self, choices=tuple(kept[-_MOST_CHOICES:]))

    def inheriting(self, related: "MatrixPlan | None") -> "MatrixPlan":
        """The plan with a related matrix's settings, after that one's subspace has served."""
        plan = replace(self, reasons=(*self.reasons, "it started from a related matrix's subspace"))
        if related is None or not related.config.is_like(self.config):
            return plan
        single = related.config.single and self.config.single
        lanes = min(related.config.lanes, self.config.lanes)
        tried = tuple(step for step in related.tried if step not in (GROWTH, RELEARNING, LU))
        return replace(
            plan, config=replace(related.config, single=single, lanes=lanes), tried=tried
        )

    def after_subspace_shrank(self) -> "MatrixPlan":
        """The plan with its tuning reopened, as a named method has stored a smaller subspace."""
        tried = tuple(step for step in self.tried if step not in (GROWTH, VARIANTS))
        reasons = (*self.reasons[-30:], "the subspace was replaced by a smaller one")
        return replace(self, tried=tried, reasons=reasons, matvecs=0, last_growth=0, settled=False)


@dataclass
class Demand:
    """The columns that this process has solved by a plan, alone or in batches, and their cost."""

    lone: int = 0
    batched: int = 0
    seconds: float = 0.0

    def add(self, lanes: int, seconds: float) -> None:
        """Count a column that was solved with so many lanes at work."""
        if lanes == 1:
            self.lone += 1
        elif lanes > 1:
            self.batched += 1
        self.seconds += seconds
