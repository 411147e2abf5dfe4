"""The paper's Gibbs sampler of labels and weights in turn, in double precision.

It serves the paper's algorithm, centres the importance sampling of large clusters, and draws each
group's weights after the fit. The search has sweeps of its own.
"""

from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array, inner_kernel, kernel
from lmmformula.likelihood.mixing.common import ClusterData, Clusters

# One step of a chain takes a sweep for every two rows, within these limits.
_FEWEST_SWEEPS = 2
_MOST_SWEEPS = 64


class _Workspace(NamedTuple):
    """Working arrays for the Gibbs sampler, which serve one cluster at a time."""

    alpha: Array  # components: the cluster's Dirichlet parameters
    counts: Array  # components: its rows with each label
    odds: Array  # components: its weights, or the odds of a move, not normalised
    density: Array  # its rows: the mixture density under `odds`
    gap: Array  # its rows: what is left of the uniform draw that picks each label


@inner_kernel
def _move_block(
    h: Array, first: int, labels: Array, workspace: _Workspace, rng: np.random.Generator
) -> None:
    """Redraw together the label of all of a cluster's rows that share a random row's label.

    The Gibbs choice is among that component and those not in use. Where alpha is small, a cluster
    cannot pass between components one row at a time. The cluster's rows begin at column `first` of
    the densities `h`. Its `labels`, and the counts in `workspace`, are updated in place.
    """
    alpha, counts, odds, _, _ = workspace
    old = labels[np.int64(rng.random() * len(labels))]
    k_max = len(alpha)
    free = 0
    for k in range(k_max):
        odds[k] = 1.0 if counts[k] == 0.0 or k == old else 0.0
        free += counts[k] == 0.0
    if free == 0:
        return
    seen = 0.0
    scale = 1.0
    total = 1.0
    for j in range(len(labels)):
        if labels[j] == old:
            total = 0.0
            for k in range(k_max):
                odds[k] *= h[k, first + j] * (alpha[k] + seen) * scale
                total += odds[k]
            seen += 1.0
            scale = 1.0
            if not 1e-20 < total < 1e20:
                scale = 1.0 / total
    target = rng.random() * total
    running = 0.0
    new = 0
    for k in range(k_max - 1):
        running += odds[k]
        new += running <= target
    if new != old and odds[new] > 0.0:
        for j in range(len(labels)):
            if labels[j] == old:
                labels[j] = new
        counts[new] = counts[old]
        counts[old] = 0.0


@inner_kernel
def _draw_rows(h: Array, first: int, labels: Array, workspace: _Workspace, key: int) -> None:
    """Draw each of a cluster's `labels` in place, with odds of its weight times its density `h`.

    The weights are the `odds` of `workspace`, whose counts are updated. The rows begin at column
    `first` of `h`, and their uniform draws are hashes of `key`.
    """
    _, counts, pi, total, gap = workspace
    n = len(labels)
    for j in range(n):
        total[j] = 0.0
    for k in range(len(pi)):
        row = h[k, first:]
        weight = pi[k]
        for j in range(n):
            total[j] += weight * row[j]
    for j in range(n):
        # SplitMix64 (Steele, Lea and Flood): each row's uniform is a hash of its position.
        x = np.uint64(key + j) * np.uint64(0x9E3779B97F4A7C15)
        x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        gap[j] = total[j] * (np.int32(x >> np.uint64(33)) + 0.5) / 2.0**31
        labels[j] = 0
    left = n
    for k in range(len(pi) - 1):
        row = h[k, first:]
        weight = pi[k]
        beyond = 0
        for j in range(n):
            gap[j] -= weight * row[j]
            labels[j] += gap[j] > 0.0
            beyond += gap[j] > 0.0
        counts[k] = left - beyond
        left = beyond
    counts[-1] = left


@kernel
def _sweeps(
    data: ClusterData, workspace: _Workspace, rng: np.random.Generator, labels: Array, trace: Array
) -> None:
    """Run the Gibbs sampler of weights and labels in turn, for the clusters of `data`.

    `labels`, one for each row of the data, are advanced in place. The label counts after each sweep
    are written to `trace`, which is clusters x sweeps x components and sets the number of sweeps.
    """
    h, alpha, bounds, pattern, which = data
    own_alpha, counts, odds, _, _ = workspace
    k_max = len(h)
    for at in range(len(which)):
        first = bounds[which[at]]
        own = labels[first : bounds[which[at] + 1]]
        for k in range(k_max):
            own_alpha[k] = alpha[k, pattern[which[at]]]
            counts[k] = 0.0
        for j in range(len(own)):
            counts[own[j]] += 1.0
        for sweep in range(trace.shape[1]):
            if sweep % 16 == 0:
                _move_block(h, first, own, workspace, rng)
            for k in range(k_max):
                odds[k] = rng.standard_gamma(own_alpha[k] + counts[k]) + 1e-150
            _draw_rows(h, first, own, workspace, np.int64(rng.random() * 2.0**53))
            for k in range(k_max):
                trace[at, sweep, k] = counts[k]


def _advance(data: ClusterData, labels: Array, sweeps: int, rng: np.random.Generator) -> Array:
    """Advance `labels` in place by so many Gibbs sweeps, in the clusters of `data`.

    Returns the label counts after each sweep: clusters x sweeps x components.
    """
    k = len(data.h)
    longest = (data.bounds[data.which + 1] - data.bounds[data.which]).max(initial=0)
    workspace = _Workspace(*np.empty((3, k)), *np.empty((2, longest)))
    trace = np.empty((len(data.which), sweeps, k))
    _sweeps(data, workspace, rng, labels, trace)
    return trace


def sample_counts(
    h: Array,
    alpha: Array,
    clusters: Clusters,
    which: Array,
    sweeps: int,
    rng: np.random.Generator,
    lean: Array | float = 1.0,
) -> Array:
    """Return the label counts after each Gibbs sweep: the clusters `which` x sweeps x components.

    The chain begins at the label that gives each row the highest density `h` times `lean`, which is
    a number or components x those clusters' rows.
    """
    labels = np.zeros(h.shape[1], np.uint8)
    rows = clusters.rows(which)
    labels[rows] = (h[:, rows] * lean).argmax(axis=0)
    return _advance(ClusterData.of(h, alpha, clusters, which), labels, sweeps, rng)


def relabel(
    labels: Array, h: Array, alpha: Array, clusters: Clusters, rng: np.random.Generator
) -> Array:
    """Return the rows' labels after some Gibbs sweeps of weights and labels, from `labels`.

    A larger cluster gets more sweeps, since its weights move less in each.
    """
    labels = labels.astype(np.uint8)
    sizes = clusters.sizes
    sweeps = np.clip(2 ** np.log2(sizes).astype(int) // 2, _FEWEST_SWEEPS, _MOST_SWEEPS)
    for count in np.unique(sweeps):
        which = np.flatnonzero(sweeps == count)
        _advance(ClusterData.of(h, alpha, clusters, which), labels, count, rng)
    return labels


@kernel
def _paper_sweeps(
    data: ClusterData,
    draws: int,
    rng: np.random.Generator,
    pi: Array,
    resp: Array,
    mean_log_pi: Array,
) -> None:
    """Run `draws` sweeps of the paper's Gibbs sampler in each cluster of `data`.

    A sweep draws the labels given the weights `pi`, and then `pi` in place given the labels. The
    means of the labels' indicators and of log pi are added to `resp` and `mean_log_pi`.
    """
    h, alpha, bounds, pattern, which = data
    k_max = h.shape[0]
    shape = np.empty(k_max)
    log_gamma = np.empty(k_max)
    for i in which:
        for _ in range(draws):
            for k in range(k_max):
                shape[k] = alpha[k, pattern[i]]
            for j in range(bounds[i], bounds[i + 1]):
                total = 0.0
                for k in range(k_max):
                    total += pi[k, i] * h[k, j]
                target = rng.random() * total
                running = 0.0
                label = 0
                for k in range(k_max - 1):
                    running += pi[k, i] * h[k, j]
                    label += running <= target
                shape[label] += 1.0
                resp[label, j] += 1.0 / draws
            top = -np.inf
            total = 0.0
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
    """Return Monte Carlo estimates of the responsibilities and of E[log pi], by equation (6).

    They average `draws` Gibbs sweeps of labels and weights in turn, given the densities `h`. The
    chain begins at `pi`, components x clusters, which is advanced in place.
    """
    resp = np.zeros(h.shape)
    mean_log_pi = np.zeros(pi.shape)
    data = ClusterData.of(h, alpha, clusters, np.arange(len(clusters.pattern)))
    _paper_sweeps(data, draws, rng, pi, resp, mean_log_pi)
    return resp, mean_log_pi
