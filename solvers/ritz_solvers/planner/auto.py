"""What `auto` decides after the first solve. Everything here is a plain function of counts.

Each of the `next_steps` is taken once it `pays`, and stays if it is predicted to be faster, from
the products that a trial has taken and the cost of each.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ritz_solvers import footprint
from ritz_solvers.memory import Demand, Memory
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.operators.equilibrated import is_far_from_even
from ritz_solvers.planner import costs
from ritz_solvers.recipes import BLOCK, CG, DIRECT, LANES, Findings, Forecast, Recipe
from ritz_solvers.spaces import Eigenspace

_LARGEST_K = 400

# A challenger has to be this much faster, since predictions are rough.
MARGIN = 0.93

FORECAST, GROWTH, VARIANTS = "forecast", "growth", "variants"


def first_recipe(
    A: Operator,
    memory: Memory,
    preconditioner: str,
    space: Eigenspace | None = None,
    method: str = "",
) -> Recipe:
    """About a projection to a digit, in single precision and in as many lanes as are possible."""
    if not method and preconditioner in ("lu", "amg") and isinstance(A, CsrOperator):
        method = DIRECT if preconditioner == "lu" else CG if A.may_be_definite else ""
    recipe = Recipe(
        preconditioner=preconditioner,
        method=method or "gmres-proj",
        m=int(np.clip(space.pace, 5, 20)) if space and space.digits > 3 and method != CG else 20,
        single=A.fits_single and preconditioner != "lu",
        equilibrated=is_far_from_even(A),
    )
    lanes = footprint.direct_lanes(A) if method == DIRECT else LANES if A.has_lanes else 1
    while lanes > 1 and footprint.solving(A, replace(recipe, lanes=lanes)) > memory.room / 2:
        lanes //= 2
    return replace(recipe, lanes=lanes)


@dataclass(frozen=True)
class Step:
    """Something to try: a preconditioner, a forecast of `lu`, a space of k vectors, or variants."""

    name: str
    seconds: float
    """Its predicted cost."""
    k: int = 0
    forecast: Forecast | None = None
    """For `lu`, whose gain is known too."""


def next_steps(A: Operator, memory: Memory, asked: str) -> list[Step]:
    """The factorisation, which ends all else, and the next step that improves the iteration."""
    found, steps = memory.findings[asked], []
    if found.recipe.preconditioner == "lu":
        return []
    if asked == "auto" and isinstance(A, CsrOperator) and "lu" not in found.tried:
        owner = memory.original(A)[1]
        if expected := owner.forecast:
            seconds = 0.0 if owner.kept_preconditioner("lu") else expected.seconds
            steps.append(Step("lu", seconds, forecast=expected))
        else:
            steps.append(Step(FORECAST, costs.survey_seconds(A)))
    if found.recipe.deflates and (step := _iterative_step(A, memory, asked)):
        steps.append(step)
    return steps


def _iterative_step(A: Operator, memory: Memory, asked: str) -> Step | None:
    """The preconditioner first, since the space belongs to it, and the details last."""
    found = memory.findings[asked]
    recipe, unit = found.recipe, found.first_seconds
    rivals = ["amg", "ilu0", "jacobi"] if isinstance(A, CsrOperator) else ["polynomial"]
    for name in rivals if asked == "auto" else []:
        if name not in found.tried and name != recipe.preconditioner:
            return Step(name, 2 * unit)
    space = memory.right_space(recipe.space_name)
    k = max(20, (3 if is_hard(found) else 2) * (space.k // 10 * 10)) if space else 20
    k = min(k, space.k + 100) if space else k
    # Beyond n / 32, the dense work of a restart outweighs that on the long vectors.
    fits = k <= min(A.form.A.n // 32, _LARGEST_K) and footprint.growing(A, k) <= memory.room
    if GROWTH not in found.tried and fits:
        return Step(GROWTH, 3 * (found.last_growth or unit), k)
    return None if VARIANTS in found.tried else Step(VARIANTS, 40 * found.seconds)


def is_hard(found: Findings) -> bool:
    """Then a space may have to grow a long way, past all the bad eigenvalues, before it pays."""
    return found.matvecs > 400


def variants(recipe: Recipe) -> Iterator[dict[str, Any]]:
    """Changes to try, one after another, on whichever recipe is ahead."""
    yield from ({"m": m} for m in (20, 10, 5, 40))
    yield {"method": "bicgstab-proj", "m": 60}
    if recipe.lanes > 1:
        yield {"method": BLOCK, "m": min(recipe.m, 10)}
    if recipe.single:
        yield {"single": False}


def column_seconds(A: Operator, memory: Memory, found: Findings, columns: int) -> float:
    """For each of so many columns that come together, by the plan in use."""
    recipe = found.recipe
    M, lanes = memory.kept_preconditioner(recipe.preconditioner), min(columns, recipe.lanes)
    these, full = (costs.product_seconds(A, M, recipe, lanes=count) for count in (lanes, 0))
    return found.seconds * these / full + costs.column_seconds(A, direct=recipe.method == DIRECT)


def allowance(step: Step, found: Findings, demand: Demand, waiting: int, each: float) -> float:
    """The seconds that `waiting` columns, which take `each` as it is, may wait for a step.

    A factorisation that they pay for is made at once. One that needs the past columns to pay for it
    is made in instalments, such that no solve takes as long as the first did.
    """
    if step.name == FORECAST:  # no factorisation takes less than a few times its forecast
        now, past, cost = waiting * each, demand.seconds, 6 * step.seconds
    elif lu := step.forecast:
        now, cost = waiting * (each - lu.column_seconds(waiting)), step.seconds
        past = demand.seconds - demand.lone * lu.lone_seconds - demand.batched * lu.batched_seconds
    else:
        return np.inf if waiting > 1 and step.seconds < 0.3 * waiting * found.seconds else 0.0
    if now <= 0 or now + past < cost:
        return 0.0
    spare = waiting * max(found.first_seconds - each, 0.1 * each) / 2
    return np.inf if now >= cost or spare >= step.seconds else spare


def pays_when_idle(step: Step, found: Findings, demand: Demand) -> bool:
    """Idle time is cheap but not free: it stays in proportion to the seconds that users take."""
    return found.invested + step.seconds < 30 * (found.first_seconds + demand.seconds)
