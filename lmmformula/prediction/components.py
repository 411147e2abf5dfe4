"""Each component's share and mean, averaged over the rows of the fit."""

from functools import partial

import numpy as np

from lmmformula._arrays import Array
from lmmformula._numerics import numerics
from lmmformula.design.build import Design
from lmmformula.families.scales import interval_within
from lmmformula.prediction import averages
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.predictor import ParametricPredictor, Predictor, Summarise
from lmmformula.prediction.rows import Rows
from lmmformula.records.covariance import Covariance


def _own_means(n_components: int, predictive: Predictive) -> Array:
    """Return the mean of each row under each component alone: components x rows."""
    return np.array([predictive.alone(k).mean() for k in range(n_components)])


def means_by_row(predictor: Predictor, rows: Rows) -> Array:
    """Return each row's predicted mean under each component alone: rows x components."""
    k = predictor.n_components
    return predictor.table(rows, partial(_own_means, k), k)


def _average(
    predictor: Predictor, design: Design, summarise: Summarise, width: int, weights: Array | None
) -> Array:
    """Return the weighted mean, over the fit's rows, of `width` summaries of each row's
    distribution.

    The distributions are those of the marginal model, which knows nothing of a row's group.
    """
    return averages.mean(predictor.table(Rows.of_fit(design).marginal(), summarise, width), weights)


def shares_at(predictor: ParametricPredictor, design: Design, vector: Array) -> Array:
    """Return each component's prior weight under the parameters `vector`, averaged over the fit's
    rows.
    """
    k = predictor.n_components
    weights = averages.row_weights(design)
    return _average(predictor.at(vector), design, Predictive.shares, k, weights)


@numerics()
def shares(predictor: ParametricPredictor, covariance: Covariance, alpha: float) -> Array:
    """Return each component's prior weight averaged over the fit's rows, with its error and
    interval.

    The result is components x (estimate, error, lower, upper), by the delta method at the level 1 -
    `alpha`.
    """
    design = predictor.spec.require_data("component_shares")
    if predictor.n_components == 1:
        return np.array([[1.0, 0.0, 1.0, 1.0]])
    average = partial(shares_at, predictor, design)
    vector = predictor.vector
    estimate = average(vector)
    error = covariance.delta_method(average, vector).errors
    bounds = interval_within(estimate, error, np.zeros(1), np.ones(1), alpha)
    return np.column_stack([estimate, error, bounds])


@numerics()
def means(predictor: ParametricPredictor, covariance: Covariance, alpha: float) -> Array:
    """Return each component's predicted mean averaged over the fit's rows, with its error and
    interval.

    The result is components x (estimate, error, lower, upper). A binomial row's mean counts its
    successes, so its trials weigh in it already.
    """
    design = predictor.spec.require_data("component_means")
    k = predictor.n_components
    vector = predictor.vector
    weights = design.weights
    trials = averages.mean(design.response.trials, weights)

    def with_links(moved: Array) -> Array:
        """Return 2 x components under the parameters `moved`: the average means, and those per
        trial on the link's scale.
        """
        values = _average(predictor.at(moved), design, partial(_own_means, k), k, weights)
        pairs = zip(links, values / trials, strict=True)
        return np.array([values, [link.forward(value) if link else 0.0 for link, value in pairs]])

    each = [predictor.of(number + 1) for number in range(k)]
    links = [
        one.link_scale if _average(one, design, Predictive.spans_family, 1, None) == 1 else None
        for one in each
    ]
    low, high = np.transpose([_average(one, design, Predictive.ends, 2, weights) for one in each])
    estimate, centre = with_links(vector)
    error, spread = covariance.delta_method(with_links, vector).errors
    bounds = interval_within(estimate, error, low, high, alpha)
    for at, link in enumerate(links):
        if link:
            bounds[at] = trials * link.interval(centre[at], spread[at], alpha)[0]
    return np.column_stack([estimate, error, bounds])
