"""The fit: its likelihood and derivatives, its limits, its choice of K, and its options."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import clustered
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import gammaln, logsumexp
from statsmodels.tools.numdiff import approx_fprime

from lmmformula import (
    BoundaryWarning,
    ConvergenceWarning,
    GlobalMixture,
    LatentMixture,
    LmmWarning,
    MCEMOptions,
)
from lmmformula.datasets import simulate_scenario
from lmmformula.estimation.classic import has_converged, maximise_dirichlet


def latent(data, formula="y ~ x + z", **options):
    return LatentMixture.from_formula(formula, data, **{"groups": "g", "n_components": 2} | options)


POINT = np.array([-1, -0.4, 0.9, 3, 1.5, 0.7, 0.6, -0.3, -0.5, 0.2, 0.4])


def test_loglike_equals_the_papers_sum_over_labelings():
    data = clustered(m=6, n=5).iloc[4:]
    model = latent(data, "y ~ x", common="~ z", dirichlet="~ w")
    assert model.param_names == [
        "comp1.Intercept",
        "comp1.x",
        "sigma1",
        "comp2.Intercept",
        "comp2.x",
        "sigma2",
        "common.z",
        "dirichlet1.Intercept",
        "dirichlet1.w",
        "dirichlet2.Intercept",
        "dirichlet2.w",
    ]
    total = 0.0
    for _, rows in data.groupby("g"):
        alpha, terms = np.exp(POINT[7:].reshape(2, 2) @ [1, rows.w.iloc[0]]), []
        for z in product(range(2), repeat=len(rows)):
            a, b, s = POINT[:6].reshape(2, 3)[list(z)].T
            c = np.bincount(z, minlength=2)
            prior = (
                gammaln(alpha.sum())
                - gammaln(alpha.sum() + len(z))
                + (gammaln(alpha + c) - gammaln(alpha)).sum()
            )
            terms.append(
                prior + stats.norm.logpdf(rows.y, a + b * rows.x + POINT[6] * rows.z, s).sum()
            )
        total += logsumexp(terms)
    assert model.loglike(POINT, return_mcse=True) == (pytest.approx(total, abs=1e-10), 0.0)
    assert model.loglike(POINT, method="prior", draws=100_000) == pytest.approx(total, abs=0.1)
    assert model.loglike(pd.Series(POINT, model.param_names)[::-1]) == model.loglike(POINT)


def test_score_and_hessian_equal_finite_differences(data):
    model = latent(data, "y ~ x", common="~ z", dirichlet="~ w")
    assert_allclose(
        model.score(POINT), approx_fprime(POINT, model.loglike, centered=True), rtol=1e-6
    )
    assert_allclose(
        model.hessian(POINT), approx_fprime(POINT, model.score, centered=True), rtol=1e-4, atol=1e-3
    )


def test_one_component_is_ols(data):
    ours, ols = (
        latent(data, n_components=1, dirichlet="~ w").fit(),
        smf.ols("y ~ x + z", data).fit(),
    )
    assert list(ours.params.index) == ["comp1.Intercept", "comp1.x", "comp1.z", "sigma1"]
    assert_allclose(ours.params[:3], ols.params, rtol=1e-9)
    assert_allclose(ours.llf, ols.llf, rtol=1e-12)
    assert_allclose(ours.bse[:3], ols.bse * np.sqrt(ols.df_resid / ols.nobs), rtol=1e-5)
    assert ours.converged and (ours.posterior_pi == 1).all(axis=None)


def test_the_fit_is_a_maximum_with_the_inverse_hessian_as_covariance(results):
    model = results.model
    better = optimize.minimize(
        lambda p: -model.loglike(p), results.params, jac=lambda p: -model.score(p)
    )
    assert -better.fun < results.llf + 1e-5
    assert model.loglike(results.params) == pytest.approx(results.llf, abs=1e-9)
    assert_allclose(results.cov_params(), np.linalg.inv(-model.hessian(results.params)), atol=1e-5)
    assert results.bic == pytest.approx(-2 * results.llf + 16 * np.log(320))


def test_weights_and_responsibilities_fit_together(results, data):
    counts = results.responsibilities.groupby(data.g).sum()
    expected = (results.alpha + counts).div(results.alpha.sum(axis=1) + 8, axis=0)
    assert_allclose(results.posterior_pi, expected)
    assert_allclose(results.alpha, np.exp(np.c_[np.ones(40), data.w[::8]] @ results.dirichlet_coef))
    assert_allclose(results.prior_pi, results.alpha.div(results.alpha.sum(axis=1), axis=0))
    assert ((results.responsibilities["comp2"] > 0.5) == data.upper).mean() > 0.95
    assert results.starts["llf"].max() == pytest.approx(results.llf, abs=1e-4)
    assert results.history["llf"].iloc[-1] == pytest.approx(results.llf, abs=1e-4)


@pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")
@pytest.mark.parametrize(("scenario", "k"), [(1, 2), (2, 3)])
def test_bic_finds_the_true_k(scenario, k):
    data = simulate_scenario(scenario)
    fit = LatentMixture.from_formula("y ~ x", data, groups="group", n_components=range(1, 5)).fit()
    assert fit.n_components == k == fit.selection["bic"].idxmin()
    assert list(fit.selection) == [
        "llf",
        "llf_mcse",
        "n_params",
        "aic",
        "bic",
        "converged",
        "icl",
        "effort",
    ]
    assert {n: c.n_components for n, c in fit.candidates.items()} == {1: 1, 2: 2, 3: 3, 4: 4}
    assert "largest candidate" not in str(fit.summary())


def test_alpha_at_zero_is_the_grouped_mixture():
    data = simulate_scenario(2)
    with pytest.warns(BoundaryWarning, match="total of alpha goes to zero"):
        fit = LatentMixture.from_formula("y ~ x", data, groups="group", n_components=3).fit()
    grouped = GlobalMixture.from_formula("y ~ x", data, groups="group", n_components=3).fit()
    assert fit.boundary == "zero" and fit.converged
    assert fit.llf == pytest.approx(grouped.llf, abs=1e-6) == fit.model.loglike(fit.params)
    assert_allclose(fit.bse[:9], grouped.bse[:9], rtol=1e-3)
    assert fit.bse[9:].isna().all()
    contrast = fit.t_test("dirichlet2.Intercept = dirichlet1.Intercept")
    assert_allclose(contrast.sd, grouped.bse["concomitant2.Intercept"], rtol=1e-3)
    assert np.isfinite(fit.wald_test("comp1.x = comp2.x = comp3.x").statistic)
    assert np.isfinite(fit.get_margeff().margeff_se).all()
    with pytest.warns(BoundaryWarning, match="NaN"):
        assert np.isnan(fit.t_test("dirichlet1.Intercept = 0").pvalue)


@pytest.mark.parametrize("n", [6, 600])
def test_alpha_at_infinity_is_the_global_mixture(n):
    rng = np.random.default_rng(0)
    size = 12 * n if n > 100 else 100 * n
    data = pd.DataFrame({"x": rng.normal(size=size), "g": np.arange(size) // n})
    data["y"] = np.where(np.arange(size) % 3 == 0, 3 + data.x, -data.x) + rng.normal(size=size)
    with pytest.warns(BoundaryWarning, match="goes to infinity"):
        fit = latent(data, "y ~ x").fit()
    pooled = GlobalMixture.from_formula("y ~ x", data, n_components=2).fit()
    assert fit.boundary == "infinity" and fit.converged
    assert fit.llf == pytest.approx(pooled.llf, abs=1e-6)
    assert fit.model.loglike(fit.params) == pytest.approx(fit.llf, abs=1e-4)
    assert_allclose(fit.bse[:6], pooled.bse[:6], rtol=1e-3)
    assert_allclose(fit.posterior_pi, fit.prior_pi, atol=1e-8)


def test_large_clusters_report_an_honest_monte_carlo_error():
    data = simulate_scenario(1, m=8, n=6000)
    fit = LatentMixture.from_formula("y ~ x", data, groups="group", n_components=2).fit()
    assert fit.converged and 0 < fit.llf_mcse < 0.1 and "Monte Carlo" in str(fit.summary())
    assert (np.abs(fit.params[:6] - [-1, 1, 1, 1, -1, 1]) < 4 * fit.bse[:6]).all()
    again = [fit.model.loglike(fit.params, rng=seed) for seed in range(1, 7)]
    assert 0.3 < np.std(again, ddof=1) / fit.llf_mcse < 3


def test_selection_notes_and_skips(results):
    assert "K = 2 is the largest candidate" in " ".join(results.notes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LmmWarning)
        fit = latent(clustered(m=5, n=4), "y ~ x", n_components=[1, 2, 5, 8]).fit()
    assert fit.skipped[5] == fit.skipped[8] == "too large for the data"
    assert "Skipped K = 5, 8" in " ".join(fit.notes)
    with pytest.raises(ValueError, match="n_components=8 is too large"):
        latent(clustered(m=5, n=4), n_components=8)


@pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")
def test_other_criteria(data):
    model = latent(data, "y ~ x + z + kind", n_components=[1, 2, 3])
    by_aic, by_cv = model.fit(criterion="aic"), model.fit(criterion="cv")
    assert by_aic.n_components == by_aic.selection["aic"].idxmin()
    assert by_cv.n_components == by_cv.selection["cv"].idxmax() > 1
    # One regression's five-fold score is close to its leave-one-out score.
    ols = smf.ols("y ~ x + z + kind", data).fit()
    loo = stats.norm.logpdf(ols.get_influence().resid_press, scale=np.sqrt(ols.scale)).mean()
    assert by_cv.selection.loc[1, "cv"] == pytest.approx(loo, abs=0.03)
    assert by_cv.selection.loc[2, "cv"] < by_cv.candidates[2].log_score().mean()


def test_seeds_starts_and_iterations(data):
    model = latent(data)
    first = model.fit(rng=5, n_starts=7)
    assert len(first.starts) == 7
    assert model.fit(rng=5, n_starts=7).params.equals(first.params)
    assert_allclose(model.fit(rng=None).params, first.params, atol=1e-3)
    swapped = first.params.to_numpy()[[4, 5, 6, 7, 0, 1, 2, 3, 9, 8]]
    assert_allclose(model.fit(start_params=swapped).params, first.params, atol=1e-3)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        stopped = model.fit(start_params=first.params * 1.1, maxiter=0)
    assert not stopped.converged and "NO" in str(stopped.summary())
    assert_allclose(stopped.params, first.params * 1.1)


def test_shortcuts_fit_once_and_follow_the_latest_fit(data):
    model = latent(data)
    bic, first = model.bic, model._latest
    assert model.posterior_pi.equals(first.posterior_pi) and bic == first.bic
    assert model.predict_density([0.0], data).equals(first.predict_density([0.0], data))
    assert model._latest is first
    model.fit(cov_type="cluster")
    assert "sandwich" in str(model.summary())


def test_arrays_give_the_formulas_fit(data):
    expected = latent(data, dirichlet="~ w").fit()
    x, w = np.c_[np.ones(320), data.x, data.z], np.c_[np.ones(320), data.w]
    for covariates in (w, w[::8]):
        fit = LatentMixture(
            data.y.values, x, data.g.values, exog_dirichlet=covariates, n_components=2
        ).fit()
        assert_allclose(fit.params, expected.params, atol=1e-8)
    assert fit.model.param_names[:3] == ["comp1.const", "comp1.x1", "comp1.x2"]
    assert_allclose(fit.predict(x[:9], groups=data.g[:9].values), expected.predict(data[:9]))
    assert_allclose(
        fit.predict(x[:9], True, exog_dirichlet=w[:9]), expected.predict(data[:9], True)
    )
    scores = fit.log_score(x[:9], groups=data.g[:9].values, endog=data.y[:9])
    assert_allclose(scores, expected.log_score(data[:9]))


def test_classic_mcem_ends_near_the_maximum_on_easy_data(data):
    model = latent(data, dirichlet="~ w")
    best, classic = model.fit(), model.fit("mcem-classic")
    assert classic.converged and len(classic.history) >= 35
    assert best.llf - 0.05 < classic.llf <= best.llf + 1e-6
    with pytest.warns(ConvergenceWarning):
        model.fit("mcem-classic", maxiter=8, options=MCEMOptions(draws=20))


def test_the_batch_mean_rule():
    options, path = MCEMOptions(), [np.array([3.0, 4.0]) * (1 + 1e-4 * t) for t in range(35)]
    assert not has_converged(path[:34], options)
    assert has_converged(path, options)  # the means differ by 5e-4 of their norm
    assert not has_converged(path, MCEMOptions(tol=4e-4))


def test_the_papers_m_step_is_the_dirichlet_mle():
    pi = np.random.default_rng(0).dirichlet([0.5, 2.0], 300)
    gamma = maximise_dirichlet(np.zeros((2, 1)), np.ones((1, 300)), np.log(pi.T))
    assert_allclose(np.exp(gamma[:, 0]), stats.beta.fit(pi[:, 0], floc=0, fscale=1)[:2], rtol=1e-4)
