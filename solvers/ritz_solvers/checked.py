"""Iterates whose residuals have been recomputed in double precision."""

import math

import numpy as np

from ritz_solvers.arrays import Array, Reals
from ritz_solvers.kernels import dense
from ritz_solvers.operators import Operator


class Checked:
    """The latest such x for each right-hand side, with its residual, and the best one so far.

    Each b has been divided by its entry of `scale`, a power of two, to bring its size near 1.
    """

    def __init__(self, A: Operator, b: Array, scale: Reals) -> None:
        self.A, self.b, self._scale = A, b, scale
        self.b_norms = dense.norms(b)
        self.x, self.r, self.norms = np.zeros(b.shape, b.dtype), b, self.b_norms
        self.best_x, self.best_Ax, self.best_norms = self.x, self.x, self.b_norms

    def advance(self, correction: Array) -> None:
        """Add to x, and multiply it by A. No array that has been handed out is changed."""
        x = self.x + correction
        self._round_as_returned(x)
        Ax = np.empty_like(x)
        self.A.apply(*((x[0], Ax[0]) if len(x) == 1 else (x, Ax)))
        self.x, self.r = x, self.b - Ax
        self.norms = dense.norms(self.r)
        better = (self.norms < self.best_norms) & [math.isfinite(dense.norm(row)) for row in x]
        if better.all():
            self.best_x, self.best_Ax, self.best_norms = x, Ax, self.norms
        elif better.any():
            self.best_x = np.where(better[:, None], x, self.best_x)
            self.best_Ax = np.where(better[:, None], Ax, self.best_Ax)
            self.best_norms = np.where(better, self.norms, self.best_norms)

    def return_to_best(self) -> None:
        self.x, self.r, self.norms = self.best_x, self.b - self.best_Ax, self.best_norms

    def _round_as_returned(self, x: Array) -> None:
        """Undoing the scaling may overflow or underflow: check the x that the caller will get."""
        for row, scale in zip(x.view(np.float64), self._scale.tolist(), strict=True):
            if scale != 1:
                row *= scale
                row /= scale
