"""Each cluster's normal random effects, integrated out around any mixing's E-step.

Component k's linear predictor gains ``scale[k] * z' factor u``, with u standard normal. A random
intercept is the case in which z and the factor are 1.

`effects` says what they are, and `problem` gives the likelihood with them, in one of two ways.
For normal components, `labelings` integrates u out given the labels, and sums over those.
Otherwise `integral` sums the `integrand` over values of u: a `lattice` of them for an intercept,
and a `scatter` for slopes. `posteriors` is what a fit keeps of the effects. `intercept_term`
reports an intercept that was written as a term.
"""

from lmmformula.likelihood.random_effects.effects import RandomEffects

__all__ = ["RandomEffects"]
