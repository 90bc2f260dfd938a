"""One pass over the rows of a CSR matrix, for one column or for interleaved ones.

Sparse products, triangular solves and Gauss-Seidel steps are all this one operation. An array of
shape (n, L) holds L columns, so a row of it fills whole vector registers.
"""

from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.threads import split
from ritz_solvers.kernels.jit import inlined, kernel, lean_kernel, signed, unsigned
from ritz_solvers.kernels.simd import (
    BEYOND_CACHE,
    fma,
    is_complex,
    lanes,
    load,
    prefetch,
    splat,
    store,
    times_i,
    zeros,
)

# The rows of a long x are fetched so many entries before their use.
_AHEAD = 256


def sweep(
    csr: tuple[Array, Array, Array], scale: Array, order: int, b: Array | None, x: Array, out: Array
) -> None:
    """out[i] = scale[i] * (b[i] + (A x)[i]). An empty `scale` stands for 1, and no b for 0.

    With `order` 1 or -1 the rows go forward or backward, and x may be `out`. With 0 they are
    independent. L is 1, or makes a row a multiple of 32 bytes.
    """
    sweep_rows = _scalars if out.shape[1] == 1 else _registers
    arguments = (*csr, scale, order < 0, b is not None, out if b is None else b, x, out)
    nbytes = 0 if order else len(csr[1]) * (4 + out.itemsize * out.shape[1])
    split(sweep_rows, len(out), nbytes, *arguments)


@inlined
def _is_stencil(indptr: Array, indices: Array) -> bool:
    """Whether most rows are the one before, moved along. The processor foresees those itself."""
    rows, moved = len(indptr) - 1, 0
    for sample in range(16):
        i = (rows - 1) * (sample * 2531 % 4093) // 4093
        start, middle, stop = signed(indptr[i]), signed(indptr[i + 1]), signed(indptr[i + 2])
        if start < middle < stop:
            first, last = indices[middle] - indices[start], indices[stop - 1] - indices[middle - 1]
            moved += first == 1 and last == 1
    return moved > 8


@kernel
def _scalars(
    indptr: Array,
    indices: Array,
    values: Array,
    scale: Array,
    backward: bool,
    has_b: bool,
    b: Array,
    x: Array,
    out: Array,
    start: int,
    stop: int,
) -> int:
    zero, one = out.dtype.type(0), np.uint64(1)
    b, x, out = b.reshape(-1), x.reshape(-1), out.reshape(-1)
    for step in range(start, stop):
        i = np.uint64(stop - 1 - step if backward else step)
        even, odd = b[i] if has_b else zero, zero
        j, end = indptr[i], indptr[i + one]
        while j + one < end:
            even += values[j] * x[indices[j]]
            odd += values[j + one] * x[indices[j + one]]
            j += one + one
        if j < end:
            even += values[j] * x[indices[j]]
        out[i] = (even + odd) * scale[i] if len(scale) else even + odd
    return 0


@lean_kernel
def _registers(
    indptr: Array,
    indices: Array,
    values: Array,
    scale: Array,
    backward: bool,
    has_b: bool,
    b: Array,
    x: Array,
    out: Array,
    start: int,
    stop: int,
) -> int:
    pair, wide, narrow = zeros(out, 128), zeros(out, 64), zeros(out, 32)
    row = out.shape[1] * (2 if is_complex(out) else 1)
    whole = row - row % lanes(wide)
    paired = 0 if is_complex(out) else row - row % lanes(pair)
    A, vectors, ahead = (indptr, indices, values, scale), (b, x, out), 0
    if x.size * x.itemsize > BEYOND_CACHE and len(out) > 1 and not _is_stencil(indptr, indices):
        ahead = -_AHEAD if backward else _AHEAD
    for step in range(start, stop):
        i = np.uint64(stop - 1 - step if backward else step)
        for lane in range(0, paired, lanes(pair)):
            _row(A, has_b, vectors, i, ahead, row, lane, pair)
        for lane in range(paired, whole, lanes(wide)):
            _row(A, has_b, vectors, i, ahead, row, lane, wide)
        if whole < row:
            _row(A, has_b, vectors, i, ahead, row, whole, narrow)
    return 0


@inlined
def _row(
    A: Any, has_b: bool, vectors: Any, i: Any, ahead: int, row: int, lane: int, zero: Any
) -> None:
    """Compute one register of row i. `row` is the length of a row of x, in real numbers."""
    (indptr, indices, values, scale), (b, x, out) = A, vectors
    one, at = np.uint64(1), np.int64(i) * row + lane
    re0 = load(b, at, zero) if has_b else zero
    re1 = im0 = im1 = zero
    j, end = indptr[i], indptr[i + one]
    if signed(j) + ahead < 0 or signed(end) + ahead > len(indices):
        ahead = 0
    while j + one < end:  # two sets of sums hide the latency of the additions
        if ahead:
            _fetch(x, indices[unsigned(signed(j) + ahead)] * row + lane, zero)
            _fetch(x, indices[unsigned(signed(j) + ahead + 1)] * row + lane, zero)
        re0, im0 = _add(re0, im0, values[j], x, indices[j] * row + lane)
        re1, im1 = _add(re1, im1, values[j + one], x, indices[j + one] * row + lane)
        j += one + one
    if j < end:
        if ahead:
            _fetch(x, indices[unsigned(signed(j) + ahead)] * row + lane, zero)
        re0, im0 = _add(re0, im0, values[j], x, indices[j] * row + lane)
    total = re0 + re1 + times_i(im0 + im1) if is_complex(out) else re0 + re1
    if len(scale):
        scaled = splat(scale[i].real, zero) * total
        total = (
            fma(splat(scale[i].imag, zero), times_i(total), scaled) if is_complex(out) else scaled
        )
    store(out, at, total)


@inlined
def _add(re: Any, im: Any, a: Any, x: Array, at: int) -> tuple[Any, Any]:
    """Add the products of a row of x with a's real and imaginary parts, which are summed apart."""
    v = load(x, at, re)
    return fma(splat(a.real, v), v, re), fma(splat(a.imag, v), v, im) if is_complex(x) else im


@inlined
def _fetch(x: Array, at: int, like: Any) -> None:
    """Prefetch the one or two cache lines that `load` will read."""
    prefetch(x, at >> 1 if is_complex(x) else at)
    if not is_complex(x) and lanes(like) * x.itemsize > 64:
        prefetch(x, at + lanes(like) // 2)
