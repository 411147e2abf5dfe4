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
    """A factor that gives NaN, and no error, in the rows that a step takes past the ends of a
    spline.
    """

    ranges: dict[int, tuple[float, float]] = field(default_factory=dict)

    def stateful(self, at: int, function: Any, *args: Any, **kwargs: Any) -> Any:
        """Apply the stateful transform numbered `at`, giving NaN in the rows that lie outside its
        range.
        """
        if at not in self.ranges and args:
            self.ranges[at] = np.min(args[0]), np.max(args[0])
        try:
            return super().stateful(at, function, *args, **kwargs)
        except (ValueError, NotImplementedError):
            inside = np.clip(np.nan_to_num(args[0]), *self.ranges[at])
            value = as_matrix(super().stateful(at, function, inside, *args[1:], **kwargs))
            return np.where(np.asarray(inside == args[0])[:, None], value, np.nan)


def slope(
    factor: Factor,
    name: str,
    table: pd.DataFrame,
    keep: Array,
    scope: Scope,
    *,
    fitted: pd.DataFrame | None = None,
    log_x: bool = False,
) -> Array:
    """Return the numerical derivative of the factor's columns in the variable `name`: rows x
    columns.

    The variable moves in all rows at once, and the result is NaN where there is no derivative. If
    `table` holds variables at chosen values, `fitted` is the fit's own, and gives the scales. With
    `log_x` the derivative is in the variable's log: all rows move in proportion, lags too.
    """
    point = columns.as_numbers(table[name], name)
    if factor.is_bare:
        return point[keep, None] if log_x else np.ones((keep.sum(), 1))
    fitted = table if fitted is None else fitted
    lenient = _Lenient(**vars(factor))
    kept = np.flatnonzero(keep)
    spread = float(np.nanstd(columns.as_numbers(fitted[name], name)))
    largest = float(np.nanmax(np.abs(point)))
    unit = (largest or spread) if log_x else 1.0
    direction = point / unit if log_x else 1.0

    def moved(step: float, rows: Array) -> Array:
        """Return the factor's columns in these of the kept rows, once the variable has moved by
        `step`.
        """
        wanted = keep if factor.pooled else np.bincount(kept[rows], minlength=len(keep)) > 0
        changed = table.assign(**{name: point + step * direction})
        value = as_matrix(lenient.evaluate(changed, wanted, scope))
        return value[rows] if factor.pooled else value

    if table[name].dtype == np.float32:
        # Widened, a float32 that is on a threshold such as 0.1 would be past it.
        narrow = as_matrix(factor.evaluate(table, keep, scope))
        if not agree(moved(0.0, np.arange(len(kept))), narrow, table):
            point = table[name].to_numpy().astype(str).astype(float)
    own_size = np.where(np.abs(point) > 0, np.abs(point), min(spread, 1.0))
    size = (largest or spread) if factor.lagged or log_x else own_size
    first = _UNEVEN * 2.0 ** round(math.log2(_FIRST_STEP * spread + 1e-9 * largest))
    last = np.broadcast_to(_LAST_STEP * size, len(keep))[keep]
    with np.errstate(all="ignore"):
        typical = as_matrix(factor.evaluate(fitted, keep, scope)).std(axis=0).max() / spread
        found = _refine(moved, first, last, typical)
    is_flat = fitted is table and not log_x and not (np.abs(found) > _SETTLED * typical).any()
    return np.zeros(found.shape) if is_flat else unit * found


def _refine(
    moved: Callable[[float, Array], Array], step: float, last: Array, typical: float
) -> Array:
    """Return each row's derivative, from difference quotients whose step shrinks until they settle.

    `moved` gives the values of some rows after a step, which runs from `step` down to at least
    `last`. `typical` is the size of a derivative. The quotients from below and above are averaged.
    The side on which a row has a jump never settles, and is left out.
    """

    def chord_to(step: float) -> Array:
        """Return the unsettled rows' one-sided difference quotients over this step; NaN if not
        defined there.
        """
        try:
            return (moved(step, rows) - here[rows]) / step
        except ValueError:
            return np.full(here[rows].shape, np.nan)

    rows = np.arange(len(last))
    here = moved(0.0, rows)
    best = np.zeros((2, *here.shape))  # sides x rows x columns
    error = np.full((2, len(here)), np.inf)
    chord = limit = np.full(best.shape, np.nan)
    while len(rows):
        shorter = np.stack([chord_to(-step), chord_to(step)])
        closer = shorter + (shorter - chord) / (_RATIO - 1)  # Richardson's extrapolation
        scale = np.abs(closer) + typical
        rounding = np.spacing(np.abs(here[rows])) / step
        doubt = ((np.abs(closer - limit) + rounding) / scale).max(axis=2)
        side, at = np.nonzero(doubt < np.maximum(error[:, rows], _SETTLED))
        best[side, rows[at]], error[side, rows[at]] = closer[side, at], doubt[side, at]
        alike = (np.abs(best[0, rows] - best[1, rows]) <= _USABLE * scale[0]).all(axis=1)
        going = ~(alike & (error[:, rows] <= _SETTLED).all(axis=0)) & (step > last[rows])
        rows = rows[going]
        chord = shorter[:, going]
        limit = closer[:, going]
        step = step / _RATIO
    usable = (error <= np.minimum(_USABLE, 100 * np.maximum(error.min(axis=0), _SETTLED)))[
        ..., None
    ]
    return (best * usable).sum(axis=0) / usable.sum(axis=0)
