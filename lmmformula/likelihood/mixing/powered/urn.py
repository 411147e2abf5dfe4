"""A quick estimate of the likelihood with powers, good to a few units for a cluster."""

import numpy as np
from scipy.special import gammaln

from lmmformula._arrays import Array, kernel
from lmmformula.likelihood.mixing.common import Clusters, bounded_alpha, relative
from lmmformula.likelihood.mixing.powered.rules import PoweredRows
from lmmformula.likelihood.mixing.urn import moderate
from lmmformula.likelihood.mixing.vectorised import log


@kernel
def _by_soft_counts(rows: PoweredRows, alpha: Array, out: Array) -> None:
    """Add to `out` each cluster's log-likelihood by Polya's urn; `alpha` has a column for each.

    A row of power w adds w times its responsibilities to the urn. In its predictive density,
    Gamma(u + w) / Gamma(u) is taken as u (u + w / 2)^(w - 1), for each content u of the urn.
    """
    h, powers, bounds, which = rows
    urn = np.empty(len(h))
    for i in which:
        total = 0.0
        for k in range(len(h)):
            urn[k] = alpha[k, i]
            total += urn[k]
        for j in range(bounds[i], bounds[i + 1]):
            power = powers[j]
            density = 0.0
            for k in range(len(h)):
                density += urn[k] * h[k, j]
            correction = -log(1 + power / (2 * total))
            for k in range(len(h)):
                resp = urn[k] * h[k, j] / density
                correction += resp * log(1 + power / (2 * urn[k]))
                urn[k] += power * resp
            out[i] += power * log(density / total) + (power - 1) * correction
            total += power


def loglike(logh: Array, log_alpha: Array, clusters: Clusters) -> Array:
    """Return each cluster's log-likelihood by the urn, or with one label if that is more."""
    h, peak = relative(logh)
    alpha = np.ascontiguousarray(moderate(bounded_alpha(log_alpha))[:, clusters.pattern])
    by_urn = clusters.count(peak)
    _by_soft_counts(PoweredRows.of(h, clusters, np.arange(len(by_urn))), alpha, by_urn)
    n = clusters.count(np.ones(len(peak)))
    total = alpha.sum(axis=0)
    pure = gammaln(alpha + n) - gammaln(alpha) - gammaln(total + n) + gammaln(total)
    return np.maximum(by_urn, (clusters.count(logh) + pure).max(axis=0))
