"""The incomplete factorisations ILU(0) and ILUT."""

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.kernels.jit import inlined, kernel
from ritz_solvers.kernels.sparse import magnitude

_WORK_A_CALL = 20_000_000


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
def ilut_rows(
    A: tuple[Array, Array, Array],
    LU: tuple[Array, Array, Array],
    middles: Array,
    w: Array,
    lists: Array,
    drop: float,
    fill: int,
    i: int,
) -> int:
    """Compute some more rows of L and U from row i on, and return the next row's number.

    A is scaled to entries of size 1. Each row of LU has L's part, the pivot at `middles`, and U's.
    Up to any row, LU has at most `fill` times A's entries: the threshold rises until they fit.
    """
    (indptr, _, values), marks, heap, kept = LU, lists[0], lists[1], lists[2]
    work = 0
    while i < len(w) and work < _WORK_A_CALL:
        waiting = count = 0
        marks[i], w[i] = i, 0
        source, low, high, factor = A, A[0][i], A[0][i + 1], w.dtype.type(1)
        while True:  # add A's row, and then a multiple of U's for each entry left of the diagonal
            for at in range(low, high):
                j = source[1][at]
                if marks[j] != i:
                    marks[j], w[j] = i, 0
                    if j < i:
                        waiting = _push(heap, waiting, j)
                    else:
                        kept[count], count = j, count + 1
                w[j] += factor * source[2][at]
            work += high - low + 10
            if not waiting:
                break
            k, waiting = _pop(heap, waiting), waiting - 1
            source, low, high = LU, middles[k] + 1, middles[k] + 1
            if magnitude(w[k]) >= drop:
                kept[count], count, high = k, count + 1, indptr[k + 1]
                factor = -w[k] / values[middles[k]]
        _store_row(LU, middles, w, kept, count, drop, fill * A[0][i + 1] - indptr[i] - 1, i)
        i += 1
    return i


@inlined
def _store_row(
    LU: tuple[Array, Array, Array],
    middles: Array,
    w: Array,
    kept: Array,
    count: int,
    drop: float,
    room: int,
    i: int,
) -> None:
    """Append the pivot, and the largest of the `kept` entries of w that there is room for."""
    indptr, indices, values = LU
    bar, left = drop, count
    while left > room:
        left, bar = 0, 2 * bar
        for at in range(count):
            left += bar <= magnitude(w[kept[at]]) < np.inf
    end = indptr[i]
    for upper in range(2):
        for at in range(count):
            j = kept[at]
            if (j > i) == upper and bar <= magnitude(w[j]) < np.inf:
                indices[end], values[end] = j, w[j] if upper else w[j] / values[middles[j]]
                end += 1
        if not upper:
            middles[i], indices[end] = end, i
            values[end] = w[i] if magnitude(w[i]) > 1e-10 else drop
            end += 1
    indptr[i + 1] = end


@inlined
def _push(heap: Array, size: int, item: int) -> int:
    at = size
    while at and heap[(at - 1) // 2] > item:
        heap[at] = heap[(at - 1) // 2]
        at = (at - 1) // 2
    heap[at] = item
    return size + 1


@inlined
def _pop(heap: Array, size: int) -> int:
    least, item, at = heap[0], heap[size - 1], 0
    while 2 * at + 2 < size:
        child = 2 * at + 1 + (2 * at + 3 < size and heap[2 * at + 2] < heap[2 * at + 1])
        if heap[child] >= item:
            break
        heap[at] = heap[child]
        at = child
    heap[at] = item
    return int(least)
