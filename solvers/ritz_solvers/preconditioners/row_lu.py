"""A complete factorisation by rows, for matrices whose factors are small.

The supernodal factorisation takes some milliseconds even for the smallest matrix. This one starts
at once, and gives up as soon as it has cost about as much. Its factors are stored as `lu`.
"""

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.stepwise import completed
from ritz_solvers.direct.amd import minimum_degree_order
from ritz_solvers.direct.graph import Graph
from ritz_solvers.kernels.row_lu import join_rows, largest_in_columns, lu_by_rows
from ritz_solvers.operators import CsrOperator
from ritz_solvers.operators.csr_factor import BACKWARD, FORWARD, PRODUCT, CsrFactor
from ritz_solvers.preconditioners.chain import FactorChain

# The multiplications that are allowed: so many for each entry of the matrix, and a fixed number
# that is about the cost of an ordering, or of the ordinary first solve.
_WORK_AN_ENTRY, _WORK_UNORDERED, _WORK_ORDERED = 30, 500_000, 2_000_000

# With more entries, a matrix that needs an ordering is as well served by the ordinary first solve.
_MOST_ENTRIES_TO_ORDER = 20_000

# Each triangle has room for so many times the matrix's entries, and this many more.
_FILL, _SPARE_ENTRIES = 2, 100_000


def factorised_by_rows(A: CsrOperator) -> FactorChain | None:
    """A's complete factors, or None if they are not cheap, or not to be trusted."""
    work = _WORK_AN_ENTRY * A.entries
    if not A.row_sizes.all():
        return None
    sizes = np.full(A.n, np.finfo(float).tiny)
    largest_in_columns((A.indptr, A.indices, A.values), A.row_sizes, sizes)
    # The fill lies between each row's first entry and the diagonal, and likewise in the columns.
    rows = np.arange(A.n, dtype=np.int32)
    envelope = int(np.maximum(rows - A.indices[A.indptr[:-1]], 0).sum())
    is_banded = envelope**2 < (work + _WORK_UNORDERED) * A.n
    if M := _eliminated(A, rows, sizes, work + _WORK_UNORDERED if is_banded else work):
        return M
    if A.entries > _MOST_ENTRIES_TO_ORDER:
        return None
    rows = completed(minimum_degree_order(_graph(A, work)))
    return _eliminated(A, rows, sizes, work + _WORK_ORDERED)


def _eliminated(A: CsrOperator, rows: Array, column_sizes: Array, work: int) -> FactorChain | None:
    n, room = A.n, min(_FILL * A.entries + _SPARE_ENTRIES, A.n**2)
    L, U = (
        (np.zeros(n + 1, np.int64), np.empty(room, np.int32), np.empty(room, A.dtype))
        for _ in range(2)
    )
    scale, w, lists = np.empty(n, A.dtype), np.empty(n, A.dtype), np.full((5, n), -1, np.int32)
    csr = A.indptr, A.indices, A.values
    if not lu_by_rows(csr, rows, column_sizes, L, U, scale, w, lists, work):
        return None
    solves = [_triangular(L, scale[:0], FORWARD), _triangular(U, scale, BACKWARD)]
    steps, natural = lists[0], np.arange(n)
    if (rows == natural).all() and (steps == natural).all():
        return FactorChain(solves)
    return FactorChain([_permutation(rows, A), *solves, _permutation(steps.copy(), A)])


def _triangular(T: tuple[Array, Array, Array], scale: Array, order: int) -> CsrFactor:
    (indptr, indices, values), n = T, len(T[0]) - 1
    used = indices[: indptr[-1]].copy(), values[: indptr[-1]].copy()
    return CsrFactor(indptr, *used, scale, np.array([n, n, order]))


def _permutation(sources: Array, A: CsrOperator) -> CsrFactor:
    ones = np.ones(A.n, A.dtype)
    indptr = np.arange(A.n + 1, dtype=np.int64)
    return CsrFactor(indptr, sources, ones, ones[:0], np.array([A.n, A.n, PRODUCT]))


def _graph(A: CsrOperator, work: int) -> Graph:
    """The graph to order: that of A + A^T, or of A A^T if pivots must leave the diagonal.

    The second bounds the fill for any pivots, but a dense column makes it too costly to form.
    """
    rows = np.repeat(np.arange(A.n, dtype=np.int32), np.diff(A.indptr))
    column_lengths = np.bincount(A.indices, minlength=A.n)
    by_columns = np.concatenate([[0], column_lengths.cumsum()]), rows[A.indices.argsort()]
    squared = np.count_nonzero(rows == A.indices) < A.n and column_lengths @ column_lengths < work
    indptr = np.zeros(A.n + 1, np.int64)
    indices = np.empty(work if squared else 2 * A.entries, np.int32)
    marks = np.full(A.n, -1, np.int32)
    join_rows((A.indptr, A.indices), by_columns, bool(squared), (indptr, indices), marks)
    return Graph(indptr, indices[: indptr[-1]], np.ones(A.n, np.int32))
