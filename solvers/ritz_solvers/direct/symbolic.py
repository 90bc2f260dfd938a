"""Symbolic factorisation: the elimination tree, column counts, supernodes and their rows.

Nodes are known by their place in an order. All sizes are in unknowns, of which a node has several.
"""

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.kernels.jit import inlined, kernel


@kernel
def elimination_tree(indptr: Array, indices: Array, order: Array, place: Array) -> Array:
    """The parent of each place, or -1 for a root (Liu, 1986)."""
    parent, ancestor = np.full(len(order), -1, np.int32), np.full(len(order), -1, np.int32)
    for i in range(len(order)):
        for at in range(indptr[order[i]], indptr[order[i] + 1]):
            j = place[indices[at]]
            while 0 <= j < i:
                above, ancestor[j] = ancestor[j], i
                if above < 0:
                    parent[j] = i
                j = above
    return parent


@kernel
def postorder(parent: Array) -> Array:
    """New places, in which each subtree is contiguous."""
    n = len(parent)
    size, place, free = np.full(n, 1, np.int32), np.empty(n, np.int32), np.empty(n + 1, np.int32)
    for j in range(n):
        if parent[j] >= 0:
            size[parent[j]] += size[j]
    free[n] = n - 1  # the highest place left under each node, and last under no node
    for j in range(n - 1, -1, -1):
        place[j] = free[parent[j]]
        free[parent[j]] -= size[j]
        free[j] = place[j] - 1
    return place


@kernel
def rows_below(
    indptr: Array, indices: Array, order: Array, place: Array, parent: Array, weights: Array
) -> Array:
    """The factor's rows below each place of a postorder (Gilbert, Ng and Peyton, 1994).

    A row's weight is added where the matrix has an entry, and taken away where two such paths up
    the tree meet, and at the row itself. A subtree's sum then counts each row once.
    """
    n = len(order)
    counts = np.zeros(n, np.int64)
    latest, ancestor = np.full(n, -1, np.int32), np.full(n, -1, np.int32)
    for j in range(n):
        for at in range(indptr[order[j]], indptr[order[j] + 1]):
            i = place[indices[at]]
            if i > j:
                counts[j] += weights[i]
                counts[i if latest[i] < 0 else _root(ancestor, latest[i])] -= weights[i]
                latest[i] = j
        if parent[j] >= 0:
            ancestor[j] = parent[j]
            counts[parent[j]] += counts[j]
    return counts


@inlined
def _root(ancestor: Array, j: int) -> int:
    while ancestor[j] >= 0:
        if ancestor[ancestor[j]] >= 0:
            ancestor[j] = ancestor[ancestor[j]]
        j = ancestor[j]
    return j


@kernel
def supernode_tops(parent: Array, weights: Array, below: Array) -> Array:
    """The highest place of the supernode that each place joins.

    A child joins its parent if the zeros that this stores cost less than its separate update.
    """
    n = len(parent)
    width, zeros, top = np.zeros(n, np.int64), np.zeros(n, np.int64), np.empty(n, np.int32)
    child, sibling = np.full(n, -1, np.int32), np.full(n, -1, np.int32)
    for p in range(n):
        width[p], top[p], c = weights[p], p, child[p]
        while c >= 0:
            k, m = width[c] + width[p], below[c]
            added = width[c] * (width[p] + below[p] - m)
            share = (zeros[p] + zeros[c] + added) / (k * (k / 2 + below[p]))
            saved = (400 + 40 * m + 0.75 * m * m) / (40 + m / 16)  # in stored entries
            if not added or (added <= saved and share < (0.5 if k <= 8 else 0.05 + 3 / k)):
                width[p], top[c] = k, p
                zeros[p] += zeros[c] + added
            c = sibling[c]
        if parent[p] >= 0:  # the child with the most rows is tried first
            first = child[parent[p]]
            if first < 0 or below[p] >= below[first]:
                sibling[p], child[parent[p]] = first, p
            else:
                sibling[p], sibling[first] = sibling[first], p
    for p in range(n - 1, -1, -1):
        top[p] = top[top[p]]
    return top


@kernel
def first_neighbours(indptr: Array, indices: Array, place: Array) -> Array:
    """For each node, the earliest place of itself and its neighbours."""
    first = np.empty(len(place), np.int32)
    for v in range(len(place)):
        first[v] = place[v]
        for at in range(indptr[v], indptr[v + 1]):
            first[v] = min(first[v], place[indices[at]])
    return first


@kernel
def fill_rows(
    indptr: Array,
    indices: Array,
    order: Array,
    weights: Array,
    supernode_of: Array,
    parent: Array,
    ends: Array,
    rows: Array,
) -> None:
    """Append to each supernode's list, at `ends`, its own unknowns and then its rows, ascending.

    `weights` and `supernode_of` are by node, and `parent` is the tree of supernodes.
    """
    marks, first = np.full(len(parent), -1, np.int32), 0
    for v in order:
        own = supernode_of[v]
        for at in range(indptr[v] - 1, indptr[v + 1]):
            s = own if at < indptr[v] else supernode_of[indices[at]]
            while 0 <= s <= own and marks[s] != v:
                for unknown in range(weights[v]):
                    rows[ends[s] + unknown] = first + unknown
                ends[s] += weights[v]
                marks[s], s = v, parent[s]
        first += weights[v]
