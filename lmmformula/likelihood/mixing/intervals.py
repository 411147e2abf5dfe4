"""Posterior quantiles of the weights."""

from functools import partial

import numpy as np
from scipy.special import betainc

from lmmformula._arrays import Array
from lmmformula._roots import first_root
from lmmformula.likelihood.mixing import gibbs, thinning
from lmmformula.likelihood.mixing.common import Clusters, Posterior, bounded_alpha, relative
from lmmformula.likelihood.mixing.plan import is_large

_LEAST = 1e-9  # a smaller weight is given as 0
_STATES = 512
_BURN = 200
_SWEEPS = 2000


def count_distribution(
    logh: Array, log_alpha: Array, clusters: Clusters, rng: np.random.Generator
) -> Array:
    """Return the posterior probability that a cluster has t rows of each label, for t = 0 to n.

    The clusters lie side by side, so the result is components x (rows + clusters).
    """
    h = relative(logh)[0]
    alpha = bounded_alpha(log_alpha)
    everyone = np.arange(len(clusters.pattern))
    exceeds = np.zeros(h.shape)
    large = is_large(alpha, clusters, everyone)
    scratch = Posterior.empty(len(h), clusters)
    for part in thinning.chunks(clusters, everyone[~large], _STATES, len(h)):
        thinning.ThinnedCounts(h, alpha, clusters, part, _STATES, rng)(h, alpha, scratch, exceeds)
    for i in everyone[large]:
        counts = gibbs.sample_counts(h, alpha, clusters, np.array([i]), _BURN + _SWEEPS, rng)
        for k, drawn in enumerate(np.sort(counts[0, _BURN:], axis=0).T):
            at_most = np.searchsorted(drawn, np.arange(clusters.sizes[i]), side="right")
            exceeds[k, clusters.bounds[i] : clusters.bounds[i + 1]] = 1 - at_most / _SWEEPS
    at_least = np.insert(exceeds, clusters.bounds[:-1], 1.0, axis=1)
    return at_least - np.insert(exceeds, clusters.bounds[1:], 0.0, axis=1)


def _beta_mixture_miss(
    level: float, cluster: Array, mass: Array, a: Array, b: Array, m: int, pi: Array, which: Array
) -> Array:
    """Return the cdf of a mixture of betas at `pi`, less `level`, for the clusters `which` of m.

    Each term of the mixtures has its `cluster`, its probability `mass`, and its parameters `a` and
    `b`. The root in `pi` is the quantile.
    """
    points = np.full(m, np.nan)
    points[which] = pi
    wanted = ~np.isnan(points[cluster])
    terms = mass[wanted] * betainc(a[wanted], b[wanted], points[cluster[wanted]])
    return np.bincount(cluster[wanted], terms, m)[which] - level


def weight_quantiles(
    mass: Array, log_alpha: Array, clusters: Clusters, levels: list[float]
) -> Array:
    """Return posterior quantiles of the weights: `levels` x components x clusters.

    Given its label's count, a weight has a beta distribution. `mass` is the posterior of those
    counts, as `count_distribution` gives it.
    """
    alpha = bounded_alpha(log_alpha)
    m = len(clusters.pattern)
    cluster = np.repeat(np.arange(m), clusters.sizes + 1)
    count = np.arange(len(cluster)) - (clusters.bounds[:-1] + np.arange(m))[cluster]
    out = np.empty((len(levels), len(mass), m))
    for k in range(len(mass)):
        used = mass[k] > 1e-9
        i = cluster[used]
        c = count[used]
        probability = mass[k, used]
        a = alpha[k, clusters.pattern[i]] + c
        b = np.delete(alpha, k, axis=0).sum(axis=0)[clusters.pattern[i]] + (clusters.sizes[i] - c)
        for at, level in enumerate(levels):
            miss = partial(_beta_mixture_miss, level, i, probability, a, b, m)
            out[at, k] = first_root(miss, np.full(m, _LEAST), np.ones(m), tolerance=1e-9)
    return np.where(out > _LEAST, out, 0.0)
