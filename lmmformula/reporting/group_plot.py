"""The plot of groups' estimates in rank order."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import quoted, some, suggest
from lmmformula.design.matching import positions_in
from lmmformula.reporting.canvas import MOST_PANELS, colour, lettering, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from lmmformula.reporting.canvas import AxesLike

_LABELLED = 70  # groups, up to which each is named
_LINE = 0.05  # the height of a line of text, as a share of the axes


def _parts(table: pd.DataFrame, argument: str) -> dict[str, pd.DataFrame]:
    """The table's rows for each indicator, in rank order."""
    if not isinstance(table, pd.DataFrame) or {"estimate", "lower", "upper"} - set(table):
        source = "direct_estimates" if argument == "direct" else "group_estimates"
        raise TypeError(
            f"{argument} must be what {source} returns, with its estimate, lower and upper."
        )
    table = table.dropna(subset="estimate")
    if table.empty:
        raise ValueError(f"{argument} has no estimate to draw.")
    parts = {"estimate": table}
    if "indicator" in table.index.names and table.index.nlevels > 1:
        by_indicator = table.groupby(level="indicator", sort=False)
        parts = {str(name): part.droplevel("indicator") for name, part in by_indicator}
    if len(parts) > MOST_PANELS:
        raise ValueError(
            f"{argument} must have at most {MOST_PANELS} indicators, not {len(parts)}."
        )
    return {name: part.sort_values("estimate", kind="stable") for name, part in parts.items()}


def _direct_parts(direct: pd.DataFrame, parts: dict[str, pd.DataFrame]) -> dict[str, Array]:
    """The direct estimates of each indicator that has some, in the order of the model's `parts`."""
    given = _parts(direct, "direct")
    if len(given) == len(parts) == 1 and "estimate" in (*given, *parts):
        given = dict(zip(parts, given.values(), strict=True))
    found = {}
    for name in (name for name in parts if name in given):
        positions = positions_in(given[name].index, parts[name].index)
        if (positions >= 0).any():
            found[name] = np.append(given[name]["estimate"].to_numpy(float), np.nan)[positions]
    if not found:
        raise ValueError(
            "direct has none of the table's groups and indicators. Make it with the same "
            "indicators and the same by=."
        )
    return found


def _highlighted(highlight: object, parts: dict[str, pd.DataFrame]) -> list[Any]:
    """The labels of the groups to name, once each is known to be in the table."""
    known = list(dict.fromkeys(label for part in parts.values() for label in part.index))
    is_one = not pd.api.types.is_list_like(highlight) or (
        isinstance(highlight, tuple) and highlight in known
    )
    labels = [highlight] if is_one else list(cast(Iterable[Any], highlight))
    for label in labels:
        if label not in known:
            raise ValueError(
                f"highlight: {quoted(label)} is not a group of the table, which has such as "
                f"{some(known[:3])}.{suggest(label, known)}"
            )
    return labels


def _texts(labels: Iterable[Any]) -> tuple[list[str], dict[str, Any]]:
    """Groups' labels as text, with the properties that show them literally."""
    return lettering([", ".join(map(str, n)) if isinstance(n, tuple) else n for n in labels])


def _name(axis: Axes, part: pd.DataFrame, labels: list[Any]) -> None:
    """Mark these groups, and write their labels at the right, far enough apart to be read."""
    at = np.flatnonzero([label in labels for label in part.index])
    own = part.iloc[at]
    axis.hlines(at + 1, own["lower"], own["upper"], lw=2, color="black", zorder=4)
    axis.plot(own["estimate"], at + 1, "o", markersize=4.5, color="black", zorder=5)
    if len(part) <= _LABELLED:  # every group is named already
        for position in at:
            axis.get_yticklabels()[position].set_fontweight("bold")
        return
    texts, font = _texts(own.index)
    gap = min(_LINE, 1 / max(len(at), 1))
    steps = gap * np.arange(len(at))
    heights = np.maximum.accumulate((at + 1) / (len(part) + 1) - steps) + steps
    heights = np.minimum(heights, 1 - steps[::-1])
    for text, end, position, height in zip(texts, own["upper"], at, heights, strict=True):
        axis.annotate(
            text,
            (end, position + 1),
            (1.02, height),
            textcoords="axes fraction",
            va="center",
            fontsize="small",
            arrowprops={"arrowstyle": "-", "lw": 0.5, "color": "0.3", "relpos": (0, 0.5)},
            **font,
        )


def _draw(axis: Axes, part: pd.DataFrame, direct: Array | None) -> None:
    """Draw one indicator's estimates and intervals in rank order, with any direct estimates."""
    rank = np.arange(1, len(part) + 1)
    is_named = len(part) <= _LABELLED
    is_new = part["n"].to_numpy() == 0 if "n" in part else np.zeros(len(part), bool)
    size = 3.5 if is_named else 1.2
    sampled = "in the fit" if direct is None or is_new.any() else "model"
    for which, tone, label in ((~is_new, 0, sampled), (is_new, 1, "not in the fit")):
        if not which.any():
            continue
        own = part[which]
        style: dict[str, Any] = {"color": colour(tone), "rasterized": len(part) > 2000}
        width = 1.2 if is_named else 0.8
        axis.hlines(rank[which], own["lower"], own["upper"], lw=width, alpha=0.4, **style)
        axis.plot(own["estimate"], rank[which], "o", markersize=size, label=label, **style)
    if direct is not None:
        style = {"color": colour(3), "rasterized": len(part) > 2000, "markeredgewidth": 0.7}
        axis.plot(direct, rank, "x", markersize=size + 1.5, label="direct", zorder=1.5, **style)
    if is_new.any() or direct is not None:
        axis.legend(frameon=False, fontsize="small", loc="lower right")
    axis.set_ylim(0, len(part) + 1)
    axis.locator_params(axis="x", nbins=4)
    if is_named:
        texts, font = _texts(part.index)
        axis.set_yticks(rank, texts, fontsize="x-small", **font)
    else:
        axis.set_ylabel(f"rank among {len(part):,} groups")


def plot(
    table: pd.DataFrame,
    *,
    highlight: object,
    direct: pd.DataFrame | None,
    ax: AxesLike | None,
    fig: Figure | None,
) -> Figure:
    parts = _parts(table, "table")
    beside = {} if direct is None else _direct_parts(direct, parts)
    labels = [] if highlight is None else _highlighted(highlight, parts)
    most = max(map(len, parts.values()))
    height = max(0.115 * most + 0.9, 2.5) if most <= _LABELLED else 4.0
    fig, axes = panels(len(parts), ax, fig, (4.0 if len(parts) > 1 else 5.5, height))
    if len(axes) < len(parts):
        raise ValueError(f"ax must hold {len(parts)} axes, one for each indicator of table.")
    titles, style = lettering(list(parts))
    for axis, title, (name, part) in zip(axes, titles, parts.items(), strict=False):
        _draw(axis, part, beside.get(name))
        if labels:
            _name(axis, part, labels)
        axis.set_xlabel(title, **style)
    return fig
