"""Threshold ILU (Saad, 1994), after the scaling and ordering of a complete factorisation."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_solvers import direct
from ritz_solvers.base.stepwise import Stepwise, spanning
from ritz_solvers.direct.analysis import inverse
from ritz_solvers.direct.symmetry import csr_arrays
from ritz_solvers.kernels.factor import ilut_rows
from ritz_solvers.operators.csr_factor import BACKWARD, FORWARD, CsrFactor
from ritz_solvers.preconditioners.base import SetupError
from ritz_solvers.preconditioners.chain import FactorChain

_DROP, _FILL = 1e-4, 10

COPIES = 2 * _FILL + 3
"""Of the matrix, that the set-up holds at most."""


def ilut(A: Any) -> Stepwise[FactorChain]:
    """Entries under 1e-4 are dropped, and the factors have at most ten times A's entries."""
    try:
        scaled = yield from spanning(direct.scale(A, symmetric=False), 0.0, 0.1)
    except direct.SingularError:
        raise SetupError("ilut finds the matrix singular") from None
    ordering = yield from spanning(direct.minimum_degree(scaled), 0.1, 0.2)
    n, order = scaled.n, np.argsort(inverse(ordering.order)[ordering.graph.node_of], kind="stable")
    identity = sp.eye_array(n, format="csr", dtype=A.dtype)
    rows = sp.diags_array(scaled.row_scale[order]) @ identity[order]
    columns = sp.csr_array(sp.diags_array(scaled.column_scale) @ identity[order].T)
    B, room = csr_arrays(sp.csr_array(rows @ scaled.matrix @ columns)), _FILL * A.nnz + n
    indptr, middles = np.zeros(n + 1, np.int64), np.empty(n, np.int64)
    LU = indptr, np.empty(room, np.int32), np.empty(room, A.dtype)
    work, done = (np.zeros(n, A.dtype), np.full((3, n), -1, np.int32)), 0
    while done < n:
        yield 0.2 + 0.8 * done / n
        done = ilut_rows(B, LU, middles, *work, _DROP, _FILL, done)
    both = sp.csr_array((LU[2][: indptr[-1]], LU[1][: indptr[-1]], indptr), (n, n))
    first = rows @ (identity - scaled.coupling)[scaled.rows]
    solves = (
        CsrFactor.solving(both, FORWARD, None),
        CsrFactor.solving(both, BACKWARD, LU[2][middles]),
    )
    return FactorChain([CsrFactor.of(first), *solves, CsrFactor.of(columns)])
