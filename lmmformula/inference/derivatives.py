"""A mixture's log-likelihood and its derivatives, at parameters on the user's scale.

Any sampling weights have a mean of 1 here.
"""

import numpy as np

from lmmformula._arrays import Array
from lmmformula._numerics import numerics
from lmmformula._random import stream
from lmmformula._runner import Runner
from lmmformula.inference.information import observed_information
from lmmformula.likelihood.mixing.importance import prior_loglike
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.standardise import Standardised

_STEP = 1e-5  # relative


@numerics()
def loglike(scaled: Standardised, user: Params, seed: int) -> tuple[float, float]:
    """Return the log-likelihood at the parameters `user`, and its Monte Carlo error."""
    posterior, mcse = scaled.problem.evaluate(scaled.from_user(user), stream(seed, "measure"))
    return scaled.problem.loglike(posterior), mcse


@numerics()
def loglike_from_prior(scaled: Standardised, user: Params, draws: int, seed: int) -> float:
    """Return the paper's Monte Carlo estimate of the log-likelihood at the parameters `user`.

    It averages each cluster's likelihood over `draws` of its weights from their Dirichlet prior.
    """
    problem = scaled.problem
    params = scaled.from_user(user)
    where = (problem.logh(params), problem.log_alpha(params), problem.clusters)
    by_cluster = prior_loglike(*where, draws, stream(seed, "measure"))
    return float(problem.weighted(by_cluster).sum() + problem.constant)


@numerics()
def score(scaled: Standardised, user: Params, seed: int) -> Array:
    """Return the gradient of the log-likelihood in the user's parameters, at `user`."""
    params = scaled.from_user(user)
    posterior = scaled.problem.evaluate(params, stream(seed, "measure"))[0]
    return scaled.problem.score(params, posterior) @ scaled.jacobian(user)


def hessian(scaled: Standardised, user: Params, seed: int) -> Array:
    """Return the Hessian of the log-likelihood in the user's parameters, at `user`.

    It follows from the standardised observed information by the chain rule. The rows and columns of
    a parameter on its boundary are NaN.
    """
    problem = scaled.problem
    jacobian = scaled.jacobian(user)
    with Runner() as runner:
        params = scaled.from_user(user)
        information = observed_information(problem, params, seed, runner)
        inner_score = problem.score(params, information.posterior)
    layout = problem.layout(user.n_components)
    matrix = -jacobian.T @ information.matrix @ jacobian
    at = layout.shapes
    matrix[at, at] -= (inner_score @ jacobian)[at] * jacobian[at, at]  # these are estimated as logs
    vector = layout.pack(user)
    for j in layout.covariances:  # these are a curved function of the factor
        step = _STEP * (
            vector[j] if j < layout.covariances[0] + len(problem.effects) else 1 - abs(vector[j])
        )
        ends = (layout.unpack(vector + s * (np.arange(len(vector)) == j)) for s in (step, -step))
        up, down = (inner_score @ scaled.jacobian(end)[:, layout.covariances] for end in ends)
        matrix[layout.covariances, j] += (up - down) / (2 * step or 1.0)
    at_zero = layout.on_boundary(vector)
    matrix[at_zero] = np.nan  # no difference can be taken across a boundary
    matrix[:, at_zero] = np.nan
    return matrix
