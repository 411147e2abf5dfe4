"""Models with random slopes: their arguments, their fits, and what follows."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import SHARED, needs_shared, shared_data, with_slopes
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from lmmformula import (
    BoundaryWarning,
    Component,
    GlobalMixture,
    LatentMixture,
    LocalMixture,
    RandomIntercept,
    families,
)

pytestmark = pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")
D = with_slopes(m=50, sizes=(4, 7))
SPREADS = ["sigma_group", "sigma_group.x", "corr_group.Intercept.x"]


def latent(data=D, formula="y ~ x + (x | g)", **options):
    return LatentMixture.from_formula(formula, data, **{"n_components": 2} | options)


@pytest.fixture(scope="module")
def fit():
    return latent().fit(n_jobs=1)


def test_the_default_search_finds_the_truth(fit):
    truth = [0, -0.2, 0.5, 2, 0.3, 0.3, 0.6, 0.3, 0.4, 0, 0]
    assert list(fit.params.index[6:9]) == SPREADS and fit.converged and fit.llf_mcse == 0
    assert (np.abs(fit.params - truth) < 3 * fit.bse).all()
    assert fit.llf > fit.model.fit(start_params=truth).llf - 1e-3
    assert fit.cov_re.loc["x", "x"] == pytest.approx(fit.params["sigma_group.x"] ** 2)
    assert fit.random_effects.shape == (50, 2) and "Random effects" in str(fit.summary())


def test_bic_finds_the_number_of_components():
    assert latent(n_components=[1, 2, 3]).fit(n_jobs=1).n_components == 2
    one = D.assign(y=D.v + np.random.default_rng(0).normal(size=50)[D.g] * (1 + D.x))
    assert latent(one, n_components=[1, 2]).fit(n_jobs=1).n_components == 1


@pytest.mark.filterwarnings("ignore")
def test_one_regression_is_statsmodels_mixed_model():
    data = with_slopes(m=80, sizes=(6, 12), gap=0.0)
    ours = RandomIntercept.from_formula("y ~ x + v + (x | g)", data).fit()
    theirs = smf.mixedlm("y ~ x + v", data, groups="g", re_formula="~ x").fit(reml=False)
    assert theirs.llf - 1e-6 < ours.llf < theirs.llf + 1e-3
    assert_allclose(ours.cov_re, theirs.cov_re, atol=1e-3)
    assert_allclose(ours.random_effects, pd.DataFrame(theirs.random_effects).T, atol=2e-3)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=3e-3)
    observed = latent(data, "y ~ x + v + (x | g)", n_components=1).fit()
    assert_allclose(ours.bse, observed.bse, rtol=0.1)
    assert_allclose(observed.bse[:3], theirs.bse_fe, rtol=0.01)


def test_spellings_agree():
    fits = [
        RandomIntercept.from_formula("y ~ x", D, groups="g", re_formula="~ x", re_cov="diagonal"),
        RandomIntercept.from_formula("y ~ (1 + x || g) + x", D, engine="patsy"),
        RandomIntercept.from_formula("y ~ x + (x || `a b`:g)", D.assign(**{"a b": 1})),
        RandomIntercept(D.y, X := np.c_[np.ones(len(D)), D.x], D.g, exog_re=X, re_cov="diagonal"),
    ]
    first, *others = (model.fit() for model in fits)
    assert list(first.params.index[-2:]) == SPREADS[:2]
    for other in others:
        assert_allclose(other.params, first.params, rtol=1e-6)
    assert_allclose(others[-1].predict(X, groups=D.g, exog_re=X), first.fittedvalues, atol=1e-6)
    plain = latent(formula="y ~ x", groups="g", random_intercept=True, n_components=1).fit()
    for model in (
        latent(formula="y ~ x + (1 | g)", n_components=1),
        latent(formula="y ~ x", groups="g", re_formula="~ 1", n_components=1),
    ):
        assert_series_equal(model.fit().params, plain.params)
    assert latent(formula="y ~ x + (0 + x | g)").param_names[6] == "sigma_group.x"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: latent(formula="y ~ x + (1 | g) + (0 + x | g)"), "one term"),
        (lambda: latent(formula="y ~ x + (1 + x | g / v)"), "only the innermost"),
        (lambda: latent(formula="y ~ x * (1 | g)", groups="g"), "after a '\\+'"),
        (lambda: latent(groups="v"), "leave groups= out"),
        (lambda: latent(re_formula="~ x"), "leave re_formula"),
        (lambda: latent(re_cov="unstructured"), "re_cov='unstructured' is not known"),
        (lambda: latent(formula="y ~ x", groups="g", re_cov="diagonal"), "re_formula"),
        (lambda: latent(formula="y ~ x + (x + I(2 * x) | g)"), "re_formula"),
        (lambda: latent(formula="y ~ x + (x + w | g)"), "'w'"),
        (lambda: latent(formula="y ~ x + (x * v | g)", family="t"), "4 columns.*3 for any other"),
        (lambda: latent(formula="y ~ x + (x * v * abs(v) | g)"), "8 columns.*limit is 6"),
        (lambda: GlobalMixture.from_formula("y ~ x", D, re_formula="~ x"), "needs groups"),
        (lambda: LocalMixture.from_formula("y ~ x + (x | g)", D), "no random effects"),
        (lambda: latent().loglike([0, 0, 1, 1, 0, 1, 1, 1, 1.2, 0, 0]), "corr_group"),
        (lambda: latent().loglike([0, 0, 1, 1, 0, 1, 1, -1, 0, 0, 0]), "negative"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_fit_does_not_depend_on_the_origin_or_the_units(fit):
    moved = latent(D.assign(x=2000 + 7 * D.x, y=1e4 * D.y)).fit(n_jobs=1)
    assert moved.llf + len(D) * np.log(1e4) == pytest.approx(fit.llf, abs=1e-4)
    assert_allclose(moved.fittedvalues / 1e4, fit.fittedvalues, atol=1e-3)
    assert moved.tvalues["sigma_group.x"] == pytest.approx(fit.tvalues["sigma_group.x"], rel=1e-2)
    assert_allclose(
        moved.get_prediction(marginal=True).se_mean / 1e4,
        fit.get_prediction(marginal=True).se_mean,
        rtol=1e-2,
    )


@pytest.mark.parametrize("kind", [RandomIntercept, LatentMixture])
@pytest.mark.parametrize(("bar", "name"), [("|", SPREADS[2]), ("||", SPREADS[1])])
def test_a_boundary_is_reported_and_leaves_the_other_errors(kind, bar, name):
    rng, (g, x) = np.random.default_rng(0), np.divmod(np.arange(200), 5)
    noise = rng.normal(size=200)
    noise -= 0.7 * (x - 2) * (np.bincount(g, noise * (x - 2)) / 10)[g]  # slopes vary too little
    data = {"y": rng.normal(size=40)[g] + noise, "x": x - 2, "g": g}
    options = {} if kind is RandomIntercept else {"n_components": 1}
    model = kind.from_formula(f"y ~ x + (x {bar} g)", data, **options)
    with pytest.warns(BoundaryWarning, match="singular"):
        found = model.fit()
    assert abs(found.params[name]) == (bar == "|") and list(found.bse.index[found.bse.isna()]) == [
        name
    ]
    assert np.isfinite(found.get_prediction(uncertainty="parameters").se_mean).all()
    if options:
        assert np.isfinite(model.fit(prior="weak").bse).all()


@pytest.mark.parametrize("bar", ["|", "||"])
def test_so_it_is_in_one_regression_of_counts(bar):
    data = D.assign(y=2 + D.index % 2)
    with pytest.warns(BoundaryWarning, match="singular"):
        fit = RandomIntercept.from_formula(f"y ~ x + (x {bar} g)", data, family="poisson").fit()
    assert not fit.params[SPREADS[:2]].any() and fit.bse[2:].isna().all()
    assert np.isfinite(fit.get_margeff().margeff_se).all()


def test_an_array_under_a_random_slope_is_the_regressor_that_it_equals():
    data = with_slopes("poisson", m=30, sizes=(4, 7), gap=0.0)
    named = RandomIntercept.from_formula("y ~ x + (x | g)", data, family="poisson").fit()
    X = np.c_[np.ones(len(data)), data.x]
    fit = RandomIntercept(data.y, X, data.g, family="poisson", exog_re=X).fit()
    assert_allclose(fit.get_margeff().margeff, named.get_margeff().margeff, rtol=1e-4)
    assert_allclose(fit.predict(X[:3], groups=data.g[:3]), named.predict(data[:3]), rtol=1e-4)
    with pytest.raises(ValueError, match="exog_re and newdata both hold"):
        fit.predict(X[:3], groups=data.g[:3], exog_re=X[3:6])


def test_what_follows_a_fit(fit):
    new = D.iloc[[0, 30, 60]].assign(g=[0, 5, -1])
    assert_allclose(fit.apply(D).random_effects, fit.random_effects, atol=1e-8)
    assert np.isnan(fit.predict(new.assign(x=[np.nan, 0, 0]))).tolist() == [True, False, False]
    draws = np.array([np.ravel(fit.simulate(rng=seed)) for seed in range(200)])
    assert (draws < 1).mean() == pytest.approx(
        fit.predict_cdf(1.0, marginal=True).to_numpy().mean(), abs=0.015
    )
    assert_allclose(fit.bootstrap(30, n_jobs=1).bse[:8], fit.bse[:8], rtol=0.6)
    interval = fit.posterior_pi_interval()
    assert (
        ((interval["lower"] < fit.posterior_pi) & (fit.posterior_pi < interval["upper"]))
        .all()
        .all()
    )
    assert fit.plot_density() and fit.plot_components("x") and fit.plot_pi()
    copy = pickle.loads(pickle.dumps(fit))
    assert_frame_equal(copy.random_effects, fit.random_effects)
    assert copy.model.loglike(copy.params) == pytest.approx(fit.llf)
    copy.remove_data()
    slim = pickle.loads(pickle.dumps(copy))
    assert_frame_equal(slim.predict_quantile(0.1, new), fit.predict_quantile(0.1, new))
    assert str(slim.summary()) == str(fit.summary())


def test_a_slopes_variance_enters_the_effect_under_a_log_link():
    data = with_slopes("poisson", m=60, sizes=(4, 8), gap=1.0)
    found = RandomIntercept.from_formula("y ~ 1 + (x | g)", data, family="poisson").fit()
    z, variance = np.c_[np.ones(len(data)), data.x], found.cov_re.to_numpy()
    mean = np.exp(found.params["Intercept"] + (z @ variance * z).sum(axis=1) / 2)
    assert_allclose(found.predict(marginal=True), mean, rtol=1e-6)
    assert found.get_margeff().margeff["x"] == pytest.approx(
        (mean * (z @ variance[1])).mean(), rel=1e-4
    )


def test_weights(fit):
    n = 1 + D.g % 2
    twice = pd.concat([D, D[n == 2].assign(g=D.g + 100)])
    params = fit.params
    assert latent(sampling_weights=n).loglike(params) == pytest.approx(
        latent(twice).loglike(params)
    )
    repeated = latent(D.loc[D.index.repeat(1 + D.index % 5 // 4)]).loglike(params)
    assert latent(freq_weights=1 + D.index % 5 // 4).loglike(params) == pytest.approx(repeated)
    weighted, plain = (
        latent(sampling_weights=n).fit(n_starts=1),
        latent(twice).fit(start_params=params),
    )
    assert_allclose(weighted.params, plain.params, atol=0.01)


POSITIVE = D.assign(y=np.exp(D.y / 2))
KINDS = {
    "poisson": (with_slopes("poisson", m=40, sizes=(4, 7)), {"family": "poisson"}),
    "censored": (D, {"family": families.Censored("gaussian", upper=2.5)}),
    "mass": (POSITIVE.assign(y=lambda d: d.y * (d.v > -1)), {"family": "lognormal", "inflate": 0}),
    "listed": (D, {"components": [Component(), Component("~ v")], "re_cov": "by_component"}),
    "common": (D, {"common": "~ v", "common_shape": True, "re_cov": "diagonal"}),
}


@pytest.mark.parametrize("name", KINDS)
def test_other_kinds_of_component_reach_a_maximum(name):
    data, options = KINDS[name]
    found = latent(data, **options).fit(n_starts=1, n_jobs=1)
    plain = latent(data, "y ~ x", groups="g", **{k: v for k, v in options.items() if k != "re_cov"})
    assert found.converged and found.bic < plain.fit(n_starts=1).bic - 10
    step = found.cov_params().fillna(0) @ found.model.score(found.params)
    assert (np.abs(step) < 0.2 * found.bse).all()
    assert found.log_score(data).mean() > found.log_score(data, marginal=True).mean() + 0.2


def test_cross_validation_and_the_limits_of_alpha():
    data = with_slopes(m=40, sizes=(5, 5), gap=0.0).assign(y=lambda d: d.y + 6 * (d.g % 2))
    found = latent(data, n_components=[1, 2]).fit(criterion="cv", n_starts=1, n_jobs=1)
    assert np.isfinite(found.selection["cv"]).all()
    data = data.assign(y=data.y + 2 * (data.g % 2) * data.v)
    model = {"formula": "y ~ x + (x | g)", "data": data, "n_components": 2}
    found, grouped = (kind.from_formula(**model).fit() for kind in (LatentMixture, GlobalMixture))
    assert found.boundary == "zero" and found.llf == pytest.approx(grouped.llf, abs=1e-4)


def peers():
    path = SHARED / "peers" / "slopes.json"
    return (
        {entry["id"]: entry for entry in json.loads(path.read_text("utf-8"))}
        if path.exists()
        else {"absent": None}
    )


@needs_shared
@pytest.mark.parametrize("name", peers())
def test_lme4_and_lcmm(name):
    entry = peers()[name]
    keys = ("groups", "re_formula", "re_cov", "common", "n_components", "common_shape")
    kind = RandomIntercept if "coef" in entry else GlobalMixture
    options = {key: entry[key] for key in keys if key in entry}
    found = kind.from_formula(entry["formula"], shared_data(entry["data"]), **options).fit()
    assert found.llf > entry["llf"] - 1e-4
    if kind is GlobalMixture:
        assert found.n_params == entry["n_params"]
    else:
        expected = np.r_[entry["coef"], entry["sigma"], entry["sd"], entry.get("corr", [])]
        assert found.llf < entry["llf"] + 1e-4
        assert_allclose(found.params, expected, atol=1e-3)
        assert_allclose(found.bse[: len(entry["coef"])], entry["se_expected"], rtol=1e-3)
