"""A SciPy LinearOperator as an operator."""

from typing import Any

import numpy as np

from ritz_solvers.arrays import Array, double_type
from ritz_solvers.errors import MatrixError
from ritz_solvers.operators.base import Operator, order_of


class WrappedOperator(Operator):
    def __init__(self, A: Any) -> None:
        self.n = order_of(A.shape)
        self.dtype = double_type(np.dtype(A.dtype))
        self._A = A

    def apply(self, x: Array, out: Array) -> None:
        product = self._A.matvec(x) if x.ndim == 1 else self._A.matmat(x.T).T
        if np.iscomplexobj(product) and self.dtype.kind != "c":
            raise MatrixError("the operator's dtype is real, but its product is complex")
        out[...] = product
