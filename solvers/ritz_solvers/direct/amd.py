"""The approximate minimum degree ordering: Amestoy, Davis and Duff (1996).

An eliminated node becomes an *element*, which lists the nodes that it has joined into a clique. A
node that is still a *variable* lists its elements, and then its neighbouring variables.
"""

from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.direct.graph import Graph
from ritz_solvers.kernels.jit import inlined, kernel, lean_kernel, signed

# The columns of the table, which has a row for each node, so that a visit costs one cache line.
_LENGTH = 0  # of its list; 0 for an absorbed element
_ELEMENTS = 1  # how many of that list are elements
_WEIGHT = 2  # a variable's unknowns; 0 once it is eliminated or merged
_DEGREE = 3  # a bound on a variable's external degree, or an element's size
_NEXT, _PREVIOUS = 4, 5  # among the variables of one degree; _NEXT also in a hash bucket
_STAMP = 6  # the latest pivot that has met it
_OUTSIDE = 7  # an element's weight outside the pivot's; a variable's hash
_CHAIN, _LAST = 8, 9  # the nodes that have been merged into a variable
_TAG = 10  # for comparing two lists
_BUCKET = 11  # the first variable whose hash is this row's number
_COLUMNS = 12

# The counters that last from one call to the next.
_DONE = 0  # the nodes in the order so far
_END = 1  # of the used part of the pool
_LEAST = 2  # a lower bound on the least degree
_LEFT = 3  # the weight of all variables
_TAGS = 4  # the latest tag
_HALO = 5  # the weight of the halo
_COUNTERS = 6

# As a variable's _PREVIOUS, this marks it as one of the halo, which is in no list of degrees.
_HELD = -2

_ENTRIES_A_STEP = 5_000_000

_index: Any = np.uint32


def minimum_degree_order(graph: Graph, halo: int = 0) -> Stepwise[Array]:
    """The nodes in the order of their elimination. Those with very many neighbours come last.

    The last `halo` nodes count in the others' degrees, but are left out of the order (Pellegrini,
    Roman and Amestoy, 2000).
    """
    n, dense = graph.nodes, graph.is_dense
    inner = n - halo
    table = np.full((n, _COLUMNS), -1, np.int32)
    table[:, _LENGTH] = np.where(dense, 0, np.diff(graph.indptr))
    table[:, _WEIGHT] = np.where(dense, 0, graph.weights)
    table[:, _ELEMENTS] = 0
    table[:, _LAST] = np.arange(n)
    table[inner:, _PREVIOUS] = _HELD
    pool = np.empty(len(graph.indices) * 5 // 4 + 3 * n, np.int32)  # all lists, end to end
    pool[: len(graph.indices)] = graph.indices
    starts = graph.indptr[:-1].copy()
    heads = np.full(graph.weights.sum() + 1, -1, np.int32)  # the first variable of each degree
    state = np.zeros(_COUNTERS, int)
    state[_END] = len(graph.indices)
    state[_LEFT] = table[:, _WEIGHT].sum()
    state[_HALO] = table[inner:, _WEIGHT].sum()
    order = np.empty(inner, np.int32)
    _begin(table, starts, pool, heads)
    while state[_LEFT] > state[_HALO]:
        yield state[_DONE] / inner
        if state[_END] + n > len(pool):
            pool = _compacted(table, starts, pool, state)
        _eliminate(table, starts, pool, heads, state, order)
    order[state[_DONE] :] = np.flatnonzero(dense[:inner])
    return order


def warm_up() -> None:
    """Call the kernel that only large graphs reach."""
    table = np.zeros((1, _COLUMNS), np.int32)
    _compacted(table, np.zeros(1, int), np.zeros(1, np.int32), np.zeros(_COUNTERS, int))


@kernel
def _begin(T: Array, starts: Array, pool: Array, heads: Array) -> None:
    """Put each variable into the list of its initial degree."""
    for v in range(len(T) - 1, -1, -1):
        if T[v, _WEIGHT]:
            T[v, _DEGREE] = 0
            for at in range(starts[v], starts[v] + T[v, _LENGTH]):
                T[v, _DEGREE] += T[pool[at], _WEIGHT]
            _enlist(T, heads, v)


@kernel
def _compacted(T: Array, starts: Array, pool: Array, state: Array) -> Array:
    """A copy of the pool without its gaps. `starts` and `state` are changed to match."""
    fresh, end = np.empty(len(pool), np.int32), 0
    for v in range(len(T)):
        for at in range(T[v, _LENGTH]):
            fresh[end + at] = pool[starts[v] + at]
        starts[v] = end
        end += T[v, _LENGTH]
    state[_END] = end
    return fresh


@lean_kernel
def _eliminate(
    T: Array, starts: Array, pool: Array, heads: Array, state: Array, order: Array
) -> None:
    """Take pivots until a step's work is done, or the pool may overflow."""
    work, last_start = 0, len(pool) - len(T)
    while state[_LEFT] > state[_HALO] and work < _ENTRIES_A_STEP and state[_END] <= last_start:
        while heads[state[_LEAST]] < 0:
            state[_LEAST] += 1
        pivot, low = signed(heads[state[_LEAST]]), state[_END]
        _delist(T, heads, pivot)
        state[_LEFT] -= T[pivot, _WEIGHT]
        high = _form_element(T, starts, pool, heads, pivot, low)
        work += _measure_elements(T, starts, pool, pivot, low, high) + 10
        size = 0
        for at in range(low, high):
            v = signed(pool[at])
            if _prune(T, starts, pool, pivot, v):
                size += T[v, _WEIGHT]
            else:  # it has no other neighbours than the pivot's, and goes with it
                state[_LEFT] -= T[v, _WEIGHT]
                _absorb(T, pivot, v)
        _merge_twins(T, starts, pool, state, low, high)
        for at in range(low, high):
            v = signed(pool[at])
            if T[v, _WEIGHT]:
                T[v, _DEGREE] = min(T[v, _DEGREE] + size, state[_LEFT]) - T[v, _WEIGHT]
                state[_LEAST] = min(state[_LEAST], T[v, _DEGREE])
                _enlist(T, heads, v)
                pool[state[_END]] = v
                state[_END] += 1
        starts[pivot], T[pivot, _LENGTH], T[pivot, _DEGREE] = low, state[_END] - low, size
        while pivot >= 0:
            order[state[_DONE]], pivot = pivot, signed(T[pivot, _CHAIN])
            state[_DONE] += 1


@inlined
def _form_element(T: Array, starts: Array, pool: Array, heads: Array, pivot: int, end: int) -> int:
    """List the pivot's variables from `end` on, and absorb its elements. Returns the new end."""
    T[pivot, _WEIGHT], count = 0, T[pivot, _ELEMENTS]
    for i in range(count + 1):
        source = pool[starts[pivot] + i] if i < count else pivot
        for at in range(starts[source] + count * (i == count), starts[source] + T[source, _LENGTH]):
            v = signed(pool[at])
            if T[v, _WEIGHT] and T[v, _STAMP] != pivot:
                T[v, _STAMP], pool[end] = pivot, v
                end += 1
                _delist(T, heads, v)
        T[source, _LENGTH] = 0
    return end


@inlined
def _measure_elements(T: Array, starts: Array, pool: Array, pivot: int, low: int, high: int) -> int:
    """Find how much of each neighbouring element lies outside the pivot's. Returns the work."""
    work = 0
    for at in range(low, high):
        v = _index(pool[at])
        work += T[v, _LENGTH] + 4
        for p in range(np.uint64(starts[v]), np.uint64(starts[v] + T[v, _ELEMENTS])):
            e = _index(pool[p])
            outside = T[e, _OUTSIDE] if T[e, _STAMP] == pivot else T[e, _DEGREE]
            T[e, _STAMP], T[e, _OUTSIDE] = pivot, outside - T[v, _WEIGHT]
    return work


@inlined
def _prune(T: Array, starts: Array, pool: Array, pivot: int, v: int) -> bool:
    """Drop from v's list what the pivot's element covers. Returns whether anything is left."""
    start = end = starts[v]
    degree = total = 0
    for at in range(np.uint64(start), np.uint64(start + T[v, _ELEMENTS])):
        e = _index(pool[at])
        if T[e, _LENGTH] and T[e, _OUTSIDE] > 0:
            pool[end], end, degree, total = e, end + 1, degree + T[e, _OUTSIDE], total + e
        else:
            T[e, _LENGTH] = 0
    elements = end - start
    for at in range(np.uint64(start + T[v, _ELEMENTS]), np.uint64(start + T[v, _LENGTH])):
        u = _index(pool[at])
        if T[u, _WEIGHT] and T[u, _STAMP] != pivot:
            pool[end], end, degree, total = u, end + 1, degree + T[u, _WEIGHT], total + u
    if not degree and T[v, _PREVIOUS] != _HELD:
        return False
    pool[end] = pool[start + elements]  # there is room, as the link to the pivot has gone
    pool[start + elements] = pivot
    T[v, _ELEMENTS], T[v, _LENGTH] = elements + 1, end + 1 - start
    T[v, _DEGREE], bucket = min(T[v, _DEGREE], degree), total % len(T)
    T[v, _OUTSIDE], T[v, _NEXT], T[bucket, _BUCKET] = bucket, T[bucket, _BUCKET], v
    return True


@inlined
def _merge_twins(T: Array, starts: Array, pool: Array, state: Array, low: int, high: int) -> None:
    """Merge the variables of the new element that have the same list."""
    for at in range(low, high):
        if not T[pool[at], _WEIGHT]:
            continue
        bucket = T[pool[at], _OUTSIDE]
        v, T[bucket, _BUCKET] = signed(T[bucket, _BUCKET]), -1
        while v >= 0 and T[v, _NEXT] >= 0:
            state[_TAGS] = tag = (state[_TAGS] + 1) & 0x7FFFFFFF
            for p in range(starts[v], starts[v] + T[v, _LENGTH]):
                T[pool[p], _TAG] = tag
            u = signed(T[v, _NEXT]) if T[v, _WEIGHT] else -1
            while u >= 0:
                p = starts[u]
                while p < starts[u] + T[u, _LENGTH] and T[pool[p], _TAG] == tag:
                    p += 1
                alike = (T[u, _PREVIOUS] == _HELD) == (T[v, _PREVIOUS] == _HELD)
                if alike and p - starts[u] == T[u, _LENGTH] == T[v, _LENGTH]:
                    T[v, _WEIGHT] += T[u, _WEIGHT]
                    _absorb(T, v, u)
                u = signed(T[u, _NEXT])
            v = signed(T[v, _NEXT])


@inlined
def _absorb(T: Array, v: int, u: int) -> None:
    """Merge variable u into v, so that it follows v in the order."""
    T[T[v, _LAST], _CHAIN], T[v, _LAST] = u, T[u, _LAST]
    T[u, _WEIGHT] = T[u, _LENGTH] = 0


@inlined
def _enlist(T: Array, heads: Array, v: int) -> None:
    if T[v, _PREVIOUS] == _HELD:
        return
    first = heads[T[v, _DEGREE]]
    T[v, _NEXT], T[v, _PREVIOUS], heads[T[v, _DEGREE]] = first, -1, v
    if first >= 0:
        T[first, _PREVIOUS] = v


@inlined
def _delist(T: Array, heads: Array, v: int) -> None:
    before, after = T[v, _PREVIOUS], T[v, _NEXT]
    if before == _HELD:
        return
    if before >= 0:
        T[before, _NEXT] = after
    else:
        heads[T[v, _DEGREE]] = after
    if after >= 0:
        T[after, _PREVIOUS] = before
