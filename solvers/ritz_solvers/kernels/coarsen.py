"""Strength of connection, and the choice of coarse points, for algebraic multigrid.

The kernels here and in `interpolate` see a matrix through its couplings w_ij = -Re(a_ij / a_ii),
which no scaling of the rows changes. Patterns are unsigned 32-bit CSR arrays.
"""

from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.kernels.jit import bare_kernel, inlined

# A FINE point depends strongly on a COARSE one, and a DISTANT one on a FINE one. The smoother alone
# solves for an ISOLATED one.
UNDECIDED, COARSE, FINE, DISTANT, ISOLATED = range(5)


# A row whose couplings add up to less than this in size is isolated.
_DOMINANT = 0.1

_TRIAL_ROWS = 2000


@bare_kernel
def couplings(
    indptr: Array,
    indices: Array,
    values: Array,
    inverse_diagonal: Array,
    w: Array,
    excess: Array,
    state: Array,
    start: int,
    stop: int,
) -> None:
    """Fill in w, with a zero diagonal, and `excess`, which is 1 less the sum of a row of w."""
    for i in range(start, stop):
        total = size = 0.0
        for j in range(indptr[i], indptr[i + 1]):
            coupling = 0.0 if indices[j] == i else -(values[j] * inverse_diagonal[i]).real
            w[j] = coupling
            total += coupling
            size += abs(coupling)
        excess[i] = 1 - total
        state[i] = ISOLATED if size < _DOMINANT else UNDECIDED


@bare_kernel
def strong_connections(
    indptr: Array,
    indices: Array,
    w: Array,
    excess: Array,
    state: Array,
    threshold: float,
    strong_ptr: Array,
    strong: Array,
    strong_w: Array,
    start: int,
    stop: int,
) -> None:
    """List the couplings of at least `threshold` times the largest of their row.

    Couplings to isolated points, where the error is zero, move from w to `excess`. The lists need
    room for one entry more than they get.
    """
    count = np.int64(strong_ptr[start])
    for i in range(start, stop):
        largest = 0.0
        for j in range(indptr[i], indptr[i + 1]):
            if state[indices[j]] == ISOLATED:
                excess[i] += w[j]
                w[j] = 0
            largest = w[j] if w[j] > largest else largest
        if largest > 0 and state[i] != ISOLATED:
            for j in range(indptr[i], indptr[i + 1]):
                strong[np.uint64(count)], strong_w[np.uint64(count)] = indices[j], w[j]
                count += w[j] >= threshold * largest
        else:
            state[i] = ISOLATED
        excess[i] = excess[i] if excess[i] > 0 else 0.0
        strong_ptr[i + 1] = count


@bare_kernel
def distance_two(
    strong_ptr: Array,
    strong: Array,
    points: Array,
    number: Array,
    seen: Array,
    lengths: Array,
    out: Array,
    work: int,
    start: int,
) -> int:
    """List the `points` that each of them reaches by one or two strong connections.

    `number` is a point's place among them, or -1. Stops after about `work` steps, and returns the
    next row. `out` needs room for `work` entries and a full row.
    """
    count = 0
    for row in range(start, len(points)):
        i, before = points[row], count
        seen[row] = row
        for j in range(strong_ptr[i], strong_ptr[i + 1]):
            k = strong[j]
            first, last = np.uint64(strong_ptr[k]), np.uint64(strong_ptr[k + 1])
            if number[k] >= 0:
                first, last = np.uint64(j), np.uint64(j + 1)
            for u in range(first, last):
                c = number[strong[u]]
                work -= 1
                if c >= 0 and seen[c] != row:
                    seen[c], out[count] = row, c
                    count += 1
        lengths[row] = count - before
        if work <= 0:
            return row + 1
    return len(points)


@bare_kernel
def symmetrising_scale(indptr: Array, indices: Array, w: Array, scale: Array, queue: Array) -> bool:
    """Fill zeros with s such that s_i w_ij = s_j w_ji on a breadth-first spanning forest.

    Gives up, and returns False, if that often fails on the other edges of the first rows.
    """
    done = size = failures = 0
    for root in range(len(scale)):
        if scale[root] == 0:
            scale[root], queue[size] = 1, root
            size += 1
        while done < size:
            i = queue[done]
            done += 1
            for j in range(indptr[i], indptr[i + 1]):
                k = indices[j]
                if w[j] <= 0 or (scale[k] != 0 and done > _TRIAL_ROWS):
                    continue
                back = _entry(indptr, indices, w, k, i)
                if back <= 0 or back + w[j] < 1e-10:  # a ratio of rounding errors means nothing
                    continue
                wanted = scale[i] * w[j] / back + 1e-300
                if scale[k] == 0:
                    scale[k], queue[size] = wanted, k
                    size += 1
                failures += abs(scale[k] - wanted) > 1e-3 * wanted
            if failures > _TRIAL_ROWS // 2:
                return False
    return True


@inlined
def _entry(indptr: Array, indices: Array, w: Array, row: Any, column: Any) -> Any:
    for j in range(indptr[row], indptr[row + 1]):
        if indices[j] == column:
            return w[j]
    return np.float32(0)


@inlined
def _append(queues: Array, i: Any, head: Any) -> None:
    last = queues[head, 0]
    queues[i, 0], queues[i, 1], queues[i, 2] = last, head, head
    queues[last, 1] = queues[head, 0] = i


@inlined
def _remove(queues: Array, i: Any) -> None:
    before, after = queues[i, 0], queues[i, 1]
    queues[before, 1], queues[after, 0] = after, before


@bare_kernel
def enqueue(influence_ptr: Array, state: Array, queues: Array) -> None:
    """Put each undecided point in the queue of its measure: the number of points it influences.

    A row of `queues` is (previous, next, head), in circular lists. Row n + m heads measure m.
    """
    n = len(state)
    for head in range(n, len(queues)):
        queues[head, 0] = queues[head, 1] = head
    for i in range(n):
        if state[i] == UNDECIDED:
            measure = np.int64(influence_ptr[i + 1] - influence_ptr[i])
            _append(queues, np.uint32(i), np.uint32(n + measure))


@bare_kernel
def select_coarse(  # noqa: C901
    strong_ptr: Array,
    strong: Array,
    influence_ptr: Array,
    influence: Array,
    state: Array,
    queues: Array,
    work: int,
) -> bool:
    """Go on with the first pass of Ruge and Stueben for about `work` steps. True once it ends."""
    n, top = len(state), len(queues) - 1
    while work > 0:
        while queues[top, 1] == top:
            top -= 1
            if top < n:
                return True
        i = queues[top, 1]
        _remove(queues, i)
        state[i] = COARSE
        work -= 1
        if top == n:  # no point needs this one
            for j in range(strong_ptr[i], strong_ptr[i + 1]):
                if state[strong[j]] == FINE:
                    state[i] = DISTANT
            if state[i] == DISTANT:
                continue
        for j in range(influence_ptr[i], influence_ptr[i + 1]):
            f = influence[j]
            if state[f] != UNDECIDED:
                continue
            state[f] = FINE
            _remove(queues, f)
            for u in range(strong_ptr[f], strong_ptr[f + 1]):
                k = strong[u]
                work -= 1
                if state[k] == UNDECIDED:
                    head = queues[k, 2] + 1
                    _remove(queues, k)
                    _append(queues, k, np.uint32(head))
                    if head > top:
                        top = head
        for j in range(strong_ptr[i], strong_ptr[i + 1]):
            k = strong[j]
            if state[k] == UNDECIDED:
                _remove(queues, k)
                _append(queues, k, np.uint32(queues[k, 2] - 1))
    return False
