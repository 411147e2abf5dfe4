"""Averages over rows. A frequency weight gives the answer of the row repeated; None is equal."""

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.build import Design

_TIE = 1e-12  # relative: sums of weights this close are equal but for rounding


def row_weights(design: Design) -> Array | None:
    """Return each row's weight in an average: its own weight, times its trials if it is binomial.

    It is None if all rows count alike.
    """
    trials = design.response.trials
    if (trials == 1).all():
        return design.weights
    return trials if design.weights is None else trials * design.weights


def mean(values: Array, weights: Array | None) -> Array:
    """Return the weighted mean of `values` over the rows, which are the first axis."""
    return np.average(values, axis=0, weights=weights) if values.size else values[0]


def median(values: Array, weights: Array | None) -> Array:
    """Return the weighted median of `values` over the rows, which are the first axis.

    Where half of the weight lies on each side of a gap, it is the middle of the gap.
    """
    if values.ndim > 1:
        return np.array([median(column, weights) for column in values.T])
    order = np.argsort(values)
    below = np.cumsum(np.ones(len(values)) if weights is None else weights[order])
    middle = np.searchsorted(below, below[-1] / 2 * np.array([1 - _TIE, 1 + _TIE]))
    return values[order[middle]].mean()


def mode(codes: Array, weights: Array | None) -> int:
    """Return the code with the greatest total weight among the codes 0, 1, 2, ...; the first if
    tied.
    """
    totals = np.bincount(codes, weights)
    return int(np.argmax(totals >= totals.max() * (1 - _TIE)))
