"""The user's names: in constraints, options, parameters, comparisons, plots and tables."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import clustered
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.iolib.summary2 import summary_col

from lmmformula import DataWarning, GlobalMixture, LocalMixture, RandomIntercept, compare
from lmmformula._messages import suggest


def intercept(formula, data):
    return RandomIntercept.from_formula(formula, data, groups="g").fit()


@pytest.fixture(scope="module")
def fit():
    return intercept("y ~ x + z", clustered())


def test_labelled_constraints_and_covariances_are_read_by_label(fit):
    p, v = fit.params, fit.cov_params()
    r = pd.DataFrame([[1.0, 0.0], [2.0, -1.0]], ["one", "two"], ["z", "x"])
    effect, inner = r @ p[r.columns], r @ v.loc[r.columns, r.columns] @ r.T
    q = pd.Series({"two": 0.5, "one": 0.7})
    gap = (effect - q).to_numpy()
    wald = gap @ np.linalg.solve(inner, gap)
    full, mixed = r.reindex(columns=p.index[::-1], fill_value=0), v.iloc[::-1, [2, 0, 1, 4, 3]]
    for matrix in (r, full, [r.loc["one"], r.loc["two"]], r.to_dict("records")):
        assert_allclose(fit.t_test(matrix).effect, effect)
        assert_allclose(fit.wald_test((matrix, [0.7, 0.5])).statistic, wald)
        assert_allclose(fit.cov_params(matrix), inner)
        assert_allclose(fit.cov_params(matrix, cov_p=2 * mixed), 2 * inner)
    assert_allclose(fit.f_test((r, q), cov_p=mixed).fvalue, wald / 2)
    assert_allclose(fit.wald_test((r, q), cov_p=v.loc[["z", "x"], ["z", "x"]]).statistic, wald)
    inverse = pd.DataFrame(np.linalg.inv(inner), r.index, r.index).iloc[::-1, ::-1]
    assert_allclose(fit.wald_test((r, q), invcov=inverse).statistic, wald)
    assert_allclose(fit.cov_params({"z": 1}, other=pd.Series({"x": 1})), v.loc["z", "x"])
    assert_allclose(fit.cov_params(column=["z", "x"], cov_p=mixed), v.loc[r.columns, r.columns])
    assert_allclose(fit.cov_params(column="z"), v.loc["z", "z"])
    table = fit.wald_test_terms(extra_constraints=[("both", (r, q))]).table
    assert_allclose(table.loc["both", "statistic"], wald)
    polars = pytest.importorskip("polars")
    assert_allclose(fit.t_test(polars.DataFrame(full.to_dict("list"))).effect, effect)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"r_matrix": (pd.Series({"sigm": 1}), 0)}, "r_matrix has the label 'sigm'.*'sigma'"),
        ({"r_matrix": pd.Series([1, 2], ["x", "x"])}, "'x' twice"),
        ({"r_matrix": pd.DataFrame([{"x": 1}, {"z": 1}])}, "Write 0"),
        ({"r_matrix": [1, 0]}, "each of the 5 parameters"),
        ({"r_matrix": "x", "cov_p": np.eye(6)}, "cov_p must have"),
        ({"r_matrix": (pd.DataFrame({"x": 1}, ["a"]), pd.Series({"b": 0}))}, "q is labelled 'b'"),
    ],
)
def test_labels_that_do_not_fit_are_refused(fit, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit.t_test(**arguments)


def test_exog_is_another_name_for_newdata(fit):
    new = clustered(1)[:4]
    for method, first in [
        (fit.predict, ()),
        (fit.log_score, ()),
        (fit.predict_density, (0.5,)),
        (fit.predict_cdf, (0.5,)),
        (fit.predict_quantile, (0.5,)),
        (fit.model.predict_density, (0.5,)),
    ]:
        assert method(*first, exog=new).equals(method(*first, new))
    held = {"uncertainty": "parameters"}
    assert fit.get_prediction(exog=new, **held).se_mean.equals(
        fit.get_prediction(new, **held).se_mean
    )
    assert fit.predict(exog=None).equals(fit.predict())
    with pytest.raises(TypeError, match="only one"):
        fit.predict(new, exog=new)


def test_a_column_keeps_a_name_that_a_parameter_has(fit, data):
    clash = intercept("y ~ sigma + sigma_", data.assign(sigma=data.x, sigma_=data.z))
    assert list(clash.params.index) == ["Intercept", "sigma", "sigma_", "sigma__", "sigma_group"]
    assert clash.model.param_names == list(clash.params.index) and "'sigma__'" in clash.notes[0]
    assert_allclose(clash.t_test("sigma = 0").tvalue, fit.tvalues["x"])
    local = LocalMixture.from_formula(
        "y ~ weight", clustered(m=2, n=30).eval("weight = x"), groups="g", n_components=1
    ).fit()
    assert list(local.params) == ["Intercept", "weight", "sigma", "weight_"]


@pytest.mark.parametrize("asked", ["Robust", "robuts", "HC1", "sandwich"])
def test_robust_errors_are_pointed_to(data, asked):
    with pytest.raises(ValueError, match=r"(Did you mean|sandwich standard errors use) 'robust'"):
        GlobalMixture.from_formula("y ~ x", data, n_components=1).fit(cov_type=asked)


def test_no_suggestion_is_the_opposite():
    assert suggest("employed", ["unemployed"]) == suggest("non_white", ["white"]) == ""
    assert "'nonrobust'" in suggest("non-robust", ["nonrobust", "cluster"])
    assert "'north'" in suggest("orth", ["north"])


def without_data(results):
    results.remove_data()
    return pickle.loads(pickle.dumps(results))


@pytest.mark.parametrize("then", [lambda results: results, without_data])
@pytest.mark.parametrize("response", ["y", "hit"])
def test_compare_knows_the_rows(data, response, then):
    data["hit"] = (data.x + data.w > 0) * 1.0
    twins = data.index[data.hit == data.hit[0]][:2]
    data.loc[twins[0], "x"] = data.loc[twins[1], "z"] = np.nan
    first = then(intercept(f"{response} ~ x", data))
    rows = data.dropna(subset="x")
    shuffled = rows.sample(frac=1, random_state=0)
    for formula, same in [
        ("1", rows.reset_index(drop=True)),
        ("1", shuffled),
        ("x", shuffled.reset_index(drop=True)),
        ("z", shuffled.fillna({"z": 0}).reset_index(drop=True)),
        ("1", shuffled.reset_index(drop=True)),
    ]:
        table = compare({"a": first, "b": then(intercept(f"{response} ~ {formula}", same))})
        assert table["nobs"].tolist() == [319, 319]
    for other in (intercept(f"{response} ~ z", data), intercept(f"{response} ~ 1", data[:-1])):
        with pytest.warns(DataWarning, match="'a' and 'b' were fitted to different rows"):
            compare({"a": first, "b": then(other)})


@pytest.mark.parametrize(("terms", "renumber"), [("1", False), ("x", True)])
def test_compare_tells_apart_halves_with_the_same_counts(data, terms, renumber):
    data["hit"] = data.g % 2.0
    halves = data[::2], data[1::2][::-1]
    fits = {
        name: GlobalMixture.from_formula(
            f"hit ~ {terms}",
            half.reset_index(drop=True) if renumber else half,
            family="binomial",
            n_components=1,
        ).fit(n_jobs=1)
        for name, half in zip("ab", halves, strict=True)
    }
    with pytest.warns(DataWarning, match="fitted to different rows"):
        compare(fits)


def test_legends_show_every_label_as_it_is(data):
    plt = pytest.importorskip("matplotlib.pyplot")
    names = ["_other", "$1 to $2", "_3"]
    fit = intercept("y ~ x", data.assign(g=data.g.astype(str).replace(["0", "1", "2"], names)))
    figure, axes = plt.subplots(2)
    fit.plot_density(names, ax=axes)
    texts = [text for axis in axes for text in axis.get_legend().get_texts()]
    assert {f"{name} (n = 8)" for name in names} <= {text.get_text() for text in texts}
    assert not any(text.get_parse_math() for text in texts)
    other = fit.plot_density(names, others={"_rival": fit})
    shown = [text.get_text() for text in other.legends[0].get_texts()]
    assert shown == ["group", "marginal model", "_rival", "data"]
    plt.close(figure)
    plt.close(other)


def test_html_shows_every_label_as_it_is(data):
    label = r"$ per $ \(<b>"
    guarded = r"<span>$</span> per <span>$</span> <span>\</span>(&lt;b&gt;"
    summary = intercept("y ~ x", data).summary(title=label)
    summary.add_extra_txt([label])
    assert summary.as_html().count(guarded) == 2
    fit = intercept("`$ per $` ~ x", data.assign(**{"$ per $": data.y}))
    assert "$ per $" not in fit.get_margeff().summary().as_html() + fit.summary().as_html()


def test_table_packages_without_data_and_with_a_local_mixture(data):
    maketables = pytest.importorskip("maketables")
    stargazer = pytest.importorskip("stargazer.stargazer")
    packages = [
        lambda fit: summary_col([fit]).as_text(),
        lambda fit: stargazer.Stargazer([fit]).render_html(),
        lambda fit: maketables.ETable([fit]).df.to_string(),
    ]
    slim = without_data(intercept("y ~ x", data))
    local = LocalMixture.from_formula("y ~ x", clustered(m=2, n=30), groups="g", n_components=1)
    local = local.fit()
    for table in packages:
        assert str(slim.params["x"])[:4] in table(slim)
        with pytest.raises((AttributeError, TypeError), match=r"LocalMixture .* no standard err"):
            table(local)
    assert slim.resid is None and not hasattr(local, "bse")


@pytest.mark.parametrize(
    ("owner", "name"), [(ResultsWrapper, "self._results"), (LikelihoodModelResults, "self._use_t")]
)
def test_statsmodels_private_names_have_not_moved(owner, name):
    assert name in inspect.getsource(owner), (
        f"statsmodels' {owner.__name__} no longer has {name}: see results/statsmodels_bases.py"
    )
