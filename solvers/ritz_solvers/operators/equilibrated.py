"""A system with its rows equilibrated: D A x = D b, where each row of D A has entries up to 1.

A residual's norm is blind to all but the largest rows. Where a penalty of 1e30 sets the boundary
values, it is small as soon as those are right, whatever x is elsewhere.
"""

import numpy as np

from ritz_solvers.base.arrays import Array, Reals
from ritz_solvers.operators.base import Operator, RowWeights, TransformedSystem

# Rows whose sizes lie within this factor count as even.
EVEN = 10.0

# Beyond this factor, minimising the plain residual would not bring the small rows along.
_FAR_FROM_EVEN = 1e6


def equilibrating(row_sizes: Reals) -> RowWeights | None:
    """D, or None if the rows are even. A zero row counts as large."""
    largest = row_sizes.max()
    sizes = np.where(row_sizes > 0, row_sizes, largest)
    if largest / EVEN <= sizes.min():
        return None
    with np.errstate(over="ignore"):
        weights: Reals = np.clip(np.sqrt(largest) * np.sqrt(sizes.min()) / sizes, 1e-150, 1e150)
    return RowWeights(weights, bool(largest / _FAR_FROM_EVEN > sizes.min()))


def is_far_from_even(A: Operator) -> bool:
    """Whether the rows' sizes differ so much that `auto` equilibrates the system."""
    return A.row_weights is not None and A.row_weights.far_from_even


class RowScaled(Operator):
    """D A."""

    def __init__(self, A: Operator, weights: Reals) -> None:
        self.unscaled, self.weights, self.vectors = A, weights, A.vectors
        self.n, self.dtype, self.cost, self.has_lanes = A.n, A.dtype, A.cost, A.has_lanes

    def apply(self, x: Array, out: Array) -> None:
        self.unscaled.apply(x, out)
        out *= self.weights

    def apply_lanes(self, x: Array, out: Array) -> None:
        self.unscaled.apply_lanes(x, out)
        out *= self.weights.astype(out.real.dtype, copy=False)[:, None]


class Equilibrated(TransformedSystem):
    """The system D A y = D r. `IterationState` rescales its residual to the user's norm."""

    A: RowScaled

    def __init__(self, A: Operator, weights: Reals) -> None:
        super().__init__(RowScaled(A, weights))

    def reduce(self, r: Array) -> Array:
        scaled: Array = r * self.A.weights
        return scaled


def transformed(A: Operator, *, equilibrated: bool) -> TransformedSystem:
    """The system to iterate on: the equilibrated one, or else the operator's default."""
    return Equilibrated(A, A.row_weights.values) if equilibrated and A.row_weights else A.system
