"""The memory that work takes, in bytes, beyond what is stored. docs/performance.md sums it up."""

from ritz_solvers.deflation.subspace import MAX_PAST_SOLUTIONS
from ritz_solvers.operators import Operator
from ritz_solvers.planner.cache.plans import CG, DIRECT, LANES, SolverConfig

# In vectors, for a guess before a recipe is known: a column's own, a lane of `auto` with those,
# and the first GMRES-DR with the subspace that it gives.
COLUMN, LANE, FIRST_SOLVE = 8, 20, 80

# Bytes that BLAS and a connection take once they are used.
_BUFFERS = 14 << 20


def peak(A: Operator, kept: int, config: SolverConfig) -> int:
    """With the matrix, the `kept` bytes of a preconditioner and a subspace, and batches on a core."""
    # An iterative column's own vectors include those in transit. A direct solve keeps no past ones.
    past = 2 * MAX_PAST_SOLUTIONS * A.n * A.dtype.itemsize
    vectors = solving(A, config) + (in_transit(A) if config.method == DIRECT else past)
    return A.nbytes + kept + vectors + _BUFFERS


def solving(A: Operator, config: SolverConfig) -> int:
    """Full lanes: the basis and four more vectors, and each column's own in double precision."""
    if config.method == DIRECT:
        return refining(A, config.lanes)
    inner = A.system.A.n * A.dtype.itemsize // (2 if config.single else 1)
    basis = config.m + 1 if "gmres" in config.method else 2 if config.method == CG else 6
    return config.lanes * ((basis + 4) * inner + COLUMN * A.n * A.dtype.itemsize)


def growing(A: Operator, k: int) -> int:
    """GMRES-DR's basis, the subspace that it gives, and that subspace's copy in single precision."""
    return int((growth_size(k) + 1.5 * k) * A.system.A.n * A.dtype.itemsize)


def growth_size(k: int) -> int:
    """The m that a subspace of k vectors is grown with."""
    return k + max(20, k // 2)


def preprocessing(A: Operator) -> int:
    """The transpose, the graph and the ordering that a factorisation is forecast from."""
    return A.entries * (A.dtype.itemsize + 20) + 200 * A.n


def direct_lanes(A: Operator) -> int:
    """As many as fill a 64-byte vector in single precision. More would only take more memory."""
    return LANES * 8 // A.dtype.itemsize


def refining(A: Operator, lanes: int) -> int:
    """A direct solve's b, x, residual and work space, and its x as it is handed over."""
    return 5 * lanes * A.n * A.dtype.itemsize


def in_transit(A: Operator) -> int:
    """A stream's right-hand sides and answers on their way, for one core."""
    return 2 * LANES * A.n * A.dtype.itemsize
