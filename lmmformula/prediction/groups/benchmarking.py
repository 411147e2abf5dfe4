"""Adjust the draws of areas' means, or shares, so that their estimates add up to a known figure.

One number moves every draw of every area, on the scale that spans the area's range. That is a
difference if the range is the whole line, a ratio if it has one end, as an income's does, and an
odds ratio if it has two, as a share's does. So no draw leaves its range.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from lmmformula._arrays import Array

_FURTHEST = 40.0  # the largest log ratio, or log odds ratio; its exponential exhausts a double


@dataclass(frozen=True, kw_only=True)
class Areas:
    """The draws of one indicator in some areas."""

    values: Array  # areas x draws
    low: Array  # the least value that each area can have; it may be infinite
    high: Array
    weights: Array  # the areas' populations

    def total(self, values: Array) -> float:
        """Return the population-weighted mean, over the areas, of the means of these draws."""
        return float(np.average(np.nanmean(values, axis=1), weights=self.weights))

    def moved(self, step: float, unit: float) -> Array:
        """Return the draws moved by `step` in the log, or the logit, that spans each area's range.

        The draws of an area whose range has no end move by `step` times `unit`.
        """
        out = self.values.copy()
        ratio = np.exp(step)
        has_low = np.isfinite(self.low)
        has_high = np.isfinite(self.high)
        out[~has_low & ~has_high] += step * unit
        for which, end, factor in (
            (has_low & ~has_high, self.low, ratio),
            (~has_low & has_high, self.high, 1 / ratio),
        ):
            out[which] = end[which, None] + factor * (out[which] - end[which, None])
        which = has_low & has_high & (self.low < self.high)
        low = self.low[which, None]
        width = self.high[which, None] - low
        share = np.clip((out[which] - low) / width, 0.0, 1.0)
        out[which] = low + width * (share * ratio / (share * ratio + 1 - share))
        return out

    def benchmarked(self, target: float) -> Array:
        """Return the draws, adjusted so that their `total` is `target`.

        If no adjustment within the areas' ranges can reach it, raise a ValueError that says how far
        they do reach.
        """
        gap = target - self.total(self.values)
        if gap == 0:
            return self.values
        is_open = np.isinf(self.low) & np.isinf(self.high)
        # Then a step of 1 would close the gap by the areas with no end alone.
        unit = abs(gap) / np.average(is_open, weights=self.weights) if is_open.any() else 0.0

        def miss(step: float) -> float:
            """Return the total after this step, less the target."""
            return self.total(self.moved(step, unit)) - target

        furthest = np.sign(gap) * _FURTHEST
        if not miss(furthest) * gap > 0:
            limit = self.total(self.moved(furthest, unit))
            side = "below" if gap > 0 else "above"
            raise ValueError(
                f"the estimates stay {side} {round(limit, 12):.6g} within their range, so they "
                f"cannot reach {target:g}"
            )
        return self.moved(brentq(miss, 0.0, furthest, xtol=1e-15, rtol=1e-15), unit)
