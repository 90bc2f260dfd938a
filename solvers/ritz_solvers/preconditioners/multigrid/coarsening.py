"""The splitting of a level's points into coarse and fine ones.

It is the first pass of Ruge and Stueben ("Algebraic multigrid", 1987), which is what HMIS does on
one process (De Sterck, Yang and Heys, SIAM J. Matrix Anal. Appl. 27, 2006).
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array
from ritz_solvers.kernels import coarsen
from ritz_solvers.preconditioners.multigrid import pieces
from ritz_solvers.preconditioners.multigrid.pieces import Steps, by_rows, row_pointer, unsigned

# Above the usual 1/4, which is just the share of a stretched bilinear element's corner couplings.
_THRESHOLD = 0.35


class Connections(NamedTuple):
    """A level's couplings w_ij = -Re(a_ij / a_ii), all and strong, as CSR arrays."""

    couplings: tuple[Array, Array, Array]
    strong: tuple[Array, Array, Array]
    excess: Array
    """Each row's sum over its diagonal, without isolated points, and at least 0."""
    state: Array
    """Each point's kind, from `kernels.coarsen`."""


def connections(A: Any, diagonal: Array) -> Steps[Connections]:
    n, (indptr, indices, values) = len(diagonal), unsigned(A)
    w, excess, state = np.empty(A.nnz, np.float32), np.empty(n), np.empty(n, np.int8)
    yield from by_rows(
        coarsen.couplings, indptr, indptr, indices, values, 1 / diagonal, w, excess, state
    )
    room = A.nnz + 1
    strong = np.zeros(n + 1, np.uint32), np.empty(room, np.uint32), np.empty(room, np.float32)
    yield from by_rows(
        coarsen.strong_connections, indptr, indptr, indices, w, excess, state, _THRESHOLD, *strong
    )
    return Connections((indptr, indices, w), strong, excess, state)


def split(graph: Connections, *, aggressive: bool) -> Steps[None]:
    """Decide every point's state.

    Aggressive coarsening splits the coarse points again, taking paths of length two as strong
    connections (scheme A1 of Stueben, "An introduction to algebraic multigrid", 2001).
    """
    indptr, indices, _ = graph.strong
    yield from _first_pass(indptr, indices[: indptr[-1]], graph.state)
    if aggressive and len(points := np.flatnonzero(graph.state == coarsen.COARSE)):
        paths = yield from _distance_two(indptr, indices, points)
        state = np.full(len(points), coarsen.UNDECIDED, np.int8)
        yield from _first_pass(*paths, state)
        graph.state[points] = state


def _first_pass(indptr: Array, indices: Array, state: Array) -> Steps[None]:
    n = len(state)
    pattern = np.ones(len(indices), np.int8), indices.view(np.int32), indptr.view(np.int32)
    influence_ptr, influence, _ = unsigned(sp.csr_array(pattern, (n, n)).tocsc())
    yield
    # A point's measure at most doubles, as those that it influences become fine.
    queues = np.empty((n + 2 * int(np.diff(influence_ptr).max()) + 1, 3), np.uint32)
    coarsen.enqueue(influence_ptr, state, queues)
    while not coarsen.select_coarse(
        indptr, indices, influence_ptr, influence, state, queues, pieces.WORK
    ):
        yield


def _distance_two(indptr: Array, indices: Array, points: Array) -> Steps[tuple[Array, Array]]:
    m = len(points)
    number, seen = np.full(len(indptr) - 1, -1, np.int32), np.full(m, -1, np.int32)
    number[points] = np.arange(m)
    lengths, room = np.empty(m, np.int32), np.empty(pieces.WORK + m, np.uint32)
    start, parts = 0, []
    while start < m:
        stop = coarsen.distance_two(
            indptr, indices, points, number, seen, lengths, room, pieces.WORK, start
        )
        parts.append(room[: lengths[start:stop].sum()].copy())
        start = stop
        yield
    return row_pointer(lengths).view(np.uint32), np.concatenate(parts)
