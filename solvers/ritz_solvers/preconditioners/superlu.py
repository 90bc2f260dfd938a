"""Threshold ILU and complete LU, by SuperLU, and what the latter would cost."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu, splu

from ritz_solvers.arrays import Array, Reals
from ritz_solvers.kernels.factor import cholesky_counts
from ritz_solvers.operators.rows import BACKWARD, FORWARD, Rows
from ritz_solvers.preconditioners.base import SetupError
from ritz_solvers.preconditioners.passes import Factors

# What SuperLU manages on one core of an ordinary machine. Only the order of magnitude matters.
_FLOPS_A_SECOND = 6e9
_ENTRIES_A_SECOND = 1e7


def lu(A: Any) -> Factors:
    return _factors(A, "lu", splu)


def ilut(A: Any) -> Factors:
    return _factors(A, "ilut", spilu, drop_tol=1e-4, fill_factor=10)


@dataclass(frozen=True)
class Fill:
    entries: int
    seconds: float


def estimated_fill(A: Any, most: int) -> Fill:
    """Of `lu`, if it keeps to the diagonal, from its ordering alone. It may stop past `most`."""
    B = _prepared(A)[0]
    pattern = sp.csc_array((np.full(B.nnz, 1e-12), B.indices, B.indptr), B.shape)
    # SciPy has no ordering of its own, but this incomplete factor of a near-identity is free.
    order = spilu(pattern + sp.eye_array(B.shape[0], format="csc"), 1, 1, **_strategy(B)).perm_c
    order = np.argsort(order)
    graph = sp.csr_array(pattern + pattern.T)[order][:, order]
    counts = cholesky_counts(graph.indptr.astype(np.int64), graph.indices.astype(np.int32), most)
    entries, flops = 2 * int(counts.sum()), 2 * float((counts.astype(float) ** 2).sum())
    flops *= 4 if A.dtype.kind == "c" else 1
    return Fill(entries, flops / _FLOPS_A_SECOND + entries / _ENTRIES_A_SECOND)


def least_fill(A: Any) -> int:
    """A quick, low guess for a mesh: a few dense blocks the size of its widest cross-section."""
    graph = sp.csr_array(abs(A) + abs(A.T))
    place = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    rows, columns = graph.nonzero()
    return (
        10 * int(np.percentile(np.abs(place[rows] - place[columns]), 90)) ** 2 if len(rows) else 0
    )


def _factors(A: Any, name: str, factorise: Any, **options: Any) -> Factors:
    """With P_r B P_c = L U, the inverse is C P_c U^-1 L^-1 P_r R."""
    B, R, C = _prepared(A)
    try:
        f = factorise(B, **options, **_strategy(B))
    except RuntimeError:
        raise SetupError(f"{name} finds the matrix singular") from None
    identity = sp.eye_array(len(C), format="csr", dtype=A.dtype)
    U = f.U
    return Factors(
        [
            Rows.of(identity[f.perm_r].T @ R),
            Rows.solving(f.L, FORWARD, None),
            Rows.solving(U, BACKWARD, U.diagonal()),
            Rows.of(sp.diags_array(C) @ identity[f.perm_c]),
        ]
    )


def _prepared(A: Any) -> tuple[Any, Any, Reals]:
    """B = R A C, with large entries on its diagonal and no entry much above 1."""
    rows = _inverse_power_of_two(abs(A).max(axis=1).toarray())
    B = sp.diags_array(rows) @ A
    columns = _inverse_power_of_two(abs(B).max(axis=0).toarray())
    B, R = sp.csr_array(B @ sp.diags_array(columns)), sp.diags_array(rows, format="csr")
    if not B.diagonal().all():
        order = _heavy_diagonal(B)
        B, R = B[order], R[order]
    return sp.csc_array(B), R, columns


def _heavy_diagonal(B: Any) -> Array:
    """The order of the rows that makes the diagonal's product largest."""
    weights = abs(B)
    weights.eliminate_zeros()
    weights.data = 32 - np.floor(
        16 * np.log2(weights.data)
    )  # whole numbers: others can make it cycle
    try:
        rows, columns = csgraph.min_weight_full_bipartite_matching(weights)
    except ValueError:
        raise SetupError("the matrix's pattern makes it singular") from None
    order: Array = rows[np.argsort(columns)]
    return order


def _inverse_power_of_two(sizes: Reals) -> Reals:
    powers: Reals = np.ldexp(1.0, np.clip(-np.frexp(sizes)[1], -1000, 1000))
    return powers


def _strategy(B: Any) -> dict[str, Any]:
    """An ordering for the symmetrised pattern, which pivots leave only when they must."""
    options = {"SymmetricMode": True}
    return {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.001, "options": options}
