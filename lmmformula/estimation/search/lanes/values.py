"""The type of a value with a lane for each start, as numba and LLVM know it."""

from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import (
    lower_cast,
    models,
    register_model,
)

WIDTH = 16
Lanes = Any  # such a value, or an array of them, inside a kernel

FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
INTS = ir.VectorType(ir.IntType(32), WIDTH)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")

    def unify(self, context: Any, other: types.Type) -> types.Type | None:
        return self if isinstance(other, types.Number) else None

    def can_convert_from(self, context: Any, other: types.Type) -> Any:
        return numba.core.typeconv.Conversion.safe if isinstance(other, types.Number) else None


LANES = LanesType()


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    """In memory it is a packed struct, which promises no alignment."""

    def __init__(self, manager: Any, fe_type: types.Type) -> None:
        super().__init__(manager, fe_type, FLOATS)

    def get_data_type(self) -> ir.Type:
        return ir.LiteralStructType([FLOATS], packed=True)

    def as_data(self, builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        return builder.insert_value(self.get_data_type()(ir.Undefined), value, 0)

    def from_data(self, builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        return builder.extract_value(value, 0)


@lower_cast(types.Number, LanesType)
def _splat(context: Any, builder: ir.IRBuilder, source: Any, target: Any, value: Any) -> ir.Value:
    number = context.cast(builder, value, source, types.float32)
    first = builder.insert_element(FLOATS(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, FLOATS(ir.Undefined), INTS(0))
