"""The likelihood of one data set, with a random intercept."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.mixing.plan import CLIMBING, Effort
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Expected, Problem, Step
from lmmformula.likelihood.random_effects import integral, normal, quantiles
from lmmformula.likelihood.random_effects.integrand import Integrand, Integrated

# Of the typical component's width. Rows of one cluster that tie can make a spike of any number of
# rows, since the intercept takes up their level; and the nodes needed grow as it narrows.
_NARROWEST = 0.01


@dataclass(frozen=True, kw_only=True)
class _Step:
    integrand: Callable[[Params], Integrand]
    rule: integral.Integral | None  # None where the closed form applies

    @property
    def exact(self) -> bool:
        return self.rule is None

    @property
    def random(self) -> bool:
        return self.rule is not None and self.rule.random

    def holds(self, params: Params) -> bool:
        return self.rule is None or self.rule.holds(params)

    def __call__(self, params: Params, eta: Array | None = None) -> Integrated:
        return (self.rule or normal.e_step)(self.integrand(params))


def _integrated(posterior: Expected) -> Integrated:
    assert isinstance(posterior, Integrated)
    return posterior


@dataclass(frozen=True, kw_only=True)
class EffectsProblem(Problem):
    """Its E-steps are `Integrated`: averaged over each cluster's intercept."""

    def _integrand(self, params: Params) -> Integrand:
        return Integrand(
            components=self.components,
            mixing=self.mixing,
            clusters=self.clusters,
            params=params,
            log_alpha=self.log_alpha(params),
        )

    @property
    def is_light(self) -> bool:
        return False

    def is_exact(self, n_components: int, effort: Effort = CLIMBING) -> bool:
        return normal.applies(self.components, self.mixing, n_components)

    def e_step(self, params: Params, effort: Effort, rng: np.random.Generator) -> Step:
        if self.is_exact(params.n_components):
            return _Step(integrand=self._integrand, rule=None)
        rule = integral.Integral.of(self._integrand(params), effort, rng)
        return _Step(integrand=self._integrand, rule=rule)

    def _measure(
        self, params: Params, rng: np.random.Generator, roughly: bool
    ) -> tuple[Expected, float]:
        if self.is_exact(params.n_components):
            return normal.e_step(self._integrand(params)), 0.0
        return integral.measure(self._integrand(params), rng, roughly)

    def eta(self, params: Params, posterior: Expected) -> Array:
        return self._integrand(params).eta_given(_integrated(posterior).intercepts.mean)

    def slopes(self, params: Params, posterior: Expected, eta: Array | None = None) -> list[Array]:
        return [self.weighted_rows(slope) for slope in _integrated(posterior).slopes]

    def _group_scores(self, posterior: Expected) -> Array:
        return self.weighted(_integrated(posterior).group_score)[:, None]

    def _spare_rows(self, params: Params, resp: Array, eta: Array) -> Array:
        if self.components.repeated.distribution.family.discrete:
            return resp.sum(axis=1)
        information = self.clusters.sum(resp * self.components.curvature(params, eta))
        information *= np.exp(2 * params.group)
        spare = self.clusters.sum(resp) - information / (1 + information.sum(axis=0))
        return np.maximum(spare, 0.0).sum(axis=1)

    def has_spike(self, rows: Array, widths: Array, tied: Array, open_rows: Array) -> Array:
        failed = super().has_spike(rows, widths, tied, open_rows)
        if self.components.repeated.distribution.family.discrete or self.mixing.shares_label:
            return failed
        rows, widths = (part[..., self.components.n_masses :] for part in (rows, widths))
        log_typical = (rows * np.log(widths)).sum(axis=-1) / rows.sum(axis=-1)
        return failed | (widths.min(axis=-1) < _NARROWEST * np.exp(log_typical))

    def pi_quantiles(self, params: Params, levels: list[float], rng: np.random.Generator) -> Array:
        if self.mixing.boundary is None and params.n_components > 1:
            return quantiles.of_weights(self._integrand(params), levels, rng)
        # At a limit a cluster's label is all there is to know, and one row can stand for it.
        label = self.clusters.sum(self.measure(params, rng)[0].resp) / self.clusters.sizes
        log_alpha = self.log_alpha(params)
        logh = np.log(label + 1e-300) - log_alpha[:, self.clusters.pattern]
        return self.mixing.pi_quantiles(logh, log_alpha, self.clusters.one_row_each(), levels, rng)

    def _draw_eta(self, params: Params, rng: np.random.Generator) -> Array:
        return self._integrand(params).eta_given(rng.standard_normal(len(self.clusters.sizes)))
