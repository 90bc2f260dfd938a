"""SciPy's SuperLU, for a modest matrix while this package's own kernels are not compiled yet.

It cannot be stopped, and its memory is not known ahead. So it is only given matrices for which a
band solver, which fills more, would take a few seconds at most.
"""

import math
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ritz_solvers.base.arrays import Array, Reals, random_vectors

_MOST_ENTRIES, _MOST_MULTIPLICATIONS = 2_000_000, 1e10

# A dense row or column slows the ordering, and may fill the factors if it holds an early pivot.
_LONGEST_LINE = 5000


def expected_bytes(A: "sp.csr_array[Any]") -> float:
    """An estimate of the factors' size, from A's envelope. Infinite if A is not modest."""
    lengths = np.concatenate([np.diff(A.indptr), np.bincount(A.indices)])
    if A.nnz > _MOST_ENTRIES or lengths.max() > _LONGEST_LINE:
        return math.inf
    pattern = sp.csr_array((np.ones(A.nnz, bool), A.indices, A.indptr), A.shape)
    graph = sp.csr_array(pattern + pattern.T + sp.eye_array(A.shape[0], dtype=bool))
    places = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    widths = places - np.minimum.reduceat(places[graph.indices], graph.indptr[:-1]) + 1.0
    if widths @ widths * (3 if A.dtype.kind == "c" else 1) > _MOST_MULTIPLICATIONS:
        return math.inf
    return float(2 * widths.sum() * (A.dtype.itemsize + 4))


class SuperLu:
    """The factors of a matrix whose rows have been scaled."""

    def __init__(self, factors: Any, row_scale: Reals, itemsize: int) -> None:
        self._factors, self._row_scale = factors, row_scale
        self.nbytes = int(factors.nnz) * (itemsize + 4)

    @classmethod
    def of(cls, A: "sp.csr_array[Any]", row_sizes: Reals) -> Self | None:
        """Factorise A, or return None if it is singular or nearly so."""
        if not np.isfinite(row_scale := 1 / row_sizes).all():
            return None
        scaled = sp.csc_array(sp.diags_array(row_scale) @ A)
        try:
            if abs(scaled.diagonal()).min() > 0.5:  # the pivots will stay on the diagonal
                factors = splu(scaled, "MMD_AT_PLUS_A", 1e-3, options={"SymmetricMode": True})
            else:
                factors = splu(_with_stored_diagonal(scaled))
        except (RuntimeError, MemoryError):
            return None
        (b,) = random_vectors(1, A.shape[0], A.dtype)
        if not abs(b - scaled @ factors.solve(b)).max() < 1e-4 * abs(b).max():
            return None
        return cls(factors, row_scale, A.dtype.itemsize)

    def solve(self, b: Array) -> Array:
        x: Array = self._factors.solve(self._row_scale * b)
        return x


def _with_stored_diagonal(A: Any) -> Any:
    """A in CSC form, with zeros stored in the gaps of its diagonal.

    SuperLU then has a candidate for every pivot. With none, it writes outside its arrays.
    """
    entries, places = sp.coo_array(A), np.arange(A.shape[0], dtype=A.indices.dtype)
    rows, columns = np.append(entries.row, places), np.append(entries.col, places)
    return sp.csc_array((np.pad(entries.data, (0, len(places))), (rows, columns)), A.shape)
