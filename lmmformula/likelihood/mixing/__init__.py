"""How the mixing weights are drawn. Each way is an object with its own E-steps and draws.

`plan` gives each cluster one of the Dirichlet's E-steps, which fill the other modules. Throughout:

    logh, h     components x rows, each cluster's rows adjacent; h is over the row's largest
    alpha       components x patterns, a pattern being one distinct row of cluster covariates
    bounds      each cluster's first row, then the number of rows
    pattern     each cluster's column of alpha
    which       the clusters to work on
    loglike, resp, score    the output, as in `Posterior`
"""

from lmmformula.likelihood.mixing.base import Mixing
from lmmformula.likelihood.mixing.dirichlet import Dirichlet
from lmmformula.likelihood.mixing.limits import Grouped, Independent

BY_NAME: dict[str, Mixing] = {kind.name: kind() for kind in (Dirichlet, Independent, Grouped)}

__all__ = ["BY_NAME", "Dirichlet", "Grouped", "Independent", "Mixing"]
