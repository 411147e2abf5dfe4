"""The fit of the linear model with a random intercept, by its profile likelihood.

statsmodels' MixedLM has the same maximum. But its warnings can be silenced only by changing the
filters of the whole process, which is not safe beside other threads.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize_scalar

from lmmformula._arrays import Array
from lmmformula.design.rank import qr_triangle
from lmmformula.estimation.standardise import Standardised
from lmmformula.exceptions import EstimationError
from lmmformula.fitting.estimates import InterceptEstimates
from lmmformula.fitting.specification import Specification
from lmmformula.inference.covariance import Covariance
from lmmformula.parallel.numerics import numerics
from lmmformula.parameters import Params
from lmmformula.posterior.common import Clusters

# log(sigma_group**2 / sigma**2). There can be several local maxima, so all of this is scanned.
_LOG_RATIOS = np.arange(-25.0, 60.0, 0.5)


@dataclass(frozen=True, kw_only=True)
class _Profile:
    """The likelihood as a function of the ratio of the variances, with the rest maximised out."""

    rows: Array  # with the cross-products of (x, y) within clusters, and of their means by size
    row_sizes: Array  # the size of the clusters behind each of `rows`; 0 for those within
    sizes: Array

    @classmethod
    def of(cls, x: Array, y: Array, clusters: Clusters) -> Self:
        both, sizes = np.vstack([x, y]), clusters.sizes
        means = (clusters.sum(both) / sizes).T
        parts = {0: qr_triangle(both.T - means[clusters.of_row])}
        parts |= {n: np.sqrt(n) * qr_triangle(means[sizes == n]) for n in np.unique(sizes)}
        return cls(
            rows=np.vstack(list(parts.values())),
            row_sizes=np.repeat(list(parts), [len(part) for part in parts.values()]),
            sizes=sizes,
        )

    def at(self, ratio: float) -> tuple[Array, float, float]:
        """The coefficients by generalised least squares, sigma, and the log-likelihood."""
        triangle = qr_triangle(self.rows / np.sqrt(1 + ratio * self.row_sizes)[:, None])
        coef, n = np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1]), self.sizes.sum()
        sigma = abs(triangle[-1, -1]) / np.sqrt(n)
        log_determinant = 2 * n * np.log(sigma) + np.log1p(ratio * self.sizes).sum()
        return coef, sigma, -(n * (np.log(2 * np.pi) + 1) + log_determinant) / 2

    def best_ratio(self) -> tuple[float, bool]:
        """The ratio at the maximum, which may be 0, and whether it was found."""

        def loss(log_ratio: float) -> float:
            return -self.at(np.exp(log_ratio))[2]

        near = min(_LOG_RATIOS, key=loss)
        found = minimize_scalar(
            lambda step: loss(near + step), bounds=(-0.5, 0.5), options={"xatol": 1e-9}
        )
        if not found.fun < loss(-np.inf) - 1e-7:
            return 0.0, True
        return float(np.exp(near + found.x)), bool(found.success and near < _LOG_RATIOS[-1])


@numerics()
def fit_intercept(spec: Specification) -> InterceptEstimates:
    spec.require_data("fit")
    scaled = spec.standardised
    regression, clusters = scaled.problem.components.repeated, scaled.problem.clusters
    x, y = regression.x, regression.less_offset(regression.response.y)
    ols = x @ y / len(y)
    residual = y - ols @ x
    within = residual - (clusters.sum(residual) / clusters.sizes)[clusters.of_row]
    if not within.std() > 1e-9 * regression.spread:
        name = spec.recipe.response_name
        raise EstimationError(f"{name!r} is fitted exactly within clusters, so sigma would be 0.")
    profile = _Profile.of(x, residual, clusters)
    ratio, converged = profile.best_ratio()
    change, sigma, llf = profile.at(ratio)
    coef, tau = ols + change, sigma * np.sqrt(ratio)
    shrink = tau**2 / (sigma**2 + clusters.sizes * tau**2)
    zero = np.zeros((1, 1))
    user = scaled.to_user(Params(coef=coef[None], shape=zero, common=np.zeros(0), gamma=zero))
    return InterceptEstimates(
        vector=np.append(user.coef[0], [sigma, tau]),
        covariance=_covariance(scaled, sigma, tau, shrink),
        llf=float(llf),
        converged=converged,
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
