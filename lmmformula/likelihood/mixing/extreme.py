"""The count recursion in logarithms, for clusters whose alpha is beyond the kernels' range.

Default fits seldom need it. It keeps the log-likelihood right where a log alpha is extreme.
"""

import numpy as np
from scipy.special import logsumexp

from lmmformula._arrays import Array
from lmmformula.likelihood.mixing.common import LOG_TOTAL_BOUND, Clusters, Posterior

_BEAM = 5000


def needs_logs(log_alpha: Array, clusters: Clusters, posterior: Posterior) -> Array:
    """Return the numbers of the clusters whose E-step must be done again in logarithms.

    In them the data overrule a prior probability so small that the kernels had to round it, or the
    `posterior` is not finite.
    """
    log_alpha = log_alpha[:, clusters.pattern]
    top = log_alpha.max(axis=0)
    used = clusters.sum(posterior.resp)
    rare = ((log_alpha - top < -LOG_TOTAL_BOUND) & (used > 1e-13)).any(axis=0)
    # The scores add up to the expected number of blocks, less the one that a cluster must have.
    mixed = (top < -LOG_TOTAL_BOUND) & (posterior.score.sum(axis=0) > 1e-11)
    return np.flatnonzero(rare | mixed | ~np.isfinite(posterior.loglike + used.sum(axis=0)))


def _group_logsumexp(values: Array, group: Array) -> Array:
    """Return the log of the sum of exp(`values`) within each `group`, numbered from 0."""
    total = np.full(group.max() + 1, -np.inf)
    np.logaddexp.at(total, group, values)
    return total


def e_step(logh: Array, log_alpha: Array) -> tuple[float, Array, Array, float]:
    """Return one cluster's E-step, by the count recursion in logarithms.

    `logh` is components x rows, and `log_alpha` has a value for each component. Returns the
    log-likelihood, the responsibilities, the score in log alpha, and the relative mass of the
    states that were dropped. That is 0 unless a layer has more than 5,000 states.
    """
    k, n = logh.shape
    log_total = logsumexp(log_alpha)
    keys = np.random.default_rng(0).integers(2**62, size=k)
    counts = np.zeros((1, k), np.int64)
    forward = np.zeros(1)
    layers = []
    cut = 0.0
    with np.errstate(divide="ignore"):
        divisor = np.logaddexp(log_total, np.log(np.arange(n)))
        for j in range(n):
            prior = np.logaddexp(log_alpha, np.log(counts))
            edge = logh[:, j] + prior - divisor[j]
            children = (counts[:, None, :] + np.eye(k, dtype=np.int64)).reshape(-1, k)
            _, first, child = np.unique(children @ keys, return_index=True, return_inverse=True)
            mass = _group_logsumexp((forward[:, None] + edge).ravel(), child)
            order = np.argsort(-mass, kind="stable")
            cut += float(np.exp(mass[order[_BEAM:]] - mass.max()).sum())
            rank = np.minimum(np.argsort(order), _BEAM)
            layers.append((forward, edge, prior, rank[child].reshape(-1, k)))
            counts = children[first[order[:_BEAM]]]
            forward = mass[order[:_BEAM]]
        loglike = float(logsumexp(forward))
        resp = np.empty((k, n))
        score = -np.exp(log_alpha[:, None] - divisor).sum(axis=1)
        backward = np.zeros(len(forward))
        for j, (forward, edge, prior, child) in reversed(list(enumerate(layers))):
            ahead = edge + np.append(backward, -np.inf)[child]
            flow = np.exp(forward[:, None] + ahead - loglike)
            resp[:, j] = flow.sum(axis=0)
            score += (flow * np.exp(log_alpha - prior)).sum(axis=0)
            backward = np.logaddexp.reduce(ahead, axis=1)
    return loglike, resp, score, cut
