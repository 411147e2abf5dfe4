"""Variables from outside a fit, matched to its rows or to its groups."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import some
from lmmformula.design import columns, frames, matching
from lmmformula.design.build import Design
from lmmformula.design.limits import MAX_COLUMNS
from lmmformula.design.recipe import Recipe


def _at(column: pd.Series, positions: Array) -> pd.Series:
    """The column's values at these positions, and a missing value where a position is -1."""
    if (positions < 0).any() and column.dtype.kind in "biu":
        column = column.convert_dtypes()
    return pd.Series(column.array.take(positions, allow_fill=True))


def _is_named_in(formula: str, name: str) -> bool:
    return bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", formula))


def _as_frame(data: Any) -> frames.Frame:
    return frames.Frame(data.to_frame() if isinstance(data, pd.Series) else data)


class Outside:
    """Gives variables one value for each unit: each group if `by_group`, and else each row."""

    def __init__(self, recipe: Recipe, design: Design, by_group: bool) -> None:
        self._target = matching.Target(
            rows=design.labelled(recipe),
            keep=design.keep,
            group_labels=design.labels,
            group_codes=design.codes,
            by_group=by_group,
            responses=recipe.columns_of("response"),
        )

    def columns(self, data: Any, names: Sequence[str]) -> dict[str, pd.Series]:
        """These columns of the user's table."""
        return self._matched(_as_frame(data), names, "data")

    def for_formula(
        self, data: Any, formula: str, caller: Mapping[str, Any]
    ) -> dict[str, pd.Series]:
        """The variables that a formula uses: columns of `data`, and vectors beside it.

        A vector that has a value for each row of `data` goes with those rows. Any other Series
        is matched to the fit on its own.
        """
        frame = _as_frame(data)
        found: dict[str, pd.Series] = {}
        for name, values in caller.items():
            is_vector = isinstance(values, list) or getattr(values, "ndim", 0) == 1
            if name in frame.names or not (is_vector and _is_named_in(formula, name)):
                continue
            if not isinstance(values, pd.Series):
                if len(values) == len(frame.index):
                    frame = frame.with_column(name, values)
            elif frames.shares_rows(values, frame):
                frame = frame.with_column(name, frames.aligned(values, frame, name).array)
            else:
                found |= self._matched(_as_frame(values.rename(name)), [name], repr(name))
        names = [name for name in dict.fromkeys(frame.names) if _is_named_in(formula, name)]
        return found | (self._matched(frame, names, "data") if names else {})

    def _matched(
        self, frame: frames.Frame, names: Sequence[str], argument: str
    ) -> dict[str, pd.Series]:
        values = {name: frame.column(name) for name in names}
        found = matching.match(frame.labelled, self._target, argument, names)
        return {name: self._by_unit(column, name, found) for name, column in values.items()}

    def _by_unit(self, column: pd.Series, name: str, found: matching.Match) -> pd.Series:
        target = self._target
        if found.rows is not None and not target.by_group:
            positions = np.full(len(target.used), -1)
            positions[found.rows] = found.given
            return _at(column, positions)
        labels = target.group_labels
        assert found.groups is not None and labels is not None
        values = column.iloc[found.given]
        if len(varying := matching.varying_groups(values, found.groups)):
            raise ValueError(
                f"{name!r} varies within {len(varying)} groups (such as "
                f"{some(labels[varying[:3]])}), but each group has one class. Use one value for "
                f"each group, such as its mean or its first, beside the column {some(target.keys)}."
            )
        known = values.notna().to_numpy()
        positions = np.full(len(labels), -1)
        positions[found.groups[known]] = found.given[known]
        return _at(column, positions if target.by_group else positions[target.group_codes])


def as_variables(column: pd.Series, name: str) -> dict[str, Array]:
    """Numbers as they are, and a factor as an indicator of each level. NaN is missing."""
    if not isinstance(column.dtype, pd.CategoricalDtype) and columns.kind_of(column) != "text":
        if np.isinf(values := columns.as_numbers(column, name)).any():
            raise ValueError(f"{name!r} has infinite values. Correct them, or set them to NaN.")
        return {name: values}
    levels = columns.levels_of(column.dropna())
    if len(levels) > MAX_COLUMNS:
        raise ValueError(f"{name!r} has {len(levels)} levels; the limit is {MAX_COLUMNS}.")
    codes = columns.codes_in(levels, column, name)
    return {
        f"{name}[{level}]": np.where(codes < 0, np.nan, codes == at)
        for at, level in enumerate(levels)
    }
