"""BiCGStab: van der Vorst (1992)."""

from ritz_solvers.krylov.method import Method, Parameters
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.bicgstab import BiCGStab


def bicgstab(state: IterationState, p: Parameters) -> None:
    """Run BiCGStab. It restarts only after a breakdown, or if the true residual is too large."""
    iteration = BiCGStab(state)
    for _ in state.cycles():
        iteration.run()


BICGSTAB = Method(
    name="bicgstab", run=bicgstab, work_vectors=lambda m, columns: 6, vector_passes=lambda m: 9
)
