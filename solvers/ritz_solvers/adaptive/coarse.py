"""The coarse level: its even-odd reduced operator, and the deflated solve with it."""

import threading
from typing import Self

import numpy as np

from ritz_solvers.adaptive.aggregates import Aggregates
from ritz_solvers.base.arrays import Array, Scratch
from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.base.progress import ProgressReporter
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.kernels.blocks import GROUP, BlockMatrix
from ritz_solvers.krylov.interleaved import InterleavedBatch
from ritz_solvers.krylov.method import Parameters
from ritz_solvers.krylov.methods.gmres_dr import gmres_dr
from ritz_solvers.krylov.methods.gmres_proj import GMRES_PROJ
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.operators import Operator, TransformedSystem

# A coarse solve gains this factor, unless so many cycles of GMRES(m)-Proj do not get there.
_RTOL, _M, _MOST_CYCLES = 0.15, 8, 4

# The subspace is left as it is once GMRES-DR has gained this factor, or has taken so many cycles.
_SUBSPACE_RTOL, _MOST_RESTARTS = 1e-12, 12


class _Hops:
    """The blocks of K that lead to the aggregates of one parity."""

    def __init__(self, aggregates: Aggregates, hops: Array, rows: slice) -> None:
        self._places, self._halo = aggregates.sources(rows)
        self._values, self._size, self._scratch = hops[rows], hops.shape[1], Scratch()
        groups = np.arange(count := self._size // GROUP, dtype=np.int32)
        own = count * np.arange(len(self._places), dtype=np.int32)[:, None] + groups
        others = np.where(self._places[..., None] < 0, -1, count * self._places[..., None] + groups)
        self._K = BlockMatrix(self._values, own, others.reshape(-1, 8 * count).astype(np.int32))

    def apply(self, x: Array, out: Array, factor: float = 1.0, y: Array | None = None) -> None:
        """out = y + factor K x, for x on the other parity."""
        if self._halo:
            x = self._with_ghosts(x.reshape(-1, self._size, x.shape[1])).reshape(-1, x.shape[1])
        self._K.apply(x, out, factor, y)

    def multiply_by(self, blocks: Array) -> None:
        """Multiply K from the right by a block for each aggregate of the other parity."""
        blocks = self._with_ghosts(blocks)
        by_direction = self._values.reshape(-1, self._size, 8, self._size)
        for direction, places in enumerate(self._places.T if len(blocks) else ()):
            by_direction[:, :, direction] = by_direction[:, :, direction] @ blocks[places]

    def _with_ghosts(self, own: Array) -> Array:
        if not self._halo:
            return own
        whole = self._scratch.of((len(own) + len(self._halo.wanted), *own.shape[1:]), own.dtype, 0)
        with self._halo.arriving(own) as ghosts:
            whole[: len(own)] = own
        whole[len(own) :] = ghosts
        return whole


class CoarseOperator(Operator):
    """The Schur complement 1 - K_eo K_oe of the coarse operator, on the even aggregates.

    The whole operator is (1 + K) T, where T is its diagonal blocks.
    """

    has_lanes = True

    def __init__(self, aggregates: Aggregates, inverse: Array, hops: Array) -> None:
        """`inverse` is T^-1, and `hops` is K as (aggregate, row, direction and column)."""
        self.inverse, self.hops = inverse, hops
        (count, size), even = inverse.shape[:2], aggregates.even_count
        self.n, self.dtype, self.vectors = even * size, np.dtype(np.complex128), aggregates.vectors
        own = np.arange(count * size // GROUP, dtype=np.int32).reshape(count, -1)
        self.T_inverse = BlockMatrix(inverse, own, own)
        self.K_eo = _Hops(aggregates, hops, slice(even))
        self.K_oe = _Hops(aggregates, hops, slice(even, count))
        self._scratch = threading.local()

    @classmethod
    def of(cls, aggregates: Aggregates, diagonal: Array, hops: Array) -> Self:
        """The operator with the blocks that `galerkin` gives. It takes `hops` over."""
        A = cls(aggregates, np.linalg.inv(diagonal), hops.reshape(*diagonal.shape[:2], -1))
        A.K_eo.multiply_by(A.inverse[aggregates.even_count :])
        A.K_oe.multiply_by(A.inverse[: aggregates.even_count])
        return A

    @property
    def entries(self) -> int:
        return int(self.hops.size)

    def apply(self, x: Array, out: Array) -> None:
        for vector, result in zip(np.atleast_2d(x), np.atleast_2d(out), strict=True):
            self.apply_lanes(vector[:, None], result[:, None])

    def apply_lanes(self, x: Array, out: Array) -> None:
        odd = vars(self._scratch).setdefault("of this thread", Scratch()).like(x, "odd")
        self.K_oe.apply(x, odd)
        self.K_eo.apply(odd, out, -1, x)


class CoarseSolver:
    """A rough solve on the coarse level, by GMRES-Proj over the stored eigenvectors."""

    def __init__(self, A: CoarseOperator, subspace: Eigenspace | None) -> None:
        self.A, self.subspace = A, subspace
        self._batches = threading.local()

    def solve(self, b: Array, out: Array) -> None:
        """Solve for interleaved coarse vectors. b is overwritten."""
        A, batch = self.A, self._batch_for(b)
        even, odd = b[: A.n], b[A.n :]
        A.K_eo.apply(odd, batch.r, -1, even)
        batch.y[:] = batch.d[:] = 0
        batch.norms = A.vectors.lane_norms(batch.r)
        goals = _RTOL * batch.norms
        for _ in range(_MOST_CYCLES):
            if (batch.norms > goals).any():
                batch.begin_cycle(goals, {Cancellation()})
                GMRES_PROJ.run(batch, Parameters(m=_M, right=self.subspace))
        batch.write_corrections(even)
        A.K_oe.apply(even, odd, -1, odd)
        A.T_inverse.apply(b, out)

    def _batch_for(self, b: Array) -> InterleavedBatch:
        batch: InterleavedBatch | None = getattr(self._batches, "latest", None)
        if batch is None or batch.dtype != b.dtype:
            batch = self._batches.latest = InterleavedBatch(
                TransformedSystem(self.A), None, self.subspace, b.dtype, GMRES_PROJ
            )
        if batch.width != b.shape[1]:
            batch.rearrange([], b.shape[1])
        return batch


def lowest_modes(A: CoarseOperator, k: int) -> Stepwise[Eigenspace | None]:
    """A deflation subspace of k vectors, by GMRES-DR on a random right-hand side."""
    m, subspace, b = 2 * k, None, A.vectors.random(1, A.n, A.dtype)
    limit = m + _MOST_RESTARTS * (m - k)
    state = IterationState.for_subspace(
        A, b, _SUBSPACE_RTOL, limit, Cancellation(), ProgressReporter()
    )
    while not state.status:
        subspace = gmres_dr(state, m, k, subspace, good_enough=lambda _: True)
        yield state.matvecs / limit
    return subspace
