"""Distributions as weighted points, and their indicators."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmmformula._arrays import Array

GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over the unit interval
_TIE = 1e-12  # shares of the weight this close are equal but for rounding


@dataclass(frozen=True)
class Points:
    """Several discrete distributions, as values and weights that are both distributions x points.

    Each indicator gives one number for each distribution.
    """

    y: Array  # finite where there is no weight
    weights: Array

    @cached_property
    def _total(self) -> Array:
        """Return each distribution's total weight."""
        return self.weights.sum(axis=1)

    def _average(self, values: Array) -> Array:
        """Return the weighted mean of `values`, distributions x points, in each distribution."""
        return np.einsum("ij,ij->i", values, self.weights) / self._total

    @cached_property
    def _sorted(self) -> tuple[Array, Array, Array]:
        """Return each distribution's values in rising order, their shares of the weight, and the
        cumulative shares.
        """
        order = np.argsort(self.y, axis=1) + self.y.shape[1] * np.arange(len(self.y))[:, None]
        shares = self.weights.take(order) / self._total[:, None]
        return self.y.take(order), shares, shares.cumsum(axis=1)

    @cached_property
    def is_defined(self) -> Array:
        """Return, for each distribution, whether it has some weight and no value that is NaN."""
        return ~np.isnan(self.y).any(axis=1) & (self._total > 0)

    def equally_weighted(self, at: int, count: int, discrete: bool) -> Array:
        """`count` equally likely values that stand for the distribution at this position.

        The distribution is cut into slices of equal probability. A slice of a continuous one gives
        its mean, so that the mean is kept. A slice of a `discrete` one gives one of its values.
        """
        y, shares, reached = (part[at] for part in self._sorted)
        edges = np.arange(count + 1) / count

        def value_at(levels: Array) -> Array:
            """Return the distribution's quantiles at these probabilities."""
            return y[np.minimum(np.searchsorted(reached, levels), len(y) - 1)]

        if discrete:  # the place in the slices varies between draws, so that its error averages out
            return value_at(edges[:-1] + (0.5 + at * GOLDEN) % 1 / count)
        areas = np.interp(edges, np.r_[0, reached], np.r_[0, np.cumsum(shares * y)])
        return np.clip(
            count * np.diff(areas), value_at(edges[:-1] + _TIE), value_at(edges[1:] - _TIE)
        )

    def mean(self) -> Array:
        """Return each distribution's weighted mean."""
        return self._average(self.y)

    def sd(self) -> Array:
        """Return each distribution's weighted standard deviation."""
        return np.sqrt(self._average((self.y - self.mean()[:, None]) ** 2))

    def below(self, threshold: float) -> Array:
        """Return the share of each distribution's weight that is strictly below the threshold."""
        return self._average(self.y < threshold)

    def above(self, threshold: float) -> Array:
        """Return the share of each distribution's weight that is strictly above the threshold."""
        return self._average(self.y > threshold)

    def poverty_gap(self, threshold: float) -> Array:
        """Return each distribution's mean of max(1 - y / threshold, 0)."""
        return self._average(np.maximum(1 - self.y / threshold, 0.0))

    def poverty_severity(self, threshold: float) -> Array:
        """Return each distribution's mean of max(1 - y / threshold, 0) squared."""
        return self._average(np.maximum(1 - self.y / threshold, 0.0) ** 2)

    def quintile_ratio(self) -> Array:
        """Return the total of each distribution's top fifth over that of its bottom fifth.

        A point that straddles the edge of a fifth counts in part. The ratio is NaN if any value
        is negative, and not finite if the bottom fifth has nothing.
        """
        y, shares, reached = self._sorted
        bottom = np.clip(0.2 - (reached - shares), 0.0, shares)
        top = np.clip(reached - 0.8, 0.0, shares)
        least = np.einsum("ij,ij->i", y, np.where(bottom > _TIE, bottom, 0.0))
        return np.where(y[:, 0] < 0, np.nan, np.einsum("ij,ij->i", y, top) / least)

    def quantile(self, q: float | Array) -> Array:
        """Return each distribution's quantile at `q`, which is one level or a column of them.

        Where a share of exactly q lies below a gap, it is the gap's middle.
        """
        y, _, reached = self._sorted
        sides = np.array([(reached < q + side * _TIE).sum(axis=1) for side in (-1, 1)])
        low, high = y[np.arange(len(y)), np.minimum(sides, y.shape[1] - 1)]
        return np.where(low == high, low, (low + high) / 2)

    def gini(self) -> Array:
        """Return each distribution's Gini coefficient: the mean absolute difference of two draws,
        over twice the mean.

        It is 0 if all values are 0, and NaN if any is negative.
        """
        y, shares, reached = self._sorted
        half = np.einsum("ij,ij->i", y * shares, 2 * reached - shares - 1)
        mean = self.mean()
        return np.where(y[:, 0] < 0, np.nan, np.where(mean == 0, 0.0, np.maximum(half / mean, 0.0)))
