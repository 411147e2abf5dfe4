"""The one root finder, behind every quantile.

SciPy's `elementwise.find_root` stops at any zero and halves a bracket by its width. A quantile is
the *first* point at which a cdf, which may be flat or jump, reaches a level, and its bracket may
be the whole line.
"""

from collections.abc import Callable

import numpy as np

from lmmformula._arrays import Array

OfProblems = Callable[[Array, Array], Array]  # (points, which problems they belong to) -> values

_HALVING = 6  # every so many steps halve the bracket, which breaks any cycle of Newton's method
# Newton's method is first given so many steps to itself, and where it leaves the bracket, that is
# halved by width. The middle double of a bracket that reaches 0 is tiny, and a poor place to go on.
_FREE_STEPS = 17


def _halfway(low: Array, high: Array) -> Array:
    """The middle one of the doubles between these, so that 64 halvings pin any down."""
    first, last = (np.sign(x).astype(np.int64) * np.abs(x).view(np.int64) for x in (low, high))
    middle = (first >> 1) + (last >> 1) + (first & last & 1)
    return np.sign(middle) * np.abs(middle).view(np.float64)


def first_root(
    rising: OfProblems,
    low: Array,
    high: Array,
    *,
    whole: bool = False,
    slope: OfProblems | None = None,
    start: Array | None = None,
    tolerance: float = -1.0,
) -> Array:
    """For each problem, the least x in [low, high] at which `rising` is at least 0.

    With `whole`, x is a whole number. With a `slope`, Newton's method is used from `start`, and
    any x serves at which `rising` is within `tolerance` of 0.
    """
    low, high = np.array(low, dtype=float), np.array(high, dtype=float)
    guess = np.full(len(low), np.nan) if start is None else np.array(start, dtype=float)
    which, step = np.flatnonzero(low < high), 0
    free_steps = 0 if slope is None else _FREE_STEPS
    while len(which):
        step += 1
        here = guess[which]
        lower, upper = low[which], high[which]
        if step <= free_steps:
            here = np.where((lower <= here) & (here < upper), here, lower / 2 + upper / 2)
        is_due = step > free_steps and step % _HALVING == 0
        halve = ~((lower <= here) & (here < upper)) | is_due
        here[halve] = _halfway(lower[halve], upper[halve])
        here = np.floor(here) if whole else here
        value = rising(here, which)
        reached = ~(value < -max(tolerance, 0.0))
        above = np.nextafter(here[~reached], np.inf)
        low[which[~reached]] = np.ceil(above) if whole else above
        high[which[reached]] = np.where(np.isnan(value), np.nan, here)[reached]
        go_on = (low[which] < high[which]) & (np.abs(value) > tolerance)
        which, here, value = which[go_on], here[go_on], value[go_on]
        if slope is not None and len(which):
            guess[which] = here - value / slope(here, which)
    return high
