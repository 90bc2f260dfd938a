"""Array types. A set of vectors is always stored one vector to a row, so each is contiguous."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Reals: TypeAlias = NDArray[np.float64]

EPS = float(np.finfo(np.float64).eps)

# What is left of a vector that has shrunk by this factor is rounding error.
NEGLIGIBLE = 1e-13


def double_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type that values of `dtype` are computed in: float64 or complex128."""
    return np.dtype(np.complex128 if dtype.kind == "c" else np.float64)


def random_vectors(count: int, n: int, dtype: np.dtype[Any], seed: int = 0) -> Array:
    """Normal vectors that are the same in every run, and that no user's seed gives by chance."""
    parts = np.random.default_rng([0x52495A, seed]).standard_normal((count, n, 2))
    return (parts.view(np.complex128) if dtype.kind == "c" else parts)[..., 0].astype(dtype)
