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
from lmmformula.likelihood.mixing.powered import steps as powered
from lmmformula.likelihood.mixing.powered import urn as powered_urn

_ONE_COMPONENT = Independent()  # with K = 1 the weight is 1 however it is drawn


class Dirichlet(Mixing):
    """Each cluster draws its weights pi_i from Dir(alpha_i), the paper's equation (2)."""

    name = "dirichlet"
    boundary = None

    @property
    def limits(self) -> tuple[Mixing, ...]:
        """Return the mixings at a total alpha of zero and of infinity, where a maximum may lie."""
        return Grouped(), Independent()

    def e_step(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        effort: Effort,
        rng: np.random.Generator,
    ) -> EStep:
        """Return an E-step for values near `logh` and `log_alpha`, with its draws held fixed.

        Each cluster gets the cheapest method that is accurate within `effort`.
        """
        if len(logh) == 1:
            return _ONE_COMPONENT.e_step(logh, log_alpha, clusters, effort, rng)
        if clusters.powers is not None:
            return powered.PoweredStep(logh, log_alpha, clusters, effort, rng)
        return plan.Plan(logh, log_alpha, clusters, effort, rng)

    def is_exact(self, n_components: int, clusters: Clusters, effort: Effort) -> bool:
        """Return whether every cluster is small enough for an exact E-step within `effort`."""
        if n_components == 1:
            return True
        return clusters.powers is None and plan.is_exact(n_components, clusters, effort)

    def evaluate(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        rng: np.random.Generator,
        roughly: bool = False,
    ) -> tuple[Posterior, float]:
        """Return the accurate E-step, and the numerical error of its total log-likelihood.

        A cluster's likelihood is the integral over pi in the paper's equation (8). `roughly` asks
        for less effort.
        """
        if len(logh) == 1:
            return _ONE_COMPONENT.evaluate(logh, log_alpha, clusters, rng)
        if clusters.powers is not None:
            return powered.evaluate(logh, log_alpha, clusters, rng, roughly)
        return plan.evaluate(logh, log_alpha, clusters, rng, roughly)

    def screen(self, logh: Array, log_alpha: Array, clusters: Clusters) -> Array:
        """Return a quick approximation to each cluster's log-likelihood, by Polya's urn."""
        if len(logh) == 1:
            return clusters.count(logh[0])
        estimate = urn.loglike if clusters.powers is None else powered_urn.loglike
        return estimate(logh, log_alpha, clusters)

    def screen_error(self, n_components: int, clusters: Clusters) -> Array:
        """Return about how far out `screen` can be for each cluster: 1 plus the log of its size."""
        return 1 + np.log(clusters.sizes) * (n_components > 1)

    def _prior_draws(self, log_alpha: Array, clusters: Clusters) -> tuple[Array, Array]:
        """Return each cluster's sums over its rows of p and p^2, for p = A / (A + earlier rows).

        In Polya's urn with the total alpha A, that is the chance that a label is drawn afresh.
        """
        total = bounded_alpha(log_alpha).sum(axis=0)[clusters.pattern][clusters.of_row]
        fresh = total / (total + clusters.place)
        return clusters.sum(fresh), clusters.sum(fresh**2)

    def draw_labels(self, log_alpha: Array, clusters: Clusters, rng: np.random.Generator) -> Array:
        """Return a simulated component for every row, from Dirichlet weights drawn by cluster."""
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
        """Return the rows' labels after some Gibbs sweeps from `labels`."""
        assert (
            clusters.powers is None or len(logh) == 1
        )  # a mixture density to a power has no labels
        return gibbs.relabel(labels, relative(logh)[0], bounded_alpha(log_alpha), clusters, rng)

    def log_labeling(self, log_alpha: Array, counts: Array) -> Array:
        """Return each cluster's log prior of a labeling with these `counts`, up to a constant.

        It is the sum over components of log Gamma(alpha + count) - log Gamma(alpha).
        """
        alpha = urn.moderate(bounded_alpha(log_alpha))
        return (gammaln(alpha + counts) - gammaln(alpha)).sum(axis=0)

    def draw_pi(self, log_alpha: Array, counts: Array, rng: np.random.Generator) -> Array:
        """Return a draw of the weights from Dir(alpha + `counts`): components x clusters."""
        return np.exp(log_dirichlet(bounded_alpha(log_alpha) + counts, rng))

    def posterior_pi(self, log_alpha: Array, counts: Array) -> Array:
        """Return E[pi | y] = (alpha + counts) / (A + n), the weights of the paper's equation (4).

        `counts` are the labels' expected ones, components x clusters, and A is the total of alpha.
        """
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
        """Return posterior quantiles of the weights: `levels` x components x clusters.

        A weight's posterior is a mixture of betas, over the count of its label.
        """
        if len(logh) == 1:
            return _ONE_COMPONENT.pi_quantiles(logh, log_alpha, clusters, levels, rng)
        if clusters.powers is not None:
            return powered.pi_quantiles(logh, log_alpha, clusters, levels, rng)
        mass = intervals.count_distribution(logh, log_alpha, clusters, rng)
        return intervals.weight_quantiles(mass, log_alpha, clusters, levels)
