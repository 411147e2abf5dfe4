"""Families for an ordered response.

The linear predictor is measured from the first cutpoint, and the shape parameters are the gaps
between cutpoints, so these stay in order. `records.cutpoints` reports the cutpoints themselves.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, chain, pairwise
from typing import ClassVar

import numpy as np

from lmmformula._arrays import Array
from lmmformula.families.base import Family
from lmmformula.families.links import BuiltIn
from lmmformula.families.special import log_difference
from lmmformula.families.standard import LOGISTIC, NORMAL, Standard


class Ordered(BuiltIn):
    """P(level j or an earlier one) = F(cut_j - eta).

    Y is the level's number, so its cdf and quantiles go by size, whatever the levels' order.
    """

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
        """Of y among the levels."""
        order = np.argsort(self.levels)
        return order[np.searchsorted(self.levels, y, "right", order) - 1]

    def _above(self, position: Array, eta: Array, gaps: Sequence[Array]) -> Array:
        """The cutpoint above the level at this position, less eta."""
        z = sum((gap * (position > j) for j, gap in enumerate(gaps)), -eta)
        return np.where(position < 0, -np.inf, np.where(position > len(gaps), np.inf, z))

    def _ends(self, y: Array, eta: Array, gaps: Sequence[Array]) -> tuple[Array, Array]:
        position = self._position(y)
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

    def _log_masses(self, eta: Array, gaps: Sequence[Array]) -> Iterator[tuple[float, Array]]:
        """Each level, with the log of its probability."""
        end = np.array(np.inf)
        cuts = chain([-end], accumulate(gaps, initial=-eta), [end])
        for level, ends in zip(self.levels, pairwise(cuts), strict=True):
            yield level, self._log_between(*ends)

    def _log_odds(self, y: Array, eta: Array, gaps: Sequence[Array]) -> Array:
        """Of Y <= y, from which each tail follows with all its digits."""
        below = above = np.array(-np.inf)
        with np.errstate(invalid="ignore"):  # a missing y gives NaN
            for level, mass in self._log_masses(eta, gaps):
                below = np.where(level <= y, np.logaddexp(below, mass), below)
                above = np.where(level > y, np.logaddexp(above, mass), above)
            return below - above

    def logcdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return LOGISTIC.logcdf(self._log_odds(y, eta, shape))

    def logsf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return LOGISTIC.logsf(self._log_odds(y, eta, shape))

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return np.exp(self.logcdf(y, eta, *shape))

    def mean(self, eta: Array, *shape: Array) -> Array:
        rises = enumerate(np.diff(self.levels))
        terms = [
            rise * np.exp(self._standard.logsf(self._above(np.array(j), eta, shape)))
            for j, rise in rises
        ]
        return self.levels[0] + np.sum(terms, axis=0)

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        masses = dict(self._log_masses(eta, shape))
        values = sorted(masses)
        reached = accumulate(np.exp(masses[y]) for y in values[:-1])
        return np.array(values)[sum((level < q) | (q == 1) for level in reached)]


def on_levels(family: Family, levels: Iterable[float]) -> Ordered:
    """The same family for the levels of a response, whose declared order need not be rising."""
    assert isinstance(family, Ordered)
    found = type(family)()
    found.levels = tuple(map(float, levels))
    return found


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
    >>> round(float(OrderedLogit([1, 2, 3]).cdf(2.0, 1.5, 1.5)), 6)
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
