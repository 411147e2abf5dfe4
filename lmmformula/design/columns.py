"""Bring any column to one of a few plain types, without changing a value or a label."""

import decimal
import keyword
import numbers
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from lmmformula._arrays import Array
from lmmformula._messages import some, suggest, warn
from lmmformula.exceptions import DataWarning

_ROUNDING = 1e-6  # relative: the error of a few operations in single precision
_BY_CHANCE = 12  # so many last bits of a column's labels are seldom all 0 unless they were lost
_MANY_LEVELS = 10
_NUMBER = re.compile(r"[-+−(]?[$€£¥]? ?[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)? ?[%$€£¥円)]?")
_PADDING = re.compile(r"(?<![\d.,])0+(?=\d)|(?<=\d)\.0+$")  # as in 007 and 7.0
_NO_VALUE = {"na", "n/a", "n.a.", "nan", "null", "none", "missing", "inf", "-inf", "<na>"}
_NO_VALUE |= {"-", "--", "–", "—", ".", "..", "?", "#n/a", "#value!", "#div/0!"}


def library_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def is_masked(values: Any) -> bool:
    """NumPy's own test also says yes to pandas' nullable arrays, which are no masked arrays."""
    return isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values)


def _as_series(values: Any) -> pd.Series:
    """Every library turns integers with a missing value into floats, unless it is stopped."""
    if library_of(values) == "polars":  # without pyarrow, which polars does not require
        kind = type(values.dtype).__name__
        if kind in ("Enum", "Categorical"):
            order = values.dtype.categories.to_list() if kind == "Enum" else None
            return pd.Series(pd.Categorical(values.to_list(), order, ordered=kind == "Enum"))
        if zone := getattr(values.dtype, "time_zone", None):
            return pd.Series(pd.to_datetime(values.to_numpy(), utc=True).tz_convert(zone))
        whole = values.dtype.is_integer() and (values.null_count() or "128" in kind)
        values = values.to_list() if whole or values.dtype.is_nested() else values.to_numpy()
    if library_of(values) == "pyarrow":
        whole = str(values.type).startswith(("int", "uint"))
        values = pd.arrays.ArrowExtensionArray(values) if whole else values.to_pandas()
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if is_masked(values) and values.dtype.kind != "f":
        return pd.Series(values.data).astype(object).mask(values.mask)
    series = pd.Series(values).reset_index(drop=True)
    if isinstance(values, list | tuple) and series.dtype.kind == "f" and is_huge(series):
        return pd.Series(values, dtype=object)
    if isinstance(series.dtype, pd.ArrowDtype) and str(series.dtype).startswith("dictionary"):
        series = series.array.__arrow_array__().to_pandas()
        return series if series.cat.ordered else series.astype(object).astype("category")
    return series.sparse.to_dense() if isinstance(series.dtype, pd.SparseDtype) else series


def normalise(values: Any, name: str) -> pd.Series:
    """Floats, 64-bit integers, bools, dates, a categorical, or objects: text or very long numbers.

    Bools and integers keep their type where values are missing, as nullable columns.
    """
    series = _as_series(values)
    if isinstance(series.dtype, pd.CategoricalDtype | pd.PeriodDtype):
        return series
    kind = series.dtype.kind
    if kind in "OSU" or (kind == "M" and isinstance(series.dtype, pd.ArrowDtype)):
        series = series.astype(object).where(series.notna(), None)
        kind = _object_kind(series)
        if kind == "O":
            if types.infer_dtype(series) != "string":  # Stata's .a to .z cannot be hashed
                series = series.mask(series.map(type) == StataMissingValue, None)
            blank = [v for v in _distinct(series, name) if isinstance(v, str) and not v.strip()]
            series = series.mask(series.isin(blank), None) if blank else series
            if (kind := _object_kind(series)) == "O":
                return series
    if kind == "M":
        return pd.to_datetime(series)
    if kind == "b":
        return series.astype("boolean" if series.hasnans else bool)
    if kind == "c":
        raise ValueError(f"{name!r} holds complex numbers. Take their real part or their modulus.")
    if series.dtype == np.float16:  # here, since pandas cannot keep that type as labels
        _warn_of_merging(series, name)
    if kind == "f":
        return _fractions(series)
    return _integers(series) if kind in "iu" else series


def _integers(series: pd.Series) -> pd.Series:
    missing = series.isna().to_numpy()
    filled = series.mask(missing, 0) if missing.any() else series
    low, high = (int(filled.min()), int(filled.max())) if len(filled) else (0, 0)
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            whole = filled.to_numpy(dtype=dtype)
            return pd.Series(pd.arrays.IntegerArray(whole, missing) if missing.any() else whole)
    return pd.Series([None if pd.isna(value) else int(value) for value in series], dtype=object)


def _fractions(series: pd.Series) -> pd.Series:
    """Floats, unless those would merge decimals that differ, or round long whole numbers."""
    single = series.dtype.itemsize == 4
    floats = pd.Series(series.to_numpy(dtype=np.float32 if single else float, na_value=np.nan))
    if series.dtype != object or types.infer_dtype(series) == "floating" or np.isinf(floats).any():
        return floats
    if is_huge(floats) and all(value == int(value) for value in series.dropna()):
        return _integers(series)
    if types.infer_dtype(series) != "decimal":
        return floats
    return series if is_huge(floats) or floats.nunique() < series.nunique() else floats


def is_huge(values: pd.Series | pd.Index) -> bool:
    """Whether some are past the size up to which their floats tell all whole numbers apart."""
    bits = {2: 11, 4: 24}.get(values.dtype.itemsize, 53) if values.dtype.kind == "f" else 53
    return bool((np.abs(values.to_numpy(dtype=float, na_value=0.0)) >= 2**bits).any())


def whole(values: Array) -> Array:
    """With those that only rounding keeps from a whole number, as 0.07 * 100, set to it."""
    nearest = np.round(values) + 0.0
    size = np.abs(values[np.isfinite(values)]).max(initial=0.0)  # 59 - 0.59 * 100 is near 0
    with np.errstate(invalid="ignore"):
        is_near = np.abs(values - nearest) <= _ROUNDING * min(size, 1e4)
    return np.where(is_near, nearest, values)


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
    """NumPy's type for a nullable column: floats if values are missing, unless those round it."""
    if not isinstance(series.dtype, pd.BooleanDtype | pd.Int64Dtype | pd.UInt64Dtype):
        return series
    if not series.hasnans:
        return series.astype(series.dtype.numpy_dtype)
    return series if is_huge(series) else series.astype(float)


def widened(series: pd.Series) -> pd.Series:
    """The column as arithmetic needs it: numbers are NumPy's integers, bools or float64."""
    series = without_nulls(series)
    plain = isinstance(series.dtype, np.dtype) and series.dtype not in (np.float32, object)
    if plain or isinstance(series.dtype, pd.CategoricalDtype) or kind_of(series) != "numbers":
        return series
    return series.astype(float)


def kind_of(values: pd.Series | pd.Index) -> str:
    """What a column holds, in words that suit an error message."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return kind_of(normalise(dtype.categories, "levels"))
    if dtype.kind == "M":
        return "dates" if getattr(dtype, "tz", None) is None else "dates with a time zone"
    if dtype.kind == "m" or isinstance(dtype, pd.PeriodDtype):
        return "periods of time"
    long = dtype.kind == "O" and types.infer_dtype(values) in ("integer", "decimal")
    return "numbers" if long or dtype.kind in "biuf" else "text"


def cast(values: pd.Series, like: pd.Series, name: str) -> pd.Series:
    """`values` in the type of `like`, where that changes none of them."""
    if isinstance(like.dtype, pd.CategoricalDtype):
        codes = known_codes(like.dtype.categories, values, name)
        return pd.Series(pd.Categorical.from_codes(codes, dtype=like.dtype))
    if like.dtype.kind == "b":
        codes = known_codes(pd.Index([False, True]), values, name)
        return normalise(pd.Series(codes > 0, dtype="boolean").mask(codes < 0), name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = normalise(values.astype(object), name)
    if values.dtype.kind == "b" or (like.dtype.kind == "f" and values.dtype.kind in "iu"):
        values = values.astype(float)
    if like.dtype.kind in "iu" and values.dtype.kind == "f" and not is_huge(values):
        return values if (values % 1 > 0).any() else _integers(values)
    return values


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
    if levels.dtype.kind != "f":
        return levels
    levels = levels.astype(float)
    return levels.astype(float if is_huge(levels) or (levels % 1 != 0).any() else np.int64)


def _cannot_tell(floats: pd.Index, levels: pd.Index) -> bool:
    if levels.inferred_type == "decimal" or is_huge(floats.astype(float)):
        return True
    # Levels that were read from single precision are as exact as they ever were.
    return is_huge(floats) and bool((levels.astype(floats.dtype) != levels.astype(float)).any())


def codes_in(levels: pd.Index, values: pd.Series, name: str = "groups") -> Array:
    """Each value's position in `levels`, or -1."""
    codes, distinct = pd.factorize(values)
    numeric = kind_of(values) == "numbers"
    distinct = pd.Index(np.asarray(distinct) if numeric else list(distinct))
    if numeric and kind_of(levels) == "numbers" and levels.dtype != distinct.dtype:
        exact = levels.dtype.kind in "iuO" and distinct.dtype.kind != "b"
        if exact and distinct.dtype.kind == "f" and _cannot_tell(distinct, levels):
            raise ValueError(
                f"{name!r} holds floats ({some(distinct)}), which have too few digits to tell the "
                "fit's labels apart. Read the column as 'Int64', or as text in both tables."
            )
        levels, distinct = (part.astype(object if exact else float) for part in (levels, distinct))
    return np.append(levels.get_indexer(distinct), -1)[codes]


def known_codes(levels: pd.Index, values: pd.Series, name: str) -> Array:
    """The same, where only a missing value may have no level."""
    codes = codes_in(levels, values, name)
    if len(unseen := values[(codes < 0) & values.notna()].unique()):
        raise ValueError(
            f"{name!r} has levels that the fit did not see ({some(unseen)}); it knows "
            f"{some(levels, 8)}.{suggest(unseen[0], levels)} Recode or drop those rows."
        )
    return codes


def loose(label: Any) -> str:
    """A label without its type, case, spaces, leading zeros or character width."""
    if isinstance(label, float | np.floating) and label % 1:
        label = f"{label:.7g}"  # as far as single precision keeps it
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    text = unicodedata.normalize("NFKC", text).casefold().strip()
    return "".join(_PADDING.sub("", text).split())


def as_code(name: str) -> str:
    """A column's name, or a call such as np.log(x), as it is written inside another call."""
    is_name = name.isidentifier() and not keyword.iskeyword(name)
    return name if is_name or re.fullmatch(r"[\w.]+\(.*\)", name) else quoted_name(name)


def quoted_name(name: str) -> str:
    """Q('name'), which both engines read. formulaic would take a backtick in it for a quote."""
    return f"Q({name!r})".replace("`", r"\x60")


def _as_stored(labels: pd.Index) -> pd.Index:
    """In single precision if they were widened from it, as pyreadstat widens Stata's floats.

    Single precision then holds them all, and some are neighbours in it.
    """
    large = np.sort(labels[np.abs(labels) >= 2**24].to_numpy(float))
    if is_huge(labels) or (large.astype(np.float32) != large).any():
        return labels
    steps = np.abs(np.spacing(large.astype(np.float32)))
    is_widened = np.log2(steps).sum() >= _BY_CHANCE and (np.diff(large) == steps[:-1]).any()
    return labels.astype(np.float32) if is_widened else labels


def _warn_of_merging(floats: pd.Series | pd.Index, name: str) -> None:
    if is_huge(floats):
        warn(
            f"{name!r} holds floats too large to be exact in {floats.dtype}, so different ids may "
            "have been merged. Go back to the source, and keep the column as 'Int64' or as text "
            "(in Stata, long or str).",
            DataWarning,
        )


def warn_of_labels(values: pd.Series, levels: pd.Index, name: str) -> None:
    """Of labels that may have been merged, or kept apart, by mistake."""
    distinct = pd.Index(np.asarray(values.dropna().unique()))
    if distinct.dtype.kind == "f" or (distinct.dtype.kind in "iu" and not is_huge(distinct)):
        _warn_of_merging(_as_stored(distinct), name)
    if kind_of(levels) == "text":
        keys = pd.Index([loose(level) for level in levels])
        if keys.has_duplicates:
            twins = levels[keys == keys[keys.duplicated()][0]]
            warn(
                f"{name!r} has labels that differ only by case, spaces, leading zeros or type "
                f"({some(twins)}), which are kept apart. If they are the same, clean them first, "
                "for example with "
                ".astype(str).str.strip().str.lower().",
                DataWarning,
            )


def value_labels(values: pd.Series | pd.Index) -> list[str]:
    """The text among numbers, as a file from Stata or SPSS has it where only some are labelled."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.dtype.categories
    if values.dtype != object or not types.infer_dtype(values).startswith("mixed"):
        return []
    distinct = values.dropna().unique()
    texts = [value for value in distinct if isinstance(value, str)]
    return texts if any(isinstance(value, numbers.Real) for value in distinct) else []


def labelled_numbers(values: pd.Series, name: str) -> str:
    """What to say of a column that may be numbers which value labels made categories; or ''."""
    cure = (
        "For the numbers, read a Stata or SPSS file with convert_categoricals=False (in "
        "pyreadstat, without apply_value_formats and user_missing), and set any codes for "
        "missing values to NaN."
    )
    if texts := value_labels(values):
        return f"{name!r} holds numbers mixed with labels ({some(texts)}). {cure}"
    if isinstance(dtype := values.dtype, pd.CategoricalDtype) and kind_of(values) == "numbers":
        # No labelled value occurs. Stata's categories are ordered, and SPSS's are floats.
        is_from_file = dtype.ordered or dtype.categories.dtype.kind == "f"
        if is_from_file and len(dtype.categories) > _MANY_LEVELS:
            return f"{name!r} holds numbers as a categorical. {cure}"
    return ""


def refuse_text(values: pd.Series, name: str) -> None:
    """Where numbers are needed: refuse a column in which some or all have become text."""
    refuse_numbers_as_text(values, name)
    if value_labels(values):
        raise ValueError(labelled_numbers(values, name))


def refuse_numbers_as_text(values: pd.Series, name: str) -> None:
    if values.dtype != object or kind_of(values) == "numbers":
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
            "na_values=, or without its value labels and codes for missing values. If they are "
            f"categories, write C({as_code(name)})."
        )


def as_numbers(values: pd.Series, name: str) -> Array:
    """Floats, NaN where values are missing; or an error that says why not."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.cat.remove_unused_categories()
    refuse_text(values, name)
    if kind_of(values) != "numbers":
        raise ValueError(
            f"{name!r} must hold numbers, but holds {kind_of(values)} "
            f"({some(values.dropna().unique()[:5])}). Convert it first."
        )
    return np.array(widened(values), dtype=float)
