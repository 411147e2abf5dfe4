"""The values at which the user holds variables, read into columns of the fit's table."""

import numbers
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from lmmformula._messages import some, suggest
from lmmformula.design import censoring, columns
from lmmformula.design.build import Design
from lmmformula.design.recipe import Recipe


def input_columns(recipe: Recipe, design: Design, *arguments: str) -> dict[str, str]:
    """Map each of these arguments, such as "offset", to the column of the fit's table that holds
    it.

    Arguments that the model does not have are left out. Results from `apply` may have their own
    column.
    """
    found = {name: recipe.inputs[name][0] for name in arguments if name in recipe.inputs}
    return found | {name: f"<{name}>" for name in arguments if f"<{name}>" in design.table}


def trial_columns(recipe: Recipe) -> list[str]:
    """Return the columns that set a binomial's trials other than its successes, such as n in I(n -
    s).

    The list is empty for any other response.
    """
    if len(recipe.response) < 2 or recipe.interval:
        return []
    successes = recipe.factors_of("response")[0]
    failures = recipe.factors[recipe.response[1]]
    counted = successes.columns.values() if successes.is_bare else ()
    return [name for name in failures.columns.values() if name not in counted]


def other_columns(recipe: Recipe, design: Design) -> dict[str, str]:
    """Map the user's name to the table's column, for each offset, exposure, bound or trials column.

    These are what predictions read beside the columns of the formulas' terms.
    """
    arguments = "offset", "exposure", *censoring.CENSORING, *censoring.TRUNCATION
    inputs = input_columns(recipe, design, *arguments)
    named = {given if name == f"<{given}>" else name: name for given, name in inputs.items()}
    return named | {name: name for name in trial_columns(recipe)}


def read_atexog(
    atexog: Mapping[str, object] | None,
    variables: Collection[str],
    recipe: Recipe,
    design: Design,
    argument: str,
) -> dict[str, pd.Series]:
    """Return, for each variable that `atexog` holds at a value, its column of the fit's table at
    that value.

    Only `variables` and `other_columns` may be named. `argument` is the user's name for `atexog`. A
    plot's `at` also takes a value for each row, and a share for a bool.
    """
    if atexog is None:
        return {}
    known = {name: name for name in variables}
    known |= {name: own for name, own in other_columns(recipe, design).items() if name not in known}
    held = {}
    for name, value in atexog.items():
        if name not in known:
            raise ValueError(
                f"{argument}: {name!r} is not a variable of the model.{suggest(name, known)} Name "
                f"columns of the data, not terms or positions: {some(known, 12)}."
            )
        column = design.table[known[name]]
        is_share = column.dtype.kind == "b" and isinstance(value, float) and value % 1 > 0
        if argument == "at" and (is_share or not pd.api.types.is_scalar(value)):
            held[known[name]] = column.to_frame().assign(**{name: value})[name]
        else:
            held[known[name]] = _constant(column, name, value, argument)
    return held


def _constant(column: pd.Series, name: str, value: object, argument: str) -> pd.Series:
    """Return a column like `column` with `value` in every row, after checking that it is of that
    kind.

    `name` and `argument` name the variable and the user's argument in any error.
    """
    subject = f"{argument}: {name!r}"
    if not pd.api.types.is_scalar(value) or pd.isna(value):
        raise ValueError(
            f"{subject} needs one value that is not missing, not {value!r}. For several "
            "values, make one call for each."
        )
    kind = columns.kind_of(column)
    if kind == "text" or is_labelled(column):
        levels = columns.levels_of(column.dropna())
        matches = [level for level in levels if level == value]
        if not matches:
            raise ValueError(
                f"{subject} has no level {value!r}.{suggest(value, levels)} Choose from "
                f"{some(levels, 12)}."
            )
        return pd.Series(matches[0], column.index, column.dtype)
    if kind == "numbers":
        if not isinstance(value, numbers.Real | np.bool_) or not np.isfinite(float(value)):
            raise ValueError(f"{subject} holds numbers. Give a finite one, not {value!r}.")
        number = value if isinstance(value, numbers.Integral) else float(value)
        constant = columns.cast(pd.Series([number] * len(column)), column, name)
        return constant.set_axis(column.index)
    try:
        return pd.Series(value, column.index, column.dtype)
    except (TypeError, ValueError):
        raise ValueError(f"{subject} holds {kind}. Give one, not {value!r}.") from None


def is_labelled(column: pd.Series) -> bool:
    """Return whether the column is a bool or a categorical, whose values name levels even if
    numeric.
    """
    return column.dtype.kind == "b" or isinstance(column.dtype, pd.CategoricalDtype)
