"""A matrix's first solve, started from the subspace of a related matrix."""

from dataclasses import replace

from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.deflation.update import drift, repaired, truncated
from ritz_solvers.krylov import methods
from ritz_solvers.krylov.monitor import ConvergenceMonitor
from ritz_solvers.options import Method
from ritz_solvers.planner.context import SolveContext

# Of a larger subspace, the dense work outweighs the gain in one solve. Tuning grows it again.
_LARGEST_K = 60
_SMALLEST_K = 20

# The repair takes k products, which an easy system cannot win back.
_LEAST_PRODUCTS_A_VECTOR = 5

_MOST_DRIFT = 0.5


def start_from_relative(context: SolveContext) -> None:
    """GMRES-DR from the repaired subspace, if that promises to help, and for as long as it does.

    Only `auto` takes a relative that the user has not named.
    """
    state, old = context.state, _related_subspace(context)
    if old is None or not drift(state, old) < _MOST_DRIFT:
        return
    (m, k), start, monitor = (
        context.options.dr_sizes(1),
        repaired(state, old),
        ConvergenceMonitor(state),
    )
    more = max(start.k - k, 0)

    def gmres_dr() -> Eigenspace | None:
        with state.until(lambda: monitor.is_slower_than(old.pace)):
            subspace = methods.gmres_dr(state, m + more + k, k + more, start)
        return subspace if state.status else None

    context.learn(Method.GMRES_DR, start, gmres_dr)
    context.inherited = bool(state.status)


def _related_subspace(context: SolveContext) -> Eigenspace | None:
    state, key = context.state, context.space_key
    if context.subspace or state.p > 1 or state.status:
        return None
    relative = context.cache.relative(str(key), guess=context.options.method == Method.AUTO)
    old = relative.subspace(key) if relative else None
    if old is None or old.V.shape[1] != state.A.n or old.V.dtype > state.A.dtype:
        return None
    cold = old.pace * ConvergenceMonitor(state).digits_wanted / state.A.cost
    k = min(int(cold / _LEAST_PRODUCTS_A_VECTOR), _LARGEST_K, state.remaining // 2 - 1)
    if k < min(old.k, _SMALLEST_K):
        return None
    old = truncated(old, k)
    return replace(old, V=old.V.astype(state.A.dtype), H=old.H.astype(state.A.dtype))
