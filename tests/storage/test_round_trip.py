"""What is saved comes back whole and with its type, or is refused at once."""

import collections
import copy
import datetime
import enum
import gzip
import importlib
import io
import json
import os
import pickle
import stat
import subprocess
import sys
import threading
import zipfile
from decimal import Decimal
from functools import partial
from zoneinfo import ZoneInfo

import cloudpickle
import dateutil.tz
import numpy as np
import pandas as pd
import pytest
from helpers import clustered
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.testing import assert_allclose
from scipy import stats

import lmmformula
from lmmformula import RandomIntercept
from lmmformula.storage import plain, user_code

Pair = collections.namedtuple("Pair", "low high")
Colour = enum.Enum("Colour", "red blue")
ZONES = [
    ZoneInfo("Europe/Berlin"),
    datetime.UTC,
    datetime.timezone(datetime.timedelta(minutes=-210)),
    datetime.timezone(datetime.timedelta(hours=9), "JST"),
    dateutil.tz.tzoffset("EST", -18000),
]

times = st.datetimes(datetime.datetime(1990, 1, 1), datetime.datetime(2030, 1, 1))
numpy_types = hnp.scalar_dtypes() | hnp.unicode_string_dtypes()
labels = st.one_of(
    st.sampled_from([None, True, 1, 1.0, np.nan, pd.NA, pd.NaT, "$", Colour.red, (1, 2)]),
    st.integers(),
    st.floats(),
    st.text(),
    st.decimals(allow_nan=False),
    st.uuids(),
    st.dates(),
    times,
)
scalars = st.one_of(
    labels,
    st.binary(),
    st.timedeltas(),
    st.builds(lambda time, zone: time.replace(tzinfo=zone), times, st.sampled_from(ZONES)),
    st.builds(
        lambda time, zone, unit: pd.Timestamp(time, tz="UTC").tz_convert(zone).as_unit(unit),
        times,
        st.sampled_from([None, *ZONES]),
        st.sampled_from(["s", "us", "ns"]),
    ),
    hnp.arrays(numpy_types, 1).map(lambda array: array[0]),
)


def typed(values, *dtypes):
    return st.builds(pd.Series, st.lists(values | st.none()), dtype=st.sampled_from(dtypes))


columns = st.one_of(
    st.lists(labels).map(lambda items: pd.Series(items, dtype=object)),
    hnp.arrays(st.sampled_from(["?", "i1", "u8", "f4", "f8", "M8[s]", "m8[ns]"]), 3).map(pd.Series),
    typed(st.integers(0, 2**63 - 1), "Int64", "UInt64", "int64[pyarrow]"),
    typed(st.booleans(), "boolean", "bool[pyarrow]"),
    typed(st.text("ab$é"), "str", "string", "string[pyarrow]", "large_string[pyarrow]", "category"),
    typed(times, "period[M]", "period[Q-MAR]", "timestamp[us][pyarrow]"),
    st.builds(
        lambda items, zone: pd.Series(pd.DatetimeIndex(items, tz="UTC").tz_convert(zone)),
        st.lists(times),
        st.sampled_from(["Asia/Tokyo", *ZONES]),
    ),
)
values = st.recursive(
    scalars
    | hnp.arrays(numpy_types, hnp.array_shapes(min_dims=0, max_side=3))
    | st.builds(np.ma.masked_less, hnp.arrays(int, 3), st.just(0)),
    lambda inner: st.one_of(
        st.lists(inner, max_size=3),
        st.tuples(inner, inner),
        st.builds(Pair, inner, inner),
        *(
            st.dictionaries(st.text(max_size=1) | st.integers(), inner, max_size=3).map(kind)
            for kind in (dict, collections.OrderedDict, partial(collections.defaultdict, list))
        ),
    ),
    max_leaves=5,
)


def through(value):
    writer = plain.Writer()
    text = json.dumps(writer.encode(value))
    arrays = []
    for array in writer.arrays:
        np.save(file := io.BytesIO(), array, allow_pickle=False)
        arrays.append(np.load(io.BytesIO(file.getvalue())))
    return json.loads(text, object_hook=partial(plain.decode, arrays=arrays))


def description(value):
    """Everything about a value that its use could depend on."""
    if isinstance(value, pd.DataFrame):
        parts = [description(value.columns), *(description(c) for _, c in value.items())]
    elif isinstance(value, pd.Series | pd.Index):
        index = description(value.index) if isinstance(value, pd.Series) else None
        parts = [value.dtype, value.name, index, *map(description, value)]
    elif isinstance(value, dict | list | tuple):
        parts = [*map(description, value.items() if isinstance(value, dict) else value)]
    elif isinstance(value, np.ndarray | np.generic):
        parts = [value.dtype.str[1:], value.shape, repr(value.tolist())]
    elif isinstance(value, datetime.datetime) and value is not pd.NaT:
        later = (value + datetime.timedelta(days=180)).utcoffset()
        parts = [value.isoformat(), value.tzname(), later, getattr(value, "unit", None)]
    else:
        parts = [repr(value)]
    return type(value), parts


@settings(max_examples=80)
@given(values)
def test_a_value_keeps_its_type(value):
    assert description(through(value)) == description(value)


@settings(max_examples=80)
@given(columns)
def test_a_column_keeps_its_type(column):
    for value in (column, pd.DataFrame({"a": column.array, 1: 0.5}, pd.Index(column))):
        assert description(through(value)) == description(value)


def test_arrow_types_and_frequencies_are_kept():
    pyarrow = pytest.importorskip("pyarrow")
    for item, kind in [("a", pyarrow.string()), (Decimal("1.50"), pyarrow.decimal128(22, 2))]:
        column = pd.Series([item, None], dtype=pd.ArrowDtype(kind))
        pd.testing.assert_series_equal(through(column), column)
    assert through(pd.date_range("2020", periods=3, freq="QS")).freqstr == "QS-JAN"


def fit(formula, data, **names):
    return RandomIntercept.from_formula(formula, data, groups="g", eval_env=names).fit()


@pytest.fixture(scope="module")
def fitted():
    return fit("y ~ x", clustered(m=10))


def test_constants_of_any_type_predict_the_same(data):
    data["day"] = pd.date_range("2021-01-01", periods=len(data), tz="Europe/Berlin")
    results = fit(
        "y ~ I(line.slope * x) + I(z - mean.round(1)) + g.map(counts) + I(day > start + months)",
        data,
        line=stats.linregress(data.x, data.y),
        mean=data.z.mean(),
        counts=collections.Counter({1: 3, 2: 7}),
        start=pd.Timestamp("2021-01-01 23:30", tz="Europe/Berlin"),
        months=pd.DateOffset(months=6),
    )
    assert pickle.loads(pickle.dumps(results)).predict(data).equals(results.predict(data))


HELPERS = """
import functools, pathlib, threading
import numba, numpy as np, patsy
from formulaic.transforms import stateful_transform
import own_package.inner

HERE, LOCK, UNUSED = pathlib.Path(__file__).parent, threading.Lock(), "a password"
MISSING = object()

@numba.njit
def two(): return 2

@numba.vectorize
def cube(x): return x ** 3

@functools.cache
def power(): return two()

def square(x): return own_package.inner.Power(power())(x)

@stateful_transform
def from_least(x, _state=None): return x - _state.setdefault("least", np.min(x))

class FromMost:
    def memorize_chunk(self, x): self.most = np.max(x)
    def memorize_finish(self): pass
    def transform(self, x): return np.sqrt(self.most - x)
from_most = patsy.stateful_transform(FromMost)

def locked(x):
    with LOCK: return x
def beside(x): return x + len(str(HERE))
def named(x): return x + len(__file__)
def late(x):
    from own_package import inner
    return inner.Power(2)(x)
def indirect(x): return globals()["POWER".lower()]() * x
def by_identity(x, option): return x if option is MISSING else -x
"""
INNER = """
class Power:
    def __init__(self, n): self.n = n
    def __call__(self, x): return x ** self.n
"""


@pytest.fixture(scope="module")
def helpers(tmp_path_factory):
    home = tmp_path_factory.mktemp("private_folder")
    (home / "own_package").mkdir()
    (home / "own_package" / "inner.py").write_text(INNER)
    (home / "own_helpers.py").write_text(HELPERS)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(home)
        yield importlib.import_module("own_helpers")
    for name in ("own_helpers", "own_package", "own_package.inner"):
        del sys.modules[name]


def test_own_modules_open_elsewhere_and_carry_no_path(helpers, data, tmp_path):
    formula = "y ~ mine.square(x) + mine.from_least(z) + from_most(x) + mine.cube(z)"
    results = fit(formula, data, mine=helpers, from_most=helpers.from_most)
    method = helpers.FromMost.transform
    results.save(tmp_path / "fit")
    lmmformula.load(tmp_path / "fit")
    assert helpers.FromMost.transform is method and not cloudpickle.list_registry_pickle_by_value()
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        content = b"".join(map(archive.read, archive.namelist()))
    for private in ("private_folder", "a password", sys.prefix, sys.base_prefix):
        assert private.encode() not in content
    code = (
        "import lmmformula, pickle; again = pickle.loads(pickle.dumps(lmmformula.load('fit')));"
        "print(again.predict({'x': 0.5, 'z': 0.1, 'g': 3})[0])"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
    assert_allclose(float(printed), results.predict({"x": 0.5, "z": 0.1, "g": 3})[0], rtol=1e-12)


def test_own_modules_from_another_python_are_imported(helpers, data, monkeypatch):
    results = fit("y ~ mine.square(x)", data, mine=helpers)
    saved = pickle.dumps(results)
    monkeypatch.setattr(plain, "_PYTHON", "3.99")
    assert pickle.loads(saved).predict(data).equals(results.predict(data))
    monkeypatch.setitem(sys.modules, "own_helpers", None)
    with pytest.raises(ValueError, match=r"'own_helpers' could not be restored.*context="):
        pickle.loads(saved).predict(data)


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize(
    ("term", "reason"),
    [
        ("locked(x)", "lock"),
        ("beside(x)", "folder of this machine"),
        ("named(x)", "folder of this machine"),
        ("late(x)", "move that import"),
        ("indirect(x)", "the stored copy fails"),
        ("by_identity(x, MISSING)", "gives other values"),
    ],
)
def test_what_would_not_load_whole_is_refused(helpers, data, tmp_path, term, reason, remove_data):
    results = fit(f"y ~ {term}", data, **vars(helpers))
    with pytest.raises(ValueError, match=f"cannot be saved .*{reason}.*Compute its column"):
        results.save(tmp_path / "fit", remove_data=remove_data)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("term", ["beside(x)", "mine.named(x)", "late(x)", "in_script(x)"])
def test_code_that_needs_this_machine_is_still_copied_and_pickled(helpers, data, term):
    script = {"__name__": "__main__", "__file__": helpers.__file__}
    exec("def in_script(x): return x * len(__file__)", script)
    results = fit(f"y ~ {term}", data, mine=helpers, **(vars(helpers) | script))
    for again in (copy.deepcopy(results), pickle.loads(pickle.dumps(results))):
        assert again.predict(data).equals(results.predict(data))
    assert copy.deepcopy(results.model).fit().llf == results.llf


def test_a_pickle_that_would_give_other_values_is_refused(helpers, data):
    results = fit("y ~ by_identity(x, MISSING)", data, **vars(helpers))
    with pytest.raises(ValueError, match="gives other values"):
        pickle.dumps(results)


def test_streams(fitted):
    with gzip.open(packed := io.BytesIO(), "wb") as file:
        fitted.save(file)
    with gzip.open(io.BytesIO(packed.getvalue())) as file:
        assert lmmformula.load(file).llf == fitted.llf
    for use in (fitted.save, lmmformula.load):
        with pytest.raises(TypeError, match=r"mode '[rw]b'"):
            use(io.StringIO())


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe_is_written_to(fitted, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=fitted.save, args=[pipe], daemon=True).start()
    assert lmmformula.load(pipe).llf == fitted.llf and stat.S_ISFIFO(pipe.stat().st_mode)


def test_a_flipped_bit_is_refused_or_harmless(fitted):
    fitted.save(file := io.BytesIO())
    raw, refused = file.getvalue(), 0
    last = raw.rindex(b"PK\x01\x02")
    for at in [*range(last, len(raw)), *range(0, last, 53)]:
        damaged = bytearray(raw)
        damaged[at] ^= 1 << (at - last) % 8
        try:
            loaded = lmmformula.load(bytes(damaged))
        except ValueError as error:
            assert "truncated or damaged" in str(error)
            refused += 1
        else:
            assert loaded.resid.equals(fitted.resid)
    assert refused > 50


def test_cloudpickles_private_names_have_not_moved():
    internals = cloudpickle.cloudpickle
    for owner, name in [
        (internals, user_code.MAKE_FUNCTION),
        (internals, user_code.FILL_CLASS),
        (internals, user_code.REDUCE_CLASS),
        (cloudpickle.Pickler, user_code.REDUCE_FUNCTION),
    ]:
        assert hasattr(owner, name), f"cloudpickle no longer has {name}: see storage/user_code.py"
    reduced = cloudpickle.Pickler(io.BytesIO()).reducer_override(lambda: None)
    assert reduced[1][1]["__name__"] == __name__, "a function's globals have moved in its pickle"
