"""Reading and checking the columns that censor or truncate a response."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import some, warn
from lmmformula.design.columns import as_numbers
from lmmformula.design.recipe import Recipe
from lmmformula.design.response import Response
from lmmformula.exceptions import DataWarning

# The names under which a recipe keeps these, and under which new rows may be given them.
CENSORING = ("lower", "upper")
TRUNCATION = ("truncated_lower", "truncated_upper")
EVENT = "event"
ARGUMENTS = (*CENSORING, EVENT, *TRUNCATION)


def has(recipe: Recipe, *arguments: str) -> bool:
    return any(argument in recipe.inputs or argument in recipe.bounds for argument in arguments)


def _refuse(bad: Array, index: pd.Index, fault: str, cure: str) -> None:
    if bad.any():
        rows = f"{bad.sum()} of {len(bad)} rows (index {some(index[bad][:5])})"
        raise ValueError(f"{fault} in {rows}. {cure}")


def name_of(recipe: Recipe, argument: str) -> str:
    """Such as ``upper=4`` or ``upper='cap'``."""
    word = argument.removeprefix("truncated_")
    if argument in recipe.bounds:
        return f"{word}={recipe.bounds[argument]:g}"
    name = recipe.input_name(argument)
    return word if name is None else f"{word}={name!r}"


def given(recipe: Recipe, *arguments: str) -> list[str]:
    return [name_of(recipe, argument) for argument in arguments if has(recipe, argument)]


def _column(recipe: Recipe, argument: str, table: pd.DataFrame, keep: Array) -> Array:
    (column,) = recipe.inputs[argument]
    values = table[column][keep]
    if values.isna().all():
        return np.full(len(values), np.nan)
    return recipe.rounded(as_numbers(values, column.strip("<>")))


def read_bounds(
    recipe: Recipe, pair: tuple[str, str], table: pd.DataFrame, keep: Array
) -> dict[str, Any]:
    """Both bounds of `CENSORING` or of `TRUNCATION` on the rows `keep`, if the model has either."""
    if not has(recipe, *pair):
        return {}
    lower, upper = (
        _column(recipe, argument, table, keep)
        if argument in recipe.inputs
        else np.full(keep.sum(), recipe.bounds.get(argument, default))
        for argument, default in zip(pair, (-np.inf, np.inf), strict=True)
    )
    fault = f"The bound {name_of(recipe, pair[0])} is not below {name_of(recipe, pair[1])}"
    _refuse(lower >= upper, table.index[keep], fault, "Correct the bounds, or drop those rows.")
    return dict(zip(pair, (lower, upper), strict=True))


def _read_interval(recipe: Recipe, table: pd.DataFrame, keep: Array) -> Response:
    ends, index = [], table.index[keep]
    for name, open_end in zip(recipe.response, (-np.inf, np.inf), strict=True):
        factor, end = recipe.factors[name], np.full(len(index), open_end)
        if (present := keep & recipe.has_value(factor, table)).any():
            value = factor.evaluate(table, present, recipe.scope)
            if not isinstance(value, pd.Series):
                raise ValueError(f"The bound {name!r} must be a single column of numbers.")
            end[present[keep]] = recipe.rounded(as_numbers(value, name))
        cure = "Correct it, or leave it missing where the interval is open."
        _refuse(
            np.isnan(end) | (end == -open_end), index, f"{name!r} is not a possible bound", cure
        )
        ends.append(end)
    low, high = ends
    fault = "The interval is reversed, with {!r} above {!r},".format(*recipe.response)
    _refuse(low > high, index, fault, "Write 'low + high ~ ...', and correct or drop such rows.")
    return Response(y=low, trials=np.ones(len(low))).within(low, high)


def read_written(recipe: Recipe, table: pd.DataFrame, keep: Array) -> Response:
    """The response as the left side of the formula gives it, before any bounds."""
    if recipe.interval:
        return _read_interval(recipe, table, keep)
    return recipe.response_values(table, keep)


def _check_spells(recipe: Recipe, response: Response, unfinished: Array, index: pd.Index) -> None:
    """Refuse unfinished spells that were last seen before they could have begun."""
    fault = f"The unfinished spell {recipe.response_name!r} is below"
    least = recipe.support.least
    cure = "Correct or drop those rows."
    bad = unfinished & (response.y < least)
    _refuse(bad, index, f"{fault} {least:g}, where the family begins,", cure)
    if response.truncated_lower is not None:
        bound = name_of(recipe, TRUNCATION[0])
        cure = "Measure the spell and its entry from the same origin, or drop those rows."
        bad = unfinished & (response.y < response.truncated_lower)
        _refuse(bad, index, f"{fault} the bound {bound} of Truncated", cure)


def read_response(recipe: Recipe, table: pd.DataFrame, keep: Array) -> Response:
    """The response of the rows `keep`, with its censoring and truncation."""
    response = replace(
        read_written(recipe, table, keep),
        **read_bounds(recipe, CENSORING, table, keep),
        **read_bounds(recipe, TRUNCATION, table, keep),
    )
    if has(recipe, EVENT):
        event = _column(recipe, EVENT, table, keep)
        cure = "Code it as 1 or True where the spell ended, and 0 or False where it is censored."
        fault = f"{name_of(recipe, EVENT)} is neither 0 nor 1"
        _refuse((event != 0) & (event != 1), table.index[keep], fault, cure)
        _check_spells(recipe, response, event == 0, table.index[keep])
        response = response.within(response.y, np.where(event == 1, response.y, np.inf))
    elif response.lower is not None:
        response = response.censored_at_bounds(response.y)
    return response.normalised(recipe.support, recipe.inflate, recipe.counts)


def says_nothing(recipe: Recipe, table: pd.DataFrame, keep: Array) -> Array:
    """Which of the rows `keep` have a range that rules out no value, and so count as missing."""
    blank = np.zeros(len(keep), bool)
    if keep.any() and (recipe.interval or has(recipe, *CENSORING, EVENT)):
        blank[keep] = np.isinf(read_response(recipe, table, keep).ends).all(axis=0)
    return blank


def informative_rows(recipe: Recipe, table: pd.DataFrame, keep: Array) -> Array:
    """`keep`, less the rows whose range rules out no value."""
    blank = says_nothing(recipe, table, keep)
    name = recipe.response_name
    if not (left := keep & ~blank).any():
        raise ValueError(_all_censored(recipe, int(keep.sum())))
    if blank.any() and not recipe.interval:
        warn(
            f"{blank.sum()} rows of {name!r} (index {some(table.index[blank][:5])}) are censored "
            "where the possible values begin, as a spell is that is last seen at its entry. They "
            "say nothing, and are dropped.",
            DataWarning,
        )
    return left


def _all_censored(recipe: Recipe, n_rows: int) -> str:
    bounds = " and ".join(given(recipe, *CENSORING, EVENT)) or "its two columns"
    return (
        f"The response {recipe.response_name!r} is censored in all {n_rows} rows used, so there "
        f"is nothing to fit. Check {bounds}."
    )


def check_sampled(recipe: Recipe, response: Response, index: pd.Index) -> None:
    """Refuse rows that their truncation would have kept out of the sample."""
    if response.truncated_lower is None:
        return
    low, high = response.ends
    if recipe.counts:  # the least count of the range that could have been sampled
        low = np.maximum(low, np.floor(response.truncated_lower) + 1)
    outside = (high <= response.truncated_lower, low >= response.truncated_upper)
    for beyond, argument in zip(outside, TRUNCATION, strict=True):
        bad = beyond & ~response.holds(recipe.inflate, recipe.counts)
        fault = f"The response {recipe.response_name!r} is at or outside the bound"
        cure = (
            "Only values strictly inside were sampled: drop those rows. If such values are "
            "recorded at the bound, use families.Censored."
        )
        if not response.y[bad].any():
            cure += " For a hurdle at 0, add inflate=0."
        _refuse(bad, index, f"{fault} {name_of(recipe, argument)} of Truncated", cure)


def check_informative(recipe: Recipe, response: Response) -> None:
    """Refuse a response that is all censored.

    Intervals that are open, some above and some below, still tell where the values lie.
    """
    below, above = np.isinf(response.ends)
    in_one_direction = below.all() or above.all()
    if (below | above).all() and (in_one_direction or not recipe.interval):
        raise ValueError(_all_censored(recipe, len(response)))
