"""The likelihood of one data set, in standardised coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Protocol, Self, TypeAlias

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.blocks import ParameterBlock
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.likelihood.components.stack import Components
from lmmformula.likelihood.layout import Layout
from lmmformula.likelihood.mixing.base import EStep, Mixing, log_alpha_of
from lmmformula.likelihood.mixing.common import Clusters, Posterior
from lmmformula.likelihood.mixing.plan import CLIMBING, Effort
from lmmformula.likelihood.names import Columns, Own
from lmmformula.likelihood.parameters import Arrays, Params
from lmmformula.likelihood.prior import WeakPrior
from lmmformula.likelihood.random_effects import RandomEffects
from lmmformula.likelihood.random_effects.integrand import Integrated
from lmmformula.likelihood.random_effects.posteriors import EffectsPosterior

Expected: TypeAlias = Posterior | Integrated  # one E-step, before any sampling weights

SCORES_AT_ONCE = 1 << 20  # parameters x rows, which bounds the memory


@lru_cache(maxsize=256)
def layout_of(
    kinds: tuple[Own, ...],
    common: Columns,
    mixing: Columns,
    logit: bool,
    n_components: int,
    effects: RandomEffects,
    extra_blocks: tuple[ParameterBlock, ...] = (),
) -> Layout:
    """Shared, so that a layout works out its positions once."""
    own = tuple(kinds[kind] for kind in kind_of_each(len(kinds), n_components))
    return Layout(
        own=own,
        common=common,
        mixing=mixing,
        logit=logit,
        effects=effects,
        extra_blocks=extra_blocks,
    )


class ProblemEStep(Protocol):
    """An E-step with its choices made, as `EStep`, but of the parameters themselves."""

    @property
    def exact(self) -> bool: ...

    @property
    def random(self) -> bool: ...

    def holds(self, params: Params) -> bool:
        """False if the choices must be made again for these."""

    def __call__(self, params: Params, eta: Array | None = None) -> Expected: ...


@dataclass(frozen=True, kw_only=True)
class PlainEStep:
    """Without random effects."""

    problem: "Problem"
    inner: EStep
    exact: bool
    random: bool

    def holds(self, params: Params) -> bool:
        return True

    def __call__(self, params: Params, eta: Array | None = None) -> Posterior:
        return self.inner(self.problem.logh(params, eta), self.problem.log_alpha(params))


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The components and the mixing, on rows sorted by cluster and with orthonormal designs."""

    components: Components
    mixing: Mixing
    clusters: Clusters
    w: Array  # terms of the mixing weights x patterns
    level: Array | None  # the gamma that raises log alpha by 1 everywhere, if there is one
    common_columns: Columns
    mixing_columns: Columns
    prior: WeakPrior | None = None
    # The clusters' sampling weights, with a mean of 1 over the rows; or else their `counts`.
    weights: Array | None = None
    effects: RandomEffects  # with any, this is an `EffectsProblem`
    extra_blocks: tuple[ParameterBlock, ...] = ()  # a subclass gives them their part in the model

    @property
    def n_rows(self) -> int:
        return len(self.components.response)

    @property
    def counts(self) -> Array | None:
        """The frequencies of independent rows, each of which is then a cluster."""
        return self.components.repeated.counts

    @property
    def n_obs(self) -> int:
        return self.components.repeated.n_obs

    def held(self, resp: Array) -> Array:
        """Each component's rows, with their frequencies and without sampling weights."""
        return self.components.repeated.counted(resp).sum(axis=1)

    @property
    def is_light(self) -> bool:
        """Whether an iteration spends more time in Python than in compiled code."""
        return self.n_rows < 300

    @cached_property
    def w_of_cluster(self) -> Array:
        """Clusters x terms."""
        return np.ascontiguousarray(self.w.T[self.clusters.pattern])

    def layout(self, n_components: int) -> Layout:
        kinds = tuple(kind.spec.own for kind in self.components.kinds)
        return layout_of(
            kinds,
            self.common_columns,
            self.mixing_columns,
            self.mixing.logit,
            n_components,
            self.effects,
            self.extra_blocks,
        )

    @cached_property
    def row_weights(self) -> Array:
        return self.weighted(np.ones(len(self.clusters.sizes)))[self.clusters.of_row]

    def weighted(self, by_cluster: Array) -> Array:
        return by_cluster if self.weights is None else by_cluster * self.weights

    def weighted_rows(self, by_row: Array) -> Array:
        return by_row if self.weights is None else by_row * self.row_weights

    # Other data, in the same coordinates.

    def for_search(self, rng: np.random.Generator) -> "Problem":
        """Return the likelihood on which to search for this one's starts; usually this one itself.

        A subclass that the search's kernels cannot evaluate returns a plain `Problem` or
        `EffectsProblem`, with the same components, columns and coordinates, and no extra blocks.
        It may have other rows or weights, drawn with `rng`. The driver ranks the starts again on
        this likelihood, and finishes on it.
        """
        return self

    def with_mixing(self, mixing: Mixing) -> Self:
        return self if mixing == self.mixing else replace(self, mixing=mixing)

    def with_values(self, y: Array) -> Self:
        return replace(self, components=self.components.with_values(y))

    def take(self, rows: Array, clusters: Clusters) -> Self:
        weights = None if self.weights is None else self.row_weights[rows][clusters.bounds[:-1]]
        components = self.components.take(rows)
        return replace(self, components=components, clusters=clusters, weights=weights)

    def by_row(self) -> Self:
        """The same independent rows, each as a cluster of its own."""
        pattern = self.clusters.pattern[self.clusters.of_row]
        clusters = Clusters(bounds=np.arange(self.n_rows + 1), pattern=pattern)
        weights = None if self.weights is None else self.row_weights
        return replace(self, clusters=clusters, weights=weights)

    def with_counts(self, counts: Array) -> Self:
        """The same independent rows with these frequencies, less those with none."""
        rows, alone = np.flatnonzero(counts), self.by_row()
        clusters = Clusters(bounds=np.arange(len(rows) + 1), pattern=alone.clusters.pattern[rows])
        components = alone.components.take(rows).with_counts(counts[rows])
        return replace(self, components=components, clusters=clusters, weights=1.0 * counts[rows])

    def spelt_out(self) -> Self:
        """With each row repeated, in place of any frequency."""
        if self.counts is None:
            return self
        clusters = Clusters.of_sizes(self.counts, self.clusters.pattern)
        components = self.components.with_counts(None).take(clusters.of_row)
        return replace(self, components=components, clusters=clusters, weights=None)

    # The likelihood.

    def logh(self, params: Params, eta: Array | None = None) -> Array:
        return self.components.logh(params, eta)

    def log_alpha(self, params: Params) -> Array:
        return log_alpha_of(params.gamma, self.w)

    def eta(self, params: Params, posterior: Expected) -> Array:
        """The linear predictors, with any random effects at their posterior mean."""
        return self.components.eta(params)

    def effects_posterior(
        self, params: Params, posterior: Expected, rng: np.random.Generator
    ) -> EffectsPosterior | None:
        """What a fit keeps of the random effects, from the `posterior` that `evaluate` gave."""
        return None

    def e_step(self, params: Params, effort: Effort, rng: np.random.Generator) -> ProblemEStep:
        """The E-step for parameters near these."""
        logh, log_alpha = self.logh(params), self.log_alpha(params)
        inner = self.mixing.e_step(logh, log_alpha, self.clusters, effort, rng)
        return PlainEStep(problem=self, inner=inner, exact=inner.exact, random=inner.random)

    def is_exact(self, n_components: int, effort: Effort = CLIMBING) -> bool:
        return self.mixing.is_exact(n_components, self.clusters, effort)

    def _evaluate(
        self, params: Params, rng: np.random.Generator, roughly: bool
    ) -> tuple[Expected, float]:
        logh, log_alpha = self.logh(params), self.log_alpha(params)
        return self.mixing.evaluate(logh, log_alpha, self.clusters, rng, roughly)

    def evaluate(
        self, params: Params, rng: np.random.Generator, roughly: bool = False
    ) -> tuple[Expected, float]:
        """The posterior to report, and the numerical error of its log-likelihood."""
        posterior, error = self._evaluate(params, rng, roughly)
        if self.weights is not None:
            error *= float(np.sqrt(np.average(self.weights**2, weights=self.clusters.sizes)))
        return posterior, error

    def rough_loglike(self, params: Params, rng: np.random.Generator) -> float:
        """Return the total log-likelihood at `params` to about one unit, as cheaply as possible."""
        return self.loglike(self.evaluate(params, rng, roughly=True)[0])

    @cached_property
    def constant(self) -> float:
        """What an E-step's log-likelihoods leave out, in all."""
        return float(self.weighted_rows(self.components.repeated.constant).sum())

    def loglike(self, posterior: Expected) -> float:
        value = float(self.weighted(posterior.loglike).sum()) + self.constant
        return value if np.isfinite(value) else -np.inf

    def row_derivatives(
        self, params: Params, posterior: Expected, eta: Array | None = None
    ) -> list[Array]:
        """Each row's share of the score: in eta, and then in each log shape."""
        return self.components.row_derivatives(params, self.weighted_rows(posterior.resp), eta)

    def block_scores(self, params: Params, posterior: Expected) -> Arrays:
        """Return each cluster's weighted score in the arrays of the effects and any extra blocks.

        Each has the shape of its array in `params`, with a last axis for the clusters.
        """
        return {}

    def score(self, params: Params, posterior: Expected, eta: Array | None = None) -> Array:
        """Fisher's identity: the score is the posterior mean of the complete-data score."""
        gamma = self.weighted(posterior.score) @ self.w_of_cluster
        score = self.components.score(self.row_derivatives(params, posterior, eta), gamma=gamma)
        if by_cluster := self.block_scores(params, posterior):
            score = score.with_arrays({key: each.sum(axis=-1) for key, each in by_cluster.items()})
        return self.layout(params.n_components).pack(score, derivative=True)

    @property
    def level_or_zero(self) -> Array:
        return np.zeros(len(self.w)) if self.level is None else self.level

    def cluster_scores(self, params: Params, posterior: Expected) -> Array:
        """Each cluster's term of `score`: parameters x clusters."""
        layout, clusters = self.layout(params.n_components), self.clusters
        scores, r = np.zeros((layout.size, len(clusters.pattern))), layout.n_regression
        derivatives, span = self.row_derivatives(params, posterior), max(SCORES_AT_ONCE // r, 1)
        for first in range(0, self.n_rows, span):
            rows = slice(first, first + span)
            which, starts = np.unique(clusters.of_row[rows], return_index=True)
            by_row = self.components.row_scores(derivatives, rows)
            scores[: len(by_row), which] += np.add.reduceat(by_row, starts, axis=1)
        for key, by_cluster in self.block_scores(params, posterior).items():
            at = layout.positions.arrays()[key]
            np.add.at(scores, at[at >= 0], by_cluster[at >= 0])
        in_gamma = self.weighted(posterior.score)[:, None, :] * self.w_of_cluster.T
        scores[r:] = in_gamma.reshape(-1, scores.shape[1])[params.gamma.size - (layout.size - r) :]
        return scores

    def log_prior(self, params: Params) -> tuple[Any, Array | float]:
        """The log density of the prior, and its gradient as `score` has it; 0 without a prior."""
        if self.prior is None:
            return 0.0, 0.0
        layout = self.layout(params.n_components)
        value, gradient = self.prior.at(params, layout)
        return value, layout.pack(gradient, derivative=True)

    def _spare_rows(self, params: Params, resp: Array, eta: Array) -> Array:
        """Each component's rows, less any that random effects use up."""
        return self.held(resp)

    def has_spike(self, rows: Array, widths: Array, tied: Array, open_rows: Array) -> Array:
        """As `Components.collapsed`."""
        return self.components.collapsed(rows, widths, tied, open_rows)

    def collapsed(self, params: Params, posterior: Expected) -> bool:
        """Whether a component has emptied or become a spike, which a prior rules out."""
        resp, components = posterior.resp, self.components
        arrays = resp.sum(axis=1), *params.arrays().values()
        if not all(np.isfinite(values).all() for values in arrays):
            return True
        if self.prior:
            return False
        eta = self.eta(params, posterior)
        rows, widths = self._spare_rows(params, resp, eta), components.widths(params, resp, eta)
        tied, open_rows = components.repeated.tied(resp), components.repeated.open_rows(resp)
        return bool(self.has_spike(rows, widths, tied, open_rows))

    def ordered(self, params: Params) -> Params:
        """With the components in the order in which they are reported."""
        return params.reorder(self.components.order(params))

    def pi_quantiles(self, params: Params, levels: list[float], rng: np.random.Generator) -> Array:
        """Posterior quantiles of the weights: levels x components x clusters."""
        logh, log_alpha = self.logh(params), self.log_alpha(params)
        return self.mixing.pi_quantiles(logh, log_alpha, self.clusters, levels, rng)

    def _draw_eta(self, params: Params, rng: np.random.Generator) -> Array:
        return self.components.eta(params)

    def draw(self, params: Params, rng: np.random.Generator) -> Array:
        """A response from the paper's equation (5): weights, then labels, then values."""
        labels = self.mixing.draw_labels(self.log_alpha(params), self.clusters, rng)
        return self.components.draw(params, labels, self._draw_eta(params, rng), rng)
