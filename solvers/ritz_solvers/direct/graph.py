"""The graph that is ordered. Its nodes are groups of unknowns with the same neighbours."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.direct.scaling import ScaledMatrix
from ritz_solvers.direct.symmetry import csr_arrays
from ritz_solvers.kernels.jit import kernel
from ritz_solvers.kernels.jit import unsigned as _u

# The share of their patterns in which the unknowns of one node may differ, as they do wherever an
# entry happens to cancel.
_MOST_DIFFERENCE = 0.3


@dataclass(frozen=True, eq=False)
class Graph:
    """An undirected graph in CSR form, with no loops."""

    indptr: Array
    indices: Array
    weights: Array
    """The unknowns in each node."""

    @property
    def nodes(self) -> int:
        return len(self.weights)

    @property
    def adjacency(self) -> Any:
        """The graph as a SciPy matrix of booleans."""
        edges = np.ones(len(self.indices), bool)
        return sp.csr_array((edges, self.indices, self.indptr), (self.nodes,) * 2)

    @property
    def is_dense(self) -> Array:
        """Whether each node has so many neighbours that it is best eliminated last."""
        dense: Array = np.diff(self.indptr) > max(50, 10 * np.sqrt(self.nodes))
        return dense

    def within(self, chosen: Array) -> "Graph":
        """The subgraph of these nodes, which are numbered in the order given."""
        edges = _subgraph(self.indptr, self.indices, chosen.astype(np.int32, copy=False))
        return Graph(*edges, self.weights[chosen])


@dataclass(frozen=True, eq=False)
class NodeGraph(Graph):
    """A matrix's graph, with the unknowns that its nodes stand for."""

    node_of: Array
    """The node of each unknown."""
    partners: Array
    """(2, count): the first node of each pair is eliminated after the second."""


def node_graph(scaled: ScaledMatrix) -> Stepwise[NodeGraph]:
    """The graph of B + B^T, with nearly indistinguishable unknowns merged (Ashcraft, 1995)."""
    indptr, indices, _ = csr_arrays(scaled.matrix)
    weak = scaled.partners >= 0
    node_of = _group(indptr, indices, weak)
    yield 0.4
    weights = np.bincount(node_of).astype(np.int32)
    starts, ends = _merge(indptr, indices, node_of, np.argsort(node_of, kind="stable"), weights)
    yield 0.7
    starts = starts.astype(np.int32) if starts[-1] < 2**30 else starts
    half = sp.csr_array((np.ones(len(ends), bool), ends, starts), (len(weights),) * 2)
    whole = half + half.T
    partners = np.array([node_of[weak], node_of[scaled.partners[weak]]])
    return NodeGraph(*csr_arrays(whole)[:2], weights, node_of, partners)


def node_numbers(A: Any) -> Array:
    """The node of each unknown of a CSR matrix, however its components are numbered."""
    return _group(*csr_arrays(A)[:2], np.zeros(A.shape[0], bool))


@kernel
def _subgraph(indptr: Array, indices: Array, chosen: Array) -> tuple[Array, Array]:
    number, size = np.full(len(indptr) - 1, -1, np.int32), 0
    for i in range(len(chosen)):
        number[chosen[i]] = i
        size += indptr[chosen[i] + 1] - indptr[chosen[i]]
    starts, ends, size = np.zeros(len(chosen) + 1, np.int64), np.empty(size + 1, np.int32), 0
    for i in range(len(chosen)):
        for at in range(_u(indptr[chosen[i]]), _u(indptr[chosen[i] + 1])):
            ends[_u(size)] = j = number[np.uint32(indices[at])]
            size += j >= 0
        starts[i + 1] = size
    return starts, ends[:size]


@kernel
def _group(indptr: Array, indices: Array, weak: Array) -> Array:
    """Group the unknowns into nodes: each joins the first neighbour whose row is like its own."""
    n, count = len(weak), 0
    node_of, marks = np.full(n, -1, np.int32), np.full(n, -1, np.int32)
    for i in range(n):
        if node_of[i] >= 0:
            continue
        node_of[i], degree = count, indptr[i + 1] - indptr[i]
        for at in range(indptr[i], indptr[i + 1]):
            marks[indices[at]] = i
        for at in range(indptr[i], indptr[i + 1]):
            j = indices[at]
            if node_of[j] >= 0 or weak[j] != weak[i]:
                continue
            # The symmetric difference is the degrees' difference, plus twice what only j has.
            other = indptr[j + 1] - indptr[j]
            spare = _MOST_DIFFERENCE * min(degree, other) - (degree - other)
            p = indptr[j] if abs(degree - other) <= _MOST_DIFFERENCE * degree else -1
            while 0 <= p < indptr[j + 1] and spare >= 0:
                spare -= 2 * (marks[indices[p]] != i)
                p += 1
            if p >= 0 and spare >= 0:
                node_of[j] = count
        count += 1
    return node_of


@kernel
def _merge(
    indptr: Array, indices: Array, node_of: Array, members: Array, weights: Array
) -> tuple[Array, Array]:
    """The other nodes in the rows of each node, whose `members` stand one node after another."""
    starts, ends = np.zeros(len(weights) + 1, np.int64), np.empty(len(indices), np.int32)
    marks, size, first = np.full(len(weights), -1, np.int32), 0, 0
    for node in range(len(weights)):
        marks[node] = node
        for member in range(first, first + weights[node]):
            for at in range(indptr[members[member]], indptr[members[member] + 1]):
                other = node_of[indices[at]]
                if marks[other] != node:
                    marks[other], ends[size] = node, other
                    size += 1
        first += weights[node]
        starts[node + 1] = size
    return starts, ends[:size]
