"""From each model's estimates to the predictive distribution of any rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import some, warn
from lmmformula._typing import ComponentLabel, Given, NewRows
from lmmformula.exceptions import BoundaryWarning, DataWarning
from lmmformula.families.scales import Scale, link_scale
from lmmformula.likelihood.blocks.shared import SPREADS
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.likelihood.mixing.base import log_alpha_of, prior_pi
from lmmformula.likelihood.names import component_position
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.random_effects.posteriors import EffectsPosterior, OnLattice
from lmmformula.likelihood.related.fitted import SharedFit
from lmmformula.prediction.assembly import Regressions, components_at, predictive_mixture
from lmmformula.prediction.over_effects import OverEffects
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.rows import Rows, read_rows
from lmmformula.prediction.shared import Known, SharedEffects
from lmmformula.records.estimates import Candidate, LocalEstimates
from lmmformula.records.specification import Specification

Summarise = Callable[[Predictive], Array]  # gives rows, or values x rows

_SAME_LOG_ALPHA = 1e-3  # a smaller change comes from rounding a covariate, and moves no weight


@dataclass(frozen=True, kw_only=True)
class Predictor(ABC):
    """Gives any rows their predictive distributions under a fit, and summarises those in parts."""

    spec: Specification
    component: int | None = None  # from 0: predict from this one alone

    @property
    @abstractmethod
    def n_components(self) -> int:
        """Return the number of components, a point mass included."""

    @abstractmethod
    def _mixture(self, rows: Rows) -> Predictive:
        """Return each row's predictive distribution over all the components."""

    def __call__(self, rows: Rows) -> Predictive:
        """Return each row's predictive distribution: the mixture, or the one `component` if that is
        set.

        For many rows use `map`, which bounds the memory.
        """
        mixture = self._mixture(rows)
        return mixture if self.component is None else mixture.alone(self.component)

    @property
    def link_scale(self) -> Scale | None:
        """Return the link on whose scale the interval for a mean is symmetric; None if the
        components share none.
        """
        kinds = self.spec.components
        if self.component is not None:
            kinds = (kinds[kind_of_each(len(kinds), self.n_components)[self.component]],)
        return link_scale([kind.distribution for kind in kinds])

    def of(self, component: ComponentLabel | None) -> Self:
        """Return a predictor for the one component that the user names, or this one if `component`
        is None.
        """
        if component is None:
            return self
        return replace(self, component=component_position(component, self.n_components))

    def read(
        self,
        newdata: NewRows | None,
        marginal: bool,
        given: Mapping[str, Given],
        response: bool = False,
    ) -> tuple[Rows, pd.Index]:
        """Return the rows to predict for and their index, from a prediction's arguments.

        Their responses are read too if `response` is True.
        """
        rows, index = read_rows(self.spec, newdata, marginal, given, response, self.component)
        if newdata is not None or "exog" in given:
            self.warn_of_changed_covariates(rows)
        return rows, index

    def warn_of_changed_covariates(self, rows: Rows) -> None:  # noqa: B027
        """Warn if rows give a known group other covariates of its weights than it had in the fit.

        A model whose weights have no covariates does nothing.
        """

    def map(self, rows: Rows, function: Callable[[Rows], Array], width: int) -> Array:
        """Apply `function` to the rows in parts that fit in memory, and return rows x `width`
        values.

        `function` returns values x rows. A row with a missing value gets NaN.
        """
        return rows.map(function, width, self.n_components)

    def table(self, rows: Rows, summarise: Summarise, width: int) -> Array:
        """Return `width` summaries of each row's predictive distribution, as rows x `width`.

        They are computed in parts. A row with a missing value gets NaN.
        """
        return self.map(rows, lambda part: summarise(self(part)), width)

    def column(self, rows: Rows, summarise: Summarise) -> Array:
        """Return one summary of each row's predictive distribution; NaN for a row with a missing
        value.
        """
        return self.table(rows, summarise, 1)[:, 0]

    def uniform_residuals(self, rows: Rows, uniforms: Array) -> Array:
        """Return each row's cdf at its own response, less `uniforms` times any jump of the cdf
        there.

        This is the randomised probability integral transform.
        """
        level, jump = self.table(rows, Predictive.cdf_and_jump, 2).T
        return np.clip(level - uniforms * jump, 0.0, 1.0)


@dataclass(frozen=True, kw_only=True)
class ParametricPredictor(Predictor):
    """A predictor with one parameter vector, which can be moved for the delta method."""

    vector: Array
    fitted: Array | None = None  # the estimates, if `vector` has been moved from them

    def at(self, vector: Array) -> Self:
        """Return a predictor under the parameters `vector`, with the known groups' posteriors as
        they were fitted.
        """
        return replace(
            self, vector=vector, fitted=self.vector if self.fitted is None else self.fitted
        )


@dataclass(frozen=True, kw_only=True)
class MixturePredictor(ParametricPredictor):
    """Predicts from a mixture at the K of `spec`.

    A `RandomIntercept` is the case of one component.
    """

    posterior_pi: Array | None = None  # components x groups
    effects: EffectsPosterior | None = None
    log_alpha: Array | None = None  # components x groups, at the estimates
    shared: SharedFit | None = None  # if the groups are related

    @classmethod
    def of_fit(cls, spec: Specification, fit: Candidate) -> Self:
        """Return the predictor at a fit's estimates, with what it learnt about each group."""
        return cls(
            spec=spec,
            vector=fit.vector,
            posterior_pi=fit.posterior_pi,
            effects=fit.effects,
            log_alpha=fit.log_alpha,
            shared=fit.shared,
        )

    def warn_of_changed_covariates(self, rows: Rows) -> None:
        """Warn if rows give a known group other covariates of its weights than the fit did."""
        spec = self.spec
        names = spec.recipe.columns_of("mixing")
        if not names or self.log_alpha is None or self.n_components == 1:
            return
        known = np.flatnonzero((rows.codes >= 0) & ~np.isnan(rows.w).any(axis=1))
        codes = rows.codes[known]
        change = self._fitted_params.gamma @ rows.w[known].T - self.log_alpha[:, codes]
        changed = np.unique(codes[(np.abs(change) > _SAME_LOG_ALPHA).any(axis=0)])
        if len(changed):
            assert spec.labels is not None
            warn(
                f"The {spec.recipe.mixing_argument} covariates ({some(names)}) of the groups "
                f"{some(spec.labels[changed[:5]])} differ from those of the fit. A known group "
                "keeps its fitted weights, so they do not follow this change. For its effect, give "
                "the rows a new group's label, or use get_margeff.",
                DataWarning,
            )

    @property
    def n_components(self) -> int:
        """Return the number of components, a point mass included."""
        return self.spec.candidates[0]

    @cached_property
    def params(self) -> Params:
        """Return the parameter vector, unpacked into its named arrays."""
        return self.spec.layout(self.n_components).unpack(self.vector)

    def _prior_pi(self, rows: Rows) -> Array:
        """Return the mixing weights that each row's covariates alone predict: components x rows."""
        return prior_pi(log_alpha_of(self.params.gamma, np.nan_to_num(rows.w).T))

    @cached_property
    def _fitted_params(self) -> Params:
        """Return the estimates as named arrays, even if `vector` has been moved from them."""
        return self.spec.layout(self.n_components).unpack(
            self.vector if self.fitted is None else self.fitted
        )

    @property
    def shared_effects(self) -> SharedEffects:
        """Return the posterior of the effects that related groups share, at the estimates."""
        assert self.spec.relations is not None and self.shared is not None
        return SharedEffects.of(self.spec.relations, self.shared, self._fitted_params)

    def _known_of(self, rows: Rows) -> Known:
        """Return the mean and variance of each row's outer-level and spatial effects.

        They are 0 for a known group, whose own posterior holds them. The record also marks the
        levels, or the field, about which the fit has no information for that row.
        """
        n_parts = len(self.params.extra.get(SPREADS, ()))
        known = Known(np.zeros(len(rows)), np.zeros(len(rows)), np.ones((len(rows), n_parts), bool))
        if rows.surroundings is not None and (is_new := rows.codes < 0).any():
            found = self.shared_effects.of_new_groups(rows.surroundings[is_new])
            for whole, part in zip(known, found, strict=True):
                whole[is_new] = part
        return known

    def _over_effects(self, rows: Rows, posterior: EffectsPosterior) -> OverEffects:
        """Return the object that averages these rows' mixtures over the random effects.

        `posterior` is that of the known groups' effects.
        """
        effects = self.spec.effects
        z = rows.z.T if effects.has_factor else np.ones((1, len(rows)))
        known = None if self.spec.relations is None else self._known_of(rows)
        if known is not None:
            rows = replace(rows, offset=rows.offset + known.mean)

        def spread(params: Params) -> Array:
            """Return the prior standard deviation of what the effects add to each linear predictor:
            components x rows.
            """
            variance = (effects.matrix(params.group) @ z * z).sum(axis=0)
            own = np.outer(effects.multipliers(params.group), np.sqrt(np.maximum(variance, 0.0)))
            if known is None:
                return own
            return np.sqrt(own**2 + known.variance + known.is_unknown @ params.extra[SPREADS] ** 2)

        return OverEffects(
            posterior=posterior,
            z=z,
            codes=rows.codes,
            pi=self._prior_pi(rows),
            kinds=components_at(self.spec.components, self.params, rows),
            spread=spread(self.params),
            fitted=components_at(self.spec.components, self._fitted_params, rows),
            fitted_spread=spread(self._fitted_params),
            response=rows.response,
        )

    def _mixture(self, rows: Rows) -> Predictive:
        """Return each row's predictive mixture, averaged over any random effects.

        Rows of known groups have the posterior weights of the paper's equation (4), and the rest
        the prior weights of its equation (3).
        """
        if self.effects is not None:
            over_effects = self._over_effects(rows, self.effects)
            pi, shifts = over_effects.weights_and_shifts()
            return predictive_mixture(over_effects.kinds, pi, rows.response, shifts)
        pi = self._prior_pi(rows)
        if self.posterior_pi is not None:
            pi = np.where(rows.codes >= 0, self.posterior_pi[:, rows.codes], pi)
        components = components_at(self.spec.components, self.params, rows)
        return predictive_mixture(components, pi, rows.response)

    def _out_of_reach(self, rows: Rows) -> Array:
        """Return a mask of the rows whose group's intercept is not known under the one `component`;
        warn of any.

        That is where the component cannot have made the group's rows, or in an older file.
        """
        if self.component is None or not isinstance(self.effects, OnLattice):
            return np.zeros(len(rows), bool)
        cut_off = self.effects.cut_off[self.component]
        missed = (rows.codes >= 0) & cut_off[np.maximum(rows.codes, 0)]
        if missed.any():
            warn(
                f"component={self.component + 1}: some groups' data rule that component out, so "
                "their intercept under it is not known, and their rows are NaN. Pass "
                "marginal=True for the component's own distribution.",
                BoundaryWarning,
            )
        return missed

    def map(self, rows: Rows, function: Callable[[Rows], Array], width: int) -> Array:
        """Apply `function` to the rows in parts that fit in memory, and return rows x `width`
        values.

        Rows that need about as many nodes of the random effects are taken together.
        """
        if (effects := self.effects) is None:
            return super().map(rows, function, width)
        needs = super().map(rows, lambda part: self._over_effects(part, effects).n_nodes(), 1)
        needs[self._out_of_reach(rows)] = np.nan
        ceilings = np.ceil(2 * np.log2(needs[:, 0]))
        out = np.full((len(rows), width), np.nan)
        for ceiling in np.unique(ceilings[~np.isnan(ceilings)]):
            which = np.flatnonzero(ceilings == ceiling)
            out[which] = rows[which].map(
                function, width, self.n_components * int(2 ** (ceiling / 2))
            )
        return out


@dataclass(frozen=True, kw_only=True)
class LocalPredictor(Predictor):
    """Predicts from each cluster's own mixture, and from the fallback for a new cluster."""

    estimates: LocalEstimates

    @property
    def n_components(self) -> int:
        """Return the largest number of components in any cluster's mixture."""
        return self._padded[1].shape[1]

    def of(self, component: ComponentLabel | None) -> Self:
        """Return this predictor, and refuse any `component`, since clusters share none."""
        if component is not None:
            raise ValueError(
                "component= has no meaning for LocalMixture, where every cluster has components "
                "of its own. See results.params for them."
            )
        return self

    @cached_property
    def _padded(self) -> tuple[Regressions, Array]:
        """Return every cluster's regressions, and its mixing weights as clusters x components.

        The fallback comes last. A cluster with fewer components than the most repeats its last,
        with no weight.
        """
        mixtures = [*self.estimates.used, self.estimates.fallback]
        places = np.arange(max(len(mixture.pi) for mixture in mixtures))
        coef = np.stack([m.coef[np.minimum(places, len(m.pi) - 1)] for m in mixtures])
        shape = np.stack([m.shape[np.minimum(places, len(m.pi) - 1)] for m in mixtures])
        pi = np.stack([np.pad(m.pi, (0, len(places) - len(m.pi))) for m in mixtures])
        return Regressions(coef=coef, shape=shape, common=np.zeros(0)), pi

    def _mixture(self, rows: Rows) -> Predictive:
        """Return for each row the mixture of its own cluster.

        A new group's code of -1 picks the fallback.
        """
        regressions, pi = self._padded
        components = components_at(self.spec.components, regressions, rows, own_set=rows.codes)
        return predictive_mixture(components, pi[rows.codes].T, rows.response)
