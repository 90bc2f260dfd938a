"""What runs in place of the Krylov methods' kernels until those have been compiled.

Each takes its kernel's arguments, and gives the same result up to rounding.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array, Reals
from ritz_solvers.kernels import dense, givens, krylov, lanes, sparse, stencil
from ritz_solvers.kernels.compiler.deferral import StandIn


def stand_ins() -> list[StandIn]:
    """The stand-in of each kernel that has one."""
    as_python = [dense.norm, dense._reals, dense._project_out, krylov.csr_steps, givens._size]
    as_python += [givens.eliminate, givens.eliminate_in_lanes, givens.solve_by_rotations]
    return [
        *map(StandIn, as_python),
        StandIn(dense._root, _root),
        StandIn(dense._normalise, _normalise),
        StandIn(dense._sum_of_squares, _sum_of_squares),
        StandIn(dense._weighted_squares, lambda w, weights: _sum_of_squares(w * weights)),
        StandIn(dense._dot, lambda u, w, start, stop: np.vdot(u[start:stop], w[start:stop]).item()),
        StandIn(dense._add_multiple, _add_multiple),
        StandIn(dense._combine, _combine),
        StandIn(dense._inner_products, _inner_products),
        StandIn(dense._add_combination, _add_combination),
        StandIn(givens._inner, lambda v, h: np.vdot(v[: len(h)], h)),
        StandIn(givens._rotate, _rotate),
        StandIn(krylov._add, _add),
        StandIn(lanes.interleave, _interleave),
        StandIn(sparse.csr_rows, _csr_rows),
        StandIn(sparse._many_vectors, _csr_rows),
        StandIn(sparse.largest_in_rows, _largest_in_rows),
        StandIn(stencil._hop, _hop_by_columns, suits=_is_not_one_double_column),
    ]


def _sum_of_squares(u: Array) -> float:
    parts = u.view(u.real.dtype)
    return float(parts @ parts)


def _root(squares: float, w: Array) -> float:
    parts = w.view(w.real.dtype)
    if 1e10 * float(np.finfo(parts.dtype).tiny) < squares < math.inf or math.isnan(squares):
        return math.sqrt(squares)
    largest = float(abs(parts).max(initial=0))
    return largest * math.sqrt(_sum_of_squares(parts / np.float64(largest))) if largest else 0.0


def _normalise(w: Array, h: Array, squares: float) -> tuple[Array, float, float]:
    beta, parts = _root(squares, w), w.view(w.real.dtype)
    if beta > 0:
        parts /= np.float64(beta)
    return h, beta, math.hypot(dense.norm(h), beta)


def _add_multiple(w: Array, a: complex, u: Array, start: int, stop: int) -> float:
    w[start:stop] += a * u[start:stop]
    return _sum_of_squares(w[start:stop])


def _combine(
    w: Array, a: complex, b: complex, u: Array, c: complex, v: Array, start: int, stop: int
) -> int:
    part = slice(start, stop)
    w[part] = a * w[part] + b * u[part] + c * v[part]
    return 0


def _inner_products(V: Array, w: Array, start: int, stop: int) -> Array:
    products: Array = (V[:, start:stop] @ w[start:stop].conj()).conj()
    return products


def _add_combination(V: Array, c: Array, w: Array, start: int, stop: int) -> float:
    w[start:stop] += c[: len(V)].astype(V.dtype) @ V[:, start:stop]
    return _sum_of_squares(w[start:stop])


def _rotate(x: Array, y: Array, a: complex, b: complex) -> None:
    x[:], y[:] = b * x - a * y, np.conj(a) * x + np.conj(b) * y


def _add(y: Array, a: float, x: Array) -> None:
    y[: len(x)] += a * x


def _interleave(rows: Array, which: Array, w: Array, outward: bool) -> None:
    if outward:
        rows[: len(which)] = w[:, which].T
    else:
        w[:, which] = rows[: len(which)].T


def _csr_rows(
    indptr: Array, indices: Array, values: Array, x: Array, out: Array, start: int, stop: int
) -> int:
    entries = slice(indptr[start], indptr[stop])
    starts = (indptr[start : stop + 1] - indptr[start]).astype(np.int64)
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts  # or `indices` is copied
    csr = values[entries], indices[entries].view(np.int32), starts
    out[..., start:stop] = (sp.csr_array(csr, (stop - start, x.shape[-1])) @ x.T).T
    return 0


def _largest_in_rows(indptr: Array, indices: Array, values: Array, scale: Reals) -> Reals:
    sizes = np.maximum(abs(values.real), abs(values.imag)) * scale[indices]
    maxima, filled = np.zeros(len(indptr) - 1), indptr[1:] > indptr[:-1]
    maxima[filled] = np.maximum.reduceat(sizes, indptr[:-1][filled].astype(np.intp))
    return maxima


def _is_not_one_double_column(*arguments: Any) -> bool:
    """False for the call of `stencil._hop` that `_hop_by_columns` makes itself."""
    x = arguments[7]
    return bool(x.dtype != np.complex128 or x.shape[1] > 1)


def _hop_by_columns(
    sites: Array,
    neighbours: Array,
    links: Array,
    blocks: Array,
    shift: int,
    sign: float,
    weights: tuple[float, float, float, float],
    x: Array,
    ghosts: None,
    y: Array,
    w: Array,
    out: Array,
    register: tuple[float, ...],
    start: int,
    stop: int,
) -> int:
    """Use the stencil for one column in double precision, as NumPy is far too slow for it."""
    part = slice(start, stop)
    table = sites[part], neighbours[part], links[part].astype(complex), blocks[part].astype(complex)
    rows = (12 * (sites[part, None] >> shift) + np.arange(12)).ravel()
    for lane in range(x.shape[1]):
        u, v, z = (np.array(each[:, lane, None], complex) for each in (x, y, w))
        stencil._hop(*table, shift, sign, weights, u, ghosts, v, z, v, (0.0, 0.0), 0, stop - start)
        out[rows, lane] = v[rows, 0]
    return 0
