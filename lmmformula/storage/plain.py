"""Values as JSON and .npy arrays: the vocabulary of the saved format."""

import datetime
import enum
import importlib
import re
import sys
import types
import uuid
import zoneinfo
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import warn
from lmmformula.exceptions import DataWarning
from lmmformula.storage import user_code

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"

# Values that their text describes in full, with the kind that each is saved as.
_AS_TEXT = {
    datetime.date: "date",
    Decimal: "decimal",
    uuid.UUID: "uuid",
    type(pd.NA): "na",
    type(pd.NaT): "nat",
}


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

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._fail()


def refusal(name: str, reason: object) -> ValueError:
    return ValueError(
        f"{name!r} cannot be saved ({reason}). Compute its column before the fit instead, or make "
        "it depend only on its arguments and on plain values."
    )


def simplified(value: Any) -> Any:
    """The package's own record with Python's numbers and containers, whatever made them."""
    if isinstance(value, dict):
        return {simplified(key): simplified(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(simplified, value))
    return value.item() if isinstance(value, np.generic) else value


def _identity(item: object) -> object:
    """Equal only for items that can stand for each other, which 1, 1.0 and True cannot."""
    if type(item) is str:
        return item
    described = type(item) in (int, float, uuid.UUID) or pd.api.types.is_scalar(item)
    return (type(item), repr(item)) if described else id(item)


class Writer:
    """`encode` gives JSON, in which {"$": kind, ...} stands for anything JSON has no word for.

    A value comes back with its type. Any that has no kind of its own, such as an instance of a
    subclass, is pickled. Of a user's module, only what `formulas` need is kept. Unless the
    copy is to be `portable`, it may rely on the user's files.
    """

    def __init__(self, formulas: Iterable[str] = (), *, portable: bool = True) -> None:
        self._portable = portable
        self.arrays: list[Array] = []
        self.pickled: list[str] = []  # their names
        self._names = re.findall(r"\w+", " ".join(formulas))

    def _tag(self, kind: str, **parts: Any) -> dict[str, Any]:
        return {"$": kind, **{key: self.encode(part) for key, part in parts.items()}}

    def encode(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if kind is list:
            return [self.encode(item) for item in value]
        if kind is tuple:
            return self._tag("tuple", items=list(value))
        if kind is dict:
            if all(type(key) is str and key != "$" for key in value):
                return {key: self.encode(item) for key, item in value.items()}
            return self._tag("dict", keys=list(value), values=list(value.values()))
        if kind is np.ndarray and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"$": "array", "number": len(self.arrays) - 1}
        if isinstance(value, types.ModuleType) and not user_code.is_own(value):
            return self._tag("module", name=value.__name__)
        return self._scalar(value) or self._pandas(value) or self._object(value)

    def _scalar(self, value: Any) -> dict[str, Any] | None:
        kind = type(value)
        if kind in _AS_TEXT:
            return self._tag(_AS_TEXT[kind], text=str(value))
        if kind is np.str_:
            return self._tag("numpy text", text=str(value))
        if isinstance(value, np.generic) and value.dtype.kind in "biufcmM":
            return self._tag("numpy", dtype=value.dtype.str, bytes=value.tobytes().hex())
        if kind is datetime.datetime and value.tzinfo is None and not value.fold:
            return self._tag("datetime", text=value.isoformat())
        if kind is pd.Timestamp:
            return self._tag("timestamp", utc=value.to_datetime64(), zone=self._zone(value.tz))
        if kind is zoneinfo.ZoneInfo and value.key:
            return self._tag("zone", key=value.key)
        if kind is datetime.timezone and value.tzname(None).startswith("UTC"):
            return self._tag("offset", seconds=value.utcoffset(None).total_seconds())
        return None

    @staticmethod
    def _zone(zone: datetime.tzinfo | None) -> object:
        """pytz's zones go by name, which pandas reads with or without pytz."""
        return getattr(zone, "zone", None) or zone

    def _pandas(self, value: Any) -> dict[str, Any] | None:
        if type(value) is pd.DataFrame:
            parts = [self._values(column) for _, column in value.items()]
            return self._tag("frame", index=value.index, columns=value.columns) | {"values": parts}
        if type(value) is pd.Series:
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
            tag = self._tag("index", name=value.name, freq=getattr(value, "freqstr", None))
            return tag | {"values": self._values(value)}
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
            utc = array.tz_convert(None).to_numpy()
            return self._tag("zoned", utc=utc, zone=self._zone(dtype.tz))
        if isinstance(dtype, pd.IntervalDtype):
            return self._tag("intervals", left=array.left, right=array.right, closed=array.closed)
        if isinstance(dtype, np.dtype):
            items = values.tolist()
            codes = pd.factorize(np.fromiter(map(_identity, items), object, len(items)))[0]
            items = [items[at] for at in np.unique(codes, return_index=True)[1]]
        else:
            codes, distinct = pd.factorize(values)
            items = [str(v) if isinstance(v, pd.Period) else v for v in distinct.tolist()]
        tag = self._tag("listed", codes=codes.astype(np.int32), items=items, dtype=str(dtype))
        return tag if _is_named(dtype) else tag | {"exact": self.encode(dtype)}

    def _object(self, value: Any) -> dict[str, Any]:
        if isinstance(value, Unavailable):
            return value.as_saved(self.encode)
        name, home, path = _whereabouts(value)
        try:
            if self._portable:
                pickled = user_code.dumps(value, self._names)
            else:
                pickled = user_code.dumps_locally(value)
        except Exception as error:  # an object's own way of pickling may raise anything
            raise refusal(name, error) from error
        self.pickled.append(name)
        payload = np.frombuffer(pickled, np.uint8)
        tag = self._tag("object", name=name, home=home, path=path, python=_PYTHON, payload=payload)
        return tag | {"label": isinstance(value, enum.Enum)}


def _is_named(dtype: object) -> bool:
    """Whether pandas makes this type again from its name."""
    try:
        return pd.api.types.pandas_dtype(str(dtype)) == dtype
    except (TypeError, ValueError, NotImplementedError):
        return False


def _whereabouts(value: Any) -> tuple[str, str | None, str]:
    """An object's name, the module from which it can be imported, and its attribute there."""
    if isinstance(value, types.ModuleType):
        return value.__name__, value.__name__, ""
    if isinstance(value, enum.Enum):
        name = f"{type(value).__qualname__}.{value.name}"
        return name, type(value).__module__, name
    if isinstance(own := getattr(value, "__qualname__", None), str):
        return own, getattr(value, "__module__", None), own
    return type(value).__qualname__, None, ""


def _imported(record: dict[str, Any]) -> Any:
    module, path = importlib.import_module(record["home"]), record.get("path", record["name"])
    return attrgetter(path)(module) if path else module


def _restore_object(record: dict[str, Any]) -> Any:
    payload = record.pop("payload")
    if record.get("label"):  # a copy of an Enum's member would equal none in the user's new data
        with suppress(ImportError, AttributeError):
            return _imported(record)
    try:
        if record["python"] == _PYTHON or not user_code.holds_bytecode(payload.tobytes()):
            return user_code.loads(payload.tobytes())
        if record["home"] not in (None, "__main__"):
            return _imported(record)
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
    items = np.fromiter([*record["items"], None], object, len(record["items"]) + 1)
    values = pd.Series(items, dtype=object).take(record["codes"])
    # "str" is a type of its own only from pandas 3, and Arrow types need pyarrow.
    if record["dtype"] == "str" and pd.api.types.pandas_dtype("str").kind == "U":
        return values.infer_objects()
    for dtype in (record.get("exact"), record["dtype"]):
        if isinstance(dtype, str | pd.api.extensions.ExtensionDtype):
            with suppress(TypeError, ValueError, ImportError, NotImplementedError):
                return values.astype(dtype)
    return values


def _zoned(record: dict[str, Any]) -> pd.Index:
    utc = pd.DatetimeIndex(record["utc"], tz="UTC")
    try:
        return utc.tz_convert(record["zone"])
    except (KeyError, ValueError):  # format 1 holds any zone's text, which may not be a name
        warn(f"The time zone {record['zone']} is not known here, so UTC is used.", DataWarning)
        return utc


def _timestamp(record: dict[str, Any]) -> pd.Timestamp:
    time, zone = pd.Timestamp(record["utc"]), record["zone"]
    return time if zone is None else time.tz_localize("UTC").tz_convert(zone)


def _index(record: dict[str, Any]) -> pd.Index:
    index = pd.Index(record["values"], dtype=record["values"].dtype, tupleize_cols=False)
    if record.get("freq") and isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        with suppress(ValueError):  # a calendar of the user's own has no name
            index = type(index)(index, freq=record["freq"])
    return index.rename(record["name"])


def _series(values: Any, index: pd.Index) -> pd.Series:
    return pd.Series(values, dtype=values.dtype).set_axis(index)


_DECODERS = {
    "tuple": lambda r: tuple(r["items"]),
    "dict": lambda r: dict(zip(r["keys"], r["values"], strict=True)),
    "module": lambda r: _restore_module(r["name"]),
    "date": lambda r: datetime.date.fromisoformat(r["text"]),
    "time": lambda r: pd.Timestamp(r["text"]),  # in format 1
    "timestamp": _timestamp,
    "datetime": lambda r: datetime.datetime.fromisoformat(r["text"]),
    "zone": lambda r: zoneinfo.ZoneInfo(r["key"]),
    "offset": lambda r: datetime.timezone(datetime.timedelta(seconds=r["seconds"])),
    "decimal": lambda r: Decimal(r["text"]),
    "uuid": lambda r: uuid.UUID(r["text"]),
    "na": lambda r: pd.NA,
    "nat": lambda r: pd.NaT,
    "numpy": lambda r: np.frombuffer(bytes.fromhex(r["bytes"]), r["dtype"])[0],
    "numpy text": lambda r: np.str_(r["text"]),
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
    "index": _index,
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
