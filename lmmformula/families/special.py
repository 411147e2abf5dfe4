"""Differences of gamma functions that stay accurate as a shape parameter grows without bound."""

import numpy as np
from scipy.special import digamma, gammaln

from lmmformula._arrays import Array

_SERIES_FROM = 50.0


def stirling_error(x: Array) -> Array:
    """lgamma(x) - (x - 1/2) log x + x - log(2 pi) / 2."""
    r = 1 / np.maximum(x, _SERIES_FROM)
    series = r * (1 / 12 - r * r * (1 / 360 - r * r / 1260))
    direct = gammaln(x) - (x - 0.5) * np.log(x) + x - 0.5 * np.log(2 * np.pi)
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
