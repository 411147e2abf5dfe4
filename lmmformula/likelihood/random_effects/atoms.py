"""A posterior of many weighted points or normals, merged into a few normals for each cluster."""

from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array, kernel
from lmmformula.likelihood.mixing.thinning import thin
from lmmformula.likelihood.random_effects.integrand import Integrand
from lmmformula.likelihood.random_effects.posteriors import LEAST_WEIGHT, Atoms

_MOST = 32  # atoms for each cluster
_FEWEST = 4
_IN_ALL = 400_000  # atoms for all the clusters, as far as those limits allow


class Merged(NamedTuple):
    """A few weighted normals, or atoms, for each cluster's random effects.

    The last two axes are clusters x atoms. An unused place has no weight.
    """

    weight: Array
    counts: Array  # components: the expected rows
    mean: Array  # columns, of the effects before their multiplier
    variance: Array  # columns x columns


@kernel
def _nearest(bounds: Array, weight: Array, mean: Array, most: int, out: Array) -> None:
    """Choose up to `most` centres among each cluster's points, and assign each point to one.

    `bounds` divide the points among the clusters, and `mean` is columns x points. Points of more
    `weight` are likelier to be centres. `out` gets the number of each point's centre, which in
    cluster i counts from i * `most`.
    """
    for i in range(len(bounds) - 1):
        first = bounds[i]
        n = bounds[i + 1] - bounds[i]
        claim = np.empty(n)
        boost = np.empty(n)
        least = np.empty(n)
        distance = np.empty(n)
        for s in range(n):
            # The root of the weight spreads the centres into the tails and the lesser modes.
            claim[s] = np.sqrt(weight[first + s])
            least[s] = np.inf
        thin(claim, n, most, 1e-9, 0.5, boost)
        atom = i * most
        own = out[first:]
        for centre in range(n):
            if boost[centre] == 0.0:
                continue
            for a in range(len(mean)):
                values = mean[a, first:]
                for s in range(n):
                    gap = values[s] - values[centre]
                    distance[s] = (distance[s] if a else 0.0) + gap * gap
            for s in range(n):
                if distance[s] < least[s] or s == centre:
                    least[s] = distance[s]
                    own[s] = atom
            atom += 1


def merge(
    integrand: Integrand,
    bounds: Array,
    weight: Array,
    counts: Array,
    u: Array,
    variance: Array | None = None,
) -> Merged:
    """Return each cluster's weighted points `u` merged into a few normals, keeping two moments.

    `bounds` divide the points among the clusters. Each has a `weight`, its expected label `counts`,
    and perhaps a `variance` of its own. The result describes the effects, factor @ u.
    """
    factor = integrand.factor
    q = len(u)
    m = len(bounds) - 1
    most = int(np.clip(_IN_ALL // len(integrand.clusters.sizes), _FEWEST, _MOST))
    most = 1 if len(weight) == m else most
    b = factor @ u
    weight = np.nan_to_num(weight)
    atom = np.repeat(most * np.arange(m), np.diff(bounds))
    _nearest(bounds, weight, b, most, atom)
    total = np.bincount(atom, weight, m * most)
    share = weight / np.maximum(total, 1e-300)[atom]

    def average(rows: Array) -> Array:
        """Return the weighted means of `rows` over each atom's points: rows x clusters x atoms."""
        sums = [np.bincount(atom, np.where(share > 0, share * row, 0.0), m * most) for row in rows]
        return np.reshape(sums, (len(rows), m, most))

    mean = average(b)
    away = b - mean.reshape(q, -1)[:, atom]
    spread = np.array([average(each * away) for each in away])
    if variance is not None:
        within = np.array([average(each) for each in variance])
        spread += np.einsum("ac,cdij,bd->abij", factor, within, factor, optimize=True)
    return Merged(total.reshape(m, most), average(counts), mean, spread)


def shared(integrand: Integrand, which: Array, parts: list[Merged]) -> Atoms:
    """Return the effects' posterior with the same atoms for every component, from merged `parts`.

    The parts run through the clusters `which`, and the result is in the clusters' own order. An
    atom's mass is its weight times the mean mixing weights given its counts.
    """
    used = [part.weight > 0 for part in parts]
    for each in used:
        each[:, 0] = True
    weight, counts, mean, variance = (
        np.concatenate([block[..., kept] for block, kept in zip(blocks, used, strict=True)], -1)
        for blocks in zip(*parts, strict=True)
    )
    sizes = np.concatenate([each.sum(axis=1) for each in used])
    log_alpha = integrand.log_alpha[:, np.repeat(integrand.clusters.pattern[which], sizes)]
    return Atoms(
        scale=integrand.scale,
        bounds=np.append(0, np.cumsum(sizes)),
        b=mean[None],
        variance=variance[None],
        mass=weight * integrand.mixing.posterior_pi(log_alpha, counts + 1e-300),
    ).take(np.argsort(which))


def by_component(integrand: Integrand, given: list[Merged], label: Array) -> Atoms:
    """Return the effects' posterior with separate atoms for each component.

    `given` holds the posterior given each component, and `label` the probability that a cluster has
    that component: components x clusters.
    """
    weight, _, mean, variance = map(np.array, zip(*given, strict=True))
    mass = weight * np.maximum(label, LEAST_WEIGHT)[..., None]
    return Atoms(
        scale=integrand.scale,
        bounds=weight.shape[2] * np.arange(weight.shape[1] + 1),
        b=mean.reshape(*mean.shape[:2], -1),
        variance=variance.reshape(*variance.shape[:3], -1),
        mass=mass.reshape(len(mass), -1),
    )
