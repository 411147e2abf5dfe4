"""Posterior quantiles of the Dirichlet weights, with the intercept integrated out."""

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.mixing import intervals
from lmmformula.likelihood.mixing.plan import CLIMBING
from lmmformula.likelihood.random_effects.integral import Integral, fold
from lmmformula.likelihood.random_effects.integrand import Integrand

_NEGLIGIBLE = 1e-4  # a node's share of its cluster


def of_weights(integrand: Integrand, levels: list[float], rng: np.random.Generator) -> Array:
    """levels x components x clusters. Given its label counts, pi does not depend on b."""
    rule, clusters = Integral.of(integrand, CLIMBING, rng), integrand.clusters
    shares = rule(integrand).intercepts.mass.sum(axis=0)
    nodes, shares = rule.nodes.take(shares > _NEGLIGIBLE), shares[shares > _NEGLIGIBLE]
    shares /= nodes.sum(shares)[nodes.owners]
    mass = np.zeros((len(integrand.scale), clusters.bounds[-1] + len(clusters.sizes)))
    for part in integrand.parts(nodes.owners):
        logh = integrand.at(part, nodes.b)[1]
        found = intervals.count_distribution(logh, integrand.log_alpha, part.clusters, rng)
        # A cluster of n rows has n + 1 counts.
        bounds = part.clusters.bounds + np.arange(len(part.clusters.bounds))
        first = part.first_rows + nodes.owners[part.nodes]
        fold(np.ascontiguousarray(found), shares[part.nodes], first, bounds, mass)
    return intervals.weight_quantiles(mass, integrand.log_alpha, clusters, levels)
