"""Statistics of the values at which a response piles up, overall and within periods."""

from collections.abc import Iterator

import numpy as np

from lmmformula._arrays import Array
from lmmformula.inference.checks.replicates import Replicates, has_unknown_censoring
from lmmformula.inference.checks.statistics import Statistic

_TRIED = 5  # of the values with the most rows beside their neighbours
_MOST_PERIODS = 60  # that are looked at one by one
_ROWS_IN_PERIOD = 20  # fewer cannot show a cap
# The least standard deviations of a value's share, of which about three make a finding. Chance ties
# and the model's smoothness must not do so: a heap is several times its expected share, has about
# ten rows, and holds a visible share of the sample.
_LEAST_ROWS = 3.0
_LEAST_SHARE = 0.003


def _of_value(sample: Replicates, rows: Array, distinct: Array, place: int) -> tuple[Array, float]:
    """Return the weighted share of `rows` at the value `distinct[place]`, in each data set.

    `distinct` holds those rows' sorted values. A simulated value counts if it lies within half the
    gap to the nearer of the value's neighbours, so that rounding alone makes no heap. The second
    result is the least standard deviation by which to judge that share.
    """
    reach = np.diff(distinct[max(place - 1, 0) : place + 2]).min() / 2
    weights = sample.weights[rows] / sample.weights[rows].sum()
    shares = weights @ (np.abs(sample.y[rows] - distinct[place]) < reach)
    return shares, max(shares[1:].mean(), _LEAST_ROWS * (weights @ weights), _LEAST_SHARE)


def _statistic(
    sample: Replicates, check: str, variable: str, rows: Array, distinct: Array, place: int
) -> Statistic:
    """Return the statistic of the share of `rows` at `distinct[place]`, one of their values."""
    shares, least = _of_value(sample, rows, distinct, place)
    row = sample.at[rows[sample.y[rows, 0] == distinct[place]][0]]
    return Statistic(
        check=check,
        variable=variable,
        values=shares,
        least_spread=least,
        floor=0.0,
        at_value=float(sample.spec.require_data("check").response.y[row]),
    )


def can_pile_up(sample: Replicates) -> bool:
    """Return whether the response has exact values, and more of them than a few categories."""
    spec = sample.spec
    has_categories = spec.recipe.levels is not None or spec.distribution.takes_trials
    return not (has_categories or has_unknown_censoring(spec))


def of_heaps(sample: Replicates) -> Iterator[Statistic]:
    """Yield the shares of the rows at the response's two ends, and at its likeliest heaps."""
    distinct, counts = np.unique(sample.y[:, 0], return_counts=True)
    if len(distinct) < 3:
        return
    name = sample.spec.recipe.response_name
    rows = np.arange(len(sample.y))
    yield _statistic(sample, "cap", name, rows, distinct, len(distinct) - 1)
    excess = counts[1:-1] - (counts[:-2] + counts[2:]) / 2
    for place in (0, *(1 + np.argsort(-excess, kind="stable")[:_TRIED])):
        yield _statistic(sample, "heap", name, rows, distinct, place)


def of_caps_in_periods(sample: Replicates) -> Iterator[Statistic]:
    """Yield the share of each period's rows that have that period's largest response."""
    periods = sample.spec.periods
    if periods is None or periods.codes.max() >= _MOST_PERIODS:
        return
    codes = periods.codes[sample.at]
    for period in np.flatnonzero(np.bincount(codes) >= _ROWS_IN_PERIOD):
        rows = np.flatnonzero(codes == period)
        distinct = np.unique(sample.y[rows, 0])
        if len(distinct) > 2:
            last = len(distinct) - 1
            yield _statistic(sample, "cap in a period", periods.name, rows, distinct, last)
