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
    """The type that numba gives to a vector of four doubles."""

    def __init__(self) -> None:
        """Register the type under the name "Four"."""
        super().__init__("Four")


_FOUR = _FourType()


@register_model(_FourType)
class _Model(models.PrimitiveModel):
    """Tells numba that the type is held as an LLVM vector of four doubles."""

    def __init__(self, manager: Any, kind: _FourType) -> None:
        """Tie the numba type `kind` to the LLVM vector type."""
        super().__init__(manager, kind, _VECTOR)


def _as_vector(context: Any, builder: ir.IRBuilder, value: ir.Value, kind: types.Type) -> ir.Value:
    """Emit code that gives `value` as a vector of four doubles, repeating it if it is a number.

    `kind` is its numba type. Returns the LLVM value of the vector.
    """
    if kind == _FOUR:
        return value
    number = context.cast(builder, value, kind, types.float64)
    vector = _VECTOR(None)
    for lane in range(FOUR):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _define(function: Callable[..., Any], instruction: str) -> None:
    """Teach numba the operator `function` on a vector of four, as the LLVM `instruction`.

    The second operand may be such a vector, or a number.
    """
    type_callable(function)(lambda context: lambda a, b: _FOUR if a == _FOUR else None)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
        """Emit the instruction on the two operands in `values`, and return the resulting vector."""
        second = _as_vector(context, builder, values[1], signature.args[1])
        return getattr(builder, instruction)(values[0], second, flags=["contract"])

    for second in (_FourType, types.Number):
        lower_builtin(function, _FourType, second)(lower)


_define(operator.add, "fadd")
_define(operator.mul, "fmul")


def _place(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
    """Emit a pointer to the i-th four doubles of an array; `values` are the array and i."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [index])


@cast(Any, intrinsic)
def get(context: Any, array: Any, index: Any) -> tuple[Any, Callable[..., Any]]:
    """In a kernel, ``get(array, index)`` loads the index-th four doubles of `array` as a vector."""

    def build(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
        """Emit the load of four doubles at the array and index in `values`, and return them."""
        return builder.load(_place(context, builder, signature, values), align=8)

    return _FOUR(array, index), build


@cast(Any, intrinsic)
def put(context: Any, array: Any, index: Any, value: Any) -> tuple[Any, Callable[..., Any]]:
    """In a kernel, ``put(array, index, value)`` stores to the index-th four doubles of `array`.

    The value is a vector of four, or a number to be repeated.
    """

    def build(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
        """Emit the store of a vector, or a repeated number, at the array and index in `values`."""
        vector = _as_vector(context, builder, values[2], signature.args[2])
        builder.store(vector, _place(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), build
