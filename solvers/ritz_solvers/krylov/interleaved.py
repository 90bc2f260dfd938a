"""The vectors of solves in lock step."""

from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array, Reals, Scratch, aligned
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.kernels import dense, lanes
from ritz_solvers.operators import TransformedSystem
from ritz_solvers.operators.equilibrated import RowScaled
from ritz_solvers.preconditioners.base import Preconditioner, fitted


class InterleavedBatch:
    """Each lane solves A M^-1 (y + V_k d) = r_0 for a correction, with r_0 of unit length.

    The part along the subspace is kept as its coefficients d, and is added only when a lane leaves.
    """

    def __init__(
        self,
        system: TransformedSystem,
        M: Preconditioner | None,
        subspace: Eigenspace | None,
        dtype: np.dtype[Any],
        *,
        symmetric: bool = False,
    ) -> None:
        """A `symmetric` method applies M and the row weights itself: its y is the correction."""
        A, self.row_weights, self._symmetric = system.A, np.zeros(0), symmetric
        if symmetric and isinstance(A, RowScaled):
            self.row_weights = A.weights
            A = A.unscaled
        elif M:
            M = fitted(system, M)
        self.A, self._M, self.subspace, self.dtype = A, M, subspace, dtype
        self._V = subspace.vectors_in(dtype) if subspace else np.zeros((0, A.n), dtype)
        self._scratch = Scratch()
        self.r = self.y = np.zeros((A.n, 0), dtype)
        self.d = np.zeros((subspace.k if subspace else 0, 0), A.dtype)
        self.norms: Reals = np.zeros(0)

    @property
    def width(self) -> int:
        return int(self.r.shape[1])

    def rearrange(self, kept: list[int], width: int) -> None:
        """Move these lanes to the front of a block of another width."""

        def moved(old: Array) -> Array:
            new = aligned((len(old), width), old.dtype)
            new[:] = 0
            new[:, : len(kept)] = old[:, kept]
            return new

        self.r, self.y, self.d = moved(self.r), moved(self.y), moved(self.d)
        self.norms = moved(self.norms[None])[0]

    def load(self, residuals: dict[int, tuple[Array, float]]) -> None:
        """Start empty lanes from residuals and their norms."""
        units = self._scratch.of((len(residuals), len(self.r)), self.dtype, "basis")
        for unit, (r, norm) in zip(units, residuals.values(), strict=True):
            np.divide(r.view(np.float64), norm, out=unit.view(unit.real.dtype), casting="same_kind")
        # Far below rounding, this keeps what spreads from a point source off the slow subnormals.
        units += 1e-9 * np.finfo(self.dtype).eps
        lanes.interleave(units, np.array(list(residuals)), self.r, False)
        self.norms[list(residuals)] = 1

    def take_corrections(self, which: list[int]) -> Array:
        """M^-1 (y + V_k d) of these lanes, one to a row. The lanes are left empty."""
        total, (room, z) = self.y, self.vectors(2)
        if self.d.any():
            total = room
            self._combine_space(self.d, total)
            total += self.y
        if self._symmetric:
            z[:] = total
        else:
            self.precondition(total, z)
        self.d[:, which] = self.norms[which] = 0
        if self.norms.any():
            lanes.clear(self.y, which)
            lanes.clear(self.r, which)
        else:
            self.y[:] = self.r[:] = 0
        corrections: Array = room.reshape(self.width, -1)[: len(which)]
        lanes.interleave(corrections, np.array(which), z, True)
        return corrections

    def vectors(self, count: int) -> Array:
        """Room for so many vectors, shared by all who ask."""
        return self._scratch.of((count, *self.r.shape), self.dtype, "basis")

    def precondition(self, x: Array, out: Array) -> None:
        if self._M:
            self._M.apply(x, out, self._scratch)
        else:
            out[:] = x

    def multiply(self, x: Array, out: Array) -> None:
        if self._M:
            between = self._scratch.like(x, "between")
            self._M.apply(x, between, self._scratch)
            x = between
        self.A.apply_lanes(x, out)

    def minres_projection(self) -> None:
        """As `steps.projections.minres_projection`, for all lanes in two matrix products."""
        if self.subspace is None:
            return
        work = self.vectors(1)
        if self.width == 1:
            c = dense.inner_products(self._V, self.r[:, 0])[:, None]
        else:
            r = np.conjugate(self.r, out=work[0]) if self.dtype.kind == "c" else self.r
            c = (self._V @ r).conj()
        d = self.subspace.H_inverse @ c
        self.d += d
        self._combine_space(self.subspace.H @ d, work[0])
        ones = np.ones(self.width)
        self.norms = lanes.combine(self.r, ones, work, -ones[None])

    def _combine_space(self, c: Array, out: Array) -> None:
        V, c = self._V[: len(c)], c.astype(self.dtype)
        if self.width == 1:
            out[:] = 0
            dense.add_combination(V, c[:, 0], out[:, 0])
        else:
            np.matmul(V.T, c, out=out)
