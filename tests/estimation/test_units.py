"""The same fit in any units, for pairs of options; and starts that do not run away."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lmmformula import Component, GlobalMixture, LatentMixture, families

pytestmark = pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")


class LogLinkSecant(families.Family):
    """A user's family whose scale has units, and which gives no start for it."""

    name, shape_names = "secant", ("scale",)

    def logpdf(self, y, eta, scale):
        z = (y - np.exp(eta)) / scale
        return -np.logaddexp(z, -z) - np.log(np.pi * scale)

    def cdf(self, y, eta, scale):
        return stats.hypsecant.cdf(y, np.exp(eta), scale)

    def mean(self, eta, scale):
        return np.exp(eta)

    def start(self, y):
        return np.log(y)


FAMILIES = [
    *("t", "lognormal", "gamma", "inverse_gaussian", "weibull", "exponential", "loglogistic"),
    families.Gaussian("log"),
    families.Gamma("inverse"),
    families.Gamma("identity"),
    families.InverseGaussian("inverse_squared"),
    families.InverseGaussian("sqrt"),
]
OPTIONS = {
    "family": FAMILIES,
    "wrapper": ["censored", "event", "interval", "truncated", "window", "late entry"],
    "mass": [0.0, 1.7],
    "listed": ["terms", "gamma", "lognormal"],
    "intercept": [True, "by_component"],
    "weights": ["freq_weights", "sampling_weights"],
    "prior": ["weak"],
}


def draw_pairs(seed):
    """Every pair of options once, and each with a family too, with values at random."""
    rng = np.random.default_rng(seed)
    for names in combinations(OPTIONS, 2):
        names = {*names, "family"} if rng.random() < 0.5 else names
        chosen = {n: OPTIONS[n][rng.integers(len(OPTIONS[n]))] for n in OPTIONS if n in names}
        link = getattr(chosen.get("family"), "link", "log")
        if "intercept" in chosen and link != "log":  # refused, since a mean could be negative
            chosen["family"] = type(chosen["family"])("log")
        if chosen.get("intercept") and chosen.get("listed", "terms") != "terms":
            chosen["intercept"] = "by_component"  # one shift of y and of log y has no units
        yield chosen


def fit_in(unit, family="gaussian", wrapper=None, mass=None, listed=None, seed=0, **rest):
    """Simulated: two positive regressions. Also how many of the rows have a density."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(40), 6)
    x = rng.uniform(-1, 1, 240)
    upper = rng.random(240) < rng.beta(2, 2, 40)[g]
    y = np.exp(np.where(upper, 1.6 - 0.2 * x, 0.3 * x) + 0.1 * rng.normal(size=40)[g])
    data = pd.DataFrame({"y": y * rng.gamma(40, 1 / 40, 240), "x": x, "g": g, "w": 1 + g % 3})
    if mass is not None:
        data.loc[rng.random(240) < 0.15, "y"] = mass
    at_mass, response, exact = data.y == mass, "y", pd.Series(True, data.index)
    if wrapper in ("truncated", "window", "late entry"):
        top = 6.0 if wrapper == "window" else np.inf
        data = data[data.y.between(0.8, top) | at_mass]
        family = families.Truncated(family, lower=0.8 * unit, upper=top * unit)
    if wrapper == "censored":
        exact, data = data.y < 5.5, data.assign(y=np.minimum(data.y, 5.5))
        family = families.Censored(family, upper=5.5 * unit)
    if wrapper in ("event", "late entry"):
        stop = rng.uniform(2, 12, len(data))
        exact, data = data.y < stop, data.assign(ended=data.y < stop, y=np.minimum(data.y, stop))
        family = families.Censored(family, event="ended")
    if wrapper == "interval":
        low = data.y.where(at_mass, np.floor(data.y * 4) / 4)
        data = data.assign(low=low * unit, high=(low + 0.25 * ~at_mass) * unit)
        family, response, exact = families.Interval(family), "low + high", ~exact
    options = {"n_components": 2}
    if listed:
        other = Component("~ 1") if listed == "terms" else Component(family=listed)
        options = {"components": [Component(), other]}
    if rest.get("weights"):
        options[rest["weights"]] = "w"
    model = LatentMixture.from_formula(
        f"{response} ~ x",
        data.assign(y=data.y * unit, x=data.x / unit),
        groups="g",
        family=family,
        inflate=None if mass is None else mass * unit,
        random_intercept=rest.get("intercept", False),
        **options,
    )
    rows = (data.w if rest.get("weights") else 1) * (exact & ~at_mass).loc[data.index]
    return model.fit(prior=rest.get("prior"), n_jobs=1), rows.sum()


def assert_the_same_in_any_units(options):
    (small, n), (large, _) = (fit_in(unit, **options) for unit in (1e-4, 1e5))
    error = 2e-3 + 4 * np.hypot(small.llf_mcse, large.llf_mcse)
    assert large.llf + n * np.log(1e9) == pytest.approx(small.llf, abs=error)
    assert_allclose(large.responsibilities, small.responsibilities, atol=0.01)
    assert_allclose(large.predict_quantile(0.7) / 1e9, small.predict_quantile(0.7), rtol=0.01)
    slopes = [name for name in small.params.index if name.endswith(".x")]
    assert_allclose(large.tvalues[slopes], small.tvalues[slopes], rtol=0.02, atol=0.02)


@pytest.mark.parametrize("options", list(draw_pairs(0)), ids=lambda options: "-".join(options))
def test_pairs_of_options_give_one_answer_in_any_units(options):
    assert_the_same_in_any_units(options)


@pytest.mark.parametrize("prior", [None, "weak"])
def test_so_does_a_users_family(prior):
    assert_the_same_in_any_units({"family": LogLinkSecant(), "prior": prior})


@pytest.mark.parametrize("unit", [1e-4, 1e5])
@pytest.mark.parametrize("intercept", [False, True])
def test_what_follows_a_fit_is_in_the_users_units(unit, intercept):
    fit = fit_in(unit, mass=1.7, intercept=intercept)[0]
    assert fit.model.loglike(fit.params) == pytest.approx(fit.llf, abs=1e-3)
    drawn = np.ravel(fit.simulate(rng=0))
    assert 0.05 < np.mean(drawn == 1.7 * unit) < 0.3 and 2 < drawn.mean() / unit < 4
    score = fit.model.fit(criterion="cv", n_starts=1, n_jobs=1).selection["cv"].iloc[0]
    assert score == pytest.approx(fit.llf / fit.nobs, abs=0.25)


def test_the_prior_is_not_centred_on_a_pooled_fit_that_ran_away():
    rng = np.random.default_rng(1)
    x = rng.normal(size=150)
    y = np.where(rng.random(150) < 0.5, 4 - 0.3 * x, 1 + 0.5 * x) + 0.6 * rng.normal(size=150)
    seen = (y > 0.5) & (y < 4.5)  # two peaks in a window, to which one normal is fitted flat
    family = families.Truncated("gaussian", lower=0.5, upper=4.5)
    data = {"y": y[seen], "x": x[seen]}
    fit = GlobalMixture.from_formula("y ~ x", data, family=family, n_components=2).fit(prior="weak")
    assert_allclose(fit.params[["sigma1", "sigma2"]], 0.6, rtol=0.35)


def test_heavy_tails_are_found_though_the_pooled_response_has_light_ones():
    rng = np.random.default_rng(0)
    y = 40.0 * (rng.random(1500) < 0.5) + rng.standard_t(3, 1500)
    fit = GlobalMixture.from_formula("y ~ 1", {"y": y}, family="t", n_components=2).fit()
    assert_allclose(fit.params[["df1", "df2"]], 3, rtol=0.35)


def test_the_pooled_fit_converges_where_the_response_has_two_peaks():
    rng = np.random.default_rng(0)
    y = np.exp(2.0 * (rng.random(400) < 0.5) + 0.1 * rng.normal(size=400))
    model = GlobalMixture.from_formula("y ~ 1", {"y": y}, family="gamma", n_components=1)
    pooled = model._spec.standardised.to_user(model._spec.pooled)
    assert pooled.shape[0, 0] == pytest.approx(1 / stats.gamma.fit(y, floc=0)[0], rel=1e-3)
