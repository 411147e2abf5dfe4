"""Values as JSON and .npy arrays: the vocabulary of the saved format."""

import datetime
import importlib
import pickle
import sys
import sysconfig
import types
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from lmmformula._arrays import Array

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


class Unavailable:
    """Stands for a user's object that could not be restored, and says so when it is used."""

    def __init__(self, record: dict[str, Any], payload: Array, reason: str) -> None:
        self._record, self._payload, self._reason = record, payload, reason

    def as_saved(self, encode: Callable[[Any], Any]) -> dict[str, Any]:
        return self._record | {"payload": encode(self._payload)}

    def _fail(self) -> Any:
        raise ValueError(
            f"{self._record['name']!r} could not be restored ({self._reason}). Supply it with "
            "lmmformula.load(path, context={'name in the formula, or family': object})."
        )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._fail()


def _pickled(value: Any) -> bytes:
    """Code from the user's own files is stored whole, since another process may not have them."""
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    homes = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    path = getattr(module, "__file__", None) or homes[0]
    if module is None or path.startswith(homes) or "site-packages" in path:
        return cloudpickle.dumps(value)
    if module.__name__.partition(".")[0] in (
        "lmmformula",
        *cloudpickle.list_registry_pickle_by_value(),
    ):
        return cloudpickle.dumps(value)
    cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    finally:
        cloudpickle.unregister_pickle_by_value(module)


class Writer:
    """`encode` gives JSON, in which {"$": kind, ...} stands for anything JSON has no word for."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []

    def _tag(self, kind: str, **parts: Any) -> dict[str, Any]:
        return {"$": kind, **{key: self.encode(part) for key, part in parts.items()}}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            return value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple):
            return self._tag("tuple", items=list(value))
        if isinstance(value, dict):
            if all(type(key) is str and key != "$" for key in value):
                return {key: self.encode(item) for key, item in value.items()}
            return self._tag("dict", keys=list(value), values=list(value.values()))
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.arrays.append(value)
            return {"$": "array", "number": len(self.arrays) - 1}
        if isinstance(value, types.ModuleType):
            return self._tag("module", name=value.__name__)
        if type(value) in (pd.Timestamp, datetime.datetime, datetime.date):
            return self._tag(
                "date" if type(value) is datetime.date else "time", text=value.isoformat()
            )
        return self._pandas(value) or self._object(value)

    def _pandas(self, value: Any) -> dict[str, Any] | None:
        if isinstance(value, pd.DataFrame):
            parts = [self._values(column) for _, column in value.items()]
            return self._tag("frame", index=value.index, columns=value.columns) | {"values": parts}
        if isinstance(value, pd.Series):
            return self._tag("series", index=value.index, name=value.name) | {
                "values": self._values(value)
            }
        if isinstance(value, pd.RangeIndex):
            return self._tag("range", bounds=[value.start, value.stop, value.step], name=value.name)
        if isinstance(value, pd.MultiIndex):
            return self._tag(
                "multi", levels=list(value.levels), codes=list(value.codes), names=list(value.names)
            )
        if isinstance(value, pd.Index):
            return self._tag("index", name=value.name) | {"values": self._values(value)}
        return None

    def _values(self, values: pd.Series | pd.Index) -> dict[str, Any]:
        dtype, array = values.dtype, values.array
        if isinstance(dtype, pd.CategoricalDtype):
            return self._tag(
                "categorical", codes=array.codes, levels=dtype.categories, ordered=dtype.ordered
            )
        if isinstance(dtype, np.dtype) and dtype.kind != "O":
            return self.encode(values.to_numpy())
        if isinstance(dtype, pd.DatetimeTZDtype):
            return self._tag("zoned", utc=array.tz_convert(None).to_numpy(), zone=str(dtype.tz))
        if isinstance(dtype, pd.IntervalDtype):
            return self._tag("intervals", left=array.left, right=array.right, closed=array.closed)
        codes, distinct = pd.factorize(values)
        items = [str(item) if isinstance(item, pd.Period) else item for item in distinct]
        return self._tag("listed", codes=codes.astype(np.int32), items=items, dtype=str(dtype))

    def _object(self, value: Any) -> dict[str, Any]:
        if isinstance(value, Unavailable):
            return value.as_saved(self.encode)
        name = getattr(value, "__qualname__", type(value).__qualname__)
        try:
            payload = np.frombuffer(_pickled(value), np.uint8)
        except (pickle.PicklingError, TypeError) as error:
            raise ValueError(
                f"{name!r} cannot be saved ({error}). Compute its column before the fit instead."
            ) from error
        home = getattr(value, "__module__", None) if hasattr(value, "__qualname__") else None
        return self._tag("object", name=name, home=home, python=_PYTHON, payload=payload)


def _restore_object(record: dict[str, Any]) -> Any:
    payload = record.pop("payload")
    try:
        # Bytecode does not carry over to another Python; a function may still be importable.
        if record["python"] == _PYTHON or b"_make_function" not in payload.tobytes():
            return pickle.loads(payload.tobytes())
        if record["home"] not in (None, "__main__"):
            return getattr(importlib.import_module(record["home"]), record["name"])
        reason = f"its code was saved by Python {record['python']}"
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
    return Unavailable(record, payload, reason)


def _restore_module(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        return Unavailable({"$": "module", "name": name}, np.empty(0), str(error))


def _listed(record: dict[str, Any]) -> pd.Series:
    values = pd.Series([*record["items"], None], dtype=object).take(record["codes"])
    # "str" is a type of its own only from pandas 3, and Arrow types need pyarrow.
    if record["dtype"] == "str":
        return values.infer_objects()
    try:
        return values.astype(record["dtype"])
    except (TypeError, ValueError, ImportError):
        return values


def _zoned(record: dict[str, Any]) -> pd.Index:
    utc = pd.DatetimeIndex(record["utc"], tz="UTC")
    try:
        return utc.tz_convert(record["zone"])
    except (KeyError, ValueError):
        return utc


def _series(values: Any, index: pd.Index) -> pd.Series:
    return pd.Series(values).set_axis(index)


_DECODERS = {
    "tuple": lambda r: tuple(r["items"]),
    "dict": lambda r: dict(zip(r["keys"], r["values"], strict=True)),
    "module": lambda r: _restore_module(r["name"]),
    "date": lambda r: datetime.date.fromisoformat(r["text"]),
    "time": lambda r: pd.Timestamp(r["text"]),
    "frame": lambda r: (
        pd.DataFrame(
            {at: _series(v, pd.RangeIndex(len(r["index"]))) for at, v in enumerate(r["values"])},
            pd.RangeIndex(len(r["index"])),
        )
        .set_axis(r["columns"], axis=1)
        .set_axis(r["index"])
    ),
    "series": lambda r: _series(r["values"], r["index"]).rename(r["name"]),
    "range": lambda r: pd.RangeIndex(*r["bounds"], name=r["name"]),
    "multi": lambda r: pd.MultiIndex(r["levels"], r["codes"], names=r["names"]),
    "index": lambda r: pd.Index(r["values"], dtype=r["values"].dtype, tupleize_cols=False).rename(
        r["name"]
    ),
    "categorical": lambda r: pd.Categorical.from_codes(r["codes"], r["levels"], r["ordered"]),
    "zoned": _zoned,
    "intervals": lambda r: pd.IntervalIndex.from_arrays(r["left"], r["right"], r["closed"]),
    "listed": _listed,
    "object": _restore_object,
}


def decode(record: dict[str, Any], arrays: list[Array]) -> Any:
    """A hook for json.loads."""
    if "$" not in record:
        return record
    return arrays[record["number"]] if record["$"] == "array" else _DECODERS[record["$"]](record)
