"""The paper's Gibbs sampler of labels and weights in turn, in double precision.

It serves the paper's algorithm, centres the importance sampling of large clusters, and draws each
group's weights after the fit. The search has sweeps of its own.
"""

import numpy as np

from lmmformula._arrays import Array, kernel
from lmmformula.likelihood.mixing.common import Clusters

_FEWEST_SWEEPS, _MOST_SWEEPS = 2, 64  # in one step of a chain, which takes one for every two rows


@kernel
def _move_block(
    h: Array,  # components x rows
    alpha: Array,  # components
    first: int,
    last: int,
    labels: Array,  # rows
    counts: Array,  # components
    odds: Array,  # scratch: components
    rng: np.random.Generator,
) -> None:
    """Redraw the component of all rows that share a label, among the components not in use.

    Where alpha is small, a cluster cannot pass between components one row at a time.
    """
    old = labels[first + int(rng.random() * (last - first))]
    k_max, free = len(alpha), 0
    for k in range(k_max):
        odds[k] = 1.0 if counts[k] == 0.0 or k == old else 0.0
        free += counts[k] == 0.0
    if free == 0:
        return
    seen, scale, total = 0.0, 1.0, 1.0
    for j in range(first, last):
        if labels[j] == old:
            total = 0.0
            for k in range(k_max):
                odds[k] *= h[k, j] * (alpha[k] + seen) * scale
                total += odds[k]
            seen += 1.0
            scale = 1.0
            if not 1e-20 < total < 1e20:
                scale = 1.0 / total
    target, running, new = rng.random() * total, 0.0, 0
    for k in range(k_max - 1):
        running += odds[k]
        new += running <= target
    if new != old and odds[new] > 0.0:
        for j in range(first, last):
            if labels[j] == old:
                labels[j] = new
        counts[new], counts[old] = counts[old], 0.0


@kernel
def _draw_rows(
    h: Array, first: int, pi: Array, key: int, z: Array, total: Array, gap: Array, counts: Array
) -> None:
    """Draw the labels `z` of the rows from `first` given unnormalised weights; leave `total`."""
    n = len(z)
    for j in range(n):
        total[j] = 0.0
    for k in range(len(pi)):
        row, weight = h[k, first:], pi[k]
        for j in range(n):
            total[j] += weight * row[j]
    for j in range(n):
        # SplitMix64 (Steele, Lea and Flood): each row's uniform is a hash of its position.
        x = np.uint64(key + j) * np.uint64(0x9E3779B97F4A7C15)
        x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        gap[j], z[j] = total[j] * (np.int32(x >> np.uint64(33)) + 0.5) / 2**31, 0
    left = n
    for k in range(len(pi) - 1):
        row, weight, beyond = h[k, first:], pi[k], 0
        for j in range(n):
            gap[j] -= weight * row[j]
            z[j] += gap[j] > 0.0
            beyond += gap[j] > 0.0
        counts[k], left = left - beyond, beyond
    counts[-1] = left


@kernel
def _sweeps(
    h: Array,  # components x rows
    alpha: Array,  # components x patterns
    bounds: Array,  # each cluster's first row, then the number of rows
    pattern: Array,  # each cluster's column of alpha
    which: Array,  # the clusters to work on
    longest: int,
    rng: np.random.Generator,
    labels: Array,  # rows
    trace: Array,  # out: which x sweeps x components, the counts of the labels
) -> None:
    k_max = len(h)
    a, counts, odds = np.empty(k_max), np.empty(k_max), np.empty(k_max)
    totals, gaps = np.empty(longest), np.empty(longest)
    for at in range(len(which)):
        first, last = bounds[which[at]], bounds[which[at] + 1]
        for k in range(k_max):
            a[k], counts[k] = alpha[k, pattern[which[at]]], 0.0
        for j in range(first, last):
            counts[labels[j]] += 1.0
        for sweep in range(trace.shape[1]):
            if sweep % 16 == 0:
                _move_block(h, a, first, last, labels, counts, odds, rng)
            for k in range(k_max):
                odds[k] = rng.standard_gamma(a[k] + counts[k]) + 1e-150
            key = np.int64(rng.random() * 2**53)
            _draw_rows(h, first, odds, key, labels[first:last], totals, gaps, counts)
            for k in range(k_max):
                trace[at, sweep, k] = counts[k]


def sample_counts(
    h: Array,
    alpha: Array,
    clusters: Clusters,
    which: Array,
    sweeps: int,
    rng: np.random.Generator,
    lean: Array | float = 1.0,
) -> Array:
    """Label counts (clusters x sweeps x components) of a chain begun at each row's best label.

    `lean` (components x the rows of `which`) tilts that beginning.
    """
    labels, rows = np.zeros(h.shape[1], np.uint8), clusters.rows(which)
    labels[rows] = (h[:, rows] * lean).argmax(axis=0)
    trace = np.empty((len(which), sweeps, len(h)))
    where = (clusters.bounds, clusters.pattern, which, clusters.sizes.max())
    _sweeps(h, alpha, *where, rng, labels, trace)
    return trace


def relabel(
    labels: Array, h: Array, alpha: Array, clusters: Clusters, rng: np.random.Generator
) -> Array:
    """The labels some sweeps later. A larger cluster gets more, since its weights move less."""
    labels, sizes = labels.astype(np.uint8), clusters.sizes
    sweeps = np.clip(2 ** np.log2(sizes).astype(int) // 2, _FEWEST_SWEEPS, _MOST_SWEEPS)
    for count in np.unique(sweeps):
        which = np.flatnonzero(sweeps == count)
        trace = np.empty((len(which), count, len(h)))
        _sweeps(h, alpha, clusters.bounds, clusters.pattern, which, sizes.max(), rng, labels, trace)
    return labels


@kernel
def _paper_sweeps(
    h: Array,  # components x rows
    alpha: Array,  # components x patterns
    bounds: Array,  # each cluster's first row, then the number of rows
    pattern: Array,  # each cluster's column of alpha
    draws: int,
    rng: np.random.Generator,
    pi: Array,  # components x clusters
    resp: Array,  # out: components x rows
    mean_log_pi: Array,  # out: components x clusters
) -> None:
    k_max = h.shape[0]
    shape, log_gamma = np.empty(k_max), np.empty(k_max)
    for i in range(len(pattern)):
        for _ in range(draws):
            for k in range(k_max):
                shape[k] = alpha[k, pattern[i]]
            for j in range(bounds[i], bounds[i + 1]):
                total = 0.0
                for k in range(k_max):
                    total += pi[k, i] * h[k, j]
                target, running, label = rng.random() * total, 0.0, 0
                for k in range(k_max - 1):
                    running += pi[k, i] * h[k, j]
                    label += running <= target
                shape[label] += 1.0
                resp[label, j] += 1.0 / draws
            top, total = -np.inf, 0.0
            for k in range(k_max):
                log_gamma[k] = np.log(rng.standard_gamma(shape[k] + 1.0))
                log_gamma[k] -= rng.standard_exponential() / shape[k]
                top = max(top, log_gamma[k])
            for k in range(k_max):
                pi[k, i] = np.exp(max(log_gamma[k] - top, -300.0))
                total += pi[k, i]
            top += np.log(total)
            for k in range(k_max):
                pi[k, i] /= total
                mean_log_pi[k, i] += (log_gamma[k] - top) / draws


def paper_e_step(
    h: Array, alpha: Array, clusters: Clusters, pi: Array, draws: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The paper's equation (6), labels and weights in turn: E[z] and E[log pi]. Advances `pi`."""
    resp, mean_log_pi = np.zeros(h.shape), np.zeros(pi.shape)
    _paper_sweeps(h, alpha, clusters.bounds, clusters.pattern, draws, rng, pi, resp, mean_log_pi)
    return resp, mean_log_pi
