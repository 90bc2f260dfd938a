"""Random right-hand sides."""

from typing import Any

import numpy as np

from ritz_proto.arrays import Array


def right_hand_sides(matrix: Any, count: int, seed: int = 0) -> Array:
    """Return random right-hand sides for a matrix, with independent standard normal entries.

    Parameters
    ----------
    matrix : sparse matrix, ndarray, Matrix or WilsonDirac
        Only its `shape` and `dtype` are used.
    count : int
        Number of columns.
    seed : int
        Seed of the random numbers.

    Returns
    -------
    ndarray of shape (n, count)
        Complex if the matrix is.

    Examples
    --------
    >>> ritz.gallery.right_hand_sides(ritz.gallery.bidiagonal(), 4).shape
    (2000, 4)
    """
    rng = np.random.default_rng(seed)
    b = rng.standard_normal((count, matrix.shape[0]))
    return (b + 1j * rng.standard_normal(b.shape) if matrix.dtype.kind == "c" else b).T
