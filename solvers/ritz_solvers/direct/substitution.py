"""Forward and back substitution with a unit triangle in panels, for one column or interleaved ones.

Interleaved columns (n, L) fill whole vector registers, so each entry of the factor is read once for
all of them. That is quicker than GEMM, which would first copy the panel.
"""

from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.direct.blas import GEMV, NO, TRANSPOSE, at, call
from ritz_solvers.kernels import registers
from ritz_solvers.kernels.jit import inlined, kernel, lean_kernel, signed, summing_kernel
from ritz_solvers.kernels.jit import unsigned as _u
from ritz_solvers.kernels.simd import (
    fma,
    is_complex,
    itself_or,
    lanes,
    load,
    prefetch,
    splat,
    store,
    times_i,
    zeros_for,
)
from ritz_solvers.kernels.sparse import magnitude

# With one column, BLAS is called for a panel of at least this many entries.
_WORTH_A_CALL = 200

# Rows that are fetched ahead of their use, where they come in no order.
_AHEAD = 8


def register_for(dtype: np.dtype[Any], narrow: bool = False) -> tuple[Any, ...]:
    """The vector that columns fill: 64 bytes, or one register if they are complex.

    Complex sums take twice the registers, and with AVX2 there are too few for pairs of them. A
    `narrow` vector of reals has 32 bytes.
    """
    if dtype.kind == "c":
        return registers.widest(dtype)
    return (dtype.type(0),) * ((32 if narrow else 64) // dtype.itemsize)


@kernel
def gather(x: Array, rows: Array, scale: Array, conjugate: bool, W: Array) -> Array:
    """W = scale * x[rows], with each column divided by a size, which is returned.

    That is 1, unless W has less precision than x, and its range calls for the largest entry's.
    """
    width, n = _u(x.shape[1]), len(rows)
    sizes, inverse = np.zeros(width), np.empty(width)
    for i in range(n if W.itemsize < x.itemsize else 0):
        _prefetch_row(x, rows[min(i + _AHEAD, n - 1)])
        row, size = np.uint32(rows[i]), magnitude(scale[i])
        for j in range(width):
            sizes[j] = max(sizes[j], size * magnitude(x[row, j]))
    for j in range(width):
        sizes[j] = 2.0 ** np.floor(np.log2(sizes[j])) if 1e-300 < sizes[j] < 1e300 else 1.0
        inverse[j] = 1 / sizes[j]
    for i in range(n):
        _prefetch_row(x, rows[min(i + _AHEAD, n - 1)])
        row, factor = np.uint32(rows[i]), scale[i]
        for j in range(width):
            W[_u(i), j] = factor * (np.conj(x[row, j]) if conjugate else x[row, j]) * inverse[j]
        for j in range(width, _u(W.shape[1])):
            W[_u(i), j] = 0
    return sizes


@lean_kernel
def scatter(W: Array, rows: Array, scale: Array, sizes: Array, conjugate: bool, x: Array) -> None:
    """x[rows] = scale * W * sizes."""
    for i in range(len(rows)):
        _prefetch_row(x, rows[min(i + _AHEAD, len(rows) - 1)])
        row, factor = np.uint32(rows[i]), scale[i]
        for j in range(_u(x.shape[1])):
            value = factor * W[_u(i), j] * sizes[j]
            x[row, j] = np.conj(value) if conjugate else value


@inlined
def _prefetch_row(x: Array, row: int) -> None:
    prefetch(x, row * x.shape[1])
    prefetch(x, (row + 1) * x.shape[1] - 1)


@lean_kernel
def divide(W: Array, D: Array, conjugate: bool) -> None:
    """W = D^-1 W, or the conjugate of that."""
    for i in range(_u(len(D))):
        inverse = D.dtype.type(1) / D[i]
        for j in range(_u(W.shape[1])):
            W[i, j] = np.conj(W[i, j] * inverse) if conjugate else W[i, j] * inverse


@summing_kernel
def forward_one(panels: Array, rows: Array, T: Array, x: Array, work: Array, blas: Any) -> None:
    """x = T^-1 x. A panel whose part of x is zero is skipped."""
    zero, one = x.dtype.type(0), x.dtype.type(1)
    for panel in range(len(panels)):
        first, k, height = _u(panels[panel, 0]), _u(panels[panel, 1]), _u(panels[panel, 2])
        start, offset = _u(panels[panel, 3]), _u(panels[panel, 4])
        if _is_zero(x, first, first + k):
            continue
        by_blas = k * (height - k) >= _WORTH_A_CALL
        for i in range(k if by_blas else height):
            total = zero
            for j in range(min(i, k)):
                total += T[offset + i * k + j] * x[first + j]
            x[first + i if i < k else _u(rows[start + i])] -= total
        if by_blas:
            block = k, height - k, one, at(T, offset + k * k), k
            call(blas[GEMV], (TRANSPOSE, *block, at(x, first), 1, zero, at(work, 0), 1))
            for i in range(height - k):
                x[_u(rows[start + k + i])] -= work[i]


@lean_kernel
def backward_one(panels: Array, rows: Array, T: Array, x: Array, work: Array, blas: Any) -> None:
    """x = T^-T x."""
    one = x.dtype.type(1)
    for panel in range(len(panels) - 1, -1, -1):
        first, k, height = _u(panels[panel, 0]), _u(panels[panel, 1]), _u(panels[panel, 2])
        start, offset = _u(panels[panel, 3]), _u(panels[panel, 4])
        by_blas = k * (height - k) >= _WORTH_A_CALL
        if by_blas:
            for i in range(height - k):
                work[i] = x[_u(rows[start + k + i])]
            block = k, height - k, -one, at(T, offset + k * k), k
            call(blas[GEMV], (NO, *block, at(work, 0), 1, one, at(x, first), 1))
        for step in range(signed(k if by_blas else height) - 1, 0, -1):
            i = _u(step)
            known = x[first + i if i < k else _u(rows[start + i])]
            for j in range(min(i, k)):
                x[first + j] -= T[offset + i * k + j] * known


@kernel
def forward(
    panels: Array, rows: Array, T: Array, W: Array, work: Array, flush: float, register: Any
) -> None:
    """W = T^-1 W. A panel whose rows of W are zero is skipped. `work` holds four of its rows."""
    zero, flat = zeros_for(register), W.reshape(-1)
    size, tiny = W.shape[1] * (2 if is_complex(W) else 1), splat(flush, zero)
    for panel in range(len(panels)):
        first, k, height = panels[panel, 0], panels[panel, 1], panels[panel, 2]
        start, offset = panels[panel, 3], panels[panel, 4]
        if _is_zero(flat, _u(first * W.shape[1]), _u((first + k) * W.shape[1])):
            continue
        i = 0
        while i < height:
            count, known = min(4, (k if i < k else height) - i), min(i, k)
            t0 = offset + i * k
            _prefetch_four(W, rows, start + i)
            starts = _four_rows(T, t0, count, k, work)
            for lane in range(0, size, lanes(zero)):
                sums = _four_sums(T, work, t0, starts, W, first * size + lane, size, known, zero)
                for r in range(count):
                    where = (first + i + r if i < k else rows[_u(start + i + r)]) * size + lane
                    value = load(W, where, zero) - sums[r]
                    if i < k:
                        for j in range(i, i + r):
                            y = load(W, (first + j) * size + lane, zero)
                            value = value - _times(T, t0 + r * k + j, y)
                        value = value + tiny - tiny
                    store(W, where, value)
            i += count


@lean_kernel
def backward(
    panels: Array, rows: Array, T: Array, W: Array, work: Array, flush: float, register: Any
) -> None:
    """W = T^-T W."""
    zero = zeros_for(register)
    size, tiny = W.shape[1] * (2 if is_complex(W) else 1), splat(flush, zero)
    for panel in range(len(panels) - 1, -1, -1):
        first, k, height = panels[panel, 0], panels[panel, 1], panels[panel, 2]
        start, offset = panels[panel, 3], panels[panel, 4]
        for i in range(k, height, 4):
            count, t0 = min(4, height - i), offset + i * k
            _prefetch_four(W, rows, start + i)
            starts = _four_rows(T, t0, count, k, work)
            for lane in range(0, size, lanes(zero)):
                a = load(W, rows[_u(start + i)] * size + lane, zero)
                b = load(W, rows[_u(start + i + 1)] * size + lane, zero) if count > 1 else zero
                c = load(W, rows[_u(start + i + 2)] * size + lane, zero) if count > 2 else zero
                d = load(W, rows[_u(start + i + 3)] * size + lane, zero) if count > 3 else zero
                known = zero - a, zero - b, zero - c, zero - d
                _add_four(T, work, t0, starts, known, W, first * size + lane, size, k)
        for lane in range(0, size, lanes(zero)):
            for i in range(k - 1, -1, -1):
                y = load(W, (first + i) * size + lane, zero) + tiny - tiny
                store(W, (first + i) * size + lane, y)
                for j in range(i):
                    where = (first + j) * size + lane
                    store(W, where, load(W, where, zero) - _times(T, offset + i * k + j, y))


@inlined
def _prefetch_four(W: Array, rows: Array, at: int) -> None:
    for later in range(at + 4 + _AHEAD, at + 8 + _AHEAD):
        prefetch(W, rows[_u(min(later, len(rows) - 1))] * W.shape[1])


@inlined
def _is_zero(x: Array, start: Any, stop: Any) -> bool:
    while start < stop and x[start] == 0:
        start += _u(1)
    return bool(start == stop)


@inlined
def _times(T: Array, i: int, y: Any) -> Any:
    product = splat(T[_u(i)].real, y) * y
    return fma(splat(T[_u(i)].imag, y), times_i(y), product) if is_complex(T) else product


@inlined
def _four_rows(T: Array, start: int, count: int, k: int, work: Array) -> Any:
    """Where four rows of T start. If there are fewer, the last stands in for the others.

    Rounded rows are copied to `work`, which is quicker than widening each entry where it is used.
    """
    if work.itemsize > T.itemsize:
        for j in range(_u(count * k)):
            work[j] = T[_u(start) + j]
        start = 0
    return start, start + k * (count > 1), start + k * min(2, count - 1), start + k * (count - 1)


@inlined
def _four_sums(
    T: Array,
    work: Array,
    start: int,
    starts: Any,
    W: Array,
    where: int,
    size: int,
    k: int,
    zero: Any,
) -> Any:
    """The products of `_four_rows` with k rows of W."""
    S = itself_or(T, work)
    re0 = re1 = re2 = re3 = im0 = im1 = im2 = im3 = zero
    for j in range(k):
        prefetch(T, start + 8 * k + 4 * j)  # four interleaved streams confuse the hardware's own
        y = load(W, where + j * size, zero)
        a, b = S[_u(starts[0] + j)], S[_u(starts[1] + j)]
        c, d = S[_u(starts[2] + j)], S[_u(starts[3] + j)]
        re0, re1 = fma(splat(a.real, y), y, re0), fma(splat(b.real, y), y, re1)
        re2, re3 = fma(splat(c.real, y), y, re2), fma(splat(d.real, y), y, re3)
        if is_complex(T):
            im0, im1 = fma(splat(a.imag, y), y, im0), fma(splat(b.imag, y), y, im1)
            im2, im3 = fma(splat(c.imag, y), y, im2), fma(splat(d.imag, y), y, im3)
    if is_complex(T):
        return re0 + times_i(im0), re1 + times_i(im1), re2 + times_i(im2), re3 + times_i(im3)
    return re0, re1, re2, re3


@inlined
def _add_four(
    T: Array,
    work: Array,
    start: int,
    starts: Any,
    known: Any,
    W: Array,
    where: int,
    size: int,
    k: int,
) -> None:
    """Add to k rows of W the products of `_four_rows`, transposed, with four vectors."""
    S = itself_or(T, work)
    u0, u1, u2, u3 = known
    v0, v1, v2, v3 = times_i(u0), times_i(u1), times_i(u2), times_i(u3)
    for j in range(k):
        prefetch(T, start + 8 * k + 4 * j)
        y = load(W, where + j * size, u0)
        a, b = S[_u(starts[0] + j)], S[_u(starts[1] + j)]
        c, d = S[_u(starts[2] + j)], S[_u(starts[3] + j)]
        y = fma(splat(a.real, y), u0, fma(splat(b.real, y), u1, y))
        y = fma(splat(c.real, y), u2, fma(splat(d.real, y), u3, y))
        if is_complex(T):
            z = fma(splat(a.imag, y), v0, splat(b.imag, y) * v1)
            y = y + fma(splat(c.imag, y), v2, fma(splat(d.imag, y), v3, z))
        store(W, where + j * size, y)
