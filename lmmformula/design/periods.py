"""Find the column that numbers a panel's periods, whether or not the model uses it."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula.design.build import Design
from lmmformula.design.frames import Frame

_ORDERED = re.compile(r"int|float|double|date|time|period", re.IGNORECASE)  # in a type's name
_MOST_COLUMNS = 100  # that are looked at
_GROUPS, _ROWS = 50, 5000  # on which they are


class Periods(NamedTuple):
    name: str
    codes: Array  # of the rows used, in the order of time
    values: Array | None  # the same as numbers, if the column holds numbers


def _n_periods(column: pd.Series, groups: Array) -> int:
    """How many values it has, if groups share them and none has a value twice; else 0."""
    codes, values = pd.factorize(column)
    is_shared = 1 < len(values) <= min(2 * int(np.bincount(groups).max()), len(codes) / 2)
    is_once = is_shared and len(np.unique(groups * len(values) + codes)) == len(codes)
    return len(values) if is_once and codes.min() >= 0 else 0


def find(frame: Frame, design: Design, responses: list[str]) -> Periods | None:
    """`frame` has the rows of the design's table. Of several columns, that with fewest values."""
    if design.codes is None:
        return None
    frame, some = frame.take(np.flatnonzero(design.keep)), np.flatnonzero(design.codes < _GROUPS)
    few, groups = frame.take(some[:_ROWS]), design.codes[some[:_ROWS]]
    found = {}
    for name, kind in list(frame.types.items())[:_MOST_COLUMNS]:
        if _ORDERED.search(kind) and name not in responses:
            try:
                found[name] = _n_periods(few.column(name), groups)
            except (TypeError, ValueError):  # the model does not use it, so it may be anything
                continue
    for name in sorted(filter(found.get, found), key=found.__getitem__):
        column = frame.column(name)
        codes, values = pd.factorize(column, sort=True)
        is_numbers = column.dtype.kind in "iuf"
        if codes.min() >= 0 and not (is_numbers and np.isinf(values.to_numpy(float)).any()):
            return Periods(name, codes, column.to_numpy(float) if is_numbers else None)
    return None
