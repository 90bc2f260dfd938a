"""The eigenvector preconditioner of Burrage and Erhel (1998)."""

import numpy as np
import scipy.linalg

from ritz_solvers.arrays import Array
from ritz_solvers.kernels import dense
from ritz_solvers.operators.base import Form, Operator


class Deflated(Operator):
    """A M^-1, where M^-1 = I + U (lambda T^-1 - I) U^H and T = U^H A U.

    It moves the eigenvalues that belong to U out to lambda, the dominant one.
    """

    def __init__(self, A: Operator, U: Array, T: Array, dominant: complex) -> None:
        self.n, self.dtype = A.n, A.dtype
        self._A, self._U = A, U
        self._change = scipy.linalg.pinv(T / dominant, atol=1e-14) - np.eye(len(T))
        self._scratch = np.empty((1, A.n), A.dtype)

    def precondition(self, y: Array) -> None:
        """Each row of y becomes M^-1 y."""
        dense.add_combinations(self._U, self._change @ dense.block_inner_products(self._U, y), y)

    def apply(self, x: Array, out: Array) -> None:
        self._scratch[0] = x
        self.precondition(self._scratch)
        self._A.apply(self._scratch[0], out)


class DeflatedForm(Form):
    """Another form, with the deflation on its right."""

    A: Deflated

    def __init__(self, inner: Form, U: Array, T: Array, dominant: complex) -> None:
        super().__init__(Deflated(inner.A, U, T, dominant))
        self._inner, self.extra_matvecs = inner, inner.extra_matvecs

    def reduce(self, r: Array) -> Array:
        return self._inner.reduce(r)

    def expand(self, y: Array, r: Array) -> Array:
        y = y.copy()
        self.A.precondition(y)
        return self._inner.expand(y, r)
