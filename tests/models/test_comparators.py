import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import clustered
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_hess

from lmmformula import (
    BoundaryWarning,
    DataWarning,
    GlobalMixture,
    LocalMixture,
    RandomIntercept,
    compare,
)


@pytest.mark.parametrize("groups", [None, "g"])
def test_global_mixture_against_its_formula(data, groups):
    fit = GlobalMixture.from_formula(
        "y ~ x", data, groups=groups, concomitant="~ w", n_components=2
    ).fit()

    def llf(p):
        logh = np.array(
            [stats.norm.logpdf(data.y, a + b * data.x, s) for a, b, s in p[:6].reshape(2, 3)]
        )
        logit = p[6] + p[7] * data.w.to_numpy()
        if groups:
            logh, logit = logh.reshape(2, 40, 8).sum(axis=2), logit[::8]
        return special.logsumexp(logh + special.log_expit([-logit, logit]), axis=0).sum()

    assert fit.model.param_names[-2:] == ["concomitant2.Intercept", "concomitant2.w"]
    assert fit.concomitant_coef.loc["w"].tolist() == [0, fit.params["concomitant2.w"]]
    assert fit.llf == pytest.approx(llf(fit.params.to_numpy()), abs=1e-9)
    assert_allclose(
        fit.bse,
        np.sqrt(np.diag(np.linalg.inv(-approx_hess(fit.params.to_numpy(), llf)))),
        rtol=1e-3,
    )
    assert np.abs(fit.model.score(fit.params) * fit.bse).max() < 2e-3
    if groups is None:
        assert fit.log_score(data.drop(columns="g")).sum() == pytest.approx(fit.llf)
        assert (
            fit.n_groups is None and len(fit.prior_pi) == 320 and not hasattr(fit, "posterior_pi")
        )
        assert_allclose(fit.bootstrap(40).bse[:6], fit.bse[:6], rtol=0.5)
    else:
        assert_allclose(fit.responsibilities[::8], fit.posterior_pi)


def test_local_mixture_fits_each_cluster_alone_and_falls_back():
    data = clustered(m=4, n=70).drop(index=range(4, 70))
    fit = LocalMixture.from_formula("y ~ x + z", data, groups="g", n_components=[1, 2]).fit()
    pooled = GlobalMixture.from_formula("y ~ x + z", data, n_components=[1, 2]).fit()
    assert fit.by_group["fallback"].tolist() == [True, False, False, False]
    for group in (1, 2, 3):
        own = GlobalMixture.from_formula(
            "y ~ x + z", data[data.g == group], n_components=[1, 2]
        ).fit()
        assert fit.by_group.loc[group, "llf"] == pytest.approx(own.llf, abs=1e-4)
        assert_allclose(fit.params.loc[group].iloc[:, :3].T, own.coef, atol=1e-3)
    for rows in (data[:4], data.assign(g=99)):
        assert_allclose(fit.log_score(rows), pooled.log_score(rows), atol=1e-3)
    assert fit.llf == pytest.approx(fit.log_score(data).sum())
    assert "fallback" in str(fit.summary())
    assert_allclose(np.diag(fit.predict_cdf(fit.predict_quantile(0.3, data).iloc[:, 0], data)), 0.3)


def test_local_mixture_with_a_regressor_that_is_constant_within_clusters():
    data = clustered(m=5, n=20)
    fit = LocalMixture.from_formula("y ~ x + w", data, groups="g", n_components=1).fit()
    assert fit.llf == pytest.approx(
        sum(smf.ols("y ~ x", rows).fit().llf for _, rows in data.groupby("g"))
    )
    assert fit.n_params == 15


def test_local_mixture_needs_a_start(data):
    with pytest.raises(ValueError, match="n_starts must be a whole number of at least 1"):
        LocalMixture.from_formula("y ~ x", data, groups="g").fit(n_starts=0)


def test_local_mixture_of_counts():
    data = clustered(m=3, n=30).assign(
        y=lambda d: np.random.default_rng(0).poisson(1 + 9 * d.upper)
    )
    fit = LocalMixture.from_formula(
        "y ~ 1", data, groups="g", family="poisson", n_components=[1, 2]
    ).fit()
    assert_allclose(fit.predict_density(np.arange(80), data).sum(axis=1), 1)


def test_a_separated_cluster_uses_the_fallback():
    data = clustered(m=3, n=40).assign(y=lambda d: np.where(d.g == 0, d.x > 0, d.z > 0))
    fit = LocalMixture.from_formula(
        "y ~ x", data, groups="g", family="binomial", n_components=1
    ).fit()
    assert (
        fit.by_group["fallback"].tolist() == [True, False, False] and "separation" in fit.notes[0]
    )


def test_random_intercept_against_mixedlm_and_the_multivariate_normal(data):
    fit = RandomIntercept.from_formula("y ~ x + kind", data, groups="g").fit()
    mixed = smf.mixedlm("y ~ x + C(kind)", data, groups="g").fit(reml=False)
    assert fit.llf == pytest.approx(mixed.llf, abs=1e-5) and fit.bic == pytest.approx(
        mixed.bic, abs=1e-4
    )
    assert_allclose([fit.params["x"], fit.bse["x"]], [mixed.params["x"], mixed.bse["x"]], rtol=5e-3)
    assert_allclose(fit.fittedvalues, mixed.fittedvalues, atol=1e-3)
    assert_allclose(fit.random_effects, pd.DataFrame(mixed.random_effects).iloc[0], atol=1e-3)
    new = data.iloc[[3]].assign(y=1.0, x=0.2)
    rows, (sigma, tau) = pd.concat([data[:8], new]), fit.params[-2:]
    gaps = (rows.y - fit.predict(rows, marginal=True)).to_numpy()
    joint = [
        stats.multivariate_normal.logpdf(gaps[:n], cov=sigma**2 * np.eye(n) + tau**2)
        for n in (8, 9)
    ]
    assert fit.log_score(new).iloc[0] == pytest.approx(joint[1] - joint[0])
    assert fit.log_score(new.assign(g=-1)).iloc[0] == pytest.approx(
        stats.norm.logpdf(gaps[8], 0, np.hypot(sigma, tau))
    )
    assert fit.get_margeff().margeff_se["x"] == pytest.approx(fit.bse["x"])
    assert fit.simulate(0).std() == pytest.approx(data.y.std(), rel=0.2)
    assert fit.wald_test_terms().table.loc["kind", "df_constraint"] == 2


def test_random_intercept_limits(data):
    data["y"] -= data.groupby("g").y.transform("mean")
    with pytest.warns(BoundaryWarning, match="sigma_group"):
        fit = RandomIntercept.from_formula("y ~ 1", data, groups="g").fit()
    assert fit.llf == pytest.approx(smf.ols("y ~ 1", data).fit().llf)


def test_compare(results, data):
    other = RandomIntercept.from_formula("y ~ x", data, groups="g").fit()
    test = clustered(1).assign(w=data.w)
    table = compare({"LMR": results, "RI": other}, newdata=test)
    assert_allclose(
        table.loc["RI", ["llf", "bic", "log_score"]].astype(float),
        [other.llf, other.bic, other.log_score(test).mean()],
    )
    with pytest.warns(DataWarning, match="do not compare"):
        compare(
            {
                "LMR": results,
                "RI": RandomIntercept.from_formula("z ~ x", data[:80], groups="upper").fit(),
            }
        )
