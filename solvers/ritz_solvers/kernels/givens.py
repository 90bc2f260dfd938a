"""The small recurrence that gives the residual norms of min ||c - H d|| as H grows."""

import math

import numpy as np

from ritz_solvers.arrays import Array, Reals
from ritz_solvers.kernels.jit import kernel


@kernel
def eliminate(N: Array, t: Array, count: int, h: Array, norms: Reals) -> None:
    """Take the direction of a new column h out of the complement of H's range.

    The first `count` rows of N are an orthonormal basis of that complement, and t holds the
    residuals in that basis. Givens rotations gather all that h has in common with it in the last
    of those rows, which is then cleared. `norms` receives the residual norms that remain.
    """
    last = count - 1
    b = _inner(N[last], h)
    for i in range(last):
        a = _inner(N[i], h)
        size = math.hypot(abs(a), abs(b))
        if size > 0:
            a, b = a / size, b / size
            _rotate(N[i, : len(h)], N[last, : len(h)], np.conj(a), np.conj(b))
            _rotate(t[i], t[last], a, b)
            b = size
    N[last] = 0
    t[last] = 0
    for column in range(len(norms)):
        total = 0.0
        for i in range(last):
            total = math.hypot(total, abs(t[i, column]))
        norms[column] = total


@kernel
def _inner(v: Array, h: Array) -> complex:
    total: complex = h.dtype.type(0)
    for i in range(len(h)):
        total += np.conj(v[i]) * h[i]
    return total


@kernel
def _rotate(x: Array, y: Array, a: complex, b: complex) -> None:
    """The unitary map that takes (a, b) to (0, 1)."""
    for i in range(len(x)):
        x[i], y[i] = b * x[i] - a * y[i], np.conj(a) * x[i] + np.conj(b) * y[i]
