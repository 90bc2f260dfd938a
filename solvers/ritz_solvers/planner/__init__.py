"""Chooses what runs: a named method with the spaces that it needs, or what `auto` finds best."""

from ritz_solvers.memory import Memory
from ritz_solvers.operators import Operator
from ritz_solvers.options import Method, Options
from ritz_solvers.planner import auto, named
from ritz_solvers.planner.plan import Plan
from ritz_solvers.steps.projections import solution_projection

__all__ = ["Plan", "builds", "run"]


def builds(A: Operator, memory: Memory, options: Options) -> bool:
    """Whether a solve with these options would build a space that later columns should wait for."""
    if options.method == Method.AUTO:
        return auto.builds(memory, options)
    return named.builds(A, memory, options)


def run(plan: Plan) -> None:
    if plan.system.status:
        return
    is_auto, related = plan.options.method == Method.AUTO, plan.options.related
    if plan.memory.past.pairs and (
        auto.is_related(plan) if is_auto and related is None else related
    ):
        solution_projection(plan.system, plan.memory.past)
        plan.used_past = True
    (auto if is_auto else named).run(plan)
