"""Quantiles at the ends of the support and far into both tails."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from lmmformula import GlobalMixture, families
from lmmformula.design.response import Response
from lmmformula.families.distribution import Distribution

LEVELS = np.array([1e-300, 1e-100, 1e-20, 1e-9, 0.3, 0.9, 1 - 1e-9, 1 - 2.0**-45])


def own(frozen, accepts=None, with_ppf=False):
    """A user's family, from a distribution of SciPy's."""
    discrete = hasattr(frozen, "pmf")
    members = {
        "discrete": discrete,
        "logpdf": lambda self, y, eta: (frozen.logpmf if discrete else frozen.logpdf)(y - eta),
        "cdf": lambda self, y, eta: frozen.cdf(y - eta),
        "mean": lambda self, eta: eta + frozen.median(),
    }
    members |= {"in_support": lambda self, y: accepts(y)} if accepts else {}
    members |= {"ppf": lambda self, q, eta: eta + frozen.ppf(q)} if with_ppf else {}
    return Distribution(type("Own", (families.Family,), members)())


@pytest.mark.parametrize("with_ppf", [False, True])
@pytest.mark.parametrize(
    ("frozen", "accepts"),
    [
        (stats.logistic(), None),
        (stats.gumbel_r(), None),
        (stats.t(3), None),
        (stats.uniform(2, 3), None),
        (stats.weibull_min(2), None),
        (stats.triang(0.5, 1, 2), None),
        (stats.lognorm(1), lambda y: y > 0),
        (stats.beta(30, 30), lambda y: (y > 0) & (y < 1)),
        (stats.poisson(900), None),
        (stats.binom(60, 0.1), None),
    ],
)
def test_a_users_family_ends_where_its_support_does(frozen, accepts, with_ppf):
    distribution, zero = own(frozen, accepts, with_ppf), np.zeros(1)
    response = Response(y=zero, trials=zero + 1)
    with np.errstate(all="ignore"):
        found = [distribution.quantile(q, response, zero, ())[0] for q in (0, 1, 1e-12, 0.9)]
    assert_allclose(found[:2], frozen.support(), rtol=1e-15)
    assert_allclose(found[2:], frozen.ppf([1e-12, 0.9]), rtol=1e-7)


def test_a_cdf_that_overflows_still_has_quantiles():
    class Naive(families.Family):
        def logpdf(self, y, eta):
            return y - eta - 2 * np.log1p(np.exp(y - eta))

        def cdf(self, y, eta):
            return np.exp(y - eta) / (1 + np.exp(y - eta))

        def mean(self, eta):
            return eta

    levels = np.array([0, 1e-200, 0.2, 0.9, 1])
    assert_allclose(Naive().ppf(levels, 3.0), 3 + special.logit(levels))


@pytest.mark.parametrize(
    ("family", "parameters", "ends"),
    [
        (families.Gaussian(), (1.0, 2.0), [-np.inf, np.inf]),
        (families.Lognormal(), (1.0, 2.0), [0, np.inf]),
        (families.StudentT(), (1.0, 2.0, 3.0), [-np.inf, np.inf]),
        (families.StudentT(), (1.0, 2.0, 1e9), [-np.inf, np.inf]),
        (families.Gamma(), (1.0, 0.5), [0, np.inf]),
        (families.Gamma(), (1.0, 1e-8), [0, np.inf]),
        (families.Poisson(), (0.0,), [0, np.inf]),
        (families.Poisson(), (30.0,), [0, np.inf]),
        (families.NegativeBinomial(), (30.0, 0.1), [0, np.inf]),
        (families.NegativeBinomial(), (8.0, 1e-9), [0, np.inf]),
        (families.Binomial(), (-3.0, 5000.0), [0, 5000]),
        (families.Binomial(), (3.0, 0.0), [0, 0]),
    ],
)
def test_built_in_families_invert_their_cdfs(family, parameters, ends):
    assert_array_equal(family.ppf(np.array([0.0, 1.0]), *parameters), ends)
    found = family.ppf(LEVELS, *parameters)
    assert np.isfinite(found).all() and (np.diff(found) >= 0).all()
    if family.discrete:
        assert (family.cdf(found - 1, *parameters) < LEVELS).all()
        assert (family.cdf(found, *parameters) >= LEVELS * (1 - 1e-15)).all()
    else:
        assert_allclose(family.cdf(found, *parameters), LEVELS, rtol=1e-8)


def test_t_quantiles_against_closed_forms():
    t, tail = families.StudentT(), np.minimum(LEVELS, 1 - LEVELS)
    cauchy = np.sign(LEVELS - 0.5) / np.tan(np.pi * tail)
    assert_allclose(t.ppf(LEVELS, 0.0, 1.0, 1.0), cauchy, rtol=1e-8)
    two = (2 * LEVELS - 1) / np.sqrt(2 * LEVELS * (1 - LEVELS))
    assert_allclose(t.ppf(LEVELS, 0.0, 1.0, 2.0), two, rtol=1e-8)


@pytest.mark.parametrize("mean", [1e6, 1e11, 1e14])
def test_poisson_quantiles_against_the_cornish_fisher_expansion(mean):
    z = special.ndtri(LEVELS[2:])
    expected = mean + z * np.sqrt(mean) + (z**2 - 1) / 6
    found = families.Poisson("identity").ppf(LEVELS[2:], mean)
    # Near 1 the doubles lie 1e-16 apart, and so many counts share a value of the cdf.
    blur = 2e-16 / stats.norm.pdf(z) * np.sqrt(mean) * (z > 0)
    assert (np.abs(found - expected) < 1 + blur).all()


def test_a_vanishing_dispersion_gives_the_limits_quantiles():
    levels, z = LEVELS[2:-1], special.ndtri(LEVELS[2:-1])
    cube = (1 - 1e-10 / 9 + z * 1e-5 / 3) ** 3  # Wilson and Hilferty's
    assert_allclose(families.Gamma().ppf(levels, 0.0, 1e-10), cube, rtol=1e-11)
    found = families.NegativeBinomial("identity").ppf(levels, 700.0, 1e-17)
    assert_array_equal(found, stats.poisson.ppf(levels, 700.0))


@pytest.mark.parametrize("family", ["t", "poisson"])
def test_a_mixtures_extreme_quantiles(data, family):
    rng = np.random.default_rng(0)
    data["t"] = 20 * data.upper + rng.standard_t(2, len(data))
    data["poisson"] = rng.poisson(5 + 50 * data.upper)
    fit = GlobalMixture.from_formula(f"{family} ~ 1", data, family=family, n_components=2).fit(
        n_jobs=1
    )
    found = fit.predict_quantile([0, *LEVELS[1:], 1], data[:1]).to_numpy()[0]
    assert [found[0], found[-1]] == [-np.inf if family == "t" else 0, np.inf]
    reached = fit.predict_cdf(found[1:-1], data[:1]).to_numpy()[0]
    if family == "t":
        assert_allclose(reached, LEVELS[1:], rtol=1e-8)
    else:
        below = fit.predict_cdf(found[1:-1] - 1, data[:1]).to_numpy()[0]
        assert (below < LEVELS[1:]).all() and (reached >= LEVELS[1:]).all()


@pytest.mark.parametrize(
    ("family", "frozen", "parameters"),
    [
        (families.StudentT(), stats.t(0.7), (0.0, 1.0, 0.7)),
        (families.Poisson(), stats.poisson(np.exp(3.0)), (3.0,)),
    ],
)
def test_threads_can_find_quantiles_at_once(family, frozen, parameters):
    levels = np.random.default_rng(0).random((4, 5000))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda q: family.ppf(q, *parameters), levels))
    assert_allclose(found, frozen.ppf(levels), rtol=1e-6, atol=1e-7)
