"""The plot of a fit's quantile residuals, with the bands that a right model gives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from lmmformula._arrays import Array
from lmmformula.reporting.canvas import colour, lettering, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from lmmformula.reporting.canvas import AxesLike

_EDGES = np.linspace(-4.5, 4.5, 37)  # of the histogram's bins
_LEVELS = [0.1, 0.5, 0.9]  # of the quantiles that are followed along the last panel
_MOST_POINTS = 20_000  # that are drawn in it
_BAND: dict[str, Any] = {"color": colour(1), "alpha": 0.3, "linewidth": 0}
_DOTS: dict[str, Any] = {"s": 7, "color": colour(0), "linewidths": 0, "rasterized": True}


class Residuals(NamedTuple):
    """One data set's quantile residuals, and the values against which they are drawn."""

    scores: Array
    against: Array


def _band(values: Sequence[Array]) -> tuple[Array, Array]:
    """The ends of a 95% normal prediction interval, at each point, for one more such array."""
    count = len(values)
    margin = stats.t.ppf(0.975, count - 1) * np.sqrt(1 + 1 / count) * np.std(values, 0, ddof=1)
    return np.mean(values, axis=0) - margin, np.mean(values, axis=0) + margin


def _quantiles(axis: Axes, observed: Residuals, simulated: Sequence[Residuals]) -> None:
    n = len(observed.scores)
    normal = stats.norm.ppf((np.arange(n) + 0.5) / n)
    axis.scatter(normal, np.sort(observed.scores), **_DOTS)
    if simulated:
        few = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], 200)))
        ends = _band([np.sort(each.scores)[few] for each in simulated])
        axis.fill_between(normal[few], *ends, label="a right model", **_BAND)
        axis.legend(frameon=False, fontsize="small", loc="upper left")
    else:
        axis.axline((0, 0), slope=1, color=colour(1), linewidth=1)
    axis.set(xlabel="normal quantile", ylabel="quantile residual")


def _histogram(axis: Axes, observed: Residuals, simulated: Sequence[Residuals]) -> None:
    weights = np.full(len(observed.scores), 1 / (len(observed.scores) * np.diff(_EDGES)[0]))
    axis.hist(observed.scores, list(_EDGES), weights=weights, color="0.75")
    if simulated:
        low, high = _band([np.histogram(s.scores, _EDGES, weights=weights)[0] for s in simulated])
        axis.stairs(high, _EDGES, baseline=low.clip(0), fill=True, **_BAND)
    else:
        grid = np.linspace(_EDGES[0], _EDGES[-1], 200)
        axis.plot(grid, stats.norm.pdf(grid), color=colour(1))
    axis.set(xlabel="quantile residual", ylabel="density")


def _by_bin(residuals: Residuals, as_ranks: bool) -> tuple[Array, Array, Array]:
    """Each row's place along the axis; each bin's median place; and bins x quantiles of residuals.

    The bins have about equal numbers of rows. Tied values share one, unless they are `as_ranks`.
    """
    values = pd.Series(residuals.against)
    ranks = values.rank(pct=True, method="first" if as_ranks else "average")
    places = ranks if as_ranks else values
    bins = np.ceil(ranks * np.clip(len(ranks) // 60, 2, 15))
    quantiles = pd.Series(residuals.scores).groupby(bins).quantile(np.array(_LEVELS))
    middles = places.groupby(bins).median()
    return places.to_numpy(), middles.to_numpy(), quantiles.to_numpy().reshape(len(middles), -1)


def _along(
    axis: Axes, observed: Residuals, simulated: Sequence[Residuals], label: str | None
) -> None:
    places, middles, quantiles = _by_bin(observed, label is None)
    few = slice(None, None, len(places) // _MOST_POINTS + 1)
    opacity = float(np.clip(8 / np.sqrt(len(places)), 0.08, 0.6))
    axis.scatter(places[few], observed.scores[few], alpha=opacity, **_DOTS)
    if simulated:
        lows, highs = _band([_by_bin(each, label is None)[2] for each in simulated])
        for low, high in zip(lows.T, highs.T, strict=True):
            axis.fill_between(middles, low, high, **_BAND)
    else:
        for level in stats.norm.ppf(_LEVELS):
            axis.axhline(level, color=colour(1), linewidth=0.7, linestyle=":")
    axis.plot(middles, quantiles, color="0.1", linewidth=1.2)
    axis.set_ylabel("residual, with 10th, 50th\nand 90th percentiles")
    (text,), style = lettering(["rank of the fitted value" if label is None else label])
    axis.set_xlabel(text, **style)
    # A long right tail would squeeze the bins, and so the bands, into one corner.
    if label is not None and places.min() > 0 and places.max() > 10 * np.median(places):
        axis.set_xscale("log")


def plot(
    observed: Residuals,
    simulated: Sequence[Residuals],
    label: str | None,
    *,
    ax: AxesLike | None,
    fig: Figure | None,
) -> Figure:
    """`label` names what the residuals are drawn against; None stands for the fitted values."""
    fig, axes = panels(3, ax, fig, (3.6, 3.3))
    if len(axes) == 1 and label is not None:
        _along(axes[0], observed, simulated, label)
    else:
        _quantiles(axes[0], observed, simulated)
    for axis in axes[1:2]:
        _histogram(axis, observed, simulated)
    for axis in axes[2:3]:
        _along(axis, observed, simulated, label)
    if not simulated:
        axes[0].set_title("No band, since the rows have weights", fontsize="small")
    return fig
