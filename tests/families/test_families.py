"""Each family against SciPy, statsmodels, finite differences and a known truth."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import CASES, draw, sample
from numpy.testing import assert_allclose
from scipy import optimize, stats

from lmmformula import BoundaryWarning, GlobalMixture, LatentMixture, families
from lmmformula.families import Family

L = sm.families.links


@pytest.mark.parametrize("name", CASES)
def test_distribution_and_derivatives(name):
    (family, shape, scipy), rng = CASES[name], np.random.default_rng(0)
    eta = rng.uniform(0.2, 1.2, 50)
    frozen, y, shape = (
        scipy(eta, *shape),
        draw(name, eta, rng).astype(float),
        tuple(map(np.array, shape)),
    )
    assert_allclose(
        family.logpdf(y, eta, *shape),
        (frozen.logpmf if family.discrete else frozen.logpdf)(y),
        atol=1e-11,
    )
    assert_allclose(family.cdf(y, eta, *shape), frozen.cdf(y), atol=1e-12)
    assert_allclose(family.logcdf(y, eta, *shape), frozen.logcdf(y), atol=1e-10)
    assert_allclose(family.logsf(y, eta, *shape), frozen.logsf(y), atol=1e-10)
    assert_allclose(family.mean(eta, *shape), frozen.mean())
    for ppf in (family.ppf, lambda *a: Family.ppf(family, *a)):
        assert_allclose(ppf(np.array(0.3), eta, *shape), frozen.ppf(0.3), atol=1e-8)
    assert_allclose(
        family.score(y, eta, *shape), Family.score(family, y, eta, *shape), rtol=1e-5, atol=1e-7
    )
    many = np.full(40_000, 0.7)
    y = family.rvs(rng, many, *shape)
    assert y.mean() == pytest.approx(family.mean(many[:1], *shape)[0], rel=0.03)
    fisher = np.mean(family.score(y, many, *shape)[0] ** 2)
    assert np.mean(family.weight(y, many, *shape)) == pytest.approx(
        fisher, rel=0.45 if name == "t" else 0.05
    )


def test_shapes_at_their_limits_stay_accurate():
    y, eta = np.arange(6.0), np.full(6, 0.8)
    assert_allclose(
        families.NegativeBinomial().logpdf(y, eta, np.array(1e-13)),
        stats.poisson.logpmf(y, np.exp(0.8)),
        atol=1e-10,
    )
    assert_allclose(
        families.StudentT().logpdf(y, eta, np.array(1.0), np.array(1e13)),
        stats.norm.logpdf(y, 0.8),
        atol=1e-10,
    )


@pytest.mark.parametrize("name", CASES)
def test_one_component_is_the_maximum_likelihood_regression(name):
    (family, shape, scipy), (data, formula, _) = CASES[name], sample(name, m=30, two=False)
    fit = LatentMixture.from_formula(formula, data, groups="g", family=family, n_components=1).fit()

    def llf(p):
        frozen = scipy(p[0] + p[1] * data.x, *(p[2:] if family.shape_names else shape))
        return (frozen.logpmf if family.discrete else frozen.logpdf)(data.y).sum()

    def gradient(p):
        return [(llf(p + d) - llf(p - d)) / 2e-5 for d in 1e-5 * np.eye(len(p))]

    found = optimize.root(gradient, fit.params * 1.01, tol=1e-10).x
    assert_allclose(fit.params[:2], found[:2], atol=1e-6)
    assert_allclose(fit.params, found, rtol=1e-5)
    assert fit.llf == pytest.approx(llf(found), abs=1e-6)


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("poisson", sm.families.Poisson),
        ("logit", sm.families.Binomial),
        ("gamma", sm.families.Gamma),
        ("probit", lambda: sm.families.Binomial(L.Probit())),
        ("gaussian", sm.families.Gaussian),
        ("cloglog", lambda: sm.families.Binomial(L.CLogLog())),
        ("gamma", lambda: sm.families.Gamma(L.Log())),
        ("poisson", lambda: sm.families.Poisson(L.Identity())),
        ("inverse_gaussian", sm.families.InverseGaussian),
    ],
)
def test_statsmodels_families_keep_their_links(name, make):
    data, formula, _ = sample(name, m=30, two=False)
    endog = np.c_[data.y, 12 - data.y] if "+" in formula else data.y
    glm = sm.GLM(endog, sm.add_constant(data.x), make()).fit(tol=1e-13)
    fit = GlobalMixture.from_formula(formula, data, family=make(), n_components=1).fit()
    assert_allclose(fit.params[:2], glm.params, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_recovery_selection_and_every_prediction(name):
    (family, shape, _), (data, formula, truth) = CASES[name], sample(name)
    fit = LatentMixture.from_formula(
        formula, data, groups="g", family=family, n_components=[1, 2]
    ).fit()
    own = shape[: len(family.shape_names)]
    expected = [*truth[0], *own, *truth[1], *own, np.log(0.9), np.log(0.6)]
    assert fit.converged and (np.abs(fit.params - expected) < 4 * fit.bse).all()
    rows = data.iloc[:3]
    grid = np.arange(400.0) if family.discrete else np.sinh(np.linspace(-7, 7, 30_001))
    # The grid must be fine where the density is narrow, or jumps.
    finer = {"beta": np.linspace(0, 1, 30_001), "exponential": np.geomspace(1e-9, 900, 30_001)}
    grid = finer.get(name, grid)
    mass = fit.predict_density(grid, rows).to_numpy() * np.gradient(grid)
    assert_allclose(mass.sum(axis=1), 1, atol=1e-5)
    assert_allclose(mass @ grid, fit.predict(rows), rtol=1e-4)
    for q in (0.01, 0.5, 0.9):
        values = fit.predict_quantile(q, rows).iloc[:, 0].to_numpy()
        at, below = (np.diag(fit.predict_cdf(values - d, rows)) for d in (0, 0.5))
        assert (
            ((below < q) & (q <= at)).all() if family.discrete else np.allclose(at, q, atol=1e-10)
        )
    assert_allclose(np.exp(fit.log_score(rows)), np.diag(fit.predict_density(rows.y, rows)))
    assert stats.kstest(fit.resid_quantile, "norm").pvalue > 0.001
    assert stats.ks_2samp(fit.simulate(rng=0), data.y).statistic < 0.12
    assert np.isfinite(fit.get_prediction(rows, uncertainty="parameters").summary_frame()).all(
        axis=None
    )


def test_offset_and_exposure_at_fit_and_predict():
    data, _, _ = sample("negbin", m=30, two=False)
    data = data.assign(t=np.linspace(0.5, 3, len(data)), o=np.cos(data.index))
    exog = sm.add_constant(data.x)
    expected = sm.NegativeBinomial(data.y, exog, exposure=data.t, offset=data.o).fit(
        method="newton", start_params=[0.0, 0.0, 1.0], disp=0
    )
    options = {"groups": "g", "family": "negbin", "n_components": 1}
    fit = LatentMixture.from_formula("y ~ x", data, exposure="t", offset="o", **options).fit()
    assert_allclose(fit.params, expected.params, atol=1e-6)
    assert_allclose(fit.bse, expected.bse, rtol=1e-4)
    assert_allclose(fit.predict(data.assign(t=2 * data.t)), 2 * expected.predict(), rtol=1e-5)
    by_value = LatentMixture.from_formula(
        "y ~ x", data, offset=np.log(data.t) + data.o, **options
    ).fit()
    assert_allclose(
        by_value.predict(data, offset=np.log(data.t) + data.o), fit.predict(data), rtol=1e-6
    )
    with pytest.raises(ValueError, match="pass offset="):
        by_value.predict(data)
    with pytest.raises(ValueError, match="exposure 'o' must be positive"):
        LatentMixture.from_formula("y ~ x", data, exposure="o", **options)
    with pytest.raises(ValueError, match="needs a log link"):
        LatentMixture.from_formula("y ~ x", data, groups="g", exposure="t")


def test_binary_responses_in_every_form(data):
    expected = sm.Logit(data.upper.astype(int), sm.add_constant(data.w)).fit(disp=0)
    data = data.assign(number=data.upper * 1, label=np.where(data.upper, "yes", "no"))
    for response in ("upper", "number", "label", "C(label)", "number + I(1 - number)"):
        fit = GlobalMixture.from_formula(
            f"{response} ~ w", data, family="binomial", n_components=1
        ).fit()
        assert_allclose(fit.params, expected.params, atol=1e-7)
        assert fit.log_score(data[data.upper]).sum() == pytest.approx(
            expected.model.loglikeobs(expected.params)[data.upper].sum()
        )
    assert_allclose(fit.predict(data[["w"]], trials=10), 10 * expected.predict(), rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "formula"),
    [
        ("poisson", "y ~ x"),
        ("negbin", "I(g - 1) ~ x"),
        ("gamma", "g ~ x"),
        ("lognormal", "y ~ x"),
        ("weibull", "g ~ x"),
        ("beta", "I(g / 39) ~ x"),
        ("binomial", "g ~ x"),
        ("binomial", "g + I(5 - g) ~ x"),
        ("binomial", "kind ~ x"),
    ],
)
def test_responses_outside_the_support(data, family, formula):
    with pytest.raises(ValueError, match=r"outside the support|binomial|must count"):
        LatentMixture.from_formula(formula, data, groups="g", family=family)


@pytest.mark.filterwarnings("ignore::lmmformula.ConvergenceWarning")
@pytest.mark.parametrize("k", [1, 2])
def test_separation_is_reported(data, k):
    data["hit"] = data.upper | (data.kind == "c")
    with pytest.warns(BoundaryWarning):
        fit = LatentMixture.from_formula(
            "hit ~ kind", data, groups="g", family="binomial", n_components=k
        ).fit()
    assert np.isnan(fit.bse["comp1.kind[T.c]"]) and "separation" in " ".join(fit.notes)
    assert k == 2 or np.isfinite(fit.bse["comp1.kind[T.b]"])


def test_complete_separation_and_unidentified_components(data):
    with pytest.warns(BoundaryWarning, match="separation"):
        GlobalMixture.from_formula("I(x > 0) ~ x", data, family="binomial", n_components=1).fit()
    with pytest.warns(BoundaryWarning, match="Not identified"):
        GlobalMixture.from_formula("upper ~ 1", data, family="binomial", n_components=2).fit()


@pytest.mark.parametrize(("family", "name"), [("negbin", "dispersion1"), ("t", "df1")])
def test_a_shape_at_its_limit_is_reported(data, family, name):
    data["u"] = (
        np.random.default_rng(0).integers(3, 7, len(data)) + (family == "t") * data.index / 320
    )
    with pytest.warns(BoundaryWarning, match=name):
        fit = GlobalMixture.from_formula("u ~ x", data, family=family, n_components=1).fit()
    assert fit.converged and np.isfinite(fit.bse[:2]).all()
