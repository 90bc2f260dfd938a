"""Explicit vector instructions for kernels.

A vector here is LLVM's, of any width: LLVM maps it to AVX-512, AVX2 or NEON registers. Arrays are
addressed flat and in real numbers, so a complex entry takes two places. Nothing is bounds-checked.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, models, overload, register_model

BEYOND_CACHE = 8 << 20
"""The bytes of an array from which `prefetch` pays."""


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        scalar = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(scalar, vector.lanes))


register_model(Vector)(_Model)


def _instruction(typer: Callable[..., Any]) -> Any:
    """`typer` takes the arguments' types, and returns the signature and a code generator."""
    return intrinsic(prefer_literal=True)(typer)


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    scalars = builder.bitcast(data, vector.element.as_pointer())
    return builder.bitcast(builder.gep(scalars, [index]), vector.as_pointer())


def _shuffle(builder: Any, v: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(
        v, v, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    )


@_instruction
def zeros(_: Any, array: Any, nbytes: Any) -> Any:
    """A vector of zeros of the array's precision. `nbytes` is a constant."""
    real = getattr(array.dtype, "underlying_float", array.dtype)
    return Vector(real, 8 * nbytes.literal_value // real.bitwidth)(array, nbytes), _generate_zeros


@_instruction
def zeros_for(_: Any, register: Any) -> Any:
    """A vector of zeros like a tuple of reals, by which a caller in Python chooses the width."""
    return Vector(register.dtype, register.count)(register), _generate_zeros


def _generate_zeros(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return ir.Constant(context.get_value_type(signature.return_type), None)


@_instruction
def lanes(_: Any, v: Any) -> Any:
    return types.intp(v), lambda context, *_: context.get_constant(types.intp, v.lanes)


@_instruction
def is_complex(_: Any, array: Any) -> Any:
    """A constant, so the branch not taken costs nothing."""
    answer = isinstance(array.dtype, types.Complex)
    return types.boolean(array), lambda context, *_: context.get_constant(types.boolean, answer)


@_instruction
def itself_or(_: Any, array: Any, wider: Any) -> Any:
    """`array` if it has the precision of `wider`, and otherwise `wider`: a choice of types."""
    which = int(array.dtype != wider.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return impl_ret_borrowed(context, builder, signature.return_type, args[which])

    return (array, wider)[which](array, wider), generate


@_instruction
def load(_: Any, array: Any, index: Any, like: Any) -> Any:
    """The vector that starts at `index`, of the type of `like`, which may have more precision."""
    is_widened = like.dtype == types.float64 and array.dtype in (types.float32, types.complex64)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = ir.VectorType(ir.FloatType(), like.lanes) if is_widened else args[2].type
        vector = builder.load(_address(context, builder, signature, args, stored), align=1)
        return builder.fpext(vector, args[2].type) if is_widened else vector

    return like(array, index, like), generate


@_instruction
def broadcast(_: Any, array: Any, index: Any, like: Any) -> Any:
    """The real number at `index`, in every lane of a vector of the type of `like`."""
    real = getattr(array.dtype, "underlying_float", array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        one = ir.VectorType(context.get_value_type(real), 1)
        value = builder.load(_address(context, builder, signature, args, one), align=1)
        value = _shuffle(builder, value, [0] * like.lanes)
        return value if real == like.dtype else builder.fpext(value, args[2].type)

    return like(array, index, like), generate


@_instruction
def store(_: Any, array: Any, index: Any, v: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, args[2].type), align=1)

    return types.void(array, index, v), generate


def _masked(context: Any, builder: Any, signature: Any, args: Any, name: str) -> Any:
    """Call LLVM's masked load or store, for (array, index, vector, count)."""
    vector, word, kind = args[2].type, ir.IntType(32), signature.args[2]
    count = context.cast(builder, args[3], signature.args[3], types.int32)
    numbers = ir.Constant(ir.VectorType(word, kind.lanes), list(range(kind.lanes)))
    counts = _shuffle(builder, builder.insert_element(numbers, count, word(0)), [0] * kind.lanes)
    where = _address(context, builder, signature, args, vector)
    operands = [where, word(1), builder.icmp_signed("<", numbers, counts)]
    operands.insert(0 if name == "store" else 3, args[2])
    result = ir.VoidType() if name == "store" else vector
    function = cgutils.get_or_insert_function(
        builder.module,
        ir.FunctionType(result, [operand.type for operand in operands]),
        f"llvm.masked.{name}.v{kind.lanes}f{kind.dtype.bitwidth}.p0",
    )
    return builder.call(function, operands)


@_instruction
def load_first(_: Any, array: Any, index: Any, like: Any, count: Any) -> Any:
    """`load` the first `count` lanes alone. The others are those of `like`."""
    return like(array, index, like, count), partial(_masked, name="load")


@_instruction
def store_first(_: Any, array: Any, index: Any, v: Any, count: Any) -> Any:
    """`store` the first `count` lanes alone."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _masked(context, builder, signature, args, "store")

    return types.void(array, index, v, count), generate


@_instruction
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading an entry, counted in the array's own type. It may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        entry = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [entry, word(0), word(3), word(1)])

    return types.void(array, index), generate


@_instruction
def splat(_: Any, value: Any, like: Any) -> Any:
    """A real value in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalar = context.cast(builder, args[0], value, like.dtype)
        first = builder.insert_element(args[1], scalar, ir.IntType(32)(0))
        return _shuffle(builder, first, [0] * like.lanes)

    return like(value, like), generate


@_instruction
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.fmuladd.v{a.lanes}f{a.dtype.bitwidth}"
        kind = ir.FunctionType(args[0].type, [args[0].type] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return a(a, b, c), generate


@_instruction
def times_i(_: Any, v: Any) -> Any:
    """i v, for lanes that hold real and imaginary parts in turn."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        swapped = _shuffle(builder, args[0], [i ^ 1 for i in range(v.lanes)])
        return builder.fmul(swapped, ir.Constant(swapped.type, [-1.0, 1.0] * (v.lanes // 2)))

    return v(v), generate


@_instruction
def swapped(_: Any, v: Any) -> Any:
    """v with each real part and its imaginary part exchanged. `times_i(1) * swapped(v)` is i v."""
    order = [i ^ 1 for i in range(v.lanes)]
    return v(v), lambda _, builder, __, args: _shuffle(builder, args[0], order)


@_instruction
def negated(_: Any, v: Any) -> Any:
    """-v, which costs nothing as a factor of `fma`."""
    return v(v), lambda _, builder, __, args: builder.fneg(args[0])


@_instruction
def total(_: Any, v: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, half = args[0], v.lanes // 2
        while half:
            low, high = (_shuffle(builder, value, [*range(i, i + half)]) for i in (0, half))
            value, half = builder.fadd(low, high), half // 2
        return builder.extract_element(value, ir.IntType(32)(0))

    return v.dtype(v), generate


def _define(symbol: Callable[..., Any], name: str) -> None:
    @_instruction
    def instruction(_: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda _, builder, __, args: getattr(builder, name)(*args)

    def choose(a: Any, b: Any) -> Any:
        if not isinstance(a, Vector) or a != b:
            return None

        def apply(a: Any, b: Any) -> Any:
            return instruction(a, b)

        return apply

    overload(symbol)(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
