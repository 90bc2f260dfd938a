"""The set-up of the multigrid hierarchy, level by level."""

from collections.abc import Generator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array
from ritz_solvers.kernels.galerkin import triple_product
from ritz_solvers.operators.csr_factor import BACKWARD, FORWARD, PRODUCT, CsrFactor
from ritz_solvers.preconditioners.base import SetupError, full_diagonal
from ritz_solvers.preconditioners.multigrid import pieces
from ritz_solvers.preconditioners.multigrid.coarsening import connections, split
from ritz_solvers.preconditioners.multigrid.coarsest import NOISE, coarsest_passes, pseudo_inverse
from ritz_solvers.preconditioners.multigrid.cycle import VCycle
from ritz_solvers.preconditioners.multigrid.interpolation import interpolation
from ritz_solvers.preconditioners.multigrid.pieces import Steps, row_pointer, unsigned
from ritz_solvers.preconditioners.multigrid.scaling import row_scale

_COARSEST = 100

# A level that keeps more than this share of its points is not worth having.
_SLOWEST_COARSENING = 0.9

# About how many pieces set-up takes for each piece's worth of the matrix's entries, and besides.
_PIECES_PER_WORK, _PIECES_BESIDES = 16, 40


def amg(A: Any) -> Generator[float, None, VCycle]:
    """Set up a V-cycle of classical algebraic multigrid (Ruge and Stueben, 1987).

    The first level is coarsened aggressively, and coarse matrices are Galerkin products. The cycle
    is symmetric or Hermitian if A is.

    Parameters
    ----------
    A : csr_array
        In double precision, with no zero on its diagonal. It is not changed.

    Yields
    ------
    float
        The rough fraction done, after each short piece of work.
    """
    if A.nnz >= 2**31 - 1:
        raise SetupError("amg takes at most 2^31 entries")
    passes: list[CsrFactor] = []
    expected = _PIECES_PER_WORK * A.nnz / pieces.WORK + _PIECES_BESIDES
    for done, _ in enumerate(_add_levels(A, passes), 1):
        yield done / (done**4 + expected**4) ** 0.25  # nearly in proportion, but never 1
    return VCycle(passes)


def warm_up() -> None:
    """Compile the set-up's kernels, and that of `CsrFactor.solving`, or load them from disk."""
    n = 10 * _COARSEST
    A = sp.diags_array([-1.0, 2.01, -1.01], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    for dtype in (np.float64, np.complex128):
        for _ in amg(A.astype(dtype)):
            pass


def _add_levels(A: Any, passes: list[CsrFactor]) -> Steps[None]:
    diagonal = full_diagonal(A, "amg")
    if len(diagonal) <= _COARSEST:
        passes.append((yield from _whole_inverse(A, diagonal)))
        return
    sizes = abs(diagonal)
    while len(diagonal) > _COARSEST:
        R, P = yield from _transfers(A, diagonal, finest=not passes)
        coarse = yield from _galerkin(R, A, P)
        for order in (FORWARD, BACKWARD):
            passes.append(CsrFactor.solving(A, order, diagonal))
            yield
        passes += [_product(R, A.dtype), _product(P, A.dtype)]
        A, sizes = coarse, abs(R) @ sizes
        # A point that stands for a whole singular block has a zero row, and is not relaxed.
        diagonal = A.diagonal()
        diagonal[abs(diagonal) <= NOISE * sizes] = np.inf
        yield
    if not np.isfinite(A.data).all():
        raise SetupError("amg overflows for this matrix")
    passes += coarsest_passes(A, diagonal, sizes)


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
    if P.shape[1] > _SLOWEST_COARSENING * P.shape[0]:
        raise SetupError("amg finds no coarse level for this matrix")
    del graph
    yield
    R = P.T.tocsr().astype(A.dtype, copy=False)
    if scale is not None:
        R.data *= scale[R.indices]
    yield
    return R, P


def _galerkin(R: Any, A: Any, P: Any) -> Steps[Any]:
    """R A P, with unsorted rows."""
    n, m = P.shape
    factors = unsigned(R), unsigned(A), unsigned(P)
    fine, coarse = ((np.full(size, -1, np.int32), np.zeros(size, A.dtype)) for size in (n, m))
    between, room = (
        (np.empty(size, np.uint32), np.empty(size, A.dtype)) for size in (n + 1, pieces.WORK + m)
    )
    lengths = np.empty(m, np.int32)
    start, parts = 0, []
    while start < m:
        stop = triple_product(*factors, fine, coarse, between, lengths, *room, pieces.WORK, start)
        parts.append([array[: lengths[start:stop].sum()].copy() for array in room])
        start = stop
        yield
    indices, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return sp.csr_array((values, indices.view(np.int32), row_pointer(lengths)), (m, m))


def _product(A: Any, dtype: np.dtype[Any]) -> CsrFactor:
    """A pass that shares A's arrays, which `CsrFactor.of` would sort and copy."""
    pattern = A.indptr.astype(np.int64), A.indices.astype(np.int32, copy=False)
    values = A.data.astype(dtype, copy=False)
    return CsrFactor(*pattern, values, np.zeros(0, dtype), np.array([*A.shape, PRODUCT]))
