"""Posterior quantiles of the mixing weights, with random effects and rows raised to powers."""

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.mixing.powered.steps import QUANTILE_DRAWS, draw_pi
from lmmformula.likelihood.random_effects.integral import Integral
from lmmformula.likelihood.random_effects.posteriors import draw_within

_EFFECTS = 512  # draws of each cluster's effects, which share out the draws of its weights
_AT_ONCE = 64  # clusters


def pi_quantiles(rule: Integral, levels: list[float], rng: np.random.Generator) -> Array:
    """Return quantiles of pi at the origin of `rule`, as levels x components x clusters.

    Each cluster's effects are drawn from the rule's nodes, and its weights given those.
    """
    integrand = rule.origin
    drawn = draw_within(rule.first.shares, rule.nodes.bounds, _EFFECTS, rng)
    drawn = drawn.reshape(_EFFECTS, -1).T
    count = QUANTILE_DRAWS // _EFFECTS
    found = []
    for first in range(0, len(drawn), _AT_ONCE):
        nodes = drawn[first : first + _AT_ONCE].ravel()
        u = rule.nodes.u[:, nodes]
        parts = [
            draw_pi(integrand.at(part, u)[1], integrand.log_alpha, part.clusters, count, rng)
            for part in integrand.parts(rule.nodes.owners[nodes])
        ]
        pi = np.concatenate(parts, axis=-1).reshape(count, len(integrand.scale), -1, _EFFECTS)
        found.append(np.quantile(pi, levels, axis=(0, 3)))
    return np.concatenate(found, axis=-1)
