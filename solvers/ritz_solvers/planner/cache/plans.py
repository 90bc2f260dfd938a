"""What `auto` has settled on for a matrix, and why."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

DIRECT = "direct"
BLOCK = "block-gmres-proj"
CG = "cg"

LANES = 16
"""The most columns that are solved together on one core."""

_MOST_CHOICES = 40


@dataclass(frozen=True, kw_only=True)
class SolverConfig:
    """How columns are solved in lock step. The subspace is the one stored for the preconditioner."""

    preconditioner: str
    method: str = "gmres-proj"
    """Or bicgstab-proj, BLOCK, CG, or DIRECT: iterative refinement with a factorisation."""
    m: int = 20
    """Products between projections."""
    single: bool = False
    lanes: int = LANES
    equilibrated: bool = False
    """Whether the method iterates on the system with its rows equilibrated."""

    @property
    def deflates(self) -> bool:
        return self.method not in (DIRECT, CG)

    @property
    def subspace_name(self) -> str:
        return subspace_name(self.preconditioner, equilibrated=self.equilibrated)

    def is_like(self, other: "SolverConfig") -> bool:
        """Whether the two differ only in what tuning changes."""
        return (self.subspace_name, self.deflates) == (other.subspace_name, other.deflates)

    def method_as_run(self, *, has_subspace: bool) -> str:
        return self.method if has_subspace else self.method.removesuffix("-proj")


def subspace_name(preconditioner: str, *, equilibrated: bool) -> str:
    """What a subspace is stored under. Equilibration changes the eigenvectors."""
    return preconditioner + "-equilibrated" * equilibrated


@dataclass(frozen=True, kw_only=True)
class Choice:
    """Something that `auto` has weighed. A cost that was not predicted or measured is 0."""

    name: str
    """A preconditioner, "analysis", or a change that tuning has tried."""
    outcome: str = "taken"
    """Or "dropped" after a trial, or "passed over" on its prediction alone."""
    detail: str = ""
    predicted_seconds: float = 0.0
    measured_seconds: float = field(default=0.0, compare=False)
    """To set it up."""
    predicted_column_seconds: float = 0.0
    measured_column_seconds: float = field(default=0.0, compare=False)
    """To solve for one column alone."""
    predicted_bytes: int = 0
    """The peak of its set-up and of full batches on one core, with the matrix."""


@dataclass(frozen=True, kw_only=True)
class LuForecast:
    """What a factorisation would cost. Before nested dissection has run, its effect is guessed."""

    single: bool
    analysis_seconds: float
    """Of the analysis that is still to do."""
    numeric_seconds: float
    lone_seconds: float
    batched_seconds: float
    """For a column on its own, and for each column of a batch."""
    nbytes: int
    """Of the factors, with the work of making them."""

    @property
    def seconds(self) -> float:
        return self.analysis_seconds + self.numeric_seconds

    def column_seconds(self, columns: int) -> float:
        """For each of so many columns that come together."""
        return max(self.lone_seconds / max(columns, 1), self.batched_seconds)


@dataclass(frozen=True, kw_only=True)
class MatrixPlan:
    """A matrix's plan. Its seconds are predicted from counts, never timed."""

    config: SolverConfig
    reasons: tuple[str, ...] = ()
    """Each decision so far, in words."""
    tried: tuple[str, ...] = ()
    """The tuning steps that are done, and the preconditioners that have failed."""
    first_seconds: float = 0.0
    """Of the first solve, with its set-up."""
    seconds: float = 0.0
    """For each column of a batch."""
    matvecs: int = 0
    """For a random column to 1e-8, if the recipe has been put to a trial."""
    invested: float = 0.0
    """Seconds spent on tuning."""
    last_growth: float = 0.0
    """Seconds that the subspace's last enlargement took."""
    settled: bool = False
    """Whether nothing is left to try."""
    choices: tuple[Choice, ...] = ()
    owns_preconditioner: bool = False
    """Whether `auto` has set it up for itself, and may free it."""

    def owns(self, name: str) -> bool:
        return self.owns_preconditioner and self.config.preconditioner == name

    def with_choices(self, new: Iterable[Choice]) -> "MatrixPlan":
        """A choice that was passed over gives way to a later one of its name."""
        choices = [*self.choices, *new]
        last = {choice.name: i for i, choice in enumerate(choices)}
        kept = [c for i, c in enumerate(choices) if c.outcome != "passed over" or last[c.name] == i]
        return replace(self, choices=tuple(kept[-_MOST_CHOICES:]))

    def following(self, model: "MatrixPlan | None") -> "MatrixPlan":
        """After a first solve that a related matrix's subspace has served, its plan is taken too."""
        found = replace(self, reasons=(*self.reasons, "it started from a related matrix's space"))
        if model is None or not model.config.is_like(self.config):
            return found
        single = model.config.single and self.config.single
        lanes = min(model.config.lanes, self.config.lanes)
        tried = tuple(step for step in model.tried if step not in ("growth", "lu"))
        return replace(found, config=replace(model.config, single=single, lanes=lanes), tried=tried)

    def after_subspace_shrank(self) -> "MatrixPlan":
        """The subspace may be grown again, as a named method has put a smaller one in its place."""
        tried = tuple(step for step in self.tried if step not in ("growth", "variants"))
        reasons = (*self.reasons[-30:], "the space was replaced by a smaller one")
        return replace(self, tried=tried, reasons=reasons, matvecs=0, last_growth=0, settled=False)
