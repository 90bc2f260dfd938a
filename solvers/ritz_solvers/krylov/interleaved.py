"""A batch of independent columns, interleaved so that they share each pass over the matrix."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array, Reals, Scratch, aligned, single_type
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
    If M varies, y and V_k have M^-1 applied already.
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
        if M and symmetric and Trait.FLEXIBLE in method.traits:
            M = M.for_flexible_cg or M
        if symmetric and isinstance(A, RowScaled):
            self.row_weights = A.weights
            A = A.unscaled
        elif M:
            M = fitted(system, M)
        self.A, self._M, self.subspace, self.dtype = A, M, subspace, dtype
        self.is_flexible = bool(M and M.is_variable)
        none: Array = np.zeros((0, A.n), dtype)
        self._V, self._search_vectors = subspace.vectors_in(dtype) if subspace else (none, none)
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

    def write_corrections(self, out: Array) -> None:
        """out = M^-1 (y + V_k d), in all lanes. It overwrites `work(1)`."""
        total = self.y
        if self.d.any():
            self._combine(self._search_vectors, self.d, total := self.work(1)[0])
            total += self.y
        if self._symmetric or self.is_flexible:
            out[:] = total
        else:
            self.precondition(total, out)

    def take_corrections(self, which: list[int]) -> Array:
        """Empty these lanes, and return their corrections, one in each row."""
        room, z = self.work(2)
        self.write_corrections(z)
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

    def directions(self, count: int) -> Array:
        """Work space for results of M^-1: in single precision, if that is all that M has.

        CG bears such rounding, as any direction will do if its product with A is exact.
        """
        rounds = self._M and self._M.is_single and self.width % 8 == 0
        dtype = single_type(self.dtype) if rounds else self.dtype
        return self._scratch.of((count, *self.r.shape), dtype, "directions")

    def precondition(self, x: Array, out: Array) -> None:
        """out = M^-1 x, in the precision of `out`."""
        if self._M:
            self._M.apply(self._like(out, x), out, self._scratch)
        else:
            out[:] = x

    def multiply(self, x: Array, out: Array) -> None:
        """out = A M^-1 x."""
        if self._M:
            between = self._scratch.like(x, "between")
            self._M.apply(x, between, self._scratch)
            x = between
        self.A.apply_lanes(x, out)

    def multiply_flexibly(self, v: Array, z: Array, out: Array) -> None:
        """`multiply`, which keeps z = M^-1 v if M varies. Otherwise z is to be v itself."""
        if self.is_flexible:
            self.precondition(v, z)
            self.A.apply_lanes(z, out)
        else:
            self.multiply(v, out)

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
        self._combine(self._V, subspace.H @ d, work[0])
        self.norms = self.vectors.lane_combine(self.r, ones, work, -ones[None])
        return bool((self.norms > self.goals).any())

    def _like(self, model: Array, x: Array) -> Array:
        if x.dtype == model.dtype:
            return x
        rounded = self._scratch.like(model, "rounded")
        rounded[:] = x
        return rounded

    def _combine(self, V: Array, c: Array, out: Array) -> None:
        c = c.astype(self.dtype)
        if self.width == 1:
            out[:] = 0
            self.vectors.add_combination(V, c[:, 0], out[:, 0])
        else:
            np.matmul(V.T, c, out=out)
