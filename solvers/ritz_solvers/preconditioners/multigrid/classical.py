"""The levels of classical algebraic multigrid (Ruge and Stueben, 1987)."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array
from ritz_solvers.kernels.galerkin import triple_product
from ritz_solvers.operators.csr_factor import BACKWARD, FORWARD, CsrFactor
from ritz_solvers.preconditioners.base import full_diagonal
from ritz_solvers.preconditioners.chain import Factor
from ritz_solvers.preconditioners.multigrid import pieces
from ritz_solvers.preconditioners.multigrid.coarsening import connections, split
from ritz_solvers.preconditioners.multigrid.coarsest import (
    COARSEST,
    check_coarsening,
    coarse_diagonal,
    coarsest_factors,
    pseudo_inverse,
)
from ritz_solvers.preconditioners.multigrid.cycle import VCycle
from ritz_solvers.preconditioners.multigrid.interpolation import interpolation
from ritz_solvers.preconditioners.multigrid.pieces import Steps, row_pointer, unsigned
from ritz_solvers.preconditioners.multigrid.scaling import row_scale


def classical(A: Any, sizes: Array | None = None) -> Steps[VCycle]:
    """The V-cycle for a CSR matrix in double precision. It is symmetric or Hermitian if A is.

    The first level is coarsened aggressively, and coarse matrices are Galerkin products. If A is
    itself one, `sizes` is the size of the terms in each of its rows.
    """
    is_given, factors = sizes is None, list[Factor]()
    diagonal = full_diagonal(A, "amg") if sizes is None else coarse_diagonal(A, sizes)
    if is_given and len(diagonal) <= COARSEST:
        return VCycle([(yield from _whole_inverse(A, diagonal))])
    sizes = abs(diagonal) if sizes is None else sizes
    while len(diagonal) > COARSEST:
        R, P = yield from _transfers(A, diagonal, finest=is_given and not factors)
        coarse = yield from galerkin(R, A, P)
        for order in (FORWARD, BACKWARD):
            factors.append(CsrFactor.solving(A, order, diagonal))
            yield
        factors += [CsrFactor.sharing(each, A.dtype) for each in (R, P)]
        A, sizes = coarse, abs(R) @ sizes
        diagonal = coarse_diagonal(A, sizes)
        yield
    return VCycle(factors + coarsest_factors(A, diagonal, sizes, CsrFactor))


def _whole_inverse(A: Any, diagonal: Array) -> Steps[CsrFactor]:
    """The pseudo-inverse of a matrix that is too small to coarsen."""
    graph = yield from connections(A, diagonal)
    scale = row_scale(A, diagonal, graph.couplings)
    scale = np.ones(len(diagonal)) if scale is None else scale
    A = sp.diags_array(scale) @ A
    V, inverse, Uh = pseudo_inverse(A, abs(A).max(axis=1).toarray())
    return CsrFactor.of(V * inverse @ Uh * scale)


def _transfers(A: Any, diagonal: Array, *, finest: bool) -> Steps[tuple[Any, Any]]:
    """The restriction and the prolongation."""
    graph = yield from connections(A, diagonal)
    scale = row_scale(A, diagonal, graph.couplings) if finest else None
    yield
    yield from split(graph, aggressive=finest)
    P = yield from interpolation(graph, aggressive=finest)
    check_coarsening(P)
    del graph
    yield
    R = P.T.tocsr().astype(A.dtype, copy=False)
    if scale is not None:
        R.data *= scale[R.indices]
    yield
    return R, P


def galerkin(R: Any, A: Any, P: Any) -> Steps[Any]:
    """R A P, with unsorted rows."""
    n, m = P.shape
    operands = unsigned(R), unsigned(A), unsigned(P)
    fine, coarse = ((np.full(size, -1, np.int32), np.zeros(size, A.dtype)) for size in (n, m))
    between, room = (
        (np.empty(size, np.uint32), np.empty(size, A.dtype)) for size in (n + 1, pieces.WORK + m)
    )
    lengths = np.empty(m, np.int32)
    start, parts = 0, []
    while start < m:
        stop = triple_product(*operands, fine, coarse, between, lengths, *room, pieces.WORK, start)
        parts.append([array[: lengths[start:stop].sum()].copy() for array in room])
        start = stop
        yield
    indices, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return sp.csr_array((values, indices.view(np.int32), row_pointer(lengths)), (m, m))
