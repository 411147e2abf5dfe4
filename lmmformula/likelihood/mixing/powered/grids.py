"""The trapezoid rule over the breaks' logits, on a grid placed at each cluster's own posterior.

That posterior has one mode, since its log, sum_k alpha_k log pi_k + sum_j w_j log(pi . h_j), is
concave in pi. Its tails fall only like exp(-alpha |x|), so the grid is even in z, where
x = centre + reach * sinh(z). A Gauss rule for the prior would converge slowly here, because a row
that only one component can explain contributes a fractional power of pi.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from lmmformula._arrays import Array
from lmmformula._runner import checkpoint
from lmmformula.likelihood.mixing.common import Clusters
from lmmformula.likelihood.mixing.powered.rules import Rule, beta_shapes

_ADDED = 0.5  # to each alpha, which keeps the centre where the integrand bends, however small it is
_EM_STEPS = 2
_NEWTON_STEPS = 3
_FIRST_SPACING = 1.7  # in standard deviations, for a relative error of about 0.01
_FINER = 1.45  # the ratio of one spacing to the next
_MOST_GRIDS = 8
_WIDEST = 0.8  # a logistic curve bends on this scale, however wide the posterior is
_EVEN_REACH = 3.0  # standard deviations within which the nodes are about evenly spaced
_LONGEST_REACH = 2.0
_NEGLIGIBLE = 1e-4  # a share of the tolerance, below which a node or a slice of nodes is dropped
_AT_ONCE = 1 << 19  # nodes


class Peak(NamedTuple):
    """Some clusters' posteriors of pi near their modes. The clusters are on the last axis."""

    pi: Array  # components
    counts: Array  # components: the weighted counts of the rows there
    x: Array  # breaks
    precision: Array  # breaks x breaks


def _derivatives(resp: Array, t: Array) -> Array:
    """Return d log(pi . h) / dx, as breaks x rows, from each row's responsibilities and its t."""
    return resp[:-1] - t * resp[::-1].cumsum(axis=0)[:0:-1]


def peak_of(h: Array, alpha: Array, clusters: Clusters, which: Array) -> Peak:
    """Return the posterior mode of the logits of the clusters `which`, and the curvature there.

    `alpha` has a column for each of them, and is raised by a half. A few steps of EM and then of
    Gauss-Newton find the mode, as nearly as placing nodes needs.
    """
    own = clusters.subset(which)
    h = h[:, clusters.rows(which)]
    alpha = alpha + _ADDED
    a, b = beta_shapes(alpha)

    def responsibilities(pi: Array) -> Array:
        """Return the rows' responsibilities under weights that need not sum to 1."""
        joint = h * np.repeat(pi, own.sizes, axis=1)
        return joint / joint.sum(axis=0)

    pi = alpha
    for _ in range(_EM_STEPS):
        pi = alpha + own.count(responsibilities(pi))
    x = np.log(np.divide(*beta_shapes(pi)))
    for _ in range(_NEWTON_STEPS):
        t = expit(x)
        pi = np.vstack([t, np.ones(len(which))])
        pi[1:] *= expit(-x).cumprod(axis=0)
        resp = responsibilities(pi)
        by_row = _derivatives(resp, np.repeat(t, own.sizes, axis=1))
        # The prior acts as alpha_k rows that can only have come from component k.
        by_label = np.array([_derivatives(one[:, None], t) for one in np.eye(len(h))])
        precision = np.array([own.count(each * by_row) for each in by_row])
        precision += np.einsum("kai,kbi,ki->abi", by_label, by_label, alpha)
        precision += 1e-6 * np.eye(len(x))[..., None]
        gradient = own.count(by_row) + a - (a + b) * t
        x = x + np.linalg.solve(precision.T, gradient.T[..., None])[..., 0].T.clip(-1.0, 1.0)
    return Peak(pi=pi, counts=own.count(resp), x=x, precision=precision)


@dataclass(frozen=True, kw_only=True)
class _Boxes:
    """Where the grids of the clusters `which` lie. The other arrays have those on a last axis."""

    which: Array
    alpha: Array  # components
    counts: Array  # components
    centre: Array  # breaks, as are the rest
    reach: Array
    step: Array  # in z
    low: Array  # the least z that matters
    high: Array

    @classmethod
    def of(cls, peak: Peak, alpha: Array, which: Array, depth: float) -> "_Boxes":
        """Return coarse grids that go on until the log posterior has surely fallen by `depth`."""
        given_others = np.diagonal(peak.precision).T ** -0.5
        sd = np.sqrt(np.diagonal(np.linalg.inv(peak.precision.T), axis1=1, axis2=2).T)
        reach = np.minimum(_EVEN_REACH * sd, _LONGEST_REACH)
        a, b = beta_shapes(alpha)
        body = 1.5 * np.sqrt(2 * depth) * sd
        return cls(
            which=which,
            alpha=alpha,
            counts=peak.counts,
            centre=peak.x,
            reach=reach,
            step=_FIRST_SPACING * np.minimum(given_others, _WIDEST) / reach,
            low=-np.arcsinh((body + depth / a) / reach),
            high=np.arcsinh((body + depth / b) / reach),
        )

    def take(self, at: Array) -> "_Boxes":
        """Return the boxes at these positions."""
        return _Boxes(**{name: values[..., at] for name, values in vars(self).items()})

    @property
    def first(self) -> Array:
        """Return the z of each axis's first node, in steps."""
        return np.ceil(self.low / self.step)

    @property
    def widths(self) -> Array:
        """Return the number of nodes along each axis, as floats, since it may be huge."""
        return np.floor(self.high / self.step) - self.first + 1

    def rule(self, clusters: Clusters) -> tuple[Rule, Array]:
        """Return the product rule, and each node's place along each axis, as breaks x nodes.

        The places of one break run through the first cluster's axis, then the second's, and so on.
        """
        widths = self.widths.astype(np.int64)
        sizes = widths.prod(axis=0)
        owners = np.repeat(np.arange(len(sizes)), sizes)
        number = np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners]
        places = np.empty((len(widths), len(owners)), np.int64)
        x = np.empty(places.shape)
        log_volume = np.zeros(len(owners))
        for s, width in enumerate(widths):
            on_axis, z = self._axis(s)
            number, place = np.divmod(number, width[owners])
            places[s] = place + (np.cumsum(width) - width)[owners]
            reach = self.reach[s, on_axis]
            x[s] = (self.centre[s, on_axis] + reach * np.sinh(z))[places[s]]
            log_volume += np.log(reach * np.cosh(z) * self.step[s, on_axis])[places[s]]
        rule = Rule(
            clusters=clusters,
            which=self.which,
            sizes=sizes,
            x=x,
            log_volume=log_volume,
            alpha=self.alpha,
            counts=self.counts,
        )
        return rule, places

    def _axis(self, s: int) -> tuple[Array, Array]:
        """Return the box and the z of every place along break s, one box after another."""
        width = self.widths[s].astype(np.int64)
        owners = np.repeat(np.arange(len(width)), width)
        place = np.arange(len(owners)) - (np.cumsum(width) - width)[owners]
        return owners, (self.first[s, owners] + place) * self.step[s, owners]

    def refined(self, places: Array, shares: Array, least: float) -> "_Boxes":
        """Return finer grids, cut back to the slices of this one that hold a share above `least`.

        `places` are as `rule` gives them, and `shares` are those of its nodes.
        """
        low = self.low.copy()
        high = self.high.copy()
        for s, along in enumerate(places):
            owners, z = self._axis(s)
            z = np.where(np.bincount(along, shares) > least, z, 0.0)
            starts = np.flatnonzero(np.diff(owners, prepend=-1))
            low[s] = np.maximum(low[s], np.minimum.reduceat(z, starts) - self.step[s])
            high[s] = np.minimum(high[s], np.maximum.reduceat(z, starts) + self.step[s])
        return replace(self, low=low, high=high, step=self.step / _FINER)


class Settled(NamedTuple):
    """A rule that agrees with the coarser one before it."""

    rule: Rule
    shares: Array  # of its nodes
    change: Array  # in each of its clusters' log-likelihoods, from that coarser rule


class Accuracy(NamedTuple):
    """What is asked of each cluster's grid."""

    tolerance: float  # between two grids in a row, in the log-likelihood
    nodes: int  # at most
    grids: int = 2  # at least


def settle(
    h: Array, alpha: Array, clusters: Clusters, which: Array, accuracy: Accuracy
) -> Iterator[Settled]:
    """Refine the grids of the clusters `which` until two in a row agree, and yield the finer.

    `alpha` is components x patterns. A cluster that would need too many nodes is not yielded.
    """
    if _EVEN_REACH ** (2 * (len(h) - 1)) > accuracy.nodes:  # even a normal peak needs more
        return
    own = alpha[:, clusters.pattern[which]]
    least = _NEGLIGIBLE * accuracy.tolerance
    boxes = _Boxes.of(peak_of(h, own, clusters, which), own, which, -np.log(least))
    pending = [(boxes, np.full(len(which), np.inf), 1)]
    while pending:
        checkpoint()
        boxes, before, number = pending.pop()
        sizes = boxes.widths.prod(axis=0)
        fits = np.flatnonzero(sizes <= accuracy.nodes)
        if not len(fits):
            continue
        now, later = np.split(fits, [np.searchsorted(np.cumsum(sizes[fits]), _AT_ONCE) + 1])
        pending.append((boxes.take(later), before[later], number))
        boxes = boxes.take(now)
        rule, places = boxes.rule(clusters)
        loglike, shares = rule.weigh(h)
        change = loglike - before[now]
        is_settled = (np.abs(change) < accuracy.tolerance) & (number >= accuracy.grids)
        if is_settled.any():
            kept = is_settled[rule.owners] & (shares > least)
            yield Settled(rule.keeping(kept), shares[kept], change[is_settled])
        if number < _MOST_GRIDS and not is_settled.all():
            finer = boxes.refined(places, shares, least).take(~is_settled)
            pending.append((finer, loglike[~is_settled], number + 1))
