"""The E-step of related groups, as a smooth function of the parameters near an origin."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.blocks.shared import RANGE, SPREADS
from lmmformula.likelihood.parameters import Arrays, Params
from lmmformula.likelihood.random_effects.integrand import Integrated
from lmmformula.likelihood.random_effects.problem import IntegratedEStep
from lmmformula.likelihood.related.conditional import Cavities, Conditional, Tilted
from lmmformula.likelihood.related.propagation import EStep, Propagation, Sweep

_CLOSE = 0.02  # a gap that leaves an error far below it in the log-likelihood
_LOST = 1.0  # and one at which the log-likelihood may be anything
_DETOUR = 1.0  # a point so far below the highest is not where a climb will go on from
_ROUNDING = 1e-8  # of a variance
_MOST_SWEEPS = 6  # at one point of a climb, whose next point goes on from there
_LINEAR_SWEEPS = 2  # more, without an E-step, where the score is to be differenced
_NUDGE = 1e-4  # of a cavity, in its own standard deviations or variances
_STALE = 2.0  # a change by this factor in what a group's rows add to its cavity calls for new nodes


class Propagated(Integrated):
    """An E-step at the end of a propagation. Its `loglike` has each group's share of the whole."""

    sweep: Sweep

    @classmethod
    def of(cls, found: Integrated, sweep: Sweep) -> "Propagated":
        """Return the E-step `found`, with the last `sweep` behind it."""
        result = cls(*found)
        result.sweep = sweep
        return result

    @cached_property
    def shared_scores(self) -> Arrays:
        """Return each group's share of the score in the shared block, before any sampling weight.

        In a part's log spread it is E[(linear - precision f) f_part] for the group's site. The
        range's score is shared out equally.
        """
        posterior = self.sweep.posterior
        precision, linear = self.sweep.sites
        slope = linear - precision * posterior.mean
        in_spreads = slope * posterior.part_means.T - precision * posterior.part_covariances.T
        in_range = [] if posterior.prior.field is None else [posterior.range_score()]
        return {SPREADS: in_spreads, RANGE: np.outer(in_range, np.full(len(slope), 1 / len(slope)))}


def propagated(propagation: Propagation, sweep: Sweep, found: Integrated) -> Propagated:
    """Return the result of a last `sweep`, with the groups' E-step `found` for its new cavities.

    The score of a shift of all the rows is a small difference of large terms, which what is left
    of the gap would swamp. So each group's rows are made to sum to the slope of its site.
    """
    clusters = propagation.unrelated.clusters
    in_eta, *in_shapes = found.row_derivatives
    excess = sweep.sites.linear - sweep.sites.precision * sweep.posterior.mean
    excess -= clusters.sum(in_eta.sum(axis=0))
    excess /= propagation.information(sweep.row_weights)
    in_eta = in_eta + sweep.row_weights * excess[clusters.of_row]
    loglike = propagation.loglike_terms(sweep)
    return Propagated.of(
        found._replace(loglike=loglike, row_derivatives=[in_eta, *in_shapes]), sweep
    )


def _failure(sweep: Sweep) -> Propagated:
    """Return an E-step with a log-likelihood of -inf, and otherwise as in `sweep`."""
    found = sweep.tilted.found
    return Propagated.of(found._replace(loglike=np.full(len(found.loglike), -np.inf)), sweep)


def _moved(tilted: Tilted, end: Tilted, start: Tilted, by: Array, of_row: Array) -> Tilted:
    """Return `tilted` with (`end` - `start`) times each group's `by` added to all but loglike."""
    found = tilted.found
    high = end.found
    low = start.found
    by_row = by[of_row]
    each = zip(found.row_derivatives, high.row_derivatives, low.row_derivatives, strict=True)
    return Tilted(
        found._replace(
            resp=np.maximum(found.resp + by_row * (high.resp - low.resp), 0.0),
            score=found.score + by * (high.score - low.score),
            row_derivatives=[own + by_row * (above - below) for own, above, below in each],
            group_score=found.group_score + by * (high.group_score - low.group_score),
        ),
        tilted.in_mean + by * (end.in_mean - start.in_mean),
        tilted.in_variance + by * (end.in_variance - start.in_variance),
    )


def at_marginals(propagation: Propagation, sweep: Sweep, tilted: Tilted, e_step: EStep) -> Tilted:
    """Return `tilted`, an E-step under the `sweep`'s new cavities, mended where those fall short.

    A group with a weight below 1 may need a cavity wider than any normal to reach its marginal
    variance. A normal group's score is linear in that variance, so it is extrapolated to it.
    """
    precision, linear = sweep.sites
    posterior = sweep.posterior
    variance = sweep.cavities.variance
    reached = variance / (1 + precision * variance)
    is_short = (propagation.copies < 1) & (posterior.variance > (1 + _ROUNDING) * reached)
    if not is_short.any():
        return tilted
    half = variance / 2
    narrower = Cavities(posterior.mean - half * (linear - precision * posterior.mean), half)
    groups = (propagation.under(each) for each in (sweep.cavities, narrower))
    end, start = (each.tilted(e_step(each)) for each in groups)
    by = (posterior.variance - reached) / (reached - half / (1 + precision * half))
    of_row = propagation.unrelated.clusters.of_row
    return _moved(tilted, end, start, np.where(is_short, by, 0.0), of_row)


class _Related(Protocol):
    """What the E-step needs of its likelihood."""

    def propagation(self, params: Params) -> Propagation:
        """Return the iteration at `params`."""


@dataclass(eq=False)
class Memory:
    """The latest sweep of one serial computation, from which its next propagation begins."""

    sweep: Sweep | None = None
    loglike: float = -np.inf  # the highest since the latest origin, less a constant


def on_nodes(step: IntegratedEStep, conditional: Conditional) -> Integrated:
    """Return the E-step of `conditional` with the nodes and random choices of `step`."""
    return replace(step, integrand=conditional.problem.integrand)(conditional.inner_params)


@dataclass(frozen=True, kw_only=True, eq=False)
class RelatedEStep:
    """The groups' nodes stay as they were placed at the origin, while the cavities follow.

    A sweep leaves the cavities a little way from those of its E-step. The groups are independent,
    so one more E-step at the origin gives each one's derivatives in its cavity's mean, and another
    those in its variance. They carry the score over that last step.
    """

    problem: _Related
    step: IntegratedEStep
    origin: Sweep
    memory: Memory | None  # without one, every call begins at the origin
    exact: bool  # the groups' likelihoods are normal, so the first sites are the last
    random: bool
    is_cautious: bool  # as in `Propagation`

    def _e_step(self, conditional: Conditional) -> Integrated:
        """Return the E-step of `conditional` on the origin's nodes."""
        return on_nodes(self.step, conditional)

    @cached_property
    def _nudges(self) -> list[tuple[Tilted, Array]]:
        """Return two E-steps for finite differences in the cavities' means and variances.

        Both are at the parameters where the nodes were placed. Each comes with every group's step
        size.
        """
        conditional = self.origin.conditional
        mean, variance = conditional.cavities
        information = conditional.unrelated.clusters.sum(self.origin.row_weights.sum(axis=0))
        scale = 1 / (1 + information) + variance * _NUDGE
        in_mean = _NUDGE * np.sqrt(scale)
        in_variance = _NUDGE * (variance + _NUDGE * scale)
        nudged = (
            replace(conditional, cavities=Cavities(mean + in_mean, variance)),
            replace(conditional, cavities=Cavities(mean, variance + in_variance)),
        )
        found = (each.tilted(self._e_step(each)) for each in nudged)
        return list(zip(found, (in_mean, in_variance), strict=True))

    def extrapolated(self, sweep: Sweep, cavities: Cavities) -> Tilted:
        """Return the derivatives of the `sweep`'s E-step at other `cavities`, to first order."""
        tilted = sweep.tilted
        of_row = sweep.conditional.unrelated.clusters.of_row
        ends = zip(self._nudges, cavities, sweep.conditional.cavities, strict=True)
        for (nudged, size), new, old in ends:
            tilted = _moved(tilted, nudged, self.origin.tilted, (new - old) / size, of_row)
        return tilted

    @property
    def _latest(self) -> Sweep:
        """Return the sweep from which the next call begins."""
        return (self.memory and self.memory.sweep) or self.origin

    def holds(self, params: Params) -> bool:
        """Return whether the origin's nodes and derivatives still serve at `params`."""
        if self.exact:
            return True
        propagation = self.problem.propagation(params)
        cavities = self._latest.cavities
        placed = self.origin.conditional
        conditional = propagation.under(cavities)
        information = propagation.information(self.origin.row_weights)
        then, now = (1 + information * each.variance for each in (placed, conditional))
        return bool(
            np.abs(np.log(now / then)).mean() < np.log(_STALE) / 2
            and np.abs(np.log(now / then)).max() < 2 * np.log(_STALE)
            and replace(self.step, integrand=conditional.problem.integrand).holds(
                conditional.inner_params
            )
        )

    def _refined(self, propagation: Propagation, sweep: Sweep) -> Sweep:
        """Return the `sweep` with its cavities and posterior after further, linearised sweeps."""
        information = propagation.information(sweep.row_weights)
        latest = sweep
        for _ in range(_LINEAR_SWEEPS):
            tilted = self.extrapolated(sweep, latest.cavities)
            sites = propagation.fitted_sites(tilted, latest.cavities, information)
            sites, posterior, cavities = propagation.combined(sites, latest.posterior.mean)
            latest = sweep._replace(sites=sites, posterior=posterior, cavities=cavities)
        return latest

    def _propagate(self, params: Params) -> Propagated:
        """Return the E-step at `params`. Raise LinAlgError if the propagation breaks down."""
        propagation = replace(self.problem.propagation(params), is_cautious=self.is_cautious)
        if self.exact:
            sweep = propagation.sweep(self._latest.cavities, self._e_step)
            conditional = propagation.under(sweep.cavities)
            tilted = conditional.tilted(self._e_step(conditional))
            tilted = at_marginals(propagation, sweep, tilted, self._e_step)
            return propagated(propagation, sweep, tilted.found)
        cavities = propagation.predicted(self._latest)
        sweep = propagation.iterate(cavities, self._e_step, _CLOSE, _MOST_SWEEPS)
        if sweep.gap > _LOST + self.origin.gap:
            return _failure(sweep)
        last = sweep if self.memory else self._refined(propagation, sweep)
        tilted = self.extrapolated(sweep, last.cavities)
        tilted = at_marginals(propagation, last, tilted, self._e_step)
        result = propagated(propagation, last, tilted.found)
        if last is sweep:
            return result
        # The linearised sites belong to no E-step, so the value is that of the sweep before them.
        return Propagated.of(result._replace(loglike=propagation.loglike_terms(sweep)), last)

    def __call__(self, params: Params, eta: Array | None = None) -> Propagated:
        """Return the E-step at `params`, with a log-likelihood of -inf if it breaks down."""
        try:
            result = self._propagate(params)
        except np.linalg.LinAlgError:
            return _failure(self.origin)
        loglike = float(self.origin.conditional.unrelated.weighted(result.loglike).sum())
        if self.memory and loglike > self.memory.loglike - _DETOUR:
            self.memory.sweep = result.sweep
            self.memory.loglike = max(loglike, self.memory.loglike)
        return result
