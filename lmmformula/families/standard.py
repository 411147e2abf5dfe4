"""Families in which y, or a transform of it, is eta plus a scale times a standard variable z."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from lmmformula._arrays import Array

OfZ = Callable[[Array], Array]

LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


class Standard(NamedTuple):
    """The distribution of z."""

    logpdf: OfZ
    slope: OfZ  # of `logpdf`
    logcdf: OfZ
    logsf: OfZ
    hazard: OfZ
    ppf: OfZ


def _rate(z: Array) -> Array:
    return np.exp(np.minimum(z, 300.0))  # its square is finite


def _extreme_logcdf(z: Array) -> Array:
    return np.where(z < -40.0, z, np.log(-np.expm1(-_rate(np.maximum(z, -40.0)))))


NORMAL = Standard(
    logpdf=lambda z: -0.5 * z**2 - LOG_ROOT_2PI,
    slope=np.negative,
    logcdf=special.log_ndtr,
    logsf=lambda z: special.log_ndtr(-z),
    hazard=lambda z: np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2)),
    ppf=special.ndtri,
)
LOGISTIC = Standard(
    logpdf=lambda z: 2 * special.log_expit(np.abs(z)) - np.abs(z),
    slope=lambda z: -np.tanh(z / 2),
    logcdf=special.log_expit,
    logsf=lambda z: special.log_expit(-z),
    hazard=special.expit,
    ppf=special.logit,
)
EXTREME_VALUE = Standard(  # the log of a unit exponential
    logpdf=lambda z: z - _rate(z),
    slope=lambda z: 1 - _rate(z),
    logcdf=_extreme_logcdf,
    logsf=lambda z: -_rate(z),
    hazard=_rate,
    ppf=lambda q: np.log(-np.log1p(-q)),
)


def log_or_least(y: Array) -> Array:
    """log y, and -inf where y is not positive."""
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(y, 0.0))


class LocationScale(NamedTuple):
    """What gives the probability of a range closed-form derivatives. The scale is `_unit`."""

    standard: Standard
    of_y: OfZ  # y itself, its log, or its Box-Cox transform
