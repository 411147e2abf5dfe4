"""The posterior of each cluster's random effects given its rows' labels, and a move within it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.response import Response
from lmmformula.families.distribution import Batch
from lmmformula.likelihood.mixing.common import Clusters

_NEWTON_STEPS = 8
_NEAR_PEAK = 0.1  # a squared distance, in standard deviations
_WIDE_SHARE, _WIDE = 0.1, 2.5  # so many proposals are so much wider, to reach a long tail


@dataclass(frozen=True, kw_only=True)
class GivenLabels:
    """u is columns x clusters. The proposal is a normal at the peak, whatever the current u."""

    parts: list[tuple[Array | slice, Response, Batch]]  # as `Predictive.labelled` gives them
    loading: Array  # columns x rows, with each row's multiplier
    clusters: Clusters
    log_prior: Array  # of each cluster's labels

    def _by_row(self, function: Callable[[Response, Batch], Array], shift: Array) -> Array:
        out = np.empty(len(shift))
        for rows, response, batch in self.parts:
            out[rows] = function(response, batch._replace(eta=batch.eta + shift[rows]))
        return out

    def _shift(self, u: Array) -> Array:
        return (self.loading * np.repeat(u, self.clusters.sizes, axis=1)).sum(axis=0)

    def _log_density(self, u: Array) -> Array:
        rows = self._by_row(lambda r, b: b.distribution.logpdf(r, *b[1:]), self._shift(u))
        return np.fmax(self.clusters.sum(rows) - (u**2).sum(axis=0) / 2, -np.inf)

    def _curvature(self, shift: Array) -> Array:
        found = self._by_row(lambda r, b: b.distribution.curvature(r, *b[1:]), shift)
        return np.where(np.isfinite(found), found, 0.0)

    def _solve(self, curvature: Array, slope: Array) -> tuple[Array, Array]:
        """Newton's step, and the Cholesky factor of the precision: clusters x columns x columns."""
        sums = np.array([self.clusters.sum(self.loading * (curvature * z)) for z in self.loading])
        identity = np.eye(len(sums))
        precision = sums.T * (1 + 1e-12 * identity) + identity  # never singular by rounding
        step = np.linalg.solve(precision, np.nan_to_num(slope).T[..., None])[..., 0].T
        return step, np.linalg.cholesky(precision)

    @cached_property
    def _peak(self) -> tuple[Array, Array]:
        """From least squares on the working response, which is exact for normal components."""
        zero = np.zeros(self.loading.shape[1])
        gap = self._by_row(lambda r, b: b.distribution.working(r) - b.eta, zero)
        curvature = self._curvature(gap)
        u, factor = self._solve(curvature, self.clusters.sum(self.loading * (curvature * gap)))
        if all(b.distribution.normal_response(r) is not None for _, r, b in self.parts):
            return u, factor
        value, length = self._log_density(u), np.ones(u.shape[1])
        for _ in range(_NEWTON_STEPS):
            shift = self._shift(u)
            score = self._by_row(lambda r, b: b.distribution.score(r, *b[1:])[0], shift)
            slope = self.clusters.sum(self.loading * score) - u
            step, factor = self._solve(self._curvature(shift), slope)
            if not (is_far := ((step * slope).sum(axis=0) > _NEAR_PEAK) & (value > -np.inf)).any():
                return u + step, factor
            tried = self._log_density(moved := u + is_far * length * step)
            is_better = tried >= value
            u, value = np.where(is_better, moved, u), np.maximum(tried, value)
            length = np.where(is_better, 1.0, length / 4)
        return u, factor

    def propose(self, rng: np.random.Generator) -> Array:
        peak, factor = self._peak
        z = rng.standard_normal(peak.shape)
        z *= np.where(rng.random(z.shape[1]) < _WIDE_SHARE, _WIDE, 1.0)
        return peak + np.linalg.solve(factor.swapaxes(1, 2), z.T[..., None])[..., 0].T

    def log_weight(self, u: Array) -> Array:
        """The log of the posterior of the labels and u, over the density of proposing u."""
        peak, factor = self._peak
        distance = (np.einsum("iab,ai->bi", factor, u - peak) ** 2).sum(axis=0)
        proposal = np.logaddexp(
            np.log(1 - _WIDE_SHARE) - distance / 2,
            np.log(_WIDE_SHARE / _WIDE ** len(u)) - distance / (2 * _WIDE**2),
        )
        proposal += np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
        return self.log_prior + self._log_density(u) - proposal

    def metropolis(
        self, u: Array, weight: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """One move from a state of this `log_weight`: u, its log weight, and whether it moved."""
        new = self.log_weight(proposed := self.propose(rng))
        is_taken = new + rng.standard_exponential(len(new)) > weight
        return np.where(is_taken, proposed, u), np.where(is_taken, new, weight), is_taken
