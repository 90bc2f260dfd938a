"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., object])


def kernel(function: F) -> F:
    """Compile on first use, keep the result on disk, and run without the GIL.

    Numba's disk cache notices edits only to a kernel's own file: after changing something that
    kernels of other files use, delete `__pycache__` here.
    """
    return _compiled(function, {"contract"})


def summing_kernel(function: F) -> F:
    """A kernel whose sums may be reordered, so that they vectorise.

    The flags that assume finite values stay off, so that an overflow still shows in the result.
    """
    return _compiled(function, {"contract", "reassoc", "nsz"})


def _compiled(function: F, fastmath: set[str]) -> F:
    jit = numba.njit(nogil=True, cache=True, fastmath=fastmath, error_model="numpy")
    return cast(F, jit(function))
