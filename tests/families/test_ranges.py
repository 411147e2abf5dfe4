"""Tails, censoring and truncation of each family, against SciPy, quadrature and differences."""

import numpy as np
import pytest
from helpers import CASES, Logistic, work_and_chunk
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from lmmformula import families
from lmmformula.design.response import Response
from lmmformula.estimation.search import densities, lanes
from lmmformula.estimation.search.forms import form_of
from lmmformula.families.distribution import Distribution
from lmmformula.likelihood.components.coarsening import as_observed
from lmmformula.reporting import histogram

N = 40
INF = np.full(N, np.inf)


def setting(name, truncated):
    """Rows that are exact, left-, right- and interval-censored, and their log likelihood."""
    (family, shape, scipy), rng = CASES[name], np.random.default_rng(1)
    eta, way, step = rng.uniform(0.8, 1.2, N), np.arange(N) % 4, family.discrete
    frozen = scipy(eta, *shape)
    lower, y, top, upper = (frozen.ppf(rng.uniform(q, q + 0.1, N)) for q in (0.02, 0.3, 0.6, 0.88))
    lower, upper = (lower - step, upper + step) if truncated else (-INF, INF)
    low = np.where(way == 1, -np.inf, y)
    high = np.select([way == 2, way == 3], [np.inf, top], y)
    bounds = {"truncated_lower": lower, "truncated_upper": upper} if truncated else {}
    trials = np.full(N, 12.0 if family.name == "binomial" else 1.0)
    response = Response(y=y, trials=trials, **bounds).within(low, high)
    n_shapes = len(family.shape_names)

    def expected(eta, *own):
        at = scipy(eta, *own, *shape[n_shapes:])
        mass = at.cdf(np.minimum(high, upper - step)) - at.cdf(np.maximum(low - step, lower))
        density = (at.pmf if family.discrete else at.pdf)(y)
        return np.log(np.where(way, mass, density) / (at.cdf(upper - step) - at.cdf(lower)))

    return Distribution(family), response, eta, tuple(map(np.array, shape[:n_shapes])), expected


@pytest.mark.parametrize("truncated", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_likelihood_and_derivatives(name, truncated):
    distribution, response, eta, shape, expected = setting(name, truncated)
    where = response, eta, shape
    assert_allclose(distribution.logpdf(*where), expected(eta, *shape), atol=1e-9)
    kernel = distribution.log_kernel(*where) + distribution.log_constant(response)
    assert_allclose(kernel, expected(eta, *shape), atol=1e-9)
    slopes = [(expected(eta + 1e-5, *shape) - expected(eta - 1e-5, *shape)) / 2e-5]
    for moved in np.exp(1e-5 * np.eye(len(shape))):
        slopes.append((expected(eta, *shape * moved) - expected(eta, *shape / moved)) / 2e-5)
    assert_allclose(distribution.score(*where), slopes, rtol=1e-5, atol=1e-6)
    assert (distribution.curvature(*where) > 0).all()


@pytest.mark.parametrize("name", CASES)
def test_truncated_and_observed_distributions(name):
    family, shape, scipy = CASES[name]
    eta = np.full(1, 0.5 if family.name == "binomial" else 1.5)
    frozen, shape = scipy(eta[0], *shape), tuple(map(np.array, shape))
    first, last = frozen.ppf([0.2, 0.9])

    def expect(function, lower, upper):
        if not family.discrete:
            return frozen.expect(function, lb=max(lower, frozen.support()[0]), ub=upper)
        counts = np.arange(max(lower + 1, 0), min(upper, 500))
        return function(counts) @ frozen.pmf(counts)

    top = frozen.support()[1] + family.discrete
    for lower, upper in ((first, last), (first, np.inf), (-np.inf, last)):
        truncated, ends = families.Truncated(family, lower, upper), (lower, min(upper, top))
        mass = expect(np.ones_like, *ends)
        assert_allclose(truncated.mean(eta, *shape), expect(lambda y: y, *ends) / mass, rtol=1e-7)
        levels = np.array([0.01, 0.45, 0.97])
        values = truncated.ppf(levels, eta, *shape)
        assert_allclose(values, frozen.ppf(frozen.cdf(lower) + levels * mass), rtol=1e-8)
        level = (frozen.cdf(values) - frozen.cdf(lower)) / mass
        assert_allclose(truncated.cdf(values, eta, *shape), level, rtol=1e-9)
    bounds = {"lower": np.array([first]), "upper": np.array([last])}
    response = Response(y=eta, trials=np.full(1, 12.0), **bounds)
    at_bounds = first * frozen.cdf(first) + last * frozen.sf(last - family.discrete)
    found = Distribution(family).observed_mean(response, eta, shape[: len(family.shape_names)])
    assert_allclose(found, at_bounds + expect(lambda y: y, first, last), rtol=1e-7)


FAR = {  # a value far below, and one far above; most of these tails underflow
    "gaussian": (-400.0, 400.0),
    "lognormal": (1e-40, 1e40),
    "t": (-1e90, 1e90),
    "gamma": (1e-60, 900.0),
    "inverse_gaussian": (1e-2, 2000.0),
    "weibull": (1e-200, 90.0),
    "loglogistic": (1e-90, 1e90),
    "own": (-400.0, 400.0),
}


@pytest.mark.parametrize("name", FAR)
def test_far_tails_are_the_integral_of_the_density(name):
    family, shape, _ = CASES[name]
    where = np.ones(1), *map(np.array, shape)
    for y, method, sign in zip(FAR[name], (family.logcdf, family.logsf), (-1, 1), strict=True):
        here, outward = family.logpdf(np.array([y]), *where)[0], sign * np.sign(y)

        def relative(t, y=y, here=here, outward=outward):  # over t, the log of the ratio to y
            value = family.logpdf(np.array([y * np.exp(outward * t)]), *where)[0]
            return np.exp(value - here + outward * t)

        area = integrate.quad(relative, 0, 30, points=np.logspace(-7, 1, 9), epsabs=0)[0]
        found = method(np.array([y]), *where)[0]
        assert found < -700 and found == pytest.approx(here + np.log(area * abs(y)), abs=1e-7)


@pytest.mark.parametrize("name", ["poisson", "negbin", "negbin1"])
def test_far_tails_of_counts(name):
    family, shape, scipy = CASES[name]
    above = special.logsumexp(scipy(1.0, *shape).logpmf(np.arange(3001, 9000)))
    assert_allclose(family.logsf(np.array([3000.0]), np.ones(1), *map(np.array, shape)), above)
    below = special.logsumexp(scipy(9.0, *shape).logpmf(np.arange(4)))
    assert_allclose(family.logcdf(np.array([3.0]), np.full(1, 9.0), *map(np.array, shape)), below)


def test_a_users_tails_keep_their_digits_all_the_way_out():
    y, where = np.linspace(-60, 60, 241), (np.zeros(1), np.ones(1))
    assert_allclose(Logistic().logsf(y, *where), special.log_expit(-y), atol=1e-10)
    assert_allclose(Logistic().logcdf(y, *where), special.log_expit(y), atol=1e-10)


@pytest.mark.parametrize("truncated", [False, True])
@pytest.mark.parametrize("name", ["gaussian", "weibull", "loglogistic", "gamma", "poisson", "own"])
def test_rows_far_from_their_component_stay_finite(name, truncated):
    distribution, response, eta, shape, _ = setting(name, truncated)
    where = (
        response,
        eta + np.array([[-12.0], [12.0]]) * (1 + 30 * (name in ("gaussian", "own"))),
        shape,
    )
    with np.errstate(all="ignore"):
        terms = [distribution.log_kernel(*where), *distribution.score(*where)]
        curvature = distribution.curvature(*where)
    assert np.isfinite([*terms, curvature]).all() and (curvature >= 0).all()


@pytest.mark.parametrize(
    ("family", "shape", "frozen"),
    [
        (families.StudentT(), (1.0, 1.5), stats.t(1.5)),
        (families.Gamma(), (8.0,), stats.gamma(1 / 8, scale=8)),
        (families.Weibull(), (3.0,), stats.weibull_min(1 / 3)),
    ],
)
def test_means_of_heavy_tails_and_steep_densities_add_up(family, shape, frozen):
    where = np.zeros(1), *map(np.array, shape)
    below = families.Truncated(family, upper=2).mean(*where) * frozen.cdf(2)
    above = families.Truncated(family, lower=2).mean(*where) * frozen.sf(2)
    assert_allclose(below + above, frozen.mean(), atol=1e-8)


def test_a_normal_truncated_far_out_matches_scipy():
    family, where = families.Truncated("gaussian", lower=50), (np.zeros(1), np.ones(1))
    frozen, y = stats.truncnorm(50, np.inf), np.array([50.01])
    assert_allclose(family.logpdf(y, *where), frozen.logpdf(y))
    assert_allclose(family.mean(*where), frozen.mean())
    assert_allclose(family.ppf(np.array([0, 0.5, 1]), *where), frozen.ppf([0, 0.5, 1]))


COMPILED = ["gaussian", "lognormal", "weibull", "exponential", "loglogistic"]


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "censored") for name in COMPILED]
    + [("gaussian", "truncated"), ("lognormal", "truncated")]
    + [(name, "exact") for name in ("negbin1", "beta", "inverse_gaussian", "weibull")],
)
def test_compiled_forms_agree_with_numpy(name, kind):
    distribution, response, eta, shape, _ = setting(name, kind == "truncated")
    if kind == "truncated":
        is_lower = np.arange(N) % 2 == 0
        lower = np.where(is_lower, response.truncated_lower, -np.inf)
        upper = np.where(is_lower, np.inf, response.truncated_upper)
        response = Response(
            response.y, response.trials, truncated_lower=lower, truncated_upper=upper
        )
    response = response if kind == "censored" else response.at(response.y)
    form, spread = form_of(distribution, response), np.linspace(-1, 1, lanes.WIDTH)[:, None]
    eta, shape = eta + 2 * spread, tuple(value * np.exp(spread / 2) for value in shape)
    arrays = lanes.empty(1, N), lanes.empty(1, len(shape)), lanes.empty(3 + len(shape), 1, N)
    arrays[0][0], arrays[1][0] = eta.T, np.log(shape).reshape(-1, lanes.WIDTH)
    arguments = work_and_chunk(
        [0, N], form.y, form.extra, eta=arrays[0], log_shape=arrays[1], terms=arrays[2]
    )
    lanes.call(
        lanes.address(densities.over_rows(form.row, len(shape), False), *arguments), arguments
    )
    logh, in_eta, curvature, *in_shape = arrays[2][:, 0].transpose(0, 2, 1)
    exact = distribution.log_kernel(response, eta, shape)
    assert_allclose(logh - logh[8], exact - exact[8], rtol=1e-3, atol=2e-3)
    slopes = distribution.score(response, eta, shape)
    assert_allclose([in_eta, *in_shape], slopes, rtol=2e-3, atol=2e-3)
    assert (curvature > 0).all()


def exact(y):
    return Response(y=y, trials=np.ones(len(y)))


@pytest.mark.parametrize("discrete", [False, True])
def test_draws_fall_into_the_brackets_that_all_rows_share(discrete):
    rng, cuts = np.random.default_rng(0), np.array([-np.inf, 2, 4, 7, np.inf])
    old, new = rng.poisson(4, (2, 500)) + (0.0 if discrete else rng.random((2, 500)))

    def bracket(y):
        at = np.searchsorted(cuts, y, "right")
        return cuts[at - 1], cuts[at] - discrete

    drawn = as_observed(exact(old).within(*bracket(old)), new, discrete)
    assert_array_equal(drawn.ends, bracket(new))


def test_drawn_spells_are_censored_as_often_and_as_early_as_the_data():
    old, new, limit = np.random.default_rng(0).exponential([[1], [1], [2]], (3, 20_000))
    data = exact(old).within(np.minimum(old, limit), np.where(old > limit, np.inf, old))
    drawn = as_observed(data, new, False)
    assert drawn.is_censored.mean() == pytest.approx(1 / 3, abs=0.01)
    assert drawn.y.mean() == pytest.approx(2 / 3, abs=0.015)
    edges = np.linspace(0, 3, 7)
    assert_allclose(histogram.shares(drawn, edges, False), -np.diff(np.exp(-edges)), atol=0.01)


def test_drawn_values_below_a_limit_mirror_those_above_one():
    old, new, limit = -np.random.default_rng(0).exponential([[1], [1], [2]], (3, 20_000))
    data = exact(old).within(np.where(old < limit, -np.inf, old), np.maximum(old, limit))
    low, high = as_observed(data, new, False).ends
    assert ((low <= new) & (new <= high)).all()
    assert np.isinf(low).mean() == pytest.approx(1 / 3, abs=0.01)


def test_drawn_intervals_say_nothing_more_than_where_the_value_lies():
    rng = np.random.default_rng(0)
    old, new = rng.normal(size=(2, 20_000))
    start = rng.random(len(old))
    low = np.floor(old - start) + start
    low, high = as_observed(exact(old).within(low, low + 1), new, False).ends
    assert ((low < new) & (new <= high)).all()
    place = (stats.norm.cdf(new) - stats.norm.cdf(low)) / (
        stats.norm.cdf(high) - stats.norm.cdf(low)
    )
    assert stats.kstest(place, "uniform").pvalue > 0.01


@pytest.mark.parametrize("df", [1.02, 1.5, 30.0])
@pytest.mark.parametrize("side", [1, -1])
def test_the_mean_of_one_tail_of_a_t(df, side):
    """Half of E|T| is known, and the part up to the bound is taken off by quadrature."""
    whole = np.sqrt(df / np.pi) * special.gamma((df - 1) / 2) / special.gamma(df / 2) / 2
    tail = (whole - integrate.quad(lambda z: z * stats.t.pdf(z, df), 0, 2)[0]) / stats.t.sf(2, df)
    family = families.Truncated("t", **{"lower" if side > 0 else "upper": 1 + side * 6.0})
    assert_allclose(family.mean(1.0, 3.0, df), 1 + side * 3 * tail, rtol=1e-9)
    assert family.mean(1.0, 3.0, 1.0) == family.mean(1.0, 3.0, 0.8) == side * np.inf


@pytest.mark.parametrize("scale", [0.3, 0.97, 0.999])
def test_the_mean_of_the_upper_tail_of_a_loglogistic(scale):
    whole = stats.fisk(1 / scale, scale=np.e)
    below = integrate.quad(lambda y: y * whole.pdf(y), 0, 2)[0]
    family = families.Truncated("loglogistic", lower=2.0)
    assert_allclose(family.mean(1.0, scale), (whole.mean() - below) / whole.sf(2), rtol=1e-8)
    assert family.mean(1.0, 1.2) == np.inf
    assert_allclose(family.mean(np.log(2) - 7.3, 0.01), 2 / 0.99, rtol=1e-6)  # a Pareto tail
