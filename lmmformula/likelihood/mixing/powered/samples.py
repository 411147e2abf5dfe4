"""Importance sampling of the weights, for clusters whose grid would be too large.

The proposal is a mixture of Dir(alpha + c). Each c is the rows' weighted count at one posterior
draw of pi, most of them shrunk to widen the proposal, and one is 0, which gives the prior.
"""

import numpy as np
from scipy.special import gammaln

from lmmformula._arrays import Array
from lmmformula.likelihood.mixing.common import Clusters, softmax
from lmmformula.likelihood.mixing.importance import log_dirichlet
from lmmformula.likelihood.mixing.powered import slices
from lmmformula.likelihood.mixing.powered.grids import peak_of
from lmmformula.likelihood.mixing.powered.rules import LEAST_PI, Rule

BURN = 4  # sweeps from the mode, before a chain's draws are used
_SHRINK = np.array([0.0, 1.0, 0.7, 0.5, 1.0, 0.7, 0.5, 0.25])
_DRAWS_EACH = 32  # for each Dirichlet of the mixture, within the next two limits on their number
_FEWEST = 8
_MOST = 64


def posterior_draws(
    h: Array, alpha: Array, clusters: Clusters, count: int, rng: np.random.Generator
) -> Array:
    """Return `count` successive posterior draws of log pi, as draws x components x clusters.

    `h` holds the densities over their row's largest, and `alpha` is components x clusters.
    """
    mode = peak_of(h, alpha, clusters, np.arange(alpha.shape[1])).pi
    return slices.sweeps(h, alpha, clusters, np.log(mode), BURN + count, rng)[BURN:]


def _counts(h: Array, clusters: Clusters, log_pi: Array) -> Array:
    """Return the weighted sums of the responsibilities at `log_pi`, as components x clusters."""
    joint = h * np.repeat(np.exp(log_pi) + LEAST_PI, clusters.sizes, axis=1)
    return clusters.count(joint / joint.sum(axis=0))


def sample(
    h: Array, alpha: Array, clusters: Clusters, which: Array, draws: int, rng: np.random.Generator
) -> Rule:
    """Return a rule of about `draws` random nodes for each of the clusters `which`.

    `alpha` is components x patterns.
    """
    alpha = alpha[:, clusters.pattern[which]]
    own = clusters.subset(which)
    h = np.ascontiguousarray(h[:, clusters.rows(which)])
    centres = int(np.clip(draws // _DRAWS_EACH, _FEWEST, _MOST))
    drawn = posterior_draws(h, alpha, own, centres, rng)
    counts = np.array([_counts(h, own, log_pi) for log_pi in drawn])
    shrink = np.resize(_SHRINK, centres)
    shrink[2 * len(_SHRINK) :: 2 * len(_SHRINK)] = 1.0
    shapes = (alpha + shrink[:, None, None] * counts).T  # clusters x components x centres
    log_pi = log_dirichlet(np.tile(shapes, draws // centres), rng)
    log_beta = gammaln(shapes).sum(axis=1) - gammaln(shapes.sum(axis=1))
    # In the logits, Dir(shape) has the density prod_k pi_k^shape_k / B(shape).
    log_proposal = softmax(shapes.swapaxes(1, 2) @ log_pi, True, -log_beta)[1]
    later = np.logaddexp.accumulate(log_pi[:, :0:-1], axis=1)[:, ::-1]
    x = (log_pi[:, :-1] - later).swapaxes(0, 1)
    return Rule(
        clusters=clusters,
        which=which,
        sizes=np.full(len(which), log_pi.shape[2]),
        x=np.ascontiguousarray(x.reshape(len(x), -1)),
        log_volume=-log_proposal.ravel() - np.log(draws // centres),
        alpha=alpha,
        counts=counts.mean(axis=0),
    )
