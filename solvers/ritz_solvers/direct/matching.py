"""The matching of rows to columns with the largest product: Duff and Koster (2001)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array, Reals
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.kernels.jit import inlined, kernel, signed

_ENTRIES_A_STEP = 4_000_000


@dataclass(frozen=True)
class Matching:
    """A matching of rows to columns, and scales that make those entries 1 and no other larger."""

    columns: Array
    """The column that each row is matched to."""
    log_row_scale: Reals
    log_column_scale: Reals


def heaviest_matching(A: Any) -> Stepwise[Matching | None]:
    """Match every row of a CSR matrix to a column of its own. None if its pattern forbids that."""
    m, n = A.shape
    indptr, indices = A.indptr.astype(np.int64), A.indices.astype(np.int32)
    if not np.diff(indptr).all():
        return None
    with np.errstate(divide="ignore"):
        cost = -np.log(np.abs(A.data))
    u, v = np.minimum.reduceat(cost, indptr[:-1]), np.zeros(n)
    if m == n:
        v[:] = np.inf
        np.minimum.at(v, indices, cost - np.repeat(u, np.diff(indptr)))
    if not (np.isfinite(u).all() and np.isfinite(v).all()):
        return None
    column_of, row_of = np.full(m, -1), np.full(n, -1)
    _match_tight(indptr, indices, cost, u, v, column_of, row_of)
    free = np.flatnonzero(column_of < 0)
    distance = np.full(n, np.inf)
    table = np.empty((4, n), int)
    table[3] = -1  # no column is in the heap
    done = 0
    while done < len(free):
        yield done / len(free)
        state = column_of, row_of, distance, table
        if (done := _augment(indptr, indices, cost, u, v, *state, free, done)) < 0:
            return None
    return Matching(column_of, u, v)


@kernel
def _match_tight(
    indptr: Array, indices: Array, cost: Reals, u: Reals, v: Reals, column_of: Array, row_of: Array
) -> None:
    """Greedily match entries whose reduced cost is zero, those on the diagonal first."""
    for any_column in range(2):
        for i in range(len(u)):
            for at in range(indptr[i], indptr[i + 1]):
                j = indices[at]
                free = column_of[i] < 0 and row_of[j] < 0
                if free and (any_column or i == j) and cost[at] - u[i] - v[j] <= 1e-12:
                    column_of[i], row_of[j] = j, i


@kernel
def _augment(
    indptr: Array,
    indices: Array,
    cost: Reals,
    u: Reals,
    v: Reals,
    column_of: Array,
    row_of: Array,
    distance: Reals,
    table: Array,
    free: Array,
    done: int,
) -> int:
    """Match some more `free` rows by shortest augmenting paths. Returns the count done, or -1."""
    reached, via, heap, slot = table[0], table[1], table[2], table[3]
    work = 0
    while done < len(free) and work < _ENTRIES_A_STEP:
        i, base, end, shortest, count, size = free[done], 0.0, -1, np.inf, 0, 0
        while True:
            work += 4 * (indptr[i + 1] - indptr[i])
            for at in range(indptr[i], indptr[i + 1]):
                j = signed(indices[at])
                length = base + max(cost[at] - u[i] - v[j], 0.0)
                if length < shortest and row_of[j] < 0:
                    end, shortest, via[j] = j, length, i
                elif length < min(shortest, distance[j]):
                    if slot[j] < 0:
                        reached[count], slot[j] = j, size
                        count, size = count + 1, size + 1
                    distance[j], via[j] = length, i
                    _sift(heap, slot, distance, size, slot[j], j)
            if not size or distance[heap[0]] >= shortest:
                break
            i, base, size = row_of[heap[0]], distance[heap[0]], size - 1
            _sift(heap, slot, distance, size, 0, heap[size])
        if end < 0:
            return -1
        u[free[done]] += shortest
        for at in range(count):
            j = reached[at]
            gain = max(shortest - distance[j], 0.0)
            u[row_of[j]] += gain
            v[j] -= gain
            distance[j], slot[j] = np.inf, -1
        _flip(via, column_of, row_of, end)
        done += 1
    return done


@inlined
def _flip(via: Array, column_of: Array, row_of: Array, end: int) -> None:
    """Match each column of the path that ends in a free one to the row that it was reached from."""
    while end >= 0:
        row_of[end] = i = via[end]
        column_of[i], end = end, column_of[i]


@inlined
def _sift(heap: Array, slot: Array, key: Reals, size: int, at: int, item: int) -> None:
    """Put an item into a binary heap's hole, and move it up or down to its place."""
    while at and key[heap[(at - 1) // 2]] > key[item]:
        heap[at] = heap[(at - 1) // 2]
        slot[heap[at]], at = at, (at - 1) // 2
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and key[heap[child + 1]] < key[heap[child]]:
            child += 1
        if key[heap[child]] >= key[item]:
            break
        heap[at] = heap[child]
        slot[heap[at]], at = at, child
    heap[at], slot[item] = item, at
