"""The closed form, for normal components where all of a cluster's rows come from one."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize_scalar

from lmmformula._arrays import Array
from lmmformula.design.rank import qr_triangle
from lmmformula.likelihood.components.stack import Components
from lmmformula.likelihood.mixing import Grouped, Mixing
from lmmformula.likelihood.mixing.common import Clusters
from lmmformula.likelihood.random_effects.integrand import Integrand, Integrated
from lmmformula.likelihood.random_effects.posteriors import Normal

# log(sigma_group**2 / sigma**2). There can be several local maxima, so all of this is scanned.
_LOG_RATIOS = np.arange(-25.0, 60.0, 0.5)


def applies(components: Components, mixing: Mixing, n_components: int) -> bool:
    is_normal = all(kind.normal_gram is not None for kind in components.kinds)
    return is_normal and (mixing.shares_label or n_components == 1)


def e_step(integrand: Integrand) -> Integrated:
    """Given its component, a cluster's log integrand is a parabola in b."""
    components, params, clusters = integrand.components, integrand.params, integrand.clusters
    scale, everywhere = integrand.scale[:, None], np.ones(integrand.eta.shape)
    ratio = scale**2 * np.exp(-2 * params.shape)
    precision = 1 + ratio * clusters.sizes
    b = scale * clusters.sum(components.slopes(params, everywhere, integrand.eta)[0]) / precision
    eta = integrand.eta + scale * b[:, clusters.of_row]
    logh = clusters.sum(components.logh(params, eta)) - (b**2 + np.log(precision)) / 2
    loglike, label, score = Grouped().posterior(logh, integrand.log_alpha, clusters.one_row_each())
    resp = label[:, clusters.of_row]
    in_eta, in_sigma = components.slopes(params, resp, eta)
    return Integrated(
        loglike=loglike,
        resp=resp,
        score=score,
        slopes=[in_eta, in_sigma + resp * (ratio / precision)[:, clusters.of_row]],
        group_score=label * (b**2 - ratio * clusters.sizes / precision),
        intercepts=Normal(scale=integrand.scale, b=b, variance=1 / precision, mass=label),
    )


@dataclass(frozen=True, kw_only=True)
class Profile:
    """One component: the likelihood by the ratio of the variances, the rest maximised out."""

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
