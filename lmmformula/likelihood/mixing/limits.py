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
    return log_alpha - softmax(log_alpha)[1][..., None, :]


class Limit(Mixing):
    """Weights from a multinomial logit. The E-step is in closed form."""

    @abstractmethod
    def closed_form(
        self, logh: Array, log_alpha: Array, clusters: Clusters
    ) -> tuple[Array, Array, Array]:
        """Each cluster's log-likelihood, the responsibilities, and its expected draws of labels."""

    def posterior(self, logh: Array, log_alpha: Array, clusters: Clusters) -> Posterior:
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
        return _ClosedForm(mixing=self, clusters=clusters)

    def is_exact(self, n_components: int, clusters: Clusters, effort: Effort) -> bool:
        return True

    def evaluate(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        rng: np.random.Generator,
        roughly: bool = False,
    ) -> tuple[Posterior, float]:
        return self.posterior(logh, log_alpha, clusters), 0.0

    def screen(self, logh: Array, log_alpha: Array, clusters: Clusters) -> Array:
        return self.closed_form(logh, log_alpha, clusters)[0]

    def screen_error(self, n_components: int, clusters: Clusters) -> Array:
        return np.ones(len(clusters.sizes))

    def _prior_draws(self, log_alpha: Array, clusters: Clusters) -> tuple[Array, Array]:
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
        drawn = draw_category(self.closed_form(logh, log_alpha, clusters)[1], rng)
        return drawn[clusters.bounds[clusters.of_row]] if self.shares_label else drawn

    def log_labeling(self, log_alpha: Array, counts: Array) -> Array:
        draws = counts > 0 if self.shares_label else counts
        return (draws * _log_prior(log_alpha)).sum(axis=0)

    def draw_pi(self, log_alpha: Array, counts: Array, rng: np.random.Generator) -> Array:
        pi = prior_pi(log_alpha)
        if not self.shares_label:
            return pi
        label = np.where(counts.any(axis=0), counts.argmax(axis=0), draw_category(pi, rng))
        return (np.arange(len(pi))[:, None] == label).astype(float)


@dataclass(frozen=True, kw_only=True)
class _ClosedForm:
    mixing: Limit
    clusters: Clusters
    exact: bool = True
    random: bool = False

    def __call__(self, logh: Array, log_alpha: Array) -> Posterior:
        return self.mixing.posterior(logh, log_alpha, self.clusters)


class Independent(Limit):
    """The total at infinity: every cluster has the mean weights, and each row draws a label."""

    name = "independent"
    boundary = "infinity"
    rows_independent = True

    def closed_form(
        self, logh: Array, log_alpha: Array, clusters: Clusters
    ) -> tuple[Array, Array, Array]:
        prior = _log_prior(log_alpha)
        if prior.shape[-1] == 1:
            resp, loglike = softmax(logh, shift=prior)
        else:
            prior = np.repeat(prior[..., clusters.pattern], clusters.sizes, axis=-1)
            resp, loglike = softmax(logh + prior, overwrite=True)
        return clusters.sum(loglike), resp, clusters.sum(resp)

    def draw_labels(self, log_alpha: Array, clusters: Clusters, rng: np.random.Generator) -> Array:
        return draw_category(prior_pi(log_alpha)[:, clusters.pattern[clusters.of_row]], rng)

    def posterior_pi(self, log_alpha: Array, counts: Array) -> Array:
        return prior_pi(log_alpha)

    def pi_quantiles(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        levels: list[float],
        rng: np.random.Generator,
    ) -> Array:
        return np.array([prior_pi(log_alpha)[:, clusters.pattern]] * len(levels))


class Grouped(Limit):
    """The total at zero: each cluster draws one label, which all its rows share."""

    name = "grouped"
    boundary = "zero"
    shares_label = True

    def closed_form(
        self, logh: Array, log_alpha: Array, clusters: Clusters
    ) -> tuple[Array, Array, Array]:
        joint = clusters.sum(logh) + _log_prior(log_alpha)[..., clusters.pattern]
        label, loglike = softmax(joint, overwrite=True)
        return loglike, np.repeat(label, clusters.sizes, axis=-1), label

    def draw_labels(self, log_alpha: Array, clusters: Clusters, rng: np.random.Generator) -> Array:
        return draw_category(prior_pi(log_alpha)[:, clusters.pattern], rng)[clusters.of_row]

    def posterior_pi(self, log_alpha: Array, counts: Array) -> Array:
        return counts / counts.sum(axis=0)

    def pi_quantiles(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        levels: list[float],
        rng: np.random.Generator,
    ) -> Array:
        label = self.closed_form(logh, log_alpha, clusters)[2]
        return np.array([label > 1 - level for level in levels], dtype=float)
