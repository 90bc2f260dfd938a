"""Block QMR: Freund and Malhotra (1997)."""

from ritz_solvers.krylov.method import Method, Parameters, Trait
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.qmr import qmr_cycle


def block_qmr(state: IterationState, p: Parameters) -> None:
    """Run block QMR. It restarts only after a breakdown, or if the true residual is too large."""
    for cycle in state.cycles():
        qmr_cycle(state, cycle)


BLOCK_QMR = Method(
    name="block-qmr",
    run=block_qmr,
    work_vectors=lambda m, columns: 14 * columns,
    traits=Trait.NEEDS_ADJOINT,
    block_size=64,
)
