"""Special functions, and differences of them, that stay accurate as an argument grows large."""

import numpy as np
from scipy import stats
from scipy.special import betainc, digamma, gammainc, gammaincc, gammaln, log_ndtr, ndtr

from lmmformula._arrays import Array
from lmmformula.families.standard import LOG_ROOT_2PI

_SERIES_FROM = 50.0


def stirling_error(x: Array) -> Array:
    """lgamma(x) - (x - 1/2) log x + x - log(2 pi) / 2."""
    r = 1 / np.maximum(x, _SERIES_FROM)
    series = r * (1 / 12 - r * r * (1 / 360 - r * r / 1260))
    direct = gammaln(x) - (x - 0.5) * np.log(x) + x - LOG_ROOT_2PI
    return np.where(x < _SERIES_FROM, direct, series)


def digamma_less_log(x: Array) -> Array:
    """digamma(x) - log x."""
    r = 1 / np.maximum(x, _SERIES_FROM)
    series = -r / 2 - r * r * (1 / 12 - r * r * (1 / 120 - r * r / 252))
    return np.where(x < _SERIES_FROM, digamma(x) - np.log(x), series)


def log_gamma_ratio(x: Array, d: Array | float) -> Array:
    """lgamma(x + d) - lgamma(x) - d log x."""
    return (x + d - 0.5) * np.log1p(d / x) - d + stirling_error(x + d) - stirling_error(x)


def digamma_difference(x: Array, d: Array | float) -> Array:
    """digamma(x + d) - digamma(x)."""
    return np.log1p(d / x) + digamma_less_log(x + d) - digamma_less_log(x)


def incomplete_gamma(a: Array, x: Array, *, upper: bool = False) -> Array:
    """The regularised lower, or `upper`, incomplete gamma function.

    At a large `a`, SciPy cuts its series short once `x` is some standard deviations below. There
    the first term of Temme's uniform expansion has a relative error far below 1 / a.
    """
    value = gammaincc(a, x) if upper else gammainc(a, x)
    far = (a > 1e5) & (a - x > 4 * np.sqrt(a))
    if not np.any(far):
        return value
    with np.errstate(all="ignore"):
        gap = (x - a) / a
        root = -np.sqrt(2 * (gap - np.log1p(gap)))
        rest = np.exp(-a * root**2 / 2) / np.sqrt(2 * np.pi * a) * (1 / gap - 1 / root)
        lower = ndtr(root * np.sqrt(a)) - rest
    return np.where(far, 1 - lower if upper else lower, value)


def incomplete_beta(a: Array, b: Array, x: Array, rest: Array) -> Array:
    """The regularised incomplete beta function. `rest` is 1 - x, with the digits that x lacks."""
    a, b, x, rest = np.broadcast_arrays(a, b, x, rest)
    value = np.array(betainc(a, b, x))
    near_1 = rest < 1e-3
    value[near_1] = stats.beta.sf(rest[near_1], b[near_1], a[near_1])  # no betaincc in SciPy 1.11
    return value


def log_difference(larger: Array, smaller: Array) -> Array:
    """log(exp(larger) - exp(smaller))."""
    gap = np.where(smaller == -np.inf, -np.inf, np.minimum(smaller - larger, 0.0))
    return larger + np.log(-np.expm1(gap))


def log_normal_between(low: Array, high: Array) -> Array:
    """log P(low < Z <= high) for a standard normal Z."""
    mirrored = low > 0
    larger, smaller = np.where(mirrored, -low, high), np.where(mirrored, -high, low)
    return log_difference(log_ndtr(larger), log_ndtr(smaller))
