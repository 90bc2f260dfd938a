"""The shifted operator A - sigma I."""

from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.operators.base import Operator, RowWeights


class Shifted(Operator):
    """A - shift I, for a `shift` that may be changed.

    With a complex `dtype` over a real matrix, each application takes two matvecs.
    """

    def __init__(self, A: Operator, shift: complex, dtype: np.dtype[Any]) -> None:
        self._A, self.shift, self.vectors = A, shift, A.vectors
        self.n, self.dtype = A.n, dtype
        self.cost = A.cost if dtype == A.dtype else 2 * A.cost

    @property
    def row_weights(self) -> RowWeights | None:
        return self._A.row_weights

    def apply(self, x: Array, out: Array) -> None:
        if self.dtype == self._A.dtype:
            self._A.apply(x, out)
        else:
            for vector, result in zip(np.atleast_2d(x), np.atleast_2d(out), strict=True):
                parts, products = np.array([vector.real, vector.imag]), np.empty((2, self.n))
                self._A.apply(parts, products)
                result.real, result.imag = products
        if self.shift:
            out -= (self.shift if self.shift.imag else self.shift.real) * x


def shifted(H: Array, shift: complex) -> Array:
    """The H of A - shift I, if A V_j = V H. A real H stays real if it can."""
    difference: Array = H - (shift if shift.imag else shift.real) * np.eye(*H.shape)
    return difference
