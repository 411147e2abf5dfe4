"""Variables from outside a fit, matched to its rows or to its groups."""

import re
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import some
from lmmformula.design import columns, groups
from lmmformula.design.build import Design
from lmmformula.design.frames import Frame
from lmmformula.design.limits import MAX_COLUMNS
from lmmformula.design.recipe import Recipe


def _at(column: pd.Series, positions: Array) -> pd.Series:
    """Missing where a position is -1."""
    if (positions < 0).any() and column.dtype.kind in "biu":
        column = column.convert_dtypes()
    return pd.Series(column.array.take(positions, allow_fill=True))


class Outside:
    """Its columns have a value for each unit: each group if `by_group`, or else each row."""

    def __init__(self, data: Any, recipe: Recipe, design: Design, by_group: bool) -> None:
        self._frame = Frame(data.to_frame() if isinstance(data, pd.Series) else data)
        self._design, self._by_group, self._codes = design, by_group, None
        self._rows = None
        labels = design.labels
        keys = [] if labels is None else [str(name) for name in labels.names]
        if labels is not None and set(keys) <= set(self._frame.names):
            codes = groups.match([self._frame.column(key) for key in keys], labels)
            is_rows = set(recipe.columns_of("response")) <= set(self._frame.names)
            is_once = len(np.unique(codes[codes >= 0])) == (codes >= 0).sum() and not is_rows
            self._codes = codes if by_group or is_once else None
        elif by_group and labels is not None and not design.index.isin(self._frame.index).all():
            self._codes = labels.get_indexer(self._frame.index)
        if self._codes is None:
            self._rows = self._match_rows(recipe)
        elif labels is not None and not (self._codes >= 0).any():
            raise ValueError(
                f"data has none of the fit's groups, such as {some(labels[:3])}. Give it the "
                f"column {some(keys)}, or the index of the data that were fitted."
            )

    def _match_rows(self, recipe: Recipe) -> Array:
        design, index = self._design, self._frame.index
        if index.equals(design.full_index):
            rows = np.flatnonzero(design.keep)
        elif index.equals(design.index):
            rows = np.arange(len(index))
        elif index.is_unique and design.index.is_unique and index.nlevels == design.index.nlevels:
            rows = index.get_indexer(design.index)
        else:
            rows = np.full(len(design.index), -1)
        if (rows < 0).all():
            raise ValueError(
                "data is matched to the fit's rows by its index, but that has none of them, or "
                "repeats labels. Give it the index of the data that were fitted."
            )
        for name in set(recipe.columns_of("response")) & set(self._frame.names):
            given, fitted = _at(self._frame.column(name), rows), design.table[name][design.keep]
            pairs = pd.DataFrame({0: given, 1: fitted.array}).dropna()
            try:
                first, second = (columns.as_numbers(pairs[j], name) for j in (0, 1))
                is_same = np.allclose(first, second)
            except ValueError:
                is_same = pairs[0].astype(str).equals(pairs[1].astype(str))
            if not is_same:
                raise ValueError(
                    f"{name!r} in data is not the response that was fitted under the same index, "
                    "so its rows may have been renumbered. Keep the fitted data's index."
                )
        return rows

    def named_in(self, formula: str) -> list[str]:
        """The columns that a formula uses."""
        patterns = {name: rf"(?<![\w.]){re.escape(name)}(?![\w(])" for name in self._frame.names}
        return [name for name, pattern in patterns.items() if re.search(pattern, formula)]

    def column(self, name: str) -> pd.Series:
        column, codes, design = self._frame.column(name), self._codes, self._design
        if self._rows is not None:
            column, codes = _at(column, self._rows), design.codes
            if not self._by_group:
                return column
        assert codes is not None and design.labels is not None and design.codes is not None
        known = np.flatnonzero((codes >= 0) & column.notna().to_numpy())
        first, values = np.full(len(design.labels), -1), pd.factorize(column)[0]
        first[codes[known[::-1]]] = known[::-1]
        differs = values[known] != values[first[codes[known]]]
        if column.dtype.kind == "f":
            numbers = columns.as_numbers(column, name)
            differs &= ~np.isclose(numbers[known], numbers[first[codes[known]]], 1e-9, 0.0)
        if len(varies := np.unique(codes[known][differs])):
            raise ValueError(
                f"{name!r} varies within {len(varies)} groups (such as "
                f"{some(design.labels[varies[:3]])}), but each group has one class. Use one value "
                "for each group, such as its mean or its first."
            )
        return _at(column, first if self._by_group else first[design.codes])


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
