"""Families for a continuous response."""

from typing import Literal

import numpy as np
from scipy import special

from lmmformula._arrays import Array, kernel
from lmmformula._messages import check_choice
from lmmformula.families.links import LINKS, BuiltIn, PositiveMean
from lmmformula.families.quantiles import ONE_AT_A_TIME, quantile
from lmmformula.families.special import (
    digamma_difference,
    digamma_less_log,
    incomplete_gamma,
    log_gamma_ratio,
    log_normal_between,
    stirling_error,
)
from lmmformula.families.standard import LOG_ROOT_2PI, NORMAL, LocationScale, log_or_least

_NORMAL_Y = LocationScale(standard=NORMAL, of_y=np.asarray)
_NORMAL_LOG_Y = _NORMAL_Y._replace(of_y=log_or_least)


@kernel
def _normal_rows(y: Array, mean: Array, sigma: Array, out: Array) -> None:
    """`y` has the rows, `sigma` the components; `mean` and `out` are components x rows."""
    for k in range(len(sigma)):
        precision, level = -0.5 / sigma[k] ** 2, -np.log(sigma[k])
        for j in range(len(y)):
            out[k, j] = (y[j] - mean[k, j]) ** 2 * precision + level


def normal_kernel(y: Array, mean: Array, sigma: Array) -> Array:
    """The normal log density, less its constant."""
    # The kernel serves the shapes of a fit: a response a column, and a sigma a row.
    if (
        np.ndim(y) == 1 < np.ndim(mean)
        and mean.shape == (*np.shape(sigma)[:-1], len(y))
        and sigma.shape[-1] == 1
    ):
        out = np.empty(mean.shape)
        rows = np.ascontiguousarray(mean).reshape(sigma.size, len(y))
        _normal_rows(
            np.require(y, float, ["C", "W"]), rows, sigma.flatten(), out.reshape(rows.shape)
        )
        return out
    return -0.5 * ((y - mean) / sigma) ** 2 - np.log(sigma)


def normal_score(residual: Array, sigma: Array) -> tuple[Array, Array]:
    """The derivatives of the normal log density in its mean, and in log sigma."""
    slope = residual * sigma**-2.0
    spread = slope * residual
    spread -= 1.0
    return slope, spread


class Gaussian(BuiltIn):
    """Normal components; ``sigma`` is the standard deviation.

    Parameters
    ----------
    link : {"identity", "log"}

    Examples
    --------
    >>> from lmmformula.families import Gaussian
    >>> float(Gaussian().cdf(1.0, 1.0, 2.0))
    0.5
    """

    name = "gaussian"
    shape_names = ("sigma",)
    _support = "finite numbers"
    _spread_power = 2

    def __init__(self, link: Literal["identity", "log"] = "identity") -> None:
        check_choice("link", link, ("identity", "log"))
        self.link = link

    @property
    def location(self) -> bool:  # type: ignore[override]
        return self.link == "identity"

    def mean(self, eta: Array, *shape: Array) -> Array:
        return eta if self.location else np.exp(eta)

    def start(self, y: Array) -> Array:
        return y if self.location else np.log(np.maximum(y, 0.1 * np.abs(y).mean()))

    def _log_kernel(self, y: Array, eta: Array, *shape: Array) -> Array:
        return normal_kernel(y, self.mean(eta), shape[0])

    def _log_constant(self, y: Array, *trials: Array) -> Array:
        return np.full(np.shape(y), -LOG_ROOT_2PI)

    def _normal_response(self, y: Array) -> Array | None:
        return y if self.location else None

    def score(self, y: Array, eta: Array, *shape: Array) -> tuple[Array, ...]:
        mean = self.mean(eta)
        slope, spread = normal_score(y - mean, shape[0])
        return slope if self.location else slope * mean, spread

    def weight(self, y: Array, eta: Array, *shape: Array) -> Array:
        return shape[0] ** -2.0 if self.location else (np.exp(eta) / shape[0]) ** 2

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return special.ndtr((y - self.mean(eta)) / shape[0])

    def logcdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return NORMAL.logcdf((y - self.mean(eta)) / shape[0])

    def logsf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return NORMAL.logsf((y - self.mean(eta)) / shape[0])

    def _location_scale(self) -> LocationScale | None:
        return _NORMAL_Y if self.location else None

    def _mean_between(self, low: Array, high: Array, eta: Array, *shape: Array) -> Array | None:
        mean = self.mean(eta)
        a, b = (low - mean) / shape[0], (high - mean) / shape[0]
        inside = log_normal_between(a, b)
        shift = np.exp(NORMAL.logpdf(a) - inside) - np.exp(NORMAL.logpdf(b) - inside)
        return mean + shape[0] * shift

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        return self.mean(eta) + shape[0] * special.ndtri(q)


class Lognormal(BuiltIn):
    """Components in which log y is normal; densities and BIC are on the scale of y itself.

    Examples
    --------
    >>> from lmmformula.families import Lognormal
    >>> float(Lognormal().ppf(0.5, 0.0, 2.0))
    1.0
    """

    name = "lognormal"
    shape_names = ("sigma",)
    _support = "positive numbers"
    _spread_power = 2

    def in_support(self, y: Array) -> Array:
        return y > 0

    def mean(self, eta: Array, *shape: Array) -> Array:
        return np.exp(eta + shape[0] ** 2 / 2)

    def start(self, y: Array) -> Array:
        return np.log(y)

    def _log_kernel(self, y: Array, eta: Array, *shape: Array) -> Array:
        return normal_kernel(np.log(y), eta, shape[0])

    def _log_constant(self, y: Array, *trials: Array) -> Array:
        return -np.log(y) - LOG_ROOT_2PI

    def _normal_response(self, y: Array) -> Array | None:
        return np.log(y)

    def score(self, y: Array, eta: Array, *shape: Array) -> tuple[Array, ...]:
        return normal_score(np.log(y) - eta, shape[0])

    def weight(self, y: Array, eta: Array, *shape: Array) -> Array:
        return shape[0] ** -2.0

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return special.ndtr((log_or_least(y) - eta) / shape[0])

    def logcdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return NORMAL.logcdf((log_or_least(y) - eta) / shape[0])

    def logsf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return NORMAL.logsf((log_or_least(y) - eta) / shape[0])

    def _location_scale(self) -> LocationScale | None:
        return _NORMAL_LOG_Y

    def _unit(self, eta: Array, *shape: Array) -> Array | float:
        return shape[0]

    def _mean_between(self, low: Array, high: Array, eta: Array, *shape: Array) -> Array | None:
        sigma = shape[0]
        a, b = (log_or_least(low) - eta) / sigma, (log_or_least(high) - eta) / sigma
        tilt = log_normal_between(a - sigma, b - sigma) - log_normal_between(a, b)
        return np.exp(eta + sigma**2 / 2 + tilt)

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        return np.exp(eta + shape[0] * special.ndtri(q))


class StudentT(BuiltIn):
    """Student t components with scale ``sigma`` and ``df`` degrees of freedom.

    At ``df <= 1`` there is no mean, and `mean` gives the centre.

    Examples
    --------
    >>> from lmmformula.families import StudentT
    >>> round(float(StudentT().cdf(1.0, 0.0, 1.0, 1.0)), 4)
    0.75
    """

    name = "t"
    shape_names = ("sigma", "df")
    location = True
    _support = "finite numbers"

    def mean(self, eta: Array, *shape: Array) -> Array:
        return eta

    def start_shape(self, residual: Array) -> tuple[float, ...]:
        return float(np.abs(residual).mean()), 8.0

    def _log_kernel(self, y: Array, eta: Array, *shape: Array) -> Array:
        sigma, df = shape
        level = log_gamma_ratio(df / 2, 0.5) - np.log(sigma)
        return level - (df + 1) / 2 * np.log1p(((y - eta) / sigma) ** 2 / df)

    def _log_constant(self, y: Array, *trials: Array) -> Array:
        return np.full(np.shape(y), -LOG_ROOT_2PI)

    def score(self, y: Array, eta: Array, *shape: Array) -> tuple[Array, ...]:
        sigma, df = shape
        slope = (y - eta) * self.weight(y, eta, *shape)
        spread = slope * (y - eta) - 1.0
        tails = digamma_difference(df / 2, 0.5) - np.log1p(((y - eta) / sigma) ** 2 / df)
        return slope, spread, (df * tails + spread) / 2

    def weight(self, y: Array, eta: Array, *shape: Array) -> Array:
        sigma, df = shape
        return (df + 1) / (df * sigma**2 + (y - eta) ** 2)

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return special.stdtr(shape[1], (y - eta) / shape[0])

    def _survival(self, y: Array, eta: Array, *shape: Array) -> Array:
        return special.stdtr(shape[1], (eta - y) / shape[0])

    def _mean_between(self, low: Array, high: Array, eta: Array, *shape: Array) -> Array | None:
        """Of one tail, which may be too heavy to integrate: (df + z^2) f(z) / (df - 1) / S(z)."""
        sigma, df = shape
        side = np.where(np.isinf(high), 1.0, -1.0)
        is_tail = np.isinf(low) != np.isinf(high)
        z = np.where(is_tail, side * (np.where(side > 0, low, high) - eta) / sigma, 0.0)
        standard = np.zeros(()), np.ones(()), df
        hazard = np.exp(self.logpdf(z, *standard) - self.logsf(z, *standard))
        distance = np.where(df <= 1, np.inf, (df + z**2) * hazard / (df - 1))
        return np.where(is_tail, eta + side * sigma * distance, np.nan)

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        sigma, df = shape
        tail = np.minimum(q, 1 - q)
        # Far out the tail is a power law to every digit, and SciPy's functions overflow.
        with np.errstate(all="ignore"):
            power = np.exp(-(np.log(tail * df) + special.betaln(df / 2, 0.5)) / df)
        level = np.where(power > 1e9, 0.5, tail)
        with ONE_AT_A_TIME:
            guess = special.stdtrit(df, level)
        near = quantile(self, level, (np.zeros(()), np.ones(()), df), guess)
        return eta + sigma * np.sign(q - 0.5) * np.where(power > 1e9, np.sqrt(df) * power, -near)


class Gamma(PositiveMean):
    """Gamma components, with variance ``dispersion * mean**2``.

    Parameters
    ----------
    link : {"log", "inverse", "identity", "sqrt"}

    Examples
    --------
    >>> from lmmformula.families import Gamma
    >>> float(Gamma(link="inverse").mean(0.5, 1.0))
    2.0
    """

    name = "gamma"
    shape_names = ("dispersion",)
    _support = "positive numbers"
    _spread_power = 1

    def in_support(self, y: Array) -> Array:
        return y > 0

    def _deviance(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """y / mean - 1, and half the unit deviance."""
        log_ratio = np.log(y) - self._log_mean(eta)
        excess = np.expm1(log_ratio)
        return excess, excess - log_ratio

    def _log_kernel(self, y: Array, eta: Array, *shape: Array) -> Array:
        size = 1 / shape[0]
        return 0.5 * np.log(size) - stirling_error(size) - size * self._deviance(y, eta)[1]

    def _log_constant(self, y: Array, *trials: Array) -> Array:
        return -np.log(y) - LOG_ROOT_2PI

    def score(self, y: Array, eta: Array, *shape: Array) -> tuple[Array, ...]:
        size = 1 / shape[0]
        excess, deviance = self._deviance(y, eta)
        return self._chain(size * excess, eta), size * (deviance + digamma_less_log(size))

    def weight(self, y: Array, eta: Array, *shape: Array) -> Array:
        return self._chain(1 / shape[0], eta, 2)

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return incomplete_gamma(1 / shape[0], np.maximum(y, 0.0) / (shape[0] * self.mean(eta)))

    def _survival(self, y: Array, eta: Array, *shape: Array) -> Array:
        scaled = np.maximum(y, 0.0) / (shape[0] * self.mean(eta))
        return incomplete_gamma(1 / shape[0], scaled, upper=True)

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        guess = special.gammaincinv(1 / shape[0], q) * shape[0] * self.mean(eta)
        # SciPy fails only where `incomplete_gamma` has to stand in for it.
        return quantile(self, q, (eta, *shape), guess) if np.any(shape[0] < 1e-5) else guess


class InverseGaussian(PositiveMean):
    """Inverse Gaussian components, with variance ``dispersion * mean**3``.

    Parameters
    ----------
    link : {"log", "inverse_squared", "inverse", "identity", "sqrt"}

    Examples
    --------
    >>> from lmmformula.families import InverseGaussian
    >>> round(float(InverseGaussian().cdf(1.0, 0.0, 1.0)), 4)
    0.6681
    """

    name = "inverse_gaussian"
    shape_names = ("dispersion",)
    _support = "positive numbers"
    _spread_power = 1

    def __init__(
        self, link: Literal["log", "inverse_squared", "inverse", "identity", "sqrt"] = "log"
    ) -> None:
        check_choice("link", link, LINKS)
        self.link = link

    def in_support(self, y: Array) -> Array:
        return y > 0

    def _log_kernel(self, y: Array, eta: Array, *shape: Array) -> Array:
        return -0.5 * ((y / self.mean(eta) - 1) ** 2 / (y * shape[0]) + np.log(shape[0]))

    def _log_constant(self, y: Array, *trials: Array) -> Array:
        return -1.5 * np.log(y) - LOG_ROOT_2PI

    def score(self, y: Array, eta: Array, *shape: Array) -> tuple[Array, ...]:
        mean = self.mean(eta)
        excess = y / mean - 1
        return self._chain(excess / (mean * shape[0]), eta), 0.5 * (excess**2 / (y * shape[0]) - 1)

    def weight(self, y: Array, eta: Array, *shape: Array) -> Array:
        return self._chain(1 / (self.mean(eta) * shape[0]), eta, 2)

    def _terms(self, y: Array, eta: Array, dispersion: Array) -> tuple[Array, Array]:
        """The cdf is the normal's at the first, plus the second."""
        y = np.clip(y, 0.0, 1e300)
        with np.errstate(divide="ignore", over="ignore"):
            ratio, root = y / self.mean(eta), np.sqrt(y) * np.sqrt(dispersion)
            z = (ratio - 1) / root
            return z, 0.5 * np.exp(-0.5 * z**2) * special.erfcx((ratio + 1) / (np.sqrt(2) * root))

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        z, reflected = self._terms(y, eta, shape[0])
        return np.minimum(special.ndtr(z) + reflected, 1.0)

    def _survival(self, y: Array, eta: Array, *shape: Array) -> Array:
        z, reflected = self._terms(y, eta, shape[0])
        return special.ndtr(-z) - reflected

    def rvs(self, rng: np.random.Generator, eta: Array, *shape: Array) -> Array:
        return rng.wald(self.mean(eta), 1 / shape[0])
