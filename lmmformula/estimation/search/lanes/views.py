"""Arrays as a kernel of lanes sees them: indexed by whole numbers from 0, and nothing more.

numba's own arrays allow for negative indices and any strides at every access, which takes longer
than the arithmetic, and longer still to compile.
"""

import math
import operator
from collections.abc import Callable
from typing import Annotated, Any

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
from lmmformula.estimation.search.lanes.values import WIDTH

LaneArray = Annotated[Array, "float32, with a last axis of WIDTH that a kernel sees as lanes"]


class View(types.Type):
    """numba's type for a C-contiguous array that a kernel can only index and take the length of."""

    def __init__(self, element: types.Type, ndim: int) -> None:
        """Make the type of a view with `ndim` axes, whose entries have the type `element`."""
        self.element = element
        self.ndim = ndim
        super().__init__(f"View({element}, {ndim})")

    def indexed(self, index: types.Type) -> types.Type:
        """Return the type of view[index]: an element, or a view of the axes that are left."""
        left = self.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)
        return View(self.element, left) if left else self.element


@register_model(View)
class _Model(models.StructModel):
    """How LLVM holds a view: a pointer to the first element, then each axis's length."""

    def __init__(self, manager: Any, view: View) -> None:
        """Declare the pointer and the `view.ndim` lengths as the members of a struct."""
        lengths = [(f"length{axis}", types.intp) for axis in range(view.ndim)]
        super().__init__(manager, view, [("data", types.CPointer(view.element)), *lengths])


def make_view(context: Any, builder: ir.IRBuilder, view: View, parts: list[ir.Value]) -> ir.Value:
    """Emit a value of the type `view` from `parts`: its data pointer, then its lengths."""
    value = context.get_value_type(view)(ir.Undefined)
    for at, part in enumerate(parts):
        value = builder.insert_value(value, part, at)
    return value


def _locate(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> list[Any]:
    """Emit the address arithmetic of view[index], for the view values[0] and the index values[1].

    Returns a list: the pointer that the index leads to, then the lengths of the axes that it
    leaves.
    """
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
    """Return the function by which numba infers the type of view[index]."""
    return lambda view, index: view.indexed(index) if isinstance(view, View) else None


@lower_builtin(operator.getitem, View, types.Any)
def _getitem(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
    """Emit view[index]: a load of one element, or a view of the axes that are left."""
    parts = _locate(context, builder, signature, values)
    if isinstance(signature.return_type, View):
        return make_view(context, builder, signature.return_type, parts)
    return context.unpack_value(builder, signature.return_type, parts[0])


@type_callable(operator.setitem)
def _type_setitem(context: Any) -> Callable[..., Any]:
    """Return the function by which numba accepts view[index] = value, of the type none."""
    return lambda view, index, value: types.none if isinstance(view, View) else None


@lower_builtin(operator.setitem, View, types.Any, types.Any)
def _setitem(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
    """Emit view[index] = value, casting the value to the type of the view's elements."""
    element = signature.args[0].element
    value = context.cast(builder, values[2], signature.args[2], element)
    context.pack_value(builder, element, value, _locate(context, builder, signature, values)[0])
    return context.get_dummy_value()


@type_callable(len)
def _type_len(context: Any) -> Callable[..., Any]:
    """Return the function by which numba infers that len(view) is an integer."""
    return lambda view: types.intp if isinstance(view, View) else None


@lower_builtin(len, View)
def _len(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
    """Emit len(view), the length of its first axis, and mark the kernel as one not to unroll."""
    # The loops over lanes are vectorised already, and unrolling them only slows the compiler.
    builder.function.attributes.add("optsize")
    return builder.extract_value(values[0], 1)


def empty(*shape: int) -> Array:
    """Return float32 zeros of the shape (*shape, WIDTH), aligned with the cache's lines."""
    size = math.prod(shape) * WIDTH
    room = np.zeros(size + WIDTH, np.float32)
    first = -room.ctypes.data % (4 * WIDTH) // 4
    return room[first : first + size].reshape(*shape, WIDTH)
