"""A normal random intercept b for each cluster, integrated out around any mixing's E-step.

Component k's linear predictor gains ``scale[k] * b``, with b standard normal.

`integrand` is a cluster's likelihood at given values of b, `nodes` chooses those values, and
`integral` adds them up. `normal` is the closed form. `posteriors` is what a fit keeps of b, and
`averaging` makes predictions of it. `quantiles` gives those of the weights, with b integrated out.
"""
