"""The values at which the user holds variables, read into columns of the fit's table."""

import numbers
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from lmmformula._messages import some, suggest
from lmmformula.design import columns
from lmmformula.design.build import Design
from lmmformula.design.recipe import Recipe


def read_atexog(
    atexog: Mapping[str, object] | pd.Series | None,
    variables: Collection[str],
    recipe: Recipe,
    design: Design,
    argument: str,
) -> dict[str, pd.Series]:
    """A constant column for each of the `variables`, offset or exposure that `atexog` names.

    `argument` is the user's name for it.
    """
    if atexog is None:
        return {}
    if not isinstance(atexog, Mapping | pd.Series):
        raise TypeError(
            f"{argument} must map the names of variables to values, such as {{'age': 40}}, not be "
            f"a {type(atexog).__name__}."
        )
    known = {name: name for name in variables}
    for given in ("offset", "exposure"):
        for column in recipe.inputs.get(given, []):
            known.setdefault(given if column.startswith("<") else column, column)
    held = {}
    for name, value in atexog.items():
        if name not in known:
            raise ValueError(
                f"{argument}: {name!r} is not a variable of the model.{suggest(name, known)} Name "
                f"columns of the data, not terms or positions: {some(known, 12)}."
            )
        held[known[name]] = _constant(design.table[known[name]], name, value, argument)
    return held


def _constant(column: pd.Series, name: str, value: object, argument: str) -> pd.Series:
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
    """Whether its values name levels, even if they look like numbers."""
    return column.dtype.kind == "b" or isinstance(column.dtype, pd.CategoricalDtype)
