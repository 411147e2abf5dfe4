"""The likelihood of one data set, with random effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.mixing import intervals
from lmmformula.likelihood.mixing.common import Clusters
from lmmformula.likelihood.mixing.plan import CLIMBING, CURVATURE, Effort
from lmmformula.likelihood.parameters import Arrays, Params
from lmmformula.likelihood.problem import Expected, Problem, ProblemEStep
from lmmformula.likelihood.random_effects import evaluation, labelings, lattice, powered_intervals
from lmmformula.likelihood.random_effects.integral import Integral, inner_error
from lmmformula.likelihood.random_effects.integrand import Integrand, Integrated, variance_of
from lmmformula.likelihood.random_effects.labelings import Labelings
from lmmformula.likelihood.random_effects.posteriors import EffectsPosterior, OnLattice
from lmmformula.likelihood.random_effects.scatter import Proposal

# Of the typical component's width. Rows of one cluster that tie can make a spike of any number of
# rows, since the effects take up their level; and the nodes needed grow as it narrows.
_NARROWEST = 0.01


@dataclass(frozen=True, kw_only=True)
class IntegratedEStep:
    """The E-step of a problem with random effects, on a fixed `rule` of nodes or labelings."""

    integrand: Callable[[Params], Integrand]
    rule: Integral | Labelings
    exact: bool
    random: bool

    def holds(self, params: Params) -> bool:
        """Return whether the fixed nodes or labelings still serve at `params`."""
        return self.rule.holds(self.integrand(params))

    def __call__(self, params: Params, eta: Array | None = None) -> Integrated:
        """Return the E-step at `params`, integrated over the random effects. `eta` is ignored."""
        return self.rule(self.integrand(params))


def _integrated(posterior: Expected) -> Integrated:
    """Return `posterior` unchanged, asserting that it was integrated over random effects."""
    assert isinstance(posterior, Integrated)
    return posterior


@dataclass(frozen=True, kw_only=True)
class EffectsProblem(Problem):
    """The likelihood of a mixture with random effects, whose E-steps integrate over those."""

    z: Array  # their columns x rows; orthonormal, unless their covariance is diagonal

    def integrand(self, params: Params) -> Integrand:
        """Return the model at `params`, as a function of each cluster's random effects."""
        return Integrand(
            components=self.components,
            mixing=self.mixing,
            clusters=self.clusters,
            effects=self.effects,
            z=self.z,
            params=params,
            log_alpha=self.log_alpha(params),
        )

    def take(self, rows: Array, clusters: Clusters) -> Self:
        """Return the problem on these `rows` only, grouped anew as `clusters` says."""
        return replace(super().take(rows, clusters), z=np.ascontiguousarray(self.z[:, rows]))

    @property
    def is_light(self) -> bool:
        """Return False: with random effects an iteration is mostly compiled code, not Python."""
        return False

    def _sums_labelings(self, n_components: int) -> bool:
        """Return whether the E-step sums over labelings, integrating the effects exactly.

        That needs normal components. For an intercept alone where labels mix, a lattice of nodes
        has the smaller error for its work.
        """
        has_labels = self.clusters.powers is None  # which a mixture density to a power has not
        has_one_label = self.mixing.shares_label or n_components == 1
        is_suited = has_one_label or (self.effects.has_factor and has_labels)
        return is_suited and labelings.applies(self.components)

    def is_exact(self, n_components: int, effort: Effort = CLIMBING) -> bool:
        """Return whether the E-step is exact: a sum over all labelings, within `effort`."""
        is_summed = self._sums_labelings(n_components)
        return is_summed and labelings.is_exact(n_components, self.mixing, self.clusters, effort)

    def _rule(
        self, params: Params, effort: Effort, rng: np.random.Generator
    ) -> Integral | Labelings:
        """Return the labelings or nodes on which to integrate near `params`, within `effort`."""
        kind = Labelings if self._sums_labelings(params.n_components) else Integral
        return kind.of(self.integrand(params), effort, rng)

    def e_step(self, params: Params, effort: Effort, rng: np.random.Generator) -> ProblemEStep:
        """Return an E-step for parameters near `params`, on nodes or labelings chosen there."""
        rule = self._rule(params, effort, rng)
        return IntegratedEStep(
            integrand=self.integrand, rule=rule, exact=rule.exact, random=rule.random
        )

    def _evaluate(
        self, params: Params, rng: np.random.Generator, roughly: bool
    ) -> tuple[Expected, float]:
        """Return the accurate E-step at `params`, and the error of its unweighted log-likelihood.

        The effects are integrated out, and their posterior is attached. `roughly` asks for less
        effort.
        """
        way = labelings if self._sums_labelings(params.n_components) else evaluation
        found, error = way.evaluate(self.integrand(params), rng, roughly)
        if self.effects.has_factor:  # the log of an unbiased estimate is low by half its variance
            error = float(np.hypot(error, error**2 / 2))
        if self.clusters.powers is not None and not roughly:
            error = float(np.hypot(error, inner_error(self.integrand(params), found.mean, rng)))
        return found, error

    def rough_loglike(self, params: Params, rng: np.random.Generator) -> float:
        """Return the total log-likelihood at `params` to about one unit, as cheaply as possible.

        At a limit of alpha the integrand over an intercept has a closed form, so the sum that
        places the nodes is already the integral, and no E-step is needed.
        """
        if self.effects.has_factor or self.mixing.boundary is None:
            return super().rough_loglike(params, rng)
        tolerance = min(CLIMBING.integral, 1 / len(self.clusters.sizes))
        by_cluster = lattice.place(self.integrand(params), tolerance)[1]
        value = float(self.weighted(by_cluster).sum()) + self.constant
        return value if np.isfinite(value) else -np.inf

    def estimate(self, params: Params, effort: Effort, rng: np.random.Generator) -> Array:
        """Return a quick estimate of each cluster's log-likelihood with random slopes."""
        integrand = self.integrand(params)
        if self._sums_labelings(params.n_components):
            return labelings.estimate(integrand, effort, rng)
        nodes = Proposal(integrand, rng, fittings=0).nodes(effort.points)
        values = integrand.screen(nodes.owners, nodes.u, nodes.labels) + nodes.log_weights
        return nodes.normalise(values)[1]

    def effects_posterior(
        self, params: Params, posterior: Expected, rng: np.random.Generator
    ) -> EffectsPosterior | None:
        """Return the posterior of the random effects that a fit keeps, from `evaluate`'s result.

        An intercept's nodes are extended if they miss its posterior given some unlikely component.
        """
        found = _integrated(posterior).effects
        if isinstance(found, OnLattice) and found.cut_off.any():
            return evaluation.for_each_component(self.integrand(params), found, rng)
        return found

    def eta(self, params: Params, posterior: Expected) -> Array:
        """Return the linear predictors, components x rows, at the effects' posterior mean."""
        return self.integrand(params).eta_given(_integrated(posterior).mean)

    def row_derivatives(
        self, params: Params, posterior: Expected, eta: Array | None = None
    ) -> list[Array]:
        """Return each row's weighted share of the score: in eta, and then in each log shape.

        Each is components x rows, and was averaged over the effects in the E-step `posterior`.
        """
        derivatives = _integrated(posterior).row_derivatives  # which hold any powers already
        if self.weights is None:
            return list(derivatives)
        return [derivative * self.weights[self.clusters.of_row] for derivative in derivatives]

    def block_scores(self, params: Params, posterior: Expected) -> Arrays:
        """Return each cluster's weighted score in `Params.group`, with the clusters last."""
        return {"group": self.weighted(_integrated(posterior).group_score)}

    def _spare_rows(self, params: Params, resp: Array, eta: Array) -> Array:
        """Return each component's expected rows, less the degrees of freedom that the effects use.

        Those are the trace of the component's information about u times u's posterior variance.
        Nothing is subtracted for a discrete family.
        """
        if self.components.repeated.distribution.family.discrete:
            return resp.sum(axis=1)
        integrand = self.integrand(params)
        weight = np.nan_to_num(resp * self.components.curvature(params, eta))
        information = integrand.information(integrand.grams(weight))
        used = np.einsum("kiab,iba->ki", information, variance_of(information))
        return np.maximum(self.clusters.sum(resp) - used, 0.0).sum(axis=1)

    def has_spike(self, rows: Array, widths: Array, tied: Array, open_rows: Array) -> Array:
        """Return whether any component has emptied or become a spike, for each fit on leading axes.

        The arguments are by component: its expected rows, its width, its most rows of one tied
        value, and its rows that are censored on one side. With random effects, one that is far
        narrower than the typical component is a spike too.
        """
        failed = super().has_spike(rows, widths, tied, open_rows)
        if self.components.repeated.distribution.family.discrete or self.mixing.shares_label:
            return failed
        rows, widths = (part[..., self.components.n_masses :] for part in (rows, widths))
        log_typical = (rows * np.log(widths)).sum(axis=-1) / rows.sum(axis=-1)
        return failed | (widths.min(axis=-1) < _NARROWEST * np.exp(log_typical))

    def pi_quantiles(self, params: Params, levels: list[float], rng: np.random.Generator) -> Array:
        """Return posterior quantiles of the mixing weights: `levels` x components x clusters.

        The random effects are integrated out.
        """
        if self.mixing.boundary is None and params.n_components > 1:
            if self.clusters.powers is not None:
                rule = Integral.of(self.integrand(params), CURVATURE, rng)
                return powered_intervals.pi_quantiles(rule, levels, rng)
            # Given its label counts, pi does not depend on the effects.
            effort = CURVATURE if self._sums_labelings(params.n_components) else CLIMBING
            mass = self._rule(params, effort, rng).count_distribution(self.integrand(params), rng)
            return intervals.weight_quantiles(mass, self.log_alpha(params), self.clusters, levels)
        # At a limit a cluster's label is all there is to know, and one row can stand for it.
        label = self.clusters.sum(self.evaluate(params, rng)[0].resp) / self.clusters.sizes
        log_alpha = self.log_alpha(params)
        logh = np.log(label + 1e-300) - log_alpha[:, self.clusters.pattern]
        return self.mixing.pi_quantiles(logh, log_alpha, self.clusters.one_row_each(), levels, rng)

    def _draw_eta(self, params: Params, rng: np.random.Generator) -> Array:
        """Return the linear predictors, components x rows, with newly drawn random effects."""
        u = rng.standard_normal((len(self.z), len(self.clusters.sizes)))
        return self.integrand(params).eta_given(u)
