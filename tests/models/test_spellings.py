"""One model has one fit, however its random effects are spelt."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmformula import GlobalMixture, LatentMixture

pytestmark = pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")

OWN_SPREADS = {"random_intercept": "by_component"}
AS_A_TERM = {"re_formula": "~ 1", "re_cov": "by_component"}


def simulated(spreads, m=40, n=8):
    """Two lines, which each group's intercept shifts by these multiples, and its noise not."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(m), n)
    x = rng.normal(size=m * n)
    label = (rng.random(m * n) < rng.beta(2, 2, m)[g]).astype(int)
    shift = np.array(spreads)[label] * rng.normal(size=m)[g]
    noise = pd.Series(rng.normal(0, 0.4, m * n))
    noise -= noise.groupby([g, label]).transform("mean")
    y = np.where(label, 4 + x, -x) + shift + noise
    return pd.DataFrame({"y": y, "x": x, "g": g, "spent": (y + 10) * (rng.random(m * n) > 0.2)})


DATA = simulated([0.5, 1.0])
NEW = DATA.iloc[[0, 50, 100]].assign(g=[0, 6, 99])


def fitted(formula="y ~ x", data=DATA, model=LatentMixture, prior=None, **options):
    built = model.from_formula(formula, data, groups="g", n_components=2, **options)
    return built.fit(n_starts=1, prior=prior)


@pytest.fixture(scope="module")
def pair():
    return fitted(**OWN_SPREADS), fitted(**AS_A_TERM)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {}),
        ("y ~ x", {"prior": "weak"}),
        ("y ~ x", {"model": GlobalMixture}),
        ("spent ~ x", {"inflate": 0}),
    ],
)
def test_both_spellings_of_by_component_are_one_fit(formula, options):
    own = fitted(formula, **OWN_SPREADS, **options)
    term = fitted(formula, **AS_A_TERM, **options)
    first, second = (f"sigma_group{k + ('inflate' in options)}" for k in (1, 2))
    ratio = second.replace("sigma_group", "group_scale")
    renamed = own.params.rename({first: "sigma_group", second: ratio})
    renamed[ratio] /= renamed["sigma_group"]
    assert list(term.params.index) == list(renamed.index)
    assert_allclose(term.params, renamed, rtol=1e-12)
    assert (term.llf, term.llf_mcse) == (own.llf, own.llf_mcse)
    assert term.history.equals(own.history)

    # The delta method for the ratio, by hand.
    jacobian = pd.DataFrame(np.eye(len(renamed)), own.params.index, own.params.index)
    jacobian.loc[second, [first, second]] = np.array([-renamed[ratio], 1]) / own.params[first]
    assert_allclose(term.cov_params(), jacobian @ own.cov_params() @ jacobian.T, 1e-5, 1e-9)

    assert list(term.random_effects) == ["Intercept"]
    assert_allclose(term.random_effects["Intercept"], own.random_effects.iloc[:, -2], atol=1e-10)
    assert_allclose(term.cov_re, own.cov_re, rtol=1e-12)
    assert_allclose(term.log_score(NEW), own.log_score(NEW), rtol=1e-9)


def test_what_follows_the_fit_is_the_same(pair):
    own, term = pair
    assert_allclose(*(fit.get_prediction(NEW).se_mean for fit in pair), rtol=1e-4)
    assert_allclose(
        *(fit.group_estimates("mean", rng=0).to_numpy(float) for fit in pair), rtol=1e-4
    )
    slim = pickle.loads(pickle.dumps(term))
    slim.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(slim)).log_score(NEW), own.log_score(NEW), rtol=1e-9)


def test_the_derivatives_in_the_terms_parameters_match_differences(pair):
    model = pair[1].model
    params = pair[1].params * 1.05
    steps = 1e-4 * np.eye(len(params))
    score = [(model.loglike(params + h) - model.loglike(params - h)) / 2e-4 for h in steps]
    hessian = [(model.score(params + h) - model.score(params - h)) / 2e-4 for h in steps]
    assert_allclose(model.score(params), score, rtol=1e-3, atol=0.01)
    assert_allclose(model.hessian(params), hessian, rtol=0.01, atol=0.2)


def test_a_column_of_ones_is_the_intercept(pair):
    x = np.column_stack([np.ones(len(DATA)), DATA.x])
    options = {"n_components": 2, "exog_re": x[:, :1], "re_cov": "by_component"}
    fit = LatentMixture(DATA.y, x, DATA.g, **options).fit(n_starts=1)
    assert fit.llf == pair[0].llf
    assert_allclose(fit.params, pair[1].params, rtol=1e-12)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (1 | g)", {}),
        ("y ~ x + (1 || g)", {}),
        ("y ~ x", {"re_formula": "~ 1"}),
        ("y ~ x", {"re_formula": "~ 1", "re_cov": "diagonal"}),
        ("y ~ x", {"re_formula": "~ 1 + 1"}),
        ("y ~ x", {"re_formula": "~ x - x", "re_cov": "diagonal"}),
    ],
)
def test_every_spelling_of_a_shared_intercept_is_one_fit(formula, options):
    plain = fitted(random_intercept=True)
    other = fitted(formula, **options)
    assert other.llf == plain.llf and other.params.equals(plain.params)
    assert_allclose(other.bse, plain.bse, rtol=1e-9)
    assert_allclose(np.ravel(other.random_effects), plain.random_effects, atol=1e-10)


def test_one_slope_has_one_fit_under_either_covariance():
    full = fitted("y ~ x + (0 + x | g)")
    diagonal = fitted("y ~ x + (0 + x || g)")
    assert diagonal.llf == pytest.approx(full.llf, abs=1e-6)
    assert_allclose(diagonal.params, full.params, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("spreads", [(0.6, -0.1), (-0.1, 0.6), (0, 0)])
def test_a_spread_of_zero_leaves_the_other_numbers_standing(spreads):
    """A spread cannot be negative, so a true one that is has its estimate at 0."""
    data = simulated(spreads)
    own = fitted(data=data, **OWN_SPREADS)
    term = fitted(data=data, **AS_A_TERM)
    assert list(own.params.filter(like="group") == 0) == [spread <= 0 for spread in spreads]
    assert term.llf == own.llf and np.isfinite(term.params).all()
    assert term.model.loglike(term.params) == pytest.approx(own.llf, abs=1e-5)
    assert np.isnan(term.bse["group_scale2"])
    assert np.isnan(term.bse["sigma_group"]) == (spreads[0] <= 0)
    assert_allclose(term.bse.filter(like="comp"), own.bse.filter(like="comp"), rtol=1e-4)
    assert_allclose(term.log_score(NEW), own.log_score(NEW), atol=1e-5)
    assert_allclose(term.get_prediction(NEW).se_mean, own.get_prediction(NEW).se_mean, rtol=1e-4)


def test_alternatives_are_the_same_for_both_spellings(pair):
    own, term = (fit.alternatives() for fit in pair)
    assert len(term) and np.isfinite(term["bic"]).all()
    assert_allclose(term["bic"], own["bic"], atol=1e-6)
