"""The plot of groups' estimates in rank order."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmformula.reporting.canvas import MOST_PANELS, colour, lettering, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from lmmformula.reporting.canvas import AxesLike

_LABELLED = 70  # groups, up to which each is named


def _parts(table: pd.DataFrame) -> dict[Any, pd.DataFrame]:
    """By indicator, in rank order."""
    if not isinstance(table, pd.DataFrame) or {"estimate", "lower", "upper"} - set(table):
        raise TypeError(
            "table must be what group_estimates returns, with its estimate, lower and upper."
        )
    table = table.dropna(subset="estimate")
    if table.empty:
        raise ValueError("table has no estimate to draw.")
    parts = {"estimate": table}
    if "indicator" in table.index.names and table.index.nlevels > 1:
        by_indicator = table.groupby(level="indicator", sort=False)
        parts = {str(name): part.droplevel("indicator") for name, part in by_indicator}
    if len(parts) > MOST_PANELS:
        raise ValueError(f"table must have at most {MOST_PANELS} indicators, not {len(parts)}.")
    return {name: part.sort_values("estimate", kind="stable") for name, part in parts.items()}


def _draw(axis: Axes, part: pd.DataFrame) -> None:
    rank, is_named = np.arange(1, len(part) + 1), len(part) <= _LABELLED
    is_new = part["n"].to_numpy() == 0 if "n" in part else np.zeros(len(part), bool)
    for which, tone, label in ((~is_new, 0, "in the fit"), (is_new, 1, "not in the fit")):
        if not which.any():
            continue
        own = part[which]
        style: dict[str, Any] = {"color": colour(tone), "rasterized": len(part) > 2000}
        width = 1.2 if is_named else 0.8
        axis.hlines(rank[which], own["lower"], own["upper"], lw=width, alpha=0.4, **style)
        size = 3.5 if is_named else 1.2
        axis.plot(own["estimate"], rank[which], "o", markersize=size, label=label, **style)
    if is_new.any():
        axis.legend(frameon=False, fontsize="small", loc="lower right")
    axis.set_ylim(0, len(part) + 1)
    axis.locator_params(axis="x", nbins=4)
    if is_named:
        names = [", ".join(map(str, n)) if isinstance(n, tuple) else n for n in part.index]
        texts, font = lettering(names)
        axis.set_yticks(rank, texts, fontsize="x-small", **font)
    else:
        axis.set_ylabel(f"rank among {len(part):,} groups")


def plot(table: pd.DataFrame, *, ax: AxesLike | None, fig: Figure | None) -> Figure:
    parts = _parts(table)
    most = max(map(len, parts.values()))
    height = max(0.115 * most + 0.9, 2.5) if most <= _LABELLED else 4.0
    fig, axes = panels(len(parts), ax, fig, (4.0 if len(parts) > 1 else 5.5, height))
    if len(axes) < len(parts):
        raise ValueError(f"ax must hold {len(parts)} axes, one for each indicator of table.")
    titles, style = lettering(list(parts))
    for axis, title, part in zip(axes, titles, parts.values(), strict=False):
        _draw(axis, part)
        axis.set_xlabel(title, **style)
    return fig
