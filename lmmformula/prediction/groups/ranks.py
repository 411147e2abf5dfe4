"""Ranks of the units within each draw, with ties."""

from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array


class Ranks(NamedTuple):
    """The places, from 1, that each value and its ties take up in its draw: units x draws.

    They are NaN for a value that is NaN, which takes no place.
    """

    first: Array
    last: Array

    @classmethod
    def of(cls, values: Array) -> "Ranks":
        """Rank `values`, which are units x draws, from the lowest within each draw."""
        by_draw = np.ascontiguousarray(values.T)
        order = np.argsort(by_draw, axis=1)
        rising = np.take_along_axis(by_draw, order, axis=1)
        places = np.broadcast_to(np.arange(1.0, len(values) + 1), rising.shape)
        is_tied = rising[:, 1:] == rising[:, :-1]

        def in_place(ranks: Array) -> Array:
            """Return ranks that are in the sorted order as units x draws, NaN where a value is."""
            out = np.empty(rising.shape)
            np.put_along_axis(out, order, ranks, axis=1)
            out[np.isnan(by_draw)] = np.nan
            return out.T

        if not is_tied.any():
            ranks = in_place(places)
            return cls(first=ranks, last=ranks)
        edge = np.zeros((len(rising), 1), bool)
        firsts = np.where(np.hstack([edge, is_tied]), 0.0, places)
        lasts = np.where(np.hstack([is_tied, edge]), np.inf, places)
        return cls(
            first=in_place(np.maximum.accumulate(firsts, axis=1)),
            last=in_place(np.minimum.accumulate(lasts[:, ::-1], axis=1)[:, ::-1]),
        )

    @property
    def shared(self) -> Array:
        """Return each value's rank, which for tied values is the mean of their places."""
        return self.first if self.first is self.last else (self.first + self.last) / 2

    def among(self, count: Array | int, lowest: bool) -> Array:
        """Return whether each value is among the `count` lowest, or highest, of its draw.

        Values that are tied across that boundary share the places inside it, and get a fraction.
        """
        below = self.first - 1 if lowest else np.fmax.reduce(self.last, axis=0) - self.last
        return np.clip((count - below) / (self.last - self.first + 1), 0.0, 1.0)
