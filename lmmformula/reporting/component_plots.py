"""The plots that compare components: their regressions over the data, and their coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import some, suggest
from lmmformula.design import columns
from lmmformula.likelihood.names import Parameter, component_labels
from lmmformula.prediction import averages
from lmmformula.prediction.curves import curves, observed_means
from lmmformula.prediction.effects import marginal_rows
from lmmformula.prediction.predictor import ParametricPredictor
from lmmformula.prediction.scenarios import Scenarios
from lmmformula.records.covariance import Covariance
from lmmformula.reporting.canvas import MOST_PANELS, colour, lettering, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from lmmformula.reporting.canvas import AxesLike

_GRID = 40  # values of x at which the lines are computed
_MOST_POINTS = 20_000  # more only blacken the plot
_MOST_LINES = 300  # of groups
_FEW = 25  # distinct values, up to which points are jittered so that they do not hide each other
_SKEWED = 8  # the top is this many times as far from the median as the bottom: use a log axis


def _is_skewed(values: Array) -> bool:
    low, middle, high = np.nanquantile(values, [0, 0.5, 1])
    return bool(low >= 0 and middle > low and high - middle > _SKEWED * (middle - low))


def _choose_scale(axis: Axes, which: str, values: Array) -> None:
    """A log axis for a long right tail; for counts, one that is linear from 0 to 1."""
    if not _is_skewed(values):
        return
    if np.nanmin(values) > 0:
        getattr(axis, f"set_{which}scale")("log")
    elif np.nanmin(values[values > 0]) == 1:
        getattr(axis, f"set_{which}scale")("symlog", linthresh=1, linscale=0.3)
    else:
        return
    getattr(axis, f"{which}axis").set_major_formatter("{x:,.10g}")


def _jittered(values: Array, rng: np.random.Generator, most: float = 0.04) -> Array:
    """Spread tied values by under half the gap between them, and `most` of their range."""
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) < 2 or (len(distinct) > _FEW and (distinct % 1).any()):
        return values
    width = min(0.25 * np.diff(distinct).min(), most * np.ptp(distinct))
    return values + rng.uniform(-width, width, len(values))


def _trajectories(
    axis: Axes, points: Array, codes: Array, labels: Array, rng: np.random.Generator
) -> None:
    """A faint line through each group's rows, in the colour of its class."""
    from matplotlib.collections import LineCollection

    order = np.lexsort([points[:, 0], codes])
    by_group = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    shown = [by_group[i] for i in rng.permutation(len(by_group))[:_MOST_LINES]]
    alpha = float(np.clip(1.5 / np.sqrt(len(shown)), 0.1, 0.35))
    tones = [colour(labels[rows[0]]) for rows in shown]
    axis.add_collection(
        LineCollection([points[rows] for rows in shown], colors=tones, lw=0.6, alpha=alpha)
    )


def regressions(
    predictor: ParametricPredictor,
    resp: Array,
    x: str,
    *,
    band: tuple[Covariance, float] | None,
    observed: bool,
    ax: AxesLike | None,
    fig: Figure | None,
) -> Figure:
    from matplotlib.patheffects import withStroke

    spec = predictor.spec
    design = spec.require_data("plot_components")
    scenarios = Scenarios(spec, marginal_rows(design))
    if not scenarios.variables:
        raise ValueError("x: the model has no variables. Use plot_density to see its components.")
    if not isinstance(x, str) or x not in scenarios.variables:
        raise ValueError(
            f"x must name a column that the model's terms use: {some(scenarios.variables, 12)}."
            f"{suggest(x, scenarios.variables)}"
        )
    column = design.table[x][design.keep]
    levels = columns.levels_of(column.dropna())
    by_level = columns.kind_of(column) != "numbers" or scenarios.is_factor(x)
    if by_level:
        codes = columns.codes_in(levels, column, x)
        across, places = np.where(codes < 0, np.nan, codes), np.arange(len(levels), dtype=float)
    else:
        across = columns.as_numbers(column, x)
        low, high = np.nanmin(across), np.nanmax(across)
        spacing = np.geomspace if low > 0 and _is_skewed(across) else np.linspace
        places = levels.to_numpy(float) if len(levels) <= _FEW else spacing(low, high, _GRID)
    weights = averages.row_weights(design)
    mass = resp if weights is None else resp * weights[:, None]
    means, lower, upper = curves(predictor, x, list(levels if by_level else places), mass, band)
    with np.errstate(all="ignore"):
        y = design.response.y / design.response.trials

    fig, (axis, *_) = panels(1, ax, fig, (6.4, 4.4))
    rng = np.random.default_rng(0)
    likeliest = resp.argmax(axis=1)
    shown = rng.permutation(len(y))[:_MOST_POINTS]  # shuffled, so that no component lies on top
    if observed and spec.mixing.shares_label and design.codes is not None and not by_level:
        _trajectories(axis, np.column_stack([across, y]), design.codes, likeliest, rng)
        shown = shown[np.bincount(design.codes)[design.codes[shown]] == 1]
    axis.scatter(
        _jittered(across, rng, 0.25 if by_level else 0.04)[shown],
        (_jittered(y, rng) if spec.family.discrete else y)[shown],
        c=[colour(k) for k in likeliest[shown]],
        s=float(np.clip(400 / np.sqrt(min(len(y), _MOST_POINTS)), 5, 25)),
        alpha=float(np.clip(15 / np.sqrt(len(y)), 0.2, 0.7)) / (1 + (observed or bool(band))),
        linewidths=0,
        rasterized=True,
    )
    _choose_scale(axis, "y", y)
    shares = averages.mean(resp, design.weights)
    seen = observed_means(across, y, mass, by_level or len(levels) <= _FEW)
    for k, label in enumerate(component_labels(len(shares))):
        own = across[(likeliest == k) & ~np.isnan(across)]
        own = own if len(np.unique(own)) > 1 else places
        # A line stops where the component's rows do, since beyond them it can run off the plot.
        first = max(int(np.searchsorted(places, own.min(), "right")) - 1, 0)
        reach = slice(first, np.searchsorted(places, own.max()) + 1)
        axis.plot(
            places[reach],
            means[reach, k],
            "D" if by_level else "-",
            color=colour(k),
            linewidth=2,
            markersize=8,
            markeredgecolor="black",
            label=f"{label} ({shares[k]:.0%})",
            path_effects=[withStroke(linewidth=4, foreground="white")],
        )
        if band and by_level:
            axis.vlines(places[reach], lower[reach, k], upper[reach, k], color=colour(k), lw=3)
        elif band:
            axis.fill_between(
                places[reach], lower[reach, k], upper[reach, k], color=colour(k), alpha=0.25, lw=0
            )
        if observed:
            hollow: dict[str, Any] = {"markerfacecolor": "white", "markersize": 5, "linewidth": 1}
            axis.plot(*seen[..., k], "o" if by_level else "o--", color=colour(k), **hollow)
    if observed:
        axis.plot([], [], "o--", color="0.3", label="observed mean", **hollow)
    ticks = list(levels) if by_level else []
    (xlabel, ylabel, *ticks), style = lettering([x, spec.recipe.response_name, *ticks])
    if by_level:
        every = len(ticks) // _GRID + 1
        rotation = 90 if sum(map(len, ticks)) > 60 else 0
        axis.set_xticks(places[::every], ticks[::every], rotation=rotation, **style)
    else:
        _choose_scale(axis, "x", across)
    axis.set_xlabel(xlabel, **style)
    axis.set_ylabel(ylabel + " (proportion)" * spec.distribution.takes_trials, **style)
    axis.legend(
        ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize="small"
    )
    return fig


def _chosen(
    parameters: Sequence[Parameter], terms: str | Sequence[str] | None
) -> dict[str, list[int]]:
    """The positions of the coefficients to draw, by their column of the design."""
    found = {at: p for at, p in enumerate(parameters) if p.role in ("own", "common")}
    known = dict.fromkeys(name for p in found.values() for name in (p.term, p.label))
    wanted = list(known) if terms is None else list(np.atleast_1d(terms).tolist())
    by_label: dict[str, list[int]] = {}
    for term in wanted:
        if term not in known:
            raise ValueError(
                f"terms: the regressions have no term {term!r}.{suggest(term, known)} Choose "
                f"from {some(known, 12)}."
            )
        for label in (p.label for p in found.values() if term in (p.term, p.label)):
            by_label[label] = [at for at, p in found.items() if p.label == label]
    if not 0 < len(by_label) <= MOST_PANELS:
        raise ValueError(
            f"plot_coef draws 1 to {MOST_PANELS} coefficients, not {len(by_label)}. Choose them "
            "with terms=."
        )
    return by_label


def coefficients(
    frame: pd.DataFrame,
    parameters: Sequence[Parameter],
    terms: str | Sequence[str] | None,
    alpha: float,
    *,
    ax: AxesLike | None,
    fig: Figure | None,
) -> Figure:
    """`frame` is an `estimates_frame` of the `parameters`."""
    chosen = _chosen(parameters, terms)
    height = 1.05 + 0.25 * max(map(len, chosen.values()))
    fig, axes = panels(len(chosen), ax, fig, (3.0, height), columns=2 if len(chosen) == 4 else 3)
    if len(axes) >= len(chosen):
        titles, style = lettering(list(chosen))
        for axis, title, positions in zip(axes, titles, chosen.values(), strict=False):
            drawn = [parameters[at] for at in positions]
            _intervals(axis, frame.iloc[positions], drawn, [p.block for p in drawn])
            axis.set_title(title, fontsize="medium", **style)
    else:
        positions = [at for part in chosen.values() for at in part]
        drawn = [parameters[at] for at in positions]
        _intervals(axes[0], frame.iloc[positions], drawn, [p.name for p in drawn])
    caption = f"estimate and {100 * (1 - alpha):g}% interval"
    if ax is None:
        fig.supxlabel(caption, fontsize="medium")
    else:
        axes[min(len(axes), len(chosen)) - 1].set_xlabel(caption)
    return fig


def _intervals(
    axis: Axes, frame: pd.DataFrame, parameters: Sequence[Parameter], names: Sequence[str]
) -> None:
    for row, (parameter, values) in enumerate(zip(parameters, frame.to_numpy(), strict=True)):
        value, *_, low, high = values
        tone = "0.25" if parameter.component is None else colour(parameter.component - 1)
        axis.plot([low, high], [row, row], color=tone, linewidth=1.6)
        axis.plot(value, row, "o", color=tone, markerfacecolor="white" if np.isnan(low) else tone)
    axis.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    texts, style = lettering(names)
    axis.set_yticks(range(len(texts)), texts, **style)
    axis.set_ylim(len(texts) - 0.4, -0.6)
    axis.tick_params(axis="y", length=0)
    axis.locator_params(axis="x", nbins=4)
    axis.xaxis.set_major_formatter("{x:g}")  # a common factor in the corner is easily missed
