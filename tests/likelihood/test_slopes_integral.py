"""The likelihood with random slopes, and what follows from it, against plain enumeration."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import with_slopes
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from lmmformula import GlobalMixture, LatentMixture, families
from lmmformula.likelihood.names import Columns
from lmmformula.likelihood.random_effects import RandomEffects

pytestmark = pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")

COEF, SIGMA, ALPHA = np.array([[0.1, -0.2], [1.8, 0.3]]), np.array([0.5, 0.3]), np.array([0.7, 1.2])
SD, CORR, SCALE = np.array([0.6, 0.3]), 0.4, np.array([1.0, 1.4])
ROOT = np.linalg.cholesky(np.outer(SD, SD) * [[1, CORR], [CORR, 1]])
GRID = np.array(list(product(np.arange(-6.5, 6.6, 0.1), repeat=2)))


def model_at(kind, data, family="gaussian"):
    model = kind.from_formula(
        "y ~ x + (x | g)", data, family=family, n_components=2, re_cov="by_component"
    )
    own = COEF if family == "poisson" else np.c_[COEF, SIGMA]
    mixing = np.log(ALPHA) if kind is LatentMixture else [np.log(ALPHA[1] / ALPHA[0])]
    return model, np.r_[own.ravel(), SD, CORR, SCALE[1], mixing]


def labelings(kind, n):
    """Each, with its log prior."""
    if kind is GlobalMixture:
        return [(np.full(n, k), np.log(ALPHA[k] / ALPHA.sum())) for k in (0, 1)]
    every = map(np.array, product((0, 1), repeat=n))
    prior = special.betaln(*ALPHA)
    return [(z, special.betaln(*ALPHA + np.bincount(z, minlength=2)) - prior) for z in every]


def log_terms(kind, rows, family="gaussian"):
    """For each labeling of one cluster: a multivariate normal, or a dense grid over the effects."""
    x, y = np.c_[np.ones(len(rows)), rows.x], rows.y.to_numpy()
    eta = (COEF @ x.T)[:, None] + SCALE[:, None, None] * (GRID @ ROOT.T @ x.T)
    if family == "poisson":
        logh = stats.poisson.logpmf(y, np.exp(eta))
    elif family != "gaussian":
        sigma = SIGMA[:, None, None]
        logh = np.where(y < 2, stats.norm.logpdf(y, eta, sigma), stats.norm.logsf(2, eta, sigma))
    terms = []
    for z, prior in labelings(kind, len(y)):
        if family == "gaussian":
            loading = SCALE[z, None] * x @ ROOT
            variance = loading @ loading.T + np.diag(SIGMA[z] ** 2)
            value = stats.multivariate_normal.logpdf(y, (COEF[z] * x).sum(axis=1), variance)
        else:
            joint = logh[z, :, np.arange(len(y))].sum(axis=0) - (GRID**2).sum(axis=1) / 2
            value = special.logsumexp(joint) + np.log(0.01 / (2 * np.pi))
        terms.append(prior + value)
    return np.array(terms)


def by_enumeration(kind, data, family="gaussian"):
    return sum(special.logsumexp(log_terms(kind, rows, family)) for _, rows in data.groupby("g"))


@pytest.mark.parametrize("kind", [LatentMixture, GlobalMixture])
def test_the_normal_likelihood_is_the_sum_over_labelings(kind):
    model, params = model_at(kind, data := with_slopes(m=20, sizes=(1, 6)))
    assert model.loglike(params, return_mcse=True) == (pytest.approx(by_enumeration(kind, data)), 0)
    steps = 1e-5 * np.eye(len(params))
    slopes = [(model.loglike(params + h) - model.loglike(params - h)) / 2e-5 for h in steps]
    assert_allclose(model.score(params), slopes, atol=1e-5)
    bends = [(model.score(params + h) - model.score(params - h)) / 2e-5 for h in steps]
    assert_allclose(model.hessian(params), bends, rtol=1e-3, atol=0.02)


@pytest.mark.parametrize("family", ["poisson", families.Censored("gaussian", upper=2.0)])
@pytest.mark.parametrize("kind", [LatentMixture, GlobalMixture])
def test_other_likelihoods_match_dense_quadrature(kind, family):
    data = with_slopes(family, m=15, sizes=(1, 5))
    model, params = model_at(kind, data, family)
    llf, error = model.loglike(params, return_mcse=True)
    assert error < (0.05 if kind is LatentMixture else 1e-3)
    assert llf == pytest.approx(by_enumeration(kind, data, family), abs=1e-4 + 3 * error)


def test_a_peak_on_a_line_through_some_of_the_rows_is_found():
    """Large counts make each labeling a narrow peak, and many lie far from the pure ones."""
    rng, g = np.random.default_rng(4), np.repeat(np.arange(30), 8)
    x, b = rng.normal(0.5, 1, 240), 0.5 * rng.normal(size=(2, 30))[:, g]
    second = rng.random(240) < rng.random(30)[g]
    y = rng.poisson(np.exp(1.7 + 1.8 * second + b[0] + (0.3 + b[1]) * x))
    grid, exact = np.array(list(product(np.arange(-4, 4, 0.04), repeat=2))), 0.0
    points, weights = special.roots_sh_legendre(5)
    for own in range(30):
        eta = 1.7 + grid[:, :1] / 2 + (0.3 + grid[:, 1:] / 2) * x[g == own]
        h = [stats.poisson.pmf(y[g == own], np.exp(eta + gap)) for gap in (0, 1.8)]
        given = weights @ [(pi * h[0] + (1 - pi) * h[1]).prod(axis=1) for pi in points]
        exact += np.log(given @ stats.norm.pdf(grid).prod(axis=1) * 0.04**2)
    model = LatentMixture.from_formula(
        "y ~ x + (x || g)", {"y": y, "x": x, "g": g}, family="poisson", n_components=2
    )
    for seed in range(4):
        llf, error = model.loglike([1.7, 0.3, 3.5, 0.3, 0.5, 0.5, 0, 0], rng=seed, return_mcse=True)
        assert abs(llf - exact) < 0.05 + 3 * error < 0.5


def test_large_clusters_report_an_honest_error():
    """Against a dense grid over the effects and the weight, which needs no labels."""
    model, params = model_at(LatentMixture, data := with_slopes(m=4, sizes=(25, 40)))
    points, weights = special.roots_sh_jacobi(24, ALPHA.sum() - 1, ALPHA[0])
    grid, exact = np.array(list(product(np.arange(-4.5, 4.5, 0.06), repeat=2))), 0.0
    for _, rows in data.groupby("g"):
        x = np.c_[np.ones(len(rows)), rows.x]
        eta = (COEF @ x.T)[:, None] + SCALE[:, None, None] * (grid @ ROOT.T @ x.T)
        h = stats.norm.pdf(rows.y.to_numpy(), eta, SIGMA[:, None, None])
        given = weights @ [(pi * h[0] + (1 - pi) * h[1]).prod(axis=1) for pi in points]
        exact += np.log(given @ stats.norm.pdf(grid).prod(axis=1) * 0.06**2 / weights.sum())
    llf, error = np.transpose([model.loglike(params, rng=s, return_mcse=True) for s in range(10)])
    typical = np.sqrt(np.mean(error**2))
    assert 0 < typical < 0.1 and 0.4 < np.sqrt(np.mean((llf - exact) ** 2)) / typical < 2.5


@pytest.mark.parametrize(("family", "tolerance"), [("gaussian", 2e-3), ("poisson", 0.03)])
@pytest.mark.parametrize("kind", [LatentMixture, GlobalMixture])
def test_a_prediction_is_a_ratio_of_likelihoods(kind, family, tolerance):
    model, params = model_at(kind, data := with_slopes(family, m=40, sizes=(2, 5)), family)
    fit = model.fit(start_params=params, maxiter=0)
    assert getattr(fit, "boundary", None) is None
    new = pd.DataFrame({"y": [0.0, 2.0, 1.0, 3.0], "x": [0.5, -1, 1.5, 0.2], "g": [0, 3, 7, 99]})
    expected = []
    for at, g in new.g.items():
        known = data[data.g == g]
        both = by_enumeration(kind, pd.concat([known, new.loc[[at]]]), family)
        expected.append(both - by_enumeration(kind, known, family))
    rows = data[data.g == 3]
    posterior = special.softmax(log_terms(kind, rows, family))
    second = posterior @ [z for z, _ in labelings(kind, len(rows))]
    assert_allclose(fit.responsibilities.comp2[rows.index], second, atol=tolerance)
    fit.remove_data()
    assert_allclose(fit.log_score(new), expected, atol=tolerance)


@settings(max_examples=40)
@given(
    st.integers(1, 5), st.sampled_from(["full", "diagonal", "by_component"]), st.integers(0, 10**6)
)
def test_the_factor_survives_the_users_scale(q, covariance, seed):
    rng, names = np.random.default_rng(seed), tuple("abcde"[:q])
    effects = RandomEffects(columns=Columns(names, names), covariance=covariance, has_factor=True)
    group = np.tile(rng.normal(size=effects.width), (3, 1))
    group[:, -1] = rng.normal(size=3) * (covariance == "by_component")
    basis = np.diag(rng.lognormal(size=q))
    basis += np.triu(rng.normal(size=(q, q)), 1) * (covariance != "diagonal")
    group = effects.normalised(group)
    for j in range(-1, q):
        lowered = effects.lowered(group, j) if j >= 0 else group
        user = effects.to_user(lowered, basis)
        root = basis @ effects.factor(lowered)
        assert_allclose(effects.matrix(user), root @ root.T, atol=1e-9)
        assert_allclose(effects.from_user(user, basis), lowered, atol=1e-5)
        assert (j >= 0) == (effects.is_singular(user) or effects.on_boundary(user).any())
    user, move = (
        effects.to_user(group, basis),
        1e-7 * np.tile(rng.normal(size=effects.width), (3, 1)),
    )
    move[0, -1] = 0.0
    change = (effects.to_user(group + move, basis) - effects.to_user(group - move, basis)) / 2
    assert_allclose(effects.moves_to_user(move, user, basis), change, rtol=1e-4, atol=1e-12)
