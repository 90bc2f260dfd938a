"""What `auto` has settled on for a matrix, and why."""

from dataclasses import dataclass, replace

DIRECT = "direct"
BLOCK = "block-gmres-proj"


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How columns are solved in lock step. The space is the one stored for the preconditioner."""

    preconditioner: str
    method: str = "gmres-proj"
    """Or bicgstab-proj, BLOCK, or DIRECT: the preconditioner alone, with iterative refinement."""
    m: int = 20
    """Products between projections."""
    single: bool = False
    lanes: int = 16

    def method_as_run(self, *, has_space: bool) -> str:
        return self.method if has_space else self.method.removesuffix("-proj")


@dataclass(frozen=True, kw_only=True)
class Findings:
    recipe: Recipe
    reasons: tuple[str, ...] = ()
    """Each decision so far, in words."""
    tried: tuple[str, ...] = ()
    """The tuning steps that are done, and the preconditioners that have failed."""
    first_seconds: float = 0.0
    """Of the first solve."""
    seconds: float = 0.0
    """For each column of a batch, as last measured."""
    matvecs: int = 0
    """For a random column to 1e-8, if the recipe has been put to a trial."""
    invested: float = 0.0
    """Seconds spent on tuning."""
    last_growth: float = 0.0
    """Seconds that the space's last enlargement took."""
    settled: bool = False
    """Whether nothing is left to try."""

    def following(self, model: "Findings | None") -> "Findings":
        """After a first solve that a related matrix's space has served, its plan is taken too."""
        found = replace(self, reasons=(*self.reasons, "it started from a related matrix's space"))
        if model is None or model.recipe.preconditioner != self.recipe.preconditioner:
            return found
        single = model.recipe.single and self.recipe.single
        lanes = min(model.recipe.lanes, self.recipe.lanes)
        tried = tuple(step for step in model.tried if step != "growth")
        return replace(found, recipe=replace(model.recipe, single=single, lanes=lanes), tried=tried)

    def after_losing_its_space(self) -> "Findings":
        """The space may be grown again, as a named method has put a smaller one in its place."""
        tried = tuple(step for step in self.tried if step not in ("growth", "variants"))
        reasons = (*self.reasons[-30:], "the space was replaced by a smaller one")
        return replace(self, tried=tried, reasons=reasons, matvecs=0, last_growth=0, settled=False)
