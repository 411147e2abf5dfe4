"""Shares, means and predictions by component, functions of the parameters, and their reports."""

import copy
import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import clustered
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

from lmmformula import (
    BoundaryWarning,
    DataWarning,
    GlobalMixture,
    LatentMixture,
    LocalMixture,
    RandomIntercept,
    families,
)

D = clustered()
D["n"] = np.random.default_rng(0).poisson(np.exp(np.where(D.upper, 2.5, 0.3) + 0.3 * D.x))
Z = stats.norm.isf(0.05)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def counts():
    return GlobalMixture.from_formula(
        "n ~ x", D, family="poisson", concomitant="~ w", common="~ z", n_components=2
    ).fit(n_jobs=1)


@pytest.fixture(scope="module")
def lone():
    return RandomIntercept.from_formula("y ~ x + kind", D, groups="g").fit()


def errors(results, function):
    names = results.params.index
    gradient = approx_fprime(
        results.params.to_numpy(), lambda p: function(pd.Series(p, names)), centered=True
    ).reshape(-1, len(names))
    return np.sqrt(np.diag(gradient @ results.cov_params().to_numpy() @ gradient.T))


def rates(p, data=D):
    slopes = [p[f"comp{k}.Intercept"] + p[f"comp{k}.x"] * data.x for k in (1, 2)]
    return np.exp(np.array(slopes) + p["common.z"] * data.z.to_numpy())


def test_shares_by_hand(results):
    def shares(p):
        log_alpha = [p[f"dirichlet{k}.Intercept"] + p[f"dirichlet{k}.w"] * D.w for k in (1, 2)]
        return special.softmax(log_alpha, axis=0).mean(axis=1)

    share, error = shares(results.params), errors(results, shares)
    margin = Z * error / (share * (1 - share))
    ends = special.expit(special.logit(share) + np.array([-margin, margin]))
    table = results.component_shares(0.1)
    assert list(table) == ["estimate", "se", "lower", "upper"]
    assert list(table.index) == ["comp1", "comp2"]
    assert_allclose(table.T, [share, error, *ends], rtol=1e-5)


def test_means_by_hand(counts):
    mean, error = rates(counts.params).mean(1), errors(counts, lambda p: rates(p).mean(1))
    ends = mean * np.exp(np.outer([-Z, Z], error / mean))
    assert_allclose(counts.component_means(0.1).T, [mean, error, *ends], rtol=1e-5)


def test_binomial_means_count_successes_and_stay_in_range():
    data = pd.DataFrame({"s": [10] * 5 + [19], "f": [0] * 5 + [1]})
    results = GlobalMixture.from_formula("s + f ~ 1", data, family="binomial", n_components=1).fit()
    mean, error, low, high = results.component_means().iloc[0]
    assert mean == pytest.approx(data.s.mean())
    assert low < mean < high < 70 / 6 < mean + 1.96 * error


def test_one_component(lone):
    assert lone.component_shares().to_numpy().tolist() == [[1, 0, 1, 1]]
    centre = pd.get_dummies(D.kind).mean()
    test = lone.t_test(np.array([1, D.x.mean(), centre["b"], centre["c"], 0, 0]))
    expected = [test.effect[0], test.sd[0], *test.conf_int()[0]]
    assert_allclose(lone.component_means().iloc[0], expected)
    assert (lone.predict_responsibilities(D[:3]) == 1).all(axis=None)
    assert lone.predict_responsibilities().shape == (len(D), 1)


def test_at_a_limit_of_alpha_only_what_is_identified_has_an_error():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(30), 6)
    data = pd.DataFrame({"g": g, "y": rng.normal(8.0 * (g < 10))})
    with pytest.warns(BoundaryWarning):
        results = LatentMixture.from_formula("y ~ 1", data, groups="g", n_components=2).fit()
    assert_allclose(results.component_shares()["se"], np.sqrt(2 / 9 / 30), rtol=1e-3)
    first, second = "dirichlet1.Intercept", "dirichlet2.Intercept"
    found = results.delta_method(lambda p: [p[first], np.exp(p[first] - p[second])])
    assert np.isnan(found.se[0])
    assert found.se[1] == pytest.approx(2 * np.sqrt(1 / 10 + 1 / 20), rel=1e-3)
    with pytest.warns(BoundaryWarning, match="without standard errors"):
        assert np.isnan(found.wald_test().pvalue)


def test_predictions_of_one_component(counts):
    new, rate = D[:6], rates(counts.params, D[:6])[1]
    assert_allclose(counts.predict(new, component=2), rate)
    for name, value, function in (
        ("density", 9, stats.poisson.pmf),
        ("cdf", 9, stats.poisson.cdf),
        ("quantile", 0.3, stats.poisson.ppf),
    ):
        found = getattr(counts, f"predict_{name}")(value, new, component="comp2")
        assert_allclose(found.iloc[:, 0], function(value, rate))
    frame = counts.get_prediction(new, component=2).summary_frame(0.1)
    error = errors(counts, lambda p: rates(p, new)[1])
    ends = rate * np.exp(np.outer([-Z, Z], error / rate))
    quantiles = stats.poisson.ppf([[0.05], [0.95]], rate)
    assert_allclose(frame.T, [rate, error, *ends, *quantiles], rtol=1e-5)
    with pytest.raises(ValueError, match="component must be a number from 1 to 2"):
        counts.get_prediction(new, component=3)


@pytest.mark.filterwarnings("ignore:The dirichlet covariates")
def test_responsibilities_are_bayes_rule(results, counts):
    assert_allclose(counts.predict_responsibilities(D), counts.responsibilities, atol=1e-9)
    pd.testing.assert_frame_equal(results.predict_responsibilities(), results.responsibilities)
    new = D[:3].assign(y=[1.5, 1.5, np.nan], x=0.0, g=[7, 999, 7]).set_axis(list("abc"))
    density = np.hstack([results.predict_density(1.5, new, component=k) for k in (1, 2)])[:2]
    joint = density * [results.posterior_pi.loc[7], results.prior_pi.loc[0]]
    found = results.predict_responsibilities(new)
    assert_allclose(found[:2], joint / joint.sum(axis=1, keepdims=True))
    assert found.loc["c"].isna().all()
    with pytest.raises(ValueError, match="'y'"):
        results.predict_responsibilities(new.drop(columns="y"))


def test_frequencies_average_as_repeated_rows():
    data = D.assign(f=np.where(D.x > 0.3, 4, 1) * np.where(D.kind == "c", 3, 1), v=np.exp(D.z))
    formula = "n ~ x + np.log(v) + kind"
    options = {"family": "poisson", "concomitant": "~ x", "n_components": 2}
    long = data.loc[data.index.repeat(data.f)]
    repeated = GlobalMixture.from_formula(formula, long, **options).fit(n_jobs=1)
    weighted = GlobalMixture.from_formula(formula, data, freq_weights="f", **options).fit(n_jobs=1)
    sampled = GlobalMixture.from_formula(formula, data, sampling_weights=data.f / 7, **options).fit(
        n_jobs=1
    )

    def tables(fit):
        effects = (fit.get_margeff(at, "dyex") for at in ("overall", "mean", "median"))
        frames = [fit.component_shares(), fit.component_means()]
        return np.vstack([t.iloc[:, :2] for t in frames + [e.summary_frame() for e in effects]])

    expected = tables(repeated)
    assert_allclose(tables(weighted), expected, rtol=1e-4)
    assert_allclose(tables(sampled)[:, 0], expected[:, 0], rtol=1e-4)


def test_a_random_intercept_is_averaged_out():
    rng = np.random.default_rng(0)
    eta = np.where(D.upper, 2.5 - 0.2 * D.x, 0.3 * D.x) + rng.normal(0, 0.4, 40)[D.g]
    options = {"groups": "g", "family": "poisson", "random_intercept": True, "n_components": 2}
    model = LatentMixture.from_formula("n ~ x", D.assign(n=rng.poisson(np.exp(eta))), **options)
    fit = model.fit(n_starts=1, n_jobs=1)

    def by_hand(p):
        slopes = p[["comp1.x", "comp2.x"]].to_numpy()
        eta = p[["comp1.Intercept", "comp2.Intercept"]].to_numpy() + np.outer(D.x, slopes)
        means = np.exp(eta + p["sigma_group"] ** 2 / 2).mean(axis=0)
        pi = special.softmax(p.filter(like="dirichlet").to_numpy())
        return np.array([*pi, *means, pi @ (slopes * means), slopes[1] * means[1]])

    frames = [fit.component_shares(), fit.component_means()]
    frames += [fit.get_margeff(component=k).summary_frame() for k in (None, 2)]
    found = np.vstack([frame.iloc[:, :2] for frame in frames])
    assert_allclose(found.T, [by_hand(fit.params), errors(fit, by_hand)], rtol=1e-4)
    assert "sigma_group (not exp)" in str(fit.summary(eform=True))


def test_the_delta_method_by_hand(results):
    def function(p):
        return pd.Series({"ratio": p["comp1.x"] / p["comp2.x"], "var": p["sigma1"] ** 2})

    found = results.delta_method(function)
    value, error = function(results.params), errors(results, function)
    frame = found.summary_frame(0.1)
    assert list(frame.index) == ["ratio", "var"]
    assert_allclose(frame[["estimate", "se", "upper"]].T, [value, error, value + Z * error], 1e-6)
    gap = value - [-0.25, 0.6]
    test = found.wald_test({"var": 0.6, "ratio": -0.25})
    assert test.statistic == pytest.approx(gap @ np.linalg.solve(found.cov, gap))
    assert "chi2(2)" in str(found.summary())


def test_a_linear_function_has_the_usual_test_even_with_a_redundant_value(results):
    found = results.delta_method(
        lambda p: [p["comp1.z"] - p["comp2.z"], p["comp2.z"] - 0.7, p["comp1.z"] - 0.7]
    ).wald_test()
    expected = results.wald_test("comp1.z = comp2.z = 0.7")
    assert found.df_denom == 2
    assert_allclose([found.statistic, found.pvalue], [expected.statistic, expected.pvalue], 1e-6)


def test_bad_functions(results):
    with pytest.raises(TypeError, match="func must be a function"):
        results.delta_method("comp1.x / comp2.x")
    for value in (None, "a", [], np.eye(2), True, 1j):
        with pytest.raises(ValueError, match="func must return a real number"):
            results.delta_method(lambda p, value=value: value)
    with pytest.raises(ValueError, match=r"func is infinite or NaN.*'bad'"):
        results.delta_method(lambda p: {"bad": np.nan * p.iloc[0]})
    with pytest.raises(KeyError, match="Did you mean 'sigma1'"):
        results.delta_method(lambda p: p["sigma_1"])
    with pytest.warns(DataWarning, match="not from results"):
        results.delta_method(lambda p: results.params["sigma1"])
    for value in ([1, 2, 3], {"other": 1}, np.nan):
        with pytest.raises(ValueError, match="value must be one finite number"):
            results.delta_method(lambda p: p[:2]).wald_test(value)


def test_the_summary_frame(results):
    expected = [results.params, results.bse, results.tvalues, results.pvalues]
    frame = results.summary_frame(0.1)
    assert list(frame) == ["estimate", "se", "z", "pvalue", "lower", "upper"]
    assert_allclose(frame, pd.concat([*expected, results.conf_int(0.1)], axis=1))


def test_eform_gives_rate_ratios():
    ours = GlobalMixture.from_formula("n ~ x", D, family="poisson", n_components=1).fit()
    theirs = smf.poisson("n ~ x", D).fit(disp=0)
    ratio = np.exp(theirs.params)
    expected = [ratio, ratio * theirs.bse, theirs.tvalues, *np.exp(theirs.conf_int()).T.to_numpy()]
    assert_allclose(ours.summary_frame(eform=True).drop(columns="pvalue").T, expected, rtol=1e-5)
    text = str(ours.summary(eform=True))
    assert f"{ratio['x']:.4f}" in text and "exp(coef) is a ratio of means" in text


def test_eform_leaves_spreads_alone_and_says_so(results, lone):
    for fit, name in ((results, "sigma1"), (lone, "sigma_group")):
        assert fit.summary_frame(eform=True).loc[name].equals(fit.summary_frame().loc[name])
        text = str(fit.summary(eform=True))
        assert "sigma (not exp)" in text and "only if the response is a log" in text
    probit = GlobalMixture.from_formula(
        "upper ~ x", D, family=families.Binomial(link="probit"), n_components=1
    ).fit()
    with pytest.raises(ValueError, match="eform=True has no meaning under the probit link"):
        probit.summary(eform=True)


def test_without_data(results):
    slim = copy.copy(results)
    slim.remove_data()
    assert slim.delta_method(lambda p: p).se.to_numpy() == pytest.approx(results.bse.to_numpy())
    assert_allclose(slim.predict_responsibilities(D), results.predict_responsibilities(D))
    assert slim.plot_coef().axes[0].has_data()
    for name, *args in (["component_shares"], ["component_means"], ["plot_components", "x"]):
        with pytest.raises(ValueError, match=f"{name} needs the rows of the fit"):
            getattr(slim, name)(*args)
    assert_allclose(slim.apply(D).component_means(), results.component_means())


def test_a_local_mixture_says_why_it_has_none_of_this():
    local = LocalMixture.from_formula("y ~ 1", D[:80], groups="g", n_components=1).fit(n_jobs=1)
    for name in ("component_shares", "component_means", "predict_responsibilities"):
        with pytest.raises(AttributeError, match=f"{name} has no meaning for LocalMixture"):
            getattr(local, name)
    for name in ("summary_frame", "delta_method", "get_margeff", "get_prediction", "plot_coef"):
        with pytest.raises(AttributeError, match="no standard errors"):
            getattr(local, name)
    with pytest.raises(ValueError, match="eform=True has nothing to act on"):
        local.summary(eform=True)


def test_the_lines_drawn_are_the_components_predictions(results):
    axis = results.plot_components("x").axes[0]
    assert len(axis.collections[0].get_offsets()) == len(D)
    for line, (label, resp) in zip(axis.lines, results.responsibilities.items(), strict=True):
        x, y = line.get_xydata()[5]
        predicted = results.predict(D.assign(x=x), component=label)
        assert y == pytest.approx(np.average(predicted, weights=resp))
    by_level = results.plot_components("kind").axes[0]
    assert [text.get_text() for text in by_level.get_xticklabels()] == list("abc")
    with pytest.raises(ValueError, match=r"x must name a column.*Did you mean 'kind'"):
        results.plot_components("kinds")


def test_the_intervals_drawn_are_conf_int(counts, results, lone):
    figure = counts.plot_coef(["x", "z"], alpha=0.1)
    drawn = [line.get_xdata() for axis in figure.axes for line in axis.lines[:-1:2]]
    assert_allclose(drawn, counts.conf_int(0.1).loc[["comp1.x", "comp2.x", "common.z"]])
    assert [a.get_title() for a in results.plot_coef("kind").axes] == ["kind[T.b]", "kind[T.c]"]
    figure, axis = plt.subplots()
    assert lone.plot_coef(ax=axis) is figure and len(axis.get_yticks()) == 4
    lone.plot_components("x").savefig(io.BytesIO())
    with pytest.raises(ValueError, match="terms: the regressions have no term 'w'"):
        counts.plot_coef("w")
