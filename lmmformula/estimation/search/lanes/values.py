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
    """numba's type for a vector of `WIDTH` single-precision numbers, one for each start."""

    def __init__(self) -> None:
        """Give the type its name, "Lanes"."""
        super().__init__("Lanes")

    def unify(self, context: Any, other: types.Type) -> types.Type | None:
        """Return this type for a variable that holds now lanes and now a number; otherwise None."""
        return self if isinstance(other, types.Number) else None

    def can_convert_from(self, context: Any, other: types.Type) -> Any:
        """Tell numba that a plain number converts safely to lanes, and nothing else does."""
        return numba.core.typeconv.Conversion.safe if isinstance(other, types.Number) else None


LANES = LanesType()


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    """How LLVM holds lanes: as a vector, and in memory as a packed struct with no alignment."""

    def __init__(self, manager: Any, fe_type: types.Type) -> None:
        """Declare that lanes in registers are LLVM's vector of `WIDTH` floats."""
        super().__init__(manager, fe_type, FLOATS)

    def get_data_type(self) -> ir.Type:
        """Return the LLVM type of lanes in memory: a packed struct around the vector."""
        return ir.LiteralStructType([FLOATS], packed=True)

    def as_data(self, builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        """Emit the wrapping of the vector `value` in the struct that is stored in memory."""
        return builder.insert_value(self.get_data_type()(ir.Undefined), value, 0)

    def from_data(self, builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        """Emit the extraction of the vector from `value`, a struct loaded from memory."""
        return builder.extract_value(value, 0)


@lower_cast(types.Number, LanesType)
def _splat(context: Any, builder: ir.IRBuilder, source: Any, target: Any, value: Any) -> ir.Value:
    """Emit the cast of the plain number `value` to lanes, by copying it into every lane."""
    number = context.cast(builder, value, source, types.float32)
    first = builder.insert_element(FLOATS(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, FLOATS(ir.Undefined), INTS(0))
