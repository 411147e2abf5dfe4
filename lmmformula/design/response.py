"""The response of each row, with whatever else its likelihood needs to know."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array

# The fields that are on the scale of y, and that only some responses have.
_BOUNDS = ("low", "high", "lower", "upper", "truncated_lower", "truncated_upper")


class Support(NamedTuple):
    """The ends of what a model's regressions can give, before any truncation."""

    least: float = -np.inf
    most: float = np.inf
    up_to_trials: bool = False


def stand_in(low: Array, high: Array) -> Array:
    """The middle of each range, or its one finite end, or 0 if it has none."""
    first = np.where(np.isinf(low), np.where(np.isinf(high), 0.0, high), low)
    return first + (np.where(np.isinf(high), first, high) - first) / 2


@dataclass(frozen=True)
class Response:
    """Whatever belongs to a row's response goes here, and is taken and shifted with it.

    Bounds come in pairs, of which an open end is infinite.
    """

    y: Array  # for a censored row, the `stand_in` of its range
    trials: Array  # 1 unless the response counts successes
    low: Array | None = None  # the value lies from `low` to `high`, which are equal if it is exact
    high: Array | None = None
    lower: Array | None = None  # any value at or past these would have been censored there
    upper: Array | None = None
    truncated_lower: Array | None = None  # only values strictly between these were sampled
    truncated_upper: Array | None = None
    observed: bool = False  # predictions are of the variable as `lower` and `upper` censor it

    def __len__(self) -> int:
        return len(self.y)

    @property
    def bounds(self) -> dict[str, Array]:
        """Those that this response has, by name."""
        return {name: part for name in _BOUNDS if (part := getattr(self, name)) is not None}

    def __getitem__(self, rows: Array | slice) -> "Response":
        bounds = {name: part[rows] for name, part in self.bounds.items()}
        return Response(y=self.y[rows], trials=self.trials[rows], observed=self.observed, **bounds)

    def at(self, y: Array) -> "Response":
        """The same rows with these exact values."""
        return replace(self, y=y, low=None, high=None)

    def within(self, low: Array, high: Array) -> "Response":
        """The same rows with values that are known to lie in these ranges."""
        return replace(self, y=stand_in(low, high), low=low, high=high)

    def clipped(self, y: Array) -> Array:
        """What `lower` and `upper` let be seen of these values."""
        return y if self.lower is None else np.clip(y, self.lower, self.upper)

    def censored_at_bounds(self, y: Array) -> "Response":
        """The same rows with these values, as `lower` and `upper` censor them."""
        seen = self.clipped(y)
        low = np.where(seen == self.lower, -np.inf, seen)
        return self.within(low, np.where(seen == self.upper, np.inf, seen))

    @property
    def ends(self) -> tuple[Array, Array]:
        """`low` and `high`, for any response."""
        return (self.y, self.y) if self.low is None or self.high is None else (self.low, self.high)

    @property
    def is_censored(self) -> Array:
        return np.less(*self.ends)

    def holds(self, mass: float | None, discrete: bool) -> Array:
        """Whether each row can have come from a point mass at this value.

        A range of counts has both its ends. Any other has an end only if it says "at most this",
        or "at or past `upper`".
        """
        if mass is None:
            return np.zeros(self.y.shape, bool)
        low, high = self.ends
        reaches = (low <= mass) & (mass <= high)
        if discrete:
            return reaches
        starts_there = (low == mass) & (self.upper != mass)
        ends_there = (high == mass) & (low > -np.inf)
        return reaches & ~(self.is_censored & (starts_there | ends_there))

    def normalised(self, support: Support, mass: float | None, discrete: bool) -> "Response":
        """The same facts, each written in one way.

        An end that rules out no possible value is open, and a range with one possible value is
        exact. A range with none stays as it is, to be refused.
        """
        if self.low is None or self.high is None:
            return self
        low, high = self.low, self.high
        least = np.full(len(low), support.least)
        most = self.trials if support.up_to_trials else np.full(len(low), support.most)
        if self.truncated_lower is not None and self.truncated_upper is not None:
            lower, upper = self.truncated_lower, self.truncated_upper
            least = np.maximum(least, np.floor(lower) + 1 if discrete else lower)
            most = np.minimum(most, np.ceil(upper) - 1 if discrete else upper)
        first, last = np.maximum(low, least), np.minimum(high, most)
        reaches = first <= last if discrete else first < last
        at, has_mass = np.nan if mass is None else mass, self.holds(mass, discrete)
        # An end that keeps the mass out says something, even at the end of the support.
        bars_below = ~has_mass & ((at <= low) | (at == high) & (at >= most))
        bars_above = ~has_mass & (at >= high)
        opened = (
            np.where((low <= least) & ~bars_below, -np.inf, first),
            np.where((high >= most) & ~bars_above, np.inf, last),
        )
        is_single = (first == last) & (~has_mass | (first == at))
        cases = [~self.is_censored, reaches & is_single, reaches, has_mass]
        low, high = (
            np.select(cases, [end, first, new, at], end)
            for end, new in zip((low, high), opened, strict=True)
        )
        return self.within(low, high)

    @cached_property
    def parts(self) -> list[tuple[Array, "Response", bool]]:
        """The rows by how they are censored: positions, responses, and whether they are exact.

        It is empty if no row is censored.
        """
        if self.low is None or not (censored := self.is_censored).any():
            return []
        way = censored * (1 + np.isinf(self.low) + 2 * np.isinf(self.ends[1]))
        groups = [np.flatnonzero(way == number) for number in range(5)]
        return [(rows, self[rows], rows is groups[0]) for rows in groups if len(rows)]

    @property
    def sort_keys(self) -> list[Array]:
        """Finite columns that tell rows with different responses apart, the chief one last."""
        bounds = [np.clip(part, -1e300, 1e300) for part in self.bounds.values()]
        return [*bounds, self.trials, self.y]
