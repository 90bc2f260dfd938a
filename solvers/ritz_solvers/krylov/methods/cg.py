"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), and their flexible form."""

from collections.abc import Iterator

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.krylov.interleaved import InterleavedBatch
from ritz_solvers.krylov.method import Method, Parameters, Trait
from ritz_solvers.krylov.steps.recurrence import ratio


def cg(batch: InterleavedBatch, p: Parameters) -> None:
    """Take m steps of CG in each lane, as `auto` does with multigrid on a definite matrix."""
    r, ops, one = batch.r, batch.vectors, np.ones(batch.width)
    (z, d), Ad = batch.directions(2), batch.work(1)[0]
    d[:], rho = 0, one
    for live in _steps(batch, p.m):
        batch.precondition(r, z)
        rho, previous = ops.lane_inner_products(z[None], r)[0].conj(), rho
        ops.lane_update(d, ratio(rho, previous, live), z[None], one[None])
        batch.A.apply_lanes(d, Ad)
        _move(batch, d, Ad, rho, live)


def flexible_cg(batch: InterleavedBatch, p: Parameters) -> None:
    """Take m steps of CG that makes each direction conjugate to the last explicitly (Notay, 2000).

    So the preconditioner may be applied roughly. And A need not be Hermitian: for K + i M,
    preconditioned by K + M, this is the full orthogonalisation method, whose recurrence is short.
    """
    r, ops, one = batch.r, batch.vectors, np.ones(batch.width)
    (z, d, Az, Ad), curvature = batch.work(4), one
    d[:] = Ad[:] = 0
    for live in _steps(batch, p.m):
        batch.precondition(r, z)
        batch.A.apply_lanes(z, Az)
        beta = -ratio(ops.lane_inner_products(d[None], Az)[0], curvature, live)
        ops.lane_update(d, beta, z[None], one[None])
        ops.lane_update(Ad, beta, Az[None], one[None])
        curvature = _move(batch, d, Ad, ops.lane_inner_products(d[None], r)[0], live)


def _steps(batch: InterleavedBatch, m: int) -> Iterator[Array]:
    """Yield the lanes that are live, before each step.

    CG needs the symmetric matrix itself, so row weights enter only the norms that it reports.
    """
    r, weights, live = batch.r, batch.row_weights, batch.norms > batch.goals
    if len(weights):
        r /= weights.astype(r.real.dtype)[:, None]
    while len(batch.trace) < m and live.any() and not batch.is_cancelled():
        yield live
    if len(weights):
        r *= weights.astype(r.real.dtype)[:, None]


def _move(batch: InterleavedBatch, d: Array, Ad: Array, rho: Array, live: Array) -> Array:
    """Step along d, for rho = d^H r, and update `live`. Returns the curvature d^H A d."""
    r, ops, weights, one = batch.r, batch.vectors, batch.row_weights, np.ones(batch.width)
    curvature: Array = ops.lane_inner_products(d[None], Ad)[0]
    alpha = ratio(rho, curvature, live & (curvature != 0))
    ops.lane_update(batch.y, one, d[None], alpha[None])
    norms = ops.lane_combine(r, one, Ad[None], -alpha[None])
    batch.norms = ops.lane_weighted_norms(r, weights, one) if len(weights) else norms
    batch.trace.append(batch.norms)
    batch.steps += live
    live &= (batch.norms > batch.goals) & (alpha != 0)
    return curvature


CG = Method(
    name="cg",
    run=cg,
    work_vectors=lambda m, columns: 3,
    vector_passes=lambda m: 13,
    traits=Trait.NEEDS_DEFINITE | Trait.INTERLEAVED | Trait.INTERNAL,
)

FLEXIBLE_CG = Method(
    name="flexible-cg",
    run=flexible_cg,
    work_vectors=lambda m, columns: 4,
    vector_passes=lambda m: 18,
    traits=CG.traits | Trait.FLEXIBLE,
    slowest_rate=6,
)
