"""Fit one model without one fold, and score its predictions of that fold."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import muted, some
from lmmformula._runner import checkpoint
from lmmformula.design import build, censoring, relearning, weights
from lmmformula.models.base import Model
from lmmformula.models.component import ComponentOptions
from lmmformula.prediction.crps import crps
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.predictor import Predictor
from lmmformula.prediction.rows import Rows
from lmmformula.records.specification import Specification, effects_of
from lmmformula.results.compare import specification_of

SCORES = "log_score", "crps", "coverage"


class Outcome(NamedTuple):
    """What one model made of one fold."""

    rows: Array  # the positions, in the model's design, of the rows that were scored
    scores: Array  # those rows x SCORES
    converged: bool
    refusal: str = ""  # why any other row of the fold has no prediction
    error: str = ""  # why the fold failed, if it did


def score_fold(
    model: Model[Any], held: Array, fit_kwds: Mapping[str, Any], alpha: float
) -> Outcome:
    """Fit the model to the rows that a fold leaves, and score the rest. A failure is returned.

    `held` counts the observations of each row of the design that the fold holds out, and the
    coverage is that of central intervals of the level 1 - `alpha`.
    """
    checkpoint()
    try:
        with muted():
            return _score_fold(model, held, fit_kwds, alpha)
    except InterruptedError:
        raise
    except Exception as error:  # a user's own family or transform may raise anything
        message = f"{type(error).__name__}: {error}"
        return Outcome(np.empty(0, int), np.empty((0, len(SCORES))), False, error=message)


def _score_fold(
    model: Model[Any], held: Array, fit_kwds: Mapping[str, Any], alpha: float
) -> Outcome:
    """Return what `score_fold` does, but raise any error."""
    spec, table = without(specification_of(model), held)
    constructor: Any = type(model)
    results = constructor(spec, None, None).fit(**{**fit_kwds, "n_jobs": 1, "progress": False})
    predictor = results._predictor
    wanted = np.flatnonzero(held)
    is_refused, refusal = relearning.refused_rows(spec.recipe, table.iloc[wanted])
    # The fitted rows are read too, for any factor that depends on the rows beside it.
    read = np.setdiff1d(np.arange(len(table)), wanted[is_refused])
    wanted = wanted[~is_refused]
    rows, _ = predictor.read(table.iloc[read], False, {}, response=True)
    scores = _scores(predictor, rows[np.searchsorted(read, wanted)], alpha)
    if (is_lost := np.isnan(scores[:, 0])).any():
        raise ValueError(f"The rows {some(table.index[wanted[is_lost]])} got no prediction.")
    return Outcome(wanted, scores, results.converged, refusal)


def without(spec: Specification, held: Array) -> tuple[Specification, pd.DataFrame]:
    """Return the specification on fewer observations, with all that it learns learnt from those.

    `held` counts the observations to leave out of each row of the design. The table that is also
    returned has all those rows, in the form in which the new specification reads them.
    """
    design = spec.require_data("cross_validate")
    repeats = weights.by_kind(spec.recipe, design.weights)[0]
    left = (1 if repeats is None else repeats) - held
    is_seen = np.ones(len(design.keep), bool)
    is_seen[design.keep] = left > 0
    recipe, table = relearning.untaught(spec.recipe, design.table, is_seen)
    table = table[design.keep]
    if repeats is not None:  # in a column of their own, since a term may use the user's
        column = f"<{weights.FREQUENCY}>"
        table = table.assign(**{column: left})
        recipe.inputs = recipe.inputs | {weights.FREQUENCY: [column]}
    components = ComponentOptions(
        families=spec.families,
        further=[],
        candidates="auto",
        inflate=recipe.inflate,
        common_shape=spec.common_shape,
    )
    fewer = build.learn(recipe, table[left > 0], "drop", components.reading)
    effects = effects_of(recipe, fewer, bool(spec.effects), spec.effects.covariance)
    smaller = replace(spec, recipe=recipe, effects=effects).on(fewer)
    return replace(smaller, auto=spec.auto), table


def _scores(predictor: Predictor, rows: Rows, alpha: float) -> Array:
    """Return rows x SCORES. The CRPS is of the value as recorded, and NaN if one is a range."""
    scores = np.full((len(rows), len(SCORES)), np.nan)
    if not len(rows):
        return scores
    spec = predictor.spec
    scores[:, 0] = predictor.column(rows, Predictive.log_likelihood)
    if not (spec.recipe.interval or censoring.has(spec.recipe, censoring.EVENT)):
        scores[:, 1] = predictor.column(rows.observed(spec), crps)
    elif not rows.response.is_censored.any():
        scores[:, 1] = predictor.column(rows, crps)
    level, jump = predictor.table(rows, Predictive.cdf_and_jump, 2).T
    scores[:, 2] = _covered(level, jump, alpha)
    return scores


def _covered(level: Array, jump: Array, alpha: float) -> Array:
    """Return the share of the cdf's rise over each response that lies in [alpha/2, 1 - alpha/2].

    The cdf rises by `jump` to `level`. Without a jump the share is 0 or 1. With one, it is the
    chance that the randomised PIT lies there, whose mean under a right model is 1 - alpha.
    """
    start = level - jump
    low = alpha / 2
    high = 1 - alpha / 2
    inside = np.clip(level, low, high) - np.clip(start, low, high)
    is_inside = 1.0 * ((level >= low) & (level <= high))
    return np.divide(inside, level - start, out=is_inside, where=level > start)
