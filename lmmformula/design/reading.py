"""How a family wants its response read, and whether the response has that form."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._messages import some
from lmmformula.design import limits
from lmmformula.design.columns import levels_of
from lmmformula.design.engines import Coded, Terms
from lmmformula.design.factors import Factor
from lmmformula.design.recipe import Recipe
from lmmformula.design.response import Support


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How a family wants its response read."""

    binomial: bool = False
    counts: bool = False
    interval: bool = False
    ordered: bool = False
    has_scale: bool = False  # a shape parameter multiplies the error of y, or of its log
    common_cuts: bool = False  # of an ordered response
    inflate: float | None = None
    support: Support = field(default_factory=Support)
    bounds: Mapping[str, Any] = field(default_factory=dict)  # numbers, columns' names, or values

    @property
    def numbers(self) -> dict[str, float]:
        return {name: bound for name, bound in self.bounds.items() if isinstance(bound, float)}

    @property
    def columns(self) -> dict[str, Any]:
        return {name: bound for name, bound in self.bounds.items() if name not in self.numbers}

    def with_cutpoints(self, own: Terms, shared: Terms) -> tuple[Terms, Terms]:
        """An ordered response always has an intercept, which is minus its first cutpoint."""
        if not self.ordered:
            return own, shared
        if () in shared and not self.common_cuts:
            raise ValueError(
                "common: an ordered response has no intercept to share. For the same cutpoints in "
                "all components, use common_shape=True."
            )
        own, shared = ([term for term in terms if term] for terms in (own, shared))
        return (own, [(), *shared]) if self.common_cuts else ([(), *own], shared)


def ordered_levels(factor: Factor, value: Any) -> pd.Index:
    """The levels that occur, in an order that the user has given."""
    values = value.values if isinstance(value, Coded) else pd.Series(np.ravel(value))
    levels = levels_of(values) if factor.levels is None else factor.levels
    are_rising_numbers = levels.dtype.kind in "biuf" and levels.is_monotonic_increasing
    if factor.levels is not None and not are_rising_numbers:
        column = values if isinstance(value, Coded) else value
        is_listed = isinstance(value, Coded) and value.kwargs.get("levels") is not None
        if not (is_listed or getattr(column.dtype, "ordered", False)):
            raise ValueError(
                f"The response {factor.name!r} holds labels ({some(levels)}) that have no order. "
                "Give them one, as in pd.Categorical(values, ['low', 'middle', 'high'], "
                "ordered=True), or use numbers."
            )
    if len(levels) > limits.MAX_LEVELS:
        raise ValueError(
            f"The response {factor.name!r} has {len(levels)} distinct values, past the limit of "
            f"{limits.MAX_LEVELS} ordered levels. Merge some, or choose another family."
        )
    return levels


def settle_response(recipe: Recipe, binomial: bool) -> None:
    """Refuse a response whose form does not suit the family, and decide what a success is."""
    if recipe.interval and len(recipe.response) != 2:
        raise ValueError(
            f"Interval needs a response of two columns, as in 'low + high ~ x', not "
            f"{len(recipe.response)} ({some(recipe.response)})."
        )
    if len(recipe.response) > 1 + (binomial or recipe.interval):
        raise ValueError(
            f"The response has {len(recipe.response)} columns ({some(recipe.response)}). Only "
            "family='binomial' takes two, 'successes + failures', and families.Interval, "
            "'low + high'. For a sum, write I(a + b)."
        )
    for factor in recipe.factors_of("response"):
        if factor.levels is None or recipe.levels is not None:
            continue
        if not (binomial and len(factor.levels) == 2 and len(recipe.response) == 1):
            raise ValueError(
                f"The response {factor.name!r} holds {len(factor.levels)} labels "
                f"({some(factor.levels)}), not numbers. Convert it, or use family='binomial' if it "
                "has two, or 'ologit' if they are ordered."
            )
        # The success is the second level, so a reference level that is named must come first.
        if recipe.contrasts(factor.name).values.tolist() == [[1], [0]]:
            factor.levels = factor.levels[::-1]
