"""Gauss quadrature over the weights, for a few components in clusters of middling size.

Break the weights off a stick, pi_k = t_k (1 - t_1) ... (1 - t_{k-1}). Under the Dirichlet the t are
independent Betas, and a cluster's likelihood is a polynomial of degree n in each. A Gauss rule of
Q points for each Beta is exact from Q = (n + 1) / 2, and close from about the root of n. It takes
the singularity of a tiny alpha into its own weights.

Unlike sampling, it leaves no Monte Carlo noise in the likelihood or in the standard errors.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array, kernel
from lmmformula.likelihood.mixing.common import ClusterData, Clusters, Posterior

_ORDERS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 18, 22, 27, 33, 40, 50)
_ALPHA_RANGE = 1e7  # beyond it, the nodes of a rule lie too close to an end or to each other
_LOG_RANGE = 500.0  # a cluster's product of densities must stay above the smallest number
_CELLS = 1 << 19  # clusters x nodes that are taken at once


class _Rule(NamedTuple):
    """Gauss rules for some Beta(a, b). The derivatives have a first axis for a and for b."""

    nodes: Array
    weights: Array
    node_derivatives: Array
    log_weight_derivatives: Array


def _jacobi_matrix(a: Array, b: Array, order: int) -> Array:
    """Return the tridiagonal Jacobi matrix, of size `order`, for each Beta(`a`, `b`).

    It holds the three-term recurrence of that distribution's orthogonal polynomials.
    """
    a = a[..., None]
    b = b[..., None]
    k = np.arange(1, order)
    s = a + b
    even = k * (b + (k - 1)) / ((s + (2 * k - 2)) * (s + (2 * k - 1)))
    later = (a + k) * (s + (k - 1)) / ((s + (2 * k - 1)) * (s + 2 * k))
    odd = np.concatenate([a / s, later], axis=-1)
    matrix = np.zeros((*odd.shape, order), odd.dtype)
    matrix[..., 0, 0] = odd[..., 0]
    matrix[..., k, k] = even + later
    matrix[..., k, k - 1] = matrix[..., k - 1, k] = np.sqrt(odd[..., :-1] * even)
    return matrix


def _beta_rule(a: Array, b: Array, order: int) -> _Rule:
    """Return the Gauss rule of `order` nodes for each Beta(`a`, `b`), with its derivatives.

    The nodes and weights come from Golub and Welsch's eigenproblem, and their derivatives in a and
    b from the perturbation of its eigenvectors.
    """
    nodes, vectors = np.linalg.eigh(_jacobi_matrix(a, b, order))
    step = 1e-30  # a complex step gives a derivative with no cancellation
    moved = _jacobi_matrix(np.array([a + step * 1j, a]), np.array([b, b + step * 1j]), order)
    change = vectors.swapaxes(-1, -2) @ (moved.imag / step) @ vectors
    gaps = nodes[..., :, None] - nodes[..., None, :] + np.diag(np.full(order, np.inf))
    first = vectors[..., 0, :]
    in_first = (change / gaps * first[..., None, :]).sum(axis=-1)
    return _Rule(
        nodes=np.clip(nodes, 1e-300, 1 - 1e-16),
        weights=first**2,
        node_derivatives=np.diagonal(change, axis1=-2, axis2=-1),
        log_weight_derivatives=np.divide(2 * in_first, first, out=0 * in_first, where=first != 0),
    )


def _grid(nodes: Array, weights: Array) -> Array:
    """Return the product rule over some breaks of the stick, from each break's own rule.

    `nodes` and `weights` are patterns x breaks x order. The result is patterns x rows x joint
    nodes. Its rows are the share of each break, the rest of the stick, and the quadrature weight.
    """
    patterns, breaks, order = nodes.shape
    grid = np.ones((patterns, breaks + 2, *[order] * breaks))
    for s in range(breaks):
        shape = (patterns, 1, *[1] * s, order, *[1] * (breaks - s - 1))
        grid[:, s : s + 1] *= nodes[:, s].reshape(shape)
        grid[:, s + 1 : -1] *= 1 - nodes[:, s].reshape(shape)
        grid[:, -1:] *= weights[:, s].reshape(shape)
    return grid.reshape(patterns, breaks + 2, -1)


class _Grids(NamedTuple):
    """A product rule over the stick's breaks, as two smaller ones whose product is never stored."""

    components: Array  # in the order in which they are broken off
    rule_of: Array  # the place in the grids of each cluster that is worked on
    early: Array  # the `_grid` of the first breaks
    late: Array  # the `_grid` of the others, which share out what the first leave


@kernel
def _e_step(
    data: ClusterData, grids: _Grids, out: Posterior, early_sums: Array, late_sums: Array
) -> None:
    """Write the clusters' log-likelihoods and responsibilities to `out`, by Gauss quadrature.

    If its array of responsibilities is empty, only the log-likelihoods are made. Otherwise
    `early_sums` and `late_sums`, which come zeroed, get what the score needs at each node of the
    two `grids`: the expected rows of each component, and last the posterior probability.
    """
    h, _, bounds, _, which = data
    order, rule, early, late = grids
    loglike, resp, _ = out
    d = early.shape[1] - 2
    n_early = early.shape[2]
    n_late = late.shape[2]
    mass = np.empty((n_late, n_early))
    own = np.empty(n_early)
    ratios = np.empty(n_early)
    flat = mass.reshape(mass.size)
    for at in range(len(which)):
        first = early[rule[at]]
        second = late[rule[at]]
        i = which[at]
        rest = first[d]
        for v in range(n_late):
            for u in range(n_early):
                mass[v, u] = first[d + 1, u] * second[-1, v]
        for stage in range(2 if resp.size else 1):
            for j in range(bounds[i], bounds[i + 1]):
                for u in range(n_early):
                    own[u] = 1e-37
                    ratios[u] = 0.0
                for k in range(d):
                    density = h[order[k], j]
                    share = first[k]
                    for u in range(n_early):
                        own[u] += density * share[u]
                for k in range(d, len(order) * stage):
                    resp[order[k], j] = 0.0
                for v in range(n_late):
                    row = mass[v]
                    other = 0.0
                    for k in range(d, len(order)):
                        other += second[k - d, v] * h[order[k], j]
                    if stage == 0:
                        for u in range(n_early):
                            row[u] = row[u] * (own[u] + rest[u] * other) + 1e-280
                    elif late_sums[at, -1, v] > 1e-14:
                        total = 0.0
                        for u in range(n_early):
                            ratio = row[u] / (own[u] + rest[u] * other)
                            ratios[u] += ratio
                            total += ratio * rest[u]
                        for k in range(d, len(order)):
                            claimed = total * second[k - d, v] * h[order[k], j]
                            resp[order[k], j] += claimed
                            late_sums[at, k - d, v] += claimed
                for k in range(d * stage):
                    density = h[order[k], j]
                    share = first[k]
                    sums = early_sums[at, k]
                    total = 0.0
                    for u in range(n_early):
                        sums[u] += density * share[u] * ratios[u]
                        total += share[u] * ratios[u]
                    resp[order[k], j] = density * total
            if stage == 0:
                total = 0.0
                for u in range(len(flat)):
                    total += flat[u]
                loglike[i] = np.log(total)
                for v in range(n_late if resp.size else 0):
                    row = mass[v]
                    sums = early_sums[at, -1]
                    part = 0.0
                    for u in range(n_early):
                        row[u] *= 1.0 / total
                        sums[u] += row[u]
                        part += row[u]
                    late_sums[at, -1, v] = part


def _marginals(sums: Array, order: int) -> list[tuple[Array, Array, Array]]:
    """Return, for each break of the stick, a grid's `sums` totalled at each of its `order` nodes.

    Each item has three arrays of clusters x nodes: the expected rows of the component broken off
    there, those of the later components, and the posterior probability.
    """
    breaks = sums.shape[1] - 2
    found = []
    for s in range(breaks):
        by_node = sums[:, s:].reshape(len(sums), -1, order**s, order, order ** (breaks - s - 1))
        by_node = np.einsum("iraqb->irq", by_node)
        found.append((by_node[:, 0], by_node[:, 1:-1].sum(axis=1), by_node[:, -1]))
    return found


@dataclass(frozen=True, kw_only=True)
class Quadrature:
    """The E-step for the clusters `which`, by a rule of one order."""

    clusters: Clusters
    which: Array
    components: Array  # in the order in which they are broken off
    order: int

    def __call__(self, h: Array, alpha: Array, out: Posterior) -> None:
        """Write to `out`; only the log-likelihoods, if its `resp` is empty."""
        k = len(h)
        which = self.which
        clusters = self.clusters
        patterns, rule_of = np.unique(clusters.pattern[which], return_inverse=True)
        data = ClusterData.of(h, alpha, clusters, which)
        alpha = alpha[self.components][:, patterns].T
        rule = _beta_rule(alpha[:, :-1], alpha[:, :0:-1].cumsum(axis=1)[:, ::-1], self.order)
        d = k - 1 - (k - 2) // 2
        early, late = (_grid(rule.nodes[:, s], rule.weights[:, s]) for s in (slice(d), slice(d, k)))
        sums = [
            np.zeros((len(which) * bool(out.resp.size), *grid.shape[1:])) for grid in (early, late)
        ]
        _e_step(data, _Grids(self.components, rule_of, early, late), out, *sums)
        if not out.resp.size:
            return
        sums[0][:, d] = clusters.sizes[which, None] * sums[0][:, -1] - sums[0][:, :d].sum(axis=1)
        marginals = [*_marginals(sums[0], self.order), *_marginals(sums[1], self.order)]
        before, beyond, mass = (np.stack(part, axis=1) for part in zip(*marginals, strict=True))
        t = rule.nodes[rule_of]
        in_a, in_b = (
            mass * rule.log_weight_derivatives[:, rule_of]
            + (before / t - beyond / (1 - t)) * rule.node_derivatives[:, rule_of]
        ).sum(axis=-1)
        derivative = np.pad(in_a, ((0, 0), (0, 1))) + np.pad(in_b.cumsum(axis=1), ((0, 0), (1, 0)))
        out.score[self.components[:, None], which] = (alpha[rule_of] * derivative).T


def choose(
    h: Array, alpha: Array, clusters: Clusters, which: Array, nodes: int, tolerance: float
) -> tuple[list[Quadrature], Array, Array]:
    """Choose a Gauss rule for each of the clusters `which`, raising its order until it settles.

    Two orders in a row must agree within `tolerance`, with at most so many `nodes`. Returns the
    rules, every cluster's last change in log-likelihood, and the clusters that no rule serves.
    """
    k = len(h)
    m = len(clusters.pattern)
    orders = [order for order in _ORDERS if order ** (k - 1) <= nodes]
    # Below the root of n, orders can agree by chance.
    least = np.maximum(np.minimum(0.8 * np.sqrt(clusters.sizes), (clusters.sizes + 1) / 2), 3)
    in_range = np.abs(np.log(alpha)).max(axis=0)[clusters.pattern] < np.log(_ALPHA_RANGE)
    suits = in_range & (clusters.sizes * np.log(k) < _LOG_RANGE) & (least <= max(orders, default=0))
    left = which[suits[which]]
    change = np.full(m, np.inf)
    steps = list[Quadrature]()
    # The largest first: the later breaks then concern fewer rows, and are easier.
    components = np.argsort(-(alpha / alpha.sum(axis=0)).mean(axis=1), kind="stable")
    out = Posterior.loglike_only(m)

    def rules(which: Array, order: int) -> list[Quadrature]:
        """Return rules of this `order` for the clusters `which`, in batches of bounded size."""
        span = max(_CELLS // (k * order ** (k - k // 2)), 1)
        parts = (which[at : at + span] for at in range(0, len(which), span))
        return [
            Quadrature(clusters=clusters, which=p, components=components, order=order)
            for p in parts
        ]

    is_done = np.zeros(m, bool)
    for at, order in enumerate(orders):
        ready = left[least[left] <= orders[min(at + 2, len(orders) - 1)]]
        before = out.loglike[ready]
        earlier = change[ready]
        for rule in rules(ready, order):
            rule(h, alpha, out)
        change[ready] = out.loglike[ready] - before
        settled = (np.abs(change[ready]) < tolerance) & (np.abs(earlier) < 20 * tolerance)
        done = ready[settled & (least[ready] <= order) | (2 * order > clusters.sizes[ready])]
        change[done[2 * order > clusters.sizes[done]]] = 0.0  # the rule is exact
        steps += rules(done, order)
        is_done[done] = True
        left = left[~is_done[left]]
    return steps, np.where(is_done, change, 0.0), which[~is_done[which]]
