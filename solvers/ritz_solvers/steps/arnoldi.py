"""The Arnoldi relation, in the one general form that all the GMRES variants need."""

import numpy as np

from ritz_solvers.arrays import Array
from ritz_solvers.harmonic import restart_basis
from ritz_solvers.kernels import dense
from ritz_solvers.spaces import Eigenspace
from ritz_solvers.steps.orthogonalise import GramSchmidt
from ritz_solvers.system import System


class Arnoldi:
    """An orthonormal basis V with A V_j = V_{j+q} H.

    The first j vectors span the search space. The q after them, not yet multiplied, are the
    frontier. Plain GMRES has q = 1. A block has a frontier vector for each independent residual,
    and a stored space brings its own.
    """

    def __init__(self, system: System, m: int, frontier: int = 0, *, lasting: bool = False) -> None:
        """Room for m search vectors, and for `frontier` vectors beside the residuals.

        A `lasting` basis outlives its cycle, and is kept orthogonal to rounding. Otherwise five
        digits are enough, since a restart forgets the error.
        """
        n, dtype = system.A.n, system.A.dtype
        self.m = min(m, n)
        capacity = min(self.m + frontier, n) + 2 * len(system.b)
        self._V = np.empty((capacity, n), dtype)  # rows cost memory only once they are written
        self._columns = np.zeros((self.m, capacity), dtype)
        self._gram_schmidt = GramSchmidt(0.0 if lasting else 1e-5)
        self.j = self.size = 0

    @property
    def V(self) -> Array:
        return self._V[: self.size]

    @property
    def H(self) -> Array:
        return self._columns[: self.j, : self.size].T

    @property
    def capacity(self) -> int:
        return len(self._V)

    def clear(self) -> None:
        self._set(np.zeros((0, 0)))
        self._gram_schmidt.reset()

    def load(self, space: Eigenspace) -> None:
        self._V[: len(space.V)] = space.V
        self._set(space.H)

    def include(self, vectors: Array) -> Array:
        """Put what V lacks of the vectors on the frontier. Returns c with vectors = V c."""
        c = np.zeros((self.capacity, len(vectors)), self._V.dtype)
        for i, vector in enumerate(vectors):
            self._V[self.size] = vector
            self._append(c[:, i])
        return c

    def extend(self, system: System) -> Array:
        """One Arnoldi step on the first frontier vector. Returns the new column of H."""
        system.multiply(self._V[self.j], self._V[self.size])
        column: Array = self._columns[self.j]
        self._append(column)
        self.j += 1
        return column[: self.size]

    def turn_frontier(self, Q: Array) -> None:
        """Change the frontier's basis by a unitary matrix."""
        frontier = slice(self.j, self.size)
        dense.recombine(self._V[frontier], Q)
        self._columns[: self.j, frontier] = self._columns[: self.j, frontier] @ Q.conj()

    def deflated_restart(self, k: int, residuals: Array) -> None:
        """Shrink the search space to k harmonic Ritz vectors, keeping the residuals in V."""
        if not self.H.any() or not np.isfinite(self.H).all():
            self.clear()
            return
        P, H = restart_basis(self.H, k, most=self.m - 1, residuals=residuals)
        dense.recombine(self.V, P)
        self._set(H)

    def _append(self, coefficients: Array) -> None:
        """Orthogonalise the vector after the basis, and add it to the frontier if it is new."""
        size = self.size
        coefficients[:size], beta = self._gram_schmidt(self._V[:size], self._V[size])
        if beta:
            coefficients[size] = beta
            self.size += 1

    def _set(self, H: Array) -> None:
        self._columns[: self.j] = 0
        self.size, self.j = H.shape
        self._columns[: self.j, : self.size] = H.T
