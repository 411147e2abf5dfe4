"""Effects and predictions follow trials, bounds, reference levels and the levels' own numbers."""

import numpy as np
import pandas as pd
import pytest
from helpers import clustered
from numpy.testing import assert_allclose
from scipy import special, stats

from lmmformula import Component, GlobalMixture, RandomIntercept, load
from lmmformula.design.recipe import Recipe
from lmmformula.families import Censored, Truncated
from lmmformula.families.scales import interval_within

RNG, N = np.random.default_rng(0), 300
D = pd.DataFrame(
    {
        "x": RNG.normal(size=N),
        "b": RNG.uniform(1, 4, N),
        "kind": RNG.choice(list("abc"), N),
        "flag": RNG.random(N) < 0.4,
        "n": RNG.integers(4, 12, N),
    }
)
D["y"] = np.minimum(1 + 0.5 * D.x + 0.3 * D.b + RNG.normal(size=N), D.b)
D["t"] = D.b + RNG.lognormal(0.3 * D.x, 0.5)
D["s"] = RNG.binomial(D.n, special.expit(D.x))
D["grade"] = np.digitize(D.x + RNG.logistic(size=N), [-1, 0, 1])


def fit(formula, data=D, family="gaussian", n_components=1, **options):
    options |= {"family": family, "n_components": n_components}
    return GlobalMixture.from_formula(formula, data, **options).fit(n_jobs=1)


@pytest.fixture(scope="module")
def grouped_and_single():
    cells = D.assign(n=np.where(D.x > 0.5, 9, 1) * (D.n - 4), k=1 + D.index % 3)  # some are empty
    cells["s"] = np.random.default_rng(1).binomial(cells.n, special.expit(D.x - 0.3 * D.b))
    people = pd.concat(
        [cells.assign(y=1, k=cells.k * cells.s), cells.assign(y=0, k=cells.k * (cells.n - cells.s))]
    )
    terms = "x * kind + np.log(b) + flag"
    return (
        fit(f"s + I(n - s) ~ {terms}", cells, "binomial", freq_weights="k"),
        fit(f"y ~ {terms}", people, "binomial", freq_weights="k"),
    )


@pytest.mark.parametrize("method", ["dydx", "eyex"])
@pytest.mark.parametrize("at", ["overall", "mean", "median"])
def test_grouped_rows_have_the_effects_of_one_row_a_person(grouped_and_single, at, method):
    grouped, single = (each.get_margeff(at, method) for each in grouped_and_single)
    assert_allclose(grouped.margeff, single.margeff, rtol=1e-4, atol=1e-6)
    assert_allclose(grouped.margeff_se, single.margeff_se, rtol=1e-3)


def test_shares_count_rows_by_their_trials():
    rng = np.random.default_rng(2)
    data = D.assign(n=np.where(D.x > 0, 60, 10))
    high = rng.random(N) < special.expit(D.x)
    data["s"] = rng.binomial(data.n, np.where(high, 0.8, 0.2))
    results = fit("s + I(n - s) ~ 1", data, "binomial", 2, concomitant="~ x")
    expected = np.average(results.prior_pi, axis=0, weights=data.n)
    assert_allclose(results.component_shares().estimate, expected)


@pytest.fixture(scope="module", params=["censored", "truncated"])
def bounded(request):
    if request.param == "censored":
        return fit("y ~ x + b", D, Censored("gaussian", upper="b")), {"observed": True}
    return fit("t ~ x + np.log(b)", D, Truncated("lognormal", lower="b")), {}


def slope(predict, rows, name):
    up, down = (predict(rows.assign(**{name: rows[name] + h})) for h in (1e-5, -1e-5))
    return np.ravel(up - down) / 2e-5


def test_a_bound_goes_with_its_column(bounded):
    results, options = bounded
    centre = D[["x", "b"]].mean().to_frame().T
    for where, rows in [
        ({}, D),
        ({"atexog": {"b": 2.5}}, D.assign(b=2.5)),
        ({"at": "mean"}, centre),
    ]:
        expected = [slope(lambda r: results.predict(r, **options), rows, name) for name in "xb"]
        found = results.get_margeff(**where, **options).margeff
        assert_allclose(found, np.mean(expected, axis=1), rtol=1e-5)
        found = results.get_margeff(method="dyex", **where, **options).margeff["b"]
        assert found == pytest.approx(np.mean(expected[1] * rows.b), rel=1e-5)
    expected = slope(lambda r: results.predict_quantile(0.6, r, **options), D, "b").mean()
    found = results.get_margeff(quantile=0.6, **options).margeff["b"]
    assert found == pytest.approx(expected, rel=1e-3)


def test_a_bound_that_is_in_no_term_can_be_held():
    results = fit("t ~ x", D, Truncated("lognormal", lower="b", upper=50))
    rows, grid = D.assign(b=3.0), np.array([2.0, 4.0, 6.0])
    found = results.get_margeff(atexog={"b": 3}).margeff["x"]
    assert found == pytest.approx(slope(results.predict, rows, "x").mean(), rel=1e-5)
    (line,) = results.plot_density(y=grid, at={"b": 3}).axes[0].lines
    assert_allclose(line.get_ydata(), results.predict_density(grid, rows).mean())
    with pytest.raises(ValueError, match=r"atexog.*lower='b' would not be below upper=50"):
        results.get_margeff(atexog={"b": 60})


def test_a_bound_that_apply_was_given_stays(bounded):
    results, options = bounded
    given = {"upper": 5.0} if options else {"truncated_lower": 0.5}
    expected = slope(lambda r: results.predict(r, **given, **options), D.assign(b=2.0), "b").mean()
    found = results.apply(D, **given).get_margeff(atexog={"b": 2}, **options).margeff["b"]
    assert found == pytest.approx(expected, rel=1e-5)


def test_trials_go_with_their_column():
    results = fit("s + I(n - s) ~ x + n", D[D.s > 0], Truncated("binomial", lower=0))
    rows = D[D.s > 0].assign(n=3)
    slopes = slope(lambda r: results.predict(r, trials=3), rows, "x") / 3
    effects = results.get_margeff(atexog={"n": 3})
    assert effects.margeff["x"] == pytest.approx(np.average(slopes, weights=D.n[D.s > 0]), rel=1e-5)
    assert "'n' also sets" in effects.notes[0]
    (line,) = results.plot_density(y=np.arange(6), at={"n": 3}).axes[0].lines
    assert line.get_ydata()[1:4].sum() == pytest.approx(1)


def test_an_exposure_that_is_a_regressor_is_said_to_be_fixed():
    results = fit("s ~ b", D, "poisson", exposure="b")
    effects = results.get_margeff()
    assert effects.margeff["b"] == pytest.approx(results.params.iloc[1] * D.s.mean(), rel=1e-5)
    assert "held fixed there" in effects.notes[0]


@pytest.mark.parametrize(
    ("engine", "term", "names"),
    [
        ("patsy", "C(kind, Treatment('b'))", "ac"),
        ("patsy", "C(kind, Treatment(2))", "ab"),
        ("patsy", "C(kind, levels=['c', 'b', 'a'])", "ba"),
        ("patsy", "C(flag, Treatment(True))", [False]),
        ("formulaic", "C(kind, contr.treatment(base='c'))", "ab"),
        ("formulaic", "C(kind, contr.SAS)", "ab"),
        ("formulaic", "C(kind, levels=['b', 'c', 'a'])", "ca"),
        ("formulaic", "C(kind.str.upper(), Treatment('B'))", "ac"),
        ("formulaic", "C(kind, Treatment(kind.max()))", "ab"),
        ("formulaic", "C(x > 0, Treatment(True))", [False]),
        ("formulaic", "C(n // 4, Treatment(2))", [1]),
    ],
)
def test_a_levels_effect_in_a_linear_model_is_its_coefficient(engine, term, names):
    results = fit(f"y ~ {term}", engine=engine)
    effects = results.get_margeff().margeff
    assert [name.rpartition("[T.")[2] for name in effects.index] == [f"{n}]" for n in names]
    assert_allclose(effects, results.params.iloc[1:-1])


def test_a_reference_level_among_the_shared_terms_or_the_weights():
    data, term = clustered(), "~ C(kind, Treatment('c'))"
    for options in ({"common": term}, {"concomitant": term}):
        results = fit("y ~ x", data, n_components=2, **options)
        a, b, c = (results.predict(data.assign(kind=kind)).mean() for kind in "abc")
        found = results.get_margeff().margeff
        assert_allclose(found[["kind[T.a]", "kind[T.b]"]], [a - c, b - c])


@pytest.mark.parametrize(
    ("formula", "family", "options", "low", "high"),
    [
        ("y ~ x", Censored("gaussian", upper="b"), {"observed": True}, -np.inf, 2),
        ("y ~ x", Censored("gaussian", 0, 3), {"observed": True}, 0, 3),
        ("t ~ x", Truncated("gaussian", lower="b"), {}, 2, np.inf),
        ("s ~ x", Truncated("poisson", 0, "top"), {}, 1, 6),
        ("s ~ x", Censored("poisson", upper=5), {"observed": True}, 0, 5),
        ("s + I(n - s) ~ x", Truncated("binomial", lower=0), {"trials": 7}, 1, 7),
        ("s + I(n - s) ~ x", Censored("binomial", 2, 5), {"trials": 7, "observed": True}, 2, 5),
    ],
)
def test_means_and_their_intervals_stay_in_range(formula, family, options, low, high):
    results = fit(formula, D[D.s > 0].assign(top=D.n + 1)[:40], family)
    rows = {"x": np.linspace(-25, 25, 51), "b": 2.0, "top": 7}
    frame = results.get_prediction(rows, **options).summary_frame()
    chain = np.c_[[low] * 51, frame[["mean_ci_lower", "mean", "mean_ci_upper"]], [high] * 51]
    assert (np.diff(chain) >= 0).all()
    width = frame.mean_ci_upper[25] - frame.mean_ci_lower[25]
    assert width == pytest.approx(3.92 * frame.mean_se[25], rel=0.1)


def test_a_point_mass_widens_a_binomials_range():
    data = D.assign(s=np.where(D.index % 3, D.s, 4))[:40]
    results = fit("s + I(n - s) ~ x", data, "binomial", inflate=4)
    found = results.get_prediction({"x": [-9.0, 0, 9]}, trials=4)
    error, mean = found.se_mean / 4, found.predicted_mean / 4
    margin = 1.959964 * error / (mean * (1 - mean))
    assert_allclose(found.conf_int()[1], 4 * special.expit(special.logit(mean) + margin))
    assert results.component_means().iloc[0].tolist() == [4, 0, 4, 4]


def test_a_components_mean_stays_above_its_rows_bounds():
    data = pd.DataFrame({"s": [3, 5, 3, 5, 3, 6], "b": [2, 4] * 3})
    mean, error, low, _ = fit("s ~ 1", data, Truncated("poisson", "b")).component_means().iloc[0]
    assert low == pytest.approx(4 + (mean - 4) * np.exp(-1.959964 * error / (mean - 4)))


def test_a_far_bound_leaves_the_usual_interval():
    found = interval_within(*np.array([[1.0], [0.1], [-np.inf], [1e300]]), 0.05)
    assert_allclose(found[0], stats.norm.interval(0.95, 1.0, 0.1))


@pytest.mark.parametrize("values", [[5, 4, 3, 2], [2, 1, 0, -1], [1.5, 7, 0.5, 3]])
def test_ordered_numbers_keep_their_values(values, tmp_path):
    values, rising = np.array(values), fit("grade ~ x", family="ologit")
    data = D.assign(grade=pd.Categorical(values[D.grade], values, ordered=True))
    fit("grade ~ x", data, "ologit").save(tmp_path / "fit")
    results, chances = load(tmp_path / "fit"), rising.predict_proba().to_numpy()
    assert_allclose(results.params, rising.params, atol=1e-6)
    assert_allclose(results.predict_proba(D)[values], chances, atol=1e-6)
    assert_allclose(results.resid, values[D.grade] - chances @ values, atol=1e-5)
    grid = np.sort(values)
    cdf = chances @ (values[:, None] <= grid)
    assert_allclose(results.predict_cdf(grid), cdf, atol=1e-6)
    assert_allclose(results.predict_survival(grid), 1 - cdf, atol=1e-6)
    assert_allclose(results.predict_quantile(0.3).iloc[:, 0], grid[(cdf < 0.3).sum(axis=1)])
    assert results.log_score(data).sum() == pytest.approx(rising.llf)
    low, high = results.get_prediction({"x": [-9.0, 9.0]}).conf_int().to_numpy().T
    assert (grid[0] <= low).all() and (low < high).all() and (high <= grid[-1]).all()
    for conditional in (False, True):
        drawn = results.simulate(0, conditional=conditional).cat.codes
        assert np.corrcoef(drawn, D.x)[0, 1] > 0.3


@pytest.mark.parametrize("values", [[5, 4, 3, 2], [3, 2, 1, 0]])
def test_ordered_numbers_that_were_saved_as_positions(values, tmp_path, monkeypatch):
    data = D.assign(grade=pd.Categorical(np.take(values, D.grade), values, ordered=True))
    with monkeypatch.context() as patch:  # as format 2 was written
        patch.setattr(Recipe, "level_values", np.arange(4.0))
        fit("grade ~ x", data, "ologit", inflate=3).save(tmp_path / "fit")
    old, new = load(tmp_path / "fit"), fit("grade ~ x", data, "ologit", inflate=values[3])
    assert_allclose(old.resid, new.resid, atol=1e-4)
    assert_allclose(old.predict_proba(D), new.predict_proba(), atol=1e-4)


def test_a_component_needs_only_its_own_columns(results, data):
    rows, bare = data[:3], data[["x", "z", "kind"]][:3]
    for method in ("predict_density", "predict_cdf", "predict_survival", "predict_quantile"):
        predict = getattr(results, method)
        assert_allclose(predict(0.5, bare, component=2), predict(0.5, component=2)[:3])
    found = results.get_prediction(bare, component=1).predicted_mean
    assert_allclose(found, results.predict(component=1)[:3])
    listed = GlobalMixture.from_formula(
        "y ~ 1", data, components=[Component(), Component("~ x + kind")], common="~ z"
    ).fit(n_jobs=1)
    assert_allclose(listed.predict(rows[["z"]], component=1), listed.predict(component=1)[:3])
    assert_allclose(listed.predict(rows, component=2), listed.predict(component=2)[:3])
    one = fit("y ~ x", data, groups="g")
    assert_allclose(one.predict(bare), one.predict()[:3])
    with pytest.raises(ValueError, match="no column 'g'"):
        RandomIntercept.from_formula("y ~ x", data, groups="g").fit().predict(bare, component=1)
