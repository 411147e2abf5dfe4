"""Gibbs sampling of the labels, with the weights integrated out."""

import numpy as np

from lmmformula._arrays import Array, kernel
from lmmformula.posterior.common import Clusters


@kernel
def _move_block(
    h: Array, alpha: Array, first: int, last: int, labels: Array, counts: Array, odds: Array,
    rng: np.random.Generator,
) -> None:  # fmt: skip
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
def _sweeps(
    h: Array,
    alpha: Array,
    bounds: Array,
    pattern: Array,
    which: Array,
    sweeps: int,
    rng: np.random.Generator,
    labels: Array,
    resp: Array,
    tables: Array,
    trace: Array,
) -> None:
    k_max = h.shape[1]
    a, counts, odds = np.empty(k_max), np.empty(k_max), np.empty(k_max)
    for b in range(h.shape[0]):
        density, z, share = h[b], labels[b], resp[b]
        for at in range(len(which)):
            i = which[at]
            first, last = np.uint64(bounds[i]), np.uint64(bounds[i + 1])
            for k in range(k_max):
                a[k], counts[k] = alpha[b, k, pattern[i]], 0.0
            for j in range(first, last):
                counts[z[j]] += 1.0
            for sweep in range(sweeps):
                if last - first > 1:
                    _move_block(density, a, bounds[i], bounds[i + 1], z, counts, odds, rng)
                for j in range(first, last):
                    counts[z[j]] -= 1.0
                    total = 0.0
                    for k in range(k_max):
                        odds[k] = density[k, j] * (a[k] + counts[k])
                        total += odds[k]
                    target, running, new = rng.random() * total, 0.0, 0
                    for k in range(k_max - 1):
                        running += odds[k]
                        new += running <= target
                    z[j] = new
                    counts[z[j]] += 1.0
                    if resp.size:
                        scale = 1.0 / (total * sweeps)
                        for k in range(k_max):
                            share[k, j] = odds[k] * scale + (share[k, j] if sweep else 0.0)
                if trace.size:
                    for k in range(k_max):
                        trace[at, sweep, k] = counts[k]
            if resp.size:
                for k in range(k_max):
                    tables[b, k, i] = 0.0
                for j in range(first, last):
                    counts[z[j]] -= 1.0
                    tables[b, z[j], i] += a[z[j]] / (a[z[j]] + counts[z[j]])


def e_step(
    h: Array, alpha: Array, clusters: Clusters, labels: Array, sweeps: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Advance a batch of chains (`labels`, in place) and return responsibilities and tables.

    Responsibilities average the conditional probabilities. Tables, sum_{t < c_k} alpha_k /
    (alpha_k + t), are the statistic that the Dirichlet-multinomial M-step needs.
    """
    m = len(clusters.pattern)
    resp, tables = np.empty(h.shape), np.empty((*h.shape[:2], m))
    where = (clusters.bounds, clusters.pattern, np.arange(m))
    _sweeps(h, alpha, *where, sweeps, rng, labels, resp, tables, np.empty((0, 0, 0)))
    return resp, tables


def sample_counts(
    h: Array, alpha: Array, clusters: Clusters, which: Array, sweeps: int, rng: np.random.Generator
) -> Array:
    """Label counts (clusters x sweeps x components) of a chain begun at each row's best label."""
    labels = np.zeros((1, h.shape[1]), np.uint8)
    rows = clusters.rows(which)
    labels[0, rows] = h[:, rows].argmax(axis=0)
    trace, nothing = np.empty((len(which), sweeps, len(h))), np.empty((1, 0, 0))
    where = (clusters.bounds, clusters.pattern, which)
    _sweeps(h[None], alpha[None], *where, sweeps, rng, labels, nothing, nothing, trace)
    return trace


@kernel
def _paper_sweeps(
    h: Array, alpha: Array, bounds: Array, pattern: Array, draws: int, rng: np.random.Generator,
    pi: Array, resp: Array, mean_log_pi: Array,
) -> None:  # fmt: skip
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
    """The paper's sampler of labels and weights in turn: E[z] and E[log pi]. Advances `pi`."""
    resp, mean_log_pi = np.zeros(h.shape), np.zeros(pi.shape)
    _paper_sweeps(h, alpha, clusters.bounds, clusters.pattern, draws, rng, pi, resp, mean_log_pi)
    return resp, mean_log_pi
