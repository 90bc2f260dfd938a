"""Interpolation weights for algebraic multigrid, from the couplings that `coarsen` defines.

Row i of the interpolation has `counts[i]` entries, in row i of `columns` and of `weights`, whose
width is the most that truncation keeps. A coarse point's row is given, and is not changed.
"""

from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.kernels.coarsen import COARSE, ISOLATED
from ritz_solvers.kernels.jit import bare_kernel, inlined

# Weights below this share of the largest in their row are dropped.
_DROP = 0.1


@inlined
def _truncate(
    found: Array, sums: Array, size: Any, total: float, columns: Array, weights: Array, i: int
) -> int:
    """Keep the largest of `sums` in row i, scaled to add up to `total`. Returns their number."""
    count, kept = 0, 0.0
    while count < columns.shape[1]:
        best, largest = -1, _DROP * weights[i, 0] if count else 0.0
        for u in range(size):
            value = sums[np.uint64(u)]
            best, largest = (u, value) if value > largest else (best, largest)
        if best < 0:
            break
        columns[i, count], weights[i, count], sums[best] = found[best], largest, 0.0
        kept += largest
        count += 1
    factor = total / kept
    for u in range(count):
        weights[i, u] *= factor
    return count


@bare_kernel
def extended(  # noqa: C901
    indptr: Array,
    indices: Array,
    w: Array,
    state: Array,
    strong_ptr: Array,
    strong: Array,
    strong_w: Array,
    excess: Array,
    counts: Array,
    columns: Array,
    weights: Array,
    place: Array,
    found: Array,
    sums: Array,
    start: int,
    stop: int,
) -> None:
    """Extended+i interpolation, from the coarse points within two strong connections.

    `place`, `found` and `sums` are work space. `place` holds -1 before and after.
    """
    for i in range(start, stop):
        if state[i] == COARSE or state[i] == ISOLATED:
            continue
        size, total = np.int64(0), 0.0
        for j in range(strong_ptr[i], strong_ptr[i + 1]):
            k = strong[j]
            first, last = np.uint64(strong_ptr[k]), np.uint64(strong_ptr[k + 1])
            if state[k] == COARSE:
                first, last = np.uint64(j), np.uint64(j + 1)
            for u in range(first, last):
                c = strong[u]
                if state[c] == COARSE and place[c] < 0:
                    place[c], found[size], sums[size] = size, c, 0.0
                    size += 1
        place[i] = size  # what returns to i counts in a neighbour's sum, but is not kept
        for j in range(strong_ptr[i], strong_ptr[i + 1]):
            k = strong[j]
            if state[k] == COARSE:
                sums[place[k]] += strong_w[j]
                continue
            shared, end = 0.0, size + 1
            for u in range(indptr[k], indptr[k + 1]):
                at = place[indices[u]]
                found[np.uint64(end)], sums[np.uint64(end)] = at, w[u]
                end += (at >= 0) & (w[u] > 0)
            for v in range(size + 1, end):
                shared += sums[v]
            for v in range(size + 1, end):
                sums[found[v]] += strong_w[j] / shared * sums[v]
        place[i] = -1
        for v in range(size):
            total += sums[v]
            place[found[v]] = -1
            found[v] = columns[found[v], 0]
        counts[i] = _truncate(found, sums, size, total / (total + excess[i]), columns, weights, i)


@bare_kernel
def average(
    wanted: Array,
    known: Array,
    strong_ptr: Array,
    strong: Array,
    strong_w: Array,
    excess: Array,
    counts: Array,
    columns: Array,
    weights: Array,
    place: Array,
    found: Array,
    sums: Array,
    start: int,
    stop: int,
) -> None:
    """Make each `wanted` row the weighted mean of its `known` strong neighbours' rows.

    This is a pass of multipass interpolation or, once all are known, a Gauss-Seidel sweep on it.
    """
    for i in range(start, stop):
        if not wanted[i]:
            continue
        size, used, total = np.int64(0), 0.0, 0.0
        for j in range(strong_ptr[i], strong_ptr[i + 1]):
            k = strong[j]
            if known[k]:
                used += strong_w[j]
                for u in range(counts[k]):
                    c = columns[k, u]
                    if place[c] < 0:
                        place[c], found[size], sums[size] = size, c, 0.0
                        size += 1
                    sums[np.uint32(place[c])] += strong_w[j] * weights[k, u]
        for v in range(size):
            total += sums[v]
            place[found[v]] = -1
        counts[i] = _truncate(found, sums, size, total / (used + excess[i]), columns, weights, i)


@bare_kernel
def compress(counts: Array, columns: Array, weights: Array, indices: Array, values: Array) -> None:
    """Copy the rows end to end, as CSR holds them."""
    at = 0
    for i in range(len(counts)):
        for u in range(counts[i]):
            indices[at], values[at] = columns[i, u], weights[i, u]
            at += 1
