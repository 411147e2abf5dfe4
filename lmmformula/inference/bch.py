"""Outside variables by true class, by the weights of Bolck, Croon and Hagenaars (2004).

With D[a, s] = P(assigned to s | truly in a), a unit assigned to s has the weight inverse(D)[s, t]
in class t. Any estimating equation for known classes then holds with these weights. The errors
allow for D being estimated, from the units and through the fit's parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula._runner import checkpoint
from lmmformula.design.rank import basis
from lmmformula.inference.covariance import meat
from lmmformula.likelihood.mixing.common import softmax
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.surface import Point, Surface
from lmmformula.records.sampling_units import SamplingUnits

_STEP = 1e-4  # of a standard error
_NEWTON_STEPS = 100
_SINGULAR = 1e-6


class Estimate(NamedTuple):
    """Some estimates, with a square root of their covariance."""

    value: Array
    root: Array  # of its covariance


class FirstStep(NamedTuple):
    """The mixture's fit, as far as its uncertainty affects the correction."""

    surface: Surface
    here: Point
    axes: Array  # parameters x directions: a root of the inverse information
    is_same_sample: bool  # else the axes are of the parameters' covariance, from other data


@dataclass(frozen=True, kw_only=True)
class Correction:
    """Estimates how outside variables differ by true class, given each unit's assigned class.

    Arrays have a last axis for the units.
    """

    problem: Problem
    sampling: SamplingUnits  # of the problem's clusters
    rows: Array  # the problem's row that stands for each unit
    weights: Array  # what each unit counts for in the population
    posterior: Array
    assigned: Array
    first_step: FirstStep

    def _table(self, posterior: Array) -> Array:
        """Return D[a, s] = P(assigned to s | truly in a), estimated from these posterior class
        probabilities.
        """
        joint = np.array(
            [np.bincount(self.assigned, p * self.weights, len(posterior)) for p in posterior]
        )
        return joint / joint.sum(axis=1, keepdims=True)

    @cached_property
    def table(self) -> Array:
        """Return the table D[a, s] = P(assigned to s | truly in a) at the estimates."""
        return self._table(self.posterior)

    @property
    def is_possible(self) -> bool:
        """Return whether the classification table can be inverted, as the correction needs."""
        return bool(np.isfinite(self.table).all() and np.linalg.cond(self.table) < 1 / _SINGULAR)

    @cached_property
    def _inverse(self) -> Array:
        """Return the inverse of the classification table D."""
        return np.linalg.inv(self.table)

    @cached_property
    def _shares(self) -> Array:
        """Return each unit's correction weight in each class, classes x units.

        They sum to 1, and some are negative.
        """
        return self._inverse[self.assigned].T

    @cached_property
    def _table_derivatives(self) -> Array:
        """Return the derivatives of the classification table in the fit's parameters.

        Each unit keeps the class to which it was assigned. The correction is valid for any fixed
        rule of assignment, so the rule's own uncertainty does not enter the standard errors.
        """
        surface, here, axes, _ = self.first_step
        level = self._table(here.posterior.resp[:, self.rows])
        derivatives = []
        for axis in axes.T:
            checkpoint()
            there = surface(here.theta + _STEP * axis).posterior
            derivatives.append((self._table(there.resp[:, self.rows]) - level) / _STEP)
        return np.array(derivatives)

    @cached_property
    def _first_scores(self) -> Array:
        """Return how far each cluster moves the estimates along each axis: axes x clusters."""
        _, here, axes, _ = self.first_step
        return axes.T @ self.problem.cluster_scores(here.params, here.posterior)

    def _root(self, score: Callable[[int], Array]) -> Array:
        """Return a square root of the variance of the corrected estimating equations' sum.

        `score(t)` gives each unit's terms if its class is t. The variance allows for the estimation
        of the classification table and of the fit.
        """
        k = len(self.posterior)
        weights = self.weights
        shares = self._shares
        terms = np.zeros(1)
        sums = []
        for t in range(k):
            terms = terms + shares[t] * (own := score(t))
            sums.append(shares * weights @ own.T)
        moments = np.stack(sums, axis=1)  # true class x supposed class x equations
        for a, posterior in enumerate(self.posterior):
            through_table = moments[a].T @ shares - moments[a, a, :, None]
            terms -= through_table * posterior / (posterior @ weights)
        clusters = self.problem.clusters
        of_unit = clusters.of_row[self.rows]
        m = len(clusters.sizes)
        by_cluster = np.array([np.bincount(of_unit, term * weights, m) for term in terms])
        through = -np.einsum("ras,st,ate->er", self._table_derivatives, self._inverse, moments)
        counts = self.problem.counts
        if not self.first_step.is_same_sample:
            return np.hstack([meat(by_cluster, self.sampling, counts)[0], through])
        return meat(by_cluster + through @ self._first_scores, self.sampling, counts)[0]

    def means(self, values: Array) -> Estimate:
        """Return the mean of `values` in each true class, with their covariance.

        Units whose value is NaN are left out.
        """
        seen = ~np.isnan(values)
        k = len(self.posterior)
        values = np.where(seen, values - (centre := np.mean(values[seen])), 0.0)
        weights = self._shares * self.weights * seen
        sizes = weights.sum(axis=1)
        means = weights @ values / sizes
        root = self._root(lambda t: np.outer(np.eye(k)[t], seen * (values - means[t])))
        unknown = np.where(sizes > 0, 0.0, np.nan)
        return Estimate(centre + means + unknown, root / sizes[:, None] + unknown[:, None])

    def logit(self, x: Array, seen: Array) -> Estimate | None:
        """Fit the multinomial logit of the true class on `x`, against the first class; None if it
        has no maximum.

        `x` has the rows of the units that are `seen`.
        """
        k = len(self.posterior)
        found = basis(x)
        z = np.zeros((x.shape[1], len(seen)))
        weights = self.weights * seen
        z[:, seen] = found.whiten(x)
        coef = np.zeros((k, len(z)))
        for _ in range(_NEWTON_STEPS):  # the shares sum to 1, so the objective is concave
            chance = softmax(coef @ z)[0]
            gradient = ((self._shares - chance)[1:] * weights) @ z.T
            spread = chance[1:, None] * (np.eye(k - 1)[..., None] - chance[1:]) * weights
            information = np.block([[z * cell @ z.T for cell in row] for row in spread])
            if not np.linalg.cond(information) < 1 / _SINGULAR**2:
                return None
            step = np.linalg.solve(information, gradient.ravel()).reshape(gradient.shape)
            coef[1:] += step / max(np.linalg.norm(step), 1.0)
            if np.abs(step).max() < 1e-10:
                break
        else:
            return None
        root = self._root(
            lambda t: ((np.eye(k)[t, :, None] - chance)[1:, None] * z).reshape(-1, len(seen))
        )
        to_user = np.kron(np.eye(k - 1), found.to_user())
        return Estimate(to_user @ coef[1:].ravel(), to_user @ np.linalg.solve(information, root))
