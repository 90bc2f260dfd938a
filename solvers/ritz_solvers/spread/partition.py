"""The partition of a spread matrix by its graph, which no rank ever holds whole.

Clusters grow from random seeds, across the ranks. METIS cuts the small graph of the clusters, and
rows on the ragged cut then join the part that most of their neighbours are in.
"""

from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ritz_solvers.base.arrays import Array
from ritz_solvers.spread.halo import Halo
from ritz_solvers.spread.layout import Layout
from ritz_solvers.spread.ranks import Ranks
from ritz_solvers.spread.rows import compressed, count_outside, looked_up, pieces

# The caller's ranges stay if no rank has more than this multiple of the mean number of rows,
_MOST_IMBALANCE = 1.15
# and no more than this share of the entries lie in other ranks' columns.
_MOST_CUT = 0.03

_CLUSTERS_A_RANK = 1000
_MOST_CLUSTERS = 200_000

_MOST_GROWING_STEPS = 100
_SMOOTHING_STEPS = 6


def partitioned(ranks: Ranks, rows: Any) -> Layout:
    """The layout for these rows: the caller's own, unless a partition is more even or cuts less."""
    count = rows.shape[0]
    given = Layout(ranks, count)
    low, high = given.starts[ranks.rank : ranks.rank + 2]
    cut, entries = ranks.sum([count_outside(rows, low, high), rows.nnz])
    is_even = _is_even(np.diff(given.starts))
    if is_even and cut <= _MOST_CUT * entries:
        return given
    graph = _Graph(ranks, given.starts, rows)
    owners = graph.smoothed(graph.parts_of(graph.clusters()))
    if not _is_even(ranks.sum(np.bincount(owners, minlength=ranks.count))):
        owners = np.arange(low, high) * ranks.count // given.starts[-1]
    return given if is_even and graph.cut(owners) > 0.9 * cut else Layout(ranks, count, owners)


def renumbered(ranks: Ranks, layout: Layout, rows: Any) -> Any:
    """The rows that a layout gives this rank, with their columns in its numbering too."""
    if not layout.inbound:
        return rows
    rows = layout.inbound.fetch_rows(rows)
    block, columns = compressed(rows)
    numbers = layout.outward(np.arange(layout.rows) + layout.starts[ranks.rank])
    looked_up(Halo(ranks, layout.given_starts, columns).fetch(numbers), block, out=rows.indices)
    moved = sp.csr_array((rows.data, rows.indices, rows.indptr), rows.shape)
    moved.sort_indices()
    return moved


def _is_even(counts: Array) -> bool:
    return bool(counts.min() > 0 and counts.max() <= _MOST_IMBALANCE * counts.mean() + 1)


class _Graph:
    """A rank's rows as nodes, each with an edge to the columns of its entries."""

    def __init__(self, ranks: Ranks, starts: Array, rows: Any) -> None:
        self._ranks, self._starts, self._count = ranks, starts, rows.shape[0]
        self._block, columns = compressed(rows)
        self._halo = Halo(ranks, starts, columns)
        self._rng = np.random.default_rng(ranks.rank)

    def clusters(self) -> Array:
        """Each node's cluster: that of a nearest seed, or if none is near, one of a range's own."""
        ranks, order = self._ranks, int(self._starts[-1])
        wanted = min(_CLUSTERS_A_RANK * ranks.count, _MOST_CLUSTERS, order)
        seeds = np.flatnonzero(self._rng.random(self._count) * order < wanted)
        starts = ranks.starts(len(seeds))
        labels = np.full(self._count, -1, np.int32)
        labels[seeds] = starts[ranks.rank] + np.arange(len(seeds))
        for _ in range(_MOST_GROWING_STEPS):
            has_grown = False
            for nodes, offered in self._edges(labels, labels < 0):
                reached = offered >= 0
                labels[nodes[reached]] = offered[reached]
                has_grown |= bool(reached.any())
            if not ranks.sum(has_grown):
                break
        numbers = self._starts[ranks.rank] + np.arange(self._count)
        return np.where(labels < 0, starts[-1] + numbers * wanted // order, labels)

    def parts_of(self, labels: Array) -> Array:
        """Each node's part, from a partition of the graph of the clusters."""
        ranks = self._ranks
        size = int(ranks.largest(labels.max(initial=0))) + 1
        weights = ranks.sum(np.bincount(labels, minlength=size)).astype(np.int64)
        edges: Any = sp.csr_array((size, size), dtype=np.int64)
        for nodes, others in self._edges(labels):
            own = labels[nodes]
            is_cut = own != others
            pairs = own[is_cut], others[is_cut]
            edges += sp.csr_array((np.ones(len(pairs[0]), np.int64), pairs), (size, size))
        gathered, parts = ranks.gather(edges), None
        with ranks.together():
            if not ranks.rank:
                parts = _cut(sum(gathered[1:], gathered[0]), weights, ranks.count)
        owners: Any = ranks.of_all(parts)[0]
        return np.array(owners[labels])

    def smoothed(self, owners: Array) -> Array:
        """Move nodes to the part that has most of their neighbours, half of them at a time."""
        for _ in range(_SMOOTHING_STEPS):
            for nodes, others in self._edges(owners, self._rng.random(self._count) < 0.5):
                movable = np.unique(nodes[others != owners[nodes]])
                is_movable = np.isin(nodes, movable)
                pairs = np.searchsorted(movable, nodes[is_movable]), others[is_movable]
                votes = np.zeros((len(movable), self._ranks.count))
                np.add.at(votes, pairs, 1)
                votes[np.arange(len(movable)), owners[movable]] += 0.5
                owners[movable] = votes.argmax(axis=1)
        return owners

    def cut(self, owners: Array) -> float:
        """The edges between different parts."""
        edges = self._edges(owners)
        cut = sum(np.count_nonzero(others != owners[nodes]) for nodes, others in edges)
        return float(self._ranks.sum(cut))

    def _edges(self, values: Array, among: Array | None = None) -> Iterator[tuple[Array, Array]]:
        """The edges of all nodes or some, in pieces: each one's node, and the value at its end.

        The values are those from before the first piece.
        """
        at_ends, block = self._halo.fetch(values), self._block
        for rows, entries in pieces(block.indptr):
            if among is None or among[rows].any():
                lengths = np.diff(block.indptr[rows.start : rows.stop + 1])
                nodes = np.arange(rows.start, rows.stop).repeat(lengths)
                ends = block.indices[entries]
                is_kept = slice(None) if among is None else among[rows].repeat(lengths)
                yield nodes[is_kept], at_ends[ends[is_kept]]


def _cut(edges: Any, weights: Array, count: int) -> Array:
    """Each node's part: by METIS, or where that is missing, along a level structure."""
    G = sp.csr_array(edges + edges.T)
    if G.nnz and np.count_nonzero(weights) > 8 * count and find_spec("pymetis"):
        import pymetis

        graph = pymetis.CSRAdjacency(G.indptr.astype(np.int64), G.indices.astype(np.int64))
        cut = pymetis.part_graph(count, graph, vweights=weights, eweights=G.data)
        return np.array(cut[1], np.int32)
    order, parts = reverse_cuthill_mckee(G, symmetric_mode=True), np.empty(len(weights), np.int32)
    parts[order] = np.maximum(np.cumsum(weights[order]) - 1, 0) * count // weights.sum()
    return parts
