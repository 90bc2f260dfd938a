"""The analysis of a pattern: an elimination order, and the layout of the factors in panels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.stepwise import Stepwise, spanning
from ritz_solvers.direct import symbolic
from ritz_solvers.direct.amd import minimum_degree_order
from ritz_solvers.direct.dissection import nested_dissection_order
from ritz_solvers.direct.graph import NodeGraph, node_graph
from ritz_solvers.direct.scaling import ScaledMatrix

# Supernodes are cut into panels of at most this many columns. Pivots are exchanged within one.
PANEL_WIDTH = 320

# Up to this order a matrix is one dense panel, and so gets unrestricted pivoting.
_DENSE_ORDER = 64


@dataclass(frozen=True, eq=False)
class Ordering:
    """An order of a graph's nodes, which is a postorder of its elimination tree."""

    name: str
    graph: NodeGraph
    order: Array
    parent: Array
    below: Array
    """For each place, the rows of the factor below it."""

    @property
    def nbytes(self) -> int:
        return self.graph.indices.nbytes + self.graph.node_of.nbytes + 28 * self.graph.nodes

    @cached_property
    def entries(self) -> int:
        """The entries of one triangular factor."""
        k = self.graph.weights[self.order].astype(np.int64)
        return int((k * (self.below + k)).sum())

    @cached_property
    def multiplications(self) -> float:
        """The multiplications that computing one triangular factor takes."""
        return _multiplications(self.graph.weights[self.order], self.below)


@dataclass(frozen=True, eq=False)
class Analysis:
    """Where each entry of a triangular factor lies. It serves any matrix of the same pattern.

    A panel is a dense block of consecutive columns, stored row by row: first its own rows, and then
    the others in which it has entries.
    """

    pattern_key: str
    ordering: str
    order: Array
    """The unknown that each column of the factor is."""
    panels: Array
    """For each panel: its first column, width, height, start in `rows`, and start in the values."""
    rows: Array

    @property
    def entries(self) -> int:
        """The entries of one triangular factor as it is stored, with its explicit zeros."""
        _, width, height, _, start = self.panels[-1].tolist()
        return int(start + width * height)

    @cached_property
    def multiplications(self) -> float:
        """The multiplications that computing one triangular factor takes."""
        return _multiplications(self.panels[:, 1], self.panels[:, 2] - self.panels[:, 1])

    @property
    def nbytes(self) -> int:
        return self.order.nbytes + self.panels.nbytes + self.rows.nbytes


def minimum_degree(scaled: ScaledMatrix) -> Stepwise[Ordering]:
    """Order by approximate minimum degree: quick, and best for networks and thin meshes."""
    graph = yield from spanning(node_graph(scaled), 0.0, 0.3)
    order = yield from spanning(minimum_degree_order(graph), 0.3, 0.8)
    return (yield from spanning(_counted("minimum degree", graph, order), 0.8, 1.0))


def dissect(rival: Ordering) -> Stepwise[Ordering]:
    """Order the rival's graph by nested dissection, or keep the rival if that takes fewer flops."""
    order = yield from spanning(nested_dissection_order(rival.graph, rival.order), 0.0, 0.9)
    ordering = yield from spanning(_counted("nested dissection", rival.graph, order), 0.9, 1.0)
    return min(rival, ordering, key=lambda each: each.multiplications)


def analyse(scaled: ScaledMatrix, ordering: Ordering) -> Stepwise[Analysis]:
    """Gather the columns into supernodes, find their rows, and cut them into panels."""
    graph, n = ordering.graph, scaled.n
    if n <= _DENSE_ORDER:
        order = np.arange(n, dtype=np.int32)
        return Analysis(scaled.pattern_key, "dense", order, np.array([[0, n, n, 0, 0]]), order)
    place = inverse(ordering.order)
    top = symbolic.supernode_tops(ordering.parent, graph.weights[ordering.order], ordering.below)
    is_top = top == np.arange(graph.nodes)
    numbers = (np.cumsum(is_top, dtype=np.int32) - 1)[top]
    supernode_of = numbers[place]
    parent = np.where(ordering.parent < 0, -1, numbers[ordering.parent])[is_top]
    yield 0.2
    # Within a supernode, constraints come last. The rest are sorted by the descendant that meets
    # them first, so that a descendant's update falls on few runs of columns.
    key = symbolic.first_neighbours(graph.indptr, graph.indices, place).astype(np.int64)
    key[graph.partners[0]] += 1 << 31
    order = np.argsort(key + (supernode_of.astype(np.int64) << 32), kind="stable").astype(np.int32)
    yield 0.5
    widths = np.bincount(supernode_of, graph.weights).astype(np.int64)
    heights = widths + ordering.below[is_top]
    starts, rows = np.cumsum(heights) - heights, np.empty(heights.sum(), np.int32)
    nodes = graph.indptr, graph.indices, order, graph.weights, supernode_of
    symbolic.fill_rows(*nodes, parent, starts.copy(), rows)
    yield 0.8
    unknowns = np.argsort(inverse(order)[graph.node_of], kind="stable").astype(np.int32)
    panels = _panels(widths, heights, starts)
    return Analysis(scaled.pattern_key, ordering.name, unknowns, panels, rows)


def inverse(order: Array) -> Array:
    """The place of each item in an order."""
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order), dtype=np.int32)
    return place


def _counted(name: str, graph: NodeGraph, order: Array) -> Stepwise[Ordering]:
    """Postorder an elimination order, and count the rows of its factor."""
    if graph.partners.size:  # postpone each constraint until its partner has been eliminated
        key = 3 * inverse(order).astype(np.int64)
        for _ in range(2):  # a partner may be a constraint itself
            np.maximum.at(key, graph.partners[0], key[graph.partners[1]] + 1)
        order = np.argsort(key, kind="stable").astype(np.int32)
    parent = symbolic.elimination_tree(graph.indptr, graph.indices, order, inverse(order))
    yield 0.5
    moved = symbolic.postorder(parent)
    old = inverse(moved)
    order, parent = order[old], np.where(parent < 0, -1, moved[parent])[old]
    tree = order, inverse(order), parent, graph.weights[order]
    below = symbolic.rows_below(graph.indptr, graph.indices, *tree)
    return Ordering(name, graph, order, parent, below)


def _panels(widths: Array, heights: Array, starts: Array) -> Array:
    """Cut each supernode into panels of nearly equal width."""
    counts = -(-widths // PANEL_WIDTH)
    supernode = np.repeat(np.arange(len(widths)), counts)
    piece = np.arange(len(supernode)) - (np.cumsum(counts) - counts)[supernode]
    step = np.where(counts > 1, -(-widths // (16 * counts)) * 16, widths)[supernode]
    before = piece * step
    width = np.minimum(step, widths[supernode] - before)
    height = heights[supernode] - before
    sizes = width * height
    first, offset = np.cumsum(width) - width, np.cumsum(sizes) - sizes
    return np.column_stack([first, width, height, starts[supernode] + before, offset])


def _multiplications(widths: Array, below: Array) -> float:
    k, m = widths.astype(float), below.astype(float)
    return float((k * (m * m + m * k + k * k / 3)).sum() / 2)
