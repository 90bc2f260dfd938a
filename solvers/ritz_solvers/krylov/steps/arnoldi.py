"""The Arnoldi relation, in the general form that all the GMRES variants need."""

import numpy as np

from ritz_solvers.base.arrays import EPS, Array, Reals, aligned
from ritz_solvers.base.threads import GRAIN
from ritz_solvers.deflation.harmonic import restart_basis
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.kernels.givens import eliminate
from ritz_solvers.kernels.krylov import (
    csr_steps,
    orthogonality,
)
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.least_squares import LeastSquares

# A lasting basis that has lost so much orthogonality gets two passes of Gram-Schmidt from then on.
_TOLERATED_LOSS = 1e-12


class Arnoldi:
    """An orthonormal basis V with A V_j = V_{j+q} H.

    The first j vectors span the search space. The q after them, not yet multiplied, are the
    frontier. Plain GMRES has q = 1. A block has a frontier vector for each independent residual,
    and a stored subspace brings its own.

    If the preconditioner varies, each Z_j = M^-1 V_j is kept too, and A Z_j = V_{j+q} H. That form
    is for a single column.
    """

    def __init__(
        self, state: IterationState, m: int, frontier: int = 0, *, lasting: bool = False
    ) -> None:
        """Allocate m search vectors, and `frontier` vectors beside the residuals.

        A `lasting` basis outlives its cycle, and is kept orthogonal to rounding. Otherwise five
        digits are enough, since a restart forgets the error.
        """
        n, dtype, flexible = state.A.n, state.A.dtype, state.A.is_flexible
        self.m, self._vectors = min(m, n), state.vectors
        capacity = min(self.m + frontier, n) + 2 * state.p
        self._V = aligned((capacity, n), dtype)
        self._columns = np.zeros((self.m, capacity), dtype)
        self._tolerance = 0.0 if lasting else 1e-5
        self._loss = orthogonality(self._tolerance)
        self._Z = aligned((self.m, n), dtype) if flexible else self._V
        is_small = self._V.nbytes < 4 * GRAIN and not flexible
        self._small_csr = state.A.small_csr if is_small else None
        self.j = self.size = 0
        self._dominant: complex = 0
        self._full_cycle_seen = False

    @property
    def V(self) -> Array:
        return self._V[: self.size]

    @property
    def search_space(self) -> Array:
        """The vectors that x is built from."""
        return self._Z[: self.j]

    @property
    def H(self) -> Array:
        return self._columns[: self.j, : self.size].T

    @property
    def frontier(self) -> slice:
        return slice(self.j, self.size)

    def clear(self) -> None:
        """Empty the basis, for a plain restart."""
        self._set(np.zeros((0, 0)))
        self._loss = orthogonality(self._tolerance)

    def load(self, subspace: Eigenspace) -> None:
        """Start from a stored subspace."""
        self._V[: len(subspace.V)] = subspace.V
        if subspace.Z is not None:
            self._Z[: subspace.k] = subspace.Z
        self._set(subspace.H)
        self._watch_orthogonality()
        self._dominant = subspace.dominant

    def subspace(self) -> Eigenspace | None:
        """A copy of the search space, or None if that is empty."""
        if not self.j:
            return None
        dominant = self._dominant or float(np.abs(self.H).max())
        Z = None if self._Z is self._V else self.search_space.copy()
        return Eigenspace(V=self.V.copy(), H=self.H.copy(), Z=Z, dominant=dominant)

    def include(self, vectors: Array) -> Array:
        """Extend the frontier so that V spans these vectors. Returns c with vectors = V c."""
        c = np.zeros((len(vectors), len(self._V)), self._V.dtype)
        for vector, coefficients in zip(vectors, c, strict=True):
            self._V[self.size] = vector
            self.size = self._vectors.orthonormalise(self._V, self.size, coefficients, self._loss)
        return c.T

    def coefficients(self, vectors: Array) -> Array:
        """The c with vectors = V c, for vectors that already lie in V."""
        c = np.zeros((len(self._V), len(vectors)), self._V.dtype)
        c[: self.size] = self._vectors.block_inner_products(self.V, vectors)
        return c

    def extend(self, state: IterationState, problem: LeastSquares, count: int) -> Reals:
        """Multiply the first `count` frontier vectors. Returns the new residual norms.

        With a small matrix and a single vector, this goes on in compiled code to the cycle's end.
        """
        V, j, size, N, t = self._V, self.j, self.size, problem.N, problem.t
        if self._small_csr and size - j == state.p == 1:
            norms: Reals = np.empty((min(self.m - j, state.remaining), 1))
            goal = state.stopping.goal[0]
            self.j, self.size = csr_steps(
                self._small_csr, V, self._columns, j, self._loss, N, t, goal, norms
            )
            state.count(norms[: self.j - j, 0].tolist())
            latest: Reals = norms[self.j - j - 1]
            return latest
        norms = np.empty(state.p)
        if count == 1:
            if self._Z is V:
                state.multiply(V[j], V[size])
            else:
                state.multiply_flexibly(V[j], self._Z[j], V[size])
            sizes = [self._vectors.orthonormalise(V, size, self._columns[j], self._loss)]
        else:
            state.multiply(V[j : j + count], V[size : size + count])
            sizes = self._vectors.orthonormalise_block(V, size, self._columns[j : j + count])
        for grown in sizes:
            eliminate(N, t, self.j, self.size, self._columns[self.j, :grown], norms)
            self.j, self.size = self.j + 1, grown
        return norms

    def shift(self, by: complex) -> None:
        """Turn the relation into that for A - by I."""
        diagonal = np.arange(self.j)
        self._columns[diagonal, diagonal] -= by if by.imag else by.real

    def rotate_frontier(self, Q: Array, *, reflection: bool) -> None:
        """Change the frontier's basis by a unitary matrix. For a reflection, Q - I has rank one."""
        frontier, V = self.frontier, self._V[self.frontier]
        if reflection and len(Q) > 8 and abs(corner := Q[0, 0] - 1) > 0.5:
            change, u = Q - np.eye(len(Q)), np.zeros_like(V[0])
            self._vectors.add_combination(V, change[:, 0] / corner, u)
            for vector, factor in zip(V, change[0], strict=True):
                self._vectors.update(vector, factor, u)
        else:
            self._vectors.recombine(V, Q)
        self._columns[: self.j, frontier] = self._columns[: self.j, frontier] @ Q.conj()

    def deflated_restart(
        self, k: int, residuals: Array, *, hurry: bool = False, frontier: int | None = None
    ) -> None:
        """Shrink the search space to k harmonic Ritz vectors, keeping the residuals in V.

        The cost is cubic in its size, so in a `hurry` only its first vectors are considered. A
        `frontier` that is given is not exceeded, as rounding errors could make it.
        """
        if not self.H.any() or not np.isfinite(self.H).all():
            self.clear()
            return
        self._note_dominant()
        P, H = restart_basis(
            self.H[:, : k + 100 if hurry else None], k, most=self.m - 1, residuals=residuals
        )
        size = None if frontier is None else H.shape[1] + frontier
        if self._Z is not self._V:
            self._vectors.recombine(self.search_space, P[: self.j, : H.shape[1]])
        self._vectors.recombine(self.V, P[:, :size])
        self._set(H[:size])
        self._watch_orthogonality()

    def _watch_orthogonality(self) -> None:
        """Single passes can each multiply the loss by up to 1.4, and restarts carry it along."""
        if not self._loss[1] and self.size > 1:
            overlaps = self._vectors.block_inner_products(self.V[:-1], self.V[-1:])
            if np.abs(overlaps).max() > _TOLERATED_LOSS:
                self._loss = orthogonality(EPS)

    def _note_dominant(self) -> None:
        """Estimate the dominant eigenvalue. It has settled after the first full cycle."""
        if not self._full_cycle_seen:
            self._full_cycle_seen = self.j == self.m
            size, last = np.abs(self.H).max(), min(self.j, 200)
            theta = max(np.linalg.eigvals(self.H[:last, :last] / size) * size, key=abs)
            theta = theta if self.H.dtype.kind == "c" else np.copysign(abs(theta), theta.real)
            self._dominant = max(self._dominant, theta.item(), key=abs)

    def _set(self, H: Array) -> None:
        self._columns[: self.j] = 0
        self.size, self.j = H.shape
        self._columns[: self.j, : self.size] = H.T
