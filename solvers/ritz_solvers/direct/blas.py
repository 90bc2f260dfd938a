"""SciPy's BLAS and LAPACK, called from kernels by address.

The addresses are arguments, since a kernel that held one could not be cached on disk. Fortran takes
everything by reference, so `call` copies each number to the stack and passes where it is.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

GEMV, GETRF, TRTRI = range(3)

NO, TRANSPOSE, UPPER, UNIT = map(ord, "NTUU")


@cache
def routines(dtype: np.dtype[Any]) -> tuple[int, ...]:
    """The addresses of the routines above, for one type."""
    letter = {"f": "s", "d": "d", "F": "c", "D": "z"}[dtype.char]
    names = [("blas", "gemv"), ("lapack", "getrf"), ("lapack", "trtri")]
    return tuple(
        get_cython_function_address(f"scipy.linalg.cython_{library}", letter + name)
        for library, name in names
    )


@intrinsic  # type: ignore[untyped-decorator]
def at(_: Any, array: Any, index: Any) -> Any:
    """A pointer to an entry of a flat array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        entry = builder.gep(data, [context.cast(builder, args[1], index, types.intp)])
        return builder.bitcast(entry, cgutils.voidptr_t)

    return types.voidptr(array, index), generate


@intrinsic  # type: ignore[untyped-decorator]
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Call a routine with a tuple of pointers, integers, letters as their codes, and scalars."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, args[1]), strict=True):
            if isinstance(kind, types.Integer):  # a letter is then the first byte
                value = context.cast(builder, value, kind, types.int32)
            if kind != types.voidptr:
                slot = cgutils.alloca_once_value(builder, value)
                value = builder.bitcast(slot, cgutils.voidptr_t)
            pointers.append(value)
        routine = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(args[0], routine.as_pointer()), pointers)

    return types.void(address, arguments), generate
