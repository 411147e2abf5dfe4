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
    """The likelihood of a normal regression with a random intercept, by its ratio of variances.

    The coefficients and sigma are maximised out.
    """

    rows: Array  # with the cross-products of (x, y) within clusters, and of their means by size
    row_sizes: Array  # the size of the clusters behind each of `rows`; 0 for those within
    sizes: Array

    @classmethod
    def of(cls, x: Array, y: Array, clusters: Clusters) -> Self:
        """Return the profile for the design `x`, columns x rows, and the response `y`.

        The data are reduced to triangular factors, within the `clusters` and between those of each
        size.
        """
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
        """Return the coefficients, sigma and the log-likelihood fitted at this variance `ratio`.

        The ratio is sigma_group^2 / sigma^2, and the fit is by generalised least squares.
        """
        triangle = qr_triangle(self.rows / np.sqrt(1 + ratio * self.row_sizes)[:, None])
        coef = np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1])
        n = self.sizes.sum()
        sigma = abs(triangle[-1, -1]) / np.sqrt(n)
        log_determinant = 2 * n * np.log(sigma) + np.log1p(ratio * self.sizes).sum()
        return coef, sigma, -(n * (np.log(2 * np.pi) + 1) + log_determinant) / 2

    def best_ratio(self) -> tuple[float, bool]:
        """Return the maximum likelihood ratio sigma_group^2 / sigma^2, and if it converged.

        A grid of ratios is scanned, and the best refined. The ratio may be 0.
        """

        def loss(log_ratio: float) -> float:
            """Return minus the profile log-likelihood at this log of the ratio of the variances."""
            return -self.at(np.exp(log_ratio))[2]

        near = min(_LOG_RATIOS, key=loss)
        found = minimize_scalar(
            lambda step: loss(near + step), bounds=(-0.5, 0.5), options={"xatol": 1e-9}
        )
        if not found.fun < loss(-np.inf) - 1e-7:
            return 0.0, True
        return float(np.exp(near + found.x)), bool(found.success and near < _LOG_RATIOS[-1])
