"""Accelerated failure time families: log y = eta + scale * z."""

import numpy as np
from scipy import special

from lmmformula._arrays import Array
from lmmformula.families.links import BuiltIn
from lmmformula.families.standard import (
    EXTREME_VALUE,
    LOGISTIC,
    LocationScale,
    Standard,
    log_or_least,
)


def _scale(shape: tuple[Array, ...]) -> Array | float:
    return shape[0] if shape else 1.0


class _Duration(BuiltIn):
    link = "log"
    _support = "positive numbers"
    _spread_power = 2
    shape_names: tuple[str, ...] = ("scale",)
    _standard: Standard
    _deviation: float  # the standard deviation of z

    def in_support(self, y: Array) -> Array:
        return y > 0

    def start(self, y: Array) -> Array:
        return np.log(y)

    def start_shape(self, residual: Array) -> tuple[float, ...]:
        return (float(residual.std()) / self._deviation,) * len(self.shape_names)

    def _describe(self) -> str:
        return self.name

    def _unit(self, eta: Array, *shape: Array) -> Array | float:
        return _scale(shape)

    def _location_scale(self) -> LocationScale | None:
        return LocationScale(standard=self._standard, of_y=log_or_least)

    def _z(self, y: Array, eta: Array, shape: tuple[Array, ...]) -> Array:
        return (log_or_least(y) - eta) / _scale(shape)

    def _log_kernel(self, y: Array, eta: Array, *shape: Array) -> Array:
        return self._standard.logpdf(self._z(y, eta, shape)) - np.log(_scale(shape))

    def _log_constant(self, y: Array, *trials: Array) -> Array:
        return -np.log(y)

    def score(self, y: Array, eta: Array, *shape: Array) -> tuple[Array, ...]:
        z = self._z(y, eta, shape)
        pull = -self._standard.slope(z)
        return (pull / shape[0], pull * z - 1.0) if shape else (pull,)

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return np.exp(self.logcdf(y, eta, *shape))

    def logcdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return self._standard.logcdf(self._z(y, eta, shape))

    def logsf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return self._standard.logsf(self._z(y, eta, shape))

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.exp(eta + _scale(shape) * self._standard.ppf(q))


class Weibull(_Duration):
    """Weibull durations, with survival ``exp(-(y / exp(eta)) ** (1 / scale))``.

    ``scale`` is that of log y. Below 1 the hazard rises with time, and above 1 it falls.

    Examples
    --------
    >>> from lmmformula.families import Weibull
    >>> round(float(Weibull().logsf(3.0, 0.0, 0.5)), 6)
    -9.0
    """

    name = "weibull"
    _standard = EXTREME_VALUE
    _deviation = np.pi / np.sqrt(6)

    def mean(self, eta: Array, *shape: Array) -> Array:
        return np.exp(eta + special.gammaln(1 + _scale(shape)))

    def weight(self, y: Array, eta: Array, *shape: Array) -> Array:
        # Halfway between the observed and the expected curvature, no step exceeds two scales.
        return (1 + EXTREME_VALUE.hazard(self._z(y, eta, shape))) / (2 * _scale(shape) ** 2)


class Exponential(Weibull):
    """Durations with the mean ``exp(eta)`` and a constant hazard: the Weibull at a scale of 1.

    Examples
    --------
    >>> from lmmformula.families import Exponential
    >>> round(float(Exponential().logsf(3.0, 0.0)), 6)
    -3.0
    """

    name = "exponential"
    shape_names = ()
    _spread_power = 0


class Loglogistic(_Duration):
    """Durations whose log is logistic, with the median ``exp(eta)``.

    ``scale`` is that of log y. From a scale of 1 on, the mean is infinite.

    Examples
    --------
    >>> from lmmformula.families import Loglogistic
    >>> round(float(Loglogistic().cdf(3.0, 0.0, 1.0)), 6)
    0.75
    """

    name = "loglogistic"
    _standard = LOGISTIC
    _deviation = np.pi / np.sqrt(3)

    def mean(self, eta: Array, *shape: Array) -> Array:
        has_mean = shape[0] < 1
        return np.where(has_mean, np.exp(eta) / np.sinc(shape[0] * has_mean), np.inf)

    def _mean_between(self, low: Array, high: Array, eta: Array, *shape: Array) -> Array | None:
        """Of the upper tail, which may be too heavy to integrate."""
        beyond = np.exp(self.logsf(low, eta, *shape))
        share = special.betainc(1 - shape[0], 1 + shape[0], beyond)  # of the whole mean
        has_digits = beyond > np.finfo(float).tiny
        return np.where(
            (high == np.inf) & has_digits, self.mean(eta, *shape) * share / beyond, np.nan
        )

    def weight(self, y: Array, eta: Array, *shape: Array) -> Array:
        return shape[0] ** -2.0 / 3
