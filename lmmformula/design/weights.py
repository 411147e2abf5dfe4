"""Frequency and sampling weights: reading and checking their column."""

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import some
from lmmformula.design import limits
from lmmformula.design.columns import as_numbers, whole
from lmmformula.design.recipe import Recipe

FREQUENCY, SAMPLING = "freq_weights", "sampling_weights"

_ROUNDING = 1e-9  # relative; weights that were computed row by row may differ by so much


def argument_of(recipe: Recipe) -> str | None:
    """Which kind of weights the model has, by the name of its argument."""
    given = [argument for argument in (FREQUENCY, SAMPLING) if argument in recipe.inputs]
    if len(given) > 1:
        raise ValueError(f"Give {FREQUENCY} or {SAMPLING}, not both.")
    return given[0] if given else None


def by_kind(recipe: Recipe, values: Array | None) -> tuple[Array | None, Array | None]:
    """The rows' frequencies and their sampling weights, of which one at most is not None."""
    if values is not None and argument_of(recipe) == FREQUENCY:
        return values.astype(np.int64), None
    return None, values


def name_of(recipe: Recipe) -> str:
    """The argument and, if it has a name, its column."""
    argument = argument_of(recipe) or ""
    name = recipe.input_name(argument)
    return argument if name is None else f"{argument} {name!r}"


def _refuse(recipe: Recipe, index: pd.Index, values: Array, bad: Array, rule: str) -> None:
    if bad.any():
        raise ValueError(
            f"{name_of(recipe)} is {values[bad][0]:.12g} in the row {some(index[bad][:1])} "
            f"({bad.sum()} such rows in all), but {rule}"
        )


def read(recipe: Recipe, table: pd.DataFrame, keep: Array) -> Array | None:
    """The checked weights of the rows `keep`, or None if the model has none."""
    if (argument := argument_of(recipe)) is None:
        return None
    (column,) = recipe.inputs[argument]
    values, index = as_numbers(table[column][keep], name_of(recipe)), table.index[keep]
    values = whole(values) if argument == FREQUENCY else values
    rule = "a weight must be finite and not negative. Correct it, or set it to 0 to drop the row."
    _refuse(recipe, index, values, ~np.isfinite(values) | (values < 0), rule)
    if argument == FREQUENCY:
        rule = f"a frequency must be a whole number. For survey weights use {SAMPLING}=."
        _refuse(recipe, index, values, values % 1 != 0, rule)
    return values


def check_rows(
    recipe: Recipe, weights: Array, codes: Array | None, index: pd.Index, n_columns: int
) -> None:
    """Refuse sampling weights that vary within a cluster, and too many repeats."""
    if argument_of(recipe) == FREQUENCY:
        limits.check_frequencies(weights.sum(), n_columns, name_of(recipe), codes is not None)
    elif codes is not None:
        first = weights[np.unique(codes, return_index=True)[1]][codes]
        rule = (
            "differs in another row of its cluster. With groups, a sampling weight belongs to the "
            "whole cluster: give all its rows the cluster's own weight."
        )
        _refuse(recipe, index, weights, np.abs(weights - first) > _ROUNDING * first, rule)
