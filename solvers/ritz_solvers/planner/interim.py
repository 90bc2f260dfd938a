"""`auto`'s solve with a new sparse matrix, while the kernels that a plan needs are not compiled.

It factorises with SuperLU where that is cheap, and otherwise runs plain GMRES. It makes no plan, so
the one that the matrix gets later is the usual one. If it fails, that is made at once.
"""

from ritz_solvers.base.status import STUCK
from ritz_solvers.base.threads import yield_core
from ritz_solvers.direct.superlu import SuperLu, expected_bytes
from ritz_solvers.kernels.compiler import deferral
from ritz_solvers.krylov.config import DIRECT
from ritz_solvers.krylov.methods.gmres import GMRES
from ritz_solvers.krylov.monitor import ConvergenceMonitor
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.planner.cache.interim import COMPILE_SECONDS
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.context import SolveContext
from ritz_solvers.preconditioners import AUTO

_MOST_REFINEMENTS, _MOST_MATVECS = 4, 1000


def suits(A: Operator, cache: MatrixCache, asked: str) -> bool:
    """Whether the next column is better solved here than by making a plan."""
    work = cache.interim
    is_open = deferral.is_on() and not (work.has_failed or work.allowance.is_spent)
    is_open &= A.preconditioner_matrix is A
    return is_open and asked == AUTO and isinstance(A, CsrOperator) and not cache.preconditioners


def puts_off_tuning(seconds: float) -> bool:
    """Whether so many seconds of waiting work are too few to compile a tuning step's kernels."""
    return deferral.is_on() and seconds < COMPILE_SECONDS


def solve(context: SolveContext) -> None:
    """Solve one column, or leave it without a status and mark the matrix for planning."""
    state, work = context.state, context.cache.interim
    with work.allowance.spending():
        if factors := _factors(context):
            context.record_method(DIRECT)
            _refine(state, factors)
        elif not context.options.max_matvecs:  # or it might use up what a plan would need
            context.record_method(GMRES.name)
            monitor = ConvergenceMonitor(state)
            with state.until(lambda: _is_hopeless(monitor)):
                GMRES.run(state, context.options.parameters(1))
    if state.status in STUCK:
        state.restart_from_best()
        work.has_failed, work.factors = True, None


def _factors(context: SolveContext) -> SuperLu | None:
    A, cache, work = context.state.verified.A, context.cache, context.cache.interim
    assert isinstance(A, CsrOperator)
    context.used_stored |= work.factors is not None
    with work.lock:
        if not work.is_tried:
            work.is_tried, nbytes = True, expected_bytes(A.to_scipy())
            if nbytes <= cache.room and cache.is_free(int(nbytes)):
                with cache.reserving(int(nbytes)):
                    work.factors = SuperLu.of(A.to_scipy(), A.row_sizes)
                context.built_anew = True
        return work.factors


def _refine(state: IterationState, factors: SuperLu) -> None:
    for _ in range(_MOST_REFINEMENTS):
        if not state.status:
            yield_core()
            state.correct_verified(factors.solve(state.verified.r[0]))


def _is_hopeless(monitor: ConvergenceMonitor) -> bool:
    return monitor.matvecs + monitor.matvecs_left() > _MOST_MATVECS
