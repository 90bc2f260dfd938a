"""A matrix's first solve, started from the space of a related matrix."""

from dataclasses import replace

from ritz_solvers import methods
from ritz_solvers.options import Method
from ritz_solvers.pace import Pace
from ritz_solvers.planner.plan import Plan
from ritz_solvers.spaces import Eigenspace
from ritz_solvers.steps.repair import drift, repaired
from ritz_solvers.steps.truncate import truncated

# Of a larger space, the dense work outweighs the gain in one solve. Tuning grows it again.
_LARGEST_K = 60
_SMALLEST_K = 20

# The repair takes k products, which an easy system cannot win back.
_LEAST_PRODUCTS_A_VECTOR = 5

_MOST_DRIFT = 0.5


def start_from_relative(plan: Plan) -> None:
    """GMRES-DR from the repaired space, if that promises to help, and for as long as it does.

    Only `auto` takes a relative that the user has not named.
    """
    system, old = plan.system, _relatives_space(plan)
    if old is None or not drift(system, old) < _MOST_DRIFT:
        return
    (m, k), start, pace = plan.options.dr_sizes(1), repaired(system, old), Pace(system)
    more = max(start.k - k, 0)

    def gmres_dr() -> Eigenspace | None:
        with system.until(lambda: pace.is_slower_than(old.pace)):
            space = methods.gmres_dr(system, m + more + k, k + more, start)
        return space if system.status else None

    plan.learn(Method.GMRES_DR, start, gmres_dr)
    plan.inherited = bool(system.status)


def _relatives_space(plan: Plan) -> Eigenspace | None:
    system, key = plan.system, plan.space_key
    if plan.space or system.p > 1 or system.status:
        return None
    relative = plan.memory.relative(str(key), guess=plan.options.method == Method.AUTO)
    old = relative.space(key) if relative else None
    if old is None or old.V.shape[1] != system.A.n or old.V.dtype > system.A.dtype:
        return None
    cold = old.pace * Pace(system).digits_wanted / system.A.cost
    k = min(int(cold / _LEAST_PRODUCTS_A_VECTOR), _LARGEST_K, system.remaining // 2 - 1)
    if k < min(old.k, _SMALLEST_K):
        return None
    old = truncated(old, k)
    return replace(old, V=old.V.astype(system.A.dtype), H=old.H.astype(system.A.dtype))
