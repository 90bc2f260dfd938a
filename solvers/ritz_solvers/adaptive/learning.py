"""Finds the test vectors: mixtures of the lowest modes, which are alike on any small box."""

import numpy as np
import xxhash

from ritz_solvers.adaptive.aggregates import Aggregates
from ritz_solvers.adaptive.basis import LANES, Basis, empty_values, insert, orthonormalised
from ritz_solvers.adaptive.cycle import plain_cycle
from ritz_solvers.base.arrays import Array, Reals, Scratch, aligned
from ritz_solvers.base.stepwise import Stepwise, spanning
from ritz_solvers.operators.wilson import Stencil, StencilOperator


def smoother(A: StencilOperator, steps: int) -> Reals:
    """Step lengths for Richardson's iteration: those that minimise a random residual in turn."""
    r, lengths, ops = A.vectors.random(1, A.n, A.dtype)[0], [], A.vectors
    product = np.empty_like(r)
    for _ in range(steps):
        A.apply(r, product)
        lengths.append(ops.dot(product, r).real / (ops.dot(product, product).real or 1))
        ops.update(r, -lengths[-1], product)
    return np.array(lengths)


def smoothed_basis(
    A: StencilOperator, step_lengths: Reals, size: int, sweeps: int
) -> Stepwise[Basis]:
    """A basis from random vectors, of which the smoother has left little but the low modes."""
    aggregates, rng = Aggregates(A.stencil), np.random.default_rng(0x52495A + A.vectors.rank)
    values = empty_values(aggregates, size)
    x = aligned((A.n, LANES), values.dtype)
    for first in range(0, size, LANES):
        rng.random(dtype=np.float32, out=x.view(np.float32))
        x -= 0.5 + 0.5j
        for sweep in range(sweeps):
            for omega in step_lengths.tolist():
                A.relax(x, None, omega)
            _normalise(A, x)
            yield 0.9 * (first + LANES * sweep / sweeps) / size
        insert(values, aggregates, first, A.on_all_sites(x))
    return (yield from spanning(orthonormalised(aggregates, values, signature(A.stencil)), 0.9, 1))


def improved(
    A: StencilOperator, basis: Basis, step_lengths: Reals, values: Array
) -> Stepwise[Basis]:
    """The basis after a step of inverse iteration by its own cycle. `values` is overwritten."""
    cycle = yield from spanning(plain_cycle(A, basis, step_lengths), 0.0, 0.5)
    P, scratch = basis.prolongation(to_even=A.is_reduced), Scratch()
    b, batches = aligned((A.n, LANES), values.dtype), []
    for first in range(0, basis.size, LANES):
        P.apply(basis.test_vectors[:, first : first + LANES].copy(), b)
        cycle.apply(b, x := aligned(b.shape, b.dtype), scratch)
        _normalise(A, x)
        batches.append(x)
        yield 0.5 + 0.3 * first / basis.size
    for number, x in enumerate(batches):
        insert(values, basis.aggregates, number * LANES, A.on_all_sites(x))
        yield 0.8
    work = orthonormalised(basis.aggregates, values, signature(A.stencil))
    return (yield from spanning(work, 0.8, 1.0))


def signature(stencil: Stencil) -> Array:
    """The extents, a checksum of the gauge field, and kappa, as numbers that can be stored."""
    checksum = xxhash.xxh32_intdigest(stencil.table(np.dtype(complex)).links.data)
    return np.array([*stencil.shape, stencil.vectors.total(checksum), stencil.kappa])


def _normalise(A: StencilOperator, x: Array) -> None:
    norms = A.vectors.lane_norms(x)
    A.vectors.lane_update(x, 1 / norms, x[None], np.zeros((1, len(norms))))
