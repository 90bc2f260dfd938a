"""The Wilson hopping term, with spin projection.

In the chiral basis gamma_mu = [[0, B], [B^H, 0]], and each row of B has one entry, beta. So
(1 - s gamma_mu) psi is fixed by its upper half, h = upper - s B lower, and its lower half is
-s B^H h. Only h is multiplied by the link.

A vector register holds one complex unknown of each of the columns that are interleaved in `x`.
"""

from typing import Any, TypeAlias

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.threads import split
from ritz_solvers.kernels.jit import inlined, kernel
from ritz_solvers.kernels.simd import fma, lanes, load, splat, store, times_i, zeros_for

Colours: TypeAlias = tuple[Any, Any, Any]


def hop(
    table: tuple[Array, ...],
    shift: int,
    sign: float,
    alpha: float,
    x: Array,
    y: Array | None,
    out: Array,
) -> None:
    """out = y + alpha D x on the sites of `table`.

    The table is (sites, their 8 neighbours, the 8 links to them), forward before backward. A site's
    place in the vectors is its number shifted right by `shift`: 0 for the whole lattice, and 1
    for one parity. `sign` is 1 for D, and -1 for its adjoint. y may be None, for 0.
    """
    register = (x.real.dtype.type(0),) * (2 if x.size == len(x) else 64 // x.itemsize)
    keep, y = (0.0, x) if y is None else (1.0, y)
    nbytes = 4 * table[2].nbytes  # it computes for as long as streaming this much would take
    x, y, out = (vector.reshape(len(vector), -1) for vector in (x, y, out))
    split(_hop, len(table[0]), nbytes, *table, shift, sign, alpha, keep, x, y, out, register)


@kernel
def _hop(
    sites: Array,
    neighbours: Array,
    links: Array,
    shift: int,
    sign: float,
    alpha: float,
    keep: float,
    x: Array,
    y: Array,
    out: Array,
    register: tuple[float, ...],
    start: int,
    stop: int,
) -> int:
    zero = zeros_for(register)
    step = 2 * x.size // len(x)
    weights = splat(alpha, zero), splat(keep, zero)
    for i in range(start, stop):
        for lane in range(0, step, lanes(zero)):
            where = i, shift, step, lane
            up0, same0, cross0 = _spin_row(0, neighbours, links, x, where, sign, zero)
            up1, same1, cross1 = _spin_row(1, neighbours, links, x, where, sign, zero)
            one, at = splat(1.0, zero), (sites[i] >> shift) * 12 * step + lane
            _write(up0, weights, y, out, at, step)
            _write(up1, weights, y, out, at + 3 * step, step)
            _write(_add(same0, one, cross1), weights, y, out, at + 6 * step, step)
            _write(_add(same1, one, cross0), weights, y, out, at + 9 * step, step)
    return 0


@inlined
def _spin_row(
    a: int, neighbours: Array, links: Array, x: Array, where: Any, sign: float, zero: Any
) -> tuple[Colours, Colours, Colours]:
    """What row a of h gives, over all directions: to upper spin a, and to lower spins a and 1 - a.

    B is -i sigma_1, -i sigma_2, -i sigma_3 and 1, so beta is -i, -+1, -+i and 1.
    """
    up = same = cross = (zero, zero, zero)
    one = splat(1.0, zero)
    for back in range(2):
        plain = splat(sign * (1 - 2 * back), zero)
        signed = plain if a == 0 else zero - plain
        chi = _carried(neighbours, links, x, where, 4 * back, a, 1 - a, plain, True)
        up, cross = _add(up, one, chi), _add(cross, zero - plain, _turned(chi))
        chi = _carried(neighbours, links, x, where, 4 * back + 1, a, 1 - a, signed, False)
        up, cross = _add(up, one, chi), _add(cross, signed, chi)
        chi = _carried(neighbours, links, x, where, 4 * back + 2, a, a, signed, True)
        up, same = _add(up, one, chi), _add(same, zero - signed, _turned(chi))
        chi = _carried(neighbours, links, x, where, 4 * back + 3, a, a, zero - plain, False)
        up, same = _add(up, one, chi), _add(same, zero - plain, chi)
    return up, same, cross


@inlined
def _carried(
    neighbours: Array,
    links: Array,
    x: Array,
    where: Any,
    direction: int,
    upper: int,
    lower: int,
    factor: Any,
    imaginary: bool,
) -> Colours:
    """The link times a neighbour's (upper spin + factor * lower spin), or i factor if imaginary."""
    i, shift, step, lane = where
    at = (neighbours[i, direction] >> shift) * 12 * step + lane
    low = _read(x, at + (6 + 3 * lower) * step, step, factor)
    h = _add(
        _read(x, at + 3 * upper * step, step, factor), factor, _turned(low) if imaginary else low
    )
    return (
        _row_times(links, i, direction, 0, h),
        _row_times(links, i, direction, 1, h),
        _row_times(links, i, direction, 2, h),
    )


@inlined
def _row_times(links: Array, i: int, direction: int, row: int, h: Colours) -> Any:
    a, b, c = links[i, direction, row, 0], links[i, direction, row, 1], links[i, direction, row, 2]
    u, v, w = h
    imaginary = fma(splat(a.imag, u), u, fma(splat(b.imag, u), v, splat(c.imag, u) * w))
    total = fma(splat(c.real, u), w, times_i(imaginary))
    return fma(splat(a.real, u), u, fma(splat(b.real, u), v, total))


@inlined
def _read(x: Array, at: int, step: int, like: Any) -> Colours:
    return load(x, at, like), load(x, at + step, like), load(x, at + 2 * step, like)


@inlined
def _write(hopped: Colours, weights: Any, y: Array, out: Array, at: int, step: int) -> None:
    alpha, keep = weights
    old = _read(y, at, step, alpha)
    store(out, at, fma(alpha, hopped[0], keep * old[0]))
    store(out, at + step, fma(alpha, hopped[1], keep * old[1]))
    store(out, at + 2 * step, fma(alpha, hopped[2], keep * old[2]))


@inlined
def _add(u: Colours, factor: Any, v: Colours) -> Colours:
    return fma(factor, v[0], u[0]), fma(factor, v[1], u[1]), fma(factor, v[2], u[2])


@inlined
def _turned(u: Colours) -> Colours:
    return times_i(u[0]), times_i(u[1]), times_i(u[2])
