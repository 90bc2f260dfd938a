"""Right-hand sides."""

from typing import Any

import numpy as np

from ritz_proto.arrays import Array


def right_hand_sides(matrix: Any, count: int, seed: int = 0) -> Array:
    """Independent normal columns, complex where the matrix is."""
    rng = np.random.default_rng(seed)
    b = rng.standard_normal((count, matrix.shape[0]))
    return (b + 1j * rng.standard_normal(b.shape) if matrix.dtype.kind == "c" else b).T
