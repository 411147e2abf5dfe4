"""Frequency and survey weights: reading and checking their columns, and scaling them."""

from collections.abc import Mapping
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_choice, some
from lmmformula._typing import WeightScaling
from lmmformula.design.columns import as_numbers, whole
from lmmformula.design.recipe import Recipe

FREQUENCY = "freq_weights"
SAMPLING = "sampling_weights"
GROUP = "group_weights"
ARGUMENTS = FREQUENCY, SAMPLING, GROUP

_ROUNDING = 1e-9  # relative; weights that were computed row by row may differ by so much


class SurveyWeights(NamedTuple):
    """The weights of the pseudo-likelihood, sum_i W_i log integral prod_j f(y_ij)^w_ij, by row."""

    of_groups: Array  # the W of each row's group; without groups, the row's own weight
    powers: Array | None  # the w; None if they are all 1
    within: Array | None = None  # the factor of W that is the group's own within its outer group

    @property
    def products(self) -> Array:
        """Return W w, which is what each row counts for in the score of the regressions."""
        return self.of_groups if self.powers is None else self.of_groups * self.powers

    @property
    def mean(self) -> float:
        """Return the mean of W w over the rows, which carries the units of the weights."""
        return float(self.products.mean())

    @property
    def design_effect(self) -> float:
        """Return Kish's design effect of W w: their mean square over their squared mean."""
        return float(np.mean((self.products / self.mean) ** 2))


def argument_of(recipe: Recipe) -> str | None:
    """Which kind of weights the model has: FREQUENCY, SAMPLING for any survey weights, or None."""
    given = [argument for argument in ARGUMENTS if argument in recipe.inputs]
    if FREQUENCY not in given:
        return SAMPLING if given else None
    if len(given) > 1:
        raise ValueError(f"Give {FREQUENCY} or {given[1]}, not both.")
    return FREQUENCY


def row_argument(recipe: Recipe) -> str | None:
    """The argument that gives each row its weight. That is GROUP only if it is given alone."""
    return argument_of(recipe) and next(name for name in ARGUMENTS if name in recipe.inputs)


def by_kind(recipe: Recipe, values: Array | None) -> tuple[Array | None, Array | None]:
    """The rows' frequencies and their sampling weights, of which one at most is not None."""
    if values is not None and argument_of(recipe) == FREQUENCY:
        return values.astype(np.int64), None
    return None, values


def name_of(recipe: Recipe, argument: str | None = None) -> str:
    """An argument, by default that of the rows' weights; and its column, if that has a name."""
    argument = argument or row_argument(recipe) or ""
    name = recipe.input_name(argument)
    return argument if name is None else f"{argument} {name!r}"


def _refuse(name: str, index: pd.Index, values: Array, bad: Array, rule: str) -> None:
    """Raise if any of the `values` of the weights called `name` is `bad`, and state the `rule`."""
    if bad.any():
        raise ValueError(
            f"{name} is {values[bad][0]:.12g} in the row {some(index[bad][:1])} "
            f"({bad.sum()} such rows in all), but {rule}"
        )


def read(
    recipe: Recipe, table: pd.DataFrame, keep: Array, argument: str | None = None
) -> Array | None:
    """The checked weights of the rows `keep`, or None if the model has none.

    They are those of `argument`, and by default each row's own.
    """
    argument = argument or row_argument(recipe)
    if argument is None or argument not in recipe.inputs:
        return None
    (column,) = recipe.inputs[argument]
    name = name_of(recipe, argument)
    index = table.index[keep]
    values = as_numbers(table[column][keep], name)
    values = whole(values) if argument == FREQUENCY else values
    rule = "a weight must be finite and not negative. Correct it, or set it to 0 to drop the row."
    _refuse(name, index, values, ~np.isfinite(values) | (values < 0), rule)
    if argument == FREQUENCY:
        rule = f"a frequency must be a whole number. For survey weights use {SAMPLING}=."
        _refuse(name, index, values, values % 1 != 0, rule)
    return values


def _differs_in_group(values: Array, codes: Array) -> Array:
    """Which rows have another value than the first row of their group, by more than rounding."""
    first = values[np.unique(codes, return_index=True)[1]][codes]
    return np.abs(values - first) > _ROUNDING * first


def read_groups(recipe: Recipe, table: pd.DataFrame, keep: Array, codes: Array) -> Array | None:
    """The checked `group_weights` of the rows `keep`, whose groups are `codes`; None without."""
    values = read(recipe, table, keep, GROUP)
    if values is not None:
        rule = (
            "differs in another row of its group. Give all its rows the group's own weight, and "
            f"pass the weights of rows as {SAMPLING}=."
        )
        bad = _differs_in_group(values, codes)
        _refuse(name_of(recipe, GROUP), table.index[keep], values, bad, rule)
    return values


def check_inputs(inputs: Mapping[str, object], scaling: str) -> None:
    """Refuse `group_weights` or a `weight_scaling` in a model that has no use for them."""
    check_choice("weight_scaling", scaling, get_args(WeightScaling))
    if inputs.get(GROUP) is not None and inputs["groups"] is None:
        raise ValueError(f"{GROUP} needs groups=. For the weights of rows, use {SAMPLING}=.")
    if scaling != "effective" and (inputs.get(SAMPLING) is None or inputs["groups"] is None):
        raise ValueError(
            f"weight_scaling says how {SAMPLING} are scaled within groups, so it needs "
            f"{SAMPLING}= and groups=. Give those, or leave it out."
        )


def two_levels(
    of_rows: Array, of_groups: Array | None, codes: Array | None, scaling: WeightScaling
) -> SurveyWeights:
    """Split the rows' survey weights into their groups' weights W and their own powers w.

    W is `of_groups`, which is by row, or else the mean of the group's weights. The w are those
    weights scaled to sum to the group's effective size, (sum w)^2 / sum w^2, or to its size.
    """
    if codes is None or not _differs_in_group(of_rows, codes).any():
        return SurveyWeights(of_rows if of_groups is None else of_groups, None)
    sizes = np.bincount(codes)
    means = (np.bincount(codes, of_rows) / sizes)[codes]
    powers = of_rows / means
    if scaling == "effective":
        powers *= (sizes / np.bincount(codes, powers**2))[codes]
    return SurveyWeights(means if of_groups is None else of_groups, powers)
