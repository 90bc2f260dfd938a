"""One cycle of GMRES on interleaved columns: the second form of the cycle in `gmres.py`.

A lane rests once it has reached its goal: its vectors become zero, and its matvecs are not counted.
"""

import numpy as np

from ritz_solvers.base.arrays import Array, Reals, double_type
from ritz_solvers.kernels.givens import eliminate_in_lanes, solve_in_lanes
from ritz_solvers.krylov.interleaved import InterleavedBatch


def independent_cycles(batch: InterleavedBatch, m: int) -> None:
    """Run GMRES(m) in each lane, with a Krylov space of its own.

    It takes one pass of classical Gram-Schmidt, since a restart soon forgets the errors. The basis
    is not scaled to unit length, which would cost a pass: `inverse` has the factors.
    """
    L, kind = batch.width, double_type(batch.dtype)
    V, beta = batch.work(2 * m + 1 if batch.is_flexible else m + 1), batch.norms.copy()
    Z = V[m + 1 :] if batch.is_flexible else V
    H = np.zeros((L, m, m + 1), kind)
    N, t = np.zeros((L, 2, m + 1), kind), np.zeros((L, 2, 1), kind)  # as in `LeastSquares`
    N[:, 0, 0], t[:, 0, 0] = 1, beta
    inverse, trace, steps = np.zeros((m + 1, L)), np.tile(beta, (m + 1, 1)), np.zeros(L, int)
    live, j = beta > batch.goals, 0
    V[0], inverse[0] = batch.r, _inverse(beta, live)
    while j < m and live.any() and not batch.is_cancelled():
        batch.multiply_flexibly(V[j], Z[j], V[j + 1])
        h = batch.vectors.lane_inner_products(V[: j + 1], V[j + 1]) * inverse[: j + 1] * inverse[j]
        length = batch.vectors.lane_combine(
            V[j + 1], inverse[j] * live, V[: j + 1], -h * inverse[: j + 1] * live
        )
        H[:, j, : j + 1], H[:, j, j + 1], trace[j + 1] = h.T, length, trace[j]
        eliminate_in_lanes(N, t, H, j, live, trace[j + 1])
        steps += live
        j += 1
        inverse[j] = _inverse(length, live & (length > 0))
        live &= (trace[j] > batch.goals) & (
            length > 1e2 * np.finfo(batch.dtype).eps * abs(h).max(axis=0)
        )

    if j:
        d, residuals = solve_in_lanes(H, steps, beta)
        batch.vectors.lane_update(batch.y, np.ones(L), Z[:j], d[:j] * inverse[:j])
        batch.norms = batch.vectors.lane_combine(
            batch.r, 1.0 * (steps == 0), V[: j + 1], (residuals * inverse)[: j + 1]
        )
    batch.trace, batch.steps = list(trace[1 : j + 1]), steps


def block_cycle(batch: InterleavedBatch, m: int) -> None:
    """Take m steps of block GMRES (section V), with one Krylov space for all lanes."""
    L, live = batch.width, batch.norms > batch.goals
    p = int(live.sum())
    if p < 2:
        independent_cycles(batch, m)
        return
    basis = batch.work(m + 2)
    V, work = basis[:-1], basis[-1]
    H, c = (np.zeros(((m + 1) * p, columns), double_type(batch.dtype)) for columns in (m * p, p))
    pick = np.eye(L, dtype=batch.dtype)[:, live]

    def gram(U: Array, W: Array) -> Array:
        products = batch.vectors.products(
            U.T, np.conjugate(W, out=work) if W.dtype.kind == "c" else W
        ).conj()
        return products[live][:, live]

    def add(out: Array, U: Array, coefficients: Array) -> None:
        for i, u in enumerate(U):
            square = pick @ coefficients[i * p : (i + 1) * p].astype(batch.dtype) @ pick.T
            out += np.matmul(u, square, out=work)

    def orthonormalise(W: Array, out: Array) -> Array:
        """W = out S, but for directions that are lost in rounding, which become zero."""
        G = np.nan_to_num(gram(W, W).astype(H.dtype))
        sizes = np.sqrt(G.diagonal().real)
        inverse = _inverse(sizes, sizes > 0)
        squares, Q = np.linalg.eigh(G * np.outer(inverse, inverse))
        lengths = np.sqrt(squares * (squares > 300 * np.finfo(batch.dtype).eps))
        change = inverse[:, None] * Q * _inverse(lengths, lengths > 0)
        out[:] = np.matmul(W, pick @ change.astype(batch.dtype) @ pick.T, out=work)
        return np.array((sizes[:, None] * Q * lengths).conj().T)

    c[:p], trace, d = orthonormalise(batch.r, V[0]), [batch.norms], c[:0]
    while (j := len(trace)) <= m and (trace[-1] > batch.goals).any() and not batch.is_cancelled():
        batch.multiply(V[j - 1], V[j])
        column = H[: (j + 1) * p, (j - 1) * p : j * p]
        column[:-p] = np.vstack([gram(v, V[j]) for v in V[:j]])
        add(V[j], V[:j], -column)
        column[-p:] = orthonormalise(V[j], V[j])
        if not np.isfinite(column).all():
            break
        rows = slice((j + 1) * p)
        d = np.linalg.lstsq(H[rows, : j * p], c[rows])[0]
        trace.append(batch.norms.copy())
        trace[-1][live] = np.linalg.norm(c[rows] - H[rows, : j * p] @ d, axis=0)

    if steps := len(trace) - 1:
        add(batch.y, V[:steps], d)
        add(batch.r, V[: steps + 1], -H[:, : steps * p] @ d)
        batch.norms = batch.vectors.lane_norms(batch.r)
    batch.trace, batch.steps = trace[1:], steps * live


def _inverse(values: Reals, where: Array) -> Reals:
    return np.where(where, 1, 0) / np.where(where, values, 1)
