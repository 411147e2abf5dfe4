"""The mean of held-out rows' scores, and the paired differences between models."""

from dataclasses import dataclass

import numpy as np

from lmmformula._arrays import Array


@dataclass(frozen=True, kw_only=True)
class ScoredRows:
    """What is needed to average over some held-out rows."""

    weights: Array  # positive
    are_frequencies: bool  # a row stands for so many independent observations
    clusters: Array | None = None  # a code for each row; None if the rows are independent

    def mean(self, scores: Array) -> Array:
        """Return the weighted mean of each column of `scores`, which is rows x models."""
        with np.errstate(all="ignore"):
            return self.weights @ scores / self.weights.sum()

    def standard_error(self, scores: Array) -> Array:
        """Return the sandwich standard error of each column's weighted mean.

        With t the sum of w (score - mean) in each of the n independent clusters or observations, it
        is sqrt(n / (n - 1) sum t^2) / sum w. It is NaN if n is below 2.
        """
        with np.errstate(all="ignore"):
            deviations = scores - self.mean(scores)
            if self.clusters is not None:
                distinct, codes = np.unique(self.clusters, return_inverse=True)
                n = float(len(distinct))
                totals = np.array([np.bincount(codes, self.weights * d) for d in deviations.T])
                squares = (totals**2).sum(axis=1)
            elif self.are_frequencies:
                n = self.weights.sum()
                squares = self.weights @ deviations**2
            else:
                n = float(len(self.weights))
                squares = self.weights**2 @ deviations**2
            if n < 2:
                return np.full(scores.shape[1], np.nan)
            return np.sqrt(squares * n / (n - 1)) / self.weights.sum()

    def differences(self, scores: Array) -> tuple[Array, Array]:
        """Return each column's mean less the highest mean, and the standard error of that.

        The error is that of the mean of the rows' differences, so what makes a row hard for both
        models cancels. Both are NaN for a column with a NaN, and for all if no mean is finite.
        """
        means = self.mean(scores)
        is_finite = np.isfinite(means)
        if not is_finite.any():
            return np.full(len(means), np.nan), np.full(len(means), np.nan)
        best = np.where(is_finite, means, -np.inf).argmax()
        return means - means[best], self.standard_error(scores - scores[:, [best]])
