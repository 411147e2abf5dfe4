"""The posterior of each cluster's random effects given its rows' labels, and a move within it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.response import Response
from lmmformula.families.distribution import Batch
from lmmformula.likelihood.mixing.common import Clusters
from lmmformula.likelihood.random_effects.modes import Expansion, find_modes, newton_step

_NEWTON_STEPS = 8
_NEAR_PEAK = 0.1  # a squared distance, in standard deviations
_WIDE_SHARE = 0.1  # of the proposals, that are made wider to reach a long tail
_WIDE = 2.5  # times as wide


@dataclass(frozen=True, kw_only=True)
class GivenLabels:
    """The posterior of the standard normal effects u, columns x clusters, given the labels.

    Its Metropolis proposal is a normal at the mode, whatever the current u.
    """

    parts: list[tuple[Array | slice, Response, Batch]]  # as `Predictive.labelled` gives them
    loading: Array  # columns x rows, with each row's multiplier
    clusters: Clusters
    log_prior: Array  # of each cluster's labels

    def _by_row(self, function: Callable[[Response, Batch], Array], shift: Array) -> Array:
        """Return function(response, component) for each row, under the component of its label.

        Each row's linear predictor is first raised by its `shift`.
        """
        out = np.empty(len(shift))
        for rows, response, batch in self.parts:
            out[rows] = function(response, batch._replace(eta=batch.eta + shift[rows]))
        return out

    def _shift(self, u: Array) -> Array:
        """Return what the effects `u`, columns x clusters, add to each row's linear predictor."""
        return (self.loading * np.repeat(u, self.clusters.sizes, axis=1)).sum(axis=0)

    def _log_density(self, u: Array) -> Array:
        """Return each cluster's log posterior of `u` given its labels, up to a constant.

        It is the sum of its rows' log densities, less |u|^2 / 2.
        """
        rows = self._by_row(lambda r, b: b.distribution.logpdf(r, *b[1:]), self._shift(u))
        return np.fmax(self.clusters.count(rows) - (u**2).sum(axis=0) / 2, -np.inf)

    def _curvature(self, shift: Array) -> Array:
        """Return each row's information about its linear predictor, once that is raised by `shift`.

        It is 0 where it would not be finite.
        """
        found = self._by_row(lambda r, b: b.distribution.curvature(r, *b[1:]), shift)
        return np.where(np.isfinite(found), found, 0.0)

    def _information(self, curvature: Array) -> Array:
        """Return the sums of curvature * loading loading': clusters x columns x columns."""
        return np.array(
            [self.clusters.count(self.loading * (curvature * z)) for z in self.loading]
        ).T

    def _expand(self, tried: Array, live: Array) -> Expansion:
        """Return the log posterior, its gradient and its information for the clusters `live`.

        `tried` holds their effects: columns x those clusters.
        """
        u = np.zeros((len(tried), len(self.clusters.sizes)))
        u[:, live] = tried
        shift = self._shift(u)
        score = self._by_row(lambda r, b: b.distribution.score(r, *b[1:])[0], shift)
        gradient = np.nan_to_num(self.clusters.count(self.loading * score) - u)
        information = self._information(self._curvature(shift))
        return Expansion(self._log_density(u)[live], gradient[:, live], information[live])

    @cached_property
    def _peak(self) -> tuple[Array, Array]:
        """Return each cluster's posterior mode of u, and the Cholesky factor of its precision.

        The search begins at weighted least squares on the working response, which is the mode
        itself for normal components.
        """
        zero = np.zeros(self.loading.shape[1])
        gap = self._by_row(lambda r, b: b.distribution.working(r) - b.eta, zero)
        curvature = self._curvature(gap)
        target = np.nan_to_num(self.clusters.count(self.loading * (curvature * gap)))
        u, precision = newton_step(target, self._information(curvature))
        if any(b.distribution.normal_response(r) is None for _, r, b in self.parts):
            u, precision = find_modes(
                self._expand, u, iterations=_NEWTON_STEPS, tolerance=_NEAR_PEAK
            )
        return u, np.linalg.cholesky(precision)

    def propose(self, rng: np.random.Generator) -> Array:
        """Return a draw of u, columns x clusters, from the normal approximation at each mode.

        A small share of the draws is made wider, to reach a long tail.
        """
        peak, factor = self._peak
        z = rng.standard_normal(peak.shape)
        z *= np.where(rng.random(z.shape[1]) < _WIDE_SHARE, _WIDE, 1.0)
        return peak + np.linalg.solve(factor.swapaxes(1, 2), z.T[..., None])[..., 0].T

    def log_weight(self, u: Array) -> Array:
        """Return each cluster's log posterior of its labels and `u`, less the log proposal.

        This importance weight holds up to a constant, and its ratios are those of Metropolis and
        Hastings.
        """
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
        """Make one independence Metropolis-Hastings move from `u`, whose `log_weight` is `weight`.

        Returns the new u, its log weight, and a mask of the clusters that accepted the proposal.
        """
        new = self.log_weight(proposed := self.propose(rng))
        is_taken = new + rng.standard_exponential(len(new)) > weight
        return np.where(is_taken, proposed, u), np.where(is_taken, new, weight), is_taken
