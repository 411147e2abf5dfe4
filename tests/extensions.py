"""A block of parameters and two likelihoods that the package does not have, built on its hooks."""

from dataclasses import dataclass, fields, replace

import numpy as np

from lmmformula.likelihood.blocks.base import ParameterBlock, Slot
from lmmformula.likelihood.mixing.common import Clusters
from lmmformula.likelihood.names import Parameter
from lmmformula.likelihood.problem import Problem


def recast(problem, kind, **changes):
    return kind(**{each.name: getattr(problem, each.name) for each in fields(Problem)} | changes)


@dataclass(frozen=True)
class ExtraNoise(ParameterBlock):
    """One standard deviation in the response's units, estimated as a log."""

    @property
    def array_shapes(self):
        return {"noise": (1,)}

    def slots(self):
        return [Slot(Parameter("extra_log", "", None, "sigma_extra", "sigma_extra"), "noise", 0)]

    def start(self, params):
        return {"noise": params.shape.min(axis=0)}

    def to_user(self, params, scaling):
        return {"noise": np.exp(params.extra["noise"]) * scaling.units.scale}

    def from_user(self, user, scaling):
        return {"noise": np.log(user.extra["noise"] / scaling.units.scale)}

    def moves_to_user(self, moves, user, scaling):
        return {"noise": moves.extra["noise"] * user.extra["noise"]}

    def prior_moments(self, pooled):
        return {"noise": np.array([-1.0])}, {"noise": np.array([4.0])}


@dataclass(frozen=True, kw_only=True)
class Noisier(Problem):
    """Normal components, with sigma_extra^2 added to the variance of the rows where x is high."""

    @property
    def is_noisy(self):
        return self.components.repeated.x[1] > 0

    def _variances(self, params):
        own = np.exp(2 * params.shape)
        extra = np.exp(2 * params.extra["noise"]) * self.is_noisy
        return own, extra, own + extra

    def _residuals(self, params):
        return self.components.response.y - self.components.eta(params)

    def _in_variance(self, params, posterior):
        total = self._variances(params)[2]
        return posterior.resp * (self._residuals(params) ** 2 / total - 1) / total

    def logh(self, params, eta=None):
        total = self._variances(params)[2]
        density = -0.5 * (np.log(2 * np.pi * total) + self._residuals(params) ** 2 / total)
        kind = self.components.repeated
        return density + kind.jacobian - kind.constant

    def row_derivatives(self, params, posterior, eta=None):
        own, _, total = self._variances(params)
        in_eta = posterior.resp * self._residuals(params) / total
        return [in_eta, own * self._in_variance(params, posterior)]

    def block_scores(self, params, posterior):
        by_row = self._variances(params)[1] * self._in_variance(params, posterior).sum(axis=0)
        return {"noise": self.clusters.sum(by_row)[None]}

    def for_search(self, rng):
        return recast(self, Problem, extra_blocks=())


def with_extra_noise(problem):
    return recast(problem, Noisier, extra_blocks=(ExtraNoise(),))


@dataclass(frozen=True, kw_only=True)
class SearchedUnweighted(Problem):
    """A weighted likelihood whose starts come from the same rows without their weights."""

    def for_search(self, rng):
        return recast(self, Problem, weights=None)


@dataclass(frozen=True, kw_only=True)
class SearchedOnResample(Problem):
    """One whose starts come from half as many clusters, drawn in proportion to the weights."""

    def for_search(self, rng):
        old = self.clusters
        which = rng.choice(len(old.sizes), len(old.sizes) // 2, p=self.weights / self.weights.sum())
        drawn = self.take(old.rows(which), Clusters.of_sizes(old.sizes[which], old.pattern[which]))
        return recast(replace(drawn, weights=None), Problem)
