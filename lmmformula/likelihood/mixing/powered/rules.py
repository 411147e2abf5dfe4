"""A rule of weighted nodes for the integral over pi, and the E-step that it gives.

The weights are broken off a stick, pi_k = t_k (1 - t_1) ... (1 - t_{k-1}), and a node holds the
logits x of the t. Under the Dirichlet the t are independent Beta(a, b), so x has the density
t^a (1 - t)^b / B(a, b), which is bounded however small alpha is.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, digamma

from lmmformula._arrays import Array, inner_kernel, kernel
from lmmformula.likelihood.mixing.common import Clusters, Posterior
from lmmformula.likelihood.mixing.vectorised import exp, log

LEAST_PI = 1e-140  # a floor that keeps every product of a weight and a density a normal number
_CELLS = 2048  # rows x nodes that are taken at once, and so stay in the nearest cache
_EVEN_SHARE = 0.1  # of a node's chance to be kept that ignores its weight, which may yet grow


class PoweredRows(NamedTuple):
    """The rows of the clusters to work on, as the kernels read them."""

    h: Array  # components x rows: each density over the largest of its row
    powers: Array  # rows
    bounds: Array  # each cluster's first row, then the number of rows
    which: Array  # the clusters to work on

    @classmethod
    def of(cls, h: Array, clusters: Clusters, which: Array) -> "PoweredRows":
        """Gather the kernels' input for the clusters numbered `which`, among `clusters`."""
        assert clusters.powers is not None
        return cls(h, clusters.powers, clusters.bounds, which)


class _Nodes(NamedTuple):
    """A rule's nodes under some alpha. The last four arrays are breaks x clusters."""

    bounds: Array  # each cluster's first node, then the number of nodes
    x: Array  # breaks x nodes, where they were placed
    log_volume: Array  # nodes
    a: Array
    b: Array
    shift: Array  # a node now lies at shift + stretch * x
    stretch: Array


def beta_shapes(alpha: Array) -> tuple[Array, Array]:
    """Return the a and b of each break of a Dirichlet: alpha_k, and the sum of the later alpha."""
    later = alpha[:0:-1].cumsum(axis=0)[::-1]
    return np.ascontiguousarray(alpha[:-1]), np.ascontiguousarray(later)


@inner_kernel
def _break_stick(nodes: _Nodes, at: int, pi: Array, parts: Array, value: Array) -> None:
    """Write the weights `pi` at each node of the rule's cluster `at`, and its log prior mass.

    That goes to `value`, without the Beta functions. `parts` gets each break's t, 1 - t and their
    two logs, as 4 x breaks x nodes.
    """
    first = nodes.bounds[at]
    count = nodes.bounds[at + 1] - first
    last = len(nodes.x)
    rest = pi[last]
    for q in range(count):
        value[q] = nodes.log_volume[first + q]
        rest[q] = 1.0
    for s in range(last):
        placed = nodes.x[s, first:]
        shift = nodes.shift[s, at]
        stretch = nodes.stretch[s, at]
        t, not_t, log_t, log_not_t = parts[0, s], parts[1, s], parts[2, s], parts[3, s]
        for q in range(count):
            t[q] = shift + stretch * placed[q]
        for q in range(count):
            not_t[q] = exp(-abs(t[q]))
        for q in range(count):
            log_t[q] = log(1.0 + not_t[q])
        for q in range(count):
            x = t[q]
            larger = 1.0 / (1.0 + not_t[q])
            smaller = not_t[q] * larger
            t[q] = larger if x > 0 else smaller
            not_t[q] = smaller if x > 0 else larger
            log_not_t[q] = -max(x, 0.0) - log_t[q]
            log_t[q] = min(x, 0.0) - log_t[q]
            value[q] += nodes.a[s, at] * log_t[q] + nodes.b[s, at] * log_not_t[q]
            pi[s, q] = max(rest[q] * t[q], LEAST_PI)
            rest[q] = max(rest[q] * not_t[q], LEAST_PI)


@inner_kernel
def _mix(h: Array, first: int, n: int, pi: Array, count: int, out: Array) -> None:
    """Write pi . h_j to `out`, flat as rows x nodes, for n rows from `first` and `count` nodes."""
    for cell in range(n * count):
        out[cell] = 0.0
    for j in range(n):
        own = out[j * count :]
        for k in range(len(h)):
            density = h[k, first + j]
            weight = pi[k]
            for q in range(count):
                own[q] += density * weight[q]


@kernel
def _sum_nodes(
    rows: PoweredRows, nodes: _Nodes, loglike: Array, shares: Array, resp: Array, moments: Array
) -> None:
    """Write each cluster's log sum over its nodes to `loglike`, and each node's share to `shares`.

    Unless `resp` is empty, write the rows' responsibilities to it, and to `moments` (4 x breaks x
    clusters) the posterior means of log t, of log(1 - t), of the log integrand's derivative in x,
    and of that derivative times the node's x as it was placed.
    """
    h, powers, bounds, which = rows
    k_max = len(h)
    most = 1
    for at in range(len(which)):
        most = max(most, nodes.bounds[at + 1] - nodes.bounds[at])
    pi = np.empty((k_max, most))
    claims = np.empty((k_max, most))
    parts = np.empty((4, k_max - 1, most))
    cells = np.empty(max(_CELLS, most))
    for at in range(len(which)):
        begin = bounds[which[at]]
        end = bounds[which[at] + 1]
        count = nodes.bounds[at + 1] - nodes.bounds[at]
        span = len(cells) // count
        value = shares[nodes.bounds[at] :]
        _break_stick(nodes, at, pi, parts, value)
        for first in range(begin, end, span):
            n = min(span, end - first)
            _mix(h, first, n, pi, count, cells)
            for cell in range(n * count):
                cells[cell] = log(cells[cell])
            for j in range(n):
                own = cells[j * count :]
                power = powers[first + j]
                for q in range(count):
                    value[q] += power * own[q]
        top = -np.inf
        total = 0.0
        for q in range(count):
            top = max(top, value[q])
        for q in range(count):
            value[q] = exp(value[q] - top)
            total += value[q]
        for q in range(count):
            value[q] /= total
        loglike[at] = top + np.log(total)
        if not resp.size:
            continue

        for k in range(k_max):
            for q in range(count):
                claims[k, q] = 0.0
        for first in range(begin, end, span):
            n = min(span, end - first)
            _mix(h, first, n, pi, count, cells)
            for j in range(n):
                own = cells[j * count :]
                for q in range(count):
                    own[q] = value[q] / own[q]
                for k in range(k_max):
                    weight = pi[k]
                    claim = claims[k]
                    powered = powers[first + j] * h[k, first + j]
                    total = 0.0
                    for q in range(count):
                        total += own[q] * weight[q]
                        claim[q] += own[q] * powered
                    resp[k, first + j] = total * h[k, first + j]
        # claims * pi is a component's weighted count of rows at a node, times the node's share.
        beyond = claims[k_max - 1]
        for q in range(count):
            beyond[q] *= pi[k_max - 1, q]
        for s in range(k_max - 2, -1, -1):
            placed = nodes.x[s, nodes.bounds[at] :]
            for moment in range(4):
                moments[moment, s, at] = 0.0
            for q in range(count):
                taken = claims[s, q] * pi[s, q]
                derivative = (value[q] * nodes.a[s, at] + taken) * parts[1, s, q]
                derivative -= (value[q] * nodes.b[s, at] + beyond[q]) * parts[0, s, q]
                beyond[q] += taken
                moments[0, s, at] += value[q] * parts[2, s, q]
                moments[1, s, at] += value[q] * parts[3, s, q]
                moments[2, s, at] += derivative
                moments[3, s, at] += derivative * placed[q]


@dataclass(frozen=True, kw_only=True)
class Rule:
    """Nodes for the integrals over pi of the clusters `which`, one cluster's after another's.

    As alpha changes, the nodes move and spread with the Beta of each break, as it would be after
    the `counts`. Fixed nodes would lose a prior that is much tighter than the likelihood.
    """

    clusters: Clusters
    which: Array
    sizes: Array  # how many nodes each has
    x: Array  # breaks x nodes
    log_volume: Array  # that each node stands for
    alpha: Array  # components x those clusters, when the nodes were placed
    counts: Array  # likewise: about the weighted counts of their rows

    @cached_property
    def bounds(self) -> Array:
        """Return each cluster's first node, and then the number of nodes."""
        return np.append(0, np.cumsum(self.sizes))

    @property
    def owners(self) -> Array:
        """Return each node's cluster, as a position in `which`."""
        return np.repeat(np.arange(len(self.which)), self.sizes)

    def _guide(self, alpha: Array) -> tuple[Array, Array, Array, Array]:
        """Return the shapes of the Betas that the nodes follow, and their logits' centre and sd.

        One is added to each shape, so that the nodes stay put while a tiny alpha changes.
        """
        a, b = (shape + 1 for shape in beta_shapes(alpha + self.counts))
        return a, b, np.log(a / b), np.sqrt(1 / a + 1 / b)

    def _sum(self, h: Array, alpha: Array, resp: Array) -> tuple[Array, Array, Array]:
        """Return the clusters' log-likelihoods, the nodes' shares, and the score in log alpha.

        `alpha` is components x the rule's clusters. The responsibilities are written to `resp`;
        if that is empty, they and the score are skipped.
        """
        a, b = beta_shapes(alpha)
        _, _, first_centre, first_sd = self._guide(self.alpha)
        guide_a, guide_b, centre, sd = self._guide(alpha)
        stretch = sd / first_sd
        shift = centre - stretch * first_centre
        nodes = _Nodes(self.bounds, self.x, self.log_volume, a, b, shift, stretch)
        loglike = np.empty(len(self.which))
        shares = np.empty(len(self.log_volume))
        moments = np.empty((4, *a.shape))
        rows = PoweredRows.of(h, self.clusters, self.which)
        _sum_nodes(rows, nodes, loglike, shares, resp, moments)
        loglike += (np.log(stretch) - betaln(a, b)).sum(axis=0)
        score = np.zeros(alpha.shape)
        if not resp.size:
            return loglike, shares, score
        log_t, log_not_t, in_centre, times_x = moments
        # The last terms are those of the nodes' movement, which are 0 but for the rule's error.
        in_variance = (1 + stretch * (times_x - first_centre * in_centre)) / (2 * sd**2)
        both = digamma(a + b)
        in_a = log_t - digamma(a) + both + in_centre / guide_a - in_variance / guide_a**2
        in_b = log_not_t - digamma(b) + both - in_centre / guide_b - in_variance / guide_b**2
        score[:-1] = in_a
        score[1:] += in_b.cumsum(axis=0)
        return loglike, shares, alpha * score

    def weigh(self, h: Array) -> tuple[Array, Array]:
        """Return each cluster's log-likelihood and each node's share of it, at the first alpha."""
        return self._sum(h, self.alpha, np.empty((0, 0)))[:2]

    def __call__(self, h: Array, alpha: Array, out: Posterior) -> None:
        """Write these clusters' E-step to `out`, where `alpha` is components x patterns."""
        own = alpha[:, self.clusters.pattern[self.which]]
        out.loglike[self.which], _, out.score[:, self.which] = self._sum(h, own, out.resp)

    def keeping(self, kept: Array) -> "Rule":
        """Return the rule with only the nodes that are `kept`, less any cluster left with none."""
        sizes = np.add.reduceat(kept.astype(np.int64), self.bounds[:-1])
        is_left = sizes > 0
        return replace(
            self,
            which=self.which[is_left],
            sizes=sizes[is_left],
            x=np.ascontiguousarray(self.x[:, kept]),
            log_volume=self.log_volume[kept],
            alpha=self.alpha[:, is_left],
            counts=self.counts[:, is_left],
        )

    def thinned(self, shares: Array, most: int, rng: np.random.Generator) -> "Rule":
        """Return an unbiased rule of at most about `most` nodes for each cluster.

        Nodes are drawn systematically, mostly in proportion to their `shares`.
        """
        owners = self.owners
        sizes = self.sizes[owners]
        shares = np.nan_to_num(shares / np.bincount(owners, shares)[owners], nan=1.0)
        chance = np.minimum(most * ((1 - _EVEN_SHARE) * shares + _EVEN_SHARE / sizes), 1.0)
        chance[sizes <= most] = 1.0
        reached = np.floor(np.cumsum(chance) + rng.random())
        kept = (np.diff(reached, prepend=0.0) > 0) | (chance == 1.0)
        return replace(self, log_volume=self.log_volume - np.log(chance)).keeping(kept)
