"""Fitted models side by side."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._messages import warn
from lmmformula._typing import NewRows
from lmmformula.exceptions import DataWarning
from lmmformula.fitting.specification import Specification
from lmmformula.results.base import Results


def _warn_of_other_rows(specs: Mapping[str, Specification]) -> None:
    marks = {name: found for name, spec in specs.items() if (found := spec.row_marks())}
    for first, second in combinations(marks, 2):
        as_many = specs[first].n_dropped == specs[second].n_dropped
        if not marks[first].match(marks[second], dropped_as_many=as_many):
            warn(
                f"{first!r} and {second!r} were fitted to different rows, or different values of "
                "the response, so their likelihoods do not compare. Drop the rows that have a "
                "missing value in any model's variables, and fit every model to that one frame.",
                DataWarning,
            )
            return


def compare(results: Mapping[str, Results[Any]], newdata: NewRows | None = None) -> pd.DataFrame:
    """One table of log-likelihood, AIC, BIC and held-out log score.

    Parameters
    ----------
    results : mapping
        Names to results, of the same response and rows. Otherwise there is a warning.
    newdata : DataFrame, optional
        Held-out rows. ``log_score`` is the mean over the rows that every model can score, and
        ``log_score_se`` is its standard error, taking the rows as independent.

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
    if (
        not isinstance(results, Mapping)
        or not results
        or not all(isinstance(r, Results) for r in results.values())
    ):
        raise TypeError(
            "results must be a dict of names to fitted results, as in {'a': model.fit()}."
        )
    specs = [r._spec for r in results.values()]
    kinds = {(spec.recipe.response_name, spec.nobs, spec.family.discrete) for spec in specs}
    if len(kinds) > 1:
        warn(
            "These results differ in their response, their number of rows, or in being counts, so "
            "their likelihoods do not compare. For y against log(y), use family='lognormal'.",
            DataWarning,
        )
    else:
        _warn_of_other_rows(dict(zip(results, specs, strict=True)))
    columns = ["nobs", "n_components", "n_params", "llf", "llf_mcse", "aic", "bic", "converged"]
    table = pd.DataFrame(
        [[getattr(r, c) for c in columns] for r in results.values()], list(results), columns
    )
    if newdata is not None:
        scores = np.column_stack([r.log_score(newdata) for r in results.values()])
        scores = pd.DataFrame(scores, columns=table.index).dropna()
        with np.errstate(invalid="ignore"):
            table["log_score"], table["log_score_se"] = scores.mean(), scores.sem()
    return table.rename_axis("model")
