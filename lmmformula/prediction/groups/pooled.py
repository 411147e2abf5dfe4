"""The distribution of a row picked at random from a group, with no noise from drawing responses."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, softmax

from lmmformula._arrays import Array
from lmmformula.design.response import Response
from lmmformula.families import scales
from lmmformula.families.distribution import Batch
from lmmformula.families.ordered import Ordered
from lmmformula.prediction.groups.points import GOLDEN
from lmmformula.prediction.predictive import Predictive

_REACH = 7.0  # of the points, in normal scores
_FEWEST = 14  # points for one component of one row. They give its moments to about 8 digits
_FEWEST_COUNTS = 64  # instead, of a count that has more values. They give its sd to about 0.5%
_ENOUGH = 256  # for one distribution, if its rows would have fewer
_TAIL = 1e-9  # of a count, beyond its points
_DOUBLINGS = 60
_TOLERANCE = 1e-6  # relative, of a quantile's level: far below the spread of the draws


def points_each(n_components: int, width: int, discrete: bool) -> int:
    """Return how many points stand for one component of one row, in a pooled distribution of
    `width` rows.
    """
    return max(-(-_ENOUGH // (n_components * width)), _FEWEST_COUNTS if discrete else _FEWEST)


def _span(batch: Batch, response: Response) -> Array:
    """Return a lower and an upper whole number between which each count has nearly all its
    probability.

    The result is 2 x components x rows. The counts' quantiles would cost far more.
    """
    distribution, eta, shape = batch
    least, most = scales.ends(distribution, response)
    centre = np.clip(np.floor(distribution.untruncated_mean(response, eta, shape)), least, most)
    found = []
    for sign, end in ((-1, least), (1, most)):
        distance = np.ceil(6 * np.sqrt(np.abs(centre) + 1))
        for _ in range(_DOUBLINGS):
            y = np.clip(centre + sign * distance, least, most)
            level = distribution.cdf(response.at(y), eta, shape)
            if not (is_short := (y != end) & ((1 - level if sign > 0 else level) > _TAIL)).any():
                break
            distance = distance * (1 + is_short)
        found.append(y)
    return np.array(found)


def _counts(batch: Batch, response: Response, n: int) -> tuple[Array, Array]:
    """Return up to `n` values for each discrete component, and their probabilities: each points x
    components x rows.

    A count with over `n` values has ever wider bins, each with its probability at one value.
    """
    distribution, eta, shape = batch
    if isinstance(distribution.base, Ordered):
        y = edges = np.sort(distribution.base.levels)[:, None, None] + np.zeros(eta.shape)
    else:
        low, high = _span(batch, response)
        n = int(min(np.nanmax(high - low, initial=1) + 1, n))
        step = np.arange(n + 1)[:, None, None]
        spare = np.maximum(high - low + 1 - n, 0)
        edges = np.minimum(low - 1 + step + np.floor(spare * (step / n) ** 2), high)
        y = np.round((edges[:-1] + 1 + edges[1:]) / 2).clip(low, high)
        edges = edges[1:]
    reached = distribution.cdf(response.at(edges[:-1]), eta, shape)
    return y, np.maximum(np.diff(reached, axis=0, prepend=0.0, append=1.0), 0.0)


@dataclass(frozen=True)
class Pooled:
    """Several distributions, each a weighted mixture of so many adjacent rows of a `Predictive`."""

    predictive: Predictive
    weights: Array  # distributions x rows; each one's sum to 1

    def average(self, values: Array) -> Array:
        """Return the weighted mean, within each distribution, of `values` whose last axis runs over
        the rows.
        """
        return (values.reshape(*values.shape[:-1], *self.weights.shape) * self.weights).sum(axis=-1)

    def _take(self, which: Array) -> "Pooled":
        """Return the distributions at these positions, which are in rising order."""
        if len(which) == len(self.weights):
            return self
        width = self.weights.shape[1]
        rows = (width * which[:, None] + np.arange(width)).ravel()
        return Pooled(self.predictive.take(rows), self.weights[which])

    def _spread(self, y: Array | float) -> Array:
        """Repeat one value, or one for each distribution, so that each of its rows has it."""
        return np.repeat(np.broadcast_to(y, len(self.weights)), self.weights.shape[1])

    def mean(self) -> Array:
        """Return each distribution's mean."""
        return self.average(self.predictive.mean())

    def cdf(self, y: Array | float) -> Array:
        """Return each distribution's P(Y <= y)."""
        return self.average(self.predictive.cdf(self._spread(y)))

    def below(self, y: float) -> Array:
        """Return each distribution's P(Y < y)."""
        if np.isinf(y):
            return np.full(len(self.weights), float(y > 0))
        return self.cdf(np.nextafter(y, -np.inf))

    def quantile(self, q: float) -> Array:
        """Return each distribution's quantile at the probability `q`."""
        predictive = self.predictive
        by_row = self.weights.shape
        if predictive.discrete:
            own = np.hstack([_span(batch, predictive.response) for batch in predictive.batches])
        else:
            own = predictive.own_quantiles(q)[None]
        return predictive.solve_quantile(
            q,
            own[0].min(axis=0).reshape(by_row).min(axis=1),
            own[-1].max(axis=0).reshape(by_row).max(axis=1),
            cdf=lambda y, which: self._take(which).cdf(y),
            density=lambda y, which: self._take(which)._density(y),
            start=self.average((predictive.pi * own[0]).sum(axis=0)),
            first_share=self.average(predictive.pi[0]),
            tolerance=_TOLERANCE,
        )

    def _density(self, y: Array) -> Array:
        """Return each distribution's density at its own value of `y`."""
        return self.average(self.predictive.density(self._spread(y)))

    def _quantiles(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return `n` quantiles of each component of each row, at evenly spaced normal scores, and
        their probabilities.

        The scores are moved by a random part of the spacing, which differs between a distribution's
        rows, so that their errors cancel.
        """
        count, width = self.weights.shape
        shift = (rng.random() + GOLDEN * np.arange(width)) % 1
        z = _REACH * (2 * (np.arange(n)[:, None, None] + shift) / n - 1)
        levels, mass = np.tile([ndtr(z), softmax(-(z**2) / 2, axis=0)], count if width > 1 else 1)
        return self.predictive.own_quantiles(levels), mass

    def points(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Approximate each distribution by weighted points; return their values and probabilities,
        distributions x points.
        """
        predictive = self.predictive
        (count, width) = self.weights.shape
        n = points_each(len(predictive.pi), width, predictive.discrete)
        shares = predictive.pi
        if predictive.discrete:
            found = [_counts(batch, predictive.response, n) for batch in predictive.batches]
        else:
            found = [self._quantiles(n, rng)]
        values = []
        masses = []
        for y, mass in found:
            own, shares = np.split(shares, [y.shape[1]])
            values.append(y.reshape(-1, count, width))
            masses.append((mass * (own * self.weights.ravel())).reshape(-1, count, width))
        y, mass = (
            np.concatenate([p.transpose(1, 2, 0) for p in each], 2) for each in (values, masses)
        )
        return y.reshape(count, -1), mass.reshape(count, -1)
