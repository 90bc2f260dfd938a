"""What `auto` decides after the first solve. Everything here is a plain function of counts.

Each of the `next_steps` is taken once it `pays`, and stays if it is predicted to be faster, from
the products that a trial has taken and the cost of each.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.operators.equilibrated import is_far_from_even
from ritz_solvers.planner.cache.matrix import Demand, MatrixCache
from ritz_solvers.planner.cache.plans import (
    BLOCK,
    CG,
    DIRECT,
    LANES,
    LuForecast,
    MatrixPlan,
    SolverConfig,
)
from ritz_solvers.planner.model import costs, footprint

_LARGEST_K = 400

# A challenger has to be this much faster, since predictions are rough.
MARGIN = 0.93

FORECAST, GROWTH, VARIANTS = "forecast", "growth", "variants"


def first_config(
    A: Operator,
    cache: MatrixCache,
    preconditioner: str,
    subspace: Eigenspace | None = None,
    method: str = "",
) -> SolverConfig:
    """About a projection to a digit, in single precision and in as many lanes as are possible."""
    if not method and preconditioner in ("lu", "amg") and isinstance(A, CsrOperator):
        method = DIRECT if preconditioner == "lu" else CG if A.may_be_definite else ""
    config = SolverConfig(
        preconditioner=preconditioner,
        method=method or "gmres-proj",
        m=int(np.clip(subspace.pace, 5, 20))
        if subspace and subspace.digits > 3 and method != CG
        else 20,
        single=A.fits_single and preconditioner != "lu",
        equilibrated=is_far_from_even(A),
    )
    lanes = footprint.direct_lanes(A) if method == DIRECT else LANES if A.has_lanes else 1
    while lanes > 1 and footprint.solving(A, replace(config, lanes=lanes)) > cache.room / 2:
        lanes //= 2
    return replace(config, lanes=lanes)


@dataclass(frozen=True)
class Step:
    """Something to try: a preconditioner, a forecast of `lu`, a subspace of k vectors, or variants."""

    name: str
    seconds: float
    """Its predicted cost."""
    k: int = 0
    forecast: LuForecast | None = None
    """For `lu`, whose gain is known too."""


def next_steps(A: Operator, cache: MatrixCache, asked: str) -> list[Step]:
    """The factorisation, which ends all else, and the next step that improves the iteration."""
    found, steps = cache.plans[asked], []
    if found.config.preconditioner == "lu":
        return []
    if asked == "auto" and isinstance(A, CsrOperator) and "lu" not in found.tried:
        owner = cache.original(A)[1]
        if expected := owner.forecast:
            seconds = 0.0 if owner.kept_preconditioner("lu") else expected.seconds
            steps.append(Step("lu", seconds, forecast=expected))
        else:
            steps.append(Step(FORECAST, costs.preprocessing_seconds(A)))
    if found.config.deflates and (step := _iterative_step(A, cache, asked)):
        steps.append(step)
    return steps


def _iterative_step(A: Operator, cache: MatrixCache, asked: str) -> Step | None:
    """The preconditioner first, since the subspace belongs to it, and the details last."""
    found = cache.plans[asked]
    config, unit = found.config, found.first_seconds
    rivals = ["amg", "ilu0", "jacobi"] if isinstance(A, CsrOperator) else ["polynomial"]
    for name in rivals if asked == "auto" else []:
        if name not in found.tried and name != config.preconditioner:
            return Step(name, 2 * unit)
    subspace = cache.right_subspace(config.subspace_name)
    k = max(20, (3 if is_hard(found) else 2) * (subspace.k // 10 * 10)) if subspace else 20
    k = min(k, subspace.k + 100) if subspace else k
    # Beyond n / 32, the dense work of a restart outweighs that on the long vectors.
    fits = k <= min(A.system.A.n // 32, _LARGEST_K) and footprint.growing(A, k) <= cache.room
    if GROWTH not in found.tried and fits:
        return Step(GROWTH, 3 * (found.last_growth or unit), k)
    return None if VARIANTS in found.tried else Step(VARIANTS, 40 * found.seconds)


def is_hard(found: MatrixPlan) -> bool:
    """Then a subspace may have to grow a long way, past all the bad eigenvalues, before it pays."""
    return found.matvecs > 400


def variants(config: SolverConfig) -> Iterator[dict[str, Any]]:
    """Changes to try, one after another, on whichever recipe is ahead."""
    yield from ({"m": m} for m in (20, 10, 5, 40))
    yield {"method": "bicgstab-proj", "m": 60}
    if config.lanes > 1:
        yield {"method": BLOCK, "m": min(config.m, 10)}
    if config.single:
        yield {"single": False}


def column_seconds(A: Operator, cache: MatrixCache, found: MatrixPlan, columns: int) -> float:
    """For each of so many columns that come together, by the plan in use."""
    config = found.config
    M, lanes = cache.kept_preconditioner(config.preconditioner), min(columns, config.lanes)
    these, full = (costs.matvec_seconds(A, M, config, lanes=count) for count in (lanes, 0))
    return found.seconds * these / full + costs.column_seconds(A, direct=config.method == DIRECT)


def allowance(step: Step, found: MatrixPlan, demand: Demand, waiting: int, each: float) -> float:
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


def pays_when_idle(step: Step, found: MatrixPlan, demand: Demand) -> bool:
    """Idle time is cheap but not free: it stays in proportion to the seconds that users take."""
    return found.invested + step.seconds < 30 * (found.first_seconds + demand.seconds)
