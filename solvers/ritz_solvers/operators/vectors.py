"""The operations on vectors of the matrix's order, among them every reduction."""

from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ritz_solvers.base.arrays import NEGLIGIBLE, Array, Reals, random_vectors
from ritz_solvers.kernels import dense, krylov, lanes
from ritz_solvers.kernels.krylov import orthogonality


class VectorOps:
    """What methods may do with long vectors, besides arithmetic entry by entry.

    Each operator has one, as `A.vectors`. This one holds whole vectors in one process, and is the
    kernels themselves, which have the docstrings. For a matrix on several ranks, `SpreadVectors`
    completes the sums.
    """

    is_spread, rank = False, 0

    # Reductions, of a vector or of a basis with a vector in each row.
    norm = staticmethod(dense.norm)
    norms = staticmethod(dense.norms)
    weighted_norm = staticmethod(dense.weighted_norm)
    dot = staticmethod(dense.dot)
    inner_products = staticmethod(dense.inner_products)
    block_inner_products = staticmethod(dense.block_inner_products)
    add_multiple = staticmethod(dense.add_multiple)
    orthonormalise = staticmethod(krylov.orthonormalise)

    # Reductions of interleaved columns, with a result for each lane.
    lane_inner_products = staticmethod(lanes.inner_products)
    lane_weighted_norms = staticmethod(lanes.weighted_norms)
    lane_combine = staticmethod(lanes.combine)

    # These reduce nothing. The first two are `add_multiple` and `lane_combine` without the norms.
    update = staticmethod(dense.add_multiple)
    lane_update = staticmethod(lanes.combine)
    random = staticmethod(random_vectors)
    combine = staticmethod(dense.combine)
    add_combination = staticmethod(dense.add_combination)
    add_combinations = staticmethod(dense.add_combinations)
    recombine = staticmethod(dense.recombine)
    interleave = staticmethod(lanes.interleave)
    clear_lanes = staticmethod(lanes.clear)
    width_for = staticmethod(lanes.width_for)

    def orthonormalise_block(self, V: Array, size: int, H: Array) -> list[int]:
        """`orthonormalise` for the len(H) vectors after the basis. Returns the size after each.

        The block meets the old basis as a whole, in matrix products.
        """
        block = V[size : size + len(H)]
        originals = self.norms(block)
        for _ in range(2):
            C = self.block_inner_products(V[:size], block)
            self.add_combinations(V[:size], -C, block)
            H[:, :size] += C.T
        sizes = [size]
        for vector, h, original in zip(block, H, originals, strict=True):
            at = sizes[-1]
            V[at] = vector
            grown = size + self.orthonormalise(V[size:], at - size, h[size:], orthogonality())
            if grown > at and abs(h[at]) < 0.01 * original:  # the rest may lean on the old basis
                beta, h[at], again = h[at], 0, np.zeros_like(h)
                new = abs(beta) > NEGLIGIBLE * original
                grown = self.orthonormalise(V, at, again, orthogonality()) if new else at
                h += beta * again
            sizes.append(grown)
        return sizes[1:]

    def lane_norms(self, w: Array) -> Reals:
        """The norm of each of the interleaved columns."""
        norms: Reals = np.sqrt(self.lane_inner_products(w[None], w)[0].real)
        return norms

    def products(self, V: Array, W: Array) -> Array:
        """V W, for V with a vector in each row and W with one in each column."""
        products: Array = V @ W
        return products

    def total(self, values: ArrayLike) -> Array:
        """The sums, over all parts of a vector, of values that have been found for this part."""
        return np.asarray(values)

    def everywhere(self, flags: ArrayLike) -> Any:
        """Whether what these flags say of this part of a vector is true of all its parts."""
        return self.total(np.logical_not(flags)) == 0

    def is_zero(self, v: Array) -> bool:
        return bool(self.everywhere(not v.any()))

    def largest(self, v: Array) -> float:
        """The largest size of the real and imaginary parts of a vector in double precision."""
        parts = v.view(np.float64)
        return float(max(parts.max(), -parts.min()))

    def orthonormal_columns(self, Z: Array) -> Array:
        """An orthonormal basis of interleaved columns, in the same layout."""
        return np.ascontiguousarray(scipy.linalg.qr(Z, mode="economic", check_finite=False)[0])
