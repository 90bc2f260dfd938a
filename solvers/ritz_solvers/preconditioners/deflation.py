"""The eigenvector preconditioner of Burrage and Erhel (1998)."""

import numpy as np
import scipy.linalg

from ritz_solvers.base.arrays import Array, Scratch
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.operators.vectors import VectorOps
from ritz_solvers.preconditioners.base import Preconditioner


class Deflation(Preconditioner):
    """M^-1 = I + U (lambda T^-1 - I) U^H, with T = U^H A U, for one column in double precision.

    It moves the eigenvalues that belong to U out to lambda, the dominant one.
    """

    def __init__(self, subspace: Eigenspace, vectors: VectorOps) -> None:
        self._vectors = vectors
        self._U, T = subspace.V[: subspace.k], subspace.H[: subspace.k]
        self._change = scipy.linalg.pinv(T / subspace.dominant, atol=1e-14) - np.eye(subspace.k)

    def apply(self, x: Array, out: Array, scratch: Scratch) -> None:
        out[:] = x
        c = self._change @ self._vectors.inner_products(self._U, x[:, 0])
        self._vectors.add_combination(self._U, c, out[:, 0])
