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
    """Return how many of `values` lie below each of `points`, or also at it if `inclusive`."""
    return np.searchsorted(np.sort(values), points, "right" if inclusive else "left")


def _followed_up(seen: Array, censored: Array, entry: Array | None, y: Array) -> Ends:
    """Right-censor new durations `y`, by Davison and Hinkley's conditional bootstrap.

    The data's spells had the lengths `seen` and any times of `entry`. One that was `censored` keeps
    its time of censoring. One that ended gets a later time from the Kaplan-Meier estimate of the
    censoring times. Returns each new value's low and high end, the latter infinite if it is
    censored.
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
    """Return the ends of the bracket that holds each of `y`, among the data's intervals.

    Those run from `low` to `high`. It returns None if they overlap, and so are no common set of
    brackets. A value outside them all stays exact, if any row of the data is.
    """
    censored = low < high

    def is_covered(points: Array) -> Array:
        """Return whether each of `points` lies strictly inside some censored row's interval."""
        return _count_below(low[censored], points) > _count_below(high[censored], points, True)

    if is_covered(low).any() or is_covered(high).any():
        return None
    cuts = np.unique([-np.inf, np.inf, *low[censored], *high[censored]])
    at = np.searchsorted(cuts, y)
    exact = ~is_covered(y) & ~censored.all()
    return np.where(exact, y, cuts[at - 1]), np.where(exact, y, cuts[at])


def _in_own_brackets(low: Array, high: Array, y: Array) -> Ends:
    """Return low and high ends for each of `y`, coarsened as its own row was from `low` to `high`.

    A bounded interval is repeated up and down to form a grid. A one-sided one only tells on which
    side of its cut the value lies, and an exact row stays exact.
    """
    width = high - low
    cut = np.where(np.isinf(low), high, low)
    with np.errstate(invalid="ignore", divide="ignore"):
        start = low + width * np.floor((y - low) / width)
        cases = [width == 0, width < np.inf, y > cut]
        return (
            np.select(cases, [y, start, cut], -np.inf),
            np.select(cases, [y, start + width, np.inf], cut),
        )


def _uncut(response: Response, low: Array, high: Array) -> Ends:
    """Return `low` and `high`, with infinite ends made finite where the response is truncated.

    Such an end moves to the nearest of the data's cuts at or beyond the row's truncation bound, if
    there is one.
    """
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
    """Return `response` with the new underlying values `y`, censored as the data were.

    A value at the point `mass` stays exact if its bracket would not hold it.
    """
    seen = _coarsened(response, y, discrete)
    if mass is None or not seen.parts:
        return seen
    left_out = (y == mass) & ~seen.holds(mass, discrete)  # by a bracket that only touches it
    return seen.within(*(np.where(left_out, y, end) for end in seen.ends))


def _coarsened(response: Response, y: Array, discrete: bool) -> Response:
    """Return `response` with the values `y`, censored by the scheme that the data show.

    That is none, fixed bounds, one-sided censoring at random times, shared brackets, or each row's
    own interval. If the values are `discrete`, cuts lie halfway between them.
    """
    if response.lower is not None:
        return response.censored_at_bounds(y)
    if not response.parts:
        return response.at(y)
    (low, high) = response.ends
    censored = response.is_censored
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
