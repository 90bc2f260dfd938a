"""Direct solves in this process: SuperLU's factors, with each answer checked and refined."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_flow
from scipy.sparse.linalg import splu

from ritz.scipy.accuracy import Magnitudes, probe
from ritz_proto.arrays import Array

_REFINEMENTS = 5

# The columns after which a trial of the factors is cheaper than a check of each answer.
_CHECKED_COLUMNS = 8


class SuperLuFactors:
    """The factors of a CSR or CSC matrix. If it is exactly singular, a RuntimeError is raised."""

    def __init__(self, A: Any, options: dict[str, Any]) -> None:
        """`options` are those of SciPy's `splu`."""
        if _is_structurally_singular(A):  # SuperLU may then write outside its arrays
            raise RuntimeError("Factor is exactly singular")
        self._A, self._is_transposed = A, A.format == "csr"
        with np.errstate(all="ignore"):
            self._sides = {False: Magnitudes(A)}
            is_tuned = options.get("diag_pivot_thresh") is not None or options.get("options")
            if not is_tuned and _has_disguised_diagonal(self._sides[False]):
                options = options | {"diag_pivot_thresh": 0.0}
        self.lu: Any = splu(A.T if self._is_transposed else A, **options)
        self._columns = 0
        self._is_trusted: dict[bool, bool] = {}
        self._rescaled: dict[bool, tuple[Array, Any]] = {}

    @property
    def nbytes(self) -> int:
        """About the memory of the factors, and of the matrix with its magnitudes."""
        entries = (1 + len(self._rescaled)) * self.lu.nnz + 2 * self._A.nnz
        return int(entries * (self._A.dtype.itemsize + 4) + 64 * self._A.shape[0])

    def solve(self, b: Array, transpose: bool = False) -> tuple[Array, str]:
        """Solve with A or its transpose. Returns x, and the warning that it calls for or ""."""
        with np.errstate(all="ignore"):
            if (side := self._sides.get(transpose)) is None:
                side = self._sides[transpose] = Magnitudes(self._A.T if transpose else self._A)
            x = self._substitute(b, transpose)
            self._columns += b.size // len(b)
            is_trusted = self._columns > _CHECKED_COLUMNS and self._trusts(side, transpose)
            if is_trusted and np.isfinite(x).all():
                return x, ""
            r = b - side.A @ x
            if side.is_plainly_accurate(x, b, r):
                return x, ""
            x, r, terms, error = self._refined(side, x, b, r, transpose)
            stable = error <= 1 or side.is_stable(r, terms)
            if not stable and np.isfinite(terms).all() and self._rescale(side, terms, transpose):
                y = self._substitute(b, transpose)
                y, s, terms, new_error = self._refined(side, y, b, b - side.A @ y, transpose)
                if new_error < error:
                    x, r, stable = y, s, new_error <= 1 or side.is_stable(s, terms)
            return x, side.warning(r, b, stable=stable)

    def _trusts(self, side: Magnitudes, transpose: bool) -> bool:
        """Whether the matrix is evenly scaled, and a random right-hand side is solved well.

        Then the factors are stable and far from singular, and any other is solved well too.
        """
        if transpose not in self._is_trusted:
            b = probe(self._A)
            x = self._substitute(b, transpose)
            self._is_trusted[transpose] = side.is_plainly_accurate(x, b, b - side.A @ x)
        return self._is_trusted[transpose]

    def _substitute(self, b: Array, transpose: bool) -> Array:
        if rescaled := self._rescaled.get(transpose):
            weights, lu = rescaled
            x = lu.solve((b.T * weights).T)
        else:
            x = self.lu.solve(b, "T" if transpose != self._is_transposed else "N")
        return np.asarray(x)

    def _refined(
        self, side: Magnitudes, x: Array, b: Array, r: Array, transpose: bool
    ) -> tuple[Array, Array, Array, float]:
        """Refine x while its backward error halves. Returns x, r, the terms and that error."""
        terms = side.terms(x, b)
        error = side.backward_error(r, terms)
        for _ in range(_REFINEMENTS):
            if not error > 1:
                break
            y = x + self._substitute(r, transpose)
            s, new_terms = b - side.A @ y, side.terms(y, b)
            previous, new_error = error, side.backward_error(s, new_terms)
            if new_error < error or not side.is_stable(r, terms):
                x, r, terms, error = y, s, new_terms, new_error
            if not new_error < previous / 2:
                break
        return x, r, terms, error

    def _rescale(self, side: Magnitudes, terms: Array, transpose: bool) -> bool:
        """Factorise once more, with equilibrated rows and partial pivoting. Returns if it has."""
        if transpose in self._rescaled:
            return False
        weights = side.weights.astype(terms.dtype)
        try:
            lu: Any = splu(sp.csc_array(side.A.multiply(weights[:, None])))
        except RuntimeError:
            return False
        self._rescaled[transpose] = weights, lu
        return True


def _is_structurally_singular(A: Any) -> bool:
    """Whether no order of the rows gives every place on the diagonal a stored entry.

    Each row with a zero on the diagonal needs an augmenting path to such a column. They are found
    as a flow, because SciPy's `structural_rank` can take minutes on a mesh with shuffled rows.
    """
    if (is_matched := A.diagonal() != 0).all():
        return False
    n, unmatched = A.shape[0], np.flatnonzero(~is_matched)
    source, sink = 2 * n, 2 * n + 1  # after the n rows and the n columns
    from_columns = np.where(is_matched, np.arange(n), sink)
    heads = np.concatenate([A.indices + n, from_columns, unmatched], dtype=np.int32)
    ends = [A.indptr, A.nnz + np.arange(1, n + 1), [len(heads)] * 2]
    edges = np.ones(len(heads), np.int32), heads, np.concatenate(ends, dtype=np.int32)
    network = sp.csr_array(edges, (sink + 1, sink + 1))
    return bool(maximum_flow(network, source, sink).flow_value < len(unmatched))


def _has_disguised_diagonal(A: Magnitudes) -> bool:
    """Whether the diagonal holds good pivots, which only scaling makes look small.

    Partial pivoting would pass over them, and lose both sparsity and accuracy. No scaling changes
    the test that each |a_ij a_ji| is below |a_ii a_jj|.
    """
    if A.is_evenly_scaled or not (diagonal := A.entries.diagonal()).all():
        return False
    searched = A.row_sums if A.entries.format == "csr" else A.column_sums
    if np.count_nonzero(diagonal < 1e-3 * searched) < len(diagonal) / 10:
        return False
    relative = A.entries.copy()
    relative.data /= diagonal[relative.indices]
    return bool(np.count_nonzero(~(relative.multiply(relative.T).data < 0.9)) == len(diagonal))
