"""A term means what was written: at the fit, on new rows, and in a test."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import ROOT, clustered
from numpy.testing import assert_allclose
from scipy import stats

from lmmformula import DataWarning, GlobalMixture, load

D = clustered(m=12, n=10).assign(
    m=lambda d: d.x.mask(d.index % 9 == 4),
    date=lambda d: pd.Timestamp("2020") + pd.to_timedelta((99 * d.x).round(), "D"),
    flag=lambda d: d.z > 0,
    time=np.random.default_rng(0).permutation(120),
)
HOLED = D.assign(y=D.y.mask(D.index % 7 == 0))


def winsorised(values):
    return values.clip(*values.quantile([0.01, 0.99]))


def previous(values, time):
    return values.loc[time.sort_values().index].shift().reindex(values.index)


def model_of(formula, data=D, **options):
    return GlobalMixture.from_formula(formula, data, n_components=1, **options)


def fit(formula, data=D, **options):
    return model_of(formula, data, **options).fit(n_jobs=1)


def by_pandas(term, data):
    names = {"I": lambda v: v, "center": lambda v: v - v.mean(), "lag": pd.Series.shift}
    value = eval(term, {"np": np, "pd": pd, "previous": previous, **names, **dict(data.items())})
    return pd.Series(value, data.index).astype(float)


@pytest.mark.parametrize(
    "term",
    [
        "x.rolling(3, center=True).mean()",
        "x.rolling(3, center=True, min_periods=1).mean()",
        "m.interpolate()",
        "I(x.loc[time.sort_values().index].cumsum())",
        "previous(x, time)",
        "I((x - x.groupby(g).shift()).fillna(0))",
        "I((x - x.shift()).rolling(2).mean())",
        "np.log(x.shift() + 9).diff()",
        "lag(center(m))",
        "I(x.diff() / x.diff().std())",
        "x.diff().clip(*x.diff().quantile([0.1, 0.9]))",
        "np.nan_to_num(x.diff())",
        "np.append(np.nan, np.diff(x))",
        "np.arange(len(x))",
        "m.fillna(0).rank()",
        "m.fillna(m.groupby(g).transform('mean'))",
        "I(pd.factorize(kind)[0])",
    ],
)
def test_lags_read_the_rows_that_are_dropped_and_warn_on_other_rows(term):
    results = fit(f"y ~ {term}", HOLED)
    expected = by_pandas(term, HOLED)[HOLED.y.notna()].dropna()
    assert results.fittedvalues.index.equals(expected.index)
    assert_allclose(results.model.exog[:, 1], expected)
    for each in (results, pickle.loads(pickle.dumps(results))):
        assert_allclose(each.predict(HOLED)[expected.index], results.fittedvalues)
        with pytest.warns(DataWarning, match="depends on the other rows"):
            each.predict(HOLED[50:60])


@pytest.mark.parametrize(
    "term",
    [
        "I((date - date.min()).dt.days)",
        "x.clip(*x.quantile([0.05, 0.95]))",
        "pd.qcut(x, 3, labels=False)",
        "pd.cut(x, 3, labels=False)",
        "np.digitize(x, np.quantile(x, [0.3, 0.6]))",
        "I(x / x.diff().std())",
        "I(x - x.iloc[0])",
        "I(m.fillna(0) - m.fillna(0).mean())",
        "np.where(m.isna(), m.median(), m)",
        "np.polyval(np.polyfit(x, z, 2), x)",
    ],
)
def test_a_statistic_of_any_kind_is_kept(term):
    results, new = fit(f"y ~ {term}"), D[D.x > 0].sort_values("kind")[::5]
    assert_allclose(results.model.exog[:, 1], by_pandas(term, D))
    for each in (results, pickle.loads(pickle.dumps(results))):
        assert_allclose(each.predict(new), results.fittedvalues[new.index])


def test_bins_and_statistics_of_transforms_are_kept():
    results = fit("y ~ pd.qcut(x, 3) + I(center(z) / center(z).std())")
    assert_allclose(results.model.exog[:, 3], (D.z - D.z.mean()) / D.z.std(ddof=0))
    assert_allclose(results.model.exog[:, 1:3], pd.get_dummies(pd.qcut(D.x, 3)).iloc[:, 1:])
    top = D.nlargest(2, "x")
    assert_allclose(results.predict(top.assign(x=1e6)), results.fittedvalues[top.index])


@pytest.mark.parametrize("bins", ["[-9, 0, 9]", "bins=np.array([-9, 0, 9]), labels=False"])
def test_a_value_past_the_users_own_edges_joins_no_bin(bins):
    results, top = fit(f"y ~ pd.cut(x, {bins})"), D.nlargest(2, "x")
    assert_allclose(results.predict(top.assign(x=8.9)), results.fittedvalues[top.index])
    with pytest.raises(ValueError, match=r"NaN in 1 of 2 rows.*range of 'x'"):
        results.predict(top.assign(x=[8.9, 9.1]))


@pytest.mark.parametrize("means", ["x.groupby(g).mean()", "x.groupby(g).mean().to_dict()"])
def test_a_statistic_by_group_is_computed_for_a_new_group(means):
    results, new = fit(f"y ~ g.map({means})"), D[:3].assign(g=99)
    intercept, slope = results.params.iloc[:2]
    with pytest.warns(DataWarning, match="depends on the other rows"):
        assert_allclose(results.predict(new), intercept + slope * new.x.mean())
    with pytest.warns(DataWarning, match="depends on the other rows"):
        assert results.get_margeff().margeff.to_dict() == pytest.approx({"x": slope})


def test_a_function_that_changes_only_a_few_rows_is_found():
    results = fit("y ~ winsorised(x)", clustered(m=200, n=10))
    with pytest.warns(DataWarning, match=r"'winsorised\(x\)' depends on the other rows"):
        results.predict(D)


def test_a_missing_value_does_not_spoil_a_statistic():
    model = model_of("y ~ stats.zscore(m) + np.clip(m, *np.quantile(m, [0.1, 0.9]))")
    m = D.m.dropna()
    assert_allclose(model.exog[:, 1:], np.c_[stats.zscore(m), m.clip(*m.quantile([0.1, 0.9]))])


def test_the_check_evaluates_all_rows_a_few_times_only():
    sizes = []

    def counted(values):
        sizes.append(len(values))
        return values

    model_of("y ~ counted(x)", clustered(m=1000, n=20), eval_env={"counted": counted})
    assert sum(sizes) < 7 * 20_000


BOOL_TERMS = [
    "flag/x",
    "flag:x",
    "0 + flag + x",
    "I(x > 0):x",
    "flag/kind + flag:upper",
    "kind:flag",
    "flag:kind",
    "0 + kind:flag",
    "x + kind:flag:x",
    "kind:flag:upper",
    "0 + flag:upper + kind:upper",
]


@pytest.mark.parametrize("terms", BOOL_TERMS)
def test_a_bool_is_a_factor_with_patsy_and_warned_of_with_formulaic(terms):
    results, expected = fit(f"y ~ {terms}", engine="patsy"), smf.ols(f"y ~ {terms}", D).fit()
    assert_allclose(results.fittedvalues, expected.fittedvalues, atol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(D[:1]), results.fittedvalues[:1])
    with pytest.warns(DataWarning, match=r"as 0 and 1.* Write C\("):
        as_number = model_of(f"y ~ {terms}")
    assert set(as_number.exog_names) < set(results.model.exog_names)
    for name, column in zip(as_number.exog_names, as_number.exog.T, strict=True):
        assert_allclose(results.model.exog[:, results.model.exog_names.index(name)], column)


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_a_bool_is_a_number_where_the_model_is_the_same(engine):
    names = model_of("y ~ x * flag", engine=engine).exog_names
    assert names == ["Intercept", "x", "flag", "x:flag"]
    assert model_of("y ~ 0 + flag + kind", engine=engine).exog.shape[1] == 4


def test_an_empty_cell_of_a_bool_and_a_factor_is_named():
    with pytest.raises(ValueError, match=r"'kind\[T.b\]:flag\[False\]' is constant"):
        model_of("y ~ kind:flag", D[(D.kind != "b") | D.flag], engine="patsy")


def test_the_effect_of_a_bool_that_is_a_factor():
    results = fit("y ~ flag/x", engine="patsy")
    expected = (results.predict(D.assign(flag=True)) - results.predict(D.assign(flag=False))).mean()
    assert results.get_margeff().margeff["flag[T.True]"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("engine", "left", "success"),
    [
        ("formulaic", "o", "yes"),
        ("formulaic", "C(o, Treatment('yes'))", "no"),
        ("formulaic", "C(o, contr.treatment(base='no'))", "yes"),
        ("formulaic", "C(o, levels=['yes', 'no'])", "no"),
        ("patsy", "C(o, Treatment(reference='yes'))", "no"),
        ("patsy", "C(o, Treatment(1))", "no"),
    ],
)
def test_the_reference_level_of_a_response_is_the_failure(engine, left, success):
    data = D.assign(o=np.where(D.upper, "yes", "no"))
    results = fit(f"{left} ~ w", data, family="binomial", engine=engine)
    assert_allclose(results.model.endog, data.o == success)
    assert results.log_score(data).sum() == pytest.approx(results.llf)
    assert f"= {success!r}" in " ".join(results.notes)


def test_exp10_is_a_power_of_ten():
    assert_allclose(model_of("y ~ exp10(x)").exog[:, 1], 10**D.x)


@pytest.mark.parametrize(
    ("engine", "term", "column"),
    [
        ("formulaic", "I(x**2)", ""),
        ("formulaic", "{x*.5}", ""),
        ("formulaic", "`my x`", ""),
        ("formulaic", 'C(kind,Treatment("b"))', "[T.c]"),
        ("formulaic", "z : np.where(x>1e-3,1,0)", ""),
        ("patsy", "I( x**2 )", ""),
        ("patsy", "C(g%2)", "[T.1]"),
    ],
)
def test_a_term_is_tested_as_it_was_spelt(engine, term, column):
    results = fit(f"y ~ {term}", D.assign(**{"my x": D.x}), engine=engine)
    test = results.t_test(f"2*comp1.{term}{column} - comp1.Intercept = 1e-3")
    assert test.effect[0] == pytest.approx(2 * results.params.iloc[-2] - results.params.iloc[0])
    with pytest.raises(ValueError, match=r"'comp1.I\(x\*\*3\)' is not a parameter"):
        results.t_test("comp1.I(x**3) = 0")


@pytest.mark.parametrize(
    ("engine", "terms"),
    [
        ("formulaic", "kind + x"),
        ("formulaic", "0 + kind + x"),
        ("formulaic", "C(kind,contr.sum) + x"),
        ("patsy", "C(kind, Treatment('b')) + x"),
        ("patsy", "0 + C(kind, Helmert) + x"),
    ],
)
def test_pairwise_tests_need_no_data(engine, terms):
    results = fit(f"y ~ {terms}", engine=engine)
    a, b, c = results.predict({"kind": ["a", "b", "c"], "x": 0.0})
    results.remove_data()
    term = terms.removeprefix("0 + ").removesuffix(" + x")
    frame = pickle.loads(pickle.dumps(results)).t_test_pairwise(f"comp1.{term}").result_frame
    assert_allclose(frame.coef[["b-a", "c-a", "c-b"]], [b - a, c - a, c - b])


@pytest.mark.parametrize(
    ("engine", "terms"),
    [
        ("formulaic", "bs(x, df=1000)"),
        ("formulaic", "poly(x, 100000)"),
        ("formulaic", "bs(x, df=300) + bs(z, df=300)"),
        ("formulaic", "np.vander(x, 900)"),
        ("patsy", "cr(x, 100000)"),
        ("patsy", "te(cr(x, df=30), cr(z, df=30))"),
    ],
)
def test_a_wide_transform_is_refused_before_it_allocates(engine, terms):
    data = pd.DataFrame(np.random.default_rng(0).random((20_000, 3)), columns=["y", "x", "z"])
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limits are 500 columns"):
            model_of(f"y ~ {terms}", data, engine=engine)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_format_1_has_pairwise_tests_without_its_data():
    whole = load(ROOT / "tests" / "saved" / "latent-1.lmm")
    slim = pickle.loads((ROOT / "tests" / "saved" / "latent-1-without-data.pickle").read_bytes())
    b, c = whole.params[["comp1.C(kind)[T.b]", "comp1.C(kind)[T.c]"]]
    assert_allclose(slim.t_test_pairwise("comp1.C(kind)").result_frame.coef, [b, c, c - b])


def test_format_1_keeps_the_terms_that_its_coefficients_belong_to():
    """The file was written by the first release, which read each of these terms in another way."""
    results = load(ROOT / "tests" / "saved" / "terms-1.lmm")
    new = D.assign(dose=np.resize(np.float32([0, 0.1, 0.2]), len(D))).set_index("g")
    columns = {
        "Intercept": 1,
        "exp10(w)": new.w**10,
        "I(dose > 0.1)": new.dose > 0.05,
        "z.groupby(level=0).cumsum()": new.z,
        "x.shift()": new.x.shift(),
        "flag:x": new.flag * new.x,
    }
    expected = sum(results.params[f"comp1.{name}"] * column for name, column in columns.items())
    assert_allclose(results.predict(new), expected)
