"""Families for a continuous response."""

from typing import Literal

import numpy as np
from scipy import special

from lmmformula._arrays import Array, kernel
from lmmformula._messages import check_choice
from lmmformula.families import compiled
from lmmformula.families.compiled import Compiled
from lmmformula.families.links import LINKS, BuiltIn, PositiveMean
from lmmformula.families.quantiles import quantile
from lmmformula.families.special import (
    digamma_difference,
    digamma_less_log,
    incomplete_gamma,
    log_gamma_ratio,
    stirling_error,
)

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


@kernel
def _normal_rows(y: Array, mean: Array, sigma: Array, out: Array) -> None:
    """`y` has the rows, `sigma` the components; `mean` and `out` are components x rows."""
    for k in range(len(sigma)):
        precision, level = -0.5 / sigma[k] ** 2, -np.log(sigma[k])
        for j in range(len(y)):
            out[k, j] = (y[j] - mean[k, j]) ** 2 * precision + level


def _normal_kernel(y: Array, mean: Array, sigma: Array) -> Array:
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


def _normal_score(residual: Array, sigma: Array) -> tuple[Array, Array]:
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

    name, shape_names, _support = "gaussian", ("sigma",), "finite numbers"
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
        return _normal_kernel(y, self.mean(eta), shape[0])

    def _log_constant(self, y: Array, *trials: Array) -> Array:
        return np.full(np.shape(y), -_LOG_ROOT_2PI)

    def _normal_response(self, y: Array) -> Array | None:
        return y if self.location else None

    def _compiled(self, y: Array, *trials: Array) -> Compiled | None:
        form = Compiled(function=compiled.normal, y=y, extra=y, location=True)
        return form if self.location else None

    def score(self, y: Array, eta: Array, *shape: Array) -> tuple[Array, ...]:
        mean = self.mean(eta)
        slope, spread = _normal_score(y - mean, shape[0])
        return slope if self.location else slope * mean, spread

    def weight(self, y: Array, eta: Array, *shape: Array) -> Array:
        return shape[0] ** -2.0 if self.location else (np.exp(eta) / shape[0]) ** 2

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return special.ndtr((y - self.mean(eta)) / shape[0])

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

    name, shape_names, _support = "lognormal", ("sigma",), "positive numbers"
    _spread_power = 2

    def in_support(self, y: Array) -> Array:
        return y > 0

    def mean(self, eta: Array, *shape: Array) -> Array:
        return np.exp(eta + shape[0] ** 2 / 2)

    def start(self, y: Array) -> Array:
        return np.log(y)

    def _log_kernel(self, y: Array, eta: Array, *shape: Array) -> Array:
        return _normal_kernel(np.log(y), eta, shape[0])

    def _log_constant(self, y: Array, *trials: Array) -> Array:
        return -np.log(y) - _LOG_ROOT_2PI

    def _normal_response(self, y: Array) -> Array | None:
        return np.log(y)

    def _compiled(self, y: Array, *trials: Array) -> Compiled | None:
        return Compiled(function=compiled.normal, y=np.log(y), extra=y, location=True)

    def score(self, y: Array, eta: Array, *shape: Array) -> tuple[Array, ...]:
        return _normal_score(np.log(y) - eta, shape[0])

    def weight(self, y: Array, eta: Array, *shape: Array) -> Array:
        return shape[0] ** -2.0

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        with np.errstate(divide="ignore"):
            return special.ndtr((np.log(np.maximum(y, 0.0)) - eta) / shape[0])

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

    name, shape_names, location, _support = "t", ("sigma", "df"), True, "finite numbers"

    def mean(self, eta: Array, *shape: Array) -> Array:
        return eta

    def _compiled(self, y: Array, *trials: Array) -> Compiled | None:
        return Compiled(function=compiled.student, y=y, extra=y, location=True)

    def start_shape(self, residual: Array) -> tuple[float, ...]:
        return float(np.abs(residual).mean()), 8.0

    def _log_kernel(self, y: Array, eta: Array, *shape: Array) -> Array:
        sigma, df = shape
        level = log_gamma_ratio(df / 2, 0.5) - np.log(sigma)
        return level - (df + 1) / 2 * np.log1p(((y - eta) / sigma) ** 2 / df)

    def _log_constant(self, y: Array, *trials: Array) -> Array:
        return np.full(np.shape(y), -_LOG_ROOT_2PI)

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

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        sigma, df = shape
        tail = np.minimum(q, 1 - q)
        # Far out the tail is a power law to every digit, and SciPy's functions overflow.
        with np.errstate(all="ignore"):
            power = np.exp(-(np.log(tail * df) + special.betaln(df / 2, 0.5)) / df)
        level = np.where(power > 1e9, 0.5, tail)
        near = quantile(self, level, (np.zeros(()), np.ones(()), df), special.stdtrit(df, level))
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

    name, shape_names, _support = "gamma", ("dispersion",), "positive numbers"
    _spread_power = 1

    def in_support(self, y: Array) -> Array:
        return y > 0

    def _compiled(self, y: Array, *trials: Array) -> Compiled | None:
        power = LINKS[self.link].power
        return Compiled(function=compiled.gamma, y=np.log(y), extra=0 * y, mean_power=power)

    def _deviance(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """y / mean - 1, and half the unit deviance."""
        log_ratio = np.log(y) - self._log_mean(eta)
        excess = np.expm1(log_ratio)
        return excess, excess - log_ratio

    def _log_kernel(self, y: Array, eta: Array, *shape: Array) -> Array:
        size = 1 / shape[0]
        return 0.5 * np.log(size) - stirling_error(size) - size * self._deviance(y, eta)[1]

    def _log_constant(self, y: Array, *trials: Array) -> Array:
        return -np.log(y) - _LOG_ROOT_2PI

    def score(self, y: Array, eta: Array, *shape: Array) -> tuple[Array, ...]:
        size = 1 / shape[0]
        excess, deviance = self._deviance(y, eta)
        return self._chain(size * excess, eta), size * (deviance + digamma_less_log(size))

    def weight(self, y: Array, eta: Array, *shape: Array) -> Array:
        return self._chain(1 / shape[0], eta, 2)

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return incomplete_gamma(1 / shape[0], np.maximum(y, 0.0) / (shape[0] * self.mean(eta)))

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        guess = special.gammaincinv(1 / shape[0], q) * shape[0] * self.mean(eta)
        # SciPy fails only where `incomplete_gamma` has to stand in for it.
        return quantile(self, q, (eta, *shape), guess) if np.any(shape[0] < 1e-5) else guess
