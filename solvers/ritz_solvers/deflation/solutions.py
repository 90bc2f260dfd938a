"""Past solutions, which give the initial guess for a related right-hand side."""

from dataclasses import dataclass

import numpy as np

from ritz_solvers.base.arrays import Array

MAX_PAST_SOLUTIONS = 16


@dataclass(frozen=True, eq=False)
class PastSolutions:
    """The latest solutions x with their products A x, newest first. Never changed."""

    pairs: tuple[tuple[Array, Array], ...] = ()

    @property
    def nbytes(self) -> int:
        return sum(x.nbytes + Ax.nbytes for x, Ax in self.pairs)

    def with_newest(self, x: Array, Ax: Array) -> "PastSolutions":
        """These solutions and one more, less the oldest if there are too many."""
        others = (pair for pair in self.pairs if not _same(pair[0], x))
        return PastSolutions(((x, Ax), *others)[:MAX_PAST_SOLUTIONS])


def _same(x: Array, y: Array) -> bool:
    """Whether two vectors are equal. A few entries settle it for most."""
    step = len(x) // 8 + 1
    return x[::step].tobytes() == y[::step].tobytes() and np.array_equal(x, y)
