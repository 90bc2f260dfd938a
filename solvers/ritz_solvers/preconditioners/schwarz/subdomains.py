"""The overlapping subdomains of a matrix, and the matrices on them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ritz_solvers import direct
from ritz_solvers.base.arrays import Array
from ritz_solvers.base.stepwise import Stepwise, spanning
from ritz_solvers.direct.dissection.bisection import halved
from ritz_solvers.direct.graph import node_graph

# A part takes one layer of neighbours, and up to so many while it has grown by less than this.
# With absorbing edges, more than one would save no more than they cost.
_MOST_LAYERS, _GROWTH = 2, 1.4

# Multiplications for each unknown, beyond which nested dissection is worth its time.
_WORTH_DISSECTING = 2e4


class Subdomain(NamedTuple):
    """A part's unknowns with their overlap, and the layout of their factors."""

    unknowns: Array
    analysis: direct.Analysis
    triangles: int
    """1 with a symmetry, or else 2."""


class Decomposition:
    """A partition of a matrix's graph, which can be made finer."""

    def __init__(self, A: Any, graph: direct.NodeGraph, *, is_symmetric: bool) -> None:
        self.A, self._graph, self._diagonal = A, graph, A.diagonal()
        self.is_symmetric = is_symmetric
        self._G = graph.adjacency
        self._extrapolation = outgoing_wave(A)
        self.join()

    @classmethod
    def of(cls, A: Any) -> Stepwise["Decomposition"]:
        scaled = yield from spanning(direct.scale(A), 0.0, 0.5)
        graph = yield from spanning(node_graph(scaled), 0.5, 1.0)
        return cls(A, graph, is_symmetric=bool(scaled.symmetry))

    def join(self) -> None:
        """Go back to one part."""
        self.parts = [np.arange(self._graph.nodes)]
        self._analysed: list[Subdomain] = []

    def halve(self) -> Stepwise[None]:
        self.parts = yield from halved(self._graph, self.parts)
        self._analysed = []

    def analysed(self, count: int) -> Stepwise[list[Subdomain]]:
        """The first so many subdomains. Each is analysed once."""
        while (number := len(self._analysed)) < count:
            done, unknowns = number / count, self._with_overlap(self.parts[number])
            scaled = yield from spanning(direct.scale(self.matrix(unknowns)), done, done)
            ordering = yield from spanning(direct.minimum_degree(scaled), done, done)
            if ordering.multiplications > _WORTH_DISSECTING * scaled.n:
                ordering = yield from spanning(direct.dissect(ordering), done, done)
            analysis = yield from spanning(direct.analyse(scaled, ordering), done, done)
            self._analysed.append(Subdomain(unknowns, analysis, 1 if scaled.symmetry else 2))
        return self._analysed[:count]

    def _with_overlap(self, part: Array) -> Array:
        """The unknowns of a part with its overlap.

        The last layer leaves out unknowns with no diagonal entry. Such a constraint would lack some
        of the unknowns that it acts on, and could make the subdomain singular.
        """
        layer_of, layer, weights = np.full(self._graph.nodes, -1), part, self._graph.weights
        layer_of[part] = depth = 0
        most = 1 if self._extrapolation else _MOST_LAYERS
        while depth < most and weights[layer_of >= 0].sum() < _GROWTH * weights[part].sum():
            around = np.unique(self._G[layer].indices)
            layer = around[layer_of[around] < 0]
            depth += 1
            layer_of[layer] = depth
        layers = layer_of[self._graph.node_of]
        layers[(layers == depth) & (self._diagonal == 0)] = -1
        return np.flatnonzero(layers >= 0).astype(np.int32)

    def matrix(self, unknowns: Array) -> Any:
        """A on a subdomain. Its edge is cut off, or for waves absorbs."""
        if len(unknowns) == self.A.shape[0]:
            return self.A
        rows = self.A[unknowns]
        block = rows[:, unknowns]
        if self._extrapolation:
            outside = np.ones(rows.shape[1])
            outside[unknowns] = 0
            block = sp.csr_array(block + sp.diags_array(self._extrapolation * (rows @ outside)))
        block.sort_indices()
        return block


def outgoing_wave(A: Any) -> complex:
    """The factor exp(+-i k h) that takes an outgoing wave to the next point, or else 0."""
    if A.dtype.kind != "c" or not (diagonal := A.diagonal()).all():
        return 0
    return wave_in(A.sum(axis=1) / diagonal)


def wave_in(sums: Array) -> complex:
    """`outgoing_wave`, from the rows' sums over their diagonals.

    A row of a scalar wave equation sums to about -(k h)^2 / 6 of its diagonal. Whatever absorbs in
    the matrix, be it damping, an impedance or a PML, gives that ratio an imaginary part whose sign
    shows the convention.
    """
    low, typical, high = np.percentile(sums.real, [25, 50, 75])
    if not (-0.5 < low <= high < -1e-4):
        return 0
    sign = -1 if sums.imag.sum() > 0 else 1
    return complex(np.exp(1j * sign * np.sqrt(-6 * typical)))
