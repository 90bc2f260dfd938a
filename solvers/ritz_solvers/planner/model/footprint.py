"""The memory that work takes, in bytes, beyond what is stored."""

import math

from ritz_solvers.adaptive import factory_for
from ritz_solvers.deflation.solutions import MAX_PAST_SOLUTIONS
from ritz_solvers.krylov.config import LANES, SolverConfig
from ritz_solvers.operators import Operator
from ritz_solvers.options import Options, RefineOptions
from ritz_solvers.preconditioners import Preconditioner

# Counts of vectors, for use before a configuration is known: those of each column, those of a lane
# of `auto` with its column, and those of a first GMRES-DR with its subspace.
COLUMN, LANE, FIRST_SOLVE = 8, 20, 80

CACHE_BYTES = 4 << 20
"""What the processor's cache is taken to hold."""

# Bytes that BLAS and a connection take once they are used.
_BUFFERS = 10 << 20


def peak(A: Operator, kept: int, config: SolverConfig) -> int:
    """The peak with the matrix, `kept` bytes of preconditioner and subspace, and full batches."""
    # An iterative column's own vectors include those in transit. A direct solve keeps no past ones.
    past = 2 * MAX_PAST_SOLUTIONS * A.n * A.dtype.itemsize
    ordering = 4 * A.entries + 100 * A.n if A.has_entries else 0  # kept in case `lu` comes to pay
    besides = in_transit(A) if config.is_direct else past + ordering
    return A.nbytes + kept + solving(A, config) + besides + _BUFFERS


def solving(A: Operator, config: SolverConfig, M: Preconditioner | None = None) -> int:
    """The memory of a full batch: its work vectors, and each column's own in double precision."""
    if config.is_direct:
        return refining(A, config.lanes)
    inner = A.system.A.n * A.dtype.itemsize // (2 if config.single else 1)
    kind = M or factory_for(A, config.preconditioner)
    basis = config.krylov_method.work_vectors(config.m, 1)
    basis += config.m if kind and kind.is_variable else 0
    return config.lanes * ((basis + 4) * inner + COLUMN * A.n * A.dtype.itemsize)


def improving(options: Options | RefineOptions) -> int:
    """The vectors that tuning takes at first, or with `RefineOptions` refining."""
    return FIRST_SOLVE if isinstance(options, Options) else 2 * options.sizes(0)[1]


def growing(A: Operator, k: int) -> int:
    """The memory of growing a subspace: GMRES-DR's basis, the result, and its single-precision
    copy.
    """
    return int((growth_size(k) + 1.5 * k) * A.system.A.n * A.dtype.itemsize)


def growth_size(k: int) -> int:
    """The m that a subspace of k vectors is grown with."""
    return k + max(20, k // 2)


def direct_lanes(A: Operator, factor_bytes: float = math.inf) -> int:
    """The columns in a direct solve: as many as fill a 64-byte vector in single precision.

    A wide batch saves passes over the factors. Where its own vectors outweigh those, and overflow
    the cache, half as many are as fast.
    """
    lanes = LANES * 8 // A.dtype.itemsize
    return lanes // 2 if refining(A, lanes) > max(2 * factor_bytes, CACHE_BYTES) else lanes


def refining(A: Operator, lanes: int) -> int:
    """The memory of a direct solve: b, x, the residual, work space, and the x that is returned."""
    return 5 * lanes * A.n * A.dtype.itemsize


def in_transit(A: Operator) -> int:
    """The memory of a stream's right-hand sides and answers on their way, for one core."""
    return 2 * LANES * A.n * A.dtype.itemsize
