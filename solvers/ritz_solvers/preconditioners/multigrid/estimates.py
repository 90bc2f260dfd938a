"""What can be said of multigrid for a matrix without setting it up."""

from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.preconditioners.multigrid.pieces import WORK

_ROWS = 400
_MOST_COMPONENTS = 6

# The share of their columns that two rows of a node have in common. Some entries happen to cancel.
_ALIKE = 0.55

# No vertex of a continuous scalar element has so much in common with a neighbour.
_TWINS = 0.8


def sampled(length: int, most: int) -> Array:
    """Indices below `length`: all of them, or `most` random ones that are the same in every run."""
    if length <= most:
        return np.arange(length)
    return np.sort(np.random.default_rng(0).integers(length, size=most))


def components(A: Any) -> Array | None:
    """Each unknown's component, if they are interleaved or in blocks of one length; or None.

    A constant in one component exerts no force on the others, so in most rows of a system the
    couplings to each other component cancel.
    """
    n, rows = A.shape[0], sampled(A.shape[0], _ROWS)
    sample = A[rows].tocoo()
    k, i, j = sample.row, rows[sample.row], sample.col
    entries = sample.data.real / np.maximum(np.bincount(k, abs(sample.data)), 1e-300)[k]
    found, most = None, 0.0
    for count in (count for count in range(2, _MOST_COMPONENTS + 1) if n % count == 0):
        for step in 1, n // count:
            others = entries * (j // step % count != i // step % count)
            sums = np.bincount(count * k + j // step % count, others, count * len(rows))
            sizes = np.bincount(k, abs(others), len(rows))
            cancels = abs(sums).reshape(-1, count).sum(axis=1) < 1e-8 * sizes
            # More components must explain more, as halves of blocks cancel too.
            if cancels.mean() > 0.5 and sizes[cancels].sum() > 1.1 * most:
                found, most = (step, count), sizes[cancels].sum()
    return None if found is None else np.arange(n) // found[0] % found[1]


def is_system(A: Any) -> bool:
    """Whether there are several unknowns at a node: most rows then have a near twin in pattern."""
    if components(A) is not None:
        return True
    return _likeness(A, sampled(A.shape[0], _ROWS // 10)) > _ALIKE


def is_plane_system(A: Any) -> bool:
    """Whether rows that pass for diffusion's are a system's, as in shuffled plane elasticity.

    Scalar elements of high order have twins too, but not at the vertices, whose rows are longest.
    """
    rows = sampled(A.shape[0], _ROWS)
    longest = rows[np.argsort(np.diff(A.indptr)[rows], kind="stable")[-_ROWS // 40 :]]
    sample = A[longest].tocoo()
    positive = np.maximum((sample.data / A[longest, longest][sample.row]).real, 0)
    has_both_signs = bool(np.median(np.bincount(sample.row, positive)) > 1.1)  # the diagonal is 1
    return has_both_signs and _likeness(A, longest) > _TWINS


def _likeness(A: Any, rows: Array) -> float:
    """The share of its columns that a typical one of these rows has in common with a neighbour."""
    lengths, likenesses = np.diff(A.indptr), []
    for i in rows:
        own = A.indices[A.indptr[i] : A.indptr[i + 1]]
        others = own[own != i][:_ROWS]
        around = A[others].tocoo()
        shared = np.bincount(around.row, np.isin(around.col, own), len(others))
        likenesses.append(np.max(shared / (len(own) + lengths[others] - shared), initial=0))
    return float(np.median(likenesses))


def suits_multigrid(A: Any, cut_off: Array | None = None) -> bool:
    """Whether a sample of A's rows looks like scalar diffusion or mild convection-diffusion.

    Rows that the diagonal dominates, such as those of boundary values, are passed over. If A is
    a block of a larger matrix, `cut_off` is the sum of the rest of each row.
    """
    rows = sampled(A.shape[0], _ROWS)
    diagonal = A[rows, rows] + (0 if cut_off is None else cut_off[rows])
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
        if components(A) is not None:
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
