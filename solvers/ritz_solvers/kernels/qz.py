"""The ordered generalised Schur form, with the GIL released.

`scipy.linalg.ordqz` holds it, which at a large m would stop the whole server for seconds.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from ritz_solvers.base.arrays import Array


def leading_subspace(A: Array, B: Array, choose: Callable[[Array, Array], Array]) -> Array:
    """An orthonormal basis of the eigenvectors of A g = theta B g that `choose` marks.

    `choose` is given alpha and beta, with theta = alpha / beta. A real pencil gives a real basis,
    and lists a conjugate pair together, the upper one first. If LAPACK fails, the basis is empty.
    """
    n, real = len(A), A.dtype.kind != "c"
    kind = "d" if real else "z"
    S, T = (np.array(M, np.float64 if real else np.complex128, order="F") for M in (A, B))
    Z, values = np.empty_like(S), np.empty((3 if real else 2, n), S.dtype)
    work, reals = np.empty(64 * n + 64, S.dtype), np.empty(8 * n + 8)
    integers = np.empty(n + 6, np.intc)
    count, info = np.zeros((2, 1), np.intc)

    pencil, bases, room = (S, n, T, n), (Z, n, Z, n), (work, len(work))
    more = (integers, info) if real else (reals, integers, info)
    _call(f"{kind}gges", b"N", b"V", b"N", None, n, *pencil, count, *values, *bases, *room, *more)
    if info[0]:
        return Z[:, :0]
    alpha = values[0] + 1j * values[1] if real else values[0]
    chosen = choose(alpha, values[-1]).astype(np.intc)
    rest = (reals, reals, reals, *room, integers, len(integers), info)
    _call(f"{kind}tgsen", 0, 0, 1, chosen, n, *pencil, *values, *bases, count, *rest)
    return Z[:, : 0 if info[0] else count[0]]


def _call(name: str, *arguments: Any) -> None:
    """Call a LAPACK routine, with every argument passed by reference."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    arrays = [np.array([a], np.intc) if isinstance(a, int) else a for a in arguments]
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays))(address)
    routine(*(a.ctypes.data if isinstance(a, np.ndarray) else a for a in arrays))
