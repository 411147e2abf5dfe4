"""The score and information in gamma, from which every M-step for the weights is made."""

import numpy as np

from lmmformula._arrays import Array, kernel
from lmmformula.posterior.common import Clusters


@kernel
def _moments(
    tables: Array,  # starts x components x clusters
    alpha: Array,  # starts x components x patterns
    bounds: Array,
    pattern: Array,
    w: Array,  # terms x patterns
    dirichlet: bool,
    score: Array,
    information: Array,
) -> None:
    """Score and information in gamma of sum_k T_k log alpha_k - log (A)_n, given tables T.

    At either limit of alpha this is a multinomial logit on the tables.
    """
    k_max, q, patterns = alpha.shape[1], w.shape[0], w.shape[1]
    first, second, total = np.empty(patterns), np.empty(patterns), np.empty(patterns)
    seen, lever = np.empty((k_max, patterns)), np.empty((k_max * q, patterns))
    for b in range(len(tables)):
        for u in range(patterns):
            first[u] = second[u] = total[u] = 0.0
            for k in range(k_max):
                total[u] += alpha[b, k, u]
                seen[k, u] = 0.0
        for i in range(len(pattern)):
            u, one, two = pattern[i], 0.0, 0.0
            for k in range(k_max):
                seen[k, u] += tables[b, k, i]
                one += tables[b, k, i]
            two = one
            if dirichlet:
                one = two = 0.0
                for t in range(bounds[i + 1] - bounds[i]):
                    share = total[u] / (total[u] + t)
                    one += share
                    two += share * share
            first[u] += one
            second[u] += two
        for row in range(k_max * q):
            k, slope = row // q, 0.0
            for u in range(patterns):
                lever[row, u] = alpha[b, k, u] / total[u] * w[row % q, u]
                slope += seen[k, u] * w[row % q, u] - first[u] * lever[row, u]
            score[b, row] = slope
            for column in range(row + 1):
                same, value = 1.0 if column // q == k else 0.0, 0.0
                term = w[column % q]
                for u in range(patterns):
                    own = same * first[u] * term[u]
                    value += lever[row, u] * (own - second[u] * lever[column, u])
                information[b, row, column] = information[b, column, row] = value
            information[b, row, row] += 0.05


def gamma_moments(
    tables: Array, alpha: Array, clusters: Clusters, w: Array, logit: bool
) -> tuple[Array, Array]:
    """The complete-data score and (slightly ridged) information of a batch of gammas."""
    size = tables.shape[1] * len(w)
    score, information = np.empty((len(tables), size)), np.empty((len(tables), size, size))
    _moments(tables, alpha, clusters.bounds, clusters.pattern, w, not logit, score, information)
    return score, information
