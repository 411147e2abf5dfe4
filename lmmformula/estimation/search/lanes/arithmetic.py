"""Arithmetic, elementary functions and random numbers on lanes, as LLVM instructions."""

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
    type_callable,
)

from lmmformula.estimation.search.lanes.values import FLOATS, INTS, LANES, WIDTH, Lanes, LanesType

_FUSED = ["contract"]  # a product and a sum may become one instruction


def _floats(value: float) -> ir.Constant:
    """Return the LLVM constant that has the float `value` in every lane."""
    return FLOATS([value] * WIDTH)


def _ints(value: int) -> ir.Constant:
    """Return the LLVM constant that has the 32-bit integer `value` in every lane."""
    return INTS([value] * WIDTH)


def _define(function: Any, arity: int, build: Callable[..., ir.Value]) -> None:
    """Teach numba to compile calls of `function` on `arity` operands, of which some are lanes.

    `build` takes an LLVM builder and the operands, all cast to lanes, and emits the result.
    """

    def result(*arguments: types.Type) -> types.Type | None:
        """Return the lanes type if these operands are lanes, or lanes and numbers; else None."""
        known = all(isinstance(argument, LanesType | types.Number) for argument in arguments)
        return LANES if known and LANES in arguments else None

    typers: list[Any] = [
        lambda a: result(a),
        lambda a, b: result(a, b),
        lambda a, b, c: result(a, b, c),
    ]
    type_callable(function)(lambda context: typers[arity - 1])

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
        """Cast every operand in `values` to lanes, and return the value that `build` emits."""
        pairs = zip(values, signature.args, strict=True)
        return build(builder, *(context.cast(builder, v, kind, LANES) for v, kind in pairs))

    for choice in range(1, 2**arity):
        kinds = [LanesType if choice >> at & 1 else types.Number for at in range(arity)]
        lower_builtin(function, *kinds)(lower)


def _operation(build: Callable[..., ir.Value]) -> Callable[..., Lanes]:
    """Return a function of lanes that kernels can call, and that compiles to what `build` emits.

    `build` takes an LLVM builder, then the operands. The function returned takes only the operands.
    """

    def function(*arguments: Lanes) -> Lanes:
        """Raise TypeError: in Python this only stands for the operation that kernels compile."""
        raise TypeError(f"{build.__name__} exists only inside a kernel.")

    function.__name__ = function.__qualname__ = build.__name__
    _define(function, build.__code__.co_argcount - 1, build)
    return function


def _arithmetic(name: str) -> Callable[..., ir.Value]:
    """Return a function (builder, x, y) that emits the LLVM instruction `name`, such as fadd."""
    return lambda b, x, y: getattr(b, name)(x, y, flags=_FUSED)


def _comparison(sign: str) -> Callable[..., ir.Value]:
    """Return a function (builder, x, y) that emits 1.0 in lanes where x `sign` y, and else 0.0."""
    return lambda b, x, y: b.select(b.fcmp_ordered(sign, x, y), _floats(1.0), _floats(0.0))


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), 2, _arithmetic(_code))
    _define(getattr(operator, f"i{_name}"), 2, _arithmetic(_code))
for _name, _code in {"lt": "<", "gt": ">", "eq": "=="}.items():
    _define(getattr(operator, _name), 2, _comparison(_code))
_define(operator.neg, 1, lambda b, x: b.fneg(x))


def _at_least(b: ir.IRBuilder, x: ir.Value, floor: ir.Value) -> ir.Value:
    """Emit the larger of x and `floor` in each lane. A NaN in x stays NaN."""
    return b.select(b.fcmp_ordered("<", x, floor), floor, x)


def _at_most(b: ir.IRBuilder, x: ir.Value, ceiling: ir.Value) -> ir.Value:
    """Emit the smaller of x and `ceiling` in each lane. A NaN in x stays NaN."""
    return b.select(b.fcmp_ordered(">", x, ceiling), ceiling, x)


def _polynomial(b: ir.IRBuilder, x: ir.Value, coefficients: list[float]) -> ir.Value:
    """Emit the sum of coefficients[i] * x^i in each lane, by Horner's rule."""
    value = _floats(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = b.fadd(b.fmul(value, x, flags=_FUSED), _floats(coefficient), flags=_FUSED)
    return value


maximum = _operation(_at_least)  # a NaN in the first operand stays
minimum = _operation(_at_most)


@_operation
def where(b: ir.IRBuilder, condition: ir.Value, x: ir.Value, y: ir.Value) -> ir.Value:
    """Emit x in the lanes where `condition` is not 0, and y in the others."""
    return b.select(b.fcmp_ordered("!=", condition, _floats(0.0)), x, y)


def anywhere(condition: Lanes) -> bool:
    """Return whether `condition` is not 0 in at least one lane. It works only in a kernel."""
    raise TypeError("anywhere exists only inside a kernel.")


type_callable(anywhere)(lambda context: lambda condition: types.boolean)


@lower_builtin(anywhere, LanesType)
def _anywhere(context: Any, b: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
    """Emit `anywhere`: a test of whether any lane of the vector values[0] is not 0."""
    holds = b.bitcast(b.fcmp_ordered("!=", values[0], _floats(0.0)), ir.IntType(WIDTH))
    return b.icmp_unsigned("!=", holds, holds.type(0))


def first_lane(x: Lanes) -> float:
    """Return the value in the first lane of x as a plain number. It works only in a kernel."""
    raise TypeError("first_lane exists only inside a kernel.")


type_callable(first_lane)(lambda context: lambda x: types.float32)


@lower_builtin(first_lane, LanesType)
def _first_lane(context: Any, b: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
    """Emit `first_lane`: the extraction of entry 0 from the vector values[0]."""
    return b.extract_element(values[0], ir.IntType(32)(0))


@_operation
def sqrt(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Emit the square root of x in each lane."""
    kind = ir.FunctionType(FLOATS, [FLOATS])
    return b.call(cgutils.get_or_insert_function(b.module, kind, f"llvm.sqrt.v{WIDTH}f32"), [x])


# 2^r for |r| <= 1/2, to a few parts in a million.
_POWER = np.polynomial.Chebyshev.interpolate(np.exp2, 4, [-0.5, 0.5])
_POWER_SERIES: list[Any] = _POWER.convert(kind=np.polynomial.Polynomial).coef.tolist()


@_operation
def exp(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Emit exp(x) in each lane, with x held in [-30, 60] to avoid subnormals and overflow."""
    x = b.fmul(
        _at_most(b, _at_least(b, x, _floats(-30.0)), _floats(60.0)), _floats(1 / math.log(2))
    )
    rounder = _floats(1.5 * 2**23 + 127)  # adding it leaves the nearest power in the last bits
    rounded = b.fadd(x, rounder)
    power = b.bitcast(b.shl(b.bitcast(rounded, INTS), _ints(23)), FLOATS)
    return b.fmul(_polynomial(b, b.fsub(x, b.fsub(rounded, rounder)), _POWER_SERIES), power)


def _log_near_one(b: ir.IRBuilder, u: ir.Value) -> ir.Value:
    """Emit log(1 + u) in each lane as the series of 2 atanh(u / (2 + u)), for -0.3 < u < 0.42."""
    s = b.fdiv(u, b.fadd(u, _floats(2.0)))
    return b.fmul(s, _polynomial(b, b.fmul(s, s), [2 / 1, 2 / 3, 2 / 5, 2 / 7]))


def _log_of_sum(b: ir.IRBuilder, x: ir.Value, less_one: ir.Value) -> ir.Value:
    """Emit log(x) in each lane, for x > 0. `less_one` is x - 1, which keeps the digits near 1."""
    bits = b.bitcast(x, INTS)
    power = b.ashr(b.sub(bits, _ints(0x3F3504F3)), _ints(23))  # leaves sqrt(1/2) to sqrt(2)
    rest = b.fsub(b.bitcast(b.sub(bits, b.shl(power, _ints(23))), FLOATS), _floats(1.0))
    rest = b.select(b.icmp_signed("==", power, _ints(0)), less_one, rest)
    whole = b.fmul(b.sitofp(power, FLOATS), _floats(math.log(2)))
    return b.fadd(b.fadd(whole, _log_near_one(b, rest)), b.fsub(x, x))  # NaN stays NaN


@_operation
def log(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Emit the natural logarithm of a positive x in each lane."""
    return _log_of_sum(b, x, b.fsub(x, _floats(1.0)))


@_operation
def log1p(b: ir.IRBuilder, u: ir.Value) -> ir.Value:
    """Emit log(1 + u) in each lane, accurately for a small u."""
    return _log_of_sum(b, b.fadd(u, _floats(1.0)), u)


@_operation
def advance(b: ir.IRBuilder, state: ir.Value) -> ir.Value:
    """Emit the next state of each lane's random stream, by Marsaglia's xorshift on its bits."""
    bits = b.bitcast(state, INTS)
    for shift, places in ((b.shl, 13), (b.lshr, 17), (b.shl, 5)):
        bits = b.xor(bits, shift(bits, _ints(places)))
    return b.bitcast(bits, FLOATS)


@_operation
def uniform(b: ir.IRBuilder, state: ir.Value) -> ir.Value:
    """Emit the uniform draw from [0, 1) that each lane's random `state` hashes to."""
    bits = b.lshr(b.mul(b.bitcast(state, INTS), _ints(0x2C9277B5)), _ints(8))
    return b.fmul(b.sitofp(bits, FLOATS), _floats(2.0**-24))
