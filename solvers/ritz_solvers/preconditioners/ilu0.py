"""Jacobi and ILU(0)."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array
from ritz_solvers.kernels import factor
from ritz_solvers.operators.csr_factor import BACKWARD, FORWARD, CsrFactor
from ritz_solvers.preconditioners.base import SetupError
from ritz_solvers.preconditioners.chain import FactorChain


def jacobi(A: Any) -> FactorChain:
    return FactorChain([CsrFactor.of(sp.diags_array(1 / full_diagonal(A, "jacobi")))])


def ilu0(A: Any) -> FactorChain:
    full_diagonal(A, "ilu0")
    A = A if A.has_sorted_indices else A.sorted_indices()
    LU = sp.csr_array((A.data.copy(), A.indices, A.indptr), A.shape)
    row = factor.ilu0(LU.indptr.astype(np.int64), LU.indices.astype(np.int32, copy=False), LU.data)
    if row >= 0:
        raise SetupError(f"ilu0 meets a zero pivot in row {row}", "try ilut or lu")
    return FactorChain(
        [CsrFactor.solving(LU, FORWARD, None), CsrFactor.solving(LU, BACKWARD, LU.diagonal())]
    )


def full_diagonal(A: Any, name: str) -> Array:
    diagonal: Array = A.diagonal()
    if not diagonal.all():
        row = np.flatnonzero(diagonal == 0)[0]
        raise SetupError(f"{name} needs a diagonal with no zero, as in row {row}", "try ilut or lu")
    return diagonal
