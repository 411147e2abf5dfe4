"""The two limits of the Dirichlet's total, which are the finite mixtures of flexmix and fmm."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from lmmformula._arrays import Array
from lmmformula._random import draw_category
from lmmformula.likelihood.mixing.base import EStep, Mixing, prior_pi
from lmmformula.likelihood.mixing.common import Clusters, Posterior, softmax
from lmmformula.likelihood.mixing.plan import Effort


def _log_prior(log_alpha: Array) -> Array:
    """Return the log of the mean weights: the log softmax of `log_alpha` over the components."""
    return log_alpha - softmax(log_alpha)[1][..., None, :]


class Limit(Mixing):
    """A limit of the Dirichlet, with weights from a multinomial logit and a closed-form E-step."""

    @abstractmethod
    def closed_form(
        self, logh: Array, log_alpha: Array, clusters: Clusters
    ) -> tuple[Array, Array, Array]:
        """Return each cluster's log-likelihood, the responsibilities, and the expected label draws.

        The last are components x clusters, and count one draw for each row, or one for the whole
        cluster if its rows share a label.
        """

    def posterior(self, logh: Array, log_alpha: Array, clusters: Clusters) -> Posterior:
        """Return the exact E-step at the log densities `logh`, with the score in the logits."""
        loglike, resp, draws = self.closed_form(logh, log_alpha, clusters)
        expected = prior_pi(log_alpha)[:, clusters.pattern] * draws.sum(axis=0)
        return Posterior(loglike=loglike, resp=resp, score=draws - expected)

    def e_step(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        effort: Effort,
        rng: np.random.Generator,
    ) -> EStep:
        """Return the closed-form E-step for these clusters, which needs no effort or draws."""
        return _ClosedForm(mixing=self, clusters=clusters)

    def is_exact(self, n_components: int, clusters: Clusters, effort: Effort) -> bool:
        """Return True, since the E-step at a limit of alpha has a closed form."""
        return True

    def evaluate(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        rng: np.random.Generator,
        roughly: bool = False,
    ) -> tuple[Posterior, float]:
        """Return the exact E-step at the log densities `logh`, and its error, which is 0."""
        return self.posterior(logh, log_alpha, clusters), 0.0

    def screen(self, logh: Array, log_alpha: Array, clusters: Clusters) -> Array:
        """Return each cluster's log-likelihood, which at a limit of alpha is quick and exact."""
        return self.closed_form(logh, log_alpha, clusters)[0]

    def screen_error(self, n_components: int, clusters: Clusters) -> Array:
        """Return a nominal margin of 1 for each cluster's value from `screen`, which is exact."""
        return np.ones(len(clusters.sizes))

    def _prior_draws(self, log_alpha: Array, clusters: Clusters) -> tuple[Array, Array]:
        """Return, twice, how many labels each cluster draws: one if it is shared, or one a row."""
        draws = np.ones(len(clusters.sizes)) if self.shares_label else clusters.sizes
        return draws, draws

    def relabel(
        self,
        labels: Array,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        rng: np.random.Generator,
    ) -> Array:
        """Return an exact posterior draw of every row's label. The old `labels` play no part."""
        drawn = draw_category(self.closed_form(logh, log_alpha, clusters)[1], rng)
        return drawn[clusters.bounds[clusters.of_row]] if self.shares_label else drawn

    def log_labeling(self, log_alpha: Array, counts: Array) -> Array:
        """Return each cluster's log prior of a labeling with these `counts`, by the logit."""
        draws = counts > 0 if self.shares_label else counts
        return (draws * _log_prior(log_alpha)).sum(axis=0)

    def draw_pi(self, log_alpha: Array, counts: Array, rng: np.random.Generator) -> Array:
        """Return a draw of the weights, components x clusters, given the `counts` of the labels.

        Independent rows have the mean weights. Where rows share a label, all the weight is on that
        label, which is drawn from the prior if the counts are 0.
        """
        pi = prior_pi(log_alpha)
        if not self.shares_label:
            return pi
        label = np.where(counts.any(axis=0), counts.argmax(axis=0), draw_category(pi, rng))
        return (np.arange(len(pi))[:, None] == label).astype(float)


@dataclass(frozen=True, kw_only=True)
class _ClosedForm:
    """The exact E-step of a limit of alpha, tied to one set of clusters."""

    mixing: Limit
    clusters: Clusters
    exact: bool = True
    random: bool = False

    def __call__(self, logh: Array, log_alpha: Array) -> Posterior:
        """Return the clusters' exact log-likelihoods, the responsibilities, and the scores."""
        return self.mixing.posterior(logh, log_alpha, self.clusters)


class Independent(Limit):
    """The total at infinity: every cluster has the mean weights, and each row draws a label."""

    name = "independent"
    boundary = "infinity"
    rows_independent = True

    def closed_form(
        self, logh: Array, log_alpha: Array, clusters: Clusters
    ) -> tuple[Array, Array, Array]:
        """Return each cluster's log-likelihood, the responsibilities, and their sums by cluster.

        Every row is an independent draw from the mixture with its cluster's mean weights.
        """
        prior = _log_prior(log_alpha)
        if prior.shape[-1] == 1:
            resp, loglike = softmax(logh, shift=prior)
        else:
            prior = np.repeat(prior[..., clusters.pattern], clusters.sizes, axis=-1)
            resp, loglike = softmax(logh + prior, overwrite=True)
        return clusters.count(loglike), resp, clusters.count(resp)

    def draw_labels(self, log_alpha: Array, clusters: Clusters, rng: np.random.Generator) -> Array:
        """Return a simulated component for every row, drawn independently from the mean weights."""
        return draw_category(prior_pi(log_alpha)[:, clusters.pattern[clusters.of_row]], rng)

    def posterior_pi(self, log_alpha: Array, counts: Array) -> Array:
        """Return the mean weights, the softmax of `log_alpha`, which the `counts` do not change."""
        return prior_pi(log_alpha)

    def pi_quantiles(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        levels: list[float],
        rng: np.random.Generator,
    ) -> Array:
        """Return the mean weights, which are certain, for each of `levels` and each cluster."""
        return np.array([prior_pi(log_alpha)[:, clusters.pattern]] * len(levels))


class Grouped(Limit):
    """The total at zero: each cluster draws one label, which all its rows share."""

    name = "grouped"
    boundary = "zero"
    shares_label = True

    def closed_form(
        self, logh: Array, log_alpha: Array, clusters: Clusters
    ) -> tuple[Array, Array, Array]:
        """Return each cluster's log-likelihood, the responsibilities, and its label's posterior.

        All of a cluster's rows share one label, so each has that posterior, components x clusters.
        """
        joint = clusters.count(logh) + _log_prior(log_alpha)[..., clusters.pattern]
        label, loglike = softmax(joint, overwrite=True)
        return loglike, np.repeat(label, clusters.sizes, axis=-1), label

    def draw_labels(self, log_alpha: Array, clusters: Clusters, rng: np.random.Generator) -> Array:
        """Return a simulated component for every row, with one draw for each whole cluster."""
        return draw_category(prior_pi(log_alpha)[:, clusters.pattern], rng)[clusters.of_row]

    def posterior_pi(self, log_alpha: Array, counts: Array) -> Array:
        """Return the posterior of each cluster's one label: its normalised expected `counts`."""
        return counts / counts.sum(axis=0)

    def pi_quantiles(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        levels: list[float],
        rng: np.random.Generator,
    ) -> Array:
        """Return posterior quantiles of the weights, each 0 or 1: levels x components x clusters.

        A weight is 1 with the posterior probability that the cluster has that label.
        """
        label = self.closed_form(logh, log_alpha, clusters)[2]
        return np.array([label > 1 - level for level in levels], dtype=float)
