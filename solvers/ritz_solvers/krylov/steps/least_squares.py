"""The small problem min ||c - H d|| of a GMRES cycle."""

import numpy as np
import scipy.linalg

from ritz_solvers.base.arrays import EPS, Array
from ritz_solvers.kernels.givens import solve_by_rotations


class LeastSquares:
    """Follows the problem's residual while H grows, and solves it at the end.

    The residual is N t, where N is an orthonormal basis of the complement of H's range. N has as
    many vectors as the Arnoldi frontier, so a step (`eliminate`) costs little, and H need not be
    Hessenberg.
    """

    def __init__(self, H: Array, c: Array) -> None:
        """c has a column for each right-hand side, and rows to spare for H to grow into."""
        rows, j = H.shape
        self.c = c
        self.N = np.zeros((rows - j + 1, len(c)), c.dtype)
        if j:
            self.N[:-1, :rows] = scipy.linalg.qr(H, check_finite=False)[0][:, j:].T
        else:
            self.N.flat[: rows * len(c) : len(c) + 1] = 1
        self.t: Array = self.N.conj() @ c

    def frontier_part(self, frontier: slice, goal: list[float]) -> Array:
        """The frontier's coefficients of those mixtures of the residuals that exceed the goal.

        Converged and dependent columns add nothing to them (Robbe and Sadkane, 2006).
        """
        t = self.t / np.array(goal)
        if t.shape[1] > 1:
            U, sigma, _ = scipy.linalg.svd(t, full_matrices=False, lapack_driver="gesvd")
            t = U[:, : max(1, np.count_nonzero(sigma > 1))]
        part: Array = self.N[:, frontier].T @ t
        return part

    def rotate_frontier(self, frontier: slice, Q: Array) -> None:
        self.N[:, frontier] = self.N[:, frontier] @ Q.conj()
        self.c[frontier] = Q.conj().T @ self.c[frontier]

    def solve(self, H: Array) -> tuple[Array, Array, bool]:
        """The solution d, the residual c - H d, and whether H has full rank."""
        c = self.c[: len(H)]
        d, rank = least_squares(H, c)
        if rank < H.shape[1]:
            return d, c - H @ d, False
        # c - H d would cancel, and lose the direction that a deflated restart depends on.
        return d, self.N[:, : len(H)].T @ self.t, True


def least_squares(H: Array, c: Array) -> tuple[Array, int]:
    """The shortest d that minimises ||c - H d||, and the rank of H to rounding."""
    if H.shape[1] <= len(H):
        d, growth = solve_by_rotations(np.ascontiguousarray(H.T), np.ascontiguousarray(c))
        if growth < 1e10:
            return d, H.shape[1]
    if not (np.isfinite(H).all() and np.isfinite(c).all()):
        return np.full((H.shape[1], c.shape[1]), np.nan, c.dtype), 0
    solution = scipy.linalg.lstsq(H, c, cond=8 * EPS, lapack_driver="gelsy")
    return solution[0], int(solution[2])
