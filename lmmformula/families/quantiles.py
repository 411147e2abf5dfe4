"""Quantiles from a family's cdf: where it has no formula for them, or its formula fails."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from lmmformula._arrays import Array
from lmmformula._roots import first_root

if TYPE_CHECKING:
    from lmmformula.families.base import Family

_FAR = 1e300  # a quantile beyond this is infinite
_LOG_LIMIT = 725.0  # exp overflows at 710, and underflows from -708 to -745
_PROBES = np.concatenate([[0.5], np.arange(101.0), np.outer([1, -1], np.logspace(-9, 9, 73)).flat])
# SciPy 1.11 finds t and Poisson quantiles with shared state, and hangs if two threads overlap.
ONE_AT_A_TIME = threading.Lock()


def possible_values(family: Family) -> Array:
    """Some values that `in_support` accepts."""
    return _PROBES[family.in_support(_PROBES)]


def support(family: Family) -> tuple[float, float]:
    """The ends of the range that `in_support` accepts."""
    return _support(family.in_support, family.discrete)


@lru_cache(maxsize=32)
def _support(in_support: Callable[[Array], Array], discrete: bool) -> tuple[float, float]:
    inside = _PROBES[in_support(_PROBES)]
    if not len(inside):
        return -np.inf, np.inf

    def end(sign: float) -> float:
        if in_support(np.array([sign * _FAR]))[0]:
            return sign * np.inf
        outside = first_root(
            lambda y, _: np.where(in_support(sign * y), -1.0, 1.0),
            sign * inside[:1],
            np.array([_FAR]),
            whole=discrete,
        )[0]
        if discrete:
            return float(sign * (outside - 1) + 0.0)
        # The end may be open or closed. Of the two numbers at it, the round one is meant.
        pair = float(outside), float(np.nextafter(outside, -np.inf))
        return sign * min(pair, key=lambda value: len(repr(value))) + 0.0

    return end(-1.0), end(1.0)


def _search(family: Family, q: Array, parameters: Sequence[Array]) -> Array:
    """The least y at which the cdf reaches each q."""

    def miss(y: Array, which: Array) -> Array:
        own = [part[which] for part in parameters]
        level = family.cdf(y, *own)
        if np.isnan(level).any():  # a formula may overflow far from the mean
            mean = family.mean(*own)
            limit = np.where(np.isnan(family.cdf(mean, *own)), np.nan, y > mean)
            level = np.where(np.isnan(level), limit, level)
        return level - q[which]

    far = np.full(len(q), _FAR)
    found = first_root(miss, 0 * far if family.discrete else -far, far, whole=family.discrete)
    return np.where(np.abs(found) >= _FAR, found * np.inf, found)


def _ends(family: Family, upper: Array, parameters: Sequence[Array]) -> Array:
    """The quantiles at 0, or at 1 where `upper`.

    A cdf rounds to 0 or 1 long before its distribution ends, so the log density is followed on
    from there. Where that stops only because its formula overflows, the support decides.
    """
    sign = np.where(upper, 1.0, -1.0)

    def is_past(outward: Array, which: Array) -> Array:
        y = sign[which] * outward
        density = family.logpdf(y, *(part[which] for part in parameters))
        return np.where(family.in_support(y) & (density > -np.inf), -1.0, 1.0)

    edge = sign * _search(family, np.where(upper, 1.0, np.finfo(float).tiny), parameters)
    past = first_root(is_past, edge, np.full(len(edge), _FAR), whole=family.discrete)
    last = sign * (past - 1 if family.discrete else np.nextafter(past, -np.inf))
    density = family.logpdf(last, *parameters)
    overflows = (np.abs(np.abs(density) - _LOG_LIMIT) < 30) | (density < -np.sqrt(_FAR))
    stops = (np.abs(last) < np.sqrt(_FAR)) & family.in_support(sign * past) & ~overflows
    low, high = support(family)
    found = np.where(stops, last, np.where(upper, high, low))
    return np.where(np.isnan(edge), np.nan, np.where(np.abs(last) < 1e-100, 0.0, found))


def _is_right(family: Family, guess: Array, q: Array, parameters: Sequence[Array]) -> Array:
    level = family.cdf(guess, *parameters)
    rounding = 4e-16 * q
    if family.discrete:
        below = np.where(guess > 0, family.cdf(guess - 1, *parameters), -1.0)
        return (guess >= 0) & (level >= q - rounding) & ((below < q) | (q == 1))
    return np.abs(level - q) <= 1e-9 * np.minimum(q, 1 - q) + rounding


def quantile(
    family: Family, q: Array, parameters: Sequence[Array], guess: Array | None = None
) -> Array:
    """The quantiles at `q`, given eta and the shapes. A `guess` stays where the cdf agrees."""
    arrays = np.broadcast_arrays(np.nan if guess is None else guess, q, *parameters)
    found, levels, *flat = (np.array(array, dtype=float).ravel() for array in arrays)
    with np.errstate(all="ignore"):
        todo = (levels >= 0) & (levels <= 1)
        found[~todo] = np.nan
        if guess is not None:
            todo &= ~_is_right(family, found, levels, flat)
        inner = todo & (levels > 0) & (levels < 1)
        if inner.any():
            found[inner] = _search(family, levels[inner], [part[inner] for part in flat])
        if (ends := todo & ~inner).any():
            found[ends] = _ends(family, levels[ends] == 1, [part[ends] for part in flat])
    return found.reshape(arrays[0].shape)
