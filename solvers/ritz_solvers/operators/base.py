"""What a method needs of a matrix."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ritz_solvers.arrays import Array
from ritz_solvers.errors import MatrixError


class Operator(ABC):
    """A square matrix of order n, of type float64 or complex128."""

    n: int
    dtype: np.dtype[Any]
    small_csr: tuple[Array, Array, Array] | None = None
    """The kernels' arrays, if this is a CSR matrix that is too small to share among cores."""

    @abstractmethod
    def apply(self, x: Array, out: Array) -> None:
        """out = A x, for one contiguous vector of the operator's type or for each row of `x`."""


def order_of(shape: tuple[int, ...]) -> int:
    """The order of a matrix of this shape, which must be square and not empty."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise MatrixError(f"the matrix must be square, but its shape is {shape}")
    if shape[0] == 0:
        raise MatrixError("the matrix is empty")
    return int(shape[0])
