"""Smoothed aggregation (Vanek, Mandel and Brezina, 1996): coarse spaces from near-null vectors."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array, random_vectors
from ritz_solvers.kernels.aggregate import aggregate, couplings, times_blocks
from ritz_solvers.preconditioners.base import SetupError
from ritz_solvers.preconditioners.multigrid import pieces
from ritz_solvers.preconditioners.multigrid.pieces import Steps, row_pointer, unsigned

# A coupling between nodes is strong above this share of the mean of their diagonal blocks.
_THRESHOLD = 0.02

# On an aggregate, a direction of the near-null vectors counts if it has this share of the largest.
_INDEPENDENT = 1e-10

_POWER_STEPS = 10


@dataclass(frozen=True, eq=False)
class Aggregates:
    """What coarsening a level takes, whatever its near-null vectors."""

    A: Any
    numbers: Array
    """Each unknown's aggregate, or -1."""
    sizes: Array
    """The sizes of the diagonal's entries."""
    damping: Array
    """The weights of the Jacobi step that smooths the prolongation."""

    @classmethod
    def of(cls, A: Any, diagonal: Array, nodes: Array) -> Steps["Aggregates"]:
        """Aggregate nodes, by the Frobenius norms of the blocks between them."""
        sizes = np.where(np.isfinite(diagonal), abs(diagonal), 1)
        starts, others, squares = couplings(*unsigned(A), sizes, nodes, np.argsort(nodes))
        yield
        own = np.sqrt(np.maximum(sp.csr_array((squares, others, starts)).diagonal(), 1))
        strengths = np.sqrt(squares / own[others] / np.repeat(own, np.diff(starts)))
        numbers = aggregate(starts, others, strengths, _THRESHOLD)[nodes]
        if numbers.max() < 0:
            raise SetupError("amg finds no coarse level for this matrix")
        return cls(A, numbers, sizes, 4 / 3 / (yield from _spectral_radius(A, diagonal)) / diagonal)

    @property
    def mean_size(self) -> float:
        return float(np.count_nonzero(self.numbers >= 0) / (self.numbers.max() + 1))

    def coarsen(self, B: Array, width: int) -> Steps[tuple[Any, Any, Any, Array]]:
        """The restriction, the prolongation, the coarse matrix, and the coarse near-null columns.

        Each aggregate gets `width` unknowns: the directions that the columns B have most of there.
        """
        T, coarse_B = yield from _tentative(self.numbers, B, np.sqrt(self.sizes)[:, None], width)
        P = yield from _product(self.A, T)
        owners = np.repeat(np.arange(len(B), dtype=np.int32), np.diff(P.indptr))
        P.data *= -self.damping[owners, None, None]
        own = P.indices == self.numbers[owners]  # A T has T's blocks, as A has its diagonal
        P.data[own] += T.data[owners[own]]
        del T, owners, own
        AP = yield from _product(self.A, P)
        P = P.tocsr()
        yield
        R = P.T.tocsr().conj(copy=False)
        return R, P, (yield from _product(R, AP)).tocsr(), coarse_B


def _tentative(aggregates: Array, B: Array, scale: Array, width: int) -> Steps[tuple[Any, Array]]:
    """T and the coarse B. On each aggregate `scale` T is orthonormal, and T B_coarse is near B."""
    (n, k), order = B.shape, np.argsort(aggregates, kind="stable")
    ends = np.cumsum(np.bincount(aggregates + 1))
    Q, coarse = np.zeros((n, 1, width), B.dtype), np.zeros((len(ends) - 1, width, k), B.dtype)
    for number, (low, high) in enumerate(pairwise(ends)):
        rows = order[low:high]
        U, values, Vh = np.linalg.svd(B[rows] * scale[rows], full_matrices=False)
        rank = np.count_nonzero(values[:width] > _INDEPENDENT * values[0])
        Q[rows, 0, :rank] = U[:, :rank] / scale[rows]
        coarse[number, :rank] = values[:rank, None] * Vh[:rank]
        if number % 500 == 0:
            yield
    pattern = np.maximum(aggregates, 0), np.arange(n + 1, dtype=np.int32)
    return sp.bsr_array((Q, *pattern), (n, width * len(coarse))), coarse.reshape(-1, k)


def _spectral_radius(A: Any, diagonal: Array) -> Steps[float]:
    """The spectral radius of D^-1 A, by the power method, with 5% added."""
    x, radius = random_vectors(1, len(diagonal), A.dtype)[0], 1.0
    for _ in range(_POWER_STEPS):
        x = A @ x / diagonal
        radius = float(np.linalg.norm(x)) or 1.0
        x /= radius
        yield
    return 1.05 * radius


def _product(A: Any, P: Any) -> Steps[Any]:
    """A P, for A in CSR form. P and the result have blocks of one row."""
    width, (indptr, indices, blocks) = P.blocksize[1], unsigned(P)
    factors = unsigned(A), (indptr, indices, blocks.reshape(-1, width))
    places, lengths = np.full(P.shape[1] // width, -1, np.int32), np.empty(A.shape[0], np.int32)
    size = pieces.WORK // width + 2 * len(places)
    room = np.empty(size, np.int32), np.empty((size, width), A.dtype)
    start, parts = 0, []
    while start < len(lengths):
        stop = times_blocks(*factors, places, lengths, *room, 2 * pieces.WORK, start)
        parts.append([array[: lengths[start:stop].sum()].copy() for array in room])
        start = stop
        yield
    columns, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return sp.bsr_array((values[:, None], columns, row_pointer(lengths)), (start, P.shape[1]))
