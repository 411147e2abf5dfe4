"""Importance sampling of the weights, for large clusters.

The posterior of the weights is a mixture of Dir(alpha + c) over the label counts c. The proposal
is such a mixture over counts from a Gibbs run, some of them shrunk to widen it, and the prior.
The draws are kept, so the estimate is a smooth function of the parameters near where they were
made.

In large clusters this has less Monte Carlo error for its work than the thinned count recursion.
"""

import numpy as np
from scipy.special import digamma, gammaln

from lmmformula._arrays import Array, kernel
from lmmformula.likelihood.mixing import gibbs
from lmmformula.likelihood.mixing.common import (
    ClusterData,
    Clusters,
    Posterior,
    bounded_alpha,
    relative,
    softmax,
)
from lmmformula.likelihood.mixing.thinning import thin
from lmmformula.likelihood.mixing.vectorised import LOG_FLOOR, exp, log

_CELLS = 1 << 16  # rows x draws that stay in the cache
_MANTISSA = (1 << 52) - 1
_LEAST_ALPHA = (1e-4, 0.1, 0.0, 0.0)  # in each chain
_SHRINK = np.array([1.0, 0.5, 0.25, 0.5])
# Eight mixture densities of at least this size can be multiplied without underflow.
_TINY = 1e-37


def log_dirichlet(shape: Array, rng: np.random.Generator) -> Array:
    """Return the logs of Dirichlet draws with the parameters `shape`, accurate however small.

    The components are on the axis before last.
    """
    log_gamma = np.log(rng.standard_gamma(shape + 1.0))
    log_gamma -= rng.standard_exponential(shape.shape) / shape
    log_gamma -= log_gamma.max(axis=-2, keepdims=True)
    return log_gamma - softmax(log_gamma)[1][..., None, :]


def _log_beta(shape: Array) -> Array:
    """Return the log of the multivariate beta function of `shape`, over its last axis."""
    return gammaln(shape).sum(axis=-1) - gammaln(shape.sum(axis=-1))


@kernel
def _e_step(data: ClusterData, pi: Array, weight: Array, out: Posterior) -> None:
    """Write importance-sampling estimates of the clusters' likelihoods and responsibilities.

    `pi` holds draws of the weights: the clusters of `data` x components x draws. `weight` comes in
    as each draw's log importance ratio, and leaves as its posterior probability. The
    log-likelihoods go to `out`, and so do the responsibilities unless its array for them is empty.
    """
    h, _, bounds, _, which = data
    loglike, resp, _ = out
    k_max = pi.shape[1]
    draws = pi.shape[2]
    span = max(_CELLS // draws, 8)
    block = np.empty((span, k_max))
    mix = np.empty((span, draws))
    shares = np.empty((span, k_max))
    product = np.empty(draws)
    exponent = np.empty(draws)
    for at in range(len(which)):
        begin = bounds[which[at]]
        end = bounds[which[at] + 1]
        own = weight[at]
        for d in range(draws):
            product[d] = 1.0
            exponent[d] = 0.0
        for stage in range(2 if resp.size else 1):
            for first in range(begin, end, span):
                n = min(span, end - first)
                if stage == 0 or end - begin > span:
                    for j in range(n):
                        for k in range(k_max):
                            block[j, k] = h[k, first + j] + _TINY
                    np.dot(block[:n], pi[at], mix[:n])
                for j in range(n if stage == 0 else 0):
                    for d in range(draws):
                        product[d] *= mix[j, d]
                    if j % 8 == 7 or j == n - 1:
                        # Moving the binary exponents aside costs far less than a logarithm.
                        for d in range(draws):
                            bits = np.float64(product[d]).view(np.int64)
                            exponent[d] += np.int32(bits >> 52) - 1023
                            product[d] = np.int64((bits & _MANTISSA) | (1023 << 52)).view(
                                np.float64
                            )
                if stage == 1:
                    for j in range(n):
                        for d in range(draws):
                            mix[j, d] = own[d] / mix[j, d]
                    np.dot(mix[:n], pi[at].T, shares[:n])
                    for j in range(n):
                        for k in range(k_max):
                            resp[k, first + j] = shares[j, k] * block[j, k]
            if stage == 0:
                top = -np.inf
                total = 0.0
                for d in range(draws):
                    own[d] += log(product[d]) + exponent[d] * np.log(2.0)
                for d in range(draws):
                    top = max(top, own[d])
                for d in range(draws):
                    own[d] = exp(own[d] - top)
                    total += own[d]
                for d in range(draws):
                    own[d] /= total
                loglike[which[at]] = top + np.log(total)


def _centres(
    h: Array, alpha: Array, clusters: Clusters, which: Array, draws: int, rng: np.random.Generator
) -> Array:
    """Return label counts c from Gibbs runs, whose Dir(alpha + c) make up the proposal.

    They are the clusters `which` x centres x components, with more centres for more `draws`. Some
    are shrunk to widen the proposal, and the first is 0, which gives the prior.

    Where alpha is small, the posterior has a mode for each set of components that can explain a
    cluster, and one chain would stay in one. So several chains begin with different components, and
    some run with alpha raised, which lets components come and go.
    """
    chains = 1 if draws < 256 else 2 if draws < 1024 else 4
    spacing = min(2 + draws // 1024, 8)  # sweeps from one centre to the next
    parts = []
    for chain in range(chains):
        lean = alpha[:, clusters.pattern[which]] ** rng.random(len(which))
        lean *= np.exp(-5 * chain * rng.random(lean.shape))
        lean = np.repeat(lean, clusters.sizes[which], axis=1)
        raised = np.maximum(alpha, _LEAST_ALPHA[chain])
        counts = gibbs.sample_counts(h, raised, clusters, which, 32 * spacing, rng, lean)
        parts.append(np.array_split(counts, 2, axis=1)[1][:, ::spacing])
    counts = np.concatenate(parts, axis=1) * np.resize(_SHRINK, 16 * chains)[:, None]
    counts[:, 0] = 0.0
    return counts


class ImportanceSample:
    """An E-step for large clusters, from a fixed importance sample of each one's weights."""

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
        """Draw the weights `draws` times for each of the clusters `which`, and keep `keep` of them.

        The proposal is a mixture of Dirichlets near the posterior at the densities `h` and `alpha`.
        """
        self._clusters = clusters
        self._which = which
        self._pattern = clusters.pattern[which]
        self._alpha = alpha[:, self._pattern].T  # clusters x components
        self._log_beta = _log_beta(self._alpha)
        counts = _centres(h, alpha, clusters, which, draws, rng)
        centres = counts.shape[1]
        shapes = self._alpha[:, None, :] + counts
        self._log_pi = log_dirichlet(np.tile(shapes.transpose(0, 2, 1), draws // centres), rng)
        constant = self._log_beta[:, None] - _log_beta(shapes)
        # The log of prior over proposal, and over the number of draws.
        self._log_ratio = np.full((len(which), draws), np.log(centres / draws))
        span = max(_CELLS // (centres * draws), 1)
        for part in (slice(at, at + span) for at in range(0, len(which), span)):
            self._log_ratio[part] -= softmax(
                counts[part] @ self._log_pi[part], True, constant[part]
            )[1]
        self._pi = _exp(self._log_pi)
        if keep < draws:
            self._thin(ClusterData.of(h, alpha, clusters, which), keep, rng)

    def _thin(self, data: ClusterData, keep: int, rng: np.random.Generator) -> None:
        """Keep only `keep` draws for each cluster, resampled without bias by posterior weight.

        The importance ratios of those kept are raised to make up for the others.
        """
        weight = self._log_ratio.copy()
        boost = np.empty_like(self._log_ratio)
        _e_step(data, self._pi, weight, Posterior.loglike_only(len(data.pattern)))
        for at, uniform in enumerate(rng.random(len(weight))):
            thin(weight[at], weight.shape[1], keep, 0.0, uniform, boost[at])
        kept = np.argsort(boost == 0.0, axis=1, kind="stable")[:, :keep]
        with np.errstate(divide="ignore"):
            self._log_ratio = np.take_along_axis(self._log_ratio + np.log(boost), kept, axis=1)
        self._log_pi = np.ascontiguousarray(np.take_along_axis(self._log_pi, kept[:, None], axis=2))
        self._pi = _exp(self._log_pi)

    def __call__(self, h: Array, alpha: Array, out: Posterior) -> None:
        """Reweight the draws to write the E-step at the densities `h` and `alpha` to `out`."""
        a = alpha[:, self._pattern].T
        weight = self._log_ratio + ((a - self._alpha)[:, None, :] @ self._log_pi)[:, 0]
        weight += (self._log_beta - _log_beta(a))[:, None]
        _e_step(ClusterData.of(h, alpha, self._clusters, self._which), self._pi, weight, out)
        mean_log_pi = (self._log_pi @ weight[:, :, None])[:, :, 0]
        derivative = mean_log_pi - digamma(a) + digamma(a.sum(axis=1, keepdims=True))
        out.score[:, self._which] = (a * derivative).T


def _exp(values: Array) -> Array:
    """Return exp(`values`), floored well above the subnormal numbers that slow a processor down."""
    return np.exp(np.maximum(values, LOG_FLOOR))


def prior_loglike(
    logh: Array, log_alpha: Array, clusters: Clusters, draws: int, rng: np.random.Generator
) -> Array:
    """Return the paper's estimate of each cluster's log-likelihood, its equation (8).

    It is the log of the mean likelihood over `draws` of the weights from their Dirichlet prior.
    """
    (h, peak) = relative(logh)
    alpha = bounded_alpha(log_alpha)
    loglike = clusters.count(peak) - np.log(draws)
    powers = clusters.powered(np.ones(len(peak)))[:, None]
    for i, pattern in enumerate(clusters.pattern):
        pi = _exp(log_dirichlet(np.repeat(alpha[:, pattern, None], draws, axis=1), rng))
        log_weight = np.zeros(draws)
        for first in range(clusters.bounds[i], clusters.bounds[i + 1], 256):
            rows = slice(first, min(first + 256, clusters.bounds[i + 1]))
            log_weight += (powers[rows] * np.log(h[:, rows].T @ pi)).sum(axis=0)
        loglike[i] += np.logaddexp.reduce(log_weight)
    return loglike
