"""Finds whether a matrix is symmetric or Hermitian, or becomes symmetric once its rows are scaled.

The last is common: finite volumes divide each row by its cell's size, and a perfectly matched
layer by its stretching.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array, Reals
from ritz_solvers.kernels.jit import kernel
from ritz_solvers.kernels.sparse import largest_in_rows, magnitude

# Asymmetry below this share of a row's largest entry is taken for rounding in the assembly.
_ROUNDING = 2e-13

# Convection can be scaled away too, but by exponential factors that would swamp the solution.
_WIDEST_SCALING = 1e8


class Symmetry(IntEnum):
    GENERAL = 0
    SYMMETRIC = 1
    """A = A^T, real or complex."""
    HERMITIAN = 2
    """A = A^H, and complex."""


def find_symmetry(A: Any, transposed: Any) -> tuple[Symmetry, Array]:
    """The symmetry of diag(d) A, and d. Both CSR matrices have sorted indices."""
    d = np.ones(A.shape[0], A.dtype)
    both, sizes = (csr_arrays(A), csr_arrays(transposed)), row_maxima(A, d.real)
    if _mirrors(*both, sizes, d, False, False):
        return Symmetry.SYMMETRIC, d
    if A.dtype.kind == "c" and _mirrors(*both, sizes, d, True, False):
        return Symmetry.HERMITIAN, d
    found = np.zeros_like(d)
    holds = _mirrors(*both, sizes, found, False, True) and _mirrors(
        *both, sizes, found, False, False
    )
    if holds and np.abs(found).max() < _WIDEST_SCALING * np.abs(found).min():
        return Symmetry.SYMMETRIC, found
    return Symmetry.GENERAL, d


def csr_arrays(A: Any) -> tuple[Array, Array, Array]:
    """The arrays of a SciPy CSR matrix, in the types that the kernels are compiled for."""
    return np.asarray(A.indptr, np.int64), np.asarray(A.indices, np.int32), A.data


def row_maxima(A: Any, column_scale: Reals) -> Reals:
    """The size of the largest entry in each row of A diag(column_scale), within a factor of 1.5."""
    return largest_in_rows(*csr_arrays(A), np.ascontiguousarray(column_scale))


@kernel
def _mirrors(
    A: tuple[Array, Array, Array],
    transposed: tuple[Array, Array, Array],
    sizes: Reals,
    d: Array,
    conjugate: bool,
    finding: bool,
) -> bool:
    """Whether d_i a_ij = d_j a_ji throughout.

    If `finding`, d starts as zero and is filled in by a search through the graph's strong edges,
    and entries that the search has not reached yet are passed over.
    """
    n, zero = len(d), d.dtype.type(0)
    queue, queued, root = np.empty(n, np.int64), 0, 0
    for step in range(n):
        if finding and queued == step:
            while d[root] != 0:
                root += 1
            d[root], queue[queued], queued = 1, root, queued + 1
        i = queue[step] if finding else step
        p, q = A[0][i], transposed[0][i]
        while p < A[0][i + 1] or q < transposed[0][i + 1]:
            mine = A[1][p] if p < A[0][i + 1] else n
            theirs = transposed[1][q] if q < transposed[0][i + 1] else n
            j = min(mine, theirs)
            a, b = A[2][p] if mine == j else zero, transposed[2][q] if theirs == j else zero
            p, q = p + (mine == j), q + (theirs == j)
            if d[j] != 0:
                size = min(magnitude(d[i]) * sizes[i], magnitude(d[j]) * sizes[j])
                difference = d[i] * a - d[j] * (np.conj(b) if conjugate else b)
                if not magnitude(difference) <= _ROUNDING * size:
                    return False
            elif magnitude(a) > 1e-3 * sizes[i] and magnitude(b) > 1e-3 * sizes[j]:
                d[j], queue[queued], queued = d[i] * a / b, j, queued + 1
                if not 1e-100 < magnitude(d[j]) < 1e100:
                    return False
    return True
