"""A batch of independent columns, interleaved so that they share each pass over the matrix."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array, Reals, Scratch, aligned
from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.base.threads import yield_core
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.krylov.method import Method, Trait
from ritz_solvers.operators import TransformedSystem
from ritz_solvers.operators.equilibrated import RowScaled
from ritz_solvers.preconditioners import Preconditioner
from ritz_solvers.preconditioners.system import fitted


class InterleavedBatch:
    """The iterates and residuals of L columns, as arrays (n, L). Each column is a lane.

    A lane solves A M^-1 (y + V_k d) = r_0 for a correction, with r_0 of unit length. The part along
    the deflation subspace is kept as its coefficients d, and is added only when the lane leaves.
    """

    def __init__(
        self,
        system: TransformedSystem,
        M: Preconditioner | None,
        subspace: Eigenspace | None,
        dtype: np.dtype[Any],
        method: Method,
    ) -> None:
        # A symmetric method applies M and the row weights itself, and its y is the correction.
        symmetric, self.is_block = Trait.NEEDS_DEFINITE in method.traits, method.is_block
        A, self.row_weights, self._symmetric = system.A, np.zeros(0), symmetric
        if symmetric and isinstance(A, RowScaled):
            self.row_weights = A.weights
            A = A.unscaled
        elif M:
            M = fitted(system, M)
        self.A, self._M, self.subspace, self.dtype = A, M, subspace, dtype
        self._V = subspace.vectors_in(dtype) if subspace else np.zeros((0, A.n), dtype)
        self.vectors, self._scratch = A.vectors, Scratch()
        self.r = self.y = np.zeros((A.n, 0), dtype)
        self.d = np.zeros((subspace.k if subspace else 0, 0), A.dtype)
        self.norms: Reals = np.zeros(0)
        self.goals, self._cancellations = self.norms, set[Cancellation]()
        self.trace: list[Reals] = []
        """The lanes' norms after each step of the cycle."""
        self.steps: Array = np.zeros(0, int)
        """The steps that each lane took before it came to rest."""

    @property
    def width(self) -> int:
        return int(self.r.shape[1])

    def rearrange(self, kept: list[int], width: int) -> None:
        """Change the number of lanes, with the `kept` ones moved to the front."""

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
        self.vectors.interleave(units, np.array(list(residuals)), self.r, False)
        self.norms[list(residuals)] = 1

    def take_corrections(self, which: list[int]) -> Array:
        """Empty these lanes, and return their M^-1 (y + V_k d), one in each row."""
        total, (room, z) = self.y, self.work(2)
        if self.d.any():
            total = room
            self._combine_subspace(self.d, total)
            total += self.y
        if self._symmetric:
            z[:] = total
        else:
            self.precondition(total, z)
        self.d[:, which] = self.norms[which] = 0
        if self.norms.any():
            self.vectors.clear_lanes(self.y, which)
            self.vectors.clear_lanes(self.r, which)
        else:
            self.y[:] = self.r[:] = 0
        corrections: Array = room.reshape(self.width, -1)[: len(which)]
        self.vectors.interleave(corrections, np.array(which), z, True)
        return corrections

    def work(self, count: int) -> Array:
        """Work space for so many arrays like `r`. Each call returns the same memory."""
        return self._scratch.of((count, *self.r.shape), self.dtype, "basis")

    def precondition(self, x: Array, out: Array) -> None:
        if self._M:
            self._M.apply(x, out, self._scratch)
        else:
            out[:] = x

    def multiply(self, x: Array, out: Array) -> None:
        """out = A M^-1 x."""
        if self._M:
            between = self._scratch.like(x, "between")
            self._M.apply(x, between, self._scratch)
            x = between
        self.A.apply_lanes(x, out)

    def begin_cycle(self, goals: Reals, cancellations: set[Cancellation]) -> None:
        """Prepare for a method's run. A lane rests once its norm is down to its goal."""
        self.goals, self._cancellations = goals, cancellations
        self.trace, self.steps = [], np.zeros(self.width, int)

    def cycles(self) -> Iterator[int]:
        """Count just one cycle, so that columns can leave and join before the next."""
        yield 1

    def is_cancelled(self) -> bool:
        """Whether all lanes' solves should stop. First, other work may have the core."""
        yield_core()
        return all(cancellation.reason() for cancellation in self._cancellations)

    def residual_in(self, subspace: Eigenspace) -> Array:
        """V^H r, with a column for each lane."""
        if self.width == 1:
            return self.vectors.inner_products(self._V, self.r[:, 0])[:, None]
        r = np.conjugate(self.r, out=self.work(1)[0]) if self.dtype.kind == "c" else self.r
        return self.vectors.products(self._V, r).conj()

    def advance_along(self, subspace: Eigenspace, d: Array) -> bool:
        """x += V_k d, and r -= V H d. Returns whether any lane has more to do."""
        work, ones = self.work(1), np.ones(self.width)
        self.d += d
        self._combine_subspace(subspace.H @ d, work[0])
        self.norms = self.vectors.lane_combine(self.r, ones, work, -ones[None])
        return bool((self.norms > self.goals).any())

    def _combine_subspace(self, c: Array, out: Array) -> None:
        V, c = self._V[: len(c)], c.astype(self.dtype)
        if self.width == 1:
            out[:] = 0
            self.vectors.add_combination(V, c[:, 0], out[:, 0])
        else:
            np.matmul(V.T, c, out=out)
