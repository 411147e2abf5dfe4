"""A family for a share that lies strictly between 0 and 1."""

import numpy as np
from scipy import special

from lmmformula._arrays import Array
from lmmformula.families.links import Probability
from lmmformula.families.quantiles import quantile
from lmmformula.families.special import digamma_less_log, incomplete_beta, stirling_error
from lmmformula.families.standard import LOG_ROOT_2PI


class Beta(Probability):
    """Beta components, with variance ``mean * (1 - mean) / (1 + precision)``.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"}

    Examples
    --------
    >>> from lmmformula.families import Beta
    >>> round(float(Beta().cdf(0.25, 0.0, 2.0)), 6)
    0.25
    """

    name = "beta"
    shape_names = ("precision",)
    _support = "numbers strictly between 0 and 1"

    def in_support(self, y: Array) -> Array:
        return (y > 0) & (y < 1)

    def mean(self, eta: Array, *shape: Array) -> Array:
        return self._probability(eta)

    def start(self, y: Array) -> Array:
        return self._linked(y)

    def start_shape(self, residual: Array) -> tuple[float, ...]:
        return (1.0 + 4.0 / float(residual.var() + 1e-12),)

    def _sizes(self, eta: Array, precision: Array) -> tuple[Array, Array]:
        """The usual two parameters."""
        log_p, log_q = self._logs(eta)
        return precision * np.exp(log_p), precision * np.exp(log_q)

    def _log_kernel(self, y: Array, eta: Array, *shape: Array) -> Array:
        (log_p, log_q), (a, b) = self._logs(eta), self._sizes(eta, shape[0])
        level = stirling_error(shape[0]) - stirling_error(a) - stirling_error(b)
        level += 0.5 * (np.log(shape[0]) + log_p + log_q)
        return level + a * (np.log(y) - log_p) + b * (np.log1p(-y) - log_q)

    def _log_constant(self, y: Array, *trials: Array) -> Array:
        return -np.log(y) - np.log1p(-y) - LOG_ROOT_2PI

    def score(self, y: Array, eta: Array, *shape: Array) -> tuple[Array, ...]:
        (log_p, log_q), (a, b) = self._logs(eta), self._sizes(eta, shape[0])
        in_log_a = a * (np.log(y) - log_p - digamma_less_log(a) + digamma_less_log(shape[0]))
        in_log_b = b * (np.log1p(-y) - log_q - digamma_less_log(b) + digamma_less_log(shape[0]))
        up, down = self._hazards(eta)
        return in_log_a * up - in_log_b * down, in_log_a + in_log_b

    def weight(self, y: Array, eta: Array, *shape: Array) -> Array:
        (a, b), (up, down) = self._sizes(eta, shape[0]), self._hazards(eta)
        # a**2 trigamma(a) is within 2% of 1 + a**2 / (a + 1/2).
        return up**2 * (1 + a**2 / (a + 0.5)) + down**2 * (1 + b**2 / (b + 0.5))

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return special.betainc(*self._sizes(eta, shape[0]), np.clip(y, 0.0, 1.0))

    def _survival(self, y: Array, eta: Array, *shape: Array) -> Array:
        (a, b), y = self._sizes(eta, shape[0]), np.clip(y, 0.0, 1.0)
        return incomplete_beta(b, a, 1 - y, y)

    def logsf(self, y: Array, eta: Array, *shape: Array) -> Array:
        value = super().logsf(y, eta, *shape)
        if not np.any(is_far := (y > 0.999) & (value < np.log(self._least_tail))):
            return value
        # Such a tail is integrated, and numbers lie closer together near 0 than near 1.
        log_p, log_q = self._logs(eta)
        return np.where(is_far, Beta().logcdf(1 - y, log_q - log_p, *shape), value)

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        return quantile(self, q, (eta, *shape), special.betaincinv(*self._sizes(eta, shape[0]), q))

    def rvs(self, rng: np.random.Generator, eta: Array, *shape: Array) -> Array:
        draws = rng.beta(*self._sizes(eta, shape[0]))
        return np.clip(draws, np.finfo(float).tiny, np.nextafter(1.0, 0.0))  # they may round to 1
