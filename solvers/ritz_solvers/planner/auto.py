"""The policy of `auto`: its first configuration, its tuning steps, and when each one pays.

Everything here is a plain function of counts. A step's result stays if it is predicted to be
faster, from the matvecs that a trial has taken and the cost of each.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ritz_solvers.adaptive import factory_for
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.krylov.config import DIRECT, LANES, SolverConfig
from ritz_solvers.krylov.methods.bicgstab_proj import BICGSTAB_PROJ
from ritz_solvers.krylov.methods.cg import CG, FLEXIBLE_CG
from ritz_solvers.krylov.methods.gmres import GMRES
from ritz_solvers.krylov.methods.gmres_proj import BLOCK_GMRES_PROJ, GMRES_PROJ
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.operators.equilibrated import is_far_from_even
from ritz_solvers.planner.cache.forecast import LuForecast
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.cache.plans import GROWTH, RELEARNING, VARIANTS, Demand, MatrixPlan
from ritz_solvers.planner.model import costs, footprint
from ritz_solvers.preconditioners import AUTO, LU, PRECONDITIONERS, Preconditioner
from ritz_solvers.preconditioners.multigrid import Amg, Coarsening, coarsening_of

_LARGEST_K = 400

# CG should seldom restart. Multigrid on a lattice reaches single precision's limit in a short
# cycle, on long vectors.
_CYCLE_LENGTHS, _FLEXIBLE_LANES = {CG.name: 50, FLEXIBLE_CG.name: 25, GMRES.name: 10}, 8

# With fewer matvecs than this, a wider cycle would cost about as much as it saved.
_SLOW_MULTIGRID = 40

# A challenger has to be this much faster, since predictions are rough.
MARGIN = 0.93

FORECAST, SETTLE = "forecast", "settle"


def first_config(
    A: Operator,
    cache: MatrixCache,
    preconditioner: str,
    subspace: Eigenspace | None = None,
    method: str = "",
    M: Preconditioner | None = None,
) -> SolverConfig:
    """The configuration after a first solve: one projection for each digit, in single precision.

    It has as many lanes as fit in memory beside the preconditioner M, which may not be kept yet.
    """
    method = method or _method_for(A, preconditioner, M)
    rate = subspace.pace if subspace and subspace.digits > 3 else 20
    needs_double = method == FLEXIBLE_CG.name or _is_aggregation(A, preconditioner)
    needs_double |= bool(M and M.magnifies_rounding)
    config = SolverConfig(
        preconditioner=preconditioner,
        method=method,
        m=_CYCLE_LENGTHS.get(method, int(np.clip(rate, 5, 20))),
        single=A.fits_single and preconditioner != LU and not needs_double,
        equilibrated=is_far_from_even(A),
    )
    lanes = (_FLEXIBLE_LANES if method == GMRES.name else LANES) if A.has_lanes else 1
    if method == DIRECT:
        factors = cache.original(A)[1].kept_preconditioner(LU)
        lanes = footprint.direct_lanes(A, factors.nbytes if factors else np.inf)
    pending = M.nbytes if M and not cache.kept_preconditioner(preconditioner) else 0
    room = min(cache.room / 2, 0.9 * (cache.room - pending))
    while lanes > 1 and footprint.solving(A, replace(config, lanes=lanes), M) > room:
        lanes //= 2
    return replace(config, lanes=lanes)


def _method_for(A: Operator, preconditioner: str, M: Preconditioner | None) -> str:
    factory, is_own = factory_for(A, preconditioner), A.preconditioner_matrix is A
    if is_own and preconditioner == LU:
        return DIRECT
    if is_own and M and M.for_flexible_cg:
        return FLEXIBLE_CG.name
    is_cg = factory and factory.suits_cg
    if is_cg and A.may_be_definite and A.preconditioner_matrix.may_be_definite:
        return CG.name
    return GMRES.name if factory and factory.is_variable else GMRES_PROJ.name


def _is_aggregation(A: Operator, preconditioner: str) -> bool:
    """Whether this is smoothed aggregation, which takes only its cycle to single precision.

    Such systems are so ill-conditioned that rounding A too doubles the iterations.
    """
    if preconditioner != Amg.name or not isinstance(A, CsrOperator):
        return False
    return coarsening_of(A.preconditioner_matrix) in (Coarsening.GIVEN, Coarsening.LEARNED)


@dataclass(frozen=True, eq=False)
class Step:
    """A tuning step: a preconditioner, a forecast of `lu`, relearning, k vectors, or variants."""

    name: str
    seconds: float
    """Its predicted cost."""
    plan: MatrixPlan
    """The plan that it improves."""
    k: int = 0
    forecast: LuForecast | None = None
    """The prediction, if the step is `lu`, whose gain is known too."""


def next_steps(A: Operator, cache: MatrixCache, asked: str) -> list[Step]:
    """The steps to choose from: towards a factorisation, and towards a better iteration."""
    plan, steps = cache.plans[asked], []
    if plan.config.is_direct:
        return []
    is_own = isinstance(A, CsrOperator) and A.preconditioner_matrix is A  # or lu's gain is unknown
    if asked == AUTO and is_own and LU not in plan.tried:
        owner = cache.original(A)[1]
        if expected := owner.forecast:
            seconds = 0.0 if owner.kept_preconditioner(LU) else expected.seconds
            steps.append(Step(LU, seconds, plan, forecast=expected))
        else:
            steps.append(Step(FORECAST, costs.preprocessing_seconds(A), plan))
    if _may_relearn(A, cache, plan):
        steps.append(Step(RELEARNING, 1.5 * costs.set_up_seconds(A, Amg.name), plan))
    elif plan.config.deflates and (step := _iterative_step(A, cache, asked)):
        steps.append(step)
    return steps


def _may_relearn(A: Operator, cache: MatrixCache, plan: MatrixPlan) -> bool:
    """Whether the plan's multigrid is so slow that it should learn from its own errors."""
    name = plan.config.preconditioner
    if name != Amg.name or RELEARNING in plan.tried or cache.original(A)[1] is not cache:
        return False
    M, factory = cache.kept_preconditioner(name), factory_for(A, name)
    is_slow = plan.seconds > _SLOW_MULTIGRID * costs.matvec_seconds(A, M, plan.config)
    return bool(M and is_slow and factory and factory.can_improve(A))


def _iterative_step(A: Operator, cache: MatrixCache, asked: str) -> Step | None:
    """The next of: other preconditioners, a larger subspace for the best one, and variants."""
    plan = cache.plans[asked]
    config, unit = plan.config, plan.first_seconds
    for name in _tuning_candidates(A) if asked == AUTO else []:
        if name not in plan.tried and name != config.preconditioner:
            return Step(name, max(2 * unit, costs.set_up_seconds(A, name)), plan)
    subspace = cache.right_subspace(config.subspace_name)
    k = max(20, (3 if is_hard(plan) else 2) * (subspace.k // 10 * 10)) if subspace else 20
    k = min(k, subspace.k + 100) if subspace else k
    # Beyond n / 32, the dense work of a restart outweighs that on the long vectors.
    fits = k <= min(A.system.A.n // 32, _LARGEST_K) and footprint.growing(A, k) <= cache.room
    M = cache.kept_preconditioner(config.preconditioner)
    if GROWTH not in plan.tried and fits and not (M and M.is_variable):
        return Step(GROWTH, 3 * (plan.last_growth or unit), plan, k)
    return None if VARIANTS in plan.tried else Step(VARIANTS, 40 * plan.seconds, plan)


def _tuning_candidates(A: Operator) -> list[str]:
    """The preconditioners to try. Those that need no entries serve only where there are none."""
    factories = [factory_for(A, name) for name in reversed(PRECONDITIONERS)]
    candidates = [factory for factory in factories if factory and factory.is_tuning_candidate]
    if A.has_entries:
        return [factory.name for factory in candidates if factory.needs_entries]
    candidates.sort(key=lambda factory: not factory.is_variable)  # multigrid first
    return [factory.name for factory in candidates if factory.suits(A)]


def is_hard(plan: MatrixPlan) -> bool:
    """Whether solves are so slow that a subspace may have to grow a long way before it pays."""
    return plan.matvecs > 400


def variants(config: SolverConfig) -> Iterator[dict[str, Any]]:
    """Yield changes to try, one after another, on whichever configuration is ahead."""
    yield from ({"m": m} for m in (20, 10, 5, 40))
    yield {"method": BICGSTAB_PROJ.name, "m": 60}
    if config.lanes > 1:
        yield {"method": BLOCK_GMRES_PROJ.name, "m": min(config.m, 10)}
    if config.single:
        yield {"single": False}


def planned_column_seconds(
    A: Operator, cache: MatrixCache, plan: MatrixPlan, columns: int
) -> float:
    """The predicted time for each of so many columns that come together, by the plan in use."""
    config = plan.config
    M, lanes = cache.kept_preconditioner(config.preconditioner), min(columns, config.lanes)
    these, full = (costs.matvec_seconds(A, M, config, lanes=count) for count in (lanes, 0))
    return plan.seconds * these / full + costs.column_seconds(A, direct=config.is_direct)


def allowance(step: Step, demand: Demand, waiting: int, each: float) -> float:
    """The seconds that `waiting` columns may wait for a step, if `each` is their cost now.

    A factorisation that they pay for is made at once. One that needs the past columns to pay for it
    is made in instalments, such that no solve takes as long as the first did.
    """
    plan = step.plan
    if step.name == FORECAST:  # no factorisation takes less than a few times its forecast
        now, past, cost = waiting * each, demand.seconds, 3 * step.seconds
    elif lu := step.forecast:
        now, cost = waiting * (each - lu.column_seconds(waiting)), step.seconds
        past = demand.seconds - demand.lone * lu.lone_seconds - demand.batched * lu.batched_seconds
    else:
        return np.inf if waiting > 1 and step.seconds < 0.3 * waiting * plan.seconds else 0.0
    if now <= 0 or now + past < cost:
        return 0.0
    spare = waiting * max(plan.first_seconds - each, 0.1 * each) / 2
    return np.inf if now >= cost or spare >= step.seconds else spare


def pays_when_idle(step: Step, demand: Demand) -> bool:
    """Whether idle time may go to a step. It stays in proportion to the time that users take."""
    return step.plan.invested + step.seconds < 30 * (step.plan.first_seconds + demand.seconds)
