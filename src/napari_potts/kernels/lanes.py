"""Explicit vector arithmetic for numba: a value holds LANES numbers, and operators act on all of them.

LLVM maps the type to whatever the processor has (AVX-512, AVX2, NEON). Its auto-vectoriser cannot do
this for the dynamic program, whose lanes take different branches. Loads and stores are not bounds-checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from napari_potts.kernels.pool import subroutine

LANES = 16
AHEAD = 6  # rows that a strided loop fetches in advance
_INT32 = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


_MASK = Lanes(types.boolean)


def _broadcast(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, LANES), [0] * LANES))


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, wanted: Lanes) -> Any:
    if isinstance(given, Lanes):
        return value
    return _broadcast(builder, context.cast(builder, value, given, wanted.dtype))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    start = builder.gep(context.make_array(array_type)(context, builder, array).data, [index])
    return builder.bitcast(start, context.get_value_type(Lanes(array_type.dtype)).as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """array[index : index + LANES]"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=1)

    return Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """array[index : index + LANES] = value"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = _as_lanes(context, builder, args[2], value, Lanes(array.dtype))
        builder.store(lanes, _address(context, builder, array, args[0], args[1]), align=1)

    return types.void(array, types.intp, value), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start fetching array[index]; harmless beyond the end. Processors do not foresee long strides."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, array, *args), cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])

    return types.void(array, types.intp), generate


@intrinsic
def splat(typing_context: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, in the number type of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _as_lanes(context, builder, args[1], value, signature.return_type)

    return Lanes(like.dtype)(like, value), generate


@intrinsic
def where(typing_context: Any, mask: Any, yes: Any, no: Any) -> Any:
    result = yes if isinstance(yes, Lanes) else no

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        choices = (_as_lanes(context, builder, *pair, result) for pair in zip(args[1:], (yes, no), strict=True))
        return builder.select(args[0], *choices)

    return result(mask, yes, no), generate


@intrinsic
def any_lane(typing_context: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = ir.IntType(LANES)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(mask), generate


@intrinsic
def root(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = ir.FunctionType(args[0].type, [args[0].type])
        name = f"llvm.sqrt.v{LANES}f{value.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), args)

    return value(value), generate


def _define(symbol: Callable[[Any, Any], Any], instruction: str, comparison: str = "") -> None:
    """Teach numba `lanes <symbol> lanes` and `lanes <symbol> number`."""

    @type_callable(symbol)
    def result_type(typing_context: Any) -> Any:
        return lambda left, right: (_MASK if comparison else left) if isinstance(left, Lanes) else None

    @lower_builtin(symbol, Lanes, Lanes)
    @lower_builtin(symbol, Lanes, types.Number)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = signature.args
        operands = args[0], _as_lanes(context, builder, args[1], right, left)
        is_float = isinstance(left.dtype, types.Float)
        if comparison:
            return (builder.fcmp_ordered if is_float else builder.icmp_signed)(comparison, *operands)
        return getattr(builder, instruction)(*operands, **({"flags": ["contract"]} if is_float else {}))


for _symbol, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
    (operator.and_, "and_"),
    (operator.or_, "or_"),
    (operator.xor, "xor"),
):
    _define(_symbol, _instruction)
for _symbol, _comparison in (
    (operator.lt, "<"),
    (operator.le, "<="),
    (operator.gt, ">"),
    (operator.ge, ">="),
    (operator.eq, "=="),
):
    _define(_symbol, "", _comparison)


@subroutine
def scratch(size: int, like: np.ndarray) -> np.ndarray:
    """An uninitialised array that starts on a cache line."""
    padded = np.empty(size + LANES, like.dtype)
    skip = (-np.int64(padded.ctypes.data) % 64) // padded.itemsize
    return padded[skip : skip + size]
