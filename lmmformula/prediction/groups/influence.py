"""The indicators' influence functions, from which direct estimates get their standard errors.

An indicator's influence at y is its derivative as a little probability is moved to y. Each function
here takes `Points` whose values are in rising order, and returns the influence at each point. It
may leave out any constant, since the caller subtracts each distribution's mean.
"""

import numpy as np

from lmmformula._arrays import Array
from lmmformula.prediction.groups.points import Points


def mean(points: Points) -> Array:
    """Return the influence of each point on the mean, which is its value."""
    return points.y


def below(points: Points, threshold: float) -> Array:
    """Return the influence of each point on the share below `threshold`: 1 if it is, or else 0."""
    return 1.0 * (points.y < threshold)


def above(points: Points, threshold: float) -> Array:
    """Return the influence of each point on the share above `threshold`: 1 if it is, or else 0."""
    return 1.0 * (points.y > threshold)


def poverty_gap(points: Points, threshold: float) -> Array:
    """Return the influence of each point on the poverty gap, max(1 - y / threshold, 0)."""
    return np.maximum(1 - points.y / threshold, 0.0)


def sd(points: Points) -> Array:
    """Return the influence of each point on the standard deviation, (y - mean)² / (2 sd)."""
    spread = points.sd()[:, None]
    return np.where(spread > 0, (points.y - points.mean()[:, None]) ** 2 / (2 * spread), 0.0)


def gini(points: Points) -> Array:
    """Return the influence of each point on the Gini coefficient G, (E|y - Y| - G y) / mean."""
    y = points.y
    centre = points.mean()[:, None]
    shares = points.weights / points.weights.sum(axis=1, keepdims=True)
    distance = y * (2 * shares.cumsum(axis=1) - 1) + centre - 2 * (shares * y).cumsum(axis=1)
    return np.where(centre > 0, (distance - points.gini()[:, None] * y) / centre, 0.0)


def share_up_to_quantile(points: Points, level: float) -> Array:
    """Return the influence of each point on the share at or below the quantile, held fixed.

    Woodruff's method turns that share's error into the quantile's. Where the quantile is the
    greatest value, that share is 1 with no error, so the share strictly below is used.
    """
    quantile = points.quantile(level)[:, None]
    return 1.0 * ((points.y <= quantile) & (points.y < points.y[:, -1:]))


def poverty_severity(points: Points, threshold: float) -> Array:
    """Return the influence of each point on the poverty severity, max(1 - y / threshold, 0)²."""
    return poverty_gap(points, threshold) ** 2


def quintile_ratio(points: Points) -> Array:
    """Return the influence of each point on R, the top fifth's total over the bottom fifth's.

    With quantiles q20 and q80, it is (max(y - q80, 0) + R max(q20 - y, 0)) over that last total.
    """
    shortfall = np.maximum(points.quantile(0.2)[:, None] - points.y, 0.0)
    excess = np.maximum(points.y - points.quantile(0.8)[:, None], 0.0)
    bottom = 0.2 * points.quantile(0.2) - Points(shortfall, points.weights).mean()
    return (excess + points.quintile_ratio()[:, None] * shortfall) / bottom[:, None]
