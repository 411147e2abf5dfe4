"""Differentiate a factor in one variable: each row at its own scale, and never across a jump."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula.design import columns
from lmmformula.design.engines import as_matrix
from lmmformula.design.factors import Factor, Scope
from lmmformula.design.other_rows import agree

_FIRST_STEP = 1e-3  # of the variable's spread
_RATIO = 8.0  # of one step to the next
_SETTLED = 1e-7  # the relative error at which a slope needs no smaller step
_USABLE = 1e-4  # the most that it may have, where rounding lets it get no better
_LAST_STEP = 1e-14  # relative to the value; a smaller one is lost in rounding
_UNEVEN = 1437 / 1024  # few bits, so that a step is added exactly, yet on no usual grid


@dataclass
class _Lenient(Factor):
    """Gives NaN in the rows that a step takes past the ends of a spline, rather than an error."""

    ranges: dict[int, tuple[float, float]] = field(default_factory=dict)

    def stateful(self, at: int, function: Any, *args: Any, **kwargs: Any) -> Any:
        if at not in self.ranges and args:
            self.ranges[at] = np.min(args[0]), np.max(args[0])
        try:
            return super().stateful(at, function, *args, **kwargs)
        except (ValueError, NotImplementedError):
            inside = np.clip(np.nan_to_num(args[0]), *self.ranges[at])
            value = as_matrix(super().stateful(at, function, inside, *args[1:], **kwargs))
            return np.where(np.asarray(inside == args[0])[:, None], value, np.nan)


def slope(factor: Factor, name: str, table: pd.DataFrame, keep: Array, scope: Scope) -> Array:
    """rows x columns, as the variable moves in all rows at once; NaN where there is no slope."""
    if factor.is_bare:
        return np.ones((keep.sum(), 1))
    lenient, point = _Lenient(**vars(factor)), columns.as_numbers(table[name], name)
    kept = np.flatnonzero(keep)

    def moved(step: float, rows: Array) -> Array:
        wanted = keep if factor.pooled else np.bincount(kept[rows], minlength=len(keep)) > 0
        value = as_matrix(lenient.evaluate(table.assign(**{name: point + step}), wanted, scope))
        return value[rows] if factor.pooled else value

    everyone, spread = np.arange(len(kept)), float(np.nanstd(point))
    if table[name].dtype == np.float32:
        # Widened, a float32 that is on a threshold such as 0.1 would be past it.
        fitted = as_matrix(factor.evaluate(table, keep, scope))
        if not agree(moved(0.0, everyone), fitted, table):
            point = table[name].to_numpy().astype(str).astype(float)
    largest = float(np.nanmax(np.abs(point)))
    size = (
        largest if factor.lagged else np.where(np.abs(point) > 0, np.abs(point), min(spread, 1.0))
    )
    first = _UNEVEN * 2.0 ** round(math.log2(_FIRST_STEP * spread + 1e-9 * largest))
    with np.errstate(all="ignore"):
        return _refine(moved, first, np.broadcast_to(_LAST_STEP * size, len(keep))[keep], spread)


def _refine(
    moved: Callable[[float, Array], Array], step: float, last: Array, spread: float
) -> Array:
    """Shrink the step until each row's slopes from below and from above settle, and agree.

    The side on which a row has a jump never settles, and is left out. At a kink both sides count.
    """

    def chord_to(step: float) -> Array:
        try:
            return (moved(step, rows) - here[rows]) / step
        except ValueError:
            return np.full(here[rows].shape, np.nan)

    rows = np.arange(len(last))
    here = moved(0.0, rows)
    typical = here.std(axis=0).max() / spread
    best = np.zeros((2, *here.shape))  # sides x rows x columns
    error = np.full((2, len(here)), np.inf)
    chord = limit = np.full(best.shape, np.nan)
    while len(rows):
        shorter = np.stack([chord_to(-step), chord_to(step)])
        closer = shorter + (shorter - chord) / (_RATIO - 1)  # Richardson's extrapolation
        scale, rounding = np.abs(closer) + typical, np.spacing(np.abs(here[rows])) / step
        doubt = ((np.abs(closer - limit) + rounding) / scale).max(axis=2)
        side, at = np.nonzero(doubt < np.maximum(error[:, rows], _SETTLED))
        best[side, rows[at]], error[side, rows[at]] = closer[side, at], doubt[side, at]
        alike = (np.abs(best[0, rows] - best[1, rows]) <= _USABLE * scale[0]).all(axis=1)
        going = ~(alike & (error[:, rows] <= _SETTLED).all(axis=0)) & (step > last[rows])
        rows, chord, limit, step = rows[going], shorter[:, going], closer[:, going], step / _RATIO
    usable = (error <= np.minimum(_USABLE, 100 * np.maximum(error.min(axis=0), _SETTLED)))[
        ..., None
    ]
    found = (best * usable).sum(axis=0) / usable.sum(axis=0)
    return found if (np.abs(found) > _SETTLED * typical).any() else np.zeros(here.shape)
