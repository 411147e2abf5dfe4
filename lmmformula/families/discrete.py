"""Families for counts and proportions."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy import special, stats

from lmmformula._arrays import Array
from lmmformula._messages import check_choice
from lmmformula.families import compiled
from lmmformula.families.compiled import Compiled
from lmmformula.families.links import LINKS, BuiltIn, PositiveMean
from lmmformula.families.quantiles import quantile
from lmmformula.families.special import digamma_difference, incomplete_gamma, log_gamma_ratio


def _moderate(q: Array) -> Array:
    """The levels at which SciPy's quantiles are tried. Further out they can warn, or not end."""
    return np.where((q > 1e-10) & (q < 1 - 1e-10), q, np.nan)


class _Count(PositiveMean):
    discrete, _support = True, "the whole numbers 0, 1, 2, ..."
    _function: Callable[..., None]  # from `compiled`

    def _log_constant(self, y: Array, *trials: Array) -> Array:
        return -special.gammaln(y + 1)

    def _compiled(self, y: Array, *trials: Array) -> Compiled | None:
        extra, power = np.log(np.maximum(y, 1.0)), LINKS[self.link].power
        return Compiled(function=self._function, y=y, extra=extra, mean_power=power)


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
    _function = staticmethod(compiled.poisson)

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

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        guess = stats.poisson.ppf(_moderate(q), self.mean(eta))
        return quantile(self, q, (eta,), guess=guess)

    def rvs(self, rng: np.random.Generator, eta: Array, *shape: Array) -> Array:
        return rng.poisson(self.mean(eta)).astype(float)


def _by_count(function: Callable[[Array, Array], Array], size: Array, y: Array) -> Array:
    """function(size, y), evaluated once for each count where rows share their sizes."""
    if np.ndim(y) == 1 and np.shape(size)[-1:] == (1,) and y.max(initial=0) < len(y):
        return function(size, np.arange(y.max() + 1.0))[..., y.astype(np.intp)]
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

    name, shape_names = "negbin", ("dispersion",)
    _function = staticmethod(compiled.negative_binomial)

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

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        value, excess = stats.nbinom.cdf(y, *self._scipy(eta, shape[0])), shape[0] * self.mean(eta)
        if not np.any(near_poisson := (excess < 1e-4) & (y >= 0) & (y < 1e150)):
            return value
        # SciPy's p is then so near 1 that it has lost the mean's digits, which 1 - p keeps.
        exact = stats.beta.sf(excess / (1 + excess), np.floor(y) + 1, 1 / shape[0])
        return np.where(near_poisson, exact, value)

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        size, p = self._scipy(eta, shape[0])
        guess = stats.nbinom.ppf(_moderate(q), size, np.where(p > 1e-9, p, np.nan))
        return quantile(self, q, (eta, *shape), guess=guess)

    def rvs(self, rng: np.random.Generator, eta: Array, *shape: Array) -> Array:
        return rng.poisson(rng.gamma(1 / shape[0], shape[0] * self.mean(eta))).astype(float)


class Binomial(BuiltIn):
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

    name, discrete, _takes_trials = "binomial", True, True
    _support = "0 and 1, two labels, or counts written as 'successes + failures ~ ...'"

    def __init__(self, link: Literal["logit", "probit", "cloglog"] = "logit") -> None:
        check_choice("link", link, ("logit", "probit", "cloglog"))
        self.link = link

    def _logs(self, eta: Array) -> tuple[Array, Array]:
        """log p and log(1 - p)."""
        if self.link == "logit":
            log_p = np.minimum(eta, 0.0) - np.log1p(np.exp(-np.abs(eta)))
            return log_p, log_p - eta
        if self.link == "probit":
            return special.log_ndtr(eta), special.log_ndtr(-eta)
        rate = np.exp(np.clip(eta, -40.0, 600.0))
        return np.where(eta < -40.0, eta, np.log(-np.expm1(-rate))), -rate

    def _hazards(self, eta: Array) -> tuple[Array, Array]:
        """d log p / d eta and -d log(1 - p) / d eta."""
        if self.link == "logit":
            p = special.expit(eta)
            return 1 - p, p
        log_p, log_q = self._logs(eta)
        if self.link == "probit":
            log_slope = -0.5 * eta**2 - 0.5 * np.log(2 * np.pi)
            return np.exp(log_slope - log_p), np.exp(log_slope - log_q)
        return np.exp(eta + log_q - log_p), -log_q

    def _probability(self, eta: Array) -> Array:
        return np.exp(self._logs(eta)[0])

    def mean(self, eta: Array, *shape: Array) -> Array:
        return shape[0] * self._probability(eta)

    def _compiled(self, y: Array, *trials: Array) -> Compiled | None:
        return Compiled(function=getattr(compiled, self.link), y=y, extra=trials[0])

    def _start(self, y: Array, *trials: Array) -> Array:
        p = (y + 0.5) / (trials[0] + 1)
        if self.link == "cloglog":
            return np.log(-np.log1p(-p))
        return special.logit(p) if self.link == "logit" else special.ndtri(p)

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
        return stats.binom.cdf(y, shape[0], self._probability(eta))

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        guess = stats.binom.ppf(_moderate(q), shape[0], self._probability(eta))
        return quantile(self, q, (eta, *shape), guess=np.where(q == 1, shape[0], guess))

    def rvs(self, rng: np.random.Generator, eta: Array, *shape: Array) -> Array:
        return rng.binomial(np.asarray(shape[0], np.int64), self._probability(eta)).astype(float)
