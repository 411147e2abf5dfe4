"""The plots, as methods for the results classes. Each returns its matplotlib Figure."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from lmmformula._arrays import Array
from lmmformula._messages import suggest
from lmmformula.results.canvas import colour, lettering, panels
from lmmformula.results.rows import Rows

_LABELLED = 40  # groups, up to which each gets a tick label
_STYLES = ["--", ":", "-.", (0, (5, 1, 1, 1, 1, 1))]


def _positions(results: Any, groups: Any) -> list[int]:
    labels = results.model._labels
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


def _density_groups(results: Any, groups: Any) -> list[Any]:
    """Positions of `groups`; by default, six that span the range of sizes; None for all rows."""
    sizes = results.model._sizes
    if groups is not None:
        if not 0 < len(chosen := _positions(results, groups)) <= 48:
            raise ValueError(f"groups must name between 1 and 48 groups, not {len(chosen)}.")
        return chosen
    if sizes is None:
        return [None]
    order = np.argsort(sizes, kind="stable")
    at = np.searchsorted(np.cumsum(sizes[order]), np.linspace(0.05, 1, 6) * sizes.sum())
    return list(dict.fromkeys(order[np.minimum(at, len(order) - 1)].tolist()))


def _rows_at(results: Any, at: Mapping[str, Any] | None) -> Rows:
    """The rows of the fit, with the variables in `at` set to those values."""
    design, recipe = results.model._require_data("plot_density"), results.model._recipe
    if not at:
        return Rows.of_fit(design)
    for name in at:
        if name not in design.table:
            raise ValueError(
                f"at: the model has no variable {name!r}.{suggest(name, design.table)}"
            )
    where = (design.table.assign(**at), design.keep, design.full_index)
    x, w = recipe.matrix(*where, "own", "common"), recipe.matrix(*where, "mixing")
    return replace(Rows.of_fit(design), x=x.values, w=w.values)


def _grid(results: Any, rows: Rows, observed: Array) -> Array:
    """A range that holds the data, most of the group's density, and the marginal's bulk."""
    ends = list(np.quantile(observed, [0.01, 0.99])) if len(observed) else []
    for part, tail in ((rows, 0.02), (rows.marginal(), 0.1)):
        low, first, third, high = (
            np.quantile(results._each(part, lambda p, _, q=q: p.quantile(q)), q)
            for q in (tail, 0.25, 0.75, 1 - tail)
        )
        # A wide component of small weight would otherwise squeeze the bulk into a spike.
        ends += [max(low, first - 2 * (third - first)), min(high, third + 3 * (third - first))]
    low, high = min(ends), max(ends)
    if results.model.family.discrete:
        return np.unique(np.linspace(np.floor(low), np.ceil(high) + (high > 1), 400).round())
    return np.linspace(low - 0.15 * (high - low), high + 0.15 * (high - low), 400)


def _mean_density(results: Any, rows: Rows, grid: Array) -> Array:
    return np.exp(results._each(rows, lambda p, _: p.logpdf(grid[:, None]), len(grid))).mean(axis=0)


def _show_data(axis: Any, observed: Array, grid: Array, discrete: bool) -> None:
    if discrete or len(observed) >= 25:
        count = int(np.clip(2 * np.sqrt(len(observed)), 10, 60))
        edges = (
            np.append(grid, grid[-1] + 1) - 0.5
            if discrete
            else np.linspace(grid[0], grid[-1], count)
        )
        heights = np.histogram(observed, edges)[0] / (len(observed) * np.diff(edges))
        axis.stairs(heights, edges, fill=True, color="0.86", label="data", zorder=0)
    else:
        axis.plot(
            observed,
            np.full(len(observed), 0.03),
            "|",
            color="0.2",
            markersize=9,
            label="data",
            transform=axis.get_xaxis_transform(),
        )


def plot_density(
    self: Any,
    groups: Any = None,
    *,
    y: Any = None,
    at: Mapping[str, Any] | None = None,
    others: Mapping[str, Any] | None = None,
    ax: Any = None,
    fig: Any = None,
) -> Any:
    """Groups' densities, averaged over their own rows, against the marginal model and the data.

    Parameters
    ----------
    groups : label or list of labels, optional
        One panel each. By default, six groups from small to large.
    y : array_like, optional
        The values of the response to draw at.
    at : mapping, optional
        Variables to hold at fixed values. The data are then not drawn.
    others : mapping, optional
        Other results, fitted to the same rows, to draw too, by name.
    ax, fig : optional
        Where to draw. Groups share the axes if there are too few.
    """
    chosen, others, labels = _density_groups(self, groups), dict(others or {}), self.model._labels
    rows, discrete = _rows_at(self, at), self.model.family.discrete
    rivals = [_rows_at(other, at) for other in others.values()]
    if any(not np.array_equal(rival.y, rows.y) for rival in rivals):
        raise ValueError("others must be fitted to the same response and rows.")
    fig, axes = panels(len(chosen), ax, fig, (3.3, 2.6) if len(chosen) > 1 else (6.0, 4.0))
    names = ["all rows" if group is None else labels[group] for group in chosen]
    (response, *texts), style = lettering([self.model.endog_names, *names, *others])
    shared, marker = len(axes) < len(chosen), {"marker": "o", "markersize": 3} if discrete else {}
    for turn, group in enumerate(chosen):
        axis = axes[turn % len(axes)]
        own = np.arange(len(rows)) if group is None else np.flatnonzero(rows.codes == group)
        observed, few = rows.y[own[:0] if at else own], own[:: len(own) // 300 + 1]
        grid = _grid(self, rows[few], observed) if y is None else np.asarray(y, dtype=float)
        title = f"{texts[turn]} (n = {len(own)})"
        name = title if shared else "model" if group is None else "group"
        tone = colour(turn * shared)
        axis.plot(grid, _mean_density(self, rows[few], grid), color=tone, label=name, **marker)
        if group is not None:
            marginal = _mean_density(self, rows[few].marginal(), grid)
            name = "" if shared and turn else "marginal model"
            axis.plot(
                grid, marginal, "--", color=tone if shared else colour(1), label=name, linewidth=1.1
            )
        for n, (other, rival) in enumerate(zip(others.values(), rivals, strict=True)):
            density, name = _mean_density(other, rival[few], grid), texts[len(chosen) + n]
            axis.plot(
                grid, density, linestyle=_STYLES[(n + 1) % 4], color=colour(n + 2), label=name
            )
        if not shared:
            axis.set_title(title, fontsize="medium", **style)
            if len(observed):
                _show_data(axis, observed, grid, discrete)
        axis.set_xlabel(response, **style)
    for axis in axes:
        axis.set_ylim(bottom=0)
    for axis in axes[::3]:
        axis.set_ylabel("probability" if discrete else "density")
    entries = axes[0].get_legend_handles_labels()
    if len(axes) > 1 and ax is None and fig.get_constrained_layout():
        legend = fig.legend(*entries, loc="outside upper center", ncols=4, frameon=False)
    else:
        legend = axes[0].legend(*entries, frameon=False, fontsize="small")
    for text in legend.get_texts():
        text.set(**style)
    return fig


def plot_pi(self: Any, groups: Any = None, *, ax: Any = None, fig: Any = None) -> Any:
    """Each group's posterior weights, and how far they have moved from the prior by its size.

    Parameters
    ----------
    groups : list of labels, optional
        By default, all.
    ax, fig : optional
        Where to draw. A single `ax` gets the weights only.
    """
    everyone = np.arange(len(self.posterior_pi))
    chosen = everyone if groups is None else np.array(_positions(self, groups))
    posterior, prior = self.posterior_pi.iloc[chosen], self.prior_pi.iloc[chosen]
    weights, sizes = posterior.to_numpy(), self.model._sizes[chosen]
    order = np.lexsort([weights @ np.arange(weights.shape[1]), weights.argmax(axis=1)])
    fig, axes = panels(2, ax, fig, (5.6, 3.8))
    tops, edges = weights[order].cumsum(axis=1), np.arange(len(order) + 1) - 0.5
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


def plot_selection(self: Any, *, ax: Any = None, fig: Any = None) -> Any:
    """The criteria by K, with this fit's K marked. `ax` or `fig` says where to draw."""
    table, k = self.selection, self.n_components
    fig, (axis, *_) = panels(1, ax, fig, (5.5, 3.6))
    names = ["cv"] if "cv" in table else ["bic", "aic"]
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


def plot_convergence(self: Any, *, ax: Any = None, fig: Any = None) -> Any:
    """The chosen start's log-likelihood by iteration, and where every start was left.

    `ax` or `fig` says where to draw; a single `ax` gets the trace only.
    """
    fig, axes = panels(2, ax, fig, (4.6, 3.4))
    for at, (stage, part) in enumerate(self.history.groupby("stage", sort=False)):
        axes[0].plot(
            part.index,
            part["llf"],
            "o-",
            markersize=3,
            color=colour(at),
            label=stage.replace("mcem", "MCEM"),
        )
    axes[0].axhline(self.llf, color="0.6", linewidth=0.8, zorder=0, label="reported")
    axes[0].set(xlabel="iteration", ylabel="log-likelihood")
    axes[0].ticklabel_format(axis="y", useOffset=False)
    axes[0].legend(frameon=False)
    for axis in axes[1:2]:
        starts = self.starts.dropna().sort_values("llf", ascending=False).reset_index()
        for at, (kind, part) in enumerate(starts.groupby("kind")):
            axis.plot(
                part.index + 1,
                (self.llf - part["llf"]).clip(lower=0),
                "osD^"[at % 4],
                markersize=4,
                color=colour(at),
                label=kind,
                clip_on=False,
            )
        axis.set(
            yscale="symlog",
            xlabel="starts, best first",
            ylabel="log-likelihood below the fit, when left",
        )
        axis.set_ylim(bottom=0)
        axis.xaxis.get_major_locator().set_params(integer=True)
        axis.yaxis.set_major_formatter("{x:g}")
        axis.legend(frameon=False)
    return fig


def plot_diagnostics(self: Any, *, ax: Any = None, fig: Any = None) -> Any:
    """Quantile residuals: a normal Q-Q plot, a histogram, and against the fitted values' rank.

    `ax` or `fig` says where to draw; a single `ax` gets the Q-Q plot only.
    """
    self.model._require_data("plot_diagnostics")
    residuals, rank = (
        self.resid_quantile.to_numpy(),
        self.fittedvalues.rank(pct=True, method="first").to_numpy(),
    )
    fig, axes = panels(3, ax, fig, (3.6, 3.3))
    n = len(residuals)
    dots = {"s": 7, "color": colour(0), "linewidths": 0, "rasterized": True}
    axes[0].scatter(stats.norm.ppf((np.arange(n) + 0.5) / n), np.sort(residuals), **dots)
    axes[0].axline((0, 0), slope=1, color=colour(1), linewidth=1)
    axes[0].set(xlabel="normal quantile", ylabel="quantile residual")
    for axis in axes[1:2]:
        grid = np.linspace(-4.5, 4.5, 200)
        axis.hist(residuals, np.linspace(-4.5, 4.5, 37), density=True, color="0.8")
        axis.plot(grid, stats.norm.pdf(grid), color=colour(1))
        axis.set(xlabel="quantile residual", ylabel="density")
    for axis in axes[2:3]:
        few = slice(None, None, n // 20_000 + 1)
        axis.scatter(
            rank[few], residuals[few], alpha=float(np.clip(15 / np.sqrt(n), 0.1, 0.8)), **dots
        )
        bands = pd.DataFrame({"rank": rank, "r": residuals}).groupby(
            np.ceil(rank * np.clip(n // 60, 2, 15))
        )
        for level in (0.1, 0.5, 0.9):
            axis.axhline(stats.norm.ppf(level), color="0.3", linewidth=0.7, linestyle=":")
            axis.plot(bands["rank"].mean(), bands["r"].quantile(level), color=colour(1))
        axis.set(
            xlabel="rank of the fitted value",
            ylabel="residual, with 10th, 50th\nand 90th percentiles",
        )
    return fig
