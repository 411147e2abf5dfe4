"""Piles of tied values in a response."""

import numpy as np

from lmmformula._arrays import Array

_PILE_RATIO = 5  # to the median value's count, so that a rounded response alone is no pile


def tally(y: Array, repeats: Array | None = None) -> tuple[Array, Array]:
    """The distinct values in order, and how many rows have each."""
    if repeats is None:
        return np.unique(y, return_counts=True)
    values, which = np.unique(y, return_inverse=True)
    return values, np.bincount(which, repeats)


def least_pile(counts: Array) -> float:
    """How many tied rows stand out from a response whose values have these counts."""
    return _PILE_RATIO * float(np.median(counts))
