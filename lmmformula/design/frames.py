"""Read any table a column at a time, so that only the columns that are used are converted."""

import copy
import statistics
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from lmmformula._arrays import Array
from lmmformula._messages import some, suggest
from lmmformula.design import matching, misread
from lmmformula.design.columns import kind_of, library_of, normalise

Parts = tuple[pd.Index, list[tuple[Any, Any]]]  # the index, and each column's name and values

_LIBRARIES = "pandas", "polars", "pyarrow", "numpy"


def _pick(values: Any, rows: slice | Array) -> Any:
    if isinstance(values, pd.Series):
        return values.array[rows]
    is_arrow = library_of(values) == "pyarrow" and not isinstance(rows, slice)
    return values.take(rows) if is_arrow else values[rows]


class Frame:
    """The index and the columns of a user's table, which is never written to."""

    def __init__(self, data: Any, argument: str = "data") -> None:
        self.index, parts = _parts(data, argument)
        self.parts = [(str(name), values) for name, values in parts]
        self._levels = {str(n): at for at, n in enumerate(self.index.names) if n is not None}
        self.names = [*(name for name, _ in self.parts), *self._levels]
        self._whole = self.index
        self._columns: dict[str, Any] = {}  # whole, in a form from which rows can be picked
        self._taken: tuple[slice | Array, ...] = ()  # the rows of `parts`, then of those, and so on

    @property
    def types(self) -> dict[str, str]:
        """The name of each index level's and column's type, without reading any."""
        levels = {name: self._whole.get_level_values(at) for name, at in self._levels.items()}
        return {
            name: str(getattr(values, "dtype", getattr(values, "type", "")))
            for name, values in (levels | dict(self.parts)).items()
        }

    @property
    def labelled(self) -> matching.Labelled:
        return matching.Labelled(self.index, self.names, self.column)

    def with_column(self, name: str, values: Any) -> "Frame":
        """A whole table with one more column, whose values are in the order of its rows."""
        wider = copy.copy(self)
        vars(wider).update(parts=[*self.parts, (name, values)], names=[*self.names, name])
        return wider

    def why_absent(self, name: str) -> str:
        """A sentence on the likely reason that there is no such column, or nothing."""
        return misread.cause(name, self._whole, self.parts) or suggest(name, self.names)

    def take(self, rows: slice | Array) -> "Frame":
        """The rows at these positions. A column's are picked out only when it is read."""
        part = copy.copy(self)
        vars(part).update(index=self.index[rows], _taken=(*self._taken, rows))
        return part

    def column(self, name: str, argument: str = "data") -> pd.Series:
        """A column or index level, normalised, and indexed by position."""
        found = [values for label, values in self.parts if label == name]
        if len(found) > 1:
            raise ValueError(
                f"{argument} has {len(found)} columns named {name!r}. Rename or drop one."
            )
        if name not in self.names:
            raise ValueError(f"There is no column {name!r} in {argument}.{self.why_absent(name)}")
        values = found[0] if found else self.index.get_level_values(self._levels[name])
        if found and self._taken and not types.is_scalar(values):
            if name not in self._columns:
                shape = getattr(values, "shape", None) or (len(values),)
                is_ready = library_of(values) in _LIBRARIES and shape == self._whole.shape
                self._columns[name] = values if is_ready else aligned(values, self._whole, name)
            values = reduce(_pick, self._taken, self._columns[name])
        values = [values] * len(self.index) if types.is_scalar(values) else values
        return aligned(values, self.index, name)


def _parts(data: Any, argument: str) -> Parts:
    library = library_of(data)
    if isinstance(data, pd.Series):
        data = data.to_frame().T.infer_objects()
    if isinstance(data, pd.DataFrame):
        return data.index, list(data.items())
    if library == "polars":
        data = data.collect() if hasattr(data, "collect") else data
        return pd.RangeIndex(len(data)), [(column.name, column) for column in data]
    if library == "pyarrow" and hasattr(data, "schema"):
        # A table that came from pandas remembers its index.
        levels = (data.schema.pandas_metadata or {}).get("index_columns", [])
        index = data.select([n for n in data.schema.names if n in levels]).to_pandas().index
        parts = zip(data.schema.names, data.columns, strict=True)
        return index, [(name, values) for name, values in parts if name not in levels]
    if hasattr(data, "to_pandas"):
        return _parts(data.to_pandas(), argument)
    if isinstance(data, Mapping):
        return _parts_of_dict(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.RangeIndex(len(data)), [(name, data[name]) for name in data.dtype.names]
    raise TypeError(
        f"{argument} must be a pandas or polars DataFrame, a pyarrow Table or a dict of columns, "
        f"not {type(data).__name__}."
    )


def _parts_of_dict(data: Mapping[Any, Any]) -> Parts:
    labelled = {n: v for n, v in data.items() if isinstance(v, pd.Series | Mapping)}
    for name, values in labelled.items():
        # As objects, integers stay exact when pandas fills in the labels that they lack.
        if isinstance(values, Mapping) or values.dtype.kind in "iu":
            labelled[name] = pd.Series(values, dtype=object)
    if labelled:
        frame = pd.DataFrame(labelled)
        return frame.index, list({**data, **dict(frame.items())}.items())
    sizes = [len(values) for values in data.values() if types.is_list_like(values)]
    return pd.RangeIndex(statistics.mode(sizes or [1])), list(data.items())


def as_mapping(values: Any, argument: str, example: str) -> dict[Any, Any]:
    """A mapping, a Series or a table of one row, as a dict."""
    if isinstance(values, pd.DataFrame) and len(values) == 1:
        return {name: column.iloc[0] for name, column in values.items()}
    if not isinstance(values, Mapping | pd.Series):
        raise TypeError(
            f"{argument} must map the names to values, as in {example}, not be "
            f"a {type(values).__name__}."
        )
    return dict(values.items())


def _is_made_from(values: pd.Series, column: pd.Series) -> bool:
    """Whether `values` could be a function of `column`, as np.log(x) and x.str[:3] are."""
    pairs = pd.DataFrame({"values": values.array, "column": column.array}).dropna()
    if kind_of(values) == kind_of(column) == "numbers":
        ordered = pairs.sort_values("column")["values"]
        if ordered.is_monotonic_increasing or ordered.is_monotonic_decreasing:
            return True
    distinct = pairs.drop_duplicates()["column"]
    return bool(distinct.is_unique and len(distinct) < len(pairs))


def _evidence(values: pd.Series, rows: matching.Labelled) -> matching.Labelled:
    """A Series as a table whose columns are those by which a match to `rows` can be checked.

    They are the levels of its index and, under its name, its values. But a Series keeps the name
    of the column that it was computed from, so its values count only if they follow that column,
    or are that column's own in another order.
    """
    levels = {str(name): at for at, name in enumerate(values.index.names) if name is not None}
    found = {n: normalise(values.index.get_level_values(at), n) for n, at in levels.items()}
    name = str(values.name)
    positions = matching.positions_in(values.index, rows.labels)
    if list(rows.names).count(name) == 1 and (positions >= 0).all():
        own = normalise(values, name)
        column = rows.column(name)
        if len(own) > len(column) and _is_made_from(own.iloc[positions], column):
            found[name] = column.set_axis(positions).reindex(range(len(own)))
        elif own.value_counts().to_dict() == column.value_counts().to_dict():
            found[name] = own
    return matching.Labelled(values.index, list(found), found.__getitem__)


def _positions(values: pd.Series, rows: matching.Labelled, name: str) -> Array:
    """For each of the rows, the position of its value in the Series."""
    argument = f"The index of the Series given for {name}"
    if not len(rows.labels):
        return np.zeros(0, int)
    found = matching.match(_evidence(values, rows), matching.Target(rows=rows), argument)
    if n_absent := len(rows.labels) - len(found.given):
        raise ValueError(
            f"{argument} does not match the data's: it lacks {n_absent} of their labels. Give it "
            "the same index, or pass its .to_numpy() to match by position."
        )
    return found.given


def shares_rows(values: pd.Series, frame: Frame) -> bool:
    """Whether a Series has a value for each of the table's rows, by the rule of `matching`."""
    try:
        _positions(values, frame.labelled, "")
    except ValueError:
        return False
    return True


def aligned(values: Any, rows: Frame | matching.Labelled | pd.Index, name: str) -> pd.Series:
    """A vector given beside the data: a Series is matched by its index, others by position."""
    if isinstance(rows, Frame):
        rows = rows.labelled
    elif isinstance(rows, pd.Index):
        rows = matching.Labelled(rows)
    index = rows.labels
    if hasattr(values, "columns") and len(values.columns) == 1:
        values = Frame(values, name).parts[0][1]
    if isinstance(values, pd.Series) and (rows.names or not values.index.equals(index)):
        values = values.iloc[_positions(values, rows, name)]
    is_column = library_of(values) in ("pandas", "polars", "pyarrow")
    if not (is_column or isinstance(values, list | tuple)):
        values = np.asanyarray(values)
        values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
    shape = values.shape if hasattr(values, "shape") else (len(values),)
    if shape != (len(index),):
        raise ValueError(
            f"{name} must have one value for each of the {len(index)} rows, but has shape {shape}."
        )
    return normalise(values, name)


def select(index: pd.Index, subset: Any) -> Array:
    """Positions of the rows that `subset` picks: a mask, or labels of the index."""
    if isinstance(subset, str) or not types.is_list_like(subset):
        raise TypeError("subset must be a boolean mask, such as df.year > 2000, or index labels.")
    if types.infer_dtype(list(subset)[:100], skipna=True) == "boolean":
        return np.flatnonzero(aligned(subset, index, "subset").fillna(False).to_numpy(dtype=bool))
    labels = pd.Index(list(subset))
    if not (present := labels.isin(index)).all():
        raise ValueError(f"subset has labels that are not in the index ({some(labels[~present])}).")
    if labels.has_duplicates and (index.is_unique or set(labels) <= {0, 1}):
        raise ValueError("subset repeats index labels. If it is a 0/1 mask, use .astype(bool).")
    return np.flatnonzero(index.isin(labels))
