"""Posterior quantiles of the weights."""

import numpy as np
from scipy.special import betainc

from lmmformula._arrays import Array
from lmmformula.posterior import gibbs, lattice
from lmmformula.posterior.common import Clusters, Posterior, bounded_alpha, relative
from lmmformula.posterior.plan import is_large

_STATES = 512
_BURN, _SWEEPS = 200, 2000


def _count_distribution(
    h: Array, alpha: Array, clusters: Clusters, rng: np.random.Generator
) -> Array:
    """P(c_k = t | y) for t = 0..n, the clusters side by side (components x (rows + clusters))."""
    everyone, exceeds = np.arange(len(clusters.pattern)), np.zeros(h.shape)
    large, scratch = is_large(alpha, clusters, everyone), Posterior.empty(len(h), clusters)
    for part in lattice.chunks(clusters, everyone[~large], _STATES, len(h)):
        lattice.Lattice(h, alpha, clusters, part, _STATES, rng)(h, alpha, scratch, exceeds)
    for i in everyone[large]:
        counts = gibbs.sample_counts(h, alpha, clusters, np.array([i]), _BURN + _SWEEPS, rng)
        for k, drawn in enumerate(np.sort(counts[0, _BURN:], axis=0).T):
            at_most = np.searchsorted(drawn, np.arange(clusters.sizes[i]), side="right")
            exceeds[k, clusters.bounds[i] : clusters.bounds[i + 1]] = 1 - at_most / _SWEEPS
    at_least = np.insert(exceeds, clusters.bounds[:-1], 1.0, axis=1)
    return at_least - np.insert(exceeds, clusters.bounds[1:], 0.0, axis=1)


def weight_quantiles(
    logh: Array, log_alpha: Array, clusters: Clusters, levels: list[float], rng: np.random.Generator
) -> Array:
    """Quantiles (levels x components x clusters) of pi_k | y, a mixture of betas over c_k."""
    alpha, m = bounded_alpha(log_alpha), len(clusters.pattern)
    mass = _count_distribution(relative(logh)[0], alpha, clusters, rng)
    cluster = np.repeat(np.arange(m), clusters.sizes + 1)
    count = np.arange(len(cluster)) - (clusters.bounds[:-1] + np.arange(m))[cluster]
    out = np.empty((len(levels), len(logh), m))
    for k in range(len(logh)):
        used = mass[k] > 1e-9
        i, c, weight = cluster[used], count[used], mass[k, used]
        a = alpha[k, clusters.pattern[i]] + c
        b = np.delete(alpha, k, axis=0).sum(axis=0)[clusters.pattern[i]] + (clusters.sizes[i] - c)
        for at, level in enumerate(levels):
            low, high = np.zeros(m), np.ones(m)
            for _ in range(30):
                middle = (low + high) / 2
                reached = np.bincount(i, weight * betainc(a, b, middle[i]), m) >= level
                low, high = np.where(reached, low, middle), np.where(reached, middle, high)
            out[at, k] = low if level < 0.5 else high
    return out
