"""The strict triangles of a CSR matrix."""

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.kernels.jit import bare_kernel


@bare_kernel
def negated_triangle(
    indptr: Array,
    indices: Array,
    values: Array,
    side: int,
    out_ptr: Array,
    out_indices: Array,
    out_values: Array,
) -> None:
    """Copy minus the nonzeros below (`side` 1) or above (-1) the diagonal.

    With empty `out_indices` it only fills `out_ptr`, which tells how much room they need.
    """
    count, room = 0, len(out_indices)
    for i in range(len(indptr) - 1):
        for j in range(indptr[i], indptr[i + 1]):
            wanted = ((i - indices[j]) * side > 0) & (values[j] != 0)
            if count < room:  # an unwanted entry is overwritten
                at = np.uint64(count)
                out_indices[at], out_values[at] = indices[j], -values[j]
            count += wanted
        out_ptr[i + 1] = count
