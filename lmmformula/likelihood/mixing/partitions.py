"""The exact E-step for small clusters, by a sum over the partitions of their rows.

The moments of the Dirichlet distribution give

    (A)_n L = sum over partitions, product over blocks B, of w(B),
    w(B) = (|B| - 1)! sum_k alpha_k prod_{j in B} h_k(y_j).

Over subsets this takes 3^n / 2 steps whatever K is, where the count recursion grows as n^K.
Clusters of one size are laid side by side in lanes, so that every loop vectorises.

So it is the quicker of the two for short panels with several components.
"""

import numpy as np

from lmmformula._arrays import Array, inner_kernel, kernel
from lmmformula.likelihood.mixing.common import ClusterData, Clusters, Posterior, finish_cluster

MAX_ROWS = 12
_LANES = 32


def cost(n: int, n_components: int, n_clusters: int) -> float:
    """Return the work of the sum over partitions, for each of `n_clusters` clusters of n rows.

    The unit is one transition of the count recursion. It is infinite above `MAX_ROWS`.
    """
    if n > MAX_ROWS:
        return np.inf
    return (3.0**n / 2 + 6 * n_components * 2.0**n) / 12 * max(8 / n_clusters, 1.0)


@inner_kernel
def _blocks(h: Array, alpha: Array, first: Array, pattern: Array, n: int, out: Array) -> None:
    """Write one component's alpha times the product of its densities `h`, for each subset of rows.

    ``out[B, lane]`` is for the subset with the bits B, of the n rows from ``first[lane]``, whose
    alpha is at ``pattern[lane]``. The last row of `out` is scratch.
    """
    lanes = len(first)
    density = out[len(out) - 1]
    for lane in range(lanes):
        out[0, lane] = alpha[pattern[lane]]
    for j in range(n):
        for lane in range(lanes):
            density[lane] = h[first[lane] + j]
        for block in range(1 << j):
            source = out[block]
            target = out[block + (1 << j)]
            for lane in range(lanes):
                target[lane] = source[lane] * density[lane]


@inner_kernel
def _sum_partitions(weight: Array, n: int, lanes: int, total: Array) -> None:
    """Write to `total` the sum over each subset's partitions of the product of blocks' `weight`.

    Both are indexed by the bits of a subset of n rows, and then by cluster, of which there are
    `lanes`. total[S] sums weight[B] total[S - B] over the blocks B that hold the last row of S.
    """
    for lane in range(lanes):
        total[0, lane] = 1.0
    for j in range(n):
        for rest in range(1 << j):
            target = total[rest + (1 << j)]
            for lane in range(lanes):
                target[lane] = weight[rest + (1 << j), lane]
            others = rest
            while others:
                block = np.uint64(rest - others + (1 << j))
                for lane in range(lanes):
                    target[lane] += weight[block, lane] * total[np.uint64(others), lane]
                others = (others - 1) & rest


@inner_kernel
def _e_step(data: ClusterData, which: Array, n: int, out: Posterior) -> None:
    """Write the exact E-step to `out` for the clusters `which`, which all have n rows.

    It sums over the partitions of their rows, many clusters side by side.
    """
    h, alpha, bounds, pattern, _ = data
    loglike, resp, score = out
    size = 1 << n
    orders = np.empty(size)  # (|B| - 1)!
    for block in range(size):
        factorial = 1.0
        members = 0
        rest = block
        while rest:
            factorial *= max(members, 1)
            members += 1
            rest &= rest - 1
        orders[block] = factorial if block else 0.0
    product = np.empty((size + 1, _LANES))
    weight = np.empty((size, _LANES))
    total = np.empty((size, _LANES))
    mass = np.empty(_LANES)
    scale = np.empty(_LANES)
    firsts = np.empty(_LANES, np.int64)
    patterns = np.empty(_LANES, np.int64)
    for at in range(0, len(which), _LANES):
        lanes = min(_LANES, len(which) - at)
        for lane in range(lanes):
            firsts[lane] = bounds[which[at + lane]]
            patterns[lane] = pattern[which[at + lane]]
        for k in range(h.shape[0]):
            _blocks(h[k], alpha[k], firsts[:lanes], patterns, n, product)
            for block in range(size):
                for lane in range(lanes):
                    so_far = weight[block, lane] if k else 0.0
                    weight[block, lane] = so_far + orders[block] * product[block, lane]
        _sum_partitions(weight, n, lanes, total)
        for lane in range(lanes):
            scale[lane] = 1.0 / total[size - 1, lane]
        for block in range(size):
            rest_total = total[size - 1 - block]
            for lane in range(lanes):
                weight[block, lane] = orders[block] * rest_total[lane] * scale[lane]
        for k in range(h.shape[0]):
            # P(B is a block, of component k), then summed over the blocks that hold each row.
            _blocks(h[k], alpha[k], firsts[:lanes], patterns, n, product)
            for block in range(size):
                for lane in range(lanes):
                    product[block, lane] *= weight[block, lane]
            for j in range(n - 1, -1, -1):
                for lane in range(lanes):
                    mass[lane] = 0.0
                for block in range(1 << j):
                    lower = product[block]
                    upper = product[block + (1 << j)]
                    for lane in range(lanes):
                        mass[lane] += upper[lane]
                        lower[lane] += upper[lane]
                for lane in range(lanes):
                    resp[k, firsts[lane] + j] = mass[lane]
            for lane in range(lanes):
                score[k, which[at + lane]] = product[0, lane]
        for lane in range(lanes):
            i = which[at + lane]
            loglike[i] = np.log(total[size - 1, lane])
            finish_cluster(data, i, n, out)


@kernel
def _by_size(data: ClusterData, out: Posterior) -> None:
    """Write the exact E-step of the clusters in `data` to `out`, by the sum over partitions.

    Each run of consecutive clusters of one size is taken together.
    """
    bounds = data.bounds
    which = data.which
    first = 0
    for at in range(1, len(which) + 1):
        n = bounds[which[first] + 1] - bounds[which[first]]
        if at == len(which) or bounds[which[at] + 1] - bounds[which[at]] != n:
            _e_step(data, which[first:at], n, out)
            first = at


def e_step(clusters: Clusters, which: Array, h: Array, alpha: Array, out: Posterior) -> None:
    """Write the exact posterior of the clusters `which`, best sorted by size, to `out`."""
    _by_size(ClusterData.of(h, alpha, clusters, which), out)
