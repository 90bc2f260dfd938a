"""The product of a CSR matrix with one vector or many.

Indices are unsigned, which spares every access Numba's test for a negative index.
"""

import numpy as np

from ritz_solvers.base.arrays import Array, Reals
from ritz_solvers.base.threads import split
from ritz_solvers.kernels.jit import inlined, kernel


def csr_product(indptr: Array, indices: Array, values: Array, x: Array, out: Array) -> None:
    """out = A x, for one vector or for each row of `x`."""
    part = csr_rows if x.ndim == 1 else _many_vectors
    nbytes = (values.nbytes + indices.nbytes) * (1 if x.ndim == 1 else len(x))
    split(part, len(indptr) - 1, nbytes, indptr, indices, values, x, out)


@kernel
def csr_rows(
    indptr: Array, indices: Array, values: Array, x: Array, out: Array, start: int, stop: int
) -> int:
    """Multiply some rows. Two running sums to a row hide the latency of the additions."""
    zero, one = out.dtype.type(0), np.uint64(1)
    j = indptr[start]
    for i in range(np.uint64(start), np.uint64(stop)):
        even = odd = zero
        end = indptr[i + one]
        while j + one < end:
            even += values[j] * x[indices[j]]
            odd += values[j + one] * x[indices[j + one]]
            j += one + one
        if j < end:
            even += values[j] * x[indices[j]]
            j += one
        out[i] = even + odd
    return 0


@kernel
def _many_vectors(
    indptr: Array, indices: Array, values: Array, X: Array, out: Array, start: int, stop: int
) -> int:
    """Multiply some rows with many vectors, four to each pass over the matrix."""
    zero = out.dtype.type(0)
    whole = len(X) - len(X) % 4
    for v in range(0, whole, 4):
        x0, x1, x2, x3 = X[v], X[v + 1], X[v + 2], X[v + 3]
        for i in range(np.uint64(start), np.uint64(stop)):
            t0 = t1 = t2 = t3 = zero
            for j in range(indptr[i], indptr[i + np.uint64(1)]):
                a, column = values[j], indices[j]
                t0 += a * x0[column]
                t1 += a * x1[column]
                t2 += a * x2[column]
                t3 += a * x3[column]
            out[v, i], out[v + 1, i], out[v + 2, i], out[v + 3, i] = t0, t1, t2, t3
    for v in range(whole, len(X)):
        csr_rows(indptr, indices, values, X[v], out[v], start, stop)
    return 0


@inlined
def magnitude(z: complex) -> float:
    """max(|Re z|, |Im z|), which is near |z| and much cheaper."""
    return max(abs(z.real), abs(z.imag))


@kernel
def largest_in_rows(indptr: Array, indices: Array, values: Array, scale: Reals) -> Reals:
    """The largest `magnitude` in each row, with the columns scaled."""
    maxima = np.empty(len(indptr) - 1)
    for i in range(len(maxima)):
        largest = 0.0
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            largest = max(largest, magnitude(values[at]) * scale[np.uint32(indices[at])])
        maxima[i] = largest
    return maxima
