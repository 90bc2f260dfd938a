"""The eigenvector preconditioner of Burrage and Erhel (1998)."""

import numpy as np
import scipy.linalg

from ritz_solvers.arrays import Array, Scratch
from ritz_solvers.kernels import dense
from ritz_solvers.preconditioners.base import Preconditioner
from ritz_solvers.spaces import Eigenspace


class Deflation(Preconditioner):
    """M^-1 = I + U (lambda T^-1 - I) U^H, with T = U^H A U, for one column in double precision.

    It moves the eigenvalues that belong to U out to lambda, the dominant one.
    """

    def __init__(self, space: Eigenspace) -> None:
        self._U, T = space.V[: space.k], space.H[: space.k]
        self._change = scipy.linalg.pinv(T / space.dominant, atol=1e-14) - np.eye(space.k)

    def apply(self, x: Array, out: Array, scratch: Scratch) -> None:
        out[:] = x
        c = self._change @ dense.inner_products(self._U, x[:, 0])
        dense.add_combination(self._U, c, out[:, 0])
