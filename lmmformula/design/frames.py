"""Bring any table to pandas, and any column to one of a few plain types."""

import decimal
import numbers
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from lmmformula._arrays import Array
from lmmformula._messages import some, suggest, warn
from lmmformula.exceptions import DataWarning

_NUMBER = re.compile(r"[-+−(]?[$€£¥]? ?[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)? ?[%$€£¥円)]?")
_NO_VALUE = {"na", "n/a", "n.a.", "nan", "null", "none", "missing", "inf", "-inf", "<na>"}
_NO_VALUE |= {"-", "--", "–", "—", ".", "..", "?", "#n/a", "#value!", "#div/0!"}


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """A pandas view or copy of `data`, which is never written to."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if type(data).__module__.startswith("polars"):
        data = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({column.name: _from_polars(column) for column in data})
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping):
        scalars = all(types.is_scalar(value) for value in data.values())
        try:
            return pd.DataFrame([data] if scalars else dict(data))
        except ValueError as error:
            raise ValueError(f"{argument}: its columns do not make a table ({error}).") from None
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise TypeError(
        f"{argument} must be a pandas or polars DataFrame, a pyarrow Table or a dict of columns, "
        f"not {type(data).__name__}."
    )


def _from_polars(column: Any) -> Any:
    """Without pyarrow, which polars does not require."""
    if hasattr(column.dtype, "categories") and type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    if type(column.dtype).__name__ == "Categorical":
        return pd.Categorical(column.to_list())
    return column.to_list() if getattr(column.dtype, "time_zone", None) else column.to_numpy()


def names_in(frame: pd.DataFrame) -> list[str]:
    """The names of the columns and of the index levels."""
    return [str(name) for name in (*frame.columns, *frame.index.names) if name is not None]


def column(frame: pd.DataFrame, name: str, argument: str = "data") -> pd.Series:
    """A column or index level, normalised, and indexed by position."""
    found = [at for at, label in enumerate(frame.columns) if str(label) == name]
    if len(found) > 1:
        raise ValueError(f"{argument} has {len(found)} columns named {name!r}. Rename or drop one.")
    if found:
        return normalise(frame.iloc[:, found[0]], name)
    for level, label in enumerate(frame.index.names):
        if label is not None and str(label) == name:
            return normalise(frame.index.get_level_values(level), name)
    raise ValueError(f"There is no column {name!r} in {argument}.{suggest(name, names_in(frame))}")


def aligned(values: Any, index: pd.Index, name: str) -> pd.Series:
    """A vector given beside the data: a Series is matched by its index, others by position."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series) and not values.index.equals(index):
        at = values.index.get_indexer(index) if values.index.is_unique else np.array([-1])
        # Repeated labels in the data may be old row numbers, which a lookup would get wrong.
        if (at < 0).any() or not index.is_unique:
            raise ValueError(
                f"The index of the Series given for {name} does not match the data's. Give it the "
                "same index, or pass its .to_numpy() to match by position."
            )
        values = values.iloc[at]
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | list):
        values = values.filled(np.nan) if np.ma.is_masked(values) else np.asarray(values)
        values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
    if getattr(values, "ndim", 1) != 1 or len(values) != len(index):
        raise ValueError(
            f"{name} must have one value for each of the {len(index)} rows, "
            f"but has shape {np.shape(values)}."
        )
    return normalise(values, name)


def normalise(values: Any, name: str) -> pd.Series:
    """float64, int64, bool, datetime, categorical or object text, with pandas' usual gaps.

    Bools and large integers keep their type where they have gaps, as nullable columns.
    """
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    series = pd.Series(values).reset_index(drop=True)
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if isinstance(series.dtype, pd.ArrowDtype) and str(series.dtype).startswith("dictionary"):
        series = series.astype(object).astype("category")
    if isinstance(series.dtype, pd.CategoricalDtype | pd.PeriodDtype):
        return series
    kind = series.dtype.kind
    if kind in "OSU" or (kind == "M" and isinstance(series.dtype, pd.ArrowDtype)):
        series = series.astype(object).where(series.notna(), None)
        kind = _object_kind(series)
        if kind == "O":
            blank = [v for v in _distinct(series, name) if isinstance(v, str) and not v.strip()]
            return series.mask(series.isin(blank), None) if blank else series
    if kind == "M":
        return pd.to_datetime(series)
    if kind == "b":
        return series.astype("boolean" if series.hasnans else bool)
    if kind in "iu" and not (len(series.dropna()) and series.dropna().max() >= 2**63):
        return series.astype("Int64" if series.hasnans else np.int64)
    if kind == "c":
        raise ValueError(f"{name!r} holds complex numbers. Take their real part or their modulus.")
    if kind in "fiu":
        return pd.Series(series.to_numpy(dtype=float, na_value=np.nan))
    return series


def _distinct(series: pd.Series, name: str) -> Any:
    try:
        return series.dropna().unique()
    except TypeError:
        raise ValueError(f"{name!r} holds lists or the like. Give it one value a row.") from None


def _object_kind(series: pd.Series) -> str:
    inferred = types.infer_dtype(series, skipna=True)
    if inferred in ("mixed", "mixed-integer"):
        real = all(isinstance(v, numbers.Real | decimal.Decimal) for v in series.dropna())
        return "f" if real else "O"
    kinds = {"integer": "i", "boolean": "b", "date": "M", "datetime": "M", "datetime64": "M"}
    floats = ("floating", "mixed-integer-float", "decimal", "empty")
    return "f" if inferred in floats else kinds.get(inferred, "O")


def without_nulls(series: pd.Series) -> pd.Series:
    """NumPy's types for a normalised column: floats if it has gaps."""
    if isinstance(series.dtype, pd.BooleanDtype | pd.Int64Dtype):
        return series.astype(float if series.hasnans else series.dtype.numpy_dtype)
    return series


def kind_of(values: pd.Series | pd.Index) -> str:
    """What a column holds, in words that suit an error message."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return kind_of(normalise(dtype.categories, "levels"))
    if dtype.kind == "M":
        return "dates" if getattr(dtype, "tz", None) is None else "dates with a time zone"
    if dtype.kind == "m" or isinstance(dtype, pd.PeriodDtype):
        return "periods of time"
    return "numbers" if dtype.kind in "biuf" else "text"


def cast(values: pd.Series, like: pd.Series, name: str) -> pd.Series:
    """`values` as a categorical, or as bools, just if `like` is."""
    if isinstance(like.dtype, pd.CategoricalDtype):
        allowed = like.dtype.categories
    elif like.dtype.kind == "b":
        allowed = pd.Index([False, True])
    elif isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind == "b":
        return normalise(values.astype(float if kind_of(like) == "numbers" else object), name)
    else:
        return values
    codes = codes_in(allowed, values)
    if (unseen := (codes < 0) & values.notna()).any():
        raise ValueError(
            f"{name!r} has levels that the fit did not see ({some(values[unseen].unique())}); it "
            f"knows {some(allowed, 8)}. Recode or drop those rows."
        )
    if like.dtype.kind == "b":
        return normalise(pd.Series(codes > 0, dtype="boolean").mask(codes < 0), name)
    return pd.Series(pd.Categorical.from_codes(codes, dtype=like.dtype))


def levels_of(values: pd.Series) -> pd.Index:
    """The values that occur: in a categorical's own order, else sorted. 2.0 is given as 2."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = values.cat.remove_unused_categories().cat.categories
    else:
        levels = pd.Index(without_nulls(values.dropna()).unique())
        try:
            levels = levels.sort_values()
        except TypeError:
            levels = levels[np.argsort([repr(level) for level in levels])]
    if levels.dtype.kind == "f" and (np.abs(levels) < 2**53).all() and (levels % 1 == 0).all():
        return levels.astype(np.int64)
    return levels


def codes_in(levels: pd.Index, values: pd.Series) -> Array:
    """Each value's position in `levels`, or -1."""
    codes, distinct = pd.factorize(values)
    distinct = pd.Index(np.asarray(distinct) if kind_of(values) == "numbers" else list(distinct))
    if "b" in (levels.dtype.kind, distinct.dtype.kind) and kind_of(levels) == kind_of(values):
        levels, distinct = levels.astype(float), distinct.astype(float)
    return np.append(levels.get_indexer(distinct), -1)[codes]


def loose(label: Any) -> str:
    """A label without its case, spaces or character width."""
    return "".join(unicodedata.normalize("NFKC", str(label)).casefold().split())


def warn_of_near_labels(levels: pd.Index, name: str) -> None:
    if kind_of(levels) == "text":
        keys = pd.Index([loose(level) for level in levels])
        if keys.has_duplicates:
            twins = levels[keys == keys[keys.duplicated()][0]]
            warn(
                f"{name!r} has labels that differ only by case, spaces or type ({some(twins)}), "
                "which are kept apart. If they are the same, clean them first, for example with "
                ".astype(str).str.strip().str.lower().",
                DataWarning,
            )


def refuse_numbers_as_text(values: pd.Series, name: str) -> None:
    if values.dtype != object:
        return
    distinct = values.dropna().unique()[:2000]
    texts = [unicodedata.normalize("NFKC", str(value)).strip().lower() for value in distinct]
    numeric = sum(bool(_NUMBER.fullmatch(text)) for text in texts)
    others = len(texts) - numeric - sum(text in _NO_VALUE for text in texts)
    if numeric and (not others or numeric >= max(10, 4 * others)):
        odd = distinct[pd.to_numeric(pd.Series(distinct), errors="coerce").isna()]
        raise ValueError(
            f"{name!r} holds numbers stored as text ({some(odd if len(odd) else distinct)}). "
            "Convert it with pd.to_numeric, or read the file with decimal=, thousands= or "
            f"na_values=. If they are categories, write C({name})."
        )


def as_numbers(values: pd.Series, name: str) -> Array:
    """Floats, NaN at the gaps; or an error that says why not."""
    refuse_numbers_as_text(values, name)
    if kind_of(values) != "numbers":
        raise ValueError(
            f"{name!r} must hold numbers, but holds {kind_of(values)} "
            f"({some(values.dropna().unique()[:5])}). Convert it first."
        )
    return np.array(without_nulls(values), dtype=float)


def select(index: pd.Index, subset: Any) -> Array:
    """Positions of the rows that `subset` picks: a mask, or labels of the index."""
    if subset is None:
        return np.arange(len(index))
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
