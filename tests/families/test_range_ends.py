"""Spellings of an open end, brackets beside a mass, narrow brackets, far tails, and bad spells."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import lmmformula
from lmmformula import DataWarning, GlobalMixture, LatentMixture, families
from lmmformula.design.response import Response
from lmmformula.families import Censored, Interval, Truncated
from lmmformula.families.distribution import Distribution
from lmmformula.likelihood.components.coarsening import as_observed

NAN, INF = np.nan, np.inf
X, Z, U = np.random.default_rng(0).normal(size=(3, 200))
Y = np.exp(1.5 + 0.4 * X + 0.7 * Z)


def model(data, family, formula="low + high ~ x", **options):
    return GlobalMixture.from_formula(formula, data, family=family, n_components=1, **options)


def fit(*args, **options):
    return model(*args, **options).fit(n_jobs=1)


def bracketed(y, cuts, first=NAN, last=NAN, step=0):
    at = np.searchsorted(cuts, y)
    low, high = np.r_[first, np.add(cuts, step)][at], np.r_[cuts, last][at]
    return pd.DataFrame({"x": X, "low": low, "high": high})


@pytest.mark.parametrize(
    ("family", "y", "cuts", "spellings"),
    [
        ("lognormal", Y, [3, 5, 9], [(0, INF), (-1, NAN)]),
        ("exponential", Y, [5], [(0, NAN)]),
        ("beta", Y / (5 + Y), [0.3, 0.5, 0.7], [(0, 1), (-INF, 2)]),
        ("poisson", np.floor(Y), [2, 5], [(0, INF), (-1, NAN)]),
        ("poisson", np.floor(Y / 3), [0, 2], [(0, NAN)]),
        (Truncated("poisson", lower=0), np.ceil(Y), [2, 5], [(0, NAN), (1, NAN)]),
        (Truncated("gaussian", 0, 20), Y, [3, 5, 9], [(0, 20)]),
    ],
)
def test_spellings_of_an_open_end(family, y, cuts, spellings):
    def outcome(first, last):
        family_ = Interval(family)
        data = bracketed(y, cuts, first, last, family_.discrete)
        data.loc[0, ["low", "high"]] = first, last
        r = fit(data, family_)
        assert r.nobs == len(y) - 1
        scalars = [r.llf, r.n_censored, r.apply(data).llf]
        return np.r_[scalars, r.params, r.bse, r.resid, r.resid_quantile, r.log_score(data)]

    expected = outcome(NAN, NAN)
    for spelling in spellings:
        assert_array_equal(outcome(*spelling), expected)


def test_one_inspection():
    data = bracketed(Y, [5])
    sides = fit({"x": X, "y": Y < 5}, families.Binomial("cloglog"), "y ~ x")
    assert fit(data, Interval("exponential")).llf == pytest.approx(sides.llf)
    with pytest.raises(ValueError, match="which side of 5"):
        model(data, Interval("lognormal"))


def test_a_range_with_no_count_that_could_be_sampled():
    data = bracketed(np.floor(Y), [2, 5], step=1).assign(cap=np.r_[0, np.full(199, INF)])
    data.loc[0, ["low", "high"]] = -1, 2
    with pytest.raises(ValueError, match="upper='cap'"):
        model(data, Interval(Truncated("poisson", lower=-1, upper="cap")))


def test_a_loaded_fit_reads_ends_alike(tmp_path):
    data = bracketed(Y, [3, 5, 9], first=0)
    results = fit(data, Interval("lognormal"))
    results.save(tmp_path / "fit")
    assert_allclose(lmmformula.load(tmp_path / "fit").apply(data).resid, results.resid)


def test_censoring_at_the_last_count_leaves_it_exact():
    wins = np.minimum(np.floor(Y / 2), 4)
    data, formula = {"x": X, "wins": wins, "losses": 4 - wins}, "wins + losses ~ x"
    censored = fit(data, Censored("binomial", lower=0, upper=4), formula)
    assert censored.n_censored == 0
    assert censored.llf == pytest.approx(fit(data, "binomial", formula).llf)


@pytest.mark.parametrize(
    ("family", "y", "cuts", "ends", "mass"),
    [
        ("lognormal", Y, [3, 5, 9], (0, NAN), 0),
        ("beta", Y / (5 + Y), [0.3, 0.5, 0.7], (0, 1), 1),
        ("gaussian", Z, [-1, 0, 1], (NAN, NAN), 0),
    ],
)
def test_a_bracket_that_touches_the_mass_does_not_hold_it(family, y, cuts, ends, mass):
    data, at_mass = bracketed(y, cuts, *ends), U > 0.5
    data.loc[at_mass, ["low", "high"]] = mass
    results, rest = fit(data, Interval(family), inflate=mass), fit(data[~at_mass], Interval(family))
    share = at_mass.mean()
    assert results.llf == pytest.approx(rest.llf - len(y) * stats.bernoulli(share).entropy())
    assert_allclose(results.responsibilities["comp1"], 1.0 * at_mass, atol=1e-15)
    touching = (data.high == mass) & ~at_mass
    below = results.predict_cdf([mass - 1e-12], data).to_numpy().ravel()
    assert (special.ndtr(results.resid_quantile)[touching] <= below[touching]).all()


def test_at_most_holds_the_mass():
    data = bracketed(Y, [3, 5, 9])
    data.loc[U > 0.5, ["low", "high"]] = NAN, 0
    at_mass = fit(data, Interval("lognormal"), inflate=0).responsibilities["comp1"]
    assert (at_mass[data.high == 0] == 1).all() and (at_mass[data.high == 3] > 0.01).all()
    data = bracketed(Z, [0, 1])
    data.loc[U > 0.5, ["low", "high"]] = 0
    with pytest.warns(DataWarning, match="at most 0"):
        model(data, Interval("gaussian"), inflate=0)


def test_draws_keep_the_mass_and_the_shared_brackets():
    ones = np.ones(3)
    rows = Response(y=ones, trials=ones).within(np.array([0.0, 0, 1]), np.array([2.0, 0, 2]))
    assert_array_equal(as_observed(rows, 0 * ones, False, mass=0.0).ends, 0)
    rows = Response(
        y=ones, trials=ones, truncated_lower=np.r_[7.0, 1, 1], truncated_upper=ones * INF
    )
    rows = rows.within(np.array([-INF, 5, 10]), np.array([10, 10, INF]))
    assert_array_equal(as_observed(rows, np.r_[8.0, 2, 6], False).ends, [[5, -INF, 5], [10, 5, 10]])


@pytest.mark.parametrize("name", [name for name in CASES if not CASES[name][0].discrete])
@pytest.mark.parametrize("width", [1e-3, 1e-7, 1e-13])
def test_narrow_brackets(name, width):
    family, shape, scipy = CASES[name]
    eta = np.ones(3)
    low = scipy(eta, *shape).ppf([0.01, 0.4, 0.999])
    high, shapes = low + width * np.abs(low), tuple(map(np.array, shape))
    response, distribution = Response(y=low, trials=eta).within(low, high), Distribution(family)

    def expected(step, at=0):
        own = [s * np.exp(step * (i == at)) for i, s in enumerate(shape, 1)]
        frozen = scipy(eta + step * (at == 0), *own)
        mean = integrate.fixed_quad(lambda u: frozen.pdf(low + u[:, None] * (high - low)).T, 0, 1)[
            0
        ]
        return np.log(mean * (high - low))

    assert_allclose(distribution.logpdf(response, eta, shapes), expected(0), rtol=0, atol=1e-9)
    for at, slope in enumerate(distribution.score(response, eta, shapes)):
        assert_allclose(slope, (expected(1e-5, at) - expected(-1e-5, at)) / 2e-5, 1e-6, 1e-7)
    known = distribution._sampled(response, eta, shapes).holding(low, high)
    bend = (2 * expected(0) - expected(1e-4) - expected(-1e-4)) / 1e-8
    assert_allclose(known.curvature(), bend, rtol=1e-4, atol=1e-4)
    assert (np.abs(known.mean() - response.y) <= (high - low) / 2).all()


@pytest.mark.parametrize("counts", [2, 6, 7, 500])
def test_narrow_brackets_of_large_counts(counts):
    low, eta = np.array([3e8]), np.log([2e8])
    response = Response(y=low, trials=np.ones(1)).within(low, low + counts - 1)
    found = Distribution(families.NegativeBinomial()).score(response, eta, (np.array(1.0),))[0]
    assert_allclose(found, (response.y - 2e8) / (1 + 2e8), rtol=1e-10)  # the geometric's


def test_errors_from_brackets_of_a_cent():
    low = np.floor(1e6 * Y) / 100
    data = {"x": X, "low": low, "high": low + 0.01, "y": low + 0.005}
    assert_allclose(fit(data, Interval("gamma")).bse, fit(data, "gamma", "y ~ x").bse, rtol=1e-5)


@pytest.mark.parametrize(
    ("method", "at", "expected"),
    [
        (families.Beta().logsf, (1e-18, special.logit(0.01 / 1.01), 1.01), np.log(1 - 1e-18**0.01)),
        (families.Beta().logsf, (1 - 2.0**-40, special.logit(0.02), 50), -49 * 40 * np.log(2)),
        (families.Binomial().logcdf, (0, 30, 5), 5 * special.log_expit(-30.0)),
        (families.NegativeBinomial().logsf, (0, 40, 50), np.log(1 - (50 * np.exp(40)) ** -0.02)),
    ],
)
def test_tails_where_a_probability_rounds_to_1(method, at, expected):
    assert method(*np.array(at, float)) == pytest.approx(expected, rel=1e-11)


def test_a_bracket_far_up_a_weibull_tail():
    low, one = np.array([1e15]), np.ones(1)
    response = Response(y=low, trials=one).within(low, 2 * low)
    assert_allclose(Distribution(families.Exponential()).score(response, 0 * one, ())[0], low)


@pytest.mark.parametrize(("time", "fault"), [(-1.0, "below 0"), (0.05, "lower='entry'")])
def test_impossible_spells(time, fault):
    family = Censored(Truncated("weibull", lower="entry"), event="ended")
    data = pd.DataFrame({"x": X, "t": Y, "ended": U < 1, "entry": 0.1})
    results, first = fit(data, family, "t ~ x"), data.index == np.argmax(U >= 1)
    bad = data.assign(t=data.t.mask(first, time))
    for use in (lambda rows: model(rows, family, "t ~ x"), results.apply, results.log_score):
        with pytest.raises(ValueError, match=f"unfinished spell 't'.*{fault}"):
            use(bad)
    with pytest.warns(DataWarning, match="say nothing"):
        assert results.apply(data.assign(t=data.t.mask(first, 0.1))).nobs == len(data) - 1


@pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")
def test_applying_to_a_cluster_that_the_mass_splits():
    g = np.arange(200) // 5
    data, new = {"y": Y * (g % 3 > 0), "x": X, "g": g}, {"y": [0, 2.5], "x": [0, 0], "g": [99, 99]}
    options = {"groups": "g", "inflate": 0}
    with pytest.raises(ValueError, match="whole cluster"):
        fit(data, "lognormal", "y ~ x", **options).apply(new)
    latent = LatentMixture.from_formula(
        "y ~ x", data, family="lognormal", n_components=1, **options
    )
    results = latent.fit(n_jobs=1)
    applied, (a, b) = results.apply(new), np.ravel(results.alpha)[:2]
    density = stats.lognorm(
        results.params.filter(like="sigma").item(), 0, np.exp(results.params["comp2.Intercept"])
    )
    assert applied.llf == pytest.approx(np.log(a * b / (a + b) / (a + b + 1)) + density.logpdf(2.5))
    assert_allclose(applied.responsibilities["comp1"], [1, 0], atol=1e-15)
