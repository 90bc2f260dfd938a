"""The small recurrence that gives the residual norms of min ||c - H d|| as H grows."""

import math

import numpy as np

from ritz_solvers.base.arrays import Array, Reals
from ritz_solvers.kernels.jit import kernel


@kernel
def eliminate(N: Array, t: Array, j: int, rows: int, h: Array, norms: Reals) -> None:
    """Add a column h to an H of `rows` by j. It is one row longer, unless the step broke down.

    The first rows of N are an orthonormal basis of the complement of H's range, and t holds the
    residuals in that basis. Givens rotations gather all that h has in common with it in the last
    of those rows, which is then cleared. `norms` receives the residual norms that remain.
    """
    last = len(h) - j - 1
    if len(h) > rows:
        N[last, rows] = 1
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
def solve_by_rotations(columns: Array, c: Array) -> tuple[Array, float]:
    """The d that minimises ||c - H d||, from H's columns as rows, and max|H| max|d| / max|c|.

    H must not be wide. There is no pivoting. If H is singular, that growth is huge or not a number.
    """
    j, rows = columns.shape
    R = np.empty((rows, j + c.shape[1]), c.dtype)
    largest = np.zeros(3)
    for row in range(rows):
        for i in range(R.shape[1]):
            R[row, i] = columns[i, row] if i < j else c[row, i - j]
            largest[int(i >= j)] = max(largest[int(i >= j)], _size(R[row, i]))
    for i in range(j):
        for row in range(i + 1, rows):
            if R[row, i] != 0:
                size = math.hypot(abs(R[row, i]), abs(R[i, i]))
                _rotate(R[row, i:], R[i, i:], R[row, i] / size, R[i, i] / size)
    d = np.zeros((j, c.shape[1]), c.dtype)
    for column in range(c.shape[1]):
        for i in range(j - 1, -1, -1):
            if R[i, i] == 0:
                return d, math.inf
            total = R[i, j + column]
            for later in range(i + 1, j):
                total -= R[i, later] * d[later, column]
            d[i, column] = total / R[i, i]
            largest[2] = max(largest[2], _size(d[i, column]))
    return d, largest[0] * largest[2] / largest[1]


@kernel
def _size(value: complex) -> float:
    return abs(value.real) + abs(value.imag)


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


@kernel
def eliminate_in_lanes(N: Array, t: Array, H: Array, j: int, live: Array, norms: Reals) -> None:
    """`eliminate` column j of each live lane's Hessenberg matrix, stored a column to a row."""
    for lane in range(len(live)):
        if live[lane]:
            eliminate(N[lane], t[lane], j, j + 1, H[lane, j, : j + 2], norms[lane : lane + 1])


def solve_in_lanes(H: Array, steps: Array, beta: Reals) -> tuple[Array, Array]:
    """Each lane's d and residual coefficients of min ||beta e_1 - H d||. 0 if H is singular."""
    d, residuals = np.zeros((2, len(H), H.shape[2]), H.dtype)
    residuals[:, 0] = beta
    for lane in np.flatnonzero(steps):
        j = steps[lane]
        columns, c = H[lane, :j, : j + 1].copy(), residuals[lane, : j + 1]
        solution, growth = solve_by_rotations(columns, c[:, None].copy())
        if growth < 1e14:
            d[lane, :j] = solution[:, 0]
            c -= solution[:, 0] @ columns
    return d.T, residuals.T
