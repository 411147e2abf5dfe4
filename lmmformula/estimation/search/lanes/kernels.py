"""Compiling functions of lanes, and calling them by address.

Each step of MCEM is compiled on its own, when it is first needed, and the loop is given its
address. So the loop is compiled once, for every family and mixing. A kernel takes only records and
numbers, so Python can call it through ctypes, which releases the GIL and needs no wrapper.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, register_jitable, type_callable

from lmmformula._arrays import c_function
from lmmformula.estimation.search.lanes.records import Record

# These kernels allocate nothing, so they need count no references.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark `function` as one that kernels may call, and that is compiled into them.

    Unlike `numba.njit`, this does not compile it anew for each constant that it is called with.
    """
    return register_jitable(forceinline=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


@cache
def _as_c_function(function: Callable[..., None], arguments: tuple[Any, ...]) -> Any:
    """Return `function` as a C function of these numba types, compiled or read from the cache."""
    return c_function(function, arguments, **_OPTIONS)


def address(function: Callable[..., None], *examples: object) -> int:
    """Return the address of `function`, compiled for arguments of the same types as `examples`."""
    return _as_c_function(function, tuple(map(numba.typeof, examples))).address


@cache
def _through_ctypes(function: int, classes: tuple[type, ...]) -> Callable[..., None]:
    """Return a Python callable for the kernel at an address, whose arguments have these classes."""
    c_types: list[tuple[Any, Any]] = [
        (Record, ctypes.c_void_p),
        (bool | np.bool_, ctypes.c_bool),
        (float, ctypes.c_double),
        (int | np.integer, ctypes.c_int64),
    ]
    kinds = [next(c for python, c in c_types if issubclass(each, python)) for each in classes]
    return ctypes.CFUNCTYPE(None, *kinds)(function)


def call(function: int | Callable[..., None], arguments: tuple[Any, ...]) -> None:
    """Call the kernel at the address `function`. Outside a kernel, it may be a Python function.

    Nothing checks that `arguments` have the types for which `address` compiled the kernel.
    """
    if callable(function):
        function(*arguments)
    else:
        values = [each.pointer if isinstance(each, Record) else each for each in arguments]
        _through_ctypes(function, tuple(map(type, arguments)))(*values)


type_callable(call)(lambda context: lambda function, arguments: types.none)


@lower_builtin(call, types.Integer, types.BaseTuple)
def _call_in_kernel(
    context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]
) -> ir.Value:
    """Emit `call` in a kernel: a C call to the address values[0], with the tuple values[1]."""
    kinds = [context.get_value_type(kind) for kind in signature.args[1]]
    pointer = ir.FunctionType(context.get_value_type(types.none), kinds).as_pointer()
    arguments = cgutils.unpack_tuple(builder, values[1])
    return builder.call(builder.inttoptr(values[0], pointer), arguments)
