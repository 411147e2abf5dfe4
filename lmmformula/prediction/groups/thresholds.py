"""The poverty lines, or other thresholds, that the user gives as numbers, columns or functions."""

from collections.abc import Iterable, Mapping
from itertools import islice
from numbers import Real
from typing import cast

import numpy as np
import pandas as pd

from lmmformula.prediction.groups.transform import Transform
from lmmformula.records.specification import Specification

_MOST = 50  # a longer list is more likely to hold a value for each row

# By the ending that each gives an indicator's name: a number, or the name of a column.
Lines = dict[str, float | str]


def _one(threshold: object, spec: Specification, transform: Transform) -> float | str:
    """Return one threshold as a finite number, or as the name of the column that holds it.

    A function is called with the sample's transformed responses and their weights.
    """
    if isinstance(threshold, str):
        return threshold
    value = threshold
    if callable(threshold):
        design = spec.require_data("A threshold that is a function")
        y = np.array(transform(design.response.y))
        value = threshold(y, np.ones(len(y)) if design.weights is None else design.weights.copy())
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(
            "threshold must be a finite number such as the poverty line, the name of a column of "
            "data, a function of the sample's (y, weights) that returns a number, or a list of "
            f"those; not {value!r:.60}."
        )
    return float(value)


def read_thresholds(threshold: object, spec: Specification, transform: Transform) -> Lines:
    """Return the user's thresholds, keyed by the ending that each adds to an indicator's name.

    A single one adds nothing. Each of a list adds its value or column, and each of a dict its key.
    """
    if threshold is None:
        return {}
    if isinstance(threshold, pd.Series) and threshold.index.inferred_type == "string":
        threshold = threshold.to_dict()
    if not pd.api.types.is_list_like(threshold):
        return {"": _one(threshold, spec, transform)}
    given = list(islice(cast(Iterable[object], threshold), _MOST + 1))
    is_by_group = (
        isinstance(threshold, pd.Series | Mapping)
        and spec.labels is not None
        and set(threshold.keys()) == set(spec.labels)
    )
    if is_by_group or not 0 < len(given) <= _MOST:
        raise ValueError(
            f"threshold must list from 1 to {_MOST} lines, each of which applies to every row. For "
            "a line that differs by row or by group, add it to data, and pass the column's name."
        )
    if isinstance(threshold, Mapping):
        return {f"_{key}": _one(each, spec, transform) for key, each in threshold.items()}
    lines = [_one(each, spec, transform) for each in given]
    found = {f"_{line}" if isinstance(line, str) else f"_{line:.10g}": line for line in lines}
    if len(found) < len(lines):
        raise ValueError(f"threshold lists the same line twice: {lines}. Keep one of each.")
    return found
