"""One normal regression with a random intercept, whose likelihood can be profiled."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize_scalar

from lmmformula._arrays import Array
from lmmformula.design.rank import qr_triangle
from lmmformula.likelihood.mixing.common import Clusters

# log(sigma_group**2 / sigma**2). There can be several local maxima, so all of this is scanned.
_LOG_RATIOS = np.arange(-25.0, 60.0, 0.5)


@dataclass(frozen=True, kw_only=True)
class Profile:
    """One component: the likelihood by the ratio of the variances, the rest maximised out."""

    rows: Array  # with the cross-products of (x, y) within clusters, and of their means by size
    row_sizes: Array  # the size of the clusters behind each of `rows`; 0 for those within
    sizes: Array

    @classmethod
    def of(cls, x: Array, y: Array, clusters: Clusters) -> Self:
        both = np.vstack([x, y])
        sizes = clusters.sizes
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
        coef = np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1])
        n = self.sizes.sum()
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
