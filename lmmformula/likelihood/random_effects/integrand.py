"""The clusters' likelihoods at given effects. Each pair of a cluster and a u is a "node"."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array, kernel
from lmmformula._runner import checkpoint
from lmmformula.likelihood.components.stack import Components
from lmmformula.likelihood.mixing.base import Mixing
from lmmformula.likelihood.mixing.common import Clusters
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.random_effects.effects import RandomEffects
from lmmformula.likelihood.random_effects.posteriors import EffectsPosterior

_CELLS = 150_000  # components x rows that are taken at once, and so stay near the processor
IMPOSSIBLE = -1e100  # stands for the log of a likelihood that has overflowed


class Integrated(NamedTuple):
    """An E-step averaged over the effects u. Its first three fields are as in `Posterior`."""

    loglike: Array
    resp: Array
    score: Array
    row_derivatives: list[Array]  # as `Components.row_derivatives`
    group_score: Array  # `Params.group` x clusters
    mean: Array  # of u: columns x clusters
    effects: EffectsPosterior | None = None  # only from an accurate evaluation


@dataclass(frozen=True, kw_only=True)
class Nodes:
    """A rule for each cluster's integral over u. The nodes are in order of cluster."""

    owners: Array  # each node's cluster
    u: Array  # columns x nodes
    log_weights: Array  # of the volume that each stands for
    shares: Array  # roughly, each node's of its cluster, where they were placed
    labels: Array | None = None  # the one component that each stands for, if it does

    @cached_property
    def bounds(self) -> Array:
        """Return the position of each cluster's first node, followed by the number of nodes."""
        return np.searchsorted(self.owners, np.arange(self.owners[-1] + 2))

    def sum(self, values: Array) -> Array:
        """Return the sums of `values` over each cluster's nodes, along the last axis."""
        return np.add.reduceat(values, self.bounds[:-1], axis=-1)

    def normalise(self, values: Array) -> tuple[Array, Array]:
        """Return each node's share of its cluster's integral, and each cluster's log integral.

        `values` are the logs of the nodes' terms, with their quadrature weights.
        """
        top = np.maximum.reduceat(values, self.bounds[:-1])
        weights = np.exp(values - top[self.owners])
        total = self.sum(weights)
        return weights / total[self.owners], top + np.log(total)


class Part(NamedTuple):
    """A batch of nodes, each treated as a cluster of its own with a copy of its rows."""

    nodes: slice | Array
    first_rows: Array  # where each one's rows begin in the data
    clusters: Clusters
    components: Components
    labels: Array | None  # as in `Nodes`


def log_normal(u: Array) -> Array:
    """Return the log density of standard normal vectors, whose entries run along the first axis."""
    return -0.5 * ((u**2).sum(axis=0) + len(u) * np.log(2 * np.pi))


def variance_of(information: Array) -> Array:
    """Return the posterior variance of each cluster's u: the inverse of I plus its information.

    `information` is components x clusters x columns x columns, and is summed over the components.
    """
    total = information.sum(axis=0)
    identity = np.eye(information.shape[-1])
    return np.linalg.inv(total * (1 + 1e-13 * identity) + identity)  # never singular by rounding


class _Predictor(NamedTuple):
    """The parts of the linear predictor eta[k] + scale[k] * loading' u of component k."""

    eta: Array  # components x rows, without the effects
    scale: Array  # components
    loading: Array  # columns x rows


@kernel
def _shifted_copies(
    predictor: _Predictor, u: Array, first: Array, bounds: Array, shift: Array, out: Array
) -> None:
    """Write the linear predictors of each node's copy of its cluster's rows, at the node's u.

    A node's rows begin at `first` in the data, and lie between its `bounds` in `out`. There they
    get eta + scale * loading' u, for each component. `shift` is scratch, as long as any cluster.
    """
    eta, scale, loading = predictor
    for node in range(len(first)):
        n = bounds[node + 1] - bounds[node]
        for a in range(len(u)):
            source = loading[a, first[node] :]
            for j in range(n):
                shift[j] = (shift[j] if a else 0.0) + source[j] * u[a, node]
        for k in range(len(eta)):
            source = eta[k, first[node] :]
            target = out[k, bounds[node] :]
            for j in range(n):
                target[j] = source[j] + scale[k] * shift[j]


@kernel
def _node_sums(values: Array, columns: Array, first: Array, bounds: Array, out: Array) -> None:
    """Write to out[a, node] the sum over the node's rows of `values` times column a of `columns`.

    A node's values lie between its `bounds`, and its rows of `columns` begin at `first`.
    """
    for node in range(len(first)):
        own = values[bounds[node] : bounds[node + 1]]
        for a in range(len(columns)):
            source = columns[a, first[node] :]
            total = 0.0
            for j in range(len(own)):
                total += own[j] * source[j]
            out[a, node] = total


def node_sums(part: Part, values: Array, columns: Array) -> Array:
    """Return the sum over each node's rows of `values` times each of `columns`: columns x nodes.

    `values` are on the copies of the rows in `part`, and `columns` on the data's own rows.
    """
    out = np.empty((len(columns), len(part.first_rows)))
    _node_sums(values, columns, part.first_rows, part.clusters.bounds, out)
    return out


@dataclass(frozen=True, kw_only=True)
class Integrand:
    """A model at given parameters, as a function of each cluster's standard normal effects u."""

    components: Components
    mixing: Mixing
    clusters: Clusters
    effects: RandomEffects
    z: Array  # columns x rows
    params: Params
    log_alpha: Array

    @cached_property
    def scale(self) -> Array:
        """Return each component's multiplier of the random effects."""
        return np.exp(self.params.group[:, -1])

    @cached_property
    def factor(self) -> Array:
        """Return the square root of the effects' covariance, which takes u to the effects."""
        return self.effects.factor(self.params.group)

    @cached_property
    def loading(self) -> Array:
        """Return what a unit of each entry of u adds to each row, before any multiplier.

        It is factor' z: columns x rows.
        """
        return self.factor.T @ self.z

    @cached_property
    def products(self) -> Array:
        """Return each row's product of every two loadings: (columns squared) x rows."""
        return (self.loading[:, None] * self.loading).reshape(-1, self.z.shape[1])

    @cached_property
    def eta(self) -> Array:
        """Return the linear predictors without the random effects: components x rows."""
        return self.components.eta(self.params)

    def eta_given(self, u: Array) -> Array:
        """Return the linear predictors, components x rows, at each cluster's column of `u`."""
        return self.eta + np.outer(self.scale, (self.loading * u[:, self.clusters.of_row]).sum(0))

    def grams(self, weight: Array) -> Array:
        """Return the sums of `weight` z z' over each cluster's rows, for the effects' columns z.

        `weight` is components x rows, and the result components x clusters x columns x columns.
        """
        sums = [self.clusters.count(weight[:, None] * (column * self.z)) for column in self.z]
        return np.transpose(sums, (1, 3, 0, 2))

    def information(self, grams: Array) -> Array:
        """Return the information about u in each component's rows: scale^2 factor' `grams` factor.

        `grams` are weighted by the rows' curvatures. Both are components x clusters x columns x
        columns.
        """
        return self.scale[:, None, None, None] ** 2 * (self.factor.T @ grams @ self.factor)

    def group_score(self, in_scale: Array, in_factor: Array) -> Array:
        """Return each cluster's score in `Params.group`, with the clusters on a last axis.

        `in_scale` are its derivatives in each log multiplier, and `in_factor` those in every entry
        of the square factor.
        """
        out = np.zeros((*self.params.group.shape, in_scale.shape[-1]))
        out[0, :-1] = np.tensordot(self.effects.directions, in_factor, 2)
        out[:, -1] = in_scale
        return out

    def parts(self, owners: Array, labels: Array | None = None) -> Iterator[Part]:
        """Yield the nodes in batches of bounded size, each node with a copy of its cluster's rows.

        `owners` gives each node's cluster, and `labels` any one component that it stands for.
        """
        clusters = self.clusters
        kinds = self.components.kinds
        bare = Components(tuple(replace(kind, x=kind.x[:0], offset=None) for kind in kinds))
        batch = np.cumsum(clusters.sizes[owners]) // (_CELLS // len(self.scale))
        for first, last in pairwise([*np.flatnonzero(np.diff(batch, prepend=-1)), len(owners)]):
            checkpoint()
            which = owners[first:last]
            yield Part(
                nodes=slice(first, last),
                first_rows=clusters.bounds[which],
                clusters=clusters.subset(which),
                components=bare.take(clusters.rows(which)),
                labels=None if labels is None else labels[first:last],
            )

    def at(self, part: Part, u: Array) -> tuple[Array, Array]:
        """Return the linear predictors and the log densities of the rows of `part`, at its nodes.

        Both are components x those rows. `u` is columns x all the nodes.
        """
        bounds = part.clusters.bounds
        own = np.ascontiguousarray(u[:, part.nodes])
        eta = np.empty((len(self.scale), bounds[-1]))
        predictor = _Predictor(self.eta, self.scale, self.loading)
        scratch = np.empty(part.clusters.sizes.max())
        _shifted_copies(predictor, own, part.first_rows, bounds, scratch, eta)
        logh = part.components.logh(self.params, eta)
        if part.labels is not None:
            is_own = np.arange(len(eta))[:, None] == part.labels[part.clusters.of_row]
            logh = np.where(is_own, logh, IMPOSSIBLE)
        return eta, logh

    def screen(self, owners: Array, u: Array, labels: Array | None = None) -> Array:
        """Return a quick estimate of the log of likelihood times prior density, at each node.

        A node is a cluster in `owners` with a column of `u`, and perhaps one component in `labels`.
        """
        values = log_normal(u)
        for part in self.parts(owners, labels):
            logh = self.at(part, u)[1]
            values[part.nodes] += self.mixing.screen(logh, self.log_alpha, part.clusters)
        return np.fmax(values, IMPOSSIBLE)
