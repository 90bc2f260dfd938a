"""The transfers and the Galerkin product of one level of classical multigrid, across the ranks.

Each rank splits its points alone, and those at the ranks' edges are then decided together. That is
HMIS (De Sterck, Yang and Heys, 2006). Interpolation reaches two layers into the other ranks.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.kernels.coarsen import COARSE, FINE, ISOLATED, UNDECIDED
from ritz_solvers.preconditioners.multigrid import pieces
from ritz_solvers.preconditioners.multigrid.classical import galerkin
from ritz_solvers.preconditioners.multigrid.coarsening import Connections, connections, split
from ritz_solvers.preconditioners.multigrid.coarsest import check_coarsening
from ritz_solvers.preconditioners.multigrid.interpolation import interpolation
from ritz_solvers.preconditioners.multigrid.scaling import row_scale
from ritz_solvers.spread.matrix import SpreadMatrix
from ritz_solvers.spread.overlap import Overlap
from ritz_solvers.spread.rows import shifted, times

# About how many pieces each stage takes, for its progress.
_PIECES = 30


def transfers(
    A: SpreadMatrix, diagonal: Array, *, finest: bool
) -> Stepwise[tuple[SpreadMatrix, SpreadMatrix]]:
    """The restriction and the prolongation."""
    ranks, count = A.ranks, len(diagonal)
    overlap = Overlap.of(A, layers=2)
    diagonal = overlap.extended(diagonal)
    lumped = diagonal + overlap.cut_off  # which keeps the sums of the outermost rows
    diagonal = np.where(abs(lumped) > 1e-3 * abs(diagonal), lumped, diagonal)
    graph, scale = yield from _in_step(A, _split_alone(overlap.block, diagonal, finest=finest))
    _decide_edge(A, overlap, graph, aggressive=finest)
    P = (yield from _in_step(A, interpolation(graph, aggressive=finest)))[:count]
    is_coarse = graph.state == COARSE
    starts = ranks.starts(int(is_coarse[:count].sum()))
    check_coarsening(sp.coo_array((A.starts[-1], starts[-1])))
    numbers = overlap.extended(starts[ranks.rank] + np.cumsum(is_coarse[:count]) - 1)[is_coarse]
    rows = P.data.astype(A.own.dtype), numbers[P.indices], P.indptr
    P = scaled = SpreadMatrix.of_rows(ranks, sp.csr_array(rows, (count, starts[-1])), starts)
    if ranks.sum(scale is not None):
        scale = _joined_scale(A, overlap, np.ones(len(diagonal)) if scale is None else scale)
        values = rows[0] * scale[:count].conj().repeat(np.diff(rows[2]))
        entries = sp.csr_array((values, *rows[1:]), (count, starts[-1]))
        scaled = SpreadMatrix.of_rows(ranks, entries, starts)
    return scaled.adjoint(), P


def coarse_matrix(R: SpreadMatrix, A: SpreadMatrix, P: SpreadMatrix) -> Stepwise[SpreadMatrix]:
    """R A P: the product of the ranks' own blocks, and the few terms that cross their edges."""
    own = yield from _in_step(A, galerkin(R.own, A.own, P.own))
    crossing = times(A.own, P.coupling.entries) + A.coupling.times(P.rows_at)

    def rows_of_AP(rows: Array) -> Any:
        return shifted(A.own[rows] @ P.own, P.first, crossing.shape[1]) + crossing[rows]

    rest = SpreadMatrix.of_rows(A.ranks, times(R.own, crossing) + R.coupling.times(rows_of_AP))
    return SpreadMatrix(sp.csr_array(own + rest.own), rest.coupling)


def _in_step(A: SpreadMatrix, work: pieces.Steps[Any]) -> Stepwise[Any]:
    return A.ranks.in_step(pieces.with_progress(work, _PIECES))


def _split_alone(
    A: Any, diagonal: Array, *, finest: bool
) -> pieces.Steps[tuple[Connections, Array | None]]:
    graph = yield from connections(A, diagonal)
    scale = row_scale(A, diagonal, graph.couplings) if finest else None
    yield from split(graph, aggressive=finest)
    return graph, scale


def _decide_edge(A: SpreadMatrix, overlap: Overlap, graph: Connections, aggressive: bool) -> None:
    """Make the edge's coarse points an independent set, with those of the first split preferred."""
    count = A.own.shape[0]
    indptr, indices, _ = graph.strong
    state, indices = graph.state[:count], indices[: indptr[count]].view(np.int32)
    pattern = np.ones(len(indices), np.float32), indices, indptr[: count + 1].view(np.int32)
    strong = sp.csr_array(pattern, (count, len(graph.state)))
    edge = A.coupling.edge[state[A.coupling.edge] != ISOLATED]
    of_edge = strong[edge].tocoo()
    priority = np.random.default_rng(A.ranks.rank).random(count) + (state == COARSE)
    priority = overlap.extended(priority)
    state[edge] = UNDECIDED
    is_outranked = priority[of_edge.col] > priority[edge[of_edge.row]]
    while A.ranks.sum((state[edge] == UNDECIDED).any()):
        is_served = overlap.extended(state == COARSE)
        if aggressive:
            is_served = overlap.extended((state == COARSE) | (strong @ is_served > 0))
        state[edge[(state[edge] == UNDECIDED) & (of_edge @ is_served > 0)]] = FINE
        has_rival = is_outranked & overlap.extended(state == UNDECIDED)[of_edge.col]
        is_first = np.bincount(of_edge.row, has_rival, len(edge)) == 0
        state[edge[(state[edge] == UNDECIDED) & is_first]] = COARSE
    if COARSE not in state:  # or the rank would have no row of the next level
        state[0] = COARSE
    graph.state[:] = overlap.extended(state)


def _joined_scale(A: SpreadMatrix, overlap: Overlap, scale: Array) -> Array:
    """A row scale that each rank has found up to a factor, with the factors made to agree."""
    count, ratios = A.own.shape[0], {}
    theirs = overlap.halo.fetch(scale[:count].astype(A.own.dtype)) / scale[count:]
    owners = np.searchsorted(A.starts, overlap.halo.wanted, "right") - 1
    for owner in np.unique(owners).tolist():
        samples = np.sort(theirs[owners == owner])
        ratios[owner] = samples[len(samples) // 2]
    all_ratios = A.ranks.of_all(ratios)
    factors: dict[int, Any] = {}
    for root in range(A.ranks.count):
        queue = [] if root in factors else [root]
        factors.setdefault(root, 1.0)
        for rank in queue:
            for other, ratio in all_ratios[rank].items():
                if other not in factors:
                    factors[other] = factors[rank] / ratio
                    queue.append(other)
    joined: Array = scale * factors[A.ranks.rank]
    return joined
