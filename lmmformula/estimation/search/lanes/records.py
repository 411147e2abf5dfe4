"""Records of arrays and numbers, which a kernel receives as one pointer.

numba passes a NamedTuple by value, with about ten machine words for each of its arrays. For the
search's records, the code that copies those words would take longer to compile than the
mathematics. So a record lists its fields once, in a table, and a kernel reads those that it uses.
"""

import hashlib
import struct
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from lmmformula._arrays import Array
from lmmformula.estimation.search.lanes.values import LANES, WIDTH
from lmmformula.estimation.search.lanes.views import LaneArray, View, make_view

_NUMBERS = {bool: types.boolean, int: types.int64, float: types.float64}
_WORD = ir.IntType(64)


class RecordType(types.Type):
    """numba's type for a `Record`, given the name of its class and each field's name and type."""

    def __init__(self, name: str, members: tuple[tuple[str, types.Type], ...]) -> None:
        """Give each field its offset, in words, in the record's table."""
        self.members: dict[str, tuple[types.Type, int]] = {}
        offset = 0
        for member, kind in members:
            self.members[member] = kind, offset
            offset += 1 + kind.ndim if isinstance(kind, View) else 1
        # The cache knows a signature by its types' names, so the name depends on the layout.
        super().__init__(f"{name}_{hashlib.sha256(repr(members).encode()).hexdigest()[:12]}")


register_model(RecordType)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):
    """Tells numba's type inference what the attributes of a record are."""

    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:  # type: ignore[override]
        """Return numba's type for the field `name`, or None if the record has no such field."""
        return record.members[name][0] if name in record.members else None


@lower_getattr_generic(RecordType)
def _read_field(
    context: Any, builder: ir.IRBuilder, record: RecordType, pointer: ir.Value, name: str
) -> ir.Value:
    """Emit the instructions that load the field `name` from the record's table at `pointer`."""
    kind, offset = record.members[name]
    table = builder.bitcast(pointer, _WORD.as_pointer())

    def load(word: int, llvm_type: ir.Type) -> ir.Value:
        """Emit a load of the field's word number `word`, as a value of `llvm_type`."""
        place = builder.gep(table, [_WORD(offset + word)], inbounds=True)
        value = builder.load(builder.bitcast(place, llvm_type.as_pointer()))
        # The table never changes, so LLVM may move this load out of a loop.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, View):
        data = load(0, context.get_data_type(kind.element).as_pointer())
        lengths = [load(1 + axis, _WORD) for axis in range(kind.ndim)]
        return make_view(context, builder, kind, [data, *lengths])
    if kind == types.boolean:
        return cgutils.is_not_null(builder, load(0, _WORD))
    return load(0, context.get_value_type(kind))


@dataclass(frozen=True, eq=False)
class Record:
    """The base of the frozen dataclasses that are passed to the search's kernels.

    A field is annotated `bool`, `int`, `float`, `Array` or `LaneArray`, or it holds another record
    or a tuple of records of one class. A kernel sees an array or a tuple as a `View`, and writes
    to the array itself, not to a copy.
    """

    if TYPE_CHECKING:
        pointer: ClassVar[int]  # the address of the table, valid as long as the record lives

    def __post_init__(self) -> None:
        """Make the table of fields, and set `pointer` to its address."""
        table = self._as_table()
        vars(self).update(_table=table, pointer=table.ctypes.data)

    def __getstate__(self) -> NoReturn:
        """Refuse to be pickled or copied, since the table would point to the original's arrays."""
        raise TypeError(f"A {type(self).__name__} holds addresses, so it cannot be copied.")

    def _as_table(self) -> Array:
        """Return the fields as 64-bit words: a number's bits, or an array's address and shape.

        A tuple of records is an array of their addresses, which is kept at the end of the table.
        """
        words: list[int] = []
        tuples = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                words += _address_and_shape(value, field.type is LaneArray)
            elif isinstance(value, tuple):
                tuples[len(words)] = value
                words += [0, len(value)]
            elif isinstance(value, Record):
                words.append(value.pointer)
            elif field.type is float:
                words += struct.unpack("q", struct.pack("d", value))
            else:  # a Python function serves only a loop that runs in Python
                words.append(0 if callable(value) else int(value))
        pointers = [record.pointer for records in tuples.values() for record in records]
        table = np.array(words + pointers, np.int64)
        start = len(words)
        for place, records in tuples.items():
            table[place] = table[start:].ctypes.data
            start += len(records)
        return table

    @cached_property
    def _numba_type_(self) -> RecordType:
        """This record's type in a kernel. `numba.typeof` looks for an attribute of this name."""
        members = tuple(
            (field.name, _type_of(getattr(self, field.name), field.type)) for field in fields(self)
        )
        return RecordType(type(self).__name__, members)


def _address_and_shape(array: Array, has_lanes: bool) -> list[int]:
    """Return an array's address and its lengths, without the last axis if that is of lanes."""
    assert array.flags.c_contiguous
    assert not has_lanes or (array.dtype == np.float32 and array.shape[-1] == WIDTH)
    return [array.ctypes.data, *array.shape[: array.ndim - has_lanes]]


def _type_of(value: Any, annotation: Any) -> types.Type:
    """Return the type that a kernel sees for a record's field with this value and annotation."""
    if annotation is LaneArray:
        return View(LANES, value.ndim - 1)
    if isinstance(value, np.ndarray):
        return View(numba.from_dtype(value.dtype), value.ndim)
    if isinstance(value, tuple):
        return View(numba.typeof(value[0]), 1)
    return _NUMBERS.get(annotation) or numba.typeof(value)
