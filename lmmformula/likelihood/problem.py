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
from lmmformula.likelihood.related.fitted import SharedFit
from lmmformula.likelihood.resample import in_proportion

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
    """Return the layout of the parameters for `n_components` of these `kinds`.

    It is cached, so that a layout works out its positions only once.
    """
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
    """An E-step as a smooth function of the parameters, with its nodes and draws held fixed."""

    @property
    def exact(self) -> bool:
        """Return whether the E-step has neither quadrature error nor Monte Carlo error."""

    @property
    def random(self) -> bool:
        """Return whether the E-step rests on random draws."""

    def holds(self, params: Params) -> bool:
        """Return whether the fixed nodes and draws still serve at `params`."""

    def __call__(self, params: Params, eta: Array | None = None) -> Expected:
        """Return the clusters' log-likelihoods, responsibilities and scores at `params`.

        `eta` may give the linear predictors there, to save computing them again.
        """


@dataclass(frozen=True, kw_only=True)
class PlainEStep:
    """The E-step of a problem without random effects, which calls that of its mixing."""

    problem: "Problem"
    inner: EStep
    exact: bool
    random: bool

    def holds(self, params: Params) -> bool:
        """Return True, since without random effects the E-step serves at any parameters."""
        return True

    def __call__(self, params: Params, eta: Array | None = None) -> Posterior:
        """Return the clusters' log-likelihoods, responsibilities and scores at `params`.

        `eta` may give the linear predictors there, to save computing them again.
        """
        return self.inner(self.problem.logh(params, eta), self.problem.log_alpha(params))


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The likelihood of a mixture, on rows sorted by cluster and with orthonormal designs."""

    components: Components
    mixing: Mixing
    clusters: Clusters
    w: Array  # terms of the mixing weights x patterns
    level: Array | None  # the gamma that raises log alpha by 1 everywhere, if there is one
    common_columns: Columns
    mixing_columns: Columns
    prior: WeakPrior | None = None
    # The clusters' sampling weights, with a mean of 1 over the rows; or else their `counts`.
    # Any powers of the rows, which `clusters` holds, count in that mean.
    weights: Array | None = None
    effects: RandomEffects  # with any, this is an `EffectsProblem`
    extra_blocks: tuple[ParameterBlock, ...] = ()  # a subclass gives them their part in the model

    @property
    def n_rows(self) -> int:
        """Return the number of rows in the arrays, not counting any frequencies."""
        return len(self.components.response)

    @property
    def counts(self) -> Array | None:
        """Return the frequencies of independent rows, each of which is then a cluster; or None."""
        return self.components.repeated.counts

    @property
    def n_obs(self) -> int:
        """Return the number of observations: the rows, counted with any frequencies."""
        return self.components.repeated.n_obs

    def held(self, resp: Array) -> Array:
        """Return each component's expected number of rows, from the responsibilities `resp`.

        Frequencies count, and sampling weights do not.
        """
        return self.components.repeated.counted(resp).sum(axis=1)

    @property
    def is_light(self) -> bool:
        """Return whether the data are so small that an iteration spends most of its time in Python.

        Threads would then gain nothing.
        """
        return self.n_rows < 300

    @cached_property
    def w_of_cluster(self) -> Array:
        """Return each cluster's covariates of the mixing weights: clusters x terms."""
        return np.ascontiguousarray(self.w.T[self.clusters.pattern])

    def layout(self, n_components: int) -> Layout:
        """Return the order and names of the flat parameter vector with `n_components`."""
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
        """Return each row's weight in the score: that of its cluster, times any power."""
        return self.clusters.powered(self.cluster_weights[self.clusters.of_row])

    @property
    def cluster_weights(self) -> Array:
        """Return the weight of each cluster's log-likelihood, which is 1 if there are none."""
        return self.weighted(np.ones(len(self.clusters.sizes)))

    def weighted(self, by_cluster: Array) -> Array:
        """Return `by_cluster` times the clusters' weights along its last axis, if there are any."""
        return by_cluster if self.weights is None else by_cluster * self.weights

    def weighted_rows(self, by_row: Array) -> Array:
        """Return `by_row` times the weight of each row's cluster, if there are any."""
        return by_row if self.weights is None else by_row * self.row_weights

    # Other data, in the same coordinates.

    def for_search(self, rng: np.random.Generator) -> "Problem":
        """Return the likelihood on which to search for this one's starts; usually this one itself.

        A subclass that the search's kernels cannot evaluate returns a plain `Problem` or
        `EffectsProblem`, with the same components, columns and coordinates, and no extra blocks.
        It may have other rows or weights, drawn with `rng`. The driver ranks the starts again on
        this likelihood, and finishes on it.

        The kernels cannot raise rows to powers either, so those are resampled in proportion.
        """
        if self.clusters.powers is None:
            return self
        rows, clusters = in_proportion(self.clusters, self.components.response.y, rng)
        return replace(self.take(rows, clusters), clusters=clusters)

    @property
    def follows_search(self) -> bool:
        """Return whether the search's best starts serve without trials on this likelihood."""
        return False

    def with_memory(self) -> Self:
        """Return the problem for one serial computation, whose E-steps may learn from each other.

        Only an E-step that iterates has anything to learn, so by default it is this one itself.
        """
        return self

    def with_mixing(self, mixing: Mixing) -> Self:
        """Return the same problem with its weights drawn by `mixing`, such as a limit of alpha."""
        return self if mixing == self.mixing else replace(self, mixing=mixing)

    def with_values(self, y: Array) -> Self:
        """Return the same problem with `y` as its response, censored as the data were."""
        return replace(self, components=self.components.with_values(y))

    def take(self, rows: Array, clusters: Clusters) -> Self:
        """Return the problem on these `rows` only, grouped anew as `clusters` says.

        The coordinates stay the same, and each new cluster has the weight of its first row.
        """
        weights = self.weights
        if weights is not None:
            weights = weights[self.clusters.of_row[rows][clusters.bounds[:-1]]]
        if self.clusters.powers is not None:
            clusters = replace(clusters, powers=self.clusters.powers[rows])
        components = self.components.take(rows)
        return replace(self, components=components, clusters=clusters, weights=weights)

    def by_row(self) -> Self:
        """Return the same problem with each of its independent rows as a cluster of its own."""
        pattern = self.clusters.pattern[self.clusters.of_row]
        clusters = Clusters(bounds=np.arange(self.n_rows + 1), pattern=pattern)
        weights = None if self.weights is None else self.row_weights
        return replace(self, clusters=clusters, weights=weights)

    def with_counts(self, counts: Array) -> Self:
        """Return the problem with `counts` as its independent rows' frequencies.

        Each row becomes a cluster, and those with a count of 0 are dropped.
        """
        rows = np.flatnonzero(counts)
        alone = self.by_row()
        clusters = Clusters(bounds=np.arange(len(rows) + 1), pattern=alone.clusters.pattern[rows])
        components = alone.components.take(rows).with_counts(counts[rows])
        return replace(self, components=components, clusters=clusters, weights=1.0 * counts[rows])

    def spelt_out(self) -> Self:
        """Return the same likelihood with each row repeated in place of any frequency."""
        if self.counts is None:
            return self
        clusters = Clusters.of_sizes(self.counts, self.clusters.pattern)
        components = self.components.with_counts(None).take(clusters.of_row)
        return replace(self, components=components, clusters=clusters, weights=None)

    # The likelihood.

    def logh(self, params: Params, eta: Array | None = None) -> Array:
        """Return each component's log density of each row, less terms that hold no parameter.

        `eta`, if it is given, replaces the linear predictors of `params`.
        """
        return self.components.logh(params, eta)

    def log_alpha(self, params: Params) -> Array:
        """Return the log Dirichlet parameters, or logits: components x patterns of covariates."""
        return log_alpha_of(params.gamma, self.w)

    def eta(self, params: Params, posterior: Expected) -> Array:
        """Return the linear predictors, components x rows, at any effects' posterior mean."""
        return self.components.eta(params)

    def effects_posterior(
        self, params: Params, posterior: Expected, rng: np.random.Generator
    ) -> EffectsPosterior | None:
        """Return None, since this problem has no random effects whose posterior a fit keeps."""
        return None

    def shared_fit(self, posterior: Expected) -> SharedFit | None:
        """Return what a fit keeps of any effects that groups share, from `evaluate`'s E-step."""
        return None

    def e_step(self, params: Params, effort: Effort, rng: np.random.Generator) -> ProblemEStep:
        """Return an E-step for parameters near `params`, with any nodes and draws chosen there.

        `effort` bounds the work for each cluster.
        """
        logh = self.logh(params)
        log_alpha = self.log_alpha(params)
        inner = self.mixing.e_step(logh, log_alpha, self.clusters, effort, rng)
        return PlainEStep(problem=self, inner=inner, exact=inner.exact, random=inner.random)

    def is_exact(self, n_components: int, effort: Effort = CLIMBING) -> bool:
        """Return whether the E-step with `n_components` is exact at this `effort`."""
        return self.mixing.is_exact(n_components, self.clusters, effort)

    def _evaluate(
        self, params: Params, rng: np.random.Generator, roughly: bool
    ) -> tuple[Expected, float]:
        """Return the accurate E-step at `params`, and the error of its unweighted log-likelihood.

        `roughly` asks for less effort.
        """
        logh = self.logh(params)
        log_alpha = self.log_alpha(params)
        return self.mixing.evaluate(logh, log_alpha, self.clusters, rng, roughly)

    def evaluate(
        self, params: Params, rng: np.random.Generator, roughly: bool = False
    ) -> tuple[Expected, float]:
        """Return the accurate E-step at `params`, and the numerical error of its log-likelihood.

        These are what a fit reports. `roughly` asks for less effort.
        """
        posterior, error = self._evaluate(params, rng, roughly)
        if self.weights is not None:
            error *= float(np.sqrt(np.average(self.weights**2, weights=self.clusters.sizes)))
        return posterior, error

    def rough_loglike(self, params: Params, rng: np.random.Generator) -> float:
        """Return the total log-likelihood at `params` to about one unit, as cheaply as possible."""
        return self.loglike(self.evaluate(params, rng, roughly=True)[0])

    @cached_property
    def constant(self) -> float:
        """Return the weighted total of the log-likelihood's terms that hold no parameter.

        An E-step leaves them out.
        """
        return float(self.weighted_rows(self.components.repeated.constant).sum())

    def loglike(self, posterior: Expected) -> float:
        """Return the total weighted log-likelihood of an E-step; -inf if not finite."""
        value = float(self.weighted(posterior.loglike).sum()) + self.constant
        return value if np.isfinite(value) else -np.inf

    def row_derivatives(
        self, params: Params, posterior: Expected, eta: Array | None = None
    ) -> list[Array]:
        """Return each row's weighted share of the score: in eta, and then in each log shape.

        Each is components x rows: the responsibility in `posterior` times the log density's
        derivative.
        """
        return self.components.row_derivatives(params, self.weighted_rows(posterior.resp), eta)

    def block_scores(self, params: Params, posterior: Expected) -> Arrays:
        """Return each cluster's weighted score in the arrays of the effects and any extra blocks.

        Each has the shape of its array in `params`, with a last axis for the clusters.
        """
        return {}

    def score(self, params: Params, posterior: Expected, eta: Array | None = None) -> Array:
        """Return the gradient of the log-likelihood in the flat vector, from an E-step at `params`.

        By Fisher's identity it is the posterior mean of the complete-data score.
        """
        gamma = self.weighted(posterior.score) @ self.w_of_cluster
        score = self.components.score(self.row_derivatives(params, posterior, eta), gamma=gamma)
        if by_cluster := self.block_scores(params, posterior):
            score = score.with_arrays({key: each.sum(axis=-1) for key, each in by_cluster.items()})
        return self.layout(params.n_components).pack(score, derivative=True)

    @property
    def level_or_zero(self) -> Array:
        """Return the gamma that raises log alpha by 1 everywhere, or zeros if there is none."""
        return np.zeros(len(self.w)) if self.level is None else self.level

    def cluster_scores(self, params: Params, posterior: Expected) -> Array:
        """Return each cluster's weighted term of the score at `params`: parameters x clusters."""
        layout = self.layout(params.n_components)
        clusters = self.clusters
        scores = np.zeros((layout.size, len(clusters.pattern)))
        r = layout.n_regression
        derivatives = self.row_derivatives(params, posterior)
        span = max(SCORES_AT_ONCE // r, 1)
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
        """Return the log prior density at `params`, and its gradient in the flat vector.

        Both are 0 without a prior.
        """
        if self.prior is None:
            return 0.0, 0.0
        layout = self.layout(params.n_components)
        value, gradient = self.prior.at(params, layout)
        return value, layout.pack(gradient, derivative=True)

    def _spare_rows(self, params: Params, resp: Array, eta: Array) -> Array:
        """Return each component's expected number of rows, which here no random effects use up."""
        return self.held(resp)

    def has_spike(self, rows: Array, widths: Array, tied: Array, open_rows: Array) -> Array:
        """Return whether any component has emptied or become a spike, for each fit on leading axes.

        The arguments are by component: its expected rows, its width, its most rows of one tied
        value, and its rows that are censored on one side.
        """
        return self.components.collapsed(rows, widths, tied, open_rows)

    def collapsed(self, params: Params, posterior: Expected) -> bool:
        """Return whether the fit at `params` is not finite, or has an empty component or a spike.

        A prior rules out the last two.
        """
        resp = posterior.resp
        components = self.components
        arrays = resp.sum(axis=1), *params.arrays().values()
        if not all(np.isfinite(values).all() for values in arrays):
            return True
        if self.prior:
            return False
        eta = self.eta(params, posterior)
        rows = self._spare_rows(params, resp, eta)
        widths = components.widths(params, resp, eta)
        tied = components.repeated.tied(resp)
        open_rows = components.repeated.open_rows(resp)
        return bool(self.has_spike(rows, widths, tied, open_rows))

    def ordered(self, params: Params) -> Params:
        """Return `params` with like components sorted by mean linear predictor, as reported."""
        return params.reorder(self.components.order(params))

    def pi_quantiles(self, params: Params, levels: list[float], rng: np.random.Generator) -> Array:
        """Return posterior quantiles of the mixing weights: `levels` x components x clusters."""
        logh = self.logh(params)
        log_alpha = self.log_alpha(params)
        return self.mixing.pi_quantiles(logh, log_alpha, self.clusters, levels, rng)

    def _draw_eta(self, params: Params, rng: np.random.Generator) -> Array:
        """Return the linear predictors to simulate from, components x rows, which are fixed."""
        return self.components.eta(params)

    def draw(self, params: Params, rng: np.random.Generator) -> Array:
        """Return a simulated response for every row, by the paper's equation (5).

        Each cluster draws its weights and any random effects, and each row a label and then a
        value.
        """
        labels = self.mixing.draw_labels(self.log_alpha(params), self.clusters, rng)
        return self.components.draw(params, labels, self._draw_eta(params, rng), rng)
