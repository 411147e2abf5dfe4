"""The predictive distribution of each of a set of rows: a mixture of one family."""

from dataclasses import dataclass

import numpy as np

from lmmformula._arrays import Array
from lmmformula.families import Family


@dataclass(frozen=True)
class Predictive:
    """Arrays are components x rows, or broadcast to that. Results are values x rows."""

    family: Family
    weights: Array
    eta: Array
    shape: tuple[Array, ...]

    @classmethod
    def of(
        cls, family: Family, weights: Array, eta: Array, shape: Array, trials: Array
    ) -> "Predictive":
        return cls(family, weights, eta, (*shape, *([trials] if family._takes_trials else [])))

    def take(self, rows: Array) -> "Predictive":
        weights, eta, *shape = (
            np.broadcast_to(part, self.eta.shape)[:, rows]
            for part in (self.weights, self.eta, *self.shape)
        )
        return Predictive(self.family, weights, eta, tuple(shape))

    def _mix(self, values: Array) -> Array:
        return np.where(self.weights == 0, 0.0, self.weights * values).sum(axis=-2)

    def mean(self) -> Array:
        return self._mix(self.family.mean(self.eta, *self.shape))

    def cdf(self, y: Array) -> Array:
        return np.clip(self._mix(self.family.cdf(y[..., None, :], self.eta, *self.shape)), 0.0, 1.0)

    def logpdf(self, y: Array) -> Array:
        possible = self.family.in_support(y) & np.isfinite(y)
        logh = self.family.logpdf(np.where(possible, y, 1.0)[..., None, :], self.eta, *self.shape)
        joint = logh + np.log(self.weights)
        top = np.maximum(joint.max(axis=-2), -1e300)
        value = top + np.log(np.exp(joint - top[..., None, :]).sum(axis=-2))
        return np.where(np.isnan(y + value), np.nan, np.where(possible, value, -np.inf))

    def quantile(self, q: float) -> Array:
        """The mixture's quantile lies between its components'; narrow that bracket."""
        own = np.broadcast_to(self.family.ppf(np.array(q), self.eta, *self.shape), self.eta.shape)
        low, high = own.min(axis=0), own.max(axis=0)
        if q in (0.0, 1.0):
            return high if q else low
        if self.family.discrete:
            return self._bisect_counts(q, low, high)
        return self._newton(q, low, high, np.clip(self._mix(own), low, high))

    def _bisect_counts(self, q: float, low: Array, high: Array) -> Array:
        for _ in range(1100):
            rows = np.flatnonzero(low < high)
            if not len(rows):
                break
            middle = np.floor((low[rows] + high[rows]) / 2)
            reached = self.take(rows).cdf(middle) >= q * (1 - 1e-14)
            high[rows[reached]], low[rows[~reached]] = middle[reached], middle[~reached] + 1
        return high

    def _newton(self, q: float, low: Array, high: Array, y: Array) -> Array:
        rows = np.flatnonzero(low < high)
        for iteration in range(300):
            if not len(rows):
                break
            part, here = self.take(rows), y[rows]
            miss = part.cdf(here) - q
            a, b = np.where(miss < 0, here, low[rows]), np.where(miss < 0, high[rows], here)
            step = here - miss / np.exp(part.logpdf(here))
            middle = np.where(b > 8 * np.maximum(a, 0), np.sqrt(np.abs(a * b)), (a + b) / 2)
            middle = np.where(a > 0, middle, (a + b) / 2)
            # Halving now and then breaks the cycles that Newton's method can fall into.
            step = np.where((a < step) & (step < b) & (iteration % 6 != 5), step, middle)
            done = (np.abs(miss) <= 1e-12 * min(q, 1 - q) + 2e-16 * q) | (step <= a) | (step >= b)
            low[rows], high[rows], y[rows] = a, b, np.where(done, here, step)
            rows = rows[~done]
        return y

    def draw(self, rng: np.random.Generator) -> Array:
        reached = np.broadcast_to(self.weights, self.eta.shape)[:-1].cumsum(axis=0)
        rows = np.arange(self.eta.shape[1])
        label = (reached <= rng.random(len(rows))).sum(axis=0)
        parts = (
            np.broadcast_to(part, self.eta.shape)[label, rows] for part in (self.eta, *self.shape)
        )
        return self.family.rvs(rng, *parts)
