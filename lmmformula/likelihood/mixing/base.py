"""The interface between the mixing weights and the rest of the package."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from scipy.linalg import block_diag

from lmmformula._arrays import Array
from lmmformula._typing import Boundary
from lmmformula.likelihood.mixing.common import Clusters, Posterior, softmax
from lmmformula.likelihood.mixing.plan import Effort


def log_alpha_of(gamma: Array, w: Array) -> Array:
    """Return log alpha_ik = w_i' gamma_k, the paper's equation (9). `w` is terms x clusters."""
    return gamma @ w


def prior_pi(log_alpha: Array) -> Array:
    """Return the mean weights alpha_k / sum_l alpha_l, the paper's equation (3).

    The components are on the axis before last.
    """
    return softmax(log_alpha)[0]


def log_mixture_density(pi: Array, logh: Array) -> Array:
    """Return log sum_k pi_k h_k(y), the log of the paper's equation (1), for each row.

    `logh` holds the components' log densities. The components are on the axis before last.
    """
    joint = logh + np.log(pi)
    top = np.maximum(joint.max(axis=-2), -1e300)
    return top + np.log(np.exp(joint - top[..., None, :]).sum(axis=-2))


class EStep(Protocol):
    """An E-step with any random choices made, so that it is smooth in the parameters."""

    @property
    def exact(self) -> bool:
        """Return whether the E-step has neither quadrature error nor Monte Carlo error."""

    @property
    def random(self) -> bool:
        """Return whether it rests on random draws. A quadrature rule is neither this nor exact."""

    def __call__(self, logh: Array, log_alpha: Array) -> Posterior:
        """Return the clusters' log-likelihoods, the responsibilities, and the scores in log alpha.

        `logh` holds the log densities, components x rows, and `log_alpha` is components x patterns.
        """


@dataclass(frozen=True)
class Mixing(ABC):
    """One way in which clusters get their weights, and rows their components."""

    name: ClassVar[str]  # in saved files
    boundary: ClassVar[Boundary | None]  # the limit of the Dirichlet's total that this is
    shares_label: ClassVar[bool] = False  # all rows of a cluster come from one component
    rows_independent: ClassVar[bool] = False  # so a cluster may be cut up

    @property
    def logit(self) -> bool:
        """Return whether the weights are a logit, in which only differences of gammas matter."""
        return self.boundary is not None

    @property
    def limits(self) -> tuple["Mixing", ...]:
        """Return the simpler ways of mixing that this one tends to; by default, none."""
        return ()

    @abstractmethod
    def e_step(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        effort: Effort,
        rng: np.random.Generator,
    ) -> EStep:
        """Return an E-step for log densities near `logh` and for `log_alpha` near this.

        Any nodes and random draws are chosen here, within `effort`, and then held fixed.
        """

    @abstractmethod
    def is_exact(self, n_components: int, clusters: Clusters, effort: Effort) -> bool:
        """Return whether `e_step` is exact for these clusters at this `effort`, at any values."""

    @abstractmethod
    def evaluate(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        rng: np.random.Generator,
        roughly: bool = False,
    ) -> tuple[Posterior, float]:
        """Return the accurate E-step, and the numerical error of its total log-likelihood.

        `logh` holds the log densities, components x rows. `roughly` asks for less effort.
        """

    @abstractmethod
    def screen(self, logh: Array, log_alpha: Array, clusters: Clusters) -> Array:
        """Return a quick, perhaps rough log-likelihood for each cluster, with no random draws."""

    @abstractmethod
    def screen_error(self, n_components: int, clusters: Clusters) -> Array:
        """Return about how far out the log-likelihood from `screen` can be, for each cluster."""

    def information(self, log_alpha: Array, clusters: Clusters, w: Array) -> Array:
        """Return the information matrix of the flattened gamma, as if the labels were known.

        `w` is terms x patterns. The result has a slight ridge, so that it can be inverted.
        """
        (k, patterns) = log_alpha.shape
        q = len(w)
        draws, crossed = self._prior_draws(log_alpha, clusters)
        pi_times_w = prior_pi(log_alpha)[:, None, :] * w
        flat = pi_times_w.reshape(k * q, patterns)
        information = (
            0.05 * np.eye(k * q)
            - (flat * np.bincount(clusters.pattern, crossed, patterns)) @ flat.T
        )
        own = (pi_times_w * np.bincount(clusters.pattern, draws, patterns)) @ w.T
        return information + block_diag(*own)

    @abstractmethod
    def _prior_draws(self, log_alpha: Array, clusters: Clusters) -> tuple[Array, Array]:
        """Return each cluster's sums over its rows of p and of p^2.

        p is the chance that the row's label is a fresh draw from the mean weights, and no copy of
        an earlier row's.
        """

    @abstractmethod
    def draw_labels(self, log_alpha: Array, clusters: Clusters, rng: np.random.Generator) -> Array:
        """Return a component for every row, simulated with new weights for every cluster."""

    @abstractmethod
    def relabel(
        self,
        labels: Array,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        rng: np.random.Generator,
    ) -> Array:
        """Return the rows' next labels after `labels`, in a chain that keeps their posterior."""

    @abstractmethod
    def log_labeling(self, log_alpha: Array, counts: Array) -> Array:
        """Return each cluster's log prior of a labeling with these `counts`, up to a constant.

        Both arguments are components x clusters.
        """

    @abstractmethod
    def draw_pi(self, log_alpha: Array, counts: Array, rng: np.random.Generator) -> Array:
        """Return a draw of the weights, components x clusters, given the `counts` of the labels.

        A cluster whose counts are all 0 draws from the prior.
        """

    @abstractmethod
    def posterior_pi(self, log_alpha: Array, counts: Array) -> Array:
        """Return the posterior mean weights E[pi | y], from the labels' expected `counts`.

        The arguments and the result are components x clusters.
        """

    @abstractmethod
    def pi_quantiles(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        levels: list[float],
        rng: np.random.Generator,
    ) -> Array:
        """Return posterior quantiles of the weights: `levels` x components x clusters."""
