"""The continuous ranked probability score of each row, for any family.

It is the integral of the cdf squared below the response, plus that of the survival function squared
above it. Each side falls with the distance from the response, so a panel's ends show whatever lies
inside it, and halving panels finds every jump and narrow component. For counts it is a sum.
"""

from collections.abc import Callable

import numpy as np

from lmmformula._arrays import Array
from lmmformula._runner import checkpoint
from lmmformula.families.ordered import Ordered
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.rows import NUMBERS_AT_ONCE

_ROWS_AT_ONCE = 5000
_TOLERANCE = 1e-6  # of a row's score, in each panel
_TAIL = 1e-12  # of it too; far less, since a rare component may lie further out
_MOST_DOUBLINGS = 480  # of the distance; a tail that outlasts them has an infinite score
_MOST_HALVINGS = 60
_STEPS = np.arange(5.0)
_BOOLE = np.array([14, 64, 24, 64, 14]) / 45
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 3  # Simpson's rule once, less twice

Falling = Callable[[Array, Array], Array]  # of distances and their rows


def _panels(side: Falling, scale: Array) -> tuple[Array, Array, Array, Array]:
    """Cut each row's half line into panels of doubling width, until the integrand `side` is
    negligible.

    The first panel has the width `scale`. Return each panel's row, start and quarter width, and
    then the rows whose tail never became negligible.
    """
    rows = np.arange(len(scale))
    found = [np.array([np.arange(len(scale)), 0 * scale, scale / 4])]
    end = scale
    least = np.zeros(len(scale))
    for _ in range(_MOST_DOUBLINGS):
        area = side(end, rows) * end
        least[rows] = np.fmax(least[rows], area)
        goes_on = area > _TAIL * least[rows]
        if not len(rows := rows[goes_on]):
            break
        found.append(np.array([rows, end[goes_on], end[goes_on] / 4]))
        end = 2 * end[goes_on]
    owners, start, step = np.hstack(found)
    return owners.astype(int), start, step, rows


def _areas(values: Array, step: Array, whole: bool) -> tuple[Array, Array]:
    """Return each panel's integral from its five equally spaced `values` (Boole's rule), and its
    error.

    If `whole`, it is instead the sum over the panel's whole numbers, without the last.
    """
    area = step * (_BOOLE @ values)
    error = step * np.abs(_FOURTH_DIFFERENCE @ values)
    if not whole:
        return area, error
    slopes = np.diff(values, axis=0) / step
    area += (values[0] - values[4]) / 2 + (slopes[3] - slopes[0]) / 12  # Euler and Maclaurin
    error += np.abs(slopes[3] - slopes[0]) / 12
    return np.where(step == 1, values[:4].sum(axis=0), area), error


def _integral(side: Falling, scale: Array, whole: bool) -> Array:
    """Return each row's integral of `side` from 0 to infinity, by adaptive halving of panels.

    `scale` is each row's typical distance. If `whole`, it is the sum over the whole numbers. It is
    infinite for a tail that is too heavy.
    """
    rows, start, step, endless = _panels(side, scale)
    values = np.array([side(start + j * step, rows) for j in _STEPS])
    total = np.zeros(len(scale))
    expected = 4 * step * (values[0] - values[4])
    for left in reversed(range(_MOST_HALVINGS)):
        area, error = _areas(values, step, whole)
        about = total + np.bincount(rows, area, len(scale))
        # One estimate of the error may vanish by chance, so that of the whole panel counts too.
        is_rough = np.maximum(error, expected) > _TOLERANCE * about[rows]
        is_rough &= (left > 0) & (step > (1 if whole else 0))
        total += np.bincount(rows[~is_rough], area[~is_rough], len(scale))
        if not is_rough.any():
            break
        rows = rows[is_rough]
        start = start[is_rough]
        step = step[is_rough] / 2
        nine = np.empty((9, len(rows)))
        nine[::2] = values[:, is_rough]
        nine[1::2] = [side(start + j * step, rows) for j in (1, 3, 5, 7)]
        values = np.hstack([nine[:5], nine[4:]])
        start = np.append(start, start + 4 * step)
        rows, step, expected = (np.tile(each, 2) for each in (rows, step, error[is_rough] / 32))
    total[endless] = np.inf
    return total


def _of_part(predictive: Predictive) -> Array:
    """Return the continuous ranked probability score of each row, for rows that fit in memory
    together.
    """
    y = predictive.response.y
    whole = predictive.discrete
    if isinstance(family := predictive.batches[-1].distribution.base, Ordered):
        levels = np.sort(family.levels)[:, None]
        return np.diff(levels[:, 0]) @ (predictive.cdf(levels[:-1]) - (y <= levels[:-1])) ** 2
    scale = np.abs(predictive.quantile(0.1) - y) + np.abs(predictive.quantile(0.9) - y)
    scale = np.where((scale > 0) & np.isfinite(scale), scale, 1.0)
    if whole:
        scale = 2 ** np.maximum(np.ceil(np.log2(scale)), 2)

    def side(tail: Callable[[Predictive, Array], Array], origin: Array, sign: int) -> Falling:
        """Return the integrand on one side of the response: `tail` squared, as a function of the
        distance.

        The distance runs from each row's `origin`, upward if `sign` is 1 and downward if it is -1.
        """

        def squared(distance: Array, rows: Array) -> Array:
            """Return the squared tail probability of each of these rows at its distance from the
            origin.
            """
            checkpoint()
            at = origin[rows] + sign * distance
            span = NUMBERS_AT_ONCE // len(predictive.pi) + 1
            parts = (slice(first, first + span) for first in range(0, len(rows), span))
            return np.concatenate([tail(predictive.take(rows[p]), at[p]) for p in parts]) ** 2

        return squared

    below = side(Predictive.cdf, y - 1 if whole else np.nextafter(y, -np.inf), -1)
    above = side(Predictive.survival, y, 1)
    return _integral(below, scale, whole) + _integral(above, scale, whole)


def crps(predictive: Predictive) -> Array:
    """Return the continuous ranked probability score of each row's distribution at its own
    response.
    """
    rows = np.arange(len(predictive.response))
    parts = np.split(rows, rows[_ROWS_AT_ONCE::_ROWS_AT_ONCE])
    return np.concatenate([_of_part(predictive.take(part)) for part in parts])
