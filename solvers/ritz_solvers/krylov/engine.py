"""The choice between a Krylov method and iterative refinement, for a batch of columns."""

from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.krylov.batch_solver import BatchSolver
from ritz_solvers.krylov.config import SolverConfig
from ritz_solvers.krylov.refinement import Refinement
from ritz_solvers.operators import Operator
from ritz_solvers.preconditioners import Preconditioner


def engine_for(
    A: Operator,
    M: Preconditioner | None,
    subspace: Eigenspace | None,
    config: SolverConfig,
    slowest: float = 0.0,
) -> BatchSolver | Refinement:
    """The solver that carries a configuration out. For `slowest`, see `BatchSolver`."""
    if M and config.is_direct:
        return Refinement(A, M)
    return BatchSolver(A, M, subspace, config, slowest)
