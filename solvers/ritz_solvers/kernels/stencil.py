"""The Wilson hopping term, with spin projection, and the sums that it enters.

In the chiral basis gamma_mu = [[0, B], [B^H, 0]], and each row of B has one entry, beta. So
(1 - s gamma_mu) psi is fixed by its upper half, h = upper - s B lower, and its lower half is
-s B^H h. Only h is multiplied by the link.

A vector register holds one complex unknown of each of the columns that are interleaved in `x`.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.threads import split
from ritz_solvers.kernels import registers
from ritz_solvers.kernels.jit import inlined, lean_kernel, signed, unsigned
from ritz_solvers.kernels.lanes import prefetch_rows
from ritz_solvers.kernels.simd import (
    BEYOND_CACHE,
    broadcast,
    fma,
    lanes,
    load,
    negated,
    splat,
    store,
    swapped,
    times_i,
    zeros_for,
)

# Long vectors are fetched so many sites ahead, as the processor cannot foresee the spins' order.
_AHEAD = 2

# In h, the factor of the lower spin for each direction and row, if s is 1.
_LOWER_FACTORS = np.array([[1j, 1j], [1, -1], [1j, -1j], [-1, -1]])

Colours: TypeAlias = tuple[Any, Any, Any]


class Table(NamedTuple):
    """The stencil at some sites, with a row for each."""

    sites: Array
    neighbours: Array
    """The 8 neighbours, forward before backward."""
    links: Array
    """The links that carry each neighbour to the site."""
    blocks: Array
    """A matrix T on the site's own unknowns, as chiral blocks (2, 6, 6). It may have no rows."""


class Weights(NamedTuple):
    """The factors of the terms that `hop` adds up."""

    Dx: float
    y: float = 0.0
    w: float = 0.0
    Ty: float = 0.0
    """If it is 0, and there is a T, then T multiplies the whole sum instead."""


class Ghosts(NamedTuple):
    """The neighbours that other ranks own. Only their h is sent, as `project` gives it."""

    values: Array
    slots: Array
    """Where each ghost is among the `values`."""
    first: int
    """The number of the first ghost, as a neighbour."""
    inner: bool = True
    """Whether to work on the sites that have no ghost for a neighbour."""
    edge: bool = True
    """Whether to work on the others."""


def hop(
    table: Table,
    shift: int,
    sign: float,
    weights: Weights,
    x: Array,
    y: Array,
    w: Array,
    out: Array,
    *,
    ghosts: Ghosts | None = None,
) -> None:
    """out = a weighted sum of D x, y, w and T y, on the sites of `table`. `out` may be y or w.

    A site's place in the vectors is its number shifted right by `shift`: 0 for the whole lattice,
    and 1 for one parity. `sign` is 1 for D, and -1 for its adjoint.
    """
    nbytes = 4 * table.links.nbytes  # it computes for as long as streaming this much would take
    x, y, w, out = (vector.reshape(len(vector), -1) for vector in (x, y, w, out))
    arguments = *table, shift, sign, tuple(map(float, weights)), x, ghosts, y, w, out
    split(_hop, len(table.sites), nbytes, *arguments, registers.for_rows_of(x))


def project(x: Array, sign: float, ends: Array, out: Array) -> None:
    """out[i] = the h of a site of x, as (6, columns), for ends[i] = 8 place + direction."""
    factors = (sign * np.concatenate([_LOWER_FACTORS, -_LOWER_FACTORS])).astype(x.dtype)
    _project(x.reshape(-1, out[0].size // 2), factors, ends, out.reshape(len(out), 2, -1))


@lean_kernel
def _project(x: Array, factors: Array, ends: Array, out: Array) -> None:
    for i in range(len(ends)):
        if i + 4 * _AHEAD < len(ends):
            prefetch_rows(x, 4, ends[i + 4 * _AHEAD] >> 3)
        place, direction = ends[i] >> 3, ends[i] & 7
        for a in range(2):
            upper, h, factor = x[4 * place + a], out[i, a], factors[direction, a]
            lower = x[4 * place + 2 + (a if direction & 2 else 1 - a)]
            for j in range(unsigned(len(h))):
                h[j] = upper[j] + factor * lower[j]


@lean_kernel
def _hop(
    sites: Array,
    neighbours: Array,
    links: Array,
    blocks: Array,
    shift: int,
    sign: float,
    weights: tuple[float, float, float, float],
    x: Array,
    ghosts: Ghosts | None,
    y: Array,
    w: Array,
    out: Array,
    register: tuple[float, ...],
    start: int,
    stop: int,
) -> int:
    zero = zeros_for(register)
    step, s = 2 * x.shape[1], splat(sign, zero)
    for i in range(unsigned(start), unsigned(stop)):
        if _is_skipped(neighbours, i, ghosts):
            continue
        if x.size * x.itemsize > BEYOND_CACHE:
            later = min(signed(i) + _AHEAD, len(sites) - 1)
            for direction in 0, 1, 4, 5:  # those along z and t have been read lately
                source, place, _ = _located(neighbours[later, direction], shift, x, ghosts)
                prefetch_rows(source, 6, place)
                prefetch_rows(source, 6, place + 1)
            prefetch_rows(y, 12, sites[later] >> shift)
            prefetch_rows(out, 12, sites[later] >> shift)
            if weights[2] != 0:
                prefetch_rows(w, 12, sites[later] >> shift)
        for lane in range(0, step, lanes(zero)):
            where = i, shift, step, lane
            up0, same0, cross0 = _spin_row(0, neighbours, links, (x, ghosts), where, s)
            up1, same1, cross1 = _spin_row(1, neighbours, links, (x, ghosts), where, s)
            at = (sites[i] >> shift) * 12 * step + lane
            _write((up0, up1), weights, blocks, (i, 0, at, step), y, w, out)
            lower = _sum(same0, cross1), _sum(same1, cross0)
            _write(lower, weights, blocks, (i, 1, at + 6 * step, step), y, w, out)
    return 0


@inlined
def _is_skipped(neighbours: Array, i: int, ghosts: Ghosts | None) -> bool:
    if ghosts is None:
        return False
    if ghosts.inner and ghosts.edge:
        return False
    is_on_edge = False
    for direction in range(8):
        is_on_edge |= neighbours[i, direction] >= ghosts.first
    return is_on_edge != ghosts.edge


@inlined
def _located(site: int, shift: int, x: Array, ghosts: Ghosts | None) -> tuple[Array, int, int]:
    """A site's array, its place there in steps of 6 rows, and 1 if lower spins follow, or else 0.

    It has no branch, which would keep the processor from working on several directions at once.
    """
    own = 2 * (site >> shift)
    if ghosts is None:
        return x, own, 1
    is_own, slot = site < ghosts.first, ghosts.slots[unsigned(max(site - ghosts.first, 0))]
    return (x if is_own else ghosts.values), (own if is_own else slot), signed(is_own)


@inlined
def _spin_row(
    a: int, neighbours: Array, links: Array, x: Any, where: Any, s: Any
) -> tuple[Colours, Colours, Colours]:
    """What row a of h gives, over all directions: to upper spin a, and to lower spins a and 1 - a.

    B is -i sigma_1, -i sigma_2, -i sigma_3 and 1, so beta is -i, -+1, -+i and 1. The directions
    come in two pairs, so that the sums in hand fit in 16 registers.
    """
    up = same = cross = (s - s, s - s, s - s)
    for back in range(2):
        turn, beta = times_i(s), s if a == 0 else negated(s)
        chi = _carried(neighbours, links, x, where, 4 * back, a, 1 - a, turn, True)
        up, cross = _sum(up, chi), _add(cross, negated(turn), _swapped(chi))
        chi = _carried(neighbours, links, x, where, 4 * back + 1, a, 1 - a, beta, False)
        up, cross, s = _sum(up, chi), _add(cross, beta, chi), negated(s)
    for back in range(2):
        turn = times_i(s if a == 0 else negated(s))
        chi = _carried(neighbours, links, x, where, 4 * back + 2, a, a, turn, True)
        up, same = _sum(up, chi), _add(same, negated(turn), _swapped(chi))
        chi = _carried(neighbours, links, x, where, 4 * back + 3, a, a, negated(s), False)
        up, same, s = _sum(up, chi), _add(same, negated(s), chi), negated(s)
    return up, same, cross


@inlined
def _carried(
    neighbours: Array,
    links: Array,
    sources: Any,
    where: Any,
    direction: int,
    upper: int,
    lower: int,
    factor: Any,
    imaginary: bool,
) -> Colours:
    """The link times a neighbour's (upper spin + factor * lower spin), swapped if `imaginary`."""
    i, shift, step, lane = where
    site = neighbours[i, unsigned(direction)]
    x, place, has_lower = _located(site, shift, sources[0], sources[1])
    at, first = place * 6 * step + lane, 2 * (72 * signed(i) + 9 * direction)
    low = _read(x, at + (6 * has_lower + 3 * lower) * step, step, factor)
    factor = factor * splat(float(has_lower), factor)
    h = _add(
        _read(x, at + 3 * upper * step, step, factor), factor, _swapped(low) if imaginary else low
    )
    return (
        _row_times(links, first, h),
        _row_times(links, first + 6, h),
        _row_times(links, first + 12, h),
    )


@inlined
def _row_times(U: Array, at: int, h: Colours) -> Any:
    """The product of h with three entries of U, from the real number `at` on."""
    u, v, w = h
    re, im = broadcast(U, at, u) * u, broadcast(U, at + 1, u) * u
    re, im = fma(broadcast(U, at + 2, u), v, re), fma(broadcast(U, at + 3, u), v, im)
    re, im = fma(broadcast(U, at + 4, u), w, re), fma(broadcast(U, at + 5, u), w, im)
    return fma(times_i(splat(1.0, u)), swapped(im), re)


@inlined
def _read(x: Array, at: int, step: int, like: Any) -> Colours:
    return load(x, at, like), load(x, at + step, like), load(x, at + 2 * step, like)


@inlined
def _write(
    hopped: tuple[Colours, Colours],
    weights: Any,
    blocks: Array,
    where: tuple[int, int, int, int],
    y: Array,
    w: Array,
    out: Array,
) -> None:
    """Complete and store the sum for one chirality of one site."""
    (i, chirality, at, step), like = where, hopped[0][0]
    first, second = _read(y, at, step, like), _read(y, at + 3 * step, step, like)
    first_sum = _write_spin(hopped[0], first, weights, w, out, at, step)
    second_sum = _write_spin(hopped[1], second, weights, w, out, at + 3 * step, step)
    if len(blocks):
        keep, factor = splat(1.0, like), splat(weights[3], like)
        if weights[3] == 0:
            first, second, keep, factor = first_sum, second_sum, factor, keep
        for row in range(6):
            start = 12 * (12 * signed(i) + 6 * chirality + row)
            product = _row_times(blocks, start, first) + _row_times(blocks, start + 6, second)
            here = at + row * step
            store(out, here, fma(factor, product, keep * load(out, here, like)))


@inlined
def _write_spin(
    hopped: Colours, y: Colours, weights: Any, w: Array, out: Array, at: int, step: int
) -> Colours:
    like = y[0]
    a = splat(weights[0], like)
    total = _add((a * hopped[0], a * hopped[1], a * hopped[2]), splat(weights[1], like), y)
    if weights[2] != 0:
        total = _add(total, splat(weights[2], like), _read(w, at, step, like))
    store(out, at, total[0])
    store(out, at + step, total[1])
    store(out, at + 2 * step, total[2])
    return total


@inlined
def _add(u: Colours, factor: Any, v: Colours) -> Colours:
    return fma(factor, v[0], u[0]), fma(factor, v[1], u[1]), fma(factor, v[2], u[2])


@inlined
def _sum(u: Colours, v: Colours) -> Colours:
    return u[0] + v[0], u[1] + v[1], u[2] + v[2]


@inlined
def _swapped(u: Colours) -> Colours:
    return swapped(u[0]), swapped(u[1]), swapped(u[2])
