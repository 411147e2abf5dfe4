"""The exact E-step by a recursion over label counts.

With the weights integrated out, a cluster depends on its labels only through their counts c:

    F[j + 1](c + e_k) += F[j](c) h_k(y_j) (alpha_k + c_k)

The likelihood is the sum of F[n] over (A)_n, where A is the total of alpha.
"""

from functools import lru_cache
from math import comb

import numpy as np

from lmmformula._arrays import Array, kernel
from lmmformula.posterior.common import Clusters, Posterior, finish_cluster


def cost(n: int, n_components: int) -> int:
    """The number of transitions in a cluster of n rows."""
    return n_components * comb(n - 1 + n_components, n_components)


@lru_cache(maxsize=32)
def _states(n: int, n_components: int) -> tuple[Array, Array, Array]:
    """Counts, successors and layer widths for clusters of up to n rows.

    A state is named by its first K - 1 counts, in order of their total, so every layer is a
    prefix of one table. The last count is stored less the layer's number.
    """
    free = n_components - 1
    # The running sums of the counts, sorted from the last, are in the order wanted; their rank
    # is a sum of binomial coefficients (the combinatorial number system).
    sums = np.arange(n + 1)[:, None]
    for _ in range(free - 1):
        repeats = sums[:, 0] + 1
        first = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        sums = np.column_stack([first, np.repeat(sums, repeats, axis=0)])
    counts = np.vstack([np.diff(sums, axis=1, prepend=0).T, -sums[:, -1]])
    gain = np.array([[comb(s + d, d) for s in range(n + 1)] for d in range(free)])
    successor = np.tile(np.arange(len(sums)), (n_components, 1))
    for d in range(free):
        successor[: d + 1] += gain[d, sums[:, d]]
    width = np.array([comb(j + free, free) for j in range(n + 1)])
    return counts.astype(np.int32, order="C"), successor.astype(np.uint32), width


@kernel
def _forward_backward(
    h: Array,  # components x rows
    alpha: Array,  # components x patterns
    bounds: Array,  # each cluster's first row, then the number of rows
    pattern: Array,  # each cluster's column of alpha
    which: Array,  # the clusters to work on
    counts: Array,  # components x states
    successor: Array,  # components x states: where a label leads
    width: Array,  # the number of states after each row
    loglike: Array,  # out: clusters
    resp: Array,  # out: components x rows
    score: Array,  # out: components x clusters
) -> None:
    k_max = h.shape[0]
    start = np.empty(len(width) + 1, np.int64)
    start[0] = 0
    for j in range(len(width)):
        start[j + 1] = start[j] + width[j]
    forward = np.empty(start[-1])
    scale = np.empty(len(width))
    after, before = np.empty(width[-1]), np.empty(width[-1])
    for i in which:
        first, n = bounds[i], bounds[i + 1] - bounds[i]
        forward[0], scale[0] = 1.0, 1.0
        log_sum, product = 0.0, 1.0
        for j in range(n):
            old, new = forward[start[j] :], forward[start[j + 1] :]
            for s in range(width[j + 1]):
                new[s] = 0.0
            total = 0.0
            for k in range(k_max):
                a, density = alpha[k, pattern[i]], h[k, first + j] * scale[j]
                shift = j if k == k_max - 1 else 0
                for s in range(width[j]):
                    term = old[s] * density * (a + (counts[k, s] + shift))
                    new[successor[k, s]] += term
                    total += term
            scale[j + 1] = 1.0 / total
            product *= total
            if not 1e-100 < product < 1e100:
                log_sum += np.log(product)
                product = 1.0
        loglike[i] = log_sum + np.log(product)
        for k in range(k_max):
            score[k, i] = 0.0
        for s in range(width[n]):
            after[s] = scale[n]
        for j in range(n - 1, -1, -1):
            old = forward[start[j] :]
            for s in range(width[j]):
                before[s] = 0.0
            for k in range(k_max):
                a, density = alpha[k, pattern[i]], h[k, first + j] * scale[j]
                shift = j if k == k_max - 1 else 0
                mass, slope = 0.0, 0.0
                for s in range(width[j]):
                    ahead = density * after[successor[k, s]]
                    term = ahead * (a + (counts[k, s] + shift))
                    before[s] += term
                    mass += old[s] * term
                    slope += old[s] * ahead
                resp[k, first + j] = mass
                score[k, i] += a * slope
            after, before = before, after
        finish_cluster(alpha, pattern[i], i, n, loglike, score)


def e_step(clusters: Clusters, which: Array, h: Array, alpha: Array, out: Posterior) -> None:
    """Write the exact posterior of the clusters `which` to `out`."""
    states = _states(int(clusters.sizes[which].max()), len(h))
    _forward_backward(h, alpha, clusters.bounds, clusters.pattern, which, *states, *out)
