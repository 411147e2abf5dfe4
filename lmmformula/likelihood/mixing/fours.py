"""Four numbers in double precision that a kernel adds and multiplies as one.

They are the last axis of a float64 array: `get(array, i)` and `put(array, i, value)` take the
i-th four of it, counting through any leading axes.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

FOUR = 4
_VECTOR = ir.VectorType(ir.DoubleType(), FOUR)


class _FourType(types.Type):
    def __init__(self) -> None:
        super().__init__("Four")


_FOUR = _FourType()


@register_model(_FourType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _FourType) -> None:
        super().__init__(manager, kind, _VECTOR)


def _as_vector(context: Any, builder: ir.IRBuilder, value: ir.Value, kind: types.Type) -> ir.Value:
    if kind == _FOUR:
        return value
    number = context.cast(builder, value, kind, types.float64)
    vector = _VECTOR(None)
    for lane in range(FOUR):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _define(function: Callable[..., Any], instruction: str) -> None:
    type_callable(function)(lambda context: lambda a, b: _FOUR if a == _FOUR else None)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
        second = _as_vector(context, builder, values[1], signature.args[1])
        return getattr(builder, instruction)(values[0], second, flags=["contract"])

    for second in (_FourType, types.Number):
        lower_builtin(function, _FourType, second)(lower)


_define(operator.add, "fadd")
_define(operator.mul, "fmul")


def _place(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [index])


@cast(Any, intrinsic)
def get(context: Any, array: Any, index: Any) -> tuple[Any, Callable[..., Any]]:
    def build(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
        return builder.load(_place(context, builder, signature, values), align=8)

    return _FOUR(array, index), build


@cast(Any, intrinsic)
def put(context: Any, array: Any, index: Any, value: Any) -> tuple[Any, Callable[..., Any]]:
    def build(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
        vector = _as_vector(context, builder, values[2], signature.args[2])
        builder.store(vector, _place(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), build
