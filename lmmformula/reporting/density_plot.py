"""The plot of groups' densities."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lmmformula._arrays import Array
from lmmformula._messages import some, warn
from lmmformula._typing import Labels
from lmmformula.design.recipe import TERMS
from lmmformula.design.response import Response
from lmmformula.exceptions import DataWarning
from lmmformula.prediction import averages
from lmmformula.prediction.atexog import other_columns
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.predictor import Predictor
from lmmformula.prediction.rows import Rows
from lmmformula.prediction.scenarios import Scenarios
from lmmformula.records.specification import Specification
from lmmformula.reporting import histogram
from lmmformula.reporting.canvas import MOST_PANELS, colour, legend, lettering, panels
from lmmformula.reporting.plots import group_positions

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from lmmformula.reporting.canvas import AxesLike

_STYLES = ["--", ":", "-.", (0, (5, 1, 1, 1, 1, 1))]
_GRID = 400  # values of the response at which the curves are computed
_MOST_ROWS = 1000  # of a group, over which its density is averaged; it bounds the cost
_ENOUGH_FOR_BINS = 25  # fewer observations are drawn one by one


def _density_groups(spec: Specification, groups: Labels | None) -> list[int] | list[None]:
    """Positions of `groups`; by default, six that span the range of sizes; None for all rows."""
    sizes = spec.sizes
    if groups is not None:
        if not 0 < len(chosen := group_positions(spec, groups)) <= MOST_PANELS:
            raise ValueError(f"groups must name 1 to {MOST_PANELS} groups, not {len(chosen)}.")
        return chosen
    if sizes is None:
        return [None]
    order = np.argsort(sizes, kind="stable")
    at = np.searchsorted(np.cumsum(sizes[order]), np.linspace(0.05, 1, 6) * sizes.sum())
    return list(dict.fromkeys(order[np.minimum(at, len(order) - 1)].tolist()))


def _rows_at(spec: Specification, at: Mapping[str, Any] | None) -> Rows:
    """The rows of the fit, with the variables in `at` set to those values."""
    design = spec.require_data("plot_density")
    rows = Rows.of_fit(design)
    if not at:
        return rows
    used = [*spec.recipe.columns_of(*TERMS), *other_columns(spec.recipe, design)]
    if ignored := [name for name in at if name in design.table and name not in used]:
        warn(f"at: {some(ignored)} is in no term of the model, and is not held.", DataWarning)
    values = {name: value for name, value in at.items() if name not in ignored}
    return Scenarios(spec, rows, atexog=values, argument="at").rows()


def _sample(own: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """The rows that stand for `own`, and their weights.

    Of too many, a sample is spread evenly over the weighted distribution of the response. Ties are
    shuffled, since a panel's rows come in a periodic order.
    """
    if len(own) <= _MOST_ROWS:
        return own, weights[own]
    own = np.random.default_rng(0).permutation(own)
    own = own[np.argsort(y[own], kind="stable")]
    running = np.cumsum(weights[own])
    marks = (np.arange(_MOST_ROWS) + 0.5) * running[-1] / _MOST_ROWS
    return np.unique(own[np.searchsorted(running, marks)], return_counts=True)


def _grid(predictor: Predictor, rows: Rows, observed: Array) -> Array:
    """A range that holds the data, most of the group's density, and the marginal's bulk."""
    if predictor.spec.recipe.levels is not None:
        return np.sort(predictor.spec.recipe.level_values)
    ends = list(np.quantile(observed, [0.01, 0.99])) if len(observed) else []
    for part, tail in ((rows, 0.02), (rows.marginal(), 0.1)):
        low, first, third, high = (
            np.quantile(predictor.column(part, partial(Predictive.quantile, q=q)), q)
            for q in (tail, 0.25, 0.75, 1 - tail)
        )
        # A wide component of small weight would otherwise squeeze the bulk into a spike.
        ends += [max(low, first - 2 * (third - first)), min(high, third + 3 * (third - first))]
    low, high = min(ends), max(ends)
    if predictor.spec.family.discrete:
        return np.unique(np.linspace(np.floor(low), np.ceil(high) + (high > 1), _GRID).round())
    return np.linspace(low - 0.15 * (high - low), high + 0.15 * (high - low), _GRID)


def _mean_density(predictor: Predictor, rows: Rows, weights: Array, grid: Array) -> Array:
    densities = np.exp(predictor.table(rows, lambda p: p.logpdf(grid[:, None]), len(grid)))
    return averages.mean(densities, weights)


def _curve(predictor: Predictor, rows: Rows, weights: Array, grid: Array) -> Array:
    """With a break at a point mass, whose probability is no height on this scale."""
    density = _mean_density(predictor, rows, weights, grid)
    return np.where(grid == predictor.spec.atom, np.nan, density)


def _show_mass(axis: Axes, value: float, share: float) -> None:
    axis.axvline(value, color="0.4", linewidth=1.0)
    where = axis.get_xaxis_transform()
    axis.text(
        value, 0.97, f" {share:.0%} at {value:g}", transform=where, va="top", fontsize="small"
    )


def _show_data(
    axis: Axes, observed: Response, weights: Array, grid: Array, spec: Specification
) -> None:
    """Rows at a point mass beside a density are left out, and the rest keep their share."""
    total = weights.sum()
    discrete = spec.family.discrete
    shown = observed.is_censored | (observed.y != spec.atom)
    observed, weights = observed[shown], weights[shown]
    if not len(observed):
        return
    if spec.recipe.levels is not None and len(grid) > 1:
        heights = (observed.y == grid[:, None]) @ weights / total
        axis.bar(grid, heights, np.diff(grid).min(), color="0.86", label="data", zorder=0)
    elif discrete or weights.sum() >= _ENOUGH_FOR_BINS or observed.is_censored.any():
        count = int(np.clip(2 * np.sqrt(weights.sum()), 10, 60))
        edges = (
            np.append(grid, grid[-1] + 1) - 0.5
            if discrete
            else np.linspace(grid[0], grid[-1], count)
        )
        heights = histogram.shares(observed, edges, discrete, weights) / np.diff(edges)
        heights *= weights.sum() / total
        axis.stairs(heights, edges, fill=True, color="0.86", label="data", zorder=0)
    else:
        axis.plot(
            observed.y,
            np.full(len(observed), 0.03),
            "|",
            color="0.2",
            markersize=9,
            label="data",
            transform=axis.get_xaxis_transform(),
        )


def _row_weights(spec: Specification) -> Array:
    """How many observations each row of the fit stands for. They sum to the sample size."""
    weights = spec.require_data("plot_density").weights
    return np.ones(spec.n_rows) if weights is None else weights * (spec.nobs / weights.sum())


def plot(
    predictor: Predictor,
    groups: Labels | None,
    *,
    y: ArrayLike | None,
    at: Mapping[str, object] | None,
    others: Mapping[str, Predictor],
    band: Callable[[Rows, Array, Array], Array] | None,
    ax: AxesLike | None,
    fig: Figure | None,
) -> Figure:
    """`band` gives the ends of the density of some rows, with their weights, on a grid."""
    spec = predictor.spec
    discrete = spec.family.discrete
    chosen = _density_groups(spec, groups)
    rows, weights = _rows_at(spec, at), _row_weights(spec)
    rivals = [_rows_at(other.spec, at) for other in others.values()]
    labels: Any = spec.labels
    sizes: Any = spec.sizes
    if any(not np.array_equal(rival.response.y, rows.response.y) for rival in rivals):
        raise ValueError("others must be fitted to the same response and rows.")
    fig, axes = panels(len(chosen), ax, fig, (3.3, 2.6) if len(chosen) > 1 else (6.0, 4.0))
    names = ["all rows" if group is None else labels[group] for group in chosen]
    (response, *texts), style = lettering([spec.recipe.response_name, *names, *others])
    shared = len(axes) < len(chosen)
    marker = {"marker": "o", "markersize": 3} if discrete else {}
    named: list[Artist] = []  # the lines whose labels are the user's
    for turn, group in enumerate(chosen):
        axis = axes[turn % len(axes)]
        own = np.arange(len(rows)) if group is None else np.flatnonzero(rows.codes == group)
        seen = own[:0] if at else own  # the data are not those of other values of the variables
        observed = rows.response[seen]
        few, counts = _sample(own, rows.response.y, weights)
        grid = _grid(predictor, rows[few], observed.y) if y is None else np.asarray(y, dtype=float)
        title = f"{texts[turn]} (n = {spec.nobs if group is None else sizes[group]})"
        name = title if shared else "model" if group is None else "group"
        tone = colour(turn * shared)
        density = _curve(predictor, rows[few], counts, grid)
        named += axis.plot(grid, density, color=tone, label=name, **marker)
        if band is not None:
            ends = np.where(grid == spec.atom, np.nan, band(rows[few], counts, grid))
            axis.fill_between(grid, *ends, color=tone, alpha=0.25, linewidth=0)
        if group is not None:
            marginal = _curve(predictor, rows[few].marginal(), counts, grid)
            name = "" if shared and turn else "marginal model"
            axis.plot(
                grid, marginal, "--", color=tone if shared else colour(1), label=name, linewidth=1.1
            )
        for n, (other, rival) in enumerate(zip(others.values(), rivals, strict=True)):
            density = _curve(other, rival[few], counts, grid)
            name = texts[len(chosen) + n]
            named += axis.plot(
                grid, density, linestyle=_STYLES[(n + 1) % 4], color=colour(n + 2), label=name
            )
        if not shared:
            axis.set_title(title, fontsize="medium", **style)
            _show_data(axis, observed, weights[seen], grid, spec)
            if spec.atom is not None:
                (share,) = _mean_density(predictor, rows[few], counts, np.array([spec.atom]))
                _show_mass(axis, spec.atom, share)
        if spec.recipe.levels is not None:
            ticks, tick_style = lettering(list(spec.recipe.levels))
            axis.set_xticks(spec.recipe.level_values, ticks, **tick_style)
        axis.set_xlabel(response, **style)
    for axis in axes:
        axis.set_ylim(bottom=0)
    for axis in axes[::3]:
        axis.set_ylabel("probability" if discrete else "density")
    if len(axes) > 1 and ax is None and fig.get_constrained_layout():
        legend(fig, axes[0], named, style, loc="outside upper center", ncols=4)
    else:
        for axis in axes if shared else axes[:1]:
            legend(axis, axis, named, style, fontsize="small")
    return fig
