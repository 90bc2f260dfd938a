"""What can be said of multigrid for a matrix without setting it up."""

from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.preconditioners.multigrid.pieces import WORK

_ROWS = 400


def sampled(length: int, most: int) -> Array:
    """Indices below `length`: all of them, or `most` random ones that are the same in every run."""
    if length <= most:
        return np.arange(length)
    return np.sort(np.random.default_rng(0).integers(length, size=most))


def suits_multigrid(A: Any) -> bool:
    """Whether a sample of A's rows looks like scalar diffusion or mild convection-diffusion.

    Rows that the diagonal dominates, such as those of boundary values, are passed over.
    """
    rows = sampled(A.shape[0], _ROWS)
    diagonal = A[rows, rows]
    if not diagonal.all():
        return False
    sample = A[rows].tocoo()
    k, i, j = sample.row, rows[sample.row], sample.col
    with np.errstate(all="ignore"):
        entries = np.where(i == j, 0, sample.data / diagonal[k])
        coupled = np.bincount(k, abs(entries)) > 0.1
        if not coupled.any():
            return False

        def row_sums(terms: Array) -> Array:
            return np.bincount(k, terms)[coupled]

        # Interpolation assumes that rows sum to about zero. Sums below zero mean waves.
        sums = 1 + row_sums(entries.real)
        if not np.median(np.hypot(sums, row_sums(entries.imag))) < 0.1 or np.median(sums) < -1e-4:
            return False
        # Couplings of the diagonal's sign are small even in P2, but not in elasticity or curl-curl.
        positive = np.maximum(entries.real, 0)
        if np.median(row_sums(positive)) > 0.75:
            return False
        # In a system with interleaved components, the couplings to the others cancel.
        for components in (2, 3):
            others = entries.real * ((i - j) % components != 0)
            if np.mean(abs(row_sums(others)) < 1e-8 * row_sums(abs(others))) > 0.5:
                return False
        # Where convection reverses a coupling's sign by much, Gauss-Seidel diverges.
        if len(at := np.flatnonzero(positive)):
            positive[at] *= (A[j[at], i[at]] / A[j[at], j[at]]).real < 0
        return bool(np.median(row_sums(positive)) < 0.3)


def peak_bytes(A: Any) -> int:
    """An estimate of the most memory that `amg` holds at once, its result included and A not."""
    # Each entry is in a smoother and has a share of the coarse levels. Each row has its transfers.
    value = A.dtype.itemsize
    return int((4 + value) * (1.5 * A.nnz + 14 * A.shape[0] + WORK))
