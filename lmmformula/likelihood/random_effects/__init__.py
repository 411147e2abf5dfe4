"""Each cluster's normal random effects b, integrated out around any mixing's E-step.

Component k's linear predictor gains ``scale[k] * b``, with b standard normal.

`effects` says what they are, and `problem` gives the likelihood with them. `integrand` is a
cluster's likelihood at given values of b, `nodes` chooses those values, and `integral` adds them
up. `normal` is the closed form. `posteriors` is what a fit keeps of b.
"""

from lmmformula.likelihood.random_effects.effects import RandomEffects

__all__ = ["RandomEffects"]
