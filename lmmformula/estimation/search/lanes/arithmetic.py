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
    return FLOATS([value] * WIDTH)


def _ints(value: int) -> ir.Constant:
    return INTS([value] * WIDTH)


def _define(function: Any, arity: int, build: Callable[..., ir.Value]) -> None:
    """Have `function` of lanes and numbers emit the instructions that `build` makes."""

    def result(*arguments: types.Type) -> types.Type | None:
        known = all(isinstance(argument, LanesType | types.Number) for argument in arguments)
        return LANES if known and LANES in arguments else None

    typers: list[Any] = [
        lambda a: result(a),
        lambda a, b: result(a, b),
        lambda a, b, c: result(a, b, c),
    ]
    type_callable(function)(lambda context: typers[arity - 1])

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
        pairs = zip(values, signature.args, strict=True)
        return build(builder, *(context.cast(builder, v, kind, LANES) for v, kind in pairs))

    for choice in range(1, 2**arity):
        kinds = [LanesType if choice >> at & 1 else types.Number for at in range(arity)]
        lower_builtin(function, *kinds)(lower)


def _operation(build: Callable[..., ir.Value]) -> Callable[..., Lanes]:
    """A function for kernels, from one that takes a builder and then its operands."""

    def function(*arguments: Lanes) -> Lanes:
        raise TypeError(f"{build.__name__} exists only inside a kernel.")

    function.__name__ = function.__qualname__ = build.__name__
    _define(function, build.__code__.co_argcount - 1, build)
    return function


def _arithmetic(name: str) -> Callable[..., ir.Value]:
    return lambda b, x, y: getattr(b, name)(x, y, flags=_FUSED)


def _comparison(sign: str) -> Callable[..., ir.Value]:
    return lambda b, x, y: b.select(b.fcmp_ordered(sign, x, y), _floats(1.0), _floats(0.0))


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), 2, _arithmetic(_code))
    _define(getattr(operator, f"i{_name}"), 2, _arithmetic(_code))
for _name, _code in {"lt": "<", "gt": ">", "eq": "=="}.items():
    _define(getattr(operator, _name), 2, _comparison(_code))
_define(operator.neg, 1, lambda b, x: b.fneg(x))


def _at_least(b: ir.IRBuilder, x: ir.Value, floor: ir.Value) -> ir.Value:
    return b.select(b.fcmp_ordered("<", x, floor), floor, x)


def _at_most(b: ir.IRBuilder, x: ir.Value, ceiling: ir.Value) -> ir.Value:
    return b.select(b.fcmp_ordered(">", x, ceiling), ceiling, x)


def _polynomial(b: ir.IRBuilder, x: ir.Value, coefficients: list[float]) -> ir.Value:
    """By Horner's rule, the constant term first."""
    value = _floats(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = b.fadd(b.fmul(value, x, flags=_FUSED), _floats(coefficient), flags=_FUSED)
    return value


maximum = _operation(_at_least)  # a NaN in the first operand stays
minimum = _operation(_at_most)


@_operation
def where(b: ir.IRBuilder, condition: ir.Value, x: ir.Value, y: ir.Value) -> ir.Value:
    return b.select(b.fcmp_ordered("!=", condition, _floats(0.0)), x, y)


def anywhere(condition: Lanes) -> bool:
    """Whether a comparison holds in any lane."""
    raise TypeError("anywhere exists only inside a kernel.")


type_callable(anywhere)(lambda context: lambda condition: types.boolean)


@lower_builtin(anywhere, LanesType)
def _anywhere(context: Any, b: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
    holds = b.bitcast(b.fcmp_ordered("!=", values[0], _floats(0.0)), ir.IntType(WIDTH))
    return b.icmp_unsigned("!=", holds, holds.type(0))


@_operation
def sqrt(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    kind = ir.FunctionType(FLOATS, [FLOATS])
    return b.call(cgutils.get_or_insert_function(b.module, kind, f"llvm.sqrt.v{WIDTH}f32"), [x])


# 2^r for |r| <= 1/2, to a few parts in a million.
_POWER = np.polynomial.Chebyshev.interpolate(np.exp2, 4, [-0.5, 0.5])
_POWER_SERIES: list[Any] = _POWER.convert(kind=np.polynomial.Polynomial).coef.tolist()


@_operation
def exp(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """With x held between -30 and 60, clear of subnormal numbers and of overflow."""
    x = b.fmul(
        _at_most(b, _at_least(b, x, _floats(-30.0)), _floats(60.0)), _floats(1 / math.log(2))
    )
    rounder = _floats(1.5 * 2**23 + 127)  # adding it leaves the nearest power in the last bits
    rounded = b.fadd(x, rounder)
    power = b.bitcast(b.shl(b.bitcast(rounded, INTS), _ints(23)), FLOATS)
    return b.fmul(_polynomial(b, b.fsub(x, b.fsub(rounded, rounder)), _POWER_SERIES), power)


def _log_near_one(b: ir.IRBuilder, u: ir.Value) -> ir.Value:
    """log(1 + u) = 2 atanh(u / (2 + u)), for u from -0.3 to 0.42."""
    s = b.fdiv(u, b.fadd(u, _floats(2.0)))
    return b.fmul(s, _polynomial(b, b.fmul(s, s), [2 / 1, 2 / 3, 2 / 5, 2 / 7]))


def _log_of_sum(b: ir.IRBuilder, x: ir.Value, less_one: ir.Value) -> ir.Value:
    """log x for a positive x, which near 1 is taken from its exact distance `less_one`."""
    bits = b.bitcast(x, INTS)
    power = b.ashr(b.sub(bits, _ints(0x3F3504F3)), _ints(23))  # leaves sqrt(1/2) to sqrt(2)
    rest = b.fsub(b.bitcast(b.sub(bits, b.shl(power, _ints(23))), FLOATS), _floats(1.0))
    rest = b.select(b.icmp_signed("==", power, _ints(0)), less_one, rest)
    whole = b.fmul(b.sitofp(power, FLOATS), _floats(math.log(2)))
    return b.fadd(b.fadd(whole, _log_near_one(b, rest)), b.fsub(x, x))  # NaN stays NaN


@_operation
def log(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return _log_of_sum(b, x, b.fsub(x, _floats(1.0)))


@_operation
def log1p(b: ir.IRBuilder, u: ir.Value) -> ir.Value:
    return _log_of_sum(b, b.fadd(u, _floats(1.0)), u)


@_operation
def advance(b: ir.IRBuilder, state: ir.Value) -> ir.Value:
    """The next state of each lane's random stream, by Marsaglia's xorshift on its bits."""
    bits = b.bitcast(state, INTS)
    for shift, places in ((b.shl, 13), (b.lshr, 17), (b.shl, 5)):
        bits = b.xor(bits, shift(bits, _ints(places)))
    return b.bitcast(bits, FLOATS)


@_operation
def uniform(b: ir.IRBuilder, state: ir.Value) -> ir.Value:
    """The draw from [0, 1) that belongs to a state."""
    bits = b.lshr(b.mul(b.bitcast(state, INTS), _ints(0x2C9277B5)), _ints(8))
    return b.fmul(b.sitofp(bits, FLOATS), _floats(2.0**-24))
