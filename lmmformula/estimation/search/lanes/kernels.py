"""Compiling functions of lanes, and calling them by address.

Each step of MCEM is compiled on its own, when it is first needed, and the loop is given its
address. So the loop is compiled once, for every family and mixing.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    overload,
)

from lmmformula._arrays import c_function, kernel


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that only kernels call, and that is compiled into them."""
    options: dict[str, Any] = {"no_cfunc_wrapper": True, "no_cpython_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", forceinline=True, **options)(function)


@cache
def _as_c_function(function: Callable[..., None], arguments: tuple[Any, ...]) -> Any:
    # These allocate nothing, so they need count no references.
    return c_function(function, arguments, error_model="numpy", _nrt=False)


def address(function: Callable[..., None], *examples: object) -> int:
    """Where `function` is, compiled for arguments like these."""
    return _as_c_function(function, tuple(map(numba.typeof, examples))).address


@cast(Any, intrinsic)
def _call_address(context: Any, where: Any, arguments: Any) -> tuple[Any, Callable[..., Any]]:
    def build(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
        kinds = [context.get_value_type(kind) for kind in arguments]
        kind = ir.FunctionType(context.get_value_type(types.none), kinds).as_pointer()
        return builder.call(
            builder.inttoptr(values[0], kind), cgutils.unpack_tuple(builder, values[1])
        )

    return types.none(where, arguments), build


@kernel
def _call_from_python(function: int, arguments: tuple[Any, ...]) -> None:
    _call_address(function, arguments)


def call(function: int | Callable[..., None], arguments: tuple[Any, ...]) -> None:
    """Call the kernel at an address or, outside compiled code, any function."""
    if callable(function):
        function(*arguments)
    else:
        _call_from_python(function, arguments)


@overload(call, inline="always")
def _call_in_kernel(function, arguments):  # type: ignore[no-untyped-def]
    return lambda function, arguments: _call_address(function, arguments)
