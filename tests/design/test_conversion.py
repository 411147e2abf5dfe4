"""Reading a table changes no value and no label, and touches only the columns that are used."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import clustered
from numpy.testing import assert_allclose

from lmmformula import DataWarning, GlobalMixture, RandomIntercept

pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
D = clustered(m=6, n=10)
PLAIN = {"y": D.y.to_numpy(), "x": D.x.to_numpy()}


def regression(formula, data, **options):
    return GlobalMixture.from_formula(formula, data, n_components=1, eval_env=1, **options)


IDS = {  # the first id, and its type in pandas, polars and Arrow
    "signed": (10**18, "Int64", pl.Int64, pa.int64()),
    "unsigned": (2**63, "UInt64", pl.UInt64, pa.uint64()),
    "20 digits": (7 * 10**19, object, pl.Int128, pa.decimal128(25, 0)),
    "decimal": (Decimal(10**22), object, pl.Decimal(25, 0), pa.decimal128(25, 0)),
    "fraction": (Decimal(10**18) + Decimal("0.5"), object, pl.Decimal(25, 1), pa.decimal128(25, 1)),
}


@pytest.mark.parametrize("kind", IDS)
def test_long_ids_stay_apart_beside_a_missing_one(kind):
    first, in_pandas, in_polars, in_arrow = IDS[kind]
    ids = [None, *(first + int(g) for g in D.g[1:])]
    vectors = [ids, pd.Series(ids, dtype=in_pandas), pl.Series(ids, dtype=in_polars)]
    vectors.append(pa.array(ids, in_arrow))
    tables = [
        PLAIN | {"g": ids},
        pd.DataFrame(PLAIN | {"g": vectors[1]}),
        pd.DataFrame(PLAIN | {"g": pd.arrays.ArrowExtensionArray(vectors[3])}),
        pl.DataFrame(PLAIN | {"g": vectors[2]}),
        pa.table(PLAIN | {"g": vectors[3]}),
    ]
    expected = RandomIntercept.from_formula("y ~ x", D[1:], groups="g").fit().fittedvalues
    for table, vector in zip(tables, [*vectors, tuple(ids)], strict=True):
        results = RandomIntercept.from_formula("y ~ x", table, groups="g").fit()
        assert_allclose(results.fittedvalues, expected)
        assert RandomIntercept.from_formula("y ~ x", PLAIN, groups=vector).fit().n_groups == 6
        assert regression("y ~ C(g) + x.groupby(g).shift()", table).exog.shape == (53, 7)
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(tables[1][25:26]), expected[25])


def test_long_ids_that_are_already_floats():
    results = RandomIntercept.from_formula("y ~ x", D.assign(g=D.g + 10**18), groups="g").fit()
    with pytest.raises(ValueError, match=r"'g' holds floats .* too few digits"):
        results.predict(D.assign(g=D.g + 1e18))
    with pytest.warns(DataWarning, match="'g' holds floats too large to be exact"):
        RandomIntercept.from_formula("y ~ x", D.assign(g=D.g * 50 + 1e18), groups="g")


def test_an_ordered_column_keeps_its_order():
    level = pd.Categorical(np.where(D.upper, "high", "low"), ["low", "high"], ordered=True)
    table = pa.Table.from_pandas(D.assign(level=level))
    enum = pl.Series(list(level), dtype=pl.Enum(["low", "high"]))
    for data in (table, table.to_pandas(types_mapper=pd.ArrowDtype), PLAIN | {"level": enum}):
        assert_allclose(regression("level ~ x", data, family="binomial").endog, D.upper)
        assert_allclose(regression("y ~ I(level > 'low')", data).exog[:, 1], D.upper)


def test_zoned_times_keep_their_nanoseconds_and_their_zone():
    times = pl.Series(16 * 10**17 + D.g.to_numpy()).cast(pl.Datetime("ns", "UTC"))
    data = pl.DataFrame(PLAIN | {"g": times.dt.convert_time_zone("Asia/Tokyo")})
    assert RandomIntercept.from_formula("y ~ x", data, groups="g").fit().n_groups == 6
    assert_allclose(regression("y ~ I(x * g.dt.hour)", data).exog[:, 1], 21 * D.x)


@pytest.mark.parametrize(
    "term", ["I(v > 0.1)", "I(v == 0.7)", "I(v * 10 >= 7)", "v.gt(0.1)", "np.floor(v * 10)"]
)
def test_float32_is_compared_as_it_is(term):
    wide = D.assign(v=np.resize([0, 0.1, 0.2, 0.7], len(D)))
    narrow = wide.astype({"v": "float32"})
    expected = regression(f"y ~ {term}", wide)
    for data in (narrow, pl.from_pandas(narrow[["y", "v"]]), narrow.astype({"v": "Float32"})):
        assert_allclose(regression(f"y ~ {term}", data).exog, expected.exog)
    results = expected.fit(n_jobs=1)
    assert_allclose(results.predict(narrow), results.fittedvalues)


def test_float32_is_computed_with_in_full_precision():
    data = D.assign(year=(1990 + D.index % 30).astype("float32"))
    found = regression("y ~ I(year**3) + np.log(year)", data).exog
    year = data.year.astype(float)
    assert_allclose(found[:, 1:], np.c_[year**3, np.log(year)], rtol=1e-15)


def less_firm_mean(values):
    return values - values.groupby(level=0).transform("mean")


@pytest.mark.parametrize(
    "term",
    [
        "x.groupby(level=0).transform('mean')",
        "x.groupby(level=0).cumsum()",
        "x.groupby('firm').shift()",
        "less_firm_mean(x)",
        "np.exp(x * x.index.get_level_values('year') / 9)",
    ],
)
def test_a_formula_sees_the_index(term):
    panel = D.assign(firm=D.g, year=D.index % 10).set_index(["firm", "year"])
    expected = eval(term, {"x": panel.x, "np": np, "less_firm_mean": less_firm_mean}).dropna()
    model = regression(f"y ~ {term}", panel)
    assert_allclose(model.exog[:, 1], expected)


def test_a_loaded_result_still_sees_the_index():
    panel = D.set_index("g").rename_axis(None)
    results = regression("y ~ x.groupby(level=0).cumsum()", panel).fit(n_jobs=1)
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(panel), results.fittedvalues)


def test_a_function_that_drops_the_index_is_read_by_position():
    def times(first, second):
        return first * pd.Series(second.to_numpy())

    data = D.sample(frac=1, random_state=0)
    assert_allclose(regression("y ~ times(x, z)", data).exog[:, 1], data.x * data.z)


def test_whole_numbers_keep_their_labels_beside_a_missing_value():
    data = D.assign(k=D.index % 2)
    holed = data.assign(k=data.k.mask(data.index == 0))
    for at_fit, at_predict in ((data, holed), (holed, data)):
        results = regression("y ~ C(kind + k.astype(str))", at_fit).fit(n_jobs=1)
        assert_allclose(results.predict(at_predict)[1:], results.fittedvalues.loc[1:])


def test_masked_arrays():
    groups = np.ma.masked_equal(D.g.to_numpy() + 10**18, 10**18 + 3)
    results = RandomIntercept.from_formula("y ~ x", D, groups=groups).fit()
    assert (results.nobs, results.n_groups) == (50, 5)
    exog = np.ma.masked_equal(np.c_[np.ones(60, int), D.index % 10 + 2], 11)
    model = RandomIntercept(D.y, exog, D.g)
    assert (model.nobs, model.exog_names) == (54, ["const", "x1"])


def test_unused_columns_are_not_read():
    polars = pl.DataFrame(PLAIN).with_columns(
        a=pl.struct("x", "y"),
        b=pl.col("x").cast(pl.Int128),
        c=pl.concat_list("x", "y").list.to_array(2),
    )
    arrow = pa.table(PLAIN | {"a": pa.array([2**62] * 60, pa.date64()), "b": [[1]] * 60})
    for data in (polars, polars.lazy(), arrow, {"a": np.eye(3), "b": [1]} | PLAIN | {"z": D.z}):
        results = regression("y ~ x", data).fit(n_jobs=1)
        assert_allclose(results.model.exog[:, 1], D.x)
        assert_allclose(results.predict(data), results.fittedvalues)
    with pytest.raises(ValueError, match="'a' holds lists or the like"):
        regression("y ~ a", polars)


def test_an_arrow_table_keeps_the_index_that_pandas_gave_it():
    for data in (D[5:], D.set_index(["g", "kind"])):
        results = RandomIntercept.from_formula(
            "y ~ x", pa.Table.from_pandas(data), groups="g"
        ).fit()
        assert results.fittedvalues.index.equals(data.index)
