"""Array types and allocation. A set of vectors is stored with one vector in each row."""

import math
from collections.abc import Hashable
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


def single_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """float32 or complex64, whichever matches `dtype`."""
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)


def aligned(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """An empty array that starts on a cache line. It costs memory only as it is written."""
    room = np.empty(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    start = -room.ctypes.data % 64
    return room[start : start - 64].view(dtype).reshape(shape)


class Scratch:
    """Named work space for one thread. It is allocated again only when it has to grow."""

    def __init__(self) -> None:
        self._room: dict[Hashable, Array] = {}

    def of(self, shape: tuple[int, ...], dtype: np.dtype[Any], name: Hashable) -> Array:
        """The array of this name, with undefined contents."""
        nbytes = math.prod(shape) * dtype.itemsize
        if name not in self._room or len(self._room[name]) < nbytes:
            self._room.pop(name, None)
            self._room[name] = aligned((nbytes,), np.dtype(np.uint8))
        return self._room[name][:nbytes].view(dtype).reshape(shape)

    def like(self, array: Array, name: Hashable) -> Array:
        return self.of(array.shape, array.dtype, name)


def random_vectors(count: int, n: int, dtype: np.dtype[Any], seed: int = 0) -> Array:
    """Normal vectors that are the same in every run, and that no user's seed gives by chance."""
    parts = np.random.default_rng([0x52495A, seed]).standard_normal((count, n, 2))
    return (parts.view(np.complex128) if dtype.kind == "c" else parts)[..., 0].astype(dtype)


def zeros_like(array: Array) -> Array:
    """A read-only array of zeros that takes no memory."""
    return np.ndarray(array.shape, array.dtype, bytes(array.itemsize), 0, (0,) * array.ndim)
