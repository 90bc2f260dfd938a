"""Predict, in seconds, what a system costs in this process and on a server.

The rates are fixed, so the same calls take the same route on any machine.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

# What a matrix costs on a running server, however small it is, with a margin for wrong predictions.
SERVER_SECONDS = 0.4

# With fewer entries, a prediction would add too much to a direct solve that has little fill.
LEAST_WEIGHED = 80_000

# The most rows that are factorised to predict the fill, and the largest share of the matrix.
_SAMPLE, _SAMPLE_SHARE = 4000, 1 / 16

# Fractions that are spread evenly, and fall in step with no grid.
_SPREAD = np.arange(256) * (math.sqrt(5) - 1) / 2 % 1


class Price(NamedTuple):
    """The seconds that a way of solving takes."""

    set_up: float
    solve: float


def matvec_seconds(A: Any) -> float:
    """Return the time of a product with a sparse or dense matrix."""
    per_entry = 3e-10 if isinstance(A, np.ndarray) else 1e-9
    return float(3e-6 + per_entry * A.size * A.dtype.itemsize / 8)


def vector_seconds(A: Any) -> float:
    """Return the time of an inner product or an update of one of A's vectors."""
    return float(1e-6 + 5e-11 * A.shape[0] * A.dtype.itemsize)


def least_superlu_price(A: Any) -> Price:
    """Return what SuperLU takes if there is no fill. It costs nothing to work out."""
    return _superlu_price(A, A.size)


def likely_superlu_price(A: Any) -> Price:
    """Return what SuperLU takes for a CSR or CSC matrix with sorted indices, or else too little.

    That is the safe side for a direct solve, which then stays here and takes SciPy's time.
    """
    bound = _envelope_price(A, _envelope_width(A))
    if bound.set_up < SERVER_SECONDS:
        return bound
    return min(bound, _superlu_price(A, _sampled_fill(A)))


def greatest_superlu_price(A: Any) -> Price:
    """Return what SuperLU takes for a CSR or CSC matrix with sorted indices, or else too much.

    That is the safe side for an iteration, which then goes on as SciPy's would.
    """
    n, width = A.shape[0], _envelope_width(A)
    if n > 200 and width > n ** (2 / 3):  # wider than a well-ordered cube
        order = reverse_cuthill_mckee(A, symmetric_mode=True)
        place = np.empty_like(order)
        place[order] = np.arange(n)
        first = np.minimum.reduceat(place[A.indices], np.minimum(A.indptr[:-1], A.nnz - 1))
        width = min(width, float(np.maximum(place - first, 0).mean()))
    return _envelope_price(A, width)


def exceeds_superlu(A: Any, price: Price) -> bool:
    """Whether SuperLU's work space or its factors would come near its 32-bit limits."""
    return bool(A.shape[0] > 5e6 or A.size > 5e7 or price.solve > 0.5)


def server_price(A: Any, superlu: Price, *, must_factorise: bool) -> Price:
    """Return what a running server takes. Without `must_factorise`, it may also iterate."""
    upload, direct = 3e-7 * A.size, superlu.set_up / 4
    set_up = SERVER_SECONDS + upload + (direct if must_factorise else min(direct, 1e-6 * A.size))
    solve = superlu.solve / 3 if must_factorise else min(superlu.solve / 3, 100 * matvec_seconds(A))
    return Price(set_up, 3e-3 + 2e-7 * A.shape[0] + solve)


def _superlu_price(A: Any, fill: float) -> Price:
    n, fill, factor = A.shape[0], max(fill, A.size), 2 if A.dtype.kind == "c" else 1
    set_up = 3e-4 + 4e-7 * n + factor * fill * (3e-8 + 1e-10 * fill / n)
    return Price(set_up, 4e-5 + 2e-8 * n + factor * 1.2e-9 * fill)


def _envelope_price(A: Any, width: float) -> Price:
    # Across w rows, a three-dimensional mesh fills in about 60 w^2 entries, and a flat one fewer.
    return _superlu_price(A, min(2 * A.shape[0] * width, 60 * width**2 + 10 * A.nnz))


def _envelope_width(A: Any) -> float:
    """Return the mean reach of some rows from the diagonal, on the side where it is shorter."""
    if not A.nnz:
        return 0.0
    n = A.shape[0]
    rows = (_SPREAD * n).astype(int)
    before = rows - A.indices.take(A.indptr[rows], mode="clip")
    after = A.indices.take(A.indptr[rows + 1] - 1, mode="clip") - rows
    return float(min(np.maximum(before, 0).sum(), np.maximum(after, 0).sum()) / len(rows))


def _sampled_fill(A: Any) -> float:
    """Factorise the pattern in two neighbourhoods of one row, and extrapolate."""
    n = A.shape[0]
    graph = sp.csr_array((np.ones(A.nnz), A.indices, A.indptr), A.shape)
    start = int(np.diff(A.indptr).argmax())
    component = breadth_first_order(graph, start, return_predecessors=False)
    size = max(1, int(min(_SAMPLE, _SAMPLE_SHARE * n, 1e5 * n / A.nnz, len(component))))
    ball = graph[component[:size]][:, component[:size]] + n * sp.eye_array(size)
    inner, outer = (splu(ball[:k, :k].T).nnz / k for k in (max(1, size // 4), size))
    # Fitted to meshes. A row's fill grows as about n^0.2 in two dimensions and n^0.7 in three, and
    # between the samples as n^0.28 and n^0.6.
    exponent = np.clip(1.45 * math.log(outer / inner, 4) - 0.19, 0, 0.7)
    return float(n * outer * (len(component) / size) ** exponent)
