"""Families for an ordered response.

The linear predictor is measured from the first cutpoint, and the shape parameters are the gaps
between cutpoints, so these stay in order. `fitting.cutpoints` reports the cutpoints themselves.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from lmmformula._arrays import Array
from lmmformula.families.links import BuiltIn
from lmmformula.families.special import log_difference
from lmmformula.families.standard import LOGISTIC, NORMAL, Standard


class Ordered(BuiltIn):
    """P(Y <= level j) = F(cut_j - eta)."""

    discrete = True
    _support = "the levels that the fit had"
    _standard: ClassVar[Standard]

    def __init__(self, levels: Sequence[float] = ()) -> None:
        self.levels = tuple(map(float, levels))
        if not (np.diff(self.levels) > 0).all():
            raise ValueError(f"levels must rise, but are {list(levels)}. Sort them.")

    @property
    def shape_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"gap{j}" for j in range(2, len(self.levels)))

    def _describe(self) -> str:
        return self.name

    def in_support(self, y: Array) -> Array:
        return np.isin(y, self.levels)

    def _position(self, y: Array) -> Array:
        """Of the last level that is not above y; -1 if there is none."""
        return np.searchsorted(self.levels, y, "right") - 1

    def _above(self, position: Array, eta: Array, gaps: Sequence[Array]) -> Array:
        """The cutpoint above the level at this position, less eta."""
        z = sum((gap * (position > j) for j, gap in enumerate(gaps)), -eta)
        return np.where(position < 0, -np.inf, np.where(position > len(gaps), np.inf, z))

    def _ends(self, y: Array, eta: Array, gaps: Sequence[Array]) -> tuple[Array, Array]:
        position = np.maximum(self._position(y), 0)
        return self._above(position - 1, eta, gaps), self._above(position, eta, gaps)

    def _log_between(self, low: Array, high: Array) -> Array:
        """From the tail that has the digits; the distribution is symmetric."""
        flip = low > -high
        logcdf = self._standard.logcdf
        return log_difference(
            logcdf(np.where(flip, -low, high)), logcdf(np.where(flip, -high, low))
        )

    def _ratios(self, low: Array, high: Array) -> list[Array]:
        """The density at each end, over the probability between them."""
        value = self._log_between(low, high)
        return [
            np.exp(self._standard.logpdf(np.clip(z, -1e100, 1e100)) - value) for z in (low, high)
        ]

    def start(self, y: Array) -> Array:
        return self._position(y) - 0.5

    def _log_kernel(self, y: Array, eta: Array, *shape: Array) -> Array:
        return self._log_between(*self._ends(y, eta, shape))

    def score(self, y: Array, eta: Array, *shape: Array) -> tuple[Array, ...]:
        below, above = self._ratios(*self._ends(y, eta, shape))
        position = self._position(y)
        in_gaps = (
            gap * (above * (position > j) - below * (position > j + 1))
            for j, gap in enumerate(shape)
        )
        return below - above, *in_gaps

    def weight(self, y: Array, eta: Array, *shape: Array) -> Array:
        ends = self._ends(y, eta, shape)
        below, above = self._ratios(*ends)
        at_low, at_high = (self._standard.slope(np.clip(z, -1e100, 1e100)) for z in ends)
        return np.maximum((below - above) ** 2 + below * at_low - above * at_high, 1e-30)

    def logcdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        z = self._above(self._position(y), eta, shape)
        return np.where(np.isnan(y), np.nan, self._standard.logcdf(z))

    def logsf(self, y: Array, eta: Array, *shape: Array) -> Array:
        z = self._above(self._position(y), eta, shape)
        return np.where(np.isnan(y), np.nan, self._standard.logsf(z))

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return np.exp(self.logcdf(y, eta, *shape))

    def mean(self, eta: Array, *shape: Array) -> Array:
        rises = zip(self.levels, np.diff(self.levels), strict=False)
        terms = [rise * np.exp(self.logsf(np.array(y), eta, *shape)) for y, rise in rises]
        return self.levels[0] + np.sum(terms, axis=0)

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        passed = [(self.cdf(np.array(y), eta, *shape) < q) | (q == 1) for y in self.levels[:-1]]
        return np.array(self.levels)[np.sum(passed, axis=0)]


class OrderedLogit(Ordered):
    """Ordered logit components: P(Y <= level j) = expit(cut_j - x'b), with no intercept.

    Parameters
    ----------
    levels : sequence of float, optional
        The rising values of the response. A model takes them from its data. The methods measure
        ``eta`` from the first cutpoint, and take the gaps between cutpoints after it.

    Examples
    --------
    >>> from lmmformula.families import OrderedLogit
    >>> float(OrderedLogit([1, 2, 3]).cdf(2.0, 1.5, 1.5))
    0.5
    """

    name = "ologit"
    link = "cumulative logit"
    _standard = LOGISTIC


class OrderedProbit(Ordered):
    """Ordered probit components: P(Y <= level j) = Phi(cut_j - x'b), with no intercept.

    Parameters
    ----------
    levels : sequence of float, optional
        As in `OrderedLogit`.

    Examples
    --------
    >>> from lmmformula.families import OrderedProbit
    >>> float(OrderedProbit([1, 2, 3]).mean(0.5, 1.0).round(6))
    2.0
    """

    name = "oprobit"
    link = "cumulative probit"
    _standard = NORMAL
