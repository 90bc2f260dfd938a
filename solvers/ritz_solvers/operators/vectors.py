"""The operations on vectors of the matrix's order, among them every reduction."""

import numpy as np
import scipy.linalg

from ritz_solvers.base.arrays import Array
from ritz_solvers.kernels import dense, krylov, lanes


class VectorOps:
    """What methods may do with long vectors, besides arithmetic entry by entry.

    Each operator has one, as `A.vectors`. This one holds whole vectors in one process, and is the
    kernels themselves, which have the docstrings. An operator whose vectors are spread over
    processes would bring a subclass that completes the sums.
    """

    # Reductions, of a vector or of a basis with a vector in each row.
    norm = staticmethod(dense.norm)
    norms = staticmethod(dense.norms)
    weighted_norm = staticmethod(dense.weighted_norm)
    dot = staticmethod(dense.dot)
    inner_products = staticmethod(dense.inner_products)
    block_inner_products = staticmethod(dense.block_inner_products)
    add_multiple = staticmethod(dense.add_multiple)
    orthonormalise = staticmethod(krylov.orthonormalise)
    orthonormalise_block = staticmethod(krylov.orthonormalise_block)

    # Reductions of interleaved columns, with a result for each lane.
    lane_inner_products = staticmethod(lanes.inner_products)
    lane_weighted_norms = staticmethod(lanes.weighted_norms)
    lane_combine = staticmethod(lanes.combine)

    # These reduce nothing.
    combine = staticmethod(dense.combine)
    add_combination = staticmethod(dense.add_combination)
    add_combinations = staticmethod(dense.add_combinations)
    recombine = staticmethod(dense.recombine)
    interleave = staticmethod(lanes.interleave)
    clear_lanes = staticmethod(lanes.clear)
    width_for = staticmethod(lanes.width_for)

    def products(self, V: Array, W: Array) -> Array:
        """V W, for V with a vector in each row and W with one in each column."""
        products: Array = V @ W
        return products

    def largest(self, v: Array) -> float:
        """The largest size of the real and imaginary parts of a vector in double precision."""
        parts = v.view(np.float64)
        return float(max(parts.max(), -parts.min()))

    def orthonormal_columns(self, Z: Array) -> Array:
        """An orthonormal basis of interleaved columns, in the same layout."""
        return np.ascontiguousarray(scipy.linalg.qr(Z, mode="economic", check_finite=False)[0])
