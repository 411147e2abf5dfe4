"""The interface between the mixing weights and the rest of the package."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from lmmformula._arrays import Array
from lmmformula._linear import solve
from lmmformula._typing import Boundary
from lmmformula.mixing.moments import gamma_moments
from lmmformula.posterior.common import Clusters, Posterior, softmax
from lmmformula.posterior.plan import Effort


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

    def __call__(self, logh: Array, log_alpha: Array) -> Posterior: ...


@dataclass(frozen=True)
class Mixing(ABC):
    """One way in which clusters get their weights, and rows their components."""

    name: ClassVar[str]  # in saved files
    boundary: ClassVar[Boundary | None]  # the limit of the Dirichlet's total that this is
    shares_label: ClassVar[bool] = False  # all rows of a cluster come from one component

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
        """Whether `e_step` needs no random choices."""

    @abstractmethod
    def measure(
        self, logh: Array, log_alpha: Array, clusters: Clusters, rng: np.random.Generator
    ) -> tuple[Posterior, float]:
        """The E-step to report, and the Monte Carlo error of its total log-likelihood."""

    @abstractmethod
    def sweep(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        labels: Array,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        """MCEM's E-step for a batch of starts: responsibilities, and the tables for `m_step`."""

    def m_step(
        self, gamma: Array, tables: Array, alpha: Array, clusters: Clusters, w: Array
    ) -> Array:
        """One Newton step on the likelihood of the label counts, for a batch of gammas."""
        score, information = gamma_moments(tables, alpha, clusters, w, self.logit)
        step = solve(information, score)
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True), 1.0)
        return gamma + step.reshape(gamma.shape)

    def information(self, counts: Array, alpha: Array, clusters: Clusters, w: Array) -> Array:
        """The complete-data information in gamma, given each cluster's expected label counts."""
        tables = counts / clusters.sizes if self.shares_label else counts
        return gamma_moments(tables[None], alpha[None], clusters, w, self.logit)[1][0]

    @abstractmethod
    def draw_labels(self, log_alpha: Array, clusters: Clusters, rng: np.random.Generator) -> Array:
        """New weights for every cluster, then a component for every row."""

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
