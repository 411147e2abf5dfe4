"""Fitted models side by side."""

from collections.abc import Mapping
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import warn
from lmmformula._typing import NewRows
from lmmformula.design import weights
from lmmformula.design.newdata import NewData
from lmmformula.exceptions import DataWarning
from lmmformula.records.row_marks import CENSORING, WEIGHTS
from lmmformula.records.specification import Specification
from lmmformula.results.base import Results

_REASONS = {
    CENSORING: "are censored differently, or in different rows",
    WEIGHTS: "have different weights, or weight different rows",
}


def _why_incomparable(specs: Mapping[str, Specification]) -> str | None:
    if len({s.recipe.response_name for s in specs.values()}) > 1:
        return (
            "These results differ in their response, so their likelihoods do not compare. For y "
            "against log(y), use family='lognormal'."
        )
    marks = {name: found for name, spec in specs.items() if (found := spec.row_marks())}
    pairs = list(combinations(marks, 2))
    for (first, second), source in product(pairs, _REASONS):
        if marks[first].by_source.get(source) != marks[second].by_source.get(source):
            if source == CENSORING and specs[first].atom != specs[second].atom:
                return (
                    f"{first!r} and {second!r} differ in inflate=. One gives the rows at that "
                    "value a probability and the other a density, so their likelihoods do not "
                    "compare. Give every model the same inflate=, or censor it at that value."
                )
            return (
                f"{first!r} and {second!r} {_REASONS[source]}, so their likelihoods do not "
                f"compare. Fit every model to the same rows, with the same {source}."
            )
    if len({(s.nobs, s.family.discrete) for s in specs.values()}) > 1:
        return (
            "These results differ in their number of rows, or in being counts, so their "
            "likelihoods do not compare."
        )
    for first, second in pairs:
        as_many = specs[first].n_dropped == specs[second].n_dropped
        if not marks[first].match(marks[second], dropped_as_many=as_many):
            return (
                f"{first!r} and {second!r} were fitted to different rows, or different values of "
                "the response, so their likelihoods do not compare. Drop the rows that have a "
                "missing value in any model's variables, and fit every model to that one frame."
            )
    return None


def _mean_scores(
    scores: pd.DataFrame, spec: Specification, newdata: NewRows
) -> tuple[Array, Array]:
    """Each column's mean and its error. `scores` is indexed by position in `newdata`."""
    weight = np.ones(len(scores))
    new = NewData(spec.recipe, newdata, {})
    argument = weights.row_argument(spec.recipe)
    if argument and new.absent(argument):
        warn(
            f"newdata has no column for {weights.name_of(spec.recipe)}, so log_score is an "
            "unweighted mean. Add the column, and name it when you make the model.",
            DataWarning,
        )
    elif argument:
        table = new.table(argument).iloc[scores.index].fillna(0)
        weight = np.asarray(weights.read(spec.recipe, table, np.ones(len(table), bool)))
    values = scores.to_numpy()[weight > 0]
    is_survey = spec.weighting == weights.SAMPLING
    weight = weight[weight > 0]
    n = len(weight) if is_survey else weight.sum()
    total = weight.sum()
    with np.errstate(all="ignore"):
        mean = weight @ values / total
        squares = weight ** (1 + is_survey) @ (values - mean) ** 2
        return mean, np.sqrt(squares * n / (n - 1)) / total


def compare(results: Mapping[str, Results[Any]], newdata: NewRows | None = None) -> pd.DataFrame:
    """One table of log-likelihood, AIC, BIC and held-out log score.

    Parameters
    ----------
    results : mapping
        Names to results, of the same response, rows, censoring and weights. Otherwise there is a
        warning.
    newdata : DataFrame, optional
        Held-out rows. ``log_score`` is the mean over the rows that every model can score, and
        ``log_score_se`` is its standard error, taking the rows as independent. If the models
        have weights, these are read from `newdata` too.

    Returns
    -------
    pandas.DataFrame
        A row for each model.

    Examples
    --------
    >>> from lmmformula import GlobalMixture, RandomIntercept, compare, datasets
    >>> data, formula = datasets.load_sacramento(), "np.log(price) ~ np.log(sqft)"
    >>> fits = {
    ...     "GM": GlobalMixture.from_formula(formula, data, n_components=2).fit(),
    ...     "RI": RandomIntercept.from_formula(formula, data, groups="zip").fit(),
    ... }
    >>> compare(fits)["bic"].idxmin()
    'RI'
    """
    if isinstance(results, pd.Series):
        results = results.to_dict()
    if (
        not isinstance(results, Mapping)
        or not results
        or not all(isinstance(r, Results) for r in results.values())
    ):
        raise TypeError(
            "results must be a dict of names to fitted results, as in {'a': model.fit()}."
        )
    if reason := _why_incomparable({name: r._spec for name, r in results.items()}):
        warn(reason, DataWarning)
    columns = ["nobs", "n_components", "n_params", "llf", "llf_mcse", "aic", "bic", "converged"]
    table = pd.DataFrame(
        [[getattr(r, c) for c in columns] for r in results.values()], list(results), columns
    )
    if newdata is not None:
        scores = np.column_stack([r.log_score(newdata) for r in results.values()])
        scores = pd.DataFrame(scores, columns=table.index).dropna()
        spec = next(iter(results.values()))._spec
        table["log_score"], table["log_score_se"] = _mean_scores(scores, spec, newdata)
    return table.rename_axis("model")
