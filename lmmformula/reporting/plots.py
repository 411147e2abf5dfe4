"""The plots of weights, selection, convergence and calibration."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from lmmformula._arrays import Array
from lmmformula._messages import suggest
from lmmformula._typing import Labels
from lmmformula.records.specification import Specification
from lmmformula.reporting.canvas import colour, lettering, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lmmformula.reporting.canvas import AxesLike

_LABELLED = 40  # groups, up to which each gets a tick label


def group_positions(spec: Specification, groups: Any) -> list[int]:
    labels = spec.labels
    if labels is None:
        raise ValueError("groups: this model was fitted without groups.")
    groups = (
        [groups] if isinstance(groups, tuple) or pd.api.types.is_scalar(groups) else list(groups)
    )
    for group in groups:
        if group not in labels:
            raise ValueError(
                f"groups: {group!r} is not a group of the fit.{suggest(group, labels)}"
            )
    return [labels.get_loc(group) for group in groups]


def pi(
    posterior: pd.DataFrame,
    prior: pd.DataFrame,
    spec: Specification,
    groups: Labels | None,
    *,
    ax: AxesLike | None,
    fig: Figure | None,
) -> Figure:
    assert spec.sizes is not None
    chosen = np.arange(len(posterior)) if groups is None else group_positions(spec, groups)
    posterior, prior = posterior.iloc[chosen], prior.iloc[chosen]
    weights, sizes = posterior.to_numpy(), spec.sizes[chosen]
    order = np.lexsort([weights @ np.arange(weights.shape[1]), weights.argmax(axis=1)])
    fig, axes = panels(2, ax, fig, (5.6, 3.8))
    tops = weights[order].cumsum(axis=1)
    edges = np.arange(len(order) + 1) - 0.5
    for k, name in enumerate(posterior):
        base = tops[:, k] - weights[order, k]
        axes[0].stairs(
            tops[:, k], edges, baseline=base, fill=True, color=colour(k), linewidth=0, label=name
        )
    axes[0].set(xlim=edges[[0, -1]], ylim=(0, 1), ylabel="posterior weight")
    if len(order) <= _LABELLED:
        texts, style = lettering(list(posterior.index[order]))
        axes[0].set_xticks(np.arange(len(order)), texts, rotation=90, fontsize="x-small", **style)
    else:
        axes[0].set_xlabel(f"{len(order):,} groups, by their leading component")
    axes[0].legend(
        ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize="small"
    )
    for axis in axes[1:2]:
        moved = np.abs(weights - prior.to_numpy()).sum(axis=1) / 2
        jitter = np.exp(np.random.default_rng(0).uniform(-0.05, 0.05, len(sizes)))
        opacity = float(np.clip(8 / np.sqrt(len(sizes)), 0.05, 0.8))
        axis.scatter(
            sizes * jitter,
            moved,
            s=12,
            alpha=opacity,
            color=colour(0),
            linewidths=0,
            rasterized=True,
        )
        bands = pd.DataFrame({"n": sizes, "moved": moved}).groupby(np.floor(np.log2(sizes))).mean()
        axis.plot(
            bands["n"], bands["moved"], "o-", color=colour(1), markersize=4, label="mean by size"
        )
        axis.set(xscale="log", ylim=(-0.02, 1), xlabel="rows in the group")
        axis.set_ylabel("distance from the prior weights\n(0: fully shrunk)")
        axis.xaxis.set_major_formatter("{x:g}")
        axis.xaxis.set_minor_formatter("" if sizes.max() > 5 * sizes.min() else "{x:g}")
        axis.legend(frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1))
    return fig


def selection(
    table: pd.DataFrame, k: int, criterion: str, *, ax: AxesLike | None, fig: Figure | None
) -> Figure:
    fig, (axis, *_) = panels(1, ax, fig, (5.5, 3.6))
    names = {"cv": ["cv"], "bic": ["bic", "aic"], "aic": ["bic", "aic"]}.get(
        criterion, [criterion, "bic"]
    )
    for at, name in enumerate(names):
        axis.plot(
            table.index,
            table[name],
            "o",
            linestyle=["-", "--"][at],
            color=colour(at),
            label=name.upper(),
        )
    if not (done := table["converged"]).all():
        axis.plot(
            table.index[~done], table[names[0]][~done], "kx", markersize=10, label="not converged"
        )
    axis.axvline(k, color="0.6", linewidth=0.8, zorder=0, label=f"K = {k}")
    label = (
        "held-out log score (higher is better)" if "cv" in table else "criterion (lower is better)"
    )
    axis.set(xticks=table.index, xlabel="number of components", ylabel=label)
    axis.legend(frameon=False)
    return fig


def convergence(
    history: pd.DataFrame,
    starts: pd.DataFrame,
    llf: float,
    *,
    has_prior: bool,
    ax: AxesLike | None,
    fig: Figure | None,
) -> Figure:
    fig, axes = panels(2, ax, fig, (4.6, 3.4))
    for at, (stage, part) in enumerate(history.groupby("stage", sort=False)):
        axes[0].plot(
            part.index,
            part["llf"],
            "o-",
            markersize=3,
            color=colour(at),
            label=stage.replace("mcem", "MCEM"),
        )
    if not has_prior:
        axes[0].axhline(llf, color="0.6", linewidth=0.8, zorder=0, label="reported")
    axes[0].set(xlabel="iteration", ylabel="log-likelihood" + " + log prior" * has_prior)
    axes[0].ticklabel_format(axis="y", useOffset=False)
    axes[0].legend(frameon=False)
    for axis in axes[1:2]:
        starts = starts.dropna().sort_values("llf", ascending=False).reset_index()
        for at, (kind, part) in enumerate(starts.groupby("kind")):
            axis.plot(
                part.index + 1,
                (llf - part["llf"]).clip(lower=0),
                "osD^"[at % 4],
                markersize=4,
                color=colour(at),
                label=kind,
                clip_on=False,
            )
        axis.set(
            yscale="symlog",
            xlabel="searches, best first",
            ylabel="log-likelihood below the reported one",
        )
        axis.set_ylim(bottom=0)
        axis.xaxis.get_major_locator().set_params(integer=True)
        axis.yaxis.set_major_formatter("{x:g}")
        axis.legend(frameon=False)
    return fig


def calibration(levels: Array, *, ax: AxesLike | None, fig: Figure | None) -> Figure:
    fig, axes = panels(2, ax, fig, (4.0, 3.3))
    n, ends = len(levels), np.array([[0.025], [0.975]])
    bins, band = int(np.clip(n // 20, 5, 20)), {"color": colour(1), "alpha": 0.2, "linewidth": 0}
    axes[0].hist(levels, np.linspace(0, 1, bins + 1), density=True, color="0.8", edgecolor="white")
    axes[0].axhspan(*stats.binom.ppf(ends[:, 0], n, 1 / bins) * bins / n, **band)
    axes[0].axhline(1, color=colour(1), linewidth=1)
    axes[0].set(xlabel="cdf at the response", ylabel="density", xlim=(0, 1))
    for axis in axes[1:2]:
        nominal = np.linspace(0, 1, 101)
        held = np.searchsorted(np.sort(np.abs(2 * levels - 1)), nominal, side="right") / n
        axis.fill_between(nominal, *stats.binom.ppf(ends, n, nominal) / n, **band)
        axis.plot([0, 1], [0, 1], color=colour(1), linewidth=1)
        axis.plot(nominal, held, color=colour(0))
        axis.set(xlabel="level of the prediction interval", ylabel="share of rows inside it")
    return fig
