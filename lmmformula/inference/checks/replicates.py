"""A sample of a fit's groups, with responses simulated for it from the fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from lmmformula._arrays import Array
from lmmformula._runner import checkpoint
from lmmformula.design import censoring, weights
from lmmformula.likelihood.mixing.common import Clusters
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem
from lmmformula.records.estimates import Candidate
from lmmformula.records.specification import Specification

_WANTED_GROUPS = 100  # large groups are cut short, so that the sample has room for so many
_FEWEST_PAIRS = 20  # of successive rows, in which a column could not match the response by chance


def has_unknown_censoring(spec: Specification) -> bool:
    """Return whether rows are censored by a rule that the model cannot apply to other values."""
    by_row = spec.recipe.interval or censoring.has(spec.recipe, censoring.EVENT)
    return bool(by_row and spec.n_censored)


def _of_groups(
    clusters: Clusters, time: Array | None, most: int, rng: np.random.Generator
) -> tuple[Array, Clusters]:
    """Choose random clusters with about `most` rows in all; return those rows, and their clusters.

    A cluster's rows are put in the order of `time`, if it is given. Where there are too many rows,
    a large cluster gives only a run of consecutive ones, from a random start.
    """
    order = np.arange(clusters.bounds[-1])
    if time is not None:
        order = np.lexsort([time, clusters.of_row])
    sizes = clusters.sizes
    if len(order) <= most:
        return order, Clusters.of_sizes(sizes, clusters.pattern)
    kept = np.minimum(sizes, most // min(len(sizes), _WANTED_GROUPS))
    shuffled = rng.permutation(len(sizes))
    chosen = np.sort(shuffled[np.cumsum(kept[shuffled]) <= most])
    sample = Clusters.of_sizes(kept[chosen], clusters.pattern[chosen])
    firsts = clusters.bounds[chosen] + rng.integers(sizes[chosen] - kept[chosen] + 1)
    return order[firsts[sample.of_row] + sample.place], sample


def _of_single_rows(
    problem: Problem, most: int, rng: np.random.Generator
) -> tuple[Array, Clusters]:
    """Choose at most `most` independent rows at random; return them, and a cluster for each.

    A row with a frequency stands for so many rows, and may be chosen that often.
    """
    ends = np.cumsum(np.ones(problem.n_rows, int) if problem.counts is None else problem.counts)
    total = int(ends[-1])
    chosen = np.arange(total) if total <= most else np.sort(rng.choice(total, most, replace=False))
    rows = np.searchsorted(ends, chosen, side="right")
    pattern = problem.clusters.pattern[problem.clusters.of_row[rows]]
    return rows, Clusters.of_sizes(np.ones(len(rows), int), pattern)


@dataclass(frozen=True, kw_only=True)
class Replicates:
    """The response of a sample of a fit's rows, beside responses simulated from the fit."""

    spec: Specification
    problem: Problem  # the likelihood of the sample; without groups, each row is a cluster
    params: Params  # the estimates, in the coordinates of `problem`
    at: Array  # the positions of the sample's rows in the user's design
    y: Array  # rows x data sets, in the units of `problem`; the first column is the real data
    weights: Array  # the rows' sampling weights, with a mean of 1

    @classmethod
    def of(
        cls, spec: Specification, fit: Candidate, draws: int, most: int, rng: np.random.Generator
    ) -> Self:
        """Sample about `most` rows in whole groups, and simulate them `draws` times from `fit`.

        Each simulation draws the groups' weights and effects anew, and is censored at any fixed
        bounds. A group's rows are in the order of any periods.
        """
        design = spec.require_data("check")
        scaled = spec.standardised
        whole = scaled.problem.with_mixing(fit.mixing)
        if spec.labels is None:
            rows, clusters = _of_single_rows(whole, most, rng)
        else:
            time = None if spec.periods is None else spec.periods.codes[scaled.rows]
            rows, clusters = _of_groups(whole.clusters, time, most, rng)
        problem = whole.take(rows, clusters)
        params = scaled.from_user(spec.layout(len(fit.shares)).unpack(fit.vector))
        response = problem.components.response
        y = np.empty((draws + 1, len(rows)))
        y[0] = response.y
        for values in y[1:]:
            checkpoint()
            values[:] = response.clipped(problem.draw(params, rng))
        if has_unknown_censoring(spec):
            y[0] = _completed(y, *response.ends, rng)
        at = scaled.rows[rows]
        sampling = weights.by_kind(spec.recipe, design.weights)[1]
        return cls(
            spec=spec,
            problem=problem,
            params=params,
            at=at,
            y=np.ascontiguousarray(y.T),
            weights=np.ones(len(at)) if sampling is None else sampling[at] / sampling[at].mean(),
        )

    @property
    def groups(self) -> Clusters:
        """Return the grouping of the sample's rows."""
        return self.problem.clusters

    @cached_property
    def has_lagged_response(self) -> bool:
        """Return whether a regressor is a lag of the response.

        The formula may say so, or else a column repeats the response of the period before.
        """
        recipe = self.spec.recipe
        lags = [factor for factor in recipe.factors_of("own", "common") if factor.lagged]
        if any(set(lag.columns.values()) & set(recipe.columns_of("response")) for lag in lags):
            return True
        if self.spec.periods is None:
            return False
        steps = np.diff(self.spec.periods.codes[self.at], prepend=0)
        later = np.flatnonzero((steps == 1) & (self.groups.place > 0))
        design = self.spec.require_data("check")
        before = design.response.y[self.at[later - 1]]
        if len(later) < _FEWEST_PAIRS or not np.ptp(before):
            return False
        return bool(np.isclose(design.x[self.at[later]].T, before).all(axis=1).any())

    @cached_property
    def why_not_joint(self) -> str:
        """Say why the simulations do not imitate how a group's rows vary together; '' if they do.

        Each row's own distribution is imitated in any case.
        """
        if has_unknown_censoring(self.spec):
            return "the model does not say how simulated responses would be censored"
        if not np.allclose(self.weights, self.weights[self.groups.bounds[self.groups.of_row]]):
            return "simulated responses do not imitate sampling whose weights vary within groups"
        if self.has_lagged_response:
            return "a regressor is a lag of the response, which the simulations hold fixed"
        return ""


def _completed(y: Array, low: Array, high: Array, rng: np.random.Generator) -> Array:
    """Return the real responses `y[0]`, with a simulated value for each censored one.

    That value is chosen at random among the row's simulations `y[1:]` that lie between `low` and
    `high`. A row keeps its stand-in if there is none, as an exact row keeps its value.
    """
    is_inside = (y[1:] >= low) & (y[1:] <= high)
    chosen = (is_inside * rng.uniform(1.0, 2.0, is_inside.shape)).argmax(axis=0)
    return np.where(is_inside.any(axis=0), y[1 + chosen, np.arange(len(low))], y[0])
