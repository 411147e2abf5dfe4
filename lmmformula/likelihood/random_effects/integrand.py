"""The clusters' likelihoods at given intercepts. Each pair of a cluster and a b is a "node"."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array, kernel
from lmmformula._runner import checkpoint
from lmmformula.likelihood.components.regression import Regression
from lmmformula.likelihood.components.stack import Components
from lmmformula.likelihood.mixing.base import Mixing
from lmmformula.likelihood.mixing.common import Clusters
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.random_effects.posteriors import InterceptPosterior

_CELLS = 150_000  # components x rows that are taken at once, and so stay near the processor
IMPOSSIBLE = -1e100  # stands for the log of a likelihood that has overflowed


class Integrated(NamedTuple):
    """One E-step. The first three are as in `Posterior`, and all are averaged over b."""

    loglike: Array
    resp: Array
    score: Array
    slopes: list[Array]  # as `Components.slopes`
    group_score: Array  # components x clusters: d loglike / d log scale
    intercepts: InterceptPosterior


class Part(NamedTuple):
    """Some nodes, each as a cluster of its own with a copy of the rows."""

    nodes: slice | Array
    first_rows: Array  # where each one's rows begin in the data
    clusters: Clusters
    components: Components


@kernel
def _copies(eta: Array, scale: Array, b: Array, first: Array, bounds: Array, out: Array) -> None:
    for k in range(len(eta)):
        for q in range(len(b)):
            source, target = eta[k, first[q] :], out[k, bounds[q] : bounds[q + 1]]
            for j in range(len(target)):
                target[j] = source[j] + scale[k] * b[q]


@dataclass(frozen=True, kw_only=True)
class Integrand:
    """A model at given parameters."""

    components: Components
    mixing: Mixing
    clusters: Clusters
    params: Params
    log_alpha: Array

    @cached_property
    def scale(self) -> Array:
        return np.exp(self.params.group[:, 0])

    @cached_property
    def eta(self) -> Array:
        """Without the intercept."""
        return self.components.eta(self.params)

    def eta_given(self, b: Array) -> Array:
        """With one intercept for each cluster."""
        return self.eta + np.outer(self.scale, b[self.clusters.of_row])

    @cached_property
    def precision(self) -> Array:
        """For each cluster, the most that its log integrand can curve about a peak.

        That is when each row lies at the centre of the component that fixes b best.
        """

        def centres(kind: Regression, eta: Array) -> Array:
            return np.broadcast_to(kind.working, eta.shape)

        at_centre = self.components.curvature(self.params, self.components.each(centres, self.eta))
        most = self.clusters.sum((self.scale[:, None] ** 2 * at_centre).max(axis=0))
        return 1 + np.nan_to_num(most, posinf=0.0)

    def parts(self, owners: Array) -> Iterator[Part]:
        """`owners` is each node's cluster."""
        clusters, kinds = self.clusters, self.components.kinds
        bare = Components(tuple(replace(kind, x=kind.x[:0], offset=None) for kind in kinds))
        batch = np.cumsum(clusters.sizes[owners]) // (_CELLS // len(self.scale))
        for first, last in pairwise([*np.flatnonzero(np.diff(batch, prepend=-1)), len(owners)]):
            checkpoint()
            which = owners[first:last]
            yield Part(
                nodes=slice(first, last),
                first_rows=clusters.bounds[which],
                clusters=Clusters.of_sizes(clusters.sizes[which], clusters.pattern[which]),
                components=bare.take(clusters.rows(which)),
            )

    def at(self, part: Part, b: Array) -> tuple[Array, Array]:
        """The linear predictors and the log densities of a part. `b` is for all the nodes."""
        eta = np.empty((len(self.scale), part.clusters.bounds[-1]))
        _copies(self.eta, self.scale, b[part.nodes], part.first_rows, part.clusters.bounds, eta)
        return eta, part.components.logh(self.params, eta)

    def screen(self, owners: Array, b: Array) -> Array:
        """A quick estimate of each node's log integrand."""
        values = -0.5 * b**2
        for part in self.parts(owners):
            logh = self.at(part, b)[1]
            values[part.nodes] += self.mixing.screen(logh, self.log_alpha, part.clusters)
        return np.fmax(values, IMPOSSIBLE)
