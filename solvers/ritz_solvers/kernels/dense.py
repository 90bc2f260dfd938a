"""Operations between a basis V, one vector to a row, and single vectors or blocks of them."""

import math
from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array, Reals
from ritz_solvers.base.threads import GRAIN, split
from ritz_solvers.kernels.jit import compiled_as, kernel, summing_kernel
from ritz_solvers.kernels.simd import fma, lanes, load, splat, store, times_i, total, zeros

# Entries of a vector handled at a time, so that they stay in cache while V streams past.
_TILE = 2048

_VECTOR_BYTES = 32


def inner_products(V: Array, w: Array) -> Array:
    """V^H w."""
    products: Array = split(_inner_products, len(w), V.nbytes, V, w)
    return products


def add_combination(V: Array, c: Array, w: Array) -> None:
    """w += V c."""
    split(_add_combination, len(w), V.nbytes, V, c, w)


def rescale_and_add(w: Array, s: complex, V: Array, c: Array) -> float:
    """w = s w + V c. Returns the new norm of w."""
    if s != 1:
        w *= w.dtype.type(s)
    return math.sqrt(split(_add_combination, len(w), V.nbytes, V, c.astype(w.dtype), w))


def dot(u: Array, w: Array) -> Any:
    """u^H w."""
    return w.dtype.type(split(_dot, len(w), 2 * w.nbytes, u, w))


def add_multiple(w: Array, a: complex, u: Array) -> float:
    """w += a u. Returns the new norm of w."""
    return _root(split(_add_multiple, len(w), 3 * w.nbytes, w, w.dtype.type(a), u), w)


def combine(w: Array, a: complex, b: complex, u: Array, c: complex, v: Array) -> None:
    """w = a w + b u + c v."""
    scalar = w.dtype.type
    split(_combine, len(w), 4 * w.nbytes, w, scalar(a), scalar(b), u, scalar(c), v)


@kernel
def _project_out(V: Array, w: Array) -> tuple[Array, float, float]:
    h = _inner_products(V, w, 0, len(w))
    return _normalise(w, h, _add_combination(V, -h, w, 0, len(w)))


@compiled_as(_project_out)
def project_out(V: Array, w: Array) -> tuple[Array, float, float]:
    """One pass of classical Gram-Schmidt, which leaves w a unit vector, or zero.

    Returns h and beta, with old w = V h + beta w, and the old norm of w.
    """
    if V.nbytes < 2 * GRAIN:  # too small to share out: the calls themselves are the cost
        return _project_out(V, w)
    h = inner_products(V, w)
    return _normalise(w, h, split(_add_combination, len(w), V.nbytes, V, -h, w))


@kernel
def norm(w: Array) -> float:
    """The 2-norm, for entries of any size."""
    return _root(_sum_of_squares(_reals(w)), w)


def weighted_norm(w: Array, weights: Reals) -> float:
    """The 2-norm of weights * w, for a vector in double precision."""
    squares = _weighted_squares(w, weights)
    if 1e-280 < squares < math.inf:
        return math.sqrt(squares)
    return norm(w * weights) if norm(w) else 0.0


def norms(W: Array) -> Reals:
    """The 2-norm of each row."""
    return np.array([norm(w) for w in W])


def add_combinations(V: Array, C: Array, W: Array) -> None:
    """W[i] += V C[:, i] for each i."""
    if len(W) == 1:
        add_combination(V, np.ascontiguousarray(C[:, 0]), W[0])
    else:
        split(_add_combinations, V.shape[1], V.nbytes, V, C, W)


def block_inner_products(V: Array, W: Array) -> Array:
    """V^H W, with a column for each row of W."""
    if len(W) == 1:
        return inner_products(V, W[0])[:, None]
    products: Array = split(_block_inner_products, V.shape[1], V.nbytes, V, W)
    return products


def recombine(V: Array, P: Array) -> None:
    """Overwrite the first vectors of V with those of V P."""
    split(_recombine, V.shape[1], V.nbytes, V, P)


def warm_up(V: Array) -> None:
    """Call the kernels that only large or unevenly scaled problems reach."""
    weighted_norm(V[0], np.ones(V.shape[1]))
    _normalise(V[0].copy(), V[0], 1.0)


def _tiles(start: int, stop: int) -> list[slice]:
    return [slice(low, min(low + _TILE, stop)) for low in range(start, stop, _TILE)]


def _add_combinations(V: Array, C: Array, W: Array, start: int, stop: int) -> int:
    for tile in _tiles(start, stop):
        W[:, tile] += C.T @ V[:, tile]
    return 0


def _block_inner_products(V: Array, W: Array, start: int, stop: int) -> Array:
    products = np.zeros((len(V), len(W)), V.dtype)
    for tile in _tiles(start, stop):
        products += V[:, tile] @ W[:, tile].conj().T
    return products.conj()


def _recombine(V: Array, P: Array, start: int, stop: int) -> int:
    for tile in _tiles(start, stop):
        V[: P.shape[1], tile] = P.T @ V[:, tile]
    return 0


@kernel
def _normalise(w: Array, h: Array, squares: float) -> tuple[Array, float, float]:
    beta, parts = _root(squares, w), _reals(w)
    if beta > 1e-30:
        factor = parts.dtype.type(1 / beta)
        for i in range(len(parts)):
            parts[i] *= factor
    elif beta > 0:  # 1 / beta might overflow
        for i in range(len(parts)):
            parts[i] /= beta
    return h, beta, math.hypot(norm(h), beta)


@kernel
def _root(squares: float, w: Array) -> float:
    """The norm of w from its sum of squares, or afresh if that may have left the range."""
    if 1e10 * np.finfo(_reals(w).dtype).tiny < squares < math.inf or math.isnan(squares):
        return math.sqrt(squares)
    parts, nonzeros = _reals(w), 0
    for i in range(len(parts)):  # much quicker than what follows, and many a rank's b is all zero
        nonzeros += parts[i] != 0
    if not nonzeros:
        return 0.0
    largest = squares = 0.0
    for part in parts:
        largest = max(largest, abs(part))
    for part in parts:
        squares += (part / largest) ** 2
    return largest * math.sqrt(squares)


@kernel
def _reals(w: Array) -> Array:
    return w.view(w.real.dtype)


@summing_kernel
def _sum_of_squares(u: Array) -> float:
    squares = u.dtype.type(0)
    for i in range(len(u)):
        squares += u[i] * u[i]
    return float(squares)


@summing_kernel
def _weighted_squares(w: Array, weights: Reals) -> float:
    squares = 0.0
    for i in range(len(w)):
        squares += (w[i].real * weights[i]) ** 2 + (w[i].imag * weights[i]) ** 2
    return squares


@summing_kernel
def _dot(u: Array, w: Array, start: int, stop: int) -> Any:
    u, w, product = u[start:stop], w[start:stop], w.dtype.type(0)
    for i in range(len(w)):
        product += np.conj(u[i]) * w[i]
    return product


@kernel
def _add_multiple(w: Array, a: complex, u: Array, start: int, stop: int) -> float:
    squares = 0.0
    for low in range(start, stop, _TILE):
        ws, us = w[low : min(low + _TILE, stop)], u[low:]
        for i in range(len(ws)):
            ws[i] += a * us[i]
        squares += _sum_of_squares(_reals(ws))
    return squares


@kernel
def _combine(
    w: Array, a: complex, b: complex, u: Array, c: complex, v: Array, start: int, stop: int
) -> int:
    w, u, v = w[start:stop], u[start:], v[start:]
    for i in range(len(w)):
        w[i] = a * w[i] + b * u[i] + c * v[i]
    return 0


# The two kernels below take four vectors of V to each pass over a tile of w. Where fewer are left,
# the last one stands in for the rest, and its extra sums are dropped or weighted by zero.


@kernel
def _inner_products(V: Array, w: Array, start: int, stop: int) -> Array:
    h, zero = np.zeros(len(V) + 3, V.dtype), zeros(w, _VECTOR_BYTES)
    sums, row, last = _reals(h), len(_reals(w)), len(V) - 1
    width = row // len(w)
    end = stop - (stop - start) % lanes(zero)
    for tile in range(start, end, _TILE):
        places = range(tile * width, min(tile + _TILE, end) * width, lanes(zero))
        for j in range(0, len(V), 4):
            v0, v1 = j * row, min(j + 1, last) * row
            v2, v3 = min(j + 2, last) * row, min(j + 3, last) * row
            re0 = re1 = re2 = re3 = im0 = im1 = im2 = im3 = zero
            for i in places:
                u = load(w, i, zero)
                a, b = load(V, v0 + i, zero), load(V, v1 + i, zero)
                c, d = load(V, v2 + i, zero), load(V, v3 + i, zero)
                re0, re1, re2, re3 = fma(a, u, re0), fma(b, u, re1), fma(c, u, re2), fma(d, u, re3)
                if width == 2:  # Im(v^H u) = -v . (i u), seen as real vectors
                    u = times_i(u)
                    im0, im1 = fma(a, u, im0), fma(b, u, im1)
                    im2, im3 = fma(c, u, im2), fma(d, u, im3)
            for at, (re, im) in enumerate(((re0, im0), (re1, im1), (re2, im2), (re3, im3)), j):
                sums[at * width] += total(re)
                sums[at * width + width - 1] -= total(im)
    for j in range(len(V)):
        for i in range(end, stop):
            h[j] += np.conj(V[j, i]) * w[i]
    return h[: len(V)]


@kernel
def _add_combination(V: Array, c: Array, w: Array, start: int, stop: int) -> float:
    """w += V c over a range. Returns the sum of squares of the new w there."""
    weights, zero = np.zeros(len(V) + 3, V.dtype), zeros(w, _VECTOR_BYTES)
    for j in range(len(V)):
        weights[j] = c[j]
    parts, last = _reals(w), len(V) - 1
    row, width = len(parts), len(parts) // len(w)
    end = stop - (stop - start) % lanes(zero)
    for j in range(len(V)):
        for i in range(end, stop):
            w[i] += c[j] * V[j, i]
    squares = _sum_of_squares(parts[end * width : stop * width])
    for tile in range(start, end, _TILE):
        low, high = tile * width, min(tile + _TILE, end) * width
        for j in range(0, len(V), 4):
            v0, v1 = j * row, min(j + 1, last) * row
            v2, v3 = min(j + 2, last) * row, min(j + 3, last) * row
            c0, c1, c2, c3 = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
            re0, re1 = splat(c0.real, zero), splat(c1.real, zero)
            re2, re3 = splat(c2.real, zero), splat(c3.real, zero)
            im0, im1 = splat(c0.imag, zero), splat(c1.imag, zero)
            im2, im3 = splat(c2.imag, zero), splat(c3.imag, zero)
            for i in range(low, high, lanes(zero)):
                a, b = load(V, v0 + i, zero), load(V, v1 + i, zero)
                d, e = load(V, v2 + i, zero), load(V, v3 + i, zero)
                u = fma(a, re0, fma(b, re1, fma(d, re2, fma(e, re3, load(w, i, zero)))))
                if width == 2:
                    u = u + times_i(fma(a, im0, fma(b, im1, fma(d, im2, e * im3))))
                store(w, i, u)
        squares += _sum_of_squares(parts[low:high])
    return squares
