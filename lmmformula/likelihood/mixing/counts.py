"""The exact E-step by a recursion over label counts.

With the weights integrated out, a cluster depends on its labels only through their counts c:

    F[j + 1](c + e_k) += F[j](c) h_k(y_j) (alpha_k + c_k)

The likelihood is the sum of F[n] over (A)_n, where A is the total of alpha.

Four clusters are taken at once. A shorter one is padded with rows that have the density 1 in every
component, which changes nothing. The processor's vector instructions then serve all four.
"""

from functools import lru_cache
from math import comb
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array, kernel
from lmmformula.likelihood.mixing.common import ClusterData, Clusters, Posterior, finish_cluster
from lmmformula.likelihood.mixing.fours import FOUR, get, put

_CACHED = 200_000  # states; more no longer stay near the processor


def cost(n: int, n_components: int) -> float:
    """Return the work of the count recursion for a cluster of n rows.

    The unit is the time of one transition between states, taken on its own.
    """
    states = min(comb(n - 1 + n_components, n_components), 10**30)
    return n_components * states * (0.4 if states <= _CACHED else 1.5)


class _States(NamedTuple):
    """The vectors of label counts that a cluster can pass through, and the moves between them."""

    counts: Array  # components x states
    successor: Array  # components x states: the state that a further label leads to
    width: Array  # the number of states after 0, 1, 2, ... rows
    start: Array  # the running total of `width`, from 0: where each row's layer is stored


@lru_cache(maxsize=32)
def _states(n: int, n_components: int) -> _States:
    """Return the table of label counts that clusters of up to n rows can reach, with its moves.

    A state is named by its first K - 1 counts, in order of their total, so the layer after each row
    is a prefix of one table. The last count is stored less the layer's number.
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
    return _States(
        counts=counts.astype(np.int32, order="C"),
        successor=successor.astype(np.uint32),
        width=width,
        start=np.append(0, np.cumsum(width)),
    )


@kernel
def _forward_backward(data: ClusterData, states: _States, out: Posterior) -> None:
    """Write the exact E-step of the clusters in `data` to `out`, by the count recursion.

    A forward pass over the `states` sums the labelings to give the likelihood. A backward pass
    gives the responsibilities and the score in log alpha. Four clusters are taken at once.
    """
    h, alpha, bounds, pattern, which = data
    counts, successor, width, start = states
    loglike, resp, score = out
    k_max = h.shape[0]
    forward = np.empty((start[-1], FOUR))
    backward = np.empty((2 * width[-1], FOUR))
    # Each row's densities, over the total of the layer that they lead from.
    density = np.empty((len(width) * k_max, FOUR))
    a = np.empty((k_max, FOUR))
    # The latest layer's total; the product of the totals; and the log of what has left that.
    sums = np.empty((3, FOUR))
    scores = np.empty((k_max, FOUR))
    own = np.empty(FOUR, np.int64)
    for at in range(0, len(which), FOUR):
        n = np.int64(0)  # a plain 0 would compile `finish_cluster` twice
        for lane in range(FOUR):
            i = own[lane] = which[min(at + lane, len(which) - 1)]
            n = max(n, bounds[i + 1] - bounds[i])
            forward[0, lane] = 1.0
            sums[0, lane] = 1.0
            sums[1, lane] = 1.0
            sums[2, lane] = 0.0
            for k in range(k_max):
                a[k, lane] = alpha[k, pattern[i]]
                scores[k, lane] = 0.0
        for j in range(n):
            old = start[j]
            new = start[j + 1]
            total = get(sums, 0) * 0.0
            for lane in range(FOUR):
                row = bounds[own[lane]] + j
                scale = 1.0 / sums[0, lane]
                for k in range(k_max):
                    value = h[k, row] if row < bounds[own[lane] + 1] else 1.0
                    density[j * k_max + k, lane] = value * scale
            for s in range(width[j + 1]):
                put(forward, new + s, 0.0)
            for k in range(k_max):
                prior = get(a, k) + (j if k == k_max - 1 else 0)
                here = get(density, j * k_max + k)
                for s in range(width[j]):
                    term = get(forward, old + s) * here * (prior + counts[k, s])
                    to = new + successor[k, s]
                    put(forward, to, get(forward, to) + term)
                    total = total + term
            put(sums, 0, total)
            for lane in range(FOUR):
                sums[1, lane] *= sums[0, lane]
                if j == n - 1 or not 1e-100 < sums[1, lane] < 1e100:
                    sums[2, lane] += np.log(sums[1, lane])
                    sums[1, lane] = 1.0
        for lane in range(FOUR):
            loglike[own[lane]] = sums[2, lane]
            sums[0, lane] = 1.0 / sums[0, lane]
        after = 0
        before = width[-1]
        for s in range(width[n]):
            put(backward, s, get(sums, 0))
        for j in range(n - 1, -1, -1):
            old = start[j]
            for s in range(width[j]):
                put(backward, before + s, 0.0)
            for k in range(k_max):
                prior = get(a, k) + (j if k == k_max - 1 else 0)
                here = get(density, j * k_max + k)
                mass = derivative = here * 0.0
                for s in range(width[j]):
                    ahead = here * get(backward, after + successor[k, s])
                    term = ahead * (prior + counts[k, s])
                    put(backward, before + s, get(backward, before + s) + term)
                    mass = mass + get(forward, old + s) * term
                    derivative = derivative + get(forward, old + s) * ahead
                put(scores, k, get(scores, k) + get(a, k) * derivative)
                put(sums, 0, mass)
                for lane in range(FOUR):
                    first = bounds[own[lane]]
                    last = bounds[own[lane] + 1]
                    if first + j < last:
                        resp[k, first + j] = sums[0, lane]
            after, before = before, after
        for lane in range(min(FOUR, len(which) - at)):
            for k in range(k_max):
                score[k, own[lane]] = scores[k, lane]
            finish_cluster(data, own[lane], n, out)


def e_step(clusters: Clusters, which: Array, h: Array, alpha: Array, out: Posterior) -> None:
    """Write the exact posterior of the clusters `which`, best sorted by size, to `out`."""
    states = _states(int(clusters.sizes[which].max()), len(h))
    _forward_backward(ClusterData.of(h, alpha, clusters, which), states, out)
