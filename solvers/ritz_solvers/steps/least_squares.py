"""The small problem min ||c - H d|| of a GMRES cycle."""

from typing import Any

import numpy as np
import scipy.linalg

from ritz_solvers.arrays import EPS, Array, Reals
from ritz_solvers.kernels.givens import eliminate


class LeastSquares:
    """Follows the problem's residual while H grows, and solves it at the end.

    The residual is N t, where N is an orthonormal basis of the complement of H's range. N has as
    many vectors as the Arnoldi frontier, so a step costs little, and H need not be Hessenberg.
    """

    def __init__(self, H: Array, c: Array) -> None:
        """c has a column for each right-hand side, and rows to spare for H to grow into."""
        self._c = c
        self._rows, j = H.shape
        self._q = self._rows - j
        Q = scipy.linalg.qr(H, check_finite=False)[0] if j else np.eye(self._rows)
        self._N = np.zeros((self._q + 1, len(c)), c.dtype)
        self._N[: self._q, : self._rows] = Q[:, j:].T
        self._t: Array = self._N.conj() @ c

    def add_column(self, h: Array) -> Reals:
        """Take H's new column, a row longer unless it broke down. Returns the residual norms."""
        if len(h) > self._rows:
            self._N[self._q, self._rows] = 1
            self._rows += 1
            self._q += 1
        norms = np.empty(self._t.shape[1])
        eliminate(self._N, self._t, self._q, h, norms)
        self._q -= 1
        return norms

    def frontier_part(self, goal: list[float]) -> Array:
        """The frontier's coefficients of those mixtures of the residuals that exceed the goal.

        Converged and dependent columns add nothing to them (Robbe and Sadkane, 2006).
        """
        t = self._t[: self._q] / np.array(goal)
        if t.shape[1] > 1:
            U, sigma, _ = scipy.linalg.svd(t, full_matrices=False, lapack_driver="gesvd")
            t = U[:, : max(1, np.count_nonzero(sigma > 1))]
        part: Array = self._N[: self._q, self._rows - self._q : self._rows].T @ t
        return part

    def turn_frontier(self, Q: Array) -> None:
        frontier = slice(self._rows - self._q, self._rows)
        self._N[:, frontier] = self._N[:, frontier] @ Q.conj()
        self._c[frontier] = Q.conj().T @ self._c[frontier]

    def solve(self, H: Array) -> tuple[Array, Array, bool]:
        """The solution d, the residual c - H d, and whether H has full rank."""
        c = self._c[: self._rows]
        d, rank = least_squares(H, c)
        if rank < H.shape[1]:
            return d, c - H @ d, False
        # c - H d would cancel, and lose the direction that a deflated restart depends on.
        return d, self._N[:, : self._rows].T @ self._t, True


def least_squares(H: Array, c: Array) -> tuple[Array, int]:
    """The shortest d that minimises ||c - H d||, and the rank of H to rounding."""
    rows, columns = H.shape
    if not columns or not np.isfinite(H).all():
        return np.full((columns, c.shape[1]), np.nan, c.dtype), 0
    gelsy: Any = scipy.linalg.get_lapack_funcs("gelsy", (H,))
    padded = np.zeros((max(rows, columns), c.shape[1]), c.dtype)
    padded[:rows] = c
    pivots = np.zeros(columns, np.int32)
    work = 64 * (columns + c.shape[1] + 1)
    _, d, _, rank, _ = gelsy(H, padded, pivots, 8 * EPS, work)
    return d[:columns], rank
