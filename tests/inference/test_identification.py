"""Which parameters have standard errors, and the intervals for a mean."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import SHARED, needs_shared
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

from lmmformula import BoundaryWarning, GlobalMixture, LatentMixture, families

links = sm.families.links


def errors_by_hand(llf, fit):
    """From second differences, in steps of a hundredth of the reported errors."""
    step = np.diag(fit.bse)
    hessian = approx_hess3(np.zeros(len(step)), lambda u: llf(fit.params.values + step @ u), 0.01)
    return fit.bse * np.sqrt(np.diag(np.linalg.inv(-hessian)))


def with_extreme_row(far, seed=0, n=200):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": [far, *rng.normal(size=n - 1)], "z": rng.normal(size=n)})
    return data.assign(hit=1 * (rng.random(n) < special.expit(1.5 * data.x + 0.5 * data.z))), rng


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("far", [300.0, -1e4, 99_999.0])
def test_an_extreme_row_leaves_a_logit_its_errors(far):
    data = with_extreme_row(far)[0]
    fit = GlobalMixture.from_formula("hit ~ x + z", data, family="binomial", n_components=1).fit()
    # That row is predicted with certainty, so the fit is that of the others.
    logit = smf.logit("hit ~ x + z", data[1:]).fit(disp=0)
    assert_allclose([fit.params, fit.bse], [logit.params, logit.bse], rtol=2e-3)


@pytest.mark.parametrize("far", [500.0, 1e5])
@pytest.mark.parametrize("formula", ["y ~ z", "v ~ x"])
def test_an_extreme_row_leaves_a_mixture_its_errors(far, formula):
    data, rng = with_extreme_row(far)
    noise = rng.normal(size=len(data))
    data["y"] = np.where(data.hit, 5 + data.z, -data.z) + noise
    data["v"] = np.where(data.hit, 8 + data.x, -data.x) + noise
    y, x = (data[name].to_numpy() for name in formula.split(" ~ "))
    slope = 1.5 if "z" in formula else 0.0
    w = data.x.to_numpy() if slope else data.z.to_numpy()

    def llf(p):
        logh = [stats.norm.logpdf(y, a + b * x, s) for a, b, s in p[:6].reshape(2, 3)]
        logit = p[6] + p[7] * w
        return special.logsumexp(logh + special.log_expit([-logit, logit]), axis=0).sum()

    model = GlobalMixture.from_formula(
        formula, data, concomitant="~ x" if slope else "~ z", n_components=2
    )
    fit = model.fit(start_params=[0, -1, 1, 5 if slope else 8, 1, 1, 0, slope], n_jobs=1)
    assert_allclose(fit.bse, errors_by_hand(llf, fit), rtol=2e-3, equal_nan=False)


@needs_shared
def test_the_patent_data_against_flexmix():
    data = pd.read_csv(SHARED / "peers" / "data" / "patent.csv")
    fit = GlobalMixture.from_formula(
        "Patents ~ lgRD", data, n_components=3, family="poisson", concomitant="~ RDS"
    ).fit(n_jobs=1)

    def llf(p):
        logits = np.c_[0 * data.RDS, p[6] + p[7] * data.RDS, p[8] + p[9] * data.RDS]
        means = np.exp(p[0:6:2] + np.outer(data.lgRD, p[1:6:2]))
        logh = stats.poisson.logpmf(data.Patents.to_numpy()[:, None], means)
        return special.logsumexp(special.log_softmax(logits, 1) + logh, 1).sum()

    assert_allclose(fit.bse, errors_by_hand(llf, fit), rtol=2e-3, equal_nan=False)


@pytest.mark.parametrize("far", [1.0, 1e4])
def test_separation_is_told_from_an_extreme_row(far):
    data = with_extreme_row(far)[0].assign(d=lambda d: 1 * (d.index % 20 == 7))
    data["hit"] |= data.d
    with pytest.warns(BoundaryWarning, match="separation"):
        fit = GlobalMixture.from_formula(
            "hit ~ x + d", data, family="binomial", n_components=1
        ).fit()
    rest = smf.logit("hit ~ x", data[(data.d == 0) & (data.x < 100)]).fit(disp=0)
    assert_allclose(fit.bse, [*rest.bse, np.nan], rtol=2e-3)
    with pytest.warns(BoundaryWarning, match="comp1.x"):
        GlobalMixture.from_formula("I(x > 0) ~ x", data, family="binomial", n_components=1).fit()


def test_a_separated_level_far_past_underflow_is_reported():
    data = with_extreme_row(-1e4, n=30)[0].assign(d=lambda d: 1 * (d.index % 10 == 1))
    data["hit"] |= data.d
    rest = smf.logit("hit ~ x + z", data[data.d == 0][1:]).fit(disp=0)
    model = GlobalMixture.from_formula("hit ~ x + z + d", data, family="binomial", n_components=1)
    with pytest.warns(BoundaryWarning, match="comp1.d"):
        fit = model.fit(start_params=[*rest.params, 2000.0])
    assert_allclose(fit.bse, [*rest.bse, np.nan], rtol=2e-3)


@pytest.mark.parametrize("far", [1.0, 1e4])
def test_separation_in_the_weights_is_reported(far):
    data, rng = with_extreme_row(far)
    data["d"] = 1 * (data.index % 10 == 7)
    data["y"] = 12 * (data.hit | data.d) + rng.normal(size=len(data))
    model = GlobalMixture.from_formula("y ~ 1", data, concomitant="~ x + d", n_components=2)
    with pytest.warns(BoundaryWarning, match="concomitant2.d"):
        fit = model.fit(start_params=[0, 1, 12, 1, 0, 1, 0], n_jobs=1)
    rest = smf.logit("hit ~ x", data[(data.d == 0) & (data.x < 100)]).fit(disp=0)
    assert_allclose(fit.bse[-3:], [*rest.bse, np.nan], rtol=2e-3)


def test_weights_that_step_in_a_covariate_are_reported():
    rng, g = np.random.default_rng(47), np.arange(240) // 8
    data = pd.DataFrame({"w": rng.normal(size=30)[g]})
    data["y"] = 3 * (data.w > 0) + rng.normal(size=240)
    model = GlobalMixture.from_formula("y ~ 1", data, concomitant="~ w", n_components=2)
    with pytest.warns(BoundaryWarning, match="concomitant2.w"):
        fit = model.fit(start_params=[0, 1, 3, 1, 0, 5], n_jobs=1)
    assert np.isfinite(fit.bse[:4]).all()


def test_a_level_that_a_component_never_meets_is_reported(data):
    data["rare"] = 1 * (data.upper & (data.index % 9 == 0))
    model = LatentMixture.from_formula(
        "I(y + 30 * upper) ~ x + rare", data, groups="g", n_components=2
    )
    with pytest.warns(BoundaryWarning, match="comp1.rare"):
        fit = model.fit(start_params=[-1, -0.5, 0, 1, 34, 2, 0, 1, 0, 0], n_jobs=1)
    assert list(fit.bse.index[fit.bse.isna()]) == ["comp1.rare"]


@pytest.fixture(scope="module")
def rare():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.uniform(0, 4, 300)})
    return data.assign(
        hit=1 * (rng.random(300) < special.expit(data.x - 5)),
        count=rng.poisson(1 + data.x),
        size=rng.gamma(2, 1 / (1 + data.x)),
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("response", "kind", "link"),
    [
        ("hit", "Binomial", "Logit"),
        ("hit", "Binomial", "Probit"),
        ("hit", "Binomial", "CLogLog"),
        ("hit", "Poisson", "Log"),
        ("count", "Poisson", "Sqrt"),
        ("count", "Poisson", "Identity"),
        ("size", "Gamma", "InversePower"),
        ("size", "Gaussian", "Log"),
    ],
)
def test_the_interval_for_a_mean_is_that_of_a_glm(rare, response, kind, link):
    family, formula = getattr(sm.families, kind)(getattr(links, link)()), f"{response} ~ x"
    fit = GlobalMixture.from_formula(formula, rare, family=family, n_components=1).fit()
    new = pd.DataFrame({"x": [0.1, 2.0, 60.0]})
    glm = smf.glm(formula, rare, family=family)
    # By Newton's method, statsmodels also uses the observed information.
    scale = fit.params.iloc[2] ** (1 + (kind == "Gaussian")) if response == "size" else None
    glm = glm.fit(start_params=glm.fit().params, method="newton", scale=scale)
    expected = np.sort(glm.get_prediction(new).conf_int(alpha=0.1), axis=1)
    assert_allclose(fit.get_prediction(new).conf_int(alpha=0.1), expected, rtol=2e-3)


class Counts(families.Family):
    discrete = True

    def logpdf(self, y, eta):
        return stats.poisson.logpmf(y, np.exp(eta))

    def cdf(self, y, eta):
        return stats.poisson.cdf(y, np.exp(eta))

    def mean(self, eta):
        return np.exp(eta)

    def start(self, y):
        return np.log(y + 0.5)


def test_the_interval_for_a_mean_stays_in_range(rare):
    def interval(formula, family, x, **given):
        fit = GlobalMixture.from_formula(formula, rare, family=family, n_components=1).fit()
        return fit.get_prediction({"x": x}, **given).conf_int().to_numpy()

    assert_allclose(*(interval("hit ~ x", f, [0.1]) for f in (Counts(), "poisson")), rtol=1e-3)
    assert interval("count ~ x", families.Poisson("identity"), [-0.9])[0, 0] == 0
    assert interval("size ~ x", families.Gamma("inverse"), [-0.9])[0, 1] == np.inf
    assert interval("size ~ x", "lognormal", [90.0])[0, 0] > 0
    bounds = interval("hit ~ x", "binomial", [1.0, 1.0, 1.0, np.nan], trials=[1, 7, 0, 1])
    assert_allclose(bounds, np.outer([1, 7, 0, np.nan], bounds[0]))


def test_the_interval_for_a_mixtures_mean_is_made_on_the_logit(data):
    wins = np.random.default_rng(0).binomial(9, special.expit(data.x + 4 * data.upper - 2))
    fit = GlobalMixture.from_formula(
        "wins + losses ~ x",
        data.assign(wins=wins, losses=9 - wins),
        family="binomial",
        n_components=2,
    ).fit(n_jobs=1)
    x = np.array([-12.0, 0.0, 12.0])

    def logit(p):
        low, high = special.expit(p[0] + p[1] * x), special.expit(p[2] + p[3] * x)
        return special.logit(low + special.expit(p[4]) * (high - low))

    slopes = approx_fprime(fit.params.values, logit, 1e-4, centered=True)
    margin = stats.norm.isf(0.025) * np.sqrt(np.diag(fit.cov_params(slopes)))
    bounds = fit.get_prediction({"x": x}).conf_int()
    expected = logit(fit.params.values)[:, None] + np.outer(margin, [-1, 1])
    assert_allclose(special.logit(bounds), expected, rtol=1e-4)
