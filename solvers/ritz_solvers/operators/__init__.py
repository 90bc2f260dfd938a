"""The matrices that the methods multiply with."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ritz_solvers.operators.base import Operator
from ritz_solvers.operators.csr import CsrOperator
from ritz_solvers.operators.linear import WrappedOperator

__all__ = ["CsrOperator", "Operator", "as_operator"]


def as_operator(A: Any) -> Operator:
    """An operator for any SciPy sparse matrix, LinearOperator or dense array."""
    if isinstance(A, Operator):
        return A
    if isinstance(A, LinearOperator):
        return WrappedOperator(A)
    return CsrOperator.from_matrix(A if sp.issparse(A) else np.asarray(A))
