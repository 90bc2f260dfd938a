"""The triple product R A P of CSR matrices, by rows, with no intermediate matrix."""

from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.kernels.jit import bare_kernel, inlined


@inlined
def _multiply(
    columns: Array,
    factors: Array,
    first: Any,
    last: Any,
    indptr: Array,
    indices: Array,
    values: Array,
    seen: Array,
    sums: Array,
    row: int,
    out_columns: Array,
    out_values: Array,
    start: Any,
) -> Any:
    """Write a sparse row times a matrix from `start` on, and return where it ends."""
    end = start
    for v in range(np.uint64(first), np.uint64(last)):
        k, factor = columns[v], factors[v]
        for j in range(indptr[k], indptr[k + 1]):
            c = indices[j]
            out_columns[np.uint64(end)] = c  # kept only if new: a branch would be mispredicted
            end += seen[c] != row
            seen[c] = row
            sums[c] += factor * values[j]
    for v in range(np.uint64(start), np.uint64(end)):
        out_values[v] = sums[out_columns[v]]
        sums[out_columns[v]] = 0
    return end


@bare_kernel
def triple_product(
    R: tuple[Array, Array, Array],
    A: tuple[Array, Array, Array],
    P: tuple[Array, Array, Array],
    fine: tuple[Array, Array],
    coarse: tuple[Array, Array],
    between: tuple[Array, Array],
    lengths: Array,
    indices: Array,
    values: Array,
    work: int,
    start: int,
) -> int:
    """Write rows of R A P, unsorted, until those of R A have had about `work` entries.

    Returns the next row. `fine` and `coarse` are work space that starts as (-1, 0), and `between`
    holds a row of R A and one entry more. It also stops if a full row might not fit in `indices`.
    """
    indptr, columns, factors = R
    end, rows = np.int64(0), len(lengths)
    for row in range(start, rows):
        if work <= 0 or end + rows >= len(indices):
            return row
        first, last, before = np.int64(indptr[row]), np.int64(indptr[row + 1]), end
        zero = np.int64(0)
        size = _multiply(columns, factors, first, last, *A, *fine, row, *between, zero)
        end = _multiply(*between, zero, size, *P, *coarse, row, indices, values, end)
        lengths[row] = end - before
        work -= size
    return rows
