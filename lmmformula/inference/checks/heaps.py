"""Statistics of the values at which a response piles up, overall and within periods."""

from collections.abc import Iterator

import numpy as np

from lmmformula._arrays import Array
from lmmformula.inference.checks.replicates import Replicates, has_unknown_censoring
from lmmformula.inference.checks.statistics import Statistic

_TRIED = 5  # of the values, or of the periods' largest ones, that have the most tied rows
_NEARBY = 5  # values on each side, whose gaps show how the response is rounded
_CONCENTRATED = 1.25  # times its overall share, that a period's own cap holds of that period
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
    usual gap between the values there, so that rounding alone makes no heap. The second result is
    the least standard deviation by which to judge that share.
    """
    reach = np.median(np.diff(distinct[max(place - _NEARBY, 0) : place + _NEARBY + 1])) / 2
    if sample.spec.family.discrete:
        reach = 0.5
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


def _by_period(sample: Replicates) -> Iterator[tuple[Array, Array]]:
    """Yield the positions of each period's rows, with their sorted distinct responses.

    Periods with few rows or values are left out, and so are all if they are very many.
    """
    periods = sample.spec.periods
    if periods is None or periods.codes.max() >= _MOST_PERIODS:
        return
    codes = periods.codes[sample.at]
    for period in np.flatnonzero(np.bincount(codes) >= _ROWS_IN_PERIOD):
        rows = np.flatnonzero(codes == period)
        if len(distinct := np.unique(sample.y[rows, 0])) > 2:
            yield rows, distinct


def of_heaps(sample: Replicates, *, caps_only: bool) -> Iterator[Statistic]:
    """Yield the shares of the rows at the largest response, overall and within each period.

    Unless `caps_only`, yield also the shares at the smallest response and at the likeliest heaps.
    A value is judged only once, as a cap if it is one.
    """
    spec = sample.spec
    distinct, counts = np.unique(sample.y[:, 0], return_counts=True)
    has_categories = spec.recipe.levels is not None or spec.distribution.takes_trials
    if len(distinct) < 3 or has_categories or has_unknown_censoring(spec):
        return
    name = spec.recipe.response_name
    everywhere = np.arange(len(sample.y))
    yield _statistic(sample, "cap", name, everywhere, distinct, len(distinct) - 1)
    caps = set()
    lower = [(rows, own) for rows, own in _by_period(sample) if own[-1] < distinct[-1]]
    lower.sort(key=lambda period: -(sample.y[period[0], 0] == period[1][-1]).sum())
    for rows, own in lower[:_TRIED]:
        assert spec.periods is not None
        yield _statistic(sample, "cap in a period", spec.periods.name, rows, own, len(own) - 1)
        # A value that is as common in other periods is a heap, and this period's cap by chance.
        is_there = sample.y[:, 0] == own[-1]
        if is_there[rows].mean() > _CONCENTRATED * is_there.mean():
            caps.add(own[-1])
    excess = counts[1:-1] - (counts[:-2] + counts[2:]) / 2
    for place in () if caps_only else (0, *(1 + np.argsort(-excess, kind="stable")[:_TRIED])):
        if distinct[place] not in caps:
            yield _statistic(sample, "heap", name, everywhere, distinct, place)
