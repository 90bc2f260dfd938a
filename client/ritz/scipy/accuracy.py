"""Judge a residual so that large rows do not hide the others."""

from functools import cached_property
from typing import Any

import numpy as np

from ritz.canonical import is_sparse
from ritz.scipy.arguments import System, norm
from ritz_proto.arrays import Array

# The factor by which the equilibrated residual may exceed the tolerance.
_SLACK = 10

# `atol` is in the units of the largest rows. Given alone, it asks no more than this of the others.
_TIGHTEST_BY_ATOL = 1e-10

# Rows and columns count as even if their sums are within this factor of one another.
_EVEN = 1e3

# A backward error of so many units of rounding is what a stable factorisation leaves.
_STABLE = 256


class Magnitudes:
    """A matrix with the absolute values of its entries, from which its residuals are judged."""

    def __init__(self, A: Any) -> None:
        self.A = A
        if is_sparse(A):
            self.entries = object.__new__(type(A))  # shares the indices, and skips SciPy's checks
            vars(self.entries).update(vars(A), data=np.abs(A.data))
        else:
            self.entries = np.abs(A)
        self.row_sums: Array = self.entries @ np.ones(A.shape[0], self.entries.dtype)
        """The sum of each row."""
        self.inf_norm = float(self.row_sums.max(initial=0))
        """The infinity norm. It is not finite if an entry is not."""
        self._eps = float(np.finfo(A.dtype).eps)

    @cached_property
    def weights(self) -> Array:
        """The diagonal D that equilibrates the rows."""
        rows = np.where(self.row_sums > 0, self.row_sums, self.inf_norm or 1).astype(float)
        return np.asarray(1 / np.maximum(rows, np.finfo(float).tiny))

    def equilibrated(self, r: Array, b: Array) -> float:
        """Return the largest ||D r|| / ||D b|| of the columns."""
        pairs = zip(np.atleast_2d(r.T) * self.weights, np.atleast_2d(b.T), strict=True)
        return float(np.max([norm(v) / (norm(self.weights * c) or 1) for v, c in pairs]))

    def excess(self, system: System, x: Array) -> tuple[float, float]:
        """Return the plain and the equilibrated residual of x, as multiples of their bounds."""
        r = system.b - self.A @ x
        plain = norm(r) / system.target if system.target else np.inf if r.any() else 0.0
        if self.inf_norm <= _SLACK * self.row_sums.min():
            return plain, plain
        tolerance = max(system.rtol or _TIGHTEST_BY_ATOL, system.target / system.b_norm)
        return plain, self.equilibrated(r, system.b) / (_SLACK * max(tolerance, 1e-14))

    def is_plainly_accurate(self, x: Array, b: Array, r: Array) -> bool:
        """Whether the matrix is evenly scaled, and x has a small residual and backward error.

        This is the quick test, which nearly every direct solve passes.
        """
        if not self.is_evenly_scaled:
            return False
        residual, size, rounding = _sizes(r), _sizes(b), _STABLE * self._eps
        if _all(residual <= rounding * size):
            return True
        stable = residual <= rounding * self.inf_norm * _sizes(x)
        return _all(stable & (residual <= self._eps**0.4 * size))

    def terms(self, x: Array, b: Array) -> Array:
        """Return |A| |x| + |b|: the size of what is summed in each entry of the residual."""
        terms: Array = self.entries @ np.abs(x)
        terms += np.abs(b)
        return terms

    def backward_error(self, r: Array, terms: Array) -> float:
        """Return the componentwise backward error, as a multiple of a stable factorisation's.

        No scaling of rows or columns changes it (Oettli and Prager, 1964).
        """
        underflow = np.finfo(terms.dtype).tiny / self._eps**2
        return float((np.abs(r) / (terms + underflow)).max()) / (_STABLE * self._eps)

    def is_stable(self, r: Array, terms: Array) -> bool:
        """Whether the normwise backward error is small, with the rows equilibrated."""
        return self.equilibrated(r, terms) <= _STABLE * self._eps

    def warning(self, r: Array, b: Array, *, stable: bool) -> str:
        """Return the warning that a direct solve's residual calls for, or ""."""
        weights = self.weights if r.ndim == 1 else self.weights[:, None]
        residual, size = _sizes(weights * r), _sizes(weights * b)
        if _all(residual <= (self._eps**0.25 if stable else 1e3 * self._eps) * size):
            return ""
        if not np.isfinite(residual).all():
            return "x is not finite: A or b holds NaN or infinity, or the solution overflows"
        cause = ", so A is singular to working precision" if stable else ""
        return inaccuracy(self.equilibrated(r, b)) + cause

    @cached_property
    def column_sums(self) -> Array:
        """The sum of each column of a sparse matrix. That of an empty one may be wrong."""
        entries = self.entries
        if entries.format == "csr":
            return np.bincount(entries.indices, entries.data, len(self.row_sums))
        return np.add.reduceat(entries.data, np.minimum(entries.indptr[:-1], entries.nnz - 1))

    @cached_property
    def is_evenly_scaled(self) -> bool:
        """Whether the rows of a sparse matrix are of like size, and its columns too."""
        if not 0 < self.inf_norm <= _EVEN * self.row_sums.min():
            return False
        return bool(self.column_sums.max() <= _EVEN * self.column_sums.min())


def probe(A: Any) -> Array:
    """Return a fixed right-hand side that is out of the range of a singular matrix."""
    return np.asarray(np.random.default_rng(0).uniform(-1, 2, A.shape[0]), A.dtype)


def inaccuracy(residual: float) -> str:
    """Return the warning for an equilibrated residual that is too large."""
    return f"x may be wrong: with the rows equilibrated, the residual is {residual:.2e}"


def _sizes(V: Array) -> Any:
    """Return a norm of a vector, or of each column: whichever is quickest."""
    return norm(V) if V.ndim == 1 else np.abs(V).max(axis=0)


def _all(conditions: Any) -> bool:
    return conditions if isinstance(conditions, bool) else bool(conditions.all())
