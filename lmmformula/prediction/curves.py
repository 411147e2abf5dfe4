"""Each component's mean as one variable moves, and the data's counterpart."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from lmmformula._arrays import Array
from lmmformula.families.scales import interval_within
from lmmformula.prediction.components import means_by_row
from lmmformula.prediction.effects import marginal_rows
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.predictor import ParametricPredictor
from lmmformula.prediction.rows import Rows
from lmmformula.prediction.scenarios import Scenarios
from lmmformula.records.covariance import Covariance

_ROWS = 400  # over which a curve's error is averaged
_BINS = 10


def _average(predictor: ParametricPredictor, rows: Rows, mass: Array) -> Array:
    """Return each component's predicted mean per trial, averaged over the rows.

    `mass` is rows x components, and gives the rows their weights in each component's average.
    """
    means = means_by_row(predictor, rows) / rows.response.trials[:, None]
    return (means * mass).sum(axis=0) / np.maximum(mass.sum(axis=0), 1e-300)


def _moved(predictor: ParametricPredictor, rows: Rows, mass: Array, vector: Array) -> Array:
    """Return each component's mean per trial under the parameters `vector`, averaged with the
    weights `mass`.
    """
    return _average(predictor.at(vector), rows, mass)


def curves(
    predictor: ParametricPredictor,
    x: str,
    grid: Sequence[Any],
    mass: Array,
    band: tuple[Covariance, float] | None,
) -> Array:
    """Return each component's average mean as the variable `x` is set to each value of `grid`.

    The result is (mean, lower, upper) x values x components. `mass` is rows x components, and
    weighs the rows. The ends of the interval are NaN without a `band`, which is the covariance and
    alpha.
    """
    spec = predictor.spec
    k = mass.shape[1]
    rows = marginal_rows(spec.require_data("plot_components"))
    out = np.full((3, len(grid), k), np.nan)
    # Each component's share of these rows is the same, however small it is.
    steps = (np.arange(_ROWS // k + 1) + 0.5) / (_ROWS // k + 1)
    few = np.array([np.searchsorted(np.cumsum(own), steps * own.sum()) for own in mass.T])
    whose = np.repeat(np.eye(k), len(steps), axis=0)
    for at, value in enumerate(grid):
        try:
            held = Scenarios(spec, rows, atexog={x: value}).rows()
        except ValueError:  # as where x is one bound, and would pass some row's other bound
            continue
        out[0, at] = mean = _average(predictor, held, mass)
        if band:
            part = held[few.ravel()]
            average = partial(_moved, predictor, part, whose)
            error = band[0].delta_method(average, predictor.vector).errors
            ends = predictor.table(part, Predictive.ends, 2) / part.response.trials[:, None]
            low, high = np.array(ends.min()), np.array(ends.max())
            out[1:, at] = interval_within(mean, error, low, high, band[1]).T
    return out


def observed_means(x: Array, y: Array, mass: Array, is_discrete: bool) -> Array:
    """Return each component's weighted means of `x` and `y` within bins of `x`: (x, y) x bins x
    components.

    The bins are the values of a discrete `x`, or else its tenths. `mass` is rows x components. A
    mean is NaN where a component has less than half a typical row.
    """
    known = ~np.isnan(x + y)
    x = x[known]
    y = y[known]
    mass = mass[known]
    edges = np.unique(x if is_discrete else np.quantile(x, np.arange(_BINS) / _BINS))
    bins = np.searchsorted(edges, x, "right") - 1
    held, *sums = (np.array([np.bincount(bins, v * own) for own in mass.T]).T for v in (1, x, y))
    return np.array(sums) / np.where(held > np.median(mass.sum(axis=1)) / 2, held, np.nan)
