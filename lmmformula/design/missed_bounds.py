"""Remarks on censoring bounds that miss the rows they were meant for."""

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula.design import piles
from lmmformula.design.censoring import CENSORING, has, name_of
from lmmformula.design.recipe import Recipe
from lmmformula.design.response import Response

_SINGLE_PRECISION = 2e-7  # relative: what storing a bound as float32 can move it by
_NEAR = 0.01  # of the response's interquartile range: what rounding a bound may have moved it by
_PILE_ROWS = 5  # fewer may lie just inside a bound by chance


def _just_inside(y: Array, bound: Array, gap: Array) -> int:
    """How many rows fall short of their bound by no more than its rounding."""
    by_precision = (gap > 0) & (gap <= _SINGLE_PRECISION * np.abs(y))
    near = (gap > 0) & (gap < _NEAR * np.subtract(*np.quantile(y, [0.75, 0.25])))
    if not near.any():
        return int(by_precision.sum())
    rows = pd.DataFrame({"bound": bound[near], "gap": gap[near]})
    # Were rows recorded at a bound itself, it would be the right one.
    rows = rows[~rows["bound"].isin(bound[gap == 0])]
    nearest = rows[rows["gap"] == rows.groupby("bound")["gap"].transform("min")]
    counts = nearest["bound"].value_counts()
    least = piles.least_pile(piles.tally(y)[1])
    return int(max(by_precision.sum(), counts[counts >= least].sum()))


def remarks(recipe: Recipe, response: Response) -> tuple[str, ...]:
    name, y = recipe.response_name, response.y
    given = [side for side in CENSORING if has(recipe, side)]
    for side in given:
        bound = response.bounds[side]
        gap = bound - y if side == "upper" else y - bound
        if (count := _just_inside(y, bound, gap)) >= _PILE_ROWS:
            return (
                f"{count} rows of {name!r} lie just inside {name_of(recipe, side)}, and so count "
                "as exact. If they are censored, the bound was rounded differently from the "
                "response, as by float32: give it the very values that the response has.",
            )
    is_reached = response.is_censored.any() or any((y == response.bounds[s]).any() for s in given)
    if given and not is_reached:
        bounds = " or ".join(name_of(recipe, side) for side in given)
        return (
            f"No row of {name!r} reaches {bounds}, so nothing is censored. The response runs from "
            f"{y.min():g} to {y.max():g}. A bound must be on that scale: if the "
            "response is a log, give the bound's log.",
        )
    if recipe.interval and (mass := recipe.inflate) is not None and not recipe.counts:
        at_mass = (y == mass) & response.holds(mass, discrete=False)
        up_to = at_mass & (response.ends[1] == mass) & response.is_censored
        if up_to.any() and (at_mass & ~response.is_censored).any():
            return (
                f"{up_to.sum()} intervals say 'at most {mass:g}', and so may be at inflate="
                f"{mass:g}, though other rows are recorded exactly there. If they mean 'less "
                f"than', put {recipe.response[1]!r} just below {mass:g} in them.",
            )
    return ()
