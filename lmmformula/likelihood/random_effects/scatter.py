"""Where each cluster's integral over random slopes is evaluated, for any family.

Where a cluster has one label, each component's integrand has one peak, and gets a Gauss-Hermite
rule there. Otherwise any plane through some of the rows may be a peak. The nodes are then
quasi-random draws from a mixture of normals, begun at the peaks and fitted to the posterior.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from lmmformula._arrays import Array
from lmmformula.likelihood.mixing.base import prior_pi
from lmmformula.likelihood.mixing.common import softmax
from lmmformula.likelihood.random_effects import sobol
from lmmformula.likelihood.random_effects.integrand import Integrand, Nodes, log_normal, node_sums
from lmmformula.likelihood.random_effects.modes import Expansion, find_modes

_COPIED_ROWS = 20_000_000  # in all the nodes together, which bounds the memory
_HIGHEST_ORDER = 64
_NEWTON_STEPS = 40
_FOUND = 1e-3  # the gain in a log integrand below which its peak is near enough
_ELSEWHERE = -1e9  # the log weight of the other components, while one's peak is sought
_FITTING_DRAWS = 12  # for each normal of the mixture, and each column
_WIDER = 1.3  # than the posterior, in variance: too narrow a proposal costs far more than too wide
_SAFETY_SHARE = 0.1  # of a further normal that covers the tails
_SAFETY_WIDTH = 3.0  # its variance, over that of the whole mixture
_STARTS = 12  # random ones for each column; precise rows give peaks that the others miss
_SAME_PEAK = 2.0  # a squared distance, in the peak's own standard deviations


def _root(variance: Array) -> Array:
    """Return the Cholesky factor of each `variance`, whose diagonal is raised against rounding."""
    return np.linalg.cholesky(variance * (1 + 1e-9 * np.eye(variance.shape[-1])))


class _Mixture(NamedTuple):
    """A mixture of normals for each cluster's u. The arrays begin with clusters x normals."""

    weight: Array
    mean: Array
    variance: Array

    def log_terms(self, u: Array) -> Array:
        """Return the log of each normal's weight times its density at the points `u`.

        `u` is clusters x nodes x columns, and the result clusters x normals x nodes.
        """
        whiten = np.linalg.inv(_root(self.variance))
        level = np.log(self.weight) + np.linalg.slogdet(whiten)[1]
        terms = [
            log_normal(((u - self.mean[:, c, None]) @ whiten[:, c].swapaxes(1, 2)).T).T
            for c in range(self.weight.shape[1])
        ]
        return np.stack(terms, axis=1) + level[..., None]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count` quasi-random draws of u for each cluster: clusters x count x columns.

        They come from shifted Sobol points, whose first coordinate picks the normal.
        """
        m, _, q = self.mean.shape
        uniform = sobol.shifted_points(m, count, q + 1, rng)
        which = (uniform[..., :1] > self.weight.cumsum(axis=1)[:, None, :-1]).sum(axis=-1)
        normal = special.ndtri(uniform[..., 1:])
        root = _root(self.variance)
        u = np.empty(normal.shape)
        for c in range(self.weight.shape[1]):
            drawn = self.mean[:, c, None] + normal @ root[:, c].swapaxes(1, 2)
            np.copyto(u, drawn, where=(which == c)[..., None])
        return u

    def with_safety(self) -> "_Mixture":
        """Return the mixture widened, and with one further broad normal that covers its tails.

        That has the whole mixture's mean, and a multiple of its variance. It bounds the importance
        weights.
        """
        mean = (self.weight[..., None] * self.mean).sum(axis=1, keepdims=True)
        away = self.mean - mean
        squares = self.variance + away[..., None] * away[..., None, :]
        variance = (self.weight[..., None, None] * squares).sum(axis=1, keepdims=True)
        weight = np.pad(self.weight * (1 - _SAFETY_SHARE), [(0, 0), (0, 1)])
        weight[:, -1] = _SAFETY_SHARE
        return _Mixture(
            weight=weight,
            mean=np.concatenate([self.mean, mean], axis=1),
            variance=np.concatenate([_WIDER * self.variance, _SAFETY_WIDTH * variance], axis=1),
        )


def _peaks(integrand: Integrand, log_pi: Array, u: Array) -> tuple[Array, Array]:
    """Return the mode of the effects' posterior nearest each start in `u`, and the variance there.

    `u` is columns x nodes, with equally many nodes for each cluster in turn. At a node the rows
    draw their labels independently, by its own log weights `log_pi`, components x nodes. The
    variances are the inverse curvatures: nodes x columns x columns.
    """
    params = integrand.params
    scale = integrand.scale
    q, n = u.shape
    per_cluster = n // len(integrand.clusters.sizes)

    def expand(tried: Array, live: Array) -> Expansion:
        """Return the log integrand, its gradient and its information at the nodes `live`."""
        value = log_normal(tried)
        gradient = -tried
        information = np.empty((q * q, len(live)))
        for part in integrand.parts(live // per_cluster):
            eta, logh = integrand.at(part, tried)
            resp, level = softmax(logh + log_pi[:, live[part.nodes]][:, part.clusters.of_row])
            value[part.nodes] += part.clusters.count(level)
            resp = part.clusters.powered(resp)
            in_eta = scale @ part.components.row_derivatives(params, resp, eta)[0]
            gradient[:, part.nodes] += node_sums(part, in_eta, integrand.loading)
            weight = scale**2 @ (resp * part.components.curvature(params, eta))
            information[:, part.nodes] = node_sums(part, weight, integrand.products)
        return Expansion(value, gradient, information.T.reshape(-1, q, q))

    # Under a link, a step may move a linear predictor by about 2 at most.
    is_linear = all(kind.distribution.family.location for kind in integrand.components.regressions)
    longest = np.inf if is_linear else 2 / (integrand.effects.spread(params.group).max() + 1e-300)
    modes, precision = find_modes(
        expand, u, iterations=_NEWTON_STEPS, tolerance=_FOUND, longest=longest
    )
    return modes, np.linalg.inv(precision)


def _pure_peaks(integrand: Integrand) -> tuple[Array, Array]:
    """Return the effects' posterior mode and variance, if all a cluster's rows had one label.

    There is one for each cluster and each component in turn. The modes are columns x those.
    """
    k = len(integrand.scale)
    m = len(integrand.clusters.sizes)
    log_pi = np.tile(_ELSEWHERE * (1 - np.eye(k)), m)
    return _peaks(integrand, log_pi, np.zeros((len(integrand.z), m * k)))


def _heaviest(integrand: Integrand, u: Array, variance: Array, count: int) -> tuple[Array, Array]:
    """Return the modes and variances of each cluster's `count` distinct peaks with the most mass.

    The peaks are `u`, columns x nodes, with their `variance`, and the mass is Laplace's estimate. A
    peak is repeated only where a cluster has no others.
    """
    m = len(integrand.clusters.sizes)
    q = len(u)
    mass = integrand.screen(np.repeat(np.arange(m), u.shape[1] // m), u)
    mass = np.nan_to_num(mass + np.linalg.slogdet(variance)[1] / 2, nan=-np.inf).reshape(m, -1)
    mean = u.T.reshape(m, -1, q)
    variance = variance.reshape(m, -1, q, q)
    each = np.arange(m)
    kept = []
    for _ in range(count):
        kept.append(best := mass.argmax(axis=1))
        away = mean - mean[each, best, None]
        distance = (away @ np.linalg.inv(variance[each, best]) * away).sum(axis=2)
        mass = mass - 1e6 * (distance < _SAME_PEAK)
    at = each[:, None], np.transpose(kept)
    return mean[at].reshape(-1, q).T, variance[at].reshape(-1, q, q)


@cache
def _hermite_rule(q: int, order: int) -> tuple[Array, Array]:
    """Return the points, as rows, and the log weights of a q-dimensional Gauss-Hermite rule.

    It has `order` points on each axis, less the corners of negligible weight. The weights are
    divided by the normal density, so that they integrate over plain volume.
    """
    x, weights = special.roots_hermitenorm(order)
    points = np.array(list(product(x, repeat=q)))
    logs = np.log(list(product(weights / weights.sum(), repeat=q))).sum(axis=1)
    kept = logs > logs.max() - 2.5 * order
    return points[kept], logs[kept] - log_normal(points[kept].T)


class Proposal:
    """An approximation to each cluster's posterior of the effects, from which to place nodes."""

    def __init__(self, integrand: Integrand, rng: np.random.Generator, fittings: int = 2) -> None:
        """Approximate each cluster's posterior at `integrand` by a mixture of normals at its peaks.

        Where labels mix, further peaks are sought from random starts, and the mixture is refined by
        so many `fittings` to importance samples.
        """
        self._integrand = integrand
        self._rng = rng
        (q, n_rows) = integrand.z.shape
        k = len(integrand.scale)
        m = len(integrand.clusters.sizes)
        self.is_random = k > 1 and not integrand.mixing.shares_label
        self.most = max(_COPIED_ROWS // (n_rows * (1 if self.is_random else k)), 16)
        u, variance = _pure_peaks(integrand)
        if self.is_random:  # from each of those, and from the middle, let the rows choose
            pi = prior_pi(integrand.log_alpha)[:, integrand.clusters.pattern, None]
            pi = np.concatenate([(pi + np.eye(k)[:, None]) / 2, pi], axis=2)
            u = u.reshape(q, m, k)
            u = np.concatenate([u, (pi[..., -1].T * u).sum(axis=2, keepdims=True)], axis=2)
            more = _STARTS * q if fittings else 0
            u = np.concatenate([u, _WIDER * rng.standard_normal((q, m, more))], axis=2)
            pi = np.concatenate([pi, np.repeat(pi[..., -1:], more, axis=2)], axis=2)
            u, variance = _peaks(integrand, np.log(pi).reshape(k, -1), u.reshape(q, -1))
            if more:
                u, variance = _heaviest(integrand, u, variance, k + 1 + 2 * q)
        mean = u.T.reshape(m, -1, q)
        weight = np.full(mean.shape[:2], 1 / mean.shape[1])
        self._mixture = _Mixture(weight, mean, variance.reshape(*mean.shape, q))
        for _ in range(fittings if self.is_random else 0):
            self._mixture = self._fitted(self._mixture)

    def _fitted(self, old: _Mixture) -> _Mixture:
        """Return the mixture `old` after one step of EM on an importance sample of the posterior.

        A normal that has few effective draws is held near its old mean and variance.
        """
        _, size, q = old.mean.shape
        count = 2 ** round(np.log2(min(_FITTING_DRAWS * size * q, self.most)))
        nodes = self._drawn(old._replace(weight=(old.weight + 1 / size) / 2), count)
        values = self._integrand.screen(nodes.owners, nodes.u) + nodes.log_weights
        u = nodes.u.T.reshape(-1, count, q)
        claims = softmax(old.log_terms(u))[0] * nodes.normalise(values)[0].reshape(-1, 1, count)
        weight = claims.sum(axis=2) + 1e-100
        draws = weight**2 / ((claims**2).sum(axis=2) + 1e-100)  # their effective number
        trust = (draws / (draws + q + 1))[..., None]
        claims *= trust / weight[..., None]
        mean = claims @ u + (1 - trust) * old.mean
        variance = (1 - trust)[..., None] * old.variance
        for c in range(size):
            away = u - mean[:, c, None]
            variance[:, c] += (claims[:, c, :, None] * away).swapaxes(1, 2) @ away
        return _Mixture(weight, mean, variance)

    def _drawn(self, mixture: _Mixture, count: int) -> Nodes:
        """Return `count` importance-sampling nodes for each cluster, from a widened `mixture`.

        A node's weight is 1 over `count` times the proposal's density.
        """
        mixture = mixture.with_safety()
        u = mixture.draw(count, self._rng)
        return _nodes(u, -softmax(mixture.log_terms(u))[1] - np.log(count))

    def nodes(self, count: int) -> Nodes:
        """Return a rule for integrating over the effects, with about `count` nodes.

        Where labels mix, those are quasi-random draws for each cluster. Otherwise they are a
        Gauss-Hermite rule at each component's peak.
        """
        count = min(count, self.most)
        if self.is_random:
            return self._drawn(self._mixture, 2 ** int(np.log2(count)))
        m, k, q = self._mixture.mean.shape
        points, log_weights = _hermite_rule(q, min(round(count ** (1 / q)), _HIGHEST_ORDER))
        root = _root(self._mixture.variance)
        u = self._mixture.mean[:, :, None] + points @ root.swapaxes(2, 3)
        labels = np.tile(np.repeat(np.arange(k), len(points)), m) if k > 1 else None
        return _nodes(
            u.reshape(m, -1, q), log_weights + np.linalg.slogdet(root)[1][..., None], labels
        )


def in_runs(proposals: list[Proposal], count: int) -> Nodes:
    """Return one rule with about `count` nodes for each cluster, in equal runs from `proposals`."""
    if len(proposals) == 1:
        return proposals[0].nodes(count)
    runs = [each.nodes(min(count, each.most) // len(proposals)) for each in proposals]
    m = len(runs[0].bounds) - 1
    q = len(runs[0].u)
    log_weights = np.hstack([run.log_weights.reshape(m, -1) for run in runs]) - np.log(len(runs))
    return _nodes(np.hstack([run.u.T.reshape(m, -1, q) for run in runs]), log_weights)


def _nodes(u: Array, log_weights: Array, labels: Array | None = None) -> Nodes:
    """Return the points `u`, clusters x nodes x columns, and their `log_weights` as flat `Nodes`.

    `labels` give any one component that each node stands for.
    """
    return Nodes(
        owners=np.repeat(np.arange(len(u)), u.shape[1]),
        u=np.ascontiguousarray(u.reshape(-1, u.shape[2]).T),
        log_weights=log_weights.ravel(),
        shares=np.zeros(log_weights.size),
        labels=labels,
    )
