"""One cycle of a method in every lane of a block.

A lane rests once it has reached its goal: its vectors become zero, and its products are not
counted. Each cycle returns the norms after each step, (steps, L), and each lane's count of steps.
"""

from collections.abc import Callable

import numpy as np

from ritz_solvers.base.arrays import Array, Reals, double_type
from ritz_solvers.kernels import lanes
from ritz_solvers.krylov.interleaved import InterleavedBatch

# BiCGStab keeps its best iterate during so many products at the end of a cycle.
_LAST_PRODUCTS = 6


def gmres_cycle(
    block: InterleavedBatch, m: int, goals: Reals, go_on: Callable[[], bool]
) -> tuple[Reals, Array]:
    """One pass of classical Gram-Schmidt, since a restart soon forgets its errors.

    The basis is not scaled to unit length, which would cost a pass: `inverse` has the factors.
    """
    L, kind = block.width, double_type(block.dtype)
    V, beta = block.vectors(m + 1), block.norms.copy()
    H, N, t = (
        np.zeros((L, m, m + 1), kind),
        np.zeros((L, 2, m + 1), kind),
        np.zeros((L, 2, 1), kind),
    )
    N[:, 0, 0], t[:, 0, 0] = 1, beta
    inverse, trace, steps = np.zeros((m + 1, L)), np.tile(beta, (m + 1, 1)), np.zeros(L, int)
    live, j = beta > goals, 0
    V[0], inverse[0] = block.r, _inverse(beta, live)
    while j < m and live.any() and go_on():
        block.multiply(V[j], V[j + 1])
        h = lanes.inner_products(V[: j + 1], V[j + 1]) * inverse[: j + 1] * inverse[j]
        length = lanes.combine(
            V[j + 1], inverse[j] * live, V[: j + 1], -h * inverse[: j + 1] * live
        )
        H[:, j, : j + 1], H[:, j, j + 1], trace[j + 1] = h.T, length, trace[j]
        lanes.advance(N, t, H, j, live, trace[j + 1])
        steps += live
        j += 1
        inverse[j] = _inverse(length, live & (length > 0))
        live &= (trace[j] > goals) & (length > 1e2 * np.finfo(block.dtype).eps * abs(h).max(axis=0))

    if j:
        d, residuals = lanes.solve(H, steps, beta)
        lanes.combine(block.y, np.ones(L), V[:j], d[:j] * inverse[:j])
        block.norms = lanes.combine(
            block.r, 1.0 * (steps == 0), V[: j + 1], (residuals * inverse)[: j + 1]
        )
    return trace[1 : j + 1], steps


def block_gmres_cycle(
    block: InterleavedBatch, m: int, goals: Reals, go_on: Callable[[], bool]
) -> tuple[Reals, Array]:
    """m steps in one Krylov space for all lanes (section V). They rest only when all can."""
    L, live = block.width, block.norms > goals
    p = int(live.sum())
    if p < 2:
        return gmres_cycle(block, m, goals, go_on)
    basis = block.vectors(m + 2)
    V, work = basis[:-1], basis[-1]
    H, c = (np.zeros(((m + 1) * p, columns), double_type(block.dtype)) for columns in (m * p, p))
    pick = np.eye(L, dtype=block.dtype)[:, live]

    def gram(U: Array, W: Array) -> Array:
        products: Array = (U.T @ (np.conjugate(W, out=work) if W.dtype.kind == "c" else W)).conj()
        return products[live][:, live]

    def add(out: Array, U: Array, coefficients: Array) -> None:
        for i, u in enumerate(U):
            square = pick @ coefficients[i * p : (i + 1) * p].astype(block.dtype) @ pick.T
            out += np.matmul(u, square, out=work)

    def orthonormalise(W: Array, out: Array) -> Array:
        """W = out S, but for directions that are lost in rounding, which become zero."""
        G = np.nan_to_num(gram(W, W).astype(H.dtype))
        sizes = np.sqrt(G.diagonal().real)
        inverse = _inverse(sizes, sizes > 0)
        squares, Q = np.linalg.eigh(G * np.outer(inverse, inverse))
        lengths = np.sqrt(squares * (squares > 300 * np.finfo(block.dtype).eps))
        change = inverse[:, None] * Q * _inverse(lengths, lengths > 0)
        out[:] = np.matmul(W, pick @ change.astype(block.dtype) @ pick.T, out=work)
        return np.array((sizes[:, None] * Q * lengths).conj().T)

    c[:p], trace, d = orthonormalise(block.r, V[0]), [block.norms], c[:0]
    while (j := len(trace)) <= m and (trace[-1] > goals).any() and go_on():
        block.multiply(V[j - 1], V[j])
        column = H[: (j + 1) * p, (j - 1) * p : j * p]
        column[:-p] = np.vstack([gram(v, V[j]) for v in V[:j]])
        add(V[j], V[:j], -column)
        column[-p:] = orthonormalise(V[j], V[j])
        if not np.isfinite(column).all():
            break
        rows = slice((j + 1) * p)
        d = np.linalg.lstsq(H[rows, : j * p], c[rows])[0]
        trace.append(block.norms.copy())
        trace[-1][live] = np.linalg.norm(c[rows] - H[rows, : j * p] @ d, axis=0)

    if steps := len(trace) - 1:
        add(block.y, V[:steps], d)
        add(block.r, V[: steps + 1], -H[:, : steps * p] @ d)
        block.norms = np.sqrt(lanes.inner_products(block.r[None], block.r)[0].real)
    return np.array(trace[1:]).reshape(-1, L), steps * live


def bicgstab_cycle(
    block: InterleavedBatch, m: int, goals: Reals, go_on: Callable[[], bool]
) -> tuple[Reals, Array]:
    """m products of BiCGStab, between two projections (section IV.B).

    Its residual norms are erratic, and a restart from a peak loses what the cycle has gained. So
    each lane ends at the best of its last few iterates.
    """
    r, y, one = block.r, block.y, np.ones(block.width)
    shadow, t, v, p, best_r, best_y = block.vectors(6)
    lowest = np.full(block.width, np.inf)
    shadow[:] = p[:] = r
    rho, trace, steps = block.norms**2, [], np.zeros(block.width, int)

    def step(length: Array, u: Array, Au: Array, live: Array) -> None:
        lanes.combine(y, one, u[None], length[None])
        block.norms = lanes.combine(r, one, Au[None], -length[None])
        trace.append(block.norms)
        steps[:] += live

    live = block.norms > goals
    while len(trace) + 2 <= m and live.any() and go_on():
        if trace and m - len(trace) <= _LAST_PRODUCTS:
            better = live & (block.norms < lowest)
            _copy_lanes(better, (r, y), (best_r, best_y))
            lowest[better] = block.norms[better]
        block.multiply(p, v)
        alpha = _ratio(rho, lanes.inner_products(shadow[None], v)[0], live)
        step(alpha, p, v, live)
        live &= (block.norms > goals) & (alpha != 0)
        if not live.any():
            break
        block.multiply(r, t)
        t_t = lanes.inner_products(t[None], t)[0]
        omega = _ratio(lanes.inner_products(t[None], r)[0], t_t, live)
        step(omega, r, t, live)
        live &= (block.norms > goals) & (omega != 0)
        rho, previous = lanes.inner_products(shadow[None], r)[0], rho
        beta = _ratio(rho * alpha, previous * omega, live)
        lanes.combine(p, beta, v[None], -(beta * omega)[None])
        lanes.combine(p, one, r[None], one[None])

    worse = lowest < block.norms
    _copy_lanes(worse, (best_r, best_y), (r, y))
    block.norms = np.where(worse, lowest, block.norms)
    norms = np.array(trace).reshape(-1, block.width)
    norms[steps[worse] - 1, worse] = lowest[worse]
    return norms, steps


def cg_cycle(
    block: InterleavedBatch, m: int, goals: Reals, go_on: Callable[[], bool]
) -> tuple[Reals, Array]:
    """m steps of preconditioned conjugate gradients (Hestenes and Stiefel, 1952).

    It needs the symmetric matrix itself, so row weights only enter the norms that it reports.
    """
    r, one, weights = block.r, np.ones(block.width), block.row_weights
    z, p = block.vectors(2)
    trace, steps, live = list[Reals](), np.zeros(block.width, int), block.norms > goals
    p[:], rho = 0, one
    if len(weights):
        r /= weights.astype(r.real.dtype)[:, None]
    while len(trace) < m and live.any() and go_on():
        block.precondition(r, z)
        rho, previous = lanes.inner_products(r[None], z)[0], rho
        lanes.combine(p, _ratio(rho, previous, live), z[None], one[None])
        block.A.apply_lanes(p, z)
        alpha = _ratio(rho, lanes.inner_products(p[None], z)[0], live)
        lanes.combine(block.y, one, p[None], alpha[None])
        norms = lanes.combine(r, one, z[None], -alpha[None])
        block.norms = lanes.weighted_norms(r, weights, one) if len(weights) else norms
        trace.append(block.norms)
        steps += live
        live &= (block.norms > goals) & (alpha != 0)
    if len(weights):
        r *= weights.astype(r.real.dtype)[:, None]
    return np.array(trace).reshape(-1, block.width), steps


def _copy_lanes(which: Array, sources: tuple[Array, ...], targets: tuple[Array, ...]) -> None:
    if which.any():
        for source, target in zip(sources, targets, strict=True):
            np.copyto(target, source, where=which)


def _inverse(values: Reals, where: Array) -> Reals:
    return _ratio(np.ones(len(values)), values, where)


def _ratio(top: Array, bottom: Array, where: Array) -> Array:
    usable = where & (bottom != 0)
    return np.where(usable, top, 0) / np.where(usable, bottom, 1)
