"""Censor drawn values as the data were censored, for the parametric bootstrap.

Fixed bounds, and brackets that all rows share, are applied again. Otherwise the data show only the
bounds that each value met, and the others are supplied without regard to the new values.
"""

import zlib

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.response import Response

Ends = tuple[Array, Array]  # low and high


def _count_below(values: Array, points: Array, inclusive: bool = False) -> Array:
    return np.searchsorted(np.sort(values), points, "right" if inclusive else "left")


def _followed_up(seen: Array, censored: Array, entry: Array | None, y: Array) -> Ends:
    """Davison and Hinkley's conditional bootstrap for right-censored durations.

    A censored spell keeps its time of censoring. One that ended gets a later time from the
    Kaplan-Meier estimate of the censoring times.
    """
    rng = np.random.default_rng(zlib.crc32(y.tobytes()))  # a stream of this draw's own
    times, lost = np.unique(seen[censored], return_counts=True)
    entered = len(y) if entry is None else _count_below(entry, times)
    staying = 1 - lost / (entered - _count_below(seen, times))
    hazard = np.append(0.0, np.cumsum(-np.log(np.maximum(staying, 1e-20))))
    reach = hazard[np.searchsorted(times, seen, "right")] + rng.exponential(size=len(y))
    limit = np.where(censored, seen, np.append(times, np.inf)[np.searchsorted(hazard[1:], reach)])
    return np.minimum(y, limit), np.where(y >= limit, np.inf, y)


def _in_shared_brackets(low: Array, high: Array, y: Array) -> Ends | None:
    """None if the intervals overlap. A value between them is exact, if any in the data is."""
    censored = low < high

    def is_covered(points: Array) -> Array:
        return _count_below(low[censored], points) > _count_below(high[censored], points, True)

    if is_covered(low).any() or is_covered(high).any():
        return None
    cuts = np.unique([-np.inf, np.inf, *low[censored], *high[censored]])
    at, exact = np.searchsorted(cuts, y), ~is_covered(y) & ~censored.all()
    return np.where(exact, y, cuts[at - 1]), np.where(exact, y, cuts[at])


def _in_own_brackets(low: Array, high: Array, y: Array) -> Ends:
    """An interval is repeated up and down, an open one keeps its cut, and an exact row stays so."""
    width, cut = high - low, np.where(np.isinf(low), high, low)
    with np.errstate(invalid="ignore", divide="ignore"):
        start = low + width * np.floor((y - low) / width)
        cases = [width == 0, width < np.inf, y > cut]
        return (
            np.select(cases, [y, start, cut], -np.inf),
            np.select(cases, [y, start + width, np.inf], cut),
        )


def _uncut(response: Response, low: Array, high: Array) -> Ends:
    """An end that is open at its truncation bound goes back to the nearest cut beyond that."""
    if response.truncated_lower is None or response.truncated_upper is None:
        return low, high
    censored = low < high
    cuts = np.unique([-np.inf, np.inf, *low[censored], *high[censored]])
    below = cuts[np.searchsorted(cuts, response.truncated_lower, "right") - 1]
    above = cuts[np.searchsorted(cuts, response.truncated_upper)]
    return np.where(np.isinf(low), below, low), np.where(np.isinf(high), above, high)


def as_observed(
    response: Response, y: Array, discrete: bool, mass: float | None = None
) -> Response:
    """The rows of `response` with the underlying values `y`, as the data would show them."""
    seen = _coarsened(response, y, discrete)
    if mass is None or not seen.parts:
        return seen
    left_out = (y == mass) & ~seen.holds(mass, discrete)  # by a bracket that only touches it
    return seen.within(*(np.where(left_out, y, end) for end in seen.ends))


def _coarsened(response: Response, y: Array, discrete: bool) -> Response:
    if response.lower is not None:
        return response.censored_at_bounds(y)
    if not response.parts:
        return response.at(y)
    (low, high), censored = response.ends, response.is_censored
    below, above = np.isinf(response.ends)
    if (above & ~below)[censored].all():
        return response.within(*_followed_up(low, censored, response.truncated_lower, y))
    if (below & ~above)[censored].all():  # the same, seen in a mirror
        entry = None if response.truncated_upper is None else -response.truncated_upper
        first, last = _followed_up(-high, censored, entry, -y)
        return response.within(-last, -first)
    margin = 0.5 * discrete  # a cut lies between two counts
    cuts = low - margin * censored, high + margin * censored
    first, last = _in_shared_brackets(*_uncut(response, *cuts), y) or _in_own_brackets(*cuts, y)
    return response.within(first + margin * (first < last), last - margin * (first < last))
