"""Set-up work on a matrix's pattern: ILU(0), and the size of a complete factorisation."""

import numpy as np

from ritz_solvers.arrays import Array
from ritz_solvers.kernels.jit import kernel


@kernel
def ilu0(indptr: Array, indices: Array, values: Array) -> int:
    """Overwrite sorted CSR values with L and U. Returns the first row with no pivot, or -1."""
    n = len(indptr) - 1
    place, pivots = np.full(n, -1, np.int64), np.empty(n, np.int64)
    for i in range(n):
        for j in range(indptr[i], indptr[i + 1]):
            place[indices[j]] = j
        pivots[i] = place[i]
        for j in range(indptr[i], max(pivots[i], indptr[i])):
            k = indices[j]
            values[j] /= values[pivots[k]]
            for u in range(pivots[k] + 1, indptr[k + 1]):
                if place[indices[u]] >= 0:
                    values[place[indices[u]]] -= values[j] * values[u]
        if pivots[i] < 0 or values[pivots[i]] == 0:
            return i
        for j in range(indptr[i], indptr[i + 1]):
            place[indices[j]] = -1
    return -1


@kernel
def cholesky_counts(indptr: Array, indices: Array, most: int) -> Array:
    """The entries in each column of the Cholesky factor of a symmetric pattern.

    Row i of the factor is a subtree of the elimination tree, which is built on the way. The count
    stops, too low, once it is over `most` in all.
    """
    n, entries = len(indptr) - 1, 0
    parent, seen, counts = np.full(n, -1, np.int64), np.full(n, -1, np.int64), np.ones(n, np.int64)
    for i in range(n):
        seen[i] = i
        for j in range(indptr[i], indptr[i + 1]):
            k = np.int64(indices[j])
            while k < i and seen[k] != i:
                seen[k] = i
                counts[k] += 1
                entries += 1
                if parent[k] < 0:
                    parent[k] = i
                k = parent[k]
        if entries > most:
            break
    return counts
