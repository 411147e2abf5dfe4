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
    """The paper's equation (9): log alpha_ik = w_i' gamma_k. `w` is terms x clusters."""
    return gamma @ w


def prior_pi(log_alpha: Array) -> Array:
    """The marginal model's weights, the paper's equation (3): p_k = alpha_k / sum_l alpha_l."""
    return softmax(log_alpha)[0]


def log_mixture_density(pi: Array, logh: Array) -> Array:
    """The log of the paper's equation (1): f(y) = sum_k pi_k h_k(y). Components are on axis -2."""
    joint = logh + np.log(pi)
    top = np.maximum(joint.max(axis=-2), -1e300)
    return top + np.log(np.exp(joint - top[..., None, :]).sum(axis=-2))


class EStep(Protocol):
    """An E-step with any random choices made, so that it is smooth in the parameters."""

    @property
    def exact(self) -> bool: ...

    @property
    def random(self) -> bool:
        """Whether it made random choices. A quadrature rule is neither this nor exact."""

    def __call__(self, logh: Array, log_alpha: Array) -> Posterior: ...


@dataclass(frozen=True)
class Mixing(ABC):
    """One way in which clusters get their weights, and rows their components."""

    name: ClassVar[str]  # in saved files
    boundary: ClassVar[Boundary | None]  # the limit of the Dirichlet's total that this is
    shares_label: ClassVar[bool] = False  # all rows of a cluster come from one component
    rows_independent: ClassVar[bool] = False  # so a cluster may be cut up

    @property
    def logit(self) -> bool:
        """Whether only differences between the components' gammas matter."""
        return self.boundary is not None

    @property
    def limits(self) -> tuple["Mixing", ...]:
        """The simpler ways that this one tends to, at which the maximum may lie."""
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
        """The E-step for parameters near these."""

    @abstractmethod
    def is_exact(self, n_components: int, clusters: Clusters, effort: Effort) -> bool:
        """Whether `e_step` is exact, at any parameters."""

    @abstractmethod
    def evaluate(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        rng: np.random.Generator,
        roughly: bool = False,
    ) -> tuple[Posterior, float]:
        """The E-step to report, and the Monte Carlo error of its total log-likelihood."""

    @abstractmethod
    def screen(self, logh: Array, log_alpha: Array, clusters: Clusters) -> Array:
        """Each cluster's log-likelihood, quickly and perhaps roughly, with no random choice."""

    @abstractmethod
    def screen_error(self, n_components: int, clusters: Clusters) -> Array:
        """For each cluster, about how far out `screen` can be."""

    def information(self, log_alpha: Array, clusters: Clusters, w: Array) -> Array:
        """The information in gamma if the labels were known.

        `w` is terms x patterns. The result is slightly ridged, so that it can be inverted.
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
        """For each cluster, the sums over its rows of P(a label is drawn afresh), and squared."""

    @abstractmethod
    def draw_labels(self, log_alpha: Array, clusters: Clusters, rng: np.random.Generator) -> Array:
        """New weights for every cluster, then a component for every row."""

    @abstractmethod
    def relabel(
        self,
        labels: Array,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        rng: np.random.Generator,
    ) -> Array:
        """The rows' next labels, in a chain that keeps their posterior."""

    @abstractmethod
    def log_labeling(self, log_alpha: Array, counts: Array) -> Array:
        """The log prior of a cluster's labeling with these counts, up to a constant."""

    @abstractmethod
    def draw_pi(self, log_alpha: Array, counts: Array, rng: np.random.Generator) -> Array:
        """Each cluster's weights given the counts of its labels, which may all be 0."""

    @abstractmethod
    def posterior_pi(self, log_alpha: Array, counts: Array) -> Array:
        """E[pi | y], given log alpha and the expected label counts, each components x clusters."""

    @abstractmethod
    def pi_quantiles(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        levels: list[float],
        rng: np.random.Generator,
    ) -> Array:
        """Posterior quantiles of the weights: levels x components x clusters."""
