"""Predictions, effects and draws, for known and new rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from lmmformula import GlobalMixture, LatentMixture


def marginal_mean(p, frame):
    x = np.c_[
        np.ones(len(frame)),
        frame.x,
        np.exp(frame.z / 3),
        frame.kind == "b",
        frame.kind == "c",
        frame.x * frame.w,
    ]
    alpha = np.exp(np.c_[np.ones(len(frame)), frame.w] @ p[14:].reshape(2, 2).T)
    return (alpha * (x @ p[:14].reshape(2, 7)[:, :6].T)).sum(axis=1) / alpha.sum(axis=1)


def test_predictions_and_effects_against_the_delta_method_by_hand(data):
    fit = LatentMixture.from_formula(
        "y ~ x + np.exp(z / 3) + kind + x:w", data, groups="g", dirichlet="~ w", n_components=2
    ).fit()
    p, v = fit.params.to_numpy(), fit.cov_params().to_numpy()

    def check(function, value, error):
        gradient = np.atleast_2d(approx_fprime(p, function, centered=True))
        assert_allclose(value, function(p), rtol=1e-5)
        assert_allclose(error, np.sqrt(np.diag(gradient @ v @ gradient.T)), rtol=1e-4)

    frame = fit.get_prediction(data[:5], marginal=True).summary_frame(0.1)
    check(lambda p: marginal_mean(p, data[:5]), frame["mean"], frame["mean_se"])
    assert_allclose(frame.iloc[:, -2:], fit.predict_quantile([0.05, 0.95], data[:5], True))
    effects = fit.get_margeff()
    changes = {n: ({n: data[n] + 1e-3}, {n: data[n] - 1e-3}, 2e-3) for n in ("x", "z", "w")}
    changes["kind[T.c]"] = ({"kind": "c"}, {"kind": "a"}, 1)
    for name, (high, low, distance) in changes.items():
        check(
            lambda p, h=high, lo=low, d=distance: (
                np.mean(marginal_mean(p, data.assign(**h)) - marginal_mean(p, data.assign(**lo)))
                / d
            ),
            effects.margeff[name],
            effects.margeff_se[name],
        )
    assert "kind[T.b]" in str(effects.summary())


def test_effects_match_statsmodels_probit(data):
    data["d"] = (data.z > 0) * 1
    family = sm.families.Binomial(sm.families.links.Probit())
    ours = GlobalMixture.from_formula("upper ~ w + d", data, family=family, n_components=1).fit()
    theirs = sm.Probit(data.upper * 1, sm.add_constant(data[["w", "d"]])).fit(disp=0)
    for dummy in (False, True):
        a, b = ours.get_margeff(dummy=dummy), theirs.get_margeff(dummy=dummy)
        assert_allclose([a.margeff, a.margeff_se], [b.margeff, b.margeff_se], rtol=1e-4)


def test_effects_of_steps_splines_and_numeric_factors(data):
    data["year"] = 1990 + data.index % 3
    fit = GlobalMixture.from_formula(
        "y ~ I(x > 0) + x + C(year) + bs(z, df=4)", data, n_components=1
    ).fit()
    effects = fit.get_margeff().margeff
    assert_allclose(
        effects[["x", "I(x > 0)[T.1]", "year[T.1992]"]],
        fit.params[["comp1.x", "comp1.I(x > 0)", "comp1.C(year)[T.1992]"]],
    )
    # Forward differences of statsmodels' own fit, backward ones at the end of the spline's range.
    ols = smf.ols("y ~ I(x > 0) + x + C(year) + bs(z, df=4)", data).fit()
    step = np.where(data.z < data.z.max(), 1e-6, -1e-6)
    slopes = (ols.predict(data.assign(z=data.z + step)) - ols.fittedvalues) / step
    assert effects["z"] == pytest.approx(slopes.mean(), rel=1e-3)


@pytest.mark.parametrize(
    ("term", "row"),
    [
        ("I((t >= 4) * 1)", None),
        ("np.where(t >= 4, 1, 0)", None),
        ("I(1 * (t == 4))", None),
        ("I(t // 4)", None),
        ("I(t - t.min())", "t"),
        ("x.groupby(g).shift()", "x"),
    ],
)
def test_effects_of_jumps_statistics_and_lags(data, term, row):
    fit = LatentMixture.from_formula(
        f"y ~ {term}", data.assign(t=data.index % 8), groups="g", n_components=1
    ).fit()
    effects = fit.get_margeff().margeff
    assert list(effects.index) == [row or f"{fit.model.exog_names[1]}[T.1]"]
    assert effects.iloc[0] == pytest.approx(fit.params.iloc[1])


@pytest.mark.filterwarnings("ignore:The dirichlet covariates")
def test_known_new_and_marginal_rows(results, data):
    rows = (
        data.iloc[[0, 9, 20, 30, 40]]
        .assign(g=[0, 1, 999, None, 5], w=[np.nan, 0.3, 0.3, 0.3, 0.3])
        .set_axis(list("vwxyz"))
    )
    rows.loc["z", "x"] = np.nan
    x = np.c_[np.ones(5), rows.x, rows.z, rows.kind == "b", rows.kind == "c"]
    alpha = np.exp(np.array([1, 0.3]) @ results.dirichlet_coef.to_numpy())
    weights = np.array(
        [*results.posterior_pi.to_numpy()[:2], alpha / alpha.sum(), [np.nan] * 2, [0.5] * 2]
    )
    parts = stats.norm.pdf(1.5, x @ results.coef.to_numpy(), results.params[["sigma1", "sigma2"]])
    density = results.predict_density([1.5], rows)
    assert list(density.index) == list("vwxyz")
    assert_allclose(density[1.5], (weights * parts).sum(axis=1))
    assert_allclose(
        results.predict_density([1.5], rows, marginal=True)[1.5][1:4], parts[1:4] @ weights[2]
    )
    assert_allclose(results.predict(data.drop(columns="w")), results.fittedvalues)
    assert_allclose(
        results.predict(data.drop(columns="w"), marginal=True), results.predict(marginal=True)
    )
    assert_allclose(results.resid, data.y - results.fittedvalues)
    assert results.predict_quantile([0, 1], data[:1]).to_numpy().tolist() == [[-np.inf, np.inf]]
    assert results.predict_cdf([0.0], data[:0]).shape == (0, 1)


def test_apply_gives_new_clusters_their_weights(results, data):
    part = data[(data.g < 3) & (data.kind != "z")].assign(g=lambda d: d.g + 100)
    applied = results.apply(part)
    assert_allclose(applied.posterior_pi, results.posterior_pi[:3])
    assert list(applied.posterior_pi.index) == [100, 101, 102] and applied.nobs == 24
    assert applied.params.equals(results.params) and applied.bse.equals(results.bse)
    assert results.apply(data[:1]).llf == pytest.approx(
        results.log_score(data[:1], marginal=True).iloc[0]
    )
    assert results.apply(data).llf == pytest.approx(results.llf)
    with pytest.raises(ValueError, match="apply"):
        applied.bootstrap(5)


def test_weight_intervals_hold_the_posterior_mean(results):
    bounds = results.posterior_pi_interval(0.1)
    assert (
        (bounds["lower"] < results.posterior_pi) & (results.posterior_pi < bounds["upper"])
    ).all(axis=None)
    assert_allclose(bounds["lower", "comp1"], 1 - bounds["upper", "comp2"], atol=1e-6)


def test_simulate_has_the_models_moments(results):
    draws = pd.concat([results.simulate(rng=seed) for seed in range(200)], axis=1)
    assert np.abs(draws.mean(axis=1) - results.predict(marginal=True)).mean() < 0.25
    own = pd.concat([results.simulate(seed, conditional=True) for seed in range(200)], axis=1)
    assert np.abs(own.mean(axis=1) - results.fittedvalues).mean() < 0.25
    assert results.simulate(rng=3).equals(draws.iloc[:, 3])


def test_an_option_does_not_count_the_fits_own_responses_twice(results):
    for option in ({"observed": False}, {"exog": None}):
        assert_allclose(results.predict_responsibilities(**option), results.responsibilities)


@pytest.mark.parametrize("argument", ["exposure", "offset"])
def test_a_new_exposure_leaves_a_regressor_of_the_same_column_alone(argument):
    rng = np.random.default_rng(0)
    t = rng.uniform(1, 3, 200)
    data = pd.DataFrame({"t": t, "y": rng.poisson(t * np.exp(0.3 * t))})
    model = GlobalMixture.from_formula(
        "y ~ t", data, family="poisson", n_components=1, **{argument: "t"}
    )
    fit = model.fit()
    rates = fit.predict({"t": [2.0, 5.0]}, **{argument: float(argument == "exposure")})
    assert_allclose(rates, np.exp(fit.params.iloc[0] + fit.params.iloc[1] * np.array([2, 5])))


def test_a_frame_with_one_wrong_name_is_not_read_by_position(data):
    fit = GlobalMixture(
        data.y, np.ones((len(data), 1)), exog_common=data[["x", "z"]], n_components=1
    ).fit()
    with pytest.raises(ValueError, match=r"exog_common must have the columns \['x', 'z'\]"):
        fit.predict(np.ones((1, 1)), exog_common=pd.DataFrame({"z": [5], "X": [2]}))


@pytest.mark.parametrize("labelled", [False, True])
def test_a_row_without_a_group_takes_no_clusters_covariates(data, labelled):
    w = np.c_[np.ones(40), data.groupby("g").w.first()]
    w = pd.DataFrame(w, columns=["one", "w"]) if labelled else w
    x = np.c_[np.ones(len(data)), data.x]
    fit = LatentMixture(data.y, x, data.g, exog_dirichlet=w, n_components=2).fit()
    new = {"groups": [0, 1, None], "marginal": True}
    found = fit.predict(x[:3], exog_dirichlet=w[:2], **new)
    assert_allclose(found[:2], fit.predict(x[:2], groups=[0, 1], marginal=True))
    assert np.isnan(found[2])


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + t"])
def test_effects_after_apply_use_the_exposure_that_it_was_given(formula):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "t": rng.uniform(1, 3, 200)})
    data["y"] = rng.poisson(data.t * np.exp(0.3 * data.x))
    options = {"family": "poisson", "n_components": 1, "exposure": "t"}
    fit = GlobalMixture.from_formula(formula, data, **options).fit()
    effect = fit.params["comp1.x"] * fit.predict(data[:30], exposure=2.0).mean()
    applied = fit.apply(data[:30], exposure=2.0)
    assert applied.get_margeff().margeff["x"] == pytest.approx(effect, rel=1e-6)
