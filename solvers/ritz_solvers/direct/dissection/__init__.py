"""Nested dissection on all idle cores.

A part is bisected, and the cut is moved to the lightest separator near it. Small parts are then
ordered by minimum degree. The order does not depend on the number of cores.
"""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.clock import Deadline
from ritz_solvers.base.stepwise import Stepwise, completed
from ritz_solvers.base.threads import GRAIN, split
from ritz_solvers.direct.amd import minimum_degree_order
from ritz_solvers.direct.dissection import bisection
from ritz_solvers.direct.dissection.metis import Metis
from ritz_solvers.direct.dissection.separator import SEPARATOR, vertex_separator
from ritz_solvers.direct.graph import Graph

_ROUND_SECONDS = 0.1

# The first levels decide most of the flops, and try both bisections. Each part of theirs is a task.
_TOP_LEVELS = 3

# A part with fewer unknowns is not worth sending to METIS.
_LEAST_FOR_METIS = 3000

# A part is not cut if it has fewer unknowns, or if a side would get less than this share of them.
_LEAST_UNKNOWNS, _LEAST_SHARE = 1000, 0.1


def nested_dissection_order(graph: Graph, nodes: Array) -> Stepwise[Array]:
    """The nodes in the order of their elimination. Those with very many neighbours come last.

    They are worked on in the order `nodes`, which is faster if it keeps neighbours together.
    """
    dense = graph.is_dense[nodes]
    sparse = nodes[~dense]
    work = _Dissection(graph.within(sparse))
    try:
        while not work.finished:
            work.run_round()
            yield work.rounds / (work.rounds + 1 + 1e-5 * graph.nodes)
    finally:
        work.metis.close()
    return np.concatenate([sparse[work.order], nodes[dense]])


def warm_up() -> None:
    """Call the kernels, on a graph that is too small to start METIS."""
    pair = Graph(np.arange(3), np.array([1, 0], np.int32), np.ones(2, np.int32))
    vertex_separator(pair, bisection.by_levels(pair))
    completed(bisection.by_clusters(pair, Metis(), float))


@dataclass(frozen=True, eq=False)
class _Part:
    """A subgraph, and its nodes' numbers in the whole graph."""

    graph: Graph
    nodes: Array

    def within(self, chosen: Array) -> Self:
        return type(self)(self.graph.within(chosen), self.nodes[chosen])


class _Dissection:
    """The order so far, and a task for each part that is left. A task yields between its steps."""

    def __init__(self, whole: Graph) -> None:
        nodes = np.arange(whole.nodes, dtype=np.int32)
        self._whole = whole
        self.order = np.empty_like(nodes)
        self.metis = Metis()
        self.rounds = 0
        self._tasks = [self._dissect(_Part(whole, nodes), nodes[:0], self.order, 0)]
        self._running = 0
        self._changed = threading.Condition()
        self._round = Deadline()

    @property
    def finished(self) -> bool:
        return not self._tasks

    def run_round(self) -> None:
        self._round = Deadline(_ROUND_SECONDS)
        self.rounds += 1
        split(self._work, 2**_TOP_LEVELS, 2**_TOP_LEVELS * GRAIN)

    def _work(self, *_: int) -> int:
        while task := self._take():
            unfinished = False
            try:
                unfinished = any(self._round.has_passed for _ in task)
            finally:
                with self._changed:
                    if unfinished:
                        self._tasks.append(task)
                    self._running -= 1
                    self._changed.notify_all()
            if self._round.has_passed:
                break
        return 0

    def _take(self) -> Iterator[float] | None:
        """The latest task, so that one that has a process goes on before another starts."""
        with self._changed:
            self._changed.wait_for(lambda: self._tasks or not self._running)
            if not self._tasks:
                return None
            self._running += 1
            return self._tasks.pop()

    def _dissect(self, part: _Part, halo: Array, order: Array, level: int) -> Iterator[float]:
        """Write a part's separator at the end of `order`, and add a task for each side.

        Below the top levels, write all its nodes. `halo` has those of the separators around it.
        """
        if level == _TOP_LEVELS:
            order[:] = yield from self._ordered(part, halo)
            return
        if not (cut := (yield from self._cut(part, is_top=True))):
            order[:] = yield from self._by_minimum_degree(part.nodes, [], halo)
            return
        left, right, separator = cut
        first, second, last = np.split(order, np.cumsum([len(left.nodes), len(right.nodes)]))
        last[:] = separator
        halo = np.concatenate([halo, separator])
        with self._changed:
            self._tasks[:0] = [
                self._dissect(side, halo, out, level + 1)
                for side, out in ((left, first), (right, second))
            ]

    def _ordered(self, part: _Part, halo: Array) -> Stepwise[Array]:
        """Dissect a part to the end, and order what lies between its separators."""
        waiting, leaves, separators = [part], [], list[Array]()
        while waiting:
            part = waiting.pop()
            if cut := (yield from self._cut(part, is_top=False)):
                waiting += cut[:2]
                separators.insert(0, cut[2])
            else:
                leaves.append(part.nodes)
        return (yield from self._by_minimum_degree(np.concatenate(leaves), separators, halo))

    def _by_minimum_degree(
        self, inner: Array, separators: list[Array], halo: Array
    ) -> Stepwise[Array]:
        """The `inner` nodes in minimum degree order, and then the separators between them."""
        graph = self._whole.within(np.concatenate([inner, *separators, halo]))
        order = yield from minimum_degree_order(graph, graph.nodes - len(inner))
        return np.concatenate([inner[order], *separators])

    def _cut(self, part: _Part, *, is_top: bool) -> Stepwise[tuple[_Part, _Part, Array] | None]:
        """A part's two sides and their separator, or None if it is better left whole."""
        graph, halves = part.graph, None
        if (total := graph.weights.sum()) < _LEAST_UNKNOWNS:
            return None
        if total >= _LEAST_FOR_METIS:
            halves = yield from bisection.by_clusters(graph, self.metis, self._seconds_left)
        bisections = [] if halves is None else [halves]
        if is_top or not bisections:
            bisections.append(bisection.by_levels(graph))
        best, least = None, np.inf
        for halves in bisections:
            yield 0.0
            sides = vertex_separator(graph, halves)
            left, right, between = np.bincount(sides, graph.weights, 3)
            if min(left, right) >= _LEAST_SHARE * total and between / (left * right) < least:
                best, least = sides, between / (left * right)
        yield 0.0
        if best is None:
            return None
        first, second = (part.within(np.flatnonzero(best == side)) for side in (0, 1))
        return first, second, part.nodes[best == SEPARATOR]

    def _seconds_left(self) -> float:
        return self._round.seconds_left
