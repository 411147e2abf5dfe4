"""The integral over the weights with rows raised to powers, against independent sums."""

import numpy as np
import pytest
from helpers import dirichlet_grid
from numpy.testing import assert_allclose
from scipy import special

from lmmformula._numerics import numerics
from lmmformula.likelihood.mixing import Dirichlet, Grouped, Independent
from lmmformula.likelihood.mixing.common import Clusters
from lmmformula.likelihood.mixing.plan import CLIMBING, TRYING
from lmmformula.likelihood.mixing.powered.steps import draw_pi
from lmmformula.likelihood.resample import in_proportion

RNG = np.random.default_rng


@pytest.fixture(autouse=True)
def as_in_a_fit():
    with numerics():
        yield


def simulated(k, alpha, sizes, whole=False, seed=0):
    """Log densities of normal components two deviations apart, log alpha, and the clusters."""
    rng = RNG(seed)
    alpha = alpha * np.linspace(1, 2, k)
    pi = rng.dirichlet(np.clip(alpha, 0.05, 1e3), len(sizes))
    labels = np.concatenate([rng.choice(k, n, p=p) for n, p in zip(sizes, pi, strict=True)])
    y = 2.0 * labels + rng.normal(size=len(labels))
    powers = rng.integers(1, 3, len(y)) * 1.0 if whole else rng.uniform(0.1, 2.0, len(y))
    clusters = Clusters.of_sizes(np.array(sizes), np.zeros(len(sizes), int), powers)
    return -((y - 2.0 * np.arange(k)[:, None]) ** 2) / 2, np.log(alpha)[:, None], clusters


def on_a_dense_grid(logh, log_alpha, clusters):
    """Each cluster's log-likelihood, the nodes, and each cluster's posterior over them."""
    pi, mass = dirichlet_grid(np.exp(log_alpha[:, 0]), 300)
    logs = np.log(np.exp(logh).T @ pi + 1e-300) * clusters.powers[:, None]
    terms = np.add.reduceat(logs, clusters.bounds[:-1]) + np.log(mass)
    return special.logsumexp(terms, axis=1), pi, special.softmax(terms, axis=1)


@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize("alpha", [0.05, 0.7, 20.0])
@pytest.mark.parametrize("point_mass", [False, True])
def test_fractional_powers_against_dense_quadrature(k, alpha, point_mass):
    logh, log_alpha, clusters = simulated(k, alpha, [1, 3, 8, 30])
    if point_mass:  # each row rules out the first component, or all the others
        at_mass = logh.argmax(axis=0) == 0
        logh = np.where(at_mass == (np.arange(k) == 0)[:, None], logh, -1e30)
    truth, pi, posterior = on_a_dense_grid(logh, log_alpha, clusters)
    found, error = Dirichlet().evaluate(logh, log_alpha, clusters, RNG(0))
    assert abs(found.loglike.sum() - truth.sum()) < error + 2e-5 < 2e-3
    mean = Dirichlet().posterior_pi(log_alpha, clusters.count(found.resp))
    assert_allclose(mean, pi @ posterior.T, atol=1e-4)
    step = Dirichlet().e_step(logh, log_alpha, clusters, CLIMBING, RNG(0))
    assert not step.random
    assert_allclose(step(logh, log_alpha).loglike, truth, atol=5e-3)
    gap = Dirichlet().screen(logh, log_alpha, clusters) - truth
    assert (np.abs(gap) < Dirichlet().screen_error(k, clusters)).all()


@pytest.mark.parametrize(("k", "largest"), [(2, 400), (3, 80), (4, 20), (6, 9), (8, 7)])
@pytest.mark.parametrize("alpha", [1e-6, 0.03, 0.5, 10.0, 1e5])
def test_whole_powers_are_repeated_rows(k, largest, alpha):
    logh, log_alpha, clusters = simulated(k, alpha, [1, 2, 5, largest] * 3, whole=True)
    times = clusters.powers.astype(int)
    repeated = Clusters.of_sizes(clusters.sum(times), clusters.pattern)
    spelt_out = np.repeat(logh, times, axis=1)
    truth, its_error = Dirichlet().evaluate(spelt_out, log_alpha, repeated, RNG(0))
    found, error = Dirichlet().evaluate(logh, log_alpha, clusters, RNG(1))
    assert abs(found.loglike.sum() - truth.loglike.sum()) < 4 * np.hypot(error, its_error) + 1e-5
    assert error < 0.15
    assert np.abs(np.repeat(found.resp, times, axis=1) - truth.resp).mean() < 0.01


def test_the_error_of_a_sample_is_its_spread():
    logh, log_alpha, clusters = simulated(6, 0.3, [6] * 12)
    runs = [Dirichlet().evaluate(logh, log_alpha, clusters, RNG(seed)) for seed in range(20)]
    spread = np.std([found.loglike.sum() for found, _ in runs], ddof=1)
    assert 0.6 < np.mean([error for _, error in runs]) / spread < 1.7


@pytest.mark.parametrize("k", [2, 3, 6])
@pytest.mark.parametrize("alpha", [0.02, 1.0, 300.0])
def test_a_step_has_the_derivatives_of_its_own_likelihood(k, alpha):
    logh, log_alpha, clusters = simulated(k, alpha, [2, 7, 25])
    step = Dirichlet().e_step(logh, log_alpha, clusters, TRYING, RNG(0))
    log_alpha = log_alpha + 0.2  # away from where the nodes were placed
    here = step(logh, log_alpha)
    in_h, in_alpha = (1e-5 * RNG(1).normal(size=each.shape) for each in (logh, log_alpha))
    change = step(logh + in_h, log_alpha).loglike - step(logh - in_h, log_alpha).loglike
    assert_allclose(change / 2, clusters.count((here.resp * in_h).sum(axis=0)), atol=1e-11)
    change = step(logh, log_alpha + in_alpha).loglike - step(logh, log_alpha - in_alpha).loglike
    assert_allclose(change / 2, in_alpha[:, 0] @ here.score, atol=1e-11)


@pytest.mark.parametrize(("limit", "alpha"), [(Grouped(), 1e-12), (Independent(), 1e12)])
@pytest.mark.parametrize("k", [2, 3])
def test_the_limits_of_alpha(limit, alpha, k):
    where = simulated(k, alpha, [1, 4, 6])
    found, error = Dirichlet().evaluate(*where, RNG(0))
    truth = limit.evaluate(*where, RNG(0))[0].loglike
    assert np.abs(found.loglike - truth).max() < 3 * error + 1e-5 < 0.15


@pytest.mark.parametrize("alpha", [0.05, 1.0])
def test_the_chain_has_the_posterior_of_the_weights(alpha):
    where = simulated(3, alpha, [2, 8, 30])
    _, pi, posterior = on_a_dense_grid(*where)
    drawn = draw_pi(*where, 20_000, RNG(0))
    for level in (0.01, 0.3, 0.8):
        assert_allclose((drawn < level).mean(axis=0), (pi < level) @ posterior.T, atol=0.025)


def test_a_resample_holds_each_row_in_proportion_to_its_power():
    _, _, clusters = simulated(2, 1.0, [1, 5, 40])
    y = RNG(0).normal(size=46)
    times = np.zeros(46)
    for seed in range(2000):
        rows, drawn = in_proportion(clusters, y, RNG(seed))
        assert (clusters.of_row[rows] == drawn.of_row).all()
        times += np.bincount(rows, minlength=46) / 2000
    scale = drawn.sizes / clusters.sum(clusters.powers)
    assert_allclose(times, clusters.powers * scale[clusters.of_row], atol=0.05)
