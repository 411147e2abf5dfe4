"""Weights drawn from a Dirichlet for each cluster: the paper's model."""

import numpy as np
from scipy.special import gammaln

from lmmformula._arrays import Array
from lmmformula._random import draw_category
from lmmformula.likelihood.mixing import gibbs, intervals, plan, urn
from lmmformula.likelihood.mixing.base import EStep, Mixing, prior_pi
from lmmformula.likelihood.mixing.common import Clusters, Posterior, bounded_alpha, relative
from lmmformula.likelihood.mixing.importance import log_dirichlet
from lmmformula.likelihood.mixing.limits import Grouped, Independent
from lmmformula.likelihood.mixing.plan import Effort

_ONE_COMPONENT = Independent()  # with K = 1 the weight is 1 however it is drawn


class Dirichlet(Mixing):
    """pi_i ~ Dir(alpha_i), the paper's equation (2)."""

    name = "dirichlet"
    boundary = None

    @property
    def limits(self) -> tuple[Mixing, ...]:
        return Grouped(), Independent()

    def e_step(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        effort: Effort,
        rng: np.random.Generator,
    ) -> EStep:
        if len(logh) == 1:
            return _ONE_COMPONENT.e_step(logh, log_alpha, clusters, effort, rng)
        return plan.Plan(logh, log_alpha, clusters, effort, rng)

    def is_exact(self, n_components: int, clusters: Clusters, effort: Effort) -> bool:
        return n_components == 1 or plan.is_exact(n_components, clusters, effort)

    def evaluate(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        rng: np.random.Generator,
        roughly: bool = False,
    ) -> tuple[Posterior, float]:
        """The paper's equation (8), the integral over pi of a cluster's likelihood."""
        if len(logh) == 1:
            return _ONE_COMPONENT.evaluate(logh, log_alpha, clusters, rng)
        return plan.evaluate(logh, log_alpha, clusters, rng, roughly)

    def screen(self, logh: Array, log_alpha: Array, clusters: Clusters) -> Array:
        return clusters.sum(logh[0]) if len(logh) == 1 else urn.loglike(logh, log_alpha, clusters)

    def screen_error(self, n_components: int, clusters: Clusters) -> Array:
        return 1 + np.log(clusters.sizes) * (n_components > 1)

    def _prior_draws(self, log_alpha: Array, clusters: Clusters) -> tuple[Array, Array]:
        total = bounded_alpha(log_alpha).sum(axis=0)[clusters.pattern][clusters.of_row]
        fresh = total / (total + clusters.place)
        return clusters.sum(fresh), clusters.sum(fresh**2)

    def draw_labels(self, log_alpha: Array, clusters: Clusters, rng: np.random.Generator) -> Array:
        """The second and third stages of the paper's equation (5)."""
        alpha = np.exp(np.clip(log_alpha[:, clusters.pattern], -600.0, 600.0))
        return draw_category(prior_pi(log_dirichlet(alpha, rng))[:, clusters.of_row], rng)

    def relabel(
        self,
        labels: Array,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        rng: np.random.Generator,
    ) -> Array:
        return gibbs.relabel(labels, relative(logh)[0], bounded_alpha(log_alpha), clusters, rng)

    def log_labeling(self, log_alpha: Array, counts: Array) -> Array:
        alpha = urn.moderate(bounded_alpha(log_alpha))
        return (gammaln(alpha + counts) - gammaln(alpha)).sum(axis=0)

    def draw_pi(self, log_alpha: Array, counts: Array, rng: np.random.Generator) -> Array:
        return np.exp(log_dirichlet(bounded_alpha(log_alpha) + counts, rng))

    def posterior_pi(self, log_alpha: Array, counts: Array) -> Array:
        """The weights of the paper's equation (4): E[pi | y] = (alpha + E c) / (A + n)."""
        total = counts + bounded_alpha(log_alpha)
        return total / total.sum(axis=0)

    def pi_quantiles(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        levels: list[float],
        rng: np.random.Generator,
    ) -> Array:
        if len(logh) == 1:
            return _ONE_COMPONENT.pi_quantiles(logh, log_alpha, clusters, levels, rng)
        mass = intervals.count_distribution(logh, log_alpha, clusters, rng)
        return intervals.weight_quantiles(mass, log_alpha, clusters, levels)
