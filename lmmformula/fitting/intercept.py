"""The fit of the linear model with a random intercept, by statsmodels' MixedLM."""

import warnings

import numpy as np
from statsmodels.regression.mixed_linear_model import MixedLM

from lmmformula._arrays import Array
from lmmformula.estimation.standardise import Standardised
from lmmformula.exceptions import EstimationError
from lmmformula.fitting.estimates import InterceptEstimates
from lmmformula.fitting.specification import Specification
from lmmformula.inference.covariance import Covariance
from lmmformula.parallel.numerics import numerics
from lmmformula.parameters import Params


@numerics()
def fit_intercept(spec: Specification) -> InterceptEstimates:
    spec.require_data("fit")
    scaled = spec.standardised
    regression, clusters = scaled.problem.components.repeated, scaled.problem.clusters
    x, y = regression.x, regression.less_offset(regression.response.y)
    ols = x @ y / len(y)
    residual = y - ols @ x
    unit = np.sqrt(np.mean(residual**2))
    within = residual - (clusters.sum(residual) / clusters.sizes)[clusters.of_row]
    if not within.std() > 1e-9 * regression.spread:
        name = spec.recipe.response_name
        raise EstimationError(f"{name!r} is fitted exactly within clusters, so sigma would be 0.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its boundary and convergence are reported by the results
        model = MixedLM(residual / unit, x.T, clusters.of_row)
        found = model.fit(reml=False, method=["bfgs", "powell"], gtol=1e-7)
    coef = ols + unit * found.fe_params
    sigma, tau = unit * np.sqrt([found.scale, found.cov_re[0, 0]])
    llf = found.llf - len(y) * np.log(unit)
    ols_llf = -len(y) / 2 * (np.log(2 * np.pi * unit**2) + 1)
    if boundary := not ols_llf + 1e-7 < llf < np.inf:
        coef, sigma, tau, llf = ols, unit, 0.0, ols_llf
    shrink = tau**2 / (sigma**2 + clusters.sizes * tau**2)
    zero = np.zeros((1, 1))
    user = scaled.to_user(Params(coef=coef[None], shape=zero, common=np.zeros(0), gamma=zero))
    return InterceptEstimates(
        vector=np.append(user.coef[0], [sigma, tau]),
        covariance=_covariance(scaled, sigma, tau, shrink),
        llf=float(llf),
        converged=bool(found.converged or boundary),
        effects=scaled.user_clusters(shrink * clusters.sum(y - coef @ x)),
        variances=scaled.user_clusters(shrink * sigma**2),
    )


def _covariance(scaled: Standardised, sigma: float, tau: float, shrink: Array) -> Covariance:
    """The inverse Fisher information, in which coefficients and variances are orthogonal."""
    x, sizes = scaled.problem.components.repeated.x, scaled.problem.clusters.sizes
    sums, p = scaled.problem.clusters.sum(x), len(x)
    root, flat = np.zeros((p + 2, p + 2)), np.zeros((p + 2, int(tau == 0)))
    gls = (x @ x.T - (sums * shrink) @ sums.T) / sigma**2
    root[:p, :p] = scaled.x_bases[0].to_user() @ np.linalg.inv(np.linalg.cholesky(gls)).T
    if tau == 0:
        root[p, p], flat[-1] = sigma / np.sqrt(2 * sizes.sum()), sigma
        return Covariance(root=root, flat=flat)
    slopes = np.array([np.full(len(sizes), sigma), sizes * tau]) / (sigma**2 + sizes * tau**2)
    information = 2 * slopes @ slopes.T + np.diag([2 * (sizes - 1).sum() / sigma**2, 0.0])
    root[p:, p:] = np.linalg.inv(np.linalg.cholesky(information)).T
    return Covariance(root=root, flat=flat)
