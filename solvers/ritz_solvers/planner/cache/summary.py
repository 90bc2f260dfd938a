"""A matrix's plans as users are shown them."""

from typing import Any

from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.cache.plans import MatrixPlan
from ritz_solvers.preconditioners import CompleteLu


def describe_plans(cache: MatrixCache) -> list[dict[str, Any]]:
    """For each plan, the fields of the protocol's `PlanInfo`."""
    return [_describe(cache, asked, plan) for asked, plan in cache.plans.items()]


def _describe(cache: MatrixCache, asked: str, plan: MatrixPlan) -> dict[str, Any]:
    config = plan.config
    subspace = cache.subspace_for(config)
    M = cache.kept_preconditioner(config.preconditioner)
    return {
        "asked": asked,
        "preconditioner": config.preconditioner,
        "method": config.method_as_run(has_subspace=bool(subspace)),
        "m": config.m,
        "k": subspace.k if subspace else 0,
        "single_precision": M.factors.single if isinstance(M, CompleteLu) else config.single,
        "lanes": config.lanes,
        "reasons": plan.reasons,
        "prepared": plan.settled,
        "activity": cache.current_activity(),
        "choices": [vars(choice) for choice in plan.choices],
    }
