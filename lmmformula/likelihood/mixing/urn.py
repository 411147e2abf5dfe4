"""A quick estimate of the Dirichlet's likelihood, good to a few units for a cluster."""

import numpy as np
from scipy.special import gammaln

from lmmformula._arrays import Array, kernel
from lmmformula.likelihood.mixing.common import Clusters, bounded_alpha, relative


@kernel
def _by_soft_counts(h: Array, alpha: Array, bounds: Array, pattern: Array, out: Array) -> None:
    """Add an approximation to each cluster's log-likelihood to `out`, by Polya's urn.

    Each row's density is the mixture of `h` by the urn's contents, which begin at alpha. The row
    then adds its responsibilities to the urn, in place of one drawn label.
    """
    urn = np.empty(len(h))
    for i in range(len(pattern)):
        total = 0.0
        product = 1.0
        for k in range(len(h)):
            urn[k] = alpha[k, pattern[i]]
            total += urn[k]
        for j in range(bounds[i], bounds[i + 1]):
            density = 0.0
            for k in range(len(h)):
                density += urn[k] * h[k, j]
            inverse = 1.0 / density
            for k in range(len(h)):
                urn[k] += urn[k] * h[k, j] * inverse
            product *= density / (total + (j - bounds[i]))
            if product < 1e-100:
                out[i] += np.log(product)
                product = 1.0
        out[i] += np.log(product)


def moderate(alpha: Array) -> Array:
    """Return `alpha` with each column scaled down, if need be, to a total of at most 1e8.

    Beyond that, differences of its log gammas would lose their digits.
    """
    return alpha * np.minimum(1e8 / alpha.sum(axis=0), 1.0)


def loglike(logh: Array, log_alpha: Array, clusters: Clusters) -> Array:
    """Return a quick approximation to each cluster's log-likelihood under the Dirichlet.

    It is that of Polya's urn with soft counts, but no less than the exact term for all the rows in
    any one component.
    """
    (h, peak) = relative(logh)
    alpha = bounded_alpha(log_alpha)
    by_urn = clusters.sum(peak)
    _by_soft_counts(h, alpha, clusters.bounds, clusters.pattern, by_urn)
    span = clusters.sizes.max() + 1
    kinds, kind = np.unique(clusters.pattern * span + clusters.sizes, return_inverse=True)
    alpha = moderate(alpha[:, kinds // span])
    n = kinds % span
    total = alpha.sum(axis=0)
    pure = gammaln(alpha + n) - gammaln(alpha) - gammaln(total + n) + gammaln(total)
    return np.maximum(by_urn, (clusters.sum(logh) + pure[:, kind]).max(axis=0))
