"""Families for counts, and for successes out of trials."""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from lmmformula._arrays import Array
from lmmformula.families.links import PositiveMean, Probability
from lmmformula.families.quantiles import ONE_AT_A_TIME, quantile
from lmmformula.families.special import (
    digamma_difference,
    incomplete_beta,
    incomplete_gamma,
    log_gamma_ratio,
)


def _moderate(q: Array) -> Array:
    """The levels at which SciPy's quantiles are tried. Further out they can warn, or not end."""
    return np.where((q > 1e-10) & (q < 1 - 1e-10), q, np.nan)


class _Count(PositiveMean):
    discrete = True
    _support = "the whole numbers 0, 1, 2, ..."

    def _log_constant(self, y: Array, *trials: Array) -> Array:
        return -special.gammaln(y + 1)


class Poisson(_Count):
    """Poisson components.

    Parameters
    ----------
    link : {"log", "identity", "sqrt", "inverse"}

    Examples
    --------
    >>> from lmmformula.families import Poisson
    >>> float(Poisson().logpdf(0.0, 0.0))
    -1.0
    """

    name = "poisson"

    def _log_kernel(self, y: Array, eta: Array, *shape: Array) -> Array:
        log_mean = self._log_mean(eta)
        value = y * log_mean
        value -= np.exp(log_mean)
        return value

    def score(self, y: Array, eta: Array, *shape: Array) -> tuple[Array, ...]:
        return (self._chain(y - self.mean(eta), eta),)

    def weight(self, y: Array, eta: Array, *shape: Array) -> Array:
        return self._chain(self.mean(eta), eta, 2)

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        count = np.floor(np.clip(y, 0.0, 1e300))
        return np.where(y < 0, 0.0, incomplete_gamma(count + 1, self.mean(eta), upper=True))

    def _survival(self, y: Array, eta: Array, *shape: Array) -> Array:
        count = np.floor(np.clip(y, 0.0, 1e300))
        return np.where(y < 0, 1.0, incomplete_gamma(count + 1, self.mean(eta)))

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        with ONE_AT_A_TIME:
            guess = stats.poisson.ppf(_moderate(q), self.mean(eta))
        return quantile(self, q, (eta,), guess=guess)

    def rvs(self, rng: np.random.Generator, eta: Array, *shape: Array) -> Array:
        return rng.poisson(self.mean(eta)).astype(float)


def _by_count(function: Callable[[Array, Array], Array], size: Array, y: Array) -> Array:
    """function(size, y), evaluated once for each count where rows share their sizes."""
    if np.ndim(y) == 1 and np.shape(size)[-1:] == (1,) and ((y >= 0) & (y < len(y))).all():
        return function(size, np.arange(y.max(initial=0) + 1.0))[..., y.astype(np.intp)]
    return function(size, y)


class NegativeBinomial(_Count):
    """Negative binomial components, with variance ``mean + dispersion * mean**2``.

    Parameters
    ----------
    link : {"log", "identity", "sqrt", "inverse"}

    Examples
    --------
    >>> from lmmformula.families import NegativeBinomial
    >>> round(float(NegativeBinomial().cdf(0.0, 0.0, 1.0)), 4)
    0.5
    """

    name = "negbin"
    shape_names = ("dispersion",)

    def start_shape(self, residual: Array) -> tuple[float, ...]:
        return (0.5,)

    def _log_kernel(self, y: Array, eta: Array, *shape: Array) -> Array:
        size, log_mean = 1 / shape[0], self._log_mean(eta)
        excess = np.log1p(np.exp(log_mean) * shape[0])
        return _by_count(log_gamma_ratio, size, y) + y * log_mean - (y + size) * excess

    def score(self, y: Array, eta: Array, *shape: Array) -> tuple[Array, ...]:
        size, mean = 1 / shape[0], self.mean(eta)
        slope = (y - mean) / (1 + mean * shape[0])
        gap = np.log1p(mean * shape[0]) - _by_count(digamma_difference, size, y)
        return self._chain(slope, eta), size * gap + slope

    def weight(self, y: Array, eta: Array, *shape: Array) -> Array:
        mean = self.mean(eta)
        return self._chain(mean / (1 + mean * shape[0]), eta, 2)

    def _scipy(self, eta: Array, dispersion: Array) -> tuple[Array, Array]:
        return 1 / dispersion, 1 / (1 + dispersion * self.mean(eta))

    def _beta(self, y: Array, eta: Array, dispersion: Array) -> tuple[Array, Array, Array, Array]:
        """The arguments at which `incomplete_beta` is the cdf."""
        excess = dispersion * self.mean(eta)
        count = np.floor(np.clip(y, 0.0, 1e150))
        return 1 / dispersion, count + 1, 1 / (1 + excess), excess / (1 + excess)

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return np.where(y < 0, 0.0, incomplete_beta(*self._beta(y, eta, shape[0])))

    def _survival(self, y: Array, eta: Array, *shape: Array) -> Array:
        a, b, p, q = self._beta(y, eta, shape[0])
        return np.where(y < 0, 1.0, incomplete_beta(b, a, q, p))

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        size, p = self._scipy(eta, shape[0])
        guess = stats.nbinom.ppf(_moderate(q), size, np.where(p > 1e-9, p, np.nan))
        return quantile(self, q, (eta, *shape), guess=guess)

    def rvs(self, rng: np.random.Generator, eta: Array, *shape: Array) -> Array:
        return rng.poisson(rng.gamma(1 / shape[0], shape[0] * self.mean(eta))).astype(float)


class NegativeBinomial1(_Count):
    """Negative binomial components with variance ``mean * (1 + dispersion)``: NB1.

    Parameters
    ----------
    link : {"log", "identity", "sqrt", "inverse"}

    Examples
    --------
    >>> from lmmformula.families import NegativeBinomial1
    >>> round(float(NegativeBinomial1().cdf(0.0, 0.0, 1.0)), 4)
    0.5
    """

    name = "negbin1"
    shape_names = ("dispersion",)

    def _as_quadratic(self, eta: Array, shape: tuple[Array, ...]) -> tuple[Array, Array]:
        """The parameters at which `NegativeBinomial` is the same distribution."""
        return self._log_mean(eta), shape[0] / self.mean(eta)

    def _log_kernel(self, y: Array, eta: Array, *shape: Array) -> Array:
        log_mean = self._log_mean(eta)
        size = np.exp(log_mean) / shape[0]
        return log_gamma_ratio(size, y) + y * log_mean - (y + size) * np.log1p(shape[0])

    def score(self, y: Array, eta: Array, *shape: Array) -> tuple[Array, ...]:
        mean = self.mean(eta)
        size = mean / shape[0]
        slope = size * (digamma_difference(size, y) - np.log1p(shape[0]))
        return self._chain(slope, eta), (y - mean) / (1 + shape[0]) - slope

    def weight(self, y: Array, eta: Array, *shape: Array) -> Array:
        # The information has no closed form. This has its limits at a small and a large size.
        size = self.mean(eta) / shape[0]
        per_size = (np.log1p(shape[0]) + size * shape[0] / (1 + shape[0])) / (1 + size)
        return self._chain(size * per_size, eta, 2)

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return NegativeBinomial().cdf(y, *self._as_quadratic(eta, shape))

    def logsf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return NegativeBinomial().logsf(y, *self._as_quadratic(eta, shape))

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        return NegativeBinomial().ppf(q, *self._as_quadratic(eta, shape))

    def rvs(self, rng: np.random.Generator, eta: Array, *shape: Array) -> Array:
        return NegativeBinomial().rvs(rng, *self._as_quadratic(eta, shape))


def _binomial_above(count: Array, trials: Array, log_p: Array) -> Array:
    """The probability of more than `count` successes."""
    a, b = np.clip(count + 1, 1.0, trials + 1), np.clip(trials - count, 1.0, trials + 1)
    inside = incomplete_beta(a, b, np.exp(log_p), -np.expm1(log_p))
    value = np.select([count < 0, count >= trials], [1.0, 0.0], inside)
    return np.where(np.isnan(inside), np.nan, value)


class Binomial(Probability):
    """Binomial components. The methods take the number of trials after ``eta``.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"}

    Examples
    --------
    >>> from lmmformula.families import Binomial
    >>> float(Binomial(link="probit").mean(0.0, 10.0))
    5.0
    """

    name = "binomial"
    discrete = True
    _takes_trials = True
    _support = "0 and 1, two labels, or counts written as 'successes + failures ~ ...'"

    def mean(self, eta: Array, *shape: Array) -> Array:
        return shape[0] * self._probability(eta)

    def _start(self, y: Array, *trials: Array) -> Array:
        return self._linked((y + 0.5) / (trials[0] + 1))

    def _log_kernel(self, y: Array, eta: Array, *shape: Array) -> Array:
        log_p, log_q = self._logs(eta)
        return y * log_p + (shape[0] - y) * log_q

    def _log_constant(self, y: Array, *trials: Array) -> Array:
        n = trials[0]
        value = special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)
        return np.where(y <= n, value, -np.inf)

    def score(self, y: Array, eta: Array, *shape: Array) -> tuple[Array, ...]:
        up, down = self._hazards(eta)
        return (y * up - (shape[0] - y) * down,)

    def weight(self, y: Array, eta: Array, *shape: Array) -> Array:
        up, down = self._hazards(eta)
        return shape[0] * up * down

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        log_q = self._logs(eta)[1]  # the failures' chance keeps its digits where p rounds to 1
        return _binomial_above(shape[0] - np.floor(y) - 1, shape[0], log_q)

    def _survival(self, y: Array, eta: Array, *shape: Array) -> Array:
        return _binomial_above(np.floor(y), shape[0], self._logs(eta)[0])

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        guess = stats.binom.ppf(_moderate(q), shape[0], self._probability(eta))
        return quantile(self, q, (eta, *shape), guess=np.where(q == 1, shape[0], guess))

    def rvs(self, rng: np.random.Generator, eta: Array, *shape: Array) -> Array:
        return rng.binomial(np.asarray(shape[0], np.int64), self._probability(eta)).astype(float)
