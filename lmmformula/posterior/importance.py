"""Importance sampling of the weights, for large clusters.

The posterior of the weights is a mixture of Dir(alpha + c) over the label counts c. The proposal
is such a mixture over counts from a Gibbs run, some of them shrunk to widen it, and the prior.
The draws are kept, so the estimate is a smooth function of the parameters near where they were
made.
"""

import numpy as np
from scipy.special import digamma, gammaln

from lmmformula._arrays import Array, kernel
from lmmformula.posterior import gibbs
from lmmformula.posterior.common import Clusters, Posterior, bounded_alpha, relative, softmax
from lmmformula.posterior.lattice import thin

_CENTRES = 64
_SHRINK = np.array([1.0, 0.5, 0.25, 0.5])
# Eight mixture densities of at least this size can be multiplied without underflow.
_TINY = 1e-37


def log_dirichlet(shape: Array, rng: np.random.Generator) -> Array:
    """Logs of Dirichlet draws, components on axis -2; right for shapes of any smallness."""
    log_gamma = np.log(rng.standard_gamma(shape + 1.0))
    log_gamma -= rng.standard_exponential(shape.shape) / shape
    log_gamma -= log_gamma.max(axis=-2, keepdims=True)
    return log_gamma - softmax(log_gamma)[1][..., None, :]


def _log_beta(shape: Array) -> Array:
    return gammaln(shape).sum(axis=-1) - gammaln(shape.sum(axis=-1))


@kernel
def _mix(h: Array, j: int, pi: Array, out: Array) -> None:
    for d in range(len(out)):
        out[d] = _TINY
    k = 0
    while k + 3 <= len(pi):
        h0, h1, h2 = h[k, j], h[k + 1, j], h[k + 2, j]
        p0, p1, p2 = pi[k], pi[k + 1], pi[k + 2]
        for d in range(len(out)):
            out[d] += h0 * p0[d] + h1 * p1[d] + h2 * p2[d]
        k += 3
    while k < len(pi):
        h0, p0 = h[k, j], pi[k]
        for d in range(len(out)):
            out[d] += h0 * p0[d]
        k += 1


@kernel
def _add_loglike(h: Array, bounds: Array, which: Array, pi: Array, log_weight: Array) -> None:
    """Add sum_j log sum_k pi_k h_k(y_j) to each draw's log weight."""
    draws = pi.shape[2]
    mix, product, exponent = np.empty(draws), np.empty(draws), np.empty(draws, np.int64)
    bits = product.view(np.int64)
    for at in range(len(which)):
        for d in range(draws):
            product[d], exponent[d] = 1.0, 0
        for j in range(bounds[which[at]], bounds[which[at] + 1]):
            _mix(h, j, pi[at], mix)
            for d in range(draws):
                product[d] *= mix[d]
            if j % 8 == 0:
                # Moving the binary exponents aside costs far less than a logarithm.
                for d in range(draws):
                    exponent[d] += (bits[d] >> 52) - 1023
                    bits[d] = (bits[d] & ((1 << 52) - 1)) | (1023 << 52)
        for d in range(draws):
            log_weight[at, d] += np.log(product[d]) + exponent[d] * np.log(2.0)


@kernel
def _responsibilities(
    h: Array, bounds: Array, which: Array, pi: Array, weight: Array, resp: Array
) -> None:
    mix = np.empty(pi.shape[2])
    for at in range(len(which)):
        for j in range(bounds[which[at]], bounds[which[at] + 1]):
            _mix(h, j, pi[at], mix)
            for d in range(len(mix)):
                mix[d] = weight[at, d] / mix[d]
            for k in range(h.shape[0]):
                total, share = 0.0, pi[at, k]
                for d in range(len(mix)):
                    total += share[d] * mix[d]
                resp[k, j] = total * h[k, j]


class Draws:
    """`keep` weighted draws of pi for each of the clusters `which`, thinned from `draws`."""

    def __init__(
        self,
        h: Array,
        alpha: Array,
        clusters: Clusters,
        which: Array,
        draws: int,
        keep: int,
        rng: np.random.Generator,
    ) -> None:
        self._bounds, self._which, self._pattern = clusters.bounds, which, clusters.pattern[which]
        self._alpha = alpha[:, self._pattern].T  # clusters x components
        spacing = min(max(draws // 384, 1), 6)
        burn = _CENTRES // 2 * spacing
        counts = gibbs.sample_counts(h, alpha, clusters, which, burn + _CENTRES * spacing, rng)
        counts = counts[:, burn::spacing] * np.resize(_SHRINK, _CENTRES)[:, None]
        counts[:, 0] = 0.0
        shapes = self._alpha[:, None, :] + counts
        log_pi = log_dirichlet(np.tile(shapes.transpose(0, 2, 1), draws // _CENTRES), rng)
        constant = _log_beta(self._alpha)[:, None] - _log_beta(shapes)
        log_ratio = np.empty((len(which), draws))  # prior over proposal, and over the draws
        for at in range(len(which)):
            log_ratio[at] = -softmax(counts[at] @ log_pi[at] + constant[at, :, None], True)[1]
        log_ratio += np.log(_CENTRES / draws)
        self._log_pi, self._pi, self._log_ratio = log_pi, _exp(log_pi), log_ratio
        if keep < draws:
            self._thin(h, keep, rng)

    def _weights(self, h: Array, log_prior: Array | float) -> tuple[Array, Array]:
        log_weight = self._log_ratio + log_prior
        _add_loglike(h, self._bounds, self._which, self._pi, log_weight)
        top = log_weight.max(axis=1, keepdims=True)
        weight = _exp(log_weight - top)
        total = weight.sum(axis=1, keepdims=True)
        return weight / total, (top + np.log(total))[:, 0]

    def _thin(self, h: Array, keep: int, rng: np.random.Generator) -> None:
        weight = self._weights(h, 0.0)[0]
        boost = np.empty_like(weight)
        for at, uniform in enumerate(rng.random(len(weight))):
            thin(weight[at], weight.shape[1], keep, 0.0, uniform, boost[at])
        kept = np.argsort(boost == 0.0, axis=1, kind="stable")[:, :keep]
        with np.errstate(divide="ignore"):
            self._log_ratio = np.take_along_axis(self._log_ratio + np.log(boost), kept, axis=1)
        self._log_pi = np.ascontiguousarray(np.take_along_axis(self._log_pi, kept[:, None], axis=2))
        self._pi = _exp(self._log_pi)

    def __call__(self, h: Array, alpha: Array, out: Posterior) -> None:
        a = alpha[:, self._pattern].T
        log_prior = ((a - self._alpha)[:, None, :] @ self._log_pi)[:, 0]
        log_prior += (_log_beta(self._alpha) - _log_beta(a))[:, None]
        weight, out.loglike[self._which] = self._weights(h, log_prior)
        _responsibilities(h, self._bounds, self._which, self._pi, weight, out.resp)
        mean_log_pi = (self._log_pi @ weight[:, :, None])[:, :, 0]
        slope = mean_log_pi - digamma(a) + digamma(a.sum(axis=1, keepdims=True))
        out.score[:, self._which] = (a * slope).T


def _exp(values: Array) -> Array:
    """exp, kept clear of the subnormal numbers that slow a processor down."""
    return np.exp(np.maximum(values, -300.0))


def prior_loglike(
    logh: Array, log_alpha: Array, clusters: Clusters, draws: int, rng: np.random.Generator
) -> Array:
    """The paper's estimate of each cluster's log-likelihood, from draws of the prior."""
    (h, peak), alpha = relative(logh), bounded_alpha(log_alpha)
    loglike = clusters.sum(peak) - np.log(draws)
    for i, pattern in enumerate(clusters.pattern):
        pi = _exp(log_dirichlet(np.repeat(alpha[:, pattern, None], draws, axis=1), rng))
        log_weight = np.zeros(draws)
        for first in range(clusters.bounds[i], clusters.bounds[i + 1], 256):
            rows = slice(first, min(first + 256, clusters.bounds[i + 1]))
            log_weight += np.log(h[:, rows].T @ pi).sum(axis=0)
        loglike[i] += np.logaddexp.reduce(log_weight)
    return loglike
