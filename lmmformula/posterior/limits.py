"""The E-steps at the two limits of alpha. Both take leading batch axes."""

import numpy as np

from lmmformula._arrays import Array
from lmmformula.posterior.common import Clusters, bounded_alpha, softmax


def _prior(log_alpha: Array) -> Array:
    return log_alpha - softmax(log_alpha)[1][..., None, :]


def independent(logh: Array, log_alpha: Array, clusters: Clusters) -> tuple[Array, Array, Array]:
    """Alpha's total at infinity: each row draws its own label. Log-likelihoods, resp, tables."""
    prior = _prior(log_alpha)
    if prior.shape[-1] == 1:
        resp, loglike = softmax(logh, shift=prior)
    else:
        prior = np.repeat(prior[..., clusters.pattern], clusters.sizes, axis=-1)
        resp, loglike = softmax(logh + prior, overwrite=True)
    return clusters.sum(loglike), resp, clusters.sum(resp)


def grouped(logh: Array, log_alpha: Array, clusters: Clusters) -> tuple[Array, Array, Array]:
    """Alpha's total at zero: each cluster draws one label. Log-likelihoods, resp, tables."""
    joint = clusters.sum(logh) + _prior(log_alpha)[..., clusters.pattern]
    tables, loglike = softmax(joint, overwrite=True)
    return loglike, np.repeat(tables, clusters.sizes, axis=-1), tables


def posterior_weights(mixing: str, log_alpha: Array, counts: Array) -> Array:
    """E[pi | y] = (alpha + E c) / (A + n), with a column of log alpha for each cluster.

    Where a cluster has one label, this is that label's posterior probability.
    """
    if mixing == "independent":
        return softmax(log_alpha)[0]
    total = counts if mixing == "grouped" else counts + bounded_alpha(log_alpha)
    return total / total.sum(axis=0)
