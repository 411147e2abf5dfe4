"""exp and log for use in kernels. The C library's would keep a loop from vectorising."""

from math import factorial

import numpy as np

from lmmformula._arrays import kernel

LOG_FLOOR = -300.0  # clear of the subnormal numbers that slow a processor down

_FACTORIALS = tuple(float(factorial(n)) for n in range(11, -1, -1))
_ODDS = tuple(float(n) for n in range(19, 0, -2))


@kernel
def exp(x: float) -> float:
    """Return exp(x) for x <= 0, to about 1e-15, and no less than exp(`LOG_FLOOR`)."""
    x = LOG_FLOOR if x < LOG_FLOOR else x
    power = np.floor(x * 1.4426950408889634 + 0.5)
    r = x - power * 0.6931471805599453
    series = 1 / 479001600
    for n_factorial in _FACTORIALS:
        series = series * r + 1 / n_factorial
    return series * np.int64((np.int32(power) + 1023) << 52).view(np.float64)


@kernel
def log(x: float) -> float:
    """Return log(x) for a positive x that is not subnormal, by the series for atanh."""
    bits = np.float64(x).view(np.int64)
    power = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a factor between sqrt(1/2) and sqrt(2)
    factor = np.int64(bits - (power << 52)).view(np.float64)
    s = (factor - 1.0) / (factor + 1.0)
    series = 0.0
    for odd in _ODDS:
        series = series * s * s + 2 / odd
    return series * s + np.int32(power) * 0.6931471805599453 + (x - x)  # NaN stays NaN
