"""Fitted models side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import combinations, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import warn
from lmmformula._typing import NewRows
from lmmformula.design import weights
from lmmformula.design.newdata import NewData
from lmmformula.exceptions import DataWarning
from lmmformula.inference.mean_scores import ScoredRows
from lmmformula.records.row_marks import CENSORING, WEIGHTS
from lmmformula.records.specification import Specification
from lmmformula.results.base import Results

if TYPE_CHECKING:
    from lmmformula.models.base import Model

_REASONS = {
    CENSORING: "are censored differently, or in different rows",
    WEIGHTS: "have different weights, or weight different rows",
}


def specification_of(holder: Model[Any] | Results[Any]) -> Specification:
    """Return the specification that a model, or its results, holds."""
    return holder._spec


def _why_incomparable(specs: Mapping[str, Specification]) -> str | None:
    """Say why the likelihoods of these named models do not compare, or return None if they do."""
    if len({s.recipe.response_name for s in specs.values()}) > 1:
        return (
            "These results differ in their response, so their likelihoods do not compare. For y "
            "against log(y), use family='lognormal'."
        )
    return why_other_rows(specs, sources=_REASONS)


def why_other_rows(specs: Mapping[str, Specification], sources: Iterable[str]) -> str | None:
    """Say how these named models differ in their rows, or return None if they seem not to.

    `sources` says which of CENSORING and WEIGHTS they must share too.
    """
    marks = {name: found for name, spec in specs.items() if (found := spec.row_marks())}
    pairs = list(combinations(marks, 2))
    for (first, second), source in product(pairs, sources):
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
            "likelihoods do not compare. Drop the rows that have a missing value in any model's "
            "variables, and give every model a family for counts, or none."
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


def _new_weights(spec: Specification, newdata: NewRows, scored: pd.Index) -> Array:
    """Return the model's weights of the rows of `newdata` at the positions `scored`, or else 1."""
    new = NewData(spec.recipe, newdata, {})
    argument = weights.row_argument(spec.recipe)
    if argument and new.absent(argument):
        warn(
            f"newdata has no column for {weights.name_of(spec.recipe)}, so log_score is an "
            "unweighted mean. Add the column, and name it when you make the model.",
            DataWarning,
        )
    elif argument:
        table = new.table(argument).iloc[scored].fillna(0)
        return np.asarray(weights.read(spec.recipe, table, np.ones(len(table), bool)))
    return np.ones(len(scored))


def _new_clusters(specs: Iterable[Specification], newdata: NewRows) -> Array | None:
    """Return a code for each new row's group, by the model with the fewest groups; None without.

    A row whose group is missing is a group of its own.
    """
    groupings = []
    for spec in specs:
        new = NewData(spec.recipe, newdata, {})
        if spec.labels is not None and not new.absent("groups"):
            table = new.group_table().reset_index(drop=True)
            codes = table.groupby(list(table), sort=False, observed=True).ngroup()
            groupings.append(np.where(codes >= 0, codes, -1 - table.index).astype(int))
    return min(groupings, key=lambda codes: len(np.unique(codes)), default=None)


def _held_out(
    results: Iterable[Results[Any]], specs: list[Specification], newdata: NewRows
) -> dict[str, Array]:
    """Return the columns of `compare` that need `newdata`, from the rows that all models score."""
    complete = pd.DataFrame(np.column_stack([r.log_score(newdata) for r in results])).dropna()
    weight = _new_weights(specs[0], newdata, complete.index)
    complete = complete[weight > 0]
    scores = complete.to_numpy()
    independent = ScoredRows(
        weights=weight[weight > 0], are_frequencies=specs[0].weighting != weights.SAMPLING
    )
    clusters = _new_clusters(specs, newdata)
    paired = replace(independent, clusters=None if clusters is None else clusters[complete.index])
    difference, difference_se = paired.differences(scores)
    return {
        "log_score": independent.mean(scores),
        "log_score_se": independent.standard_error(scores),
        "difference": difference,
        "difference_se": difference_se,
    }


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
        have weights, these are read from `newdata` too. ``difference`` is ``log_score`` less the
        best, and ``difference_se`` its paired standard error, which lets the rows of a group be
        dependent. The groups are those of the model that has the fewest.

    Returns
    -------
    pandas.DataFrame
        A row for each model. ``bic_groups``, ``icl`` and ``entropy`` are the results' attributes,
        and NaN for a model that lacks them.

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
    specs = {name: specification_of(r) for name, r in results.items()}
    if reason := _why_incomparable(specs):
        warn(reason, DataWarning)
    columns = ["nobs", "n_components", "n_params", "llf", "llf_mcse", "aic", "bic", "converged"]
    table = pd.DataFrame(
        [[getattr(r, c) for c in columns] for r in results.values()], list(results), columns
    )
    held_out = {} if newdata is None else _held_out(results.values(), [*specs.values()], newdata)
    # Programs may read columns by position, so each keeps the place that it was released in.
    first = {name: held_out.pop(name) for name in ("log_score", "log_score_se") if held_out}
    criteria = {
        name: [getattr(r, name, np.nan) for r in results.values()]
        for name in ("bic_groups", "icl", "entropy")
    }
    return table.assign(**first, **criteria, **held_out).rename_axis("model")
