"""The Dirichlet's integral where survey weights raise each row's mixture density to a power.

A cluster's likelihood is the integral of prod_j (pi . h_j)^w_j over pi ~ Dir(alpha). That is no
polynomial in pi, so it cannot be summed over labels. It is summed over values of pi instead:

    rules       weighted values of pi, and the E-step on them
    grids       such values on a grid, for a few components
    samples     such values by importance sampling, for many
    steps       gives each cluster one or the other
    slices      a Markov chain in pi, for draws and quantiles
    urn         a quick estimate, by which the nodes of random effects are placed

The responsibilities are not multiplied by the powers, and `Clusters.count` turns them into counts.
"""
