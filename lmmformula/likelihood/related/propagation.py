"""Expectation propagation: the iteration between the groups' sites and their cavities.

A sweep takes every group's E-step under its cavity, and fits it the site that has the same
derivatives in the cavity's mean and variance. The new sites give new cavities. At the fixed point
the log-likelihood is stationary in the sites, so its score is that of the groups under their
cavities, and of the normal prior under the sites.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula._runner import checkpoint
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.random_effects import RandomEffects
from lmmformula.likelihood.random_effects.integrand import Integrated
from lmmformula.likelihood.random_effects.problem import EffectsProblem
from lmmformula.likelihood.related.conditional import LEAST_VARIANCE, Cavities, Conditional, Tilted
from lmmformula.likelihood.related.normal import SharedPosterior, SharedPrior, Sites

_SHARPEST = 10.0  # a site's precision, over that which its rows would have with known labels
_LEAST_KEPT = 0.05  # of its precision, in the cavity of a group that has a weight below 1
_NEGATIVE_SHARES = (1.0, 0.5, 0.2, 0.0)  # of the negative precisions, tried until a normal exists
_LEAST_DAMPING = 0.2
# Beyond so many groups each is held to the same gap, so that the sweeps do not grow in number.
_MOST_COUNTED = 2000
_LEAST_WIDENING = 0.2  # a site that is only roughly normal cannot be sharpened without limit

EStep = Callable[[Conditional], Integrated]


class Sweep(NamedTuple):
    """One E-step of all the groups, and the distribution of the shared effects that follows."""

    conditional: Conditional  # what the E-step was taken for
    tilted: Tilted
    sites: Sites  # fitted to it, before any sampling weight
    posterior: SharedPosterior  # under those
    cavities: Cavities  # likewise
    row_weights: Array  # components x rows: the information about eta, if the labels were known
    gap: float  # about twice the divergence between the two sets of cavities, as the rows see it


def own_variance(effects: RandomEffects, params: Params) -> float:
    """Return the variance of a group's own intercept at `params`, or 0 if it has slopes too."""
    return 0.0 if effects.has_factor else float(np.exp(2 * params.group[-1, -1]))


def widened(sites: Sites, variance: float) -> Sites:
    """Return the `sites` of groups whose own intercept has gained this `variance`, or lost it."""
    widening = 1 + np.maximum(sites.precision, 0.0) * variance
    return sites.times(1 / np.maximum(widening, _LEAST_WIDENING))


def _site_loglike(sites: Sites, cavities: Cavities) -> Array:
    """Return the log of each site's mean under its cavity."""
    precision, linear = sites
    mean, variance = cavities
    exponent = linear**2 * variance + 2 * linear * mean - precision * mean**2
    return (exponent / (1 + precision * variance) - np.log1p(precision * variance)) / 2


@dataclass(frozen=True, kw_only=True, eq=False)
class Propagation:
    """The iteration at one value of the parameters."""

    unrelated: EffectsProblem  # the groups without their shared effects
    params: Params
    prior: SharedPrior
    # Each group's sampling weight within its outer group. It counts as so many copies of itself.
    copies: Array
    is_cautious: bool = False  # no site may have a negative precision

    @cached_property
    def _own_variance(self) -> float:
        """Return the variance of a group's own intercept, or 0 if it has slopes too."""
        return own_variance(self.unrelated.effects, self.params)

    @property
    def n_counted(self) -> int:
        """Return the number of groups for which a sweep's gap is stated, which has a limit."""
        return min(len(self.copies), _MOST_COUNTED)

    def under(self, cavities: Cavities) -> Conditional:
        """Return the groups under these `cavities`."""
        return Conditional(self.unrelated, self.params, cavities)

    def without_sites(self) -> Cavities:
        """Return the cavities that know nothing of the other groups, which are the prior."""
        count = len(self.copies)
        variance = max(self.prior.spreads @ self.prior.spreads, LEAST_VARIANCE)
        return Cavities(np.zeros(count), np.full(count, variance))

    def _cavities(self, posterior: SharedPosterior, sites: Sites) -> Cavities | None:
        """Return each group's marginal divided by one copy of its site; None if one is improper."""
        variance = posterior.variance
        kept = 1 - self.copies * sites.precision * variance
        if not (kept > 0).all():
            return None
        # A group that counts for less than one copy may have less to give up than a whole one.
        kept = np.maximum(1 - sites.precision * variance, _LEAST_KEPT * kept)
        variance = np.maximum(variance / kept, LEAST_VARIANCE)
        slope = sites.linear - sites.precision * posterior.mean
        return Cavities(posterior.mean - variance * slope, variance)

    def combined(self, sites: Sites, centre: Array) -> tuple[Sites, SharedPosterior, Cavities]:
        """Return the `sites` as they are used, and the posterior and cavities that they give.

        Where negative precisions leave no proper distribution, they are moved towards 0, while each
        site keeps its slope at `centre`. Raise LinAlgError if even that fails.
        """
        shares = (0.0,) if self.is_cautious else _NEGATIVE_SHARES
        for share in shares if np.isfinite(sites).all() else ():
            checkpoint()
            raised = (share - 1) * np.minimum(sites.precision, 0.0)
            used = sites.plus(Sites(raised, raised * centre))
            try:
                posterior = self.prior.given(used.times(self.copies))
            except np.linalg.LinAlgError:
                continue
            if (cavities := self._cavities(posterior, used)) is not None:
                return used, posterior, cavities
        raise np.linalg.LinAlgError("The sites give the shared effects no distribution.")

    def fitted_sites(self, tilted: Tilted, cavities: Cavities, information: Array) -> Sites:
        """Return the sites whose log means under the `cavities` have the derivatives in `tilted`.

        `information` is what each group's rows would say of its intercept with known labels. It
        bounds a precision that the error of an integral would make absurd.
        """
        mean, variance = cavities
        curvature = 2 * tilted.in_variance - tilted.in_mean**2
        most = _SHARPEST * information / (1 + self._own_variance * information)
        shrinkage = np.maximum(1 + variance * curvature, 1 / (1 + variance * most))
        precision = np.minimum(-curvature / shrinkage, most)
        linear = precision * mean + tilted.in_mean * (1 + precision * variance)
        is_sound = np.isfinite(linear)  # and otherwise the group's likelihood is 0
        return Sites(np.where(is_sound, precision, 0.0), np.where(is_sound, linear, 0.0))

    def row_weights(self, conditional: Conditional, found: Integrated) -> Array:
        """Return each row's responsibilities times its curvatures in eta and any power."""
        eta = conditional.problem.eta(conditional.inner_params, found)
        weights = found.resp * self.unrelated.components.curvature(self.params, eta)
        return self.unrelated.clusters.powered(np.nan_to_num(weights, posinf=0.0))

    def information(self, row_weights: Array) -> Array:
        """Return the sum of the `row_weights` in each group, which is never quite 0."""
        return self.unrelated.clusters.sum(row_weights.sum(axis=0)) + 1e-100

    def gaps(self, first: Cavities, second: Cavities, information: Array) -> Array:
        """Return each group's squared distance between two cavities, in the errors of its rows."""
        seen = information / (1 + (first.variance + self._own_variance) * information)
        in_mean = seen * (second.mean - first.mean) ** 2
        return in_mean + (seen * (second.variance - first.variance)) ** 2 / 2

    def sweep(self, cavities: Cavities, e_step: EStep) -> Sweep:
        """Take the `e_step` under these `cavities`, and return it with the sites that follow."""
        conditional = self.under(cavities)
        tilted = conditional.tilted(e_step(conditional))
        row_weights = self.row_weights(conditional, tilted.found)
        information = self.information(row_weights)
        sites, posterior, following = self.combined(
            self.fitted_sites(tilted, cavities, information),
            cavities.mean + cavities.variance * tilted.in_mean,
        )
        gap = float(self.gaps(cavities, following, information).mean()) * self.n_counted
        return Sweep(conditional, tilted, sites, posterior, following, row_weights, gap)

    def iterate(
        self,
        cavities: Cavities,
        e_step: EStep,
        tolerance: float,
        most: int,
    ) -> Sweep:
        """Sweep until the gap is below `tolerance`, at `most` so often, and return the last sweep.

        The cavities move only part of the way once a sweep has failed to halve the gap.
        """
        sweep = self.sweep(cavities, e_step)
        damping = 1.0
        for _ in range(most - 1):
            if sweep.gap < tolerance:
                break
            cavities = Cavities(
                cavities.mean + damping * (sweep.cavities.mean - cavities.mean),
                cavities.variance * (sweep.cavities.variance / cavities.variance) ** damping,
            )
            before = sweep.gap
            sweep = self.sweep(cavities, e_step)
            if sweep.gap > before * (0.5 if damping == 1 else 1.0):
                damping = max(0.7 * damping, _LEAST_DAMPING)
        return sweep

    def predicted(self, earlier: Sweep) -> Cavities:
        """Guess the cavities from an `earlier` sweep at other parameters, without an E-step.

        Each site moves against its group's linear predictor, and widens with the own variance.
        """
        before = earlier.conditional.params
        components = self.unrelated.components
        now = components.eta(self.params)
        then = components.eta(before)
        # Since then the components may have been put in the order in which they are reported.
        changes = now - then, now[np.argsort(components.order(before))] - then
        change = min(changes, key=lambda each: np.abs(each).sum())
        shift = self.unrelated.clusters.sum((earlier.row_weights * change).sum(axis=0))
        shift /= self.information(earlier.row_weights)
        precision, linear = earlier.sites
        more = self._own_variance - own_variance(self.unrelated.effects, before)
        sites = widened(Sites(precision, linear - precision * shift), more)
        return self.combined(sites, earlier.posterior.mean - shift)[2]

    def loglike_terms(self, sweep: Sweep) -> Array:
        """Return each group's share of the log-likelihood, before its sampling weight.

        That is the log of its likelihood over its site, both averaged over its cavity, plus an
        equal share of the log integral of all the sites.
        """
        weights = self.unrelated.cluster_weights
        own = sweep.tilted.found.loglike - _site_loglike(sweep.sites, sweep.conditional.cavities)
        return own + sweep.posterior.log_integral(weights / self.copies) / weights.sum()
