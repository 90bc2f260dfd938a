"""Vectors of which each rank holds a part."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ritz_solvers.base.arrays import Array, Reals, random_vectors
from ritz_solvers.kernels import dense, krylov, lanes
from ritz_solvers.operators.vectors import VectorOps
from ritz_solvers.spread.ranks import Ranks

# A norm is taken from Pythagoras, with no second sum, if it keeps this share of the square.
_LEAST_REMAINDER = 0.25

# Between these, a sum of squares has neither underflowed nor overflowed.
_TINY, _HUGE = 1e-280, 1e280


class SpreadVectors(VectorOps):
    """The `VectorOps` that complete each sum over the ranks."""

    is_spread = True

    def __init__(self, ranks: Ranks, rows: int = 1, padded: int = 1) -> None:
        """Of each `padded` entries of a vector, the first `rows` are in use and the rest are 0."""
        self._ranks, self._rows, self._padded, self.rank = ranks, rows, padded, ranks.rank

    def norm(self, w: Array) -> float:
        return float(self._joined(dense.norm(w)))

    def norms(self, W: Array) -> Reals:
        return self._joined(dense.norms(W))

    def weighted_norm(self, w: Array, weights: Reals) -> float:
        return float(self._joined(dense.weighted_norm(w, weights)))

    def dot(self, u: Array, w: Array) -> Any:
        return self._sum(dense.dot(u, w))[()]

    def inner_products(self, V: Array, w: Array) -> Array:
        return self._sum(dense.inner_products(V, w))

    def block_inner_products(self, V: Array, W: Array) -> Array:
        return self._sum(dense.block_inner_products(V, W))

    def add_multiple(self, w: Array, a: complex, u: Array) -> float:
        return float(self._joined(dense.add_multiple(w, a, u)))

    def orthonormalise(self, V: Array, size: int, h: Array, loss: Reals) -> int:
        return krylov.orthonormalise_by(self._project_out, V, size, h, loss)

    def lane_inner_products(self, V: Array, w: Array) -> Array:
        return self._sum(lanes.inner_products(V, w))

    def lane_weighted_norms(self, w: Array, weights: Reals, factors: Reals) -> Reals:
        return self._joined(lanes.weighted_norms(w, weights, factors))

    def lane_combine(self, w: Array, s: Array, V: Array, c: Array) -> Reals:
        return self._joined(lanes.combine(w, s, V, c))

    def products(self, V: Array, W: Array) -> Array:
        return self._sum(V @ W)

    def largest(self, v: Array) -> float:
        return float(self._ranks.largest(super().largest(v)))

    def total(self, values: ArrayLike) -> Array:
        return self._ranks.sum(values)

    def random(self, count: int, n: int, dtype: np.dtype[Any], seed: int = 0) -> Array:
        vectors = random_vectors(count, n, dtype, seed * self._ranks.count + self.rank)
        vectors[:, n * self._rows // self._padded :] = 0
        return vectors

    def _sum(self, values: Any) -> Array:
        return self._ranks.sum(values).astype(values.dtype, copy=False)

    def _joined(self, norms: ArrayLike) -> Reals:
        """The norms of whole vectors, from those of each rank's parts."""
        own = np.asarray(norms, float)
        with np.errstate(all="ignore"):
            # Three sums, so that one of them is in range whatever the size.
            scales = np.reshape([1.0, 2.0**600, 2.0**-600], (3,) + (1,) * own.ndim)
            plain, small, large = np.sqrt(self._ranks.sum((own * scales) ** 2)) / scales
        joined: Reals = np.where(plain < 1e-140, small, np.where(plain > 1e140, large, plain))
        return joined

    def _project_out(self, V: Array, w: Array) -> tuple[Array, float, float]:
        """`dense.project_out`, mostly with one sum over the ranks."""
        own = dense.norm(w)
        sums = self._ranks.sum(np.append(dense.inner_products(V, w), own * own))
        h, square = sums[:-1].astype(w.dtype), float(sums[-1].real)
        own = dense.rescale_and_add(w, 1, V, -h)
        known = dense.norm(h)
        remainder = square - known * known
        if _TINY < square < _HUGE and remainder > _LEAST_REMAINDER * square:
            beta = math.sqrt(remainder)
        else:
            beta = float(self._joined(own if _TINY < own * own < _HUGE else dense.norm(w)))
        if beta > 0:
            parts = w.view(w.real.dtype)
            parts /= beta
        return h, beta, math.hypot(known, beta)
