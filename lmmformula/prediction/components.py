"""Each component's share and mean, averaged over the rows of the fit."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.build import Design
from lmmformula.families.scales import LOGIT, Scale
from lmmformula.inference.covariance import Covariance
from lmmformula.parallel.numerics import numerics
from lmmformula.prediction import averages
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.predictor import ParametricPredictor, Predictor, Summarise
from lmmformula.prediction.rows import Rows


def _own_means(n_components: int, predictive: Predictive) -> Array:
    return np.array([predictive.alone(k).mean() for k in range(n_components)])


def means_by_row(predictor: Predictor, rows: Rows) -> Array:
    """Each component's predicted mean: rows x components."""
    k = predictor.n_components
    return predictor.table(rows, partial(_own_means, k), k)


def _with_intervals(
    function: Callable[[Array], Array],
    vector: Array,
    covariance: Covariance,
    scales: Sequence[Scale],
    alpha: float,
) -> Array:
    """Values x (estimate, error, lower, upper), each interval being symmetric on its scale."""

    def on_both_scales(moved: Array) -> Array:
        values = function(moved)
        return np.array([values, [s.forward(v) for s, v in zip(scales, values, strict=True)]])

    estimate, centre = on_both_scales(vector)
    error, spread = covariance.delta_method(on_both_scales, vector)
    bounds = np.vstack([s.interval(centre[k], spread[k], alpha) for k, s in enumerate(scales)])
    # A value that no parameter moves, such as the mean of a point mass, is its own interval.
    bounds = np.where(error[:, None] == 0, estimate[:, None], bounds)
    return np.column_stack([estimate, error, bounds])


def _average(
    predictor: ParametricPredictor, design: Design, summarise: Summarise, vector: Array
) -> Array:
    table = predictor.at(vector).table(
        Rows.of_fit(design).marginal(), summarise, predictor.n_components
    )
    return averages.mean(table, design.weights)


def shares_at(predictor: ParametricPredictor, design: Design, vector: Array) -> Array:
    return _average(predictor, design, Predictive.shares, vector)


@numerics()
def shares(predictor: ParametricPredictor, covariance: Covariance, alpha: float) -> Array:
    """The mean prior weights: components x (estimate, error, lower, upper)."""
    design = predictor.spec.require_data("component_shares")
    k = predictor.n_components
    if k == 1:
        return np.array([[1.0, 0.0, 1.0, 1.0]])
    average = partial(shares_at, predictor, design)
    return _with_intervals(average, predictor.vector, covariance, [LOGIT] * k, alpha)


@numerics()
def means(predictor: ParametricPredictor, covariance: Covariance, alpha: float) -> Array:
    """The components' mean predictions: components x (estimate, error, lower, upper)."""
    design = predictor.spec.require_data("component_means")
    k = predictor.n_components
    scales = [predictor.of(number + 1).mean_scale for number in range(k)]
    trials = averages.mean(design.response.trials, design.weights)  # the scales are for one

    def of_one_trial(vector: Array) -> Array:
        return _average(predictor, design, partial(_own_means, k), vector) / trials

    return trials * _with_intervals(of_one_trial, predictor.vector, covariance, scales, alpha)
