"""Arrays as a kernel of lanes sees them: indexed by whole numbers from 0, and nothing more.

numba's own arrays allow for negative indices and any strides at every access, which takes longer
than the arithmetic, and longer still to compile.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    lower_builtin,
    models,
    register_model,
    type_callable,
)

from lmmformula._arrays import Array
from lmmformula.estimation.search.lanes.values import LANES, WIDTH


class _View(types.Type):
    def __init__(self, element: types.Type, ndim: int) -> None:
        self.element, self.ndim = element, ndim
        super().__init__(f"View({element}, {ndim})")

    def indexed(self, index: types.Type) -> types.Type:
        left = self.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)
        return _View(self.element, left) if left else self.element


@register_model(_View)
class _Model(models.StructModel):
    def __init__(self, manager: Any, view: _View) -> None:
        lengths = [(f"length{axis}", types.intp) for axis in range(view.ndim)]
        super().__init__(manager, view, [("data", types.CPointer(view.element)), *lengths])


def _make(context: Any, builder: ir.IRBuilder, view: _View, parts: list[ir.Value]) -> ir.Value:
    value = context.get_value_type(view)(ir.Undefined)
    for at, part in enumerate(parts):
        value = builder.insert_value(value, part, at)
    return value


def _locate(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> list[Any]:
    """The pointer that an index leads to, and the lengths of the axes that it leaves."""
    view, index = signature.args[:2]
    several = isinstance(index, types.BaseTuple)
    numbers = cgutils.unpack_tuple(builder, values[1]) if several else [values[1]]
    data, *lengths = cgutils.unpack_tuple(builder, values[0], 1 + view.ndim)
    position = cgutils.intp_t(0)
    for axis, length in enumerate(lengths):
        position = builder.mul(position, length)
        if axis < len(numbers):
            number = context.cast(
                builder, numbers[axis], index[axis] if several else index, types.intp
            )
            position = builder.add(position, number)
    return [builder.gep(data, [position], inbounds=True), *lengths[len(numbers) :]]


@type_callable(operator.getitem)
def _type_getitem(context: Any) -> Callable[..., Any]:
    return lambda view, index: view.indexed(index) if isinstance(view, _View) else None


@lower_builtin(operator.getitem, _View, types.Any)
def _getitem(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
    parts = _locate(context, builder, signature, values)
    if isinstance(signature.return_type, _View):
        return _make(context, builder, signature.return_type, parts)
    return context.unpack_value(builder, signature.return_type, parts[0])


@type_callable(operator.setitem)
def _type_setitem(context: Any) -> Callable[..., Any]:
    return lambda view, index, value: types.none if isinstance(view, _View) else None


@lower_builtin(operator.setitem, _View, types.Any, types.Any)
def _setitem(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
    element = signature.args[0].element
    value = context.cast(builder, values[2], signature.args[2], element)
    context.pack_value(builder, element, value, _locate(context, builder, signature, values)[0])
    return context.get_dummy_value()


@type_callable(len)
def _type_len(context: Any) -> Callable[..., Any]:
    return lambda view: types.intp if isinstance(view, _View) else None


@lower_builtin(len, _View)
def _len(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
    # The loops over lanes are vectorised already, and unrolling them only slows the compiler.
    builder.function.attributes.add("optsize")
    return builder.extract_value(values[0], 1)


def _viewer(view_of: Callable[[types.Array], _View]) -> Callable[[Array], Any]:
    def function(array: Array) -> Any:
        raise TypeError("A view exists only inside a kernel.")

    @lower_builtin(function, types.Array)
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
        view, array = (
            signature.return_type,
            context.make_array(signature.args[0])(context, builder, values[0]),
        )
        data = builder.bitcast(array.data, context.get_data_type(view.element).as_pointer())
        return _make(
            context, builder, view, [data, *cgutils.unpack_tuple(builder, array.shape)[: view.ndim]]
        )

    type_callable(function)(
        lambda context: lambda array: view_of(array) if array.layout == "C" else None
    )
    return function


lanes = _viewer(lambda array: _View(LANES, array.ndim - 1))  # of float32 (..., WIDTH)
plain = _viewer(lambda array: _View(array.dtype, array.ndim))


def empty(*shape: int) -> Array:
    """Zeros for lanes of this shape, aligned with the cache's lines."""
    size = math.prod(shape) * WIDTH
    room = np.zeros(size + WIDTH, np.float32)
    first = -room.ctypes.data % (4 * WIDTH) // 4
    return room[first : first + size].reshape(*shape, WIDTH)
