"""The two-sided band Lanczos process of Aliaga, Boley, Freund and Hernandez (2000).

There is no look-ahead: the method that uses it starts afresh after a breakdown.
"""

from collections import deque

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.operators import Operator

# A candidate that shrinks by this much is taken as dependent, and its side's band narrows by one.
_DEPENDENT = 1e-11


class LanczosBasis:
    """The right or the left Lanczos vectors. The latest 2p + 1 are kept, in a ring."""

    def __init__(self, state: IterationState, A: Operator, start: Array) -> None:
        self._state, self._A = state, A
        self.vectors = np.zeros((2 * len(start) + 1, A.n), A.dtype)
        self._candidates: deque[tuple[int | None, Array]] = deque((None, v) for v in start.copy())
        self._unmultiplied: list[int] = []

    def next_candidate(self) -> tuple[int | None, Array] | None:
        """A starting vector, or the product of the vector in some slot. None if none is left."""
        if not self._candidates and self._unmultiplied:
            count = min(len(self._unmultiplied), self._state.remaining)
            slots, self._unmultiplied = self._unmultiplied[:count], self._unmultiplied[count:]
            products = np.empty((count, self._A.n), self._A.dtype)
            self._state.multiply(self.vectors[slots], products, by=self._A)
            self._candidates.extend(zip(slots, products, strict=True))
        return self._candidates.popleft() if self._candidates else None

    def take(self, candidate: Array, slot: int, other: "LanczosBasis", delta: Array) -> Array:
        """Make a candidate biorthogonal to the other side, and put it in the empty `slot`.

        Returns its coefficients in the ring. That of the slot is 0 if it proved dependent.
        """
        v, h = candidate.copy(), np.zeros(len(self.vectors), candidate.dtype)
        for _ in range(2):
            c = self._A.vectors.inner_products(other.vectors, v) / delta
            c[slot] = 0
            self._A.vectors.add_combination(self.vectors, -c, v)
            h += c
        if (norm := self._A.vectors.norm(v)) > _DEPENDENT * self._A.vectors.norm(candidate):
            h[slot] = norm
            np.divide(v, norm, out=self.vectors[slot])
            self._unmultiplied.append(slot)
        return h
