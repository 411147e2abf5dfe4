"""Frames as users have them give the clean frame's fit, in all four models."""

import decimal

import numpy as np
import pandas as pd
import pytest
from helpers import clustered
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lmmformula import DataWarning, GlobalMixture, LatentMixture, LocalMixture, RandomIntercept

MODELS = {
    LatentMixture: {"n_components": 2, "dirichlet": "~ w"},
    GlobalMixture: {"n_components": 2, "concomitant": "~ w"},
    LocalMixture: {"n_components": 1},
    RandomIntercept: {},
}
CLEAN = clustered(m=20, n=20).assign(
    v=lambda d: d.index % 100 + 20, flag=lambda d: (d.index % 3 == 0) * 1
)


def fit(data, formula="y ~ x + kind", model=LatentMixture, **options):
    options = {"groups": "g", "eval_env": 1} | MODELS[model] | options
    return model.from_formula(formula, data, **options).fit()


def assert_same(first, second):
    assert first.nobs == second.nobs
    assert first.llf == pytest.approx(second.llf, abs=1e-5)
    assert_allclose(np.sort(first.fittedvalues), np.sort(second.fittedvalues), atol=2e-3)


@pytest.mark.parametrize("model", MODELS)
def test_gaps_are_dropped_from_all_inputs_together(model):
    data = CLEAN.astype({"g": float})
    for row, column in zip((3, 50, 77, 101, 140), ("y", "x", "g", "z", "kind"), strict=True):
        data.loc[row, column] = np.nan
    data.loc[data.g == 9, "y"], data.loc[len(data)] = np.nan, np.nan
    if len(MODELS[model]) > 1:
        data.loc[222, "w"] = np.nan
    before, clean = data.copy(), CLEAN.loc[data.dropna().index]
    expected = fit(clean, "y ~ scale(x) + kind", model, offset="z")
    for groups in ("g", data.g.to_numpy(), data.g[::-1], list(data.g)):
        found = fit(data, "y ~ scale(x) + kind", model, groups=groups, offset="z")
        assert found.params.to_numpy().tolist() == expected.params.to_numpy().tolist()
        assert found.fittedvalues.index.equals(clean.index) and found.n_groups == 19
    assert f"{len(data) - len(clean)} of 401 rows" in " ".join(found.notes)
    pd.testing.assert_frame_equal(data, before)
    with pytest.raises(ValueError, match=r"'x' \(2 rows\)"):
        fit(data, model=model, missing="raise")


def lagged(x):
    return x.shift()


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize(
    "term",
    [
        "x.shift()",
        "center(x.shift())",
        "lagged(x)",
        "x.groupby(g).shift()",
        "np.exp(x.diff())",
        "x.shift().fillna(0)",
        "x.where(x < 2)",
        "x.shift().rolling(2).mean()",
    ],
)
def test_gaps_that_a_formula_makes(term, engine):
    data = CLEAN.copy()
    data.loc[10, "y"], data.loc[30, "x"] = np.nan, np.nan
    made = data.assign(
        made=eval(
            term, {"center": lambda v: v, "lagged": lagged, "np": np, "x": data.x, "g": data.g}
        )
    )
    found = fit(data, f"y ~ {term} + z", RandomIntercept, engine=engine)
    assert_same(found, fit(made.dropna(subset=["y", "made"]), "y ~ made + z", RandomIntercept))
    assert found.predict(data).isna().equals(made.made.isna())


@given(seed=st.integers(0, 10**6))
def test_row_order_and_labels_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    names = np.array([f"s{n}" for n in rng.permutation(20)])
    expected = fit(CLEAN)
    found = fit(CLEAN.assign(g=names[CLEAN.g]).sample(frac=1, random_state=seed))
    assert found.params.equals(expected.params)
    assert_allclose(found.posterior_pi.loc[names], expected.posterior_pi)
    assert_allclose(found.responsibilities.sort_index(), expected.responsibilities)


POWERS = st.integers(-9, 9)


@given(
    y=POWERS,
    x=POWERS,
    w=POWERS,
    shift=st.sampled_from([0, 1e9]),
    model=st.sampled_from(list(MODELS)),
)
def test_units_do_not_matter(y, x, w, shift, model):
    expected = fit(CLEAN, "y ~ x + z", model)
    data = CLEAN.assign(
        y=(CLEAN.y + shift / 10) * 10.0**y,
        x=CLEAN.x * 10.0**x,
        z=CLEAN.z + shift,
        w=CLEAN.w * 10.0**w,
    )
    found = fit(data, "y ~ x + z", model)
    assert found.llf + 400 * y * np.log(10) == pytest.approx(expected.llf, abs=1e-3)
    assert_allclose(found.fittedvalues / 10.0**y - shift / 10, expected.fittedvalues, atol=2e-3)
    if model is not LocalMixture:
        slopes = [name for name in expected.params.index if name.endswith(("x", "z"))]
        assert_allclose(found.tvalues[slopes], expected.tvalues[slopes], rtol=1e-3)
        test = ", ".join(slopes)
        assert_allclose(
            found.wald_test(test).statistic, expected.wald_test(test).statistic, rtol=1e-3
        )
        errors = [r.get_prediction(uncertainty="parameters").se_mean for r in (found, expected)]
        assert_allclose(errors[0] / 10.0**y, errors[1], rtol=0.01)


def as_polars(frame):
    return pytest.importorskip("polars").from_pandas(frame)


def as_arrow(frame):
    return pytest.importorskip("pyarrow").Table.from_pandas(frame)


FORMS = {
    "duplicate index": lambda d: d.set_axis(d.index % 7),
    "multiindex": lambda d: d.set_index(["kind", "v"], drop=False),
    "groups in the index": lambda d: d.set_index("g"),
    "text groups": lambda d: d.assign(g="駅" + d.g.astype(str)),
    "date groups": lambda d: d.assign(g=pd.Timestamp("2020") + pd.to_timedelta(d.g, "D")),
    "unused categories": lambda d: d.assign(
        g=pd.Categorical(d.g, range(-3, 30)), kind=pd.Categorical(d.kind, list("_abcd"))
    ),
    "huge ids": lambda d: d.assign(g=d.g + 2**62),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: pytest.importorskip("pyarrow") and d.convert_dtypes(dtype_backend="pyarrow"),
    "small types": lambda d: d.astype(
        {"v": "int8", "x": "float32", "y": "float32", "flag": bool, "g": "uint8", "kind": "string"}
    ),
    "objects": lambda d: d.astype(object).assign(x=[decimal.Decimal(x) for x in d.x]),
    "polars": as_polars,
    "pyarrow": as_arrow,
    "dict": lambda d: d.to_dict("list"),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_frame(form, model):
    formula, gappy = (
        "y ~ x + kind + I(v**2) + I(flag + flag)",
        CLEAN.assign(x=CLEAN.x.mask(CLEAN.index == 5)),
    )
    data = FORMS[form](gappy)
    expected, found = fit(gappy.dropna(), formula, model), fit(data, formula, model)
    assert found.model.exog_names == expected.model.exog_names
    assert_same(found, expected)
    assert_allclose(found.predict(data), expected.predict(gappy), atol=2e-3)


@pytest.mark.filterwarnings("ignore:The dirichlet covariates")  # the rows are given other groups
def test_several_columns_as_groups_and_subsets():
    data = CLEAN.assign(a=CLEAN.g // 5, b=(CLEAN.g % 5).astype(str))
    found, expected = fit(data, groups=["a", "b"]), fit(CLEAN)
    assert_allclose(found.posterior_pi.loc[(1, "2")], expected.posterior_pi.loc[7])
    assert_allclose(
        found.predict(data[::-1].assign(a=data.a * 2)),
        expected.predict(CLEAN[::-1].assign(g=CLEAN.g + CLEAN.g // 5 * 5)),
    )
    part = fit(CLEAN[CLEAN.kind != "a"])
    for subset in (
        CLEAN.kind != "a",
        (CLEAN.kind != "a").to_numpy(),
        CLEAN.index[CLEAN.kind != "a"],
        (CLEAN.kind != "a")[::-1],
    ):
        assert fit(CLEAN, subset=subset, groups=CLEAN.g.to_numpy()).params.equals(part.params)


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("my x", "`my x`"),
        ("my x", "Q('my x')"),
        ("my x", "I(`my x` * 1)"),
        ("a.b", "a.b"),
        ("a.b", "center(a.b)"),
        ("容積率", "容積率"),
        ("面積ｍ２", "center(面積ｍ２)"),
        ("scale", "scale(scale)"),
        ("C", "C"),
        ("a|b", "`a|b`"),
    ],
)
def test_awkward_names(name, term):
    data = CLEAN.rename(columns={"x": name})
    found = fit(data, f"y ~ {term} + C(kind)", RandomIntercept)
    assert_allclose(
        found.predict(data[:9]), fit(CLEAN, model=RandomIntercept).fittedvalues[:9], atol=1e-5
    )


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_the_callers_names(engine):
    def twice(values):
        return 2 * values

    power, outside = 3, CLEAN.z[::-1]  # noqa: F841
    found = fit(CLEAN, "y ~ twice(x) + I(x**power) + outside", engine=engine)
    assert_same(found, fit(CLEAN, "y ~ x + I(x**3) + z"))
    assert_allclose(found.predict(CLEAN[:3].assign(outside=CLEAN.z)), found.fittedvalues[:3])
    assert_same(fit(CLEAN, "y ~ f(x) + kind", eval_env={"f": twice}), fit(CLEAN))
    with pytest.raises(ValueError, match="'recipe' in"):
        fit(CLEAN, "y ~ I(x + recipe)", engine=engine)


@pytest.mark.parametrize(
    ("engine", "terms"),
    [
        ("formulaic", "scale(x) + poly(z, 2) + C(kind, contr.sum)"),
        ("formulaic", "bs(x, df=4) + kind:center(z)"),
        ("formulaic", "0 + kind + cr(x, df=3, constraints='center')"),
        ("formulaic", "C(kind, levels=['c', 'a', 'b']) * x"),
        ("patsy", "standardize(x) + C(kind, Treatment('b'))"),
        ("patsy", "bs(x, df=4) + kind:center(z)"),
        ("patsy", "cr(x, df=3, constraints='center') + C(flag, Sum)"),
    ],
)
def test_designs_are_the_engines_own_and_keep_their_state(engine, terms):
    import formulaic
    import patsy

    found = fit(CLEAN, f"y ~ {terms}", RandomIntercept, engine=engine)
    own = (
        formulaic.model_matrix(terms, CLEAN)
        if engine == "formulaic"
        else patsy.dmatrix(terms, CLEAN, return_type="dataframe")
    )
    assert found.model.exog_names == list(own.columns)
    assert_allclose(found.model.exog, own, atol=1e-12)
    assert_allclose(found.predict(CLEAN.iloc[[7]]), found.fittedvalues.iloc[[7]])


@pytest.mark.parametrize(
    "term", ["I(x - x.mean())", "I(v - v.min())", "I(v > np.median(v))", "scale(x / x.std())"]
)
def test_a_statistic_of_the_fits_rows_is_kept(term):
    found = fit(CLEAN, f"y ~ {term}", RandomIntercept)
    assert_allclose(found.predict(CLEAN[CLEAN.v > 100]), found.fittedvalues[CLEAN.v > 100])


def from_least(values):
    return values - values.min()


@pytest.mark.parametrize("term", ["from_least(v)", "x.rank()", "x.groupby(g).transform('mean')"])
def test_other_uses_of_all_rows_warn_at_predict(term):
    found = fit(CLEAN, f"y ~ {term}", RandomIntercept)
    with pytest.warns(DataWarning, match="depends on the other rows"):
        found.predict(CLEAN[:5])


def test_a_formula_may_fill_gaps():
    data = CLEAN.assign(x=CLEAN.x.mask(CLEAN.v < 30))
    found = fit(data, "y ~ x.fillna(x.mean()) + x.isna()", RandomIntercept)
    filled = data.assign(a=data.x.fillna(data.x.mean()), b=data.x.isna())
    assert_same(found, fit(filled, "y ~ a + b", RandomIntercept))
    assert_allclose(found.predict(data[:15]), found.fittedvalues[:15])


def test_new_rows_get_the_fits_types():
    data = CLEAN.assign(kind=pd.Categorical(CLEAN.kind, list("cab"), True), flag=CLEAN.flag > 0)
    found = fit(data, "y ~ I(kind >= 'a') + I(~flag) + kind.cat.codes:x", RandomIntercept)
    assert_allclose(found.predict(CLEAN), found.fittedvalues)


def test_groups_made_from_a_column_are_not_that_column():
    found = fit(CLEAN, model=RandomIntercept, groups=CLEAN.g // 2)
    with pytest.raises(ValueError, match="pass groups="):
        found.predict(CLEAN)
    assert_allclose(found.predict(CLEAN, groups=CLEAN.g // 2), found.fittedvalues)
    assert len(fit(CLEAN, model=RandomIntercept, groups=CLEAN.g).predict(CLEAN)) == 400


def test_array_models_match_pandas_inputs_by_label():
    x, w = CLEAN[["x"]].assign(const=1.0), CLEAN[["w"]].assign(const=1.0)
    found = LatentMixture(CLEAN.y, x, CLEAN.g, exog_dirichlet=w, n_components=2).fit()
    given = {"endog": CLEAN.y, "groups": CLEAN.g}
    for covariates in (w[["const", "w"]], w.groupby(CLEAN.g).first()):
        assert found.apply(x[::-1], exog_dirichlet=covariates, **given).llf == pytest.approx(
            found.llf
        )
    with pytest.raises(ValueError, match="0/1 mask"):
        fit(CLEAN.set_index("g"), subset=CLEAN.flag.to_numpy())


def test_common_terms_are_coded_with_the_others():
    for formula in ("y ~ x", "y ~ x + kind"):
        assert fit(CLEAN, formula, common="~ kind").model.param_names[6:8] == [
            "common.kind[T.b]",
            "common.kind[T.c]",
        ]
    assert "common.Intercept" in fit(CLEAN, "y ~ x", common="~ 1").params
