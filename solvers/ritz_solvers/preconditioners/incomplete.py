"""Jacobi and ILU(0)."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_solvers.arrays import Array
from ritz_solvers.kernels import factor
from ritz_solvers.operators.rows import BACKWARD, FORWARD, Rows
from ritz_solvers.preconditioners.base import SetupError
from ritz_solvers.preconditioners.passes import Factors


def jacobi(A: Any) -> Factors:
    return Factors([Rows.of(sp.diags_array(1 / full_diagonal(A, "jacobi")))])


def ilu0(A: Any) -> Factors:
    full_diagonal(A, "ilu0")
    A = A if A.has_sorted_indices else A.sorted_indices()
    LU = sp.csr_array((A.data.copy(), A.indices, A.indptr), A.shape)
    row = factor.ilu0(LU.indptr.astype(np.int64), LU.indices.astype(np.int32, copy=False), LU.data)
    if row >= 0:
        raise SetupError(f"ilu0 meets a zero pivot in row {row}", "try ilut or lu")
    return Factors([Rows.solving(LU, FORWARD, None), Rows.solving(LU, BACKWARD, LU.diagonal())])


def full_diagonal(A: Any, name: str) -> Array:
    diagonal: Array = A.diagonal()
    if not diagonal.all():
        row = np.flatnonzero(diagonal == 0)[0]
        raise SetupError(f"{name} needs a diagonal with no zero, as in row {row}", "try ilut or lu")
    return diagonal
