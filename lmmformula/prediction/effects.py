"""Average marginal effects, with standard errors by the delta method."""

from dataclasses import replace
from functools import partial

import numpy as np

from lmmformula._arrays import Array
from lmmformula.inference.covariance import Covariance
from lmmformula.parallel.numerics import numerics
from lmmformula.prediction.predictor import ParametricPredictor
from lmmformula.prediction.rows import Rows
from lmmformula.prediction.scenarios import Scenarios


def _mean_change(
    predictor: ParametricPredictor, low: Rows, high: Rows, distance: Array | float, vector: Array
) -> Array:
    predict = predictor.at(vector)
    return np.mean((predict(high).mean() - predict(low).mean()) / distance)


@numerics()
def average_effects(
    predictor: ParametricPredictor, covariance: Covariance, *, dummy: bool
) -> tuple[dict[str, tuple[float, float]], list[str]]:
    """Each variable's effect on the marginal model's mean with its standard error, and notes."""
    design = predictor.spec.require_data("get_margeff")
    rows = Rows.of_fit(design).marginal()
    rows = replace(rows, response=replace(rows.response, trials=np.ones(len(rows))))
    effects, scenarios = {}, Scenarios(predictor.spec.recipe, design)
    for name, low, high, distance in scenarios.changes(dummy):
        before, after = (replace(rows, x=x, w=w) for x, w in (low, high))
        effect = partial(_mean_change, predictor, before, after, distance)
        error = covariance.delta_method(effect, predictor.vector)
        effects[name] = float(effect(predictor.vector)), float(error)
    if not effects and not scenarios.notes:
        raise ValueError("The model has no variables, so it has no marginal effects.")
    return effects, scenarios.notes
