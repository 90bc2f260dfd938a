"""Threshold ILU (Saad, 1994), after the scaling and ordering of a complete factorisation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_solvers import direct
from ritz_solvers.base.stepwise import Stepwise, spanning
from ritz_solvers.direct.analysis import inverse
from ritz_solvers.direct.symmetry import csr_arrays
from ritz_solvers.kernels.factor import ilut_rows
from ritz_solvers.operators import Operator
from ritz_solvers.operators.csr_factor import BACKWARD, FORWARD, CsrFactor
from ritz_solvers.preconditioners.base import SetupError
from ritz_solvers.preconditioners.chain import ChainFactory, FactorChain


@dataclass(frozen=True)
class Ilut(ChainFactory):
    """An incomplete LU factorisation that keeps the largest entries."""

    drop: float = 1e-4
    """Entries of the scaled factors that are smaller than this are dropped."""
    fill: int = 10
    """The factors have at most this many times the matrix's entries."""

    name = "ilut"
    set_up_steps = 500

    def build(self, A: Operator) -> Stepwise[FactorChain]:
        return _ilut(self.as_csr(A).to_scipy(), self.drop, self.fill)

    def peak_bytes(self, A: Operator) -> int:
        item = A.dtype.itemsize
        return (2 * self.fill + 3) * (item + 4) * A.entries + 8 * A.n * item


def _ilut(A: Any, drop: float, fill: int) -> Stepwise[FactorChain]:
    try:
        scaled = yield from spanning(direct.scale(A, symmetric=False), 0.0, 0.1)
    except direct.SingularError:
        raise SetupError("ilut finds the matrix singular") from None
    ordering = yield from spanning(direct.minimum_degree(scaled), 0.1, 0.2)
    n, order = scaled.n, np.argsort(inverse(ordering.order)[ordering.graph.node_of], kind="stable")
    identity = sp.eye_array(n, format="csr", dtype=A.dtype)
    rows = sp.diags_array(scaled.row_scale[order]) @ identity[order]
    columns = sp.csr_array(sp.diags_array(scaled.column_scale) @ identity[order].T)
    B, room = csr_arrays(sp.csr_array(rows @ scaled.matrix @ columns)), fill * A.nnz + n
    indptr, middles = np.zeros(n + 1, np.int64), np.empty(n, np.int64)
    LU = indptr, np.empty(room, np.int32), np.empty(room, A.dtype)
    work, done = (np.zeros(n, A.dtype), np.full((3, n), -1, np.int32)), 0
    while done < n:
        yield 0.2 + 0.8 * done / n
        done = ilut_rows(B, LU, middles, *work, drop, fill, done)
    both = sp.csr_array((LU[2][: indptr[-1]], LU[1][: indptr[-1]], indptr), (n, n))
    first = rows @ (identity - scaled.coupling)[scaled.rows]
    solves = (
        CsrFactor.solving(both, FORWARD, None),
        CsrFactor.solving(both, BACKWARD, LU[2][middles]),
    )
    return FactorChain([CsrFactor.of(first), *solves, CsrFactor.of(columns)])
