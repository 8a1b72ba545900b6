"""Explicit SIMD arithmetic for numba: a vector holds LANES numbers, and operators act on all of them.

LLVM maps the type to whatever the processor has (AVX-512, AVX2, NEON). Its auto-vectoriser cannot do
this for the dynamic program, whose lanes take different branches. Loads and stores are not bounds-checked.

An `@intrinsic` is called at compile time with the *types* of its arguments. It returns its signature and a function
`generate`, which emits LLVM instructions for the arguments' values. Kernels call it without `typing_context`.
"""

import operator
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from napari_potts.kernels.pool import Intrinsic, allocating

CACHE_LINE = 64  # bytes
LANES = 16  # as many float32 as fill a cache line
AHEAD = 6  # rows that a strided loop prefetches
_INT32 = ir.IntType(32)
# The options of llvm.prefetch.
_FOR_READING = _INT32(0)
_KEEP_IN_ALL_CACHES = _INT32(3)
_AS_DATA = _INT32(1)


class Lanes(types.Type):
    """Represents a vector of LANES numbers of one `dtype` in numba's type system."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    """Tells numba to hold `Lanes` in an LLVM vector."""

    def __init__(self, manager: DataModelManager, lanes: Lanes) -> None:
        number = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(number, LANES))


_MASK = Lanes(types.boolean)


def _broadcast(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    """Return a vector with `scalar` in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT32(0))
    all_from_first = ir.Constant(ir.VectorType(_INT32, LANES), [0] * LANES)
    return builder.shuffle_vector(first, empty, all_from_first)


def _as_lanes(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, given: types.Type, wanted: Lanes
) -> ir.Value:
    """Return a vector unchanged, or a number cast to the `wanted` type and broadcast."""
    if isinstance(given, Lanes):
        return value
    return _broadcast(builder, context.cast(builder, value, given, wanted.dtype))


def _address(
    context: BaseContext, builder: ir.IRBuilder, array_type: types.Array, array: ir.Value, index: ir.Value
) -> ir.Value:
    """Return a pointer to the vector that starts at array[index]."""
    fields = context.make_array(array_type)(context, builder, array)
    start = builder.gep(fields.data, [index])
    vector = context.get_value_type(Lanes(array_type.dtype))
    return builder.bitcast(start, vector.as_pointer())


@intrinsic
def load(typing_context: Context, array: types.Array, index: types.Integer) -> Intrinsic:
    """Return the vector array[index : index + LANES]."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_address(context, builder, array, *args), align=1)

    return Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def store(typing_context: Context, array: types.Array, index: types.Integer, value: Lanes | types.Number) -> Intrinsic:
    """Set array[index : index + LANES] = value."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> None:
        lanes = _as_lanes(context, builder, args[2], value, Lanes(array.dtype))
        address = _address(context, builder, array, args[0], args[1])
        builder.store(lanes, address, align=1)

    return types.void(array, types.intp, value), generate


@intrinsic
def prefetch(typing_context: Context, array: types.Array, index: types.Integer) -> Intrinsic:
    """Prefetch array[index], which may lie beyond the end. Processors do not prefetch across long strides."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> None:
        address = builder.bitcast(_address(context, builder, array, *args), cgutils.voidptr_t)
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        builder.call(function, [address, _FOR_READING, _KEEP_IN_ALL_CACHES, _AS_DATA])

    return types.void(array, types.intp), generate


@intrinsic
def splat(typing_context: Context, like: types.Array, value: types.Number) -> Intrinsic:
    """Return a vector with `value` in every lane, in the number type of the array `like`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return _as_lanes(context, builder, args[1], value, signature.return_type)

    return Lanes(like.dtype)(like, value), generate


@intrinsic
def where(typing_context: Context, mask: Lanes, yes: Lanes | types.Number, no: Lanes | types.Number) -> Intrinsic:
    """Return `yes` in the lanes where `mask` holds, and `no` in the others. One of the two may be a number."""
    result = yes if isinstance(yes, Lanes) else no

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        if_true = _as_lanes(context, builder, args[1], yes, result)
        if_false = _as_lanes(context, builder, args[2], no, result)
        return builder.select(args[0], if_true, if_false)

    return result(mask, yes, no), generate


@intrinsic
def any_lane(typing_context: Context, mask: Lanes) -> Intrinsic:
    """Return whether `mask` holds in at least one lane."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        bits = ir.IntType(LANES)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(mask), generate


@intrinsic
def count_lanes(typing_context: Context, mask: Lanes) -> Intrinsic:
    """Return the number of lanes in which `mask` holds."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.zext(builder.ctpop(builder.bitcast(args[0], ir.IntType(LANES))), ir.IntType(64))

    return types.int64(mask), generate


@intrinsic
def first_lane(typing_context: Context, mask: Lanes) -> Intrinsic:
    """Return the number of the first lane in which `mask` holds, or LANES if there is none."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        trailing_zeros = builder.cttz(builder.bitcast(args[0], ir.IntType(LANES)), cgutils.false_bit)
        return builder.zext(trailing_zeros, ir.IntType(64))

    return types.int64(mask), generate


@intrinsic
def sqrt(typing_context: Context, value: Lanes) -> Intrinsic:
    """Return the square root of each lane."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        function_type = ir.FunctionType(args[0].type, [args[0].type])
        name = f"llvm.sqrt.v{LANES}f{value.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, function_type, name)
        return builder.call(function, args)

    return value(value), generate


def _define_arithmetic(symbol: Callable[..., object], instruction: Callable[..., ir.Value]) -> None:
    """Define `lanes <symbol> lanes` and `lanes <symbol> number` for numba, by a method of `ir.IRBuilder`."""

    @type_callable(symbol)
    def result_type(typing_context: Context) -> Callable[[types.Type, types.Type], Lanes | None]:
        return lambda left, right: left if isinstance(left, Lanes) else None

    @lower_builtin(symbol, Lanes, Lanes)
    @lower_builtin(symbol, Lanes, types.Number)
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        left_type, right_type = signature.args
        right = _as_lanes(context, builder, args[1], right_type, left_type)
        if isinstance(left_type.dtype, types.Float):
            return instruction(builder, args[0], right, flags=["contract"])  # a product and a sum may be fused
        return instruction(builder, args[0], right)


def _define_comparison(symbol: Callable[..., object], relation: str) -> None:
    """Define the comparison of lanes with lanes or with a number for numba. It gives a mask."""

    @type_callable(symbol)
    def result_type(typing_context: Context) -> Callable[[types.Type, types.Type], Lanes | None]:
        return lambda left, right: _MASK if isinstance(left, Lanes) else None

    @lower_builtin(symbol, Lanes, Lanes)
    @lower_builtin(symbol, Lanes, types.Number)
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        left_type, right_type = signature.args
        right = _as_lanes(context, builder, args[1], right_type, left_type)
        if isinstance(left_type.dtype, types.Float):
            return builder.fcmp_ordered(relation, args[0], right)
        return builder.icmp_signed(relation, args[0], right)


_define_arithmetic(operator.add, ir.IRBuilder.fadd)
_define_arithmetic(operator.sub, ir.IRBuilder.fsub)
_define_arithmetic(operator.mul, ir.IRBuilder.fmul)
_define_arithmetic(operator.truediv, ir.IRBuilder.fdiv)
_define_arithmetic(operator.and_, ir.IRBuilder.and_)
_define_arithmetic(operator.or_, ir.IRBuilder.or_)
_define_arithmetic(operator.xor, ir.IRBuilder.xor)
_define_comparison(operator.lt, "<")
_define_comparison(operator.le, "<=")
_define_comparison(operator.gt, ">")
_define_comparison(operator.ge, ">=")
_define_comparison(operator.eq, "==")


@allocating
def scratch(size: int, like: np.ndarray) -> np.ndarray:
    """Return an uninitialised array that is aligned to a cache line."""
    padded = np.empty(size + LANES, like.dtype)
    bytes_to_line = -np.int64(padded.ctypes.data) % CACHE_LINE
    skip = bytes_to_line // padded.itemsize
    return padded[skip : skip + size]
