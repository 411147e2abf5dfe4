"""Where each cluster's integral over a random intercept b is evaluated.

The posterior of b may be far narrower than its prior, and have a mode for each component. So the
rule is the trapezoid's, on an evenly spaced lattice of which only the nodes with weight are kept.
On a peak of standard deviation w, a spacing h has the relative error 2 exp(-2 pi^2 w^2 / h^2).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.components.regression import Regression
from lmmformula.likelihood.random_effects.integrand import IMPOSSIBLE, Integrand, Nodes

_EDGES = np.array([-8.0, -4.0, -1.5, 1.5, 4.0, 8.0])  # of the first stretches
_FURTHEST = 1e6  # they are extended to here where the data overrule the prior
_MOST_STRETCHES = 1500  # in one cluster; past it the error is larger, and is reported
_STRIDES = (2, 3, 4, 6, 8, 12)


@dataclass(frozen=True, kw_only=True)
class Lattice(Nodes):
    """Evenly spaced nodes for each cluster's random intercept, in order, perhaps with gaps."""

    steps: Array  # whole numbers: u is this times its cluster's spacing
    spacing: Array  # clusters

    @classmethod
    def of(cls, owners: Array, steps: Array, spacing: Array, shares: Array) -> "Lattice":
        """Return the trapezoid rule with nodes at `steps` times the `spacing` of their clusters.

        `owners` give each node's cluster, and `shares` its rough share of that cluster's integral.
        """
        return cls(
            owners=owners,
            u=(steps * spacing[owners])[None],
            log_weights=np.log(spacing)[owners],
            shares=shares,
            steps=steps,
            spacing=spacing,
        )

    def halved(self, clusters: Array) -> "Lattice":
        """Return the lattice with a new node after each old one, in the masked `clusters`.

        Their spacing is halved.
        """
        copies = 1 + clusters[self.owners]
        steps = np.repeat(self.steps * copies, copies)
        steps[np.cumsum(copies)[copies == 2] - 1] += 1
        # A new node lies between an old one and the next, and may be as heavy as either.
        shares = np.repeat(np.maximum(self.shares, np.append(self.shares[1:], 0.0)), copies)
        owners = np.repeat(self.owners, copies)
        spacing = self.spacing / (1 + clusters)
        return Lattice.of(owners, steps, spacing, shares)

    def disagreement(self, shares: Array, stride: int) -> Array:
        """Return each cluster's largest relative change in its integral, on every `stride`th node.

        The largest is over the offsets of that coarser rule. `shares` are the nodes' shares of the
        integral.
        """
        cell = self.owners * stride + self.steps % stride
        totals = np.bincount(cell, shares, len(self.spacing) * stride).reshape(-1, stride)
        return np.abs(stride * totals - 1).max(axis=1)


class _Stretches(NamedTuple):
    """Intervals of the clusters' intercepts, with the log integrand at their ends."""

    owners: Array
    low: Array
    high: Array
    at_low: Array
    at_high: Array

    def take(self, which: Array) -> "_Stretches":
        """Return only the intervals that `which`, an index or a mask, selects."""
        return _Stretches(*(part[which] for part in self))

    @staticmethod
    def join(*many: "_Stretches") -> "_Stretches":
        """Return the intervals of all of `many`, one set after another."""
        return _Stretches(*map(np.concatenate, zip(*many, strict=True)))

    def ceiling(self, precision: Array) -> Array:
        """Return an upper bound on the log integrand within each interval, from its end values.

        It holds if the downward curvature is at most the cluster's `precision`.
        """
        bow = precision[self.owners] * (self.high - self.low) ** 2 / 2
        rise = np.abs(self.at_high - self.at_low)
        return np.maximum(self.at_low, self.at_high) + np.maximum(bow - rise, 0) ** 2 / (4 * bow)


def _precision(integrand: Integrand) -> Array:
    """Return an upper bound on the curvature of each cluster's log integrand in its intercept.

    It is the prior's 1, plus each row's curvature at the centre of the component that fixes the
    intercept best.
    """

    def centres(kind: Regression, eta: Array) -> Array:
        """Return the linear predictors that would fit each row exactly, in the shape of `eta`."""
        return np.broadcast_to(kind.working, eta.shape)

    components = integrand.components
    at_centre = components.curvature(integrand.params, components.each(centres, integrand.eta))
    most = integrand.clusters.count((integrand.scale[:, None] ** 2 * at_centre).max(axis=0))
    return 1 + np.nan_to_num(most, posinf=0.0)


def _first_stretches(integrand: Integrand, depth: Array) -> tuple[_Stretches, Array]:
    """Return coarse intervals that cover each cluster's intercept, and its highest log integrand.

    They are extended outwards until the log integrand is `depth` below the highest value seen.
    """
    m = len(depth)
    owners = np.repeat(np.arange(m), len(_EDGES))
    b = np.tile(_EDGES, m)
    values = integrand.screen(owners, b[None])
    inner = np.flatnonzero(b < _EDGES[-1])
    best = values.reshape(m, -1).max(axis=1)
    found = [
        _Stretches(
            owners=owners[inner],
            low=b[inner],
            high=b[inner + 1],
            at_low=values[inner],
            at_high=values[inner + 1],
        )
    ]
    for side in (0, -1):
        which = np.arange(m)
        end = _EDGES[side]
        here = values.reshape(m, -1)[:, side]
        while (going := here > np.maximum(best - depth, IMPOSSIBLE)[which]).any():
            which = which[going]
            here = here[going]
            near = np.full(len(which), end)
            far = np.full(len(which), 2 * end)
            there = integrand.screen(which, far[None])
            ends = (near, far, here, there) if side else (far, near, there, here)
            found.append(_Stretches(which, *ends))
            best[which] = np.maximum(best[which], there)
            here = there if abs(end) < _FURTHEST else there - np.inf
            end = 2 * end
    return _Stretches.join(*found), best


def _stretches(integrand: Integrand, depth: Array, precision: Array) -> _Stretches:
    """Return the short intervals in which the log integrand may come within `depth` of its top.

    They are found by branch and bound, with `precision` as each cluster's bound on the curvature,
    and are sorted by cluster and position.
    """
    live, best = _first_stretches(integrand, depth)
    while True:
        floor = np.maximum(best - depth, IMPOSSIBLE)
        live = live.take(live.ceiling(precision) > floor[live.owners])
        is_wide = precision[live.owners] * (live.high - live.low) ** 2 > 9
        is_wide &= (np.bincount(live.owners, minlength=len(depth)) < _MOST_STRETCHES)[live.owners]
        if not is_wide.any():
            return live.take(np.lexsort([live.low, live.owners]))
        wide = live.take(is_wide)
        middle = (wide.low + wide.high) / 2
        values = integrand.screen(wide.owners, middle[None])
        np.maximum.at(best, wide.owners, values)
        halves = (
            wide._replace(high=middle, at_high=values),
            wide._replace(low=middle, at_low=values),
        )
        live = _Stretches.join(live.take(~is_wide), *halves)


def _lattice(live: _Stretches, spacing: Array) -> Lattice:
    """Return the lattice of the multiples of each cluster's `spacing` within its `live` intervals.

    The spacing is widened if there would be too many nodes. A cluster with none gets one at 0.
    """
    length = np.bincount(live.owners, live.high - live.low, len(spacing))
    spacing = np.maximum(spacing, length / (4 * _MOST_STRETCHES))
    first, last = (np.ceil(end / spacing[live.owners]).astype(int) for end in (live.low, live.high))
    counts = last - first
    owners = np.repeat(live.owners, counts)
    steps = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    empty = np.flatnonzero(np.bincount(owners, minlength=len(spacing)) == 0)
    at = np.searchsorted(owners, empty)
    owners = np.insert(owners, at, empty)
    steps = np.insert(steps, at, 0)
    return Lattice.of(owners, steps, spacing, np.empty(len(owners)))


def place(
    integrand: Integrand, tolerance: float, deeper: Array | float = 0.0
) -> tuple[Lattice, Array]:
    """Return nodes for each cluster's integral over its intercept, and a quick log integral.

    They are placed by the mixing's quick estimate of the integrand, for the relative error
    `tolerance`. Nodes are kept down to that tolerance, plus the estimate's error, plus `deeper`,
    all in log units.
    """
    margin = integrand.mixing.screen_error(len(integrand.scale), integrand.clusters)
    depth = margin + deeper - np.log(tolerance)
    precision = _precision(integrand)
    spacing = np.pi * np.sqrt(2 / np.log(2 / tolerance) / precision)
    if any(kind.normal_gram is None for kind in integrand.components.kinds):
        spacing /= 2  # other peaks are skewed or sharp, so the test below must decide
    fine = _lattice(_stretches(integrand, depth, precision), spacing)
    shares, estimate = fine.normalise(integrand.screen(fine.owners, fine.u) + fine.log_weights)

    # Most clusters' peaks are wider than the narrowest possible, and need only some of the nodes.
    stride = np.ones(len(depth), int)
    is_fine = np.ones(len(depth), bool)
    for wider in _STRIDES:
        is_fine &= fine.disagreement(shares, wider) < tolerance * np.exp(-margin / 3)
        stride[is_fine] = wider
    each = stride[fine.owners]
    floor = np.maximum.reduceat(shares, fine.bounds[:-1]) * np.exp(-depth)
    kept = (fine.steps % each == 0) & (shares >= floor[fine.owners])
    steps = (fine.steps // each)[kept]
    shares = (shares * each)[kept]
    return Lattice.of(fine.owners[kept], steps, fine.spacing * stride, shares), estimate
