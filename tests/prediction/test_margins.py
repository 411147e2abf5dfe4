"""Effects at chosen values, elasticities and effects on quantiles, against outside answers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import clustered
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime

from lmmformula import DataWarning, GlobalMixture, RandomIntercept
from lmmformula.prediction import averages

METHODS = ["dydx", "eyex", "dyex", "eydx"]
RNG, N = np.random.default_rng(1), 400
D = pd.DataFrame(
    {
        "x": RNG.normal(1, 1, N),
        "v": RNG.lognormal(0, 0.5, N),
        "d": RNG.binomial(1, 0.35, N),
        "kind": RNG.choice(list("abc"), N, p=[0.3, 0.25, 0.45]),
        "time": RNG.uniform(1, 3, N),
    }
)
D["n"] = RNG.poisson(np.exp(0.3 * D.x - 0.4 * D.v + 0.5 * D.d + 0.3 * (D.kind == "c")))
D["b"] = RNG.binomial(1, special.expit(0.8 * D.x - 0.7 * D.v + 0.6 * D.d))


def fit(formula, data=D, family="poisson", **options):
    model = GlobalMixture.from_formula(formula, data, family=family, n_components=1, **options)
    return model.fit(n_jobs=1)


@pytest.fixture(scope="module", params=["poisson", "logit"])
def pair(request):
    if request.param == "poisson":
        return fit("n ~ x + v + d"), smf.poisson("n ~ x + v + d", D).fit(disp=0)
    return fit("b ~ x + v + d", family="binomial"), smf.logit("b ~ x + v + d", D).fit(disp=0)


def assert_same(ours, theirs):
    assert_allclose(ours.margeff, theirs.margeff, rtol=2e-5, atol=1e-12)
    assert_allclose(ours.margeff_se, theirs.margeff_se, rtol=2e-5, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("at", ["overall", "mean", "median"])
def test_one_component_is_statsmodels(pair, at, method):
    ours, theirs = pair
    found, expected = ours.get_margeff(at, method), theirs.get_margeff(at, method)
    assert_same(found, expected)
    with np.errstate(invalid="ignore"):
        assert list(found.summary_frame()) == list(expected.summary_frame())
    assert_same(
        ours.get_margeff(at, method, atexog={"v": 2.5, "d": 1}),
        theirs.get_margeff(at, method, atexog={2: 2.5, 3: 1}),
    )
    if at != "median" and method.endswith("dx"):  # statsmodels refuses the rest
        options = {"at": at, "method": method, "dummy": True}
        assert_same(ours.get_margeff(**options), theirs.get_margeff(**options))


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize("at", ["mean", "median"])
def test_transforms_follow_their_variable_and_factors_their_shares(at, engine):
    results = fit(
        "n ~ np.log(v) + I(v**2) + kind + I(x > 0.5) + I(v * flag)",
        D.assign(flag=D.d == 0),
        exposure="time",
        engine=engine,
    )
    b = results.coef["comp1"]
    step, inter = (b.filter(like=text).item() for text in ("x > 0.5", "flag"))
    v, time, high, flag = (getattr(np, at)(c) for c in (D.v, D.time, D.x > 0.5, D.d == 0))
    shares = D.kind.value_counts(normalize=True) if at == "mean" else {"b": 0, "c": 1}
    kind = b["kind[T.b]"] * shares["b"] + b["kind[T.c]"] * shares["c"]
    rest = b["Intercept"] + b["np.log(v)"] * np.log(v) + b.filter(like="**").item() * v**2
    base = time * np.exp(rest + step * high + inter * v * flag)
    slope = b["np.log(v)"] / v + 2 * b.filter(like="**").item() * v + inter * flag
    effects = results.get_margeff(at).margeff
    assert effects["v"] == pytest.approx(base * np.exp(kind) * slope, rel=1e-6)
    assert effects["kind[T.b]"] == pytest.approx(base * np.expm1(b["kind[T.b]"]), rel=1e-9)
    elasticities = results.get_margeff(at, "eyex").margeff
    assert elasticities["v"] == pytest.approx(v * slope, rel=1e-6)
    assert elasticities["kind[T.c]"] == pytest.approx(b["kind[T.c]"])


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
@pytest.mark.parametrize("term", ["np.log(v)", "np.log(v.shift())", "np.log(v * time)"])
def test_the_coefficient_of_a_log_is_the_elasticity(term, at):
    results = fit(f"n ~ {term} + x", D.assign(v=D.v**8))
    effects = results.get_margeff(at, "eyex")
    assert effects.margeff["v"] == pytest.approx(results.params.iloc[1], rel=1e-6)
    assert effects.margeff_se["v"] == pytest.approx(results.bse.iloc[1], rel=1e-5)


def test_a_slope_of_zero_is_an_effect_and_an_infinite_one_is_not():
    results = fit("n ~ np.maximum(x - 1, 0) + np.sqrt(v)")
    assert results.get_margeff(atexog={"x": 0}).margeff["x"] == 0
    with pytest.warns(DataWarning, match="'v' is left out.*no finite slope"):
        assert list(results.get_margeff(atexog={"v": 0}).margeff.index) == ["x"]


@pytest.fixture(scope="module")
def curved():
    return fit("n ~ bs(x, df=4) + center(v) * kind + C(d)", exposure="time")


@given(
    x=st.floats(-1, 3),
    v=st.floats(0.3, 3),
    kind=st.sampled_from("abc"),
    at=st.sampled_from(["overall", "mean", "median"]),
)
def test_with_everything_held_an_effect_is_the_slope_of_predict(curved, x, v, kind, at):
    point = {"x": x, "v": v, "kind": kind, "d": 1, "time": 2.0}
    moves = [{"x": x - 1e-6}, {"x": x + 1e-6}, {"v": v - 1e-6}, {"v": v + 1e-6}, {"d": 0}, {}]
    rises = np.diff(curved.predict(pd.DataFrame([point | move for move in moves])))[::2]
    effects = curved.get_margeff(at, atexog=point).margeff[["x", "v", "d[T.1]"]]
    assert_allclose(effects, rises / [2e-6, 2e-6, 1], rtol=1e-5, atol=1e-7)


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(1, 4)), min_size=1, max_size=9))
def test_weighted_averages_are_those_of_repeated_rows_in_any_units(rows):
    values, counts = np.array(rows).T
    repeated = np.repeat(values, counts)
    for weights in (counts, counts * 0.1):
        assert averages.median(values, weights) == np.median(repeated)
        assert averages.mode(values, weights) == np.bincount(repeated).argmax()


@pytest.fixture(scope="module")
def two():
    data = clustered(m=20).assign(y=lambda d: d.y + 12)
    model = GlobalMixture.from_formula("y ~ x + z", data, concomitant="~ x + w", n_components=2)
    return model.fit(n_jobs=1), data


def parts(p, data):
    """The second weight and its slope in x; the means, their slopes in x, and the spreads."""
    coef, sigma = p[:8].reshape(2, 4)[:, :3], p[[3, 7], None]
    pi = special.expit(p[8] + p[9] * data.x + p[10] * data.w).to_numpy()
    mu = coef @ np.array([np.ones(len(data)), data.x, data.z])
    return np.array([1 - pi, pi]), np.outer([-1, 1], p[9] * pi * (1 - pi)), mu, coef[:, 1:2], sigma


def assert_delta(results, function, effects):
    p = results.params.to_numpy()
    gradient = approx_fprime(p, function, centered=True).ravel()
    error = np.sqrt(gradient @ results.cov_params().to_numpy() @ gradient)
    assert effects.margeff["x"] == pytest.approx(function(p), rel=1e-5)
    assert effects.margeff_se["x"] == pytest.approx(error, rel=1e-4)


def scaled(method, slope, y, x):
    return np.mean(slope * (x if method.endswith("ex") else 1) / (y if method[0] == "e" else 1))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("at", ["overall", "mean", "median"])
def test_two_components_by_hand(two, at, method):
    results, data = two
    rows = data if at == "overall" else data[["x", "z", "w"]].agg([at])

    def whole(p):
        pi, pi_x, mu, mu_x, _ = parts(p, rows)
        return scaled(method, (pi * mu_x + pi_x * mu).sum(0), (pi * mu).sum(0), rows.x)

    def second(p):
        return scaled(method, p[5], parts(p, rows)[2][1], rows.x)

    assert_delta(results, whole, results.get_margeff(at, method))
    alone = results.get_margeff(at, method, component=2)
    assert_delta(results, second, alone)
    assert list(alone.margeff.index) == ["x", "z"] and "'w'" in alone.notes[0]


@pytest.mark.parametrize(("q", "method"), [(0.1, "dydx"), (0.9, "eyex"), (0.999, "eydx")])
def test_quantile_effects_are_the_implicit_derivative(two, q, method):
    results, data = two

    def by_hand(p):
        pi, pi_x, mu, mu_x, sigma = parts(p, data)
        low, high = np.full((2, len(data)), [[-50.0], [50.0]])
        for _ in range(60):
            y = (low + high) / 2
            below = (pi * special.ndtr((y - mu) / sigma)).sum(0) < q
            low, high = np.where(below, y, low), np.where(below, high, y)
        cdf, pdf = stats.norm.cdf(y, mu, sigma), stats.norm.pdf(y, mu, sigma)
        slope = -(pi_x * cdf - pi * pdf * mu_x).sum(0) / (pi * pdf).sum(0)
        return scaled(method, slope, y, data.x)

    effects = results.get_margeff(method=method, quantile=q)
    assert_delta(results, by_hand, effects)
    assert "need not be symmetric" in effects.notes[0]


def test_a_quantile_of_one_normal_moves_with_its_mean(two):
    results, data = two
    effects = results.get_margeff(quantile=0.8, component="comp1")
    assert_delta(results, lambda p: p[1], effects)
    assert "on the 0.8 quantile of y in component 1" in str(effects.summary())
    lone = RandomIntercept.from_formula("y ~ x", data, groups="g").fit()
    assert_delta(lone, lambda p: p[1], lone.get_margeff("median", quantile=0.05))


def test_a_factor_moves_a_quantile_between_its_levels():
    data = clustered(m=20)
    results = GlobalMixture.from_formula("y ~ kind", data, n_components=2).fit(n_jobs=1)

    def quantile(kind):
        return optimize.brentq(
            lambda y: results.predict_cdf(y, {"kind": [kind]}).iloc[0, 0] - 0.75, -20, 20
        )

    effect = results.get_margeff(quantile=0.75).margeff["kind[T.b]"]
    assert effect == pytest.approx(quantile("b") - quantile("a"))


def test_the_summary_says_what_was_asked():
    effects = fit("n ~ x + kind").get_margeff("median", "eyex", atexog=pd.Series({"kind": "b"}))
    text = str(effects.summary())
    for part in ("Elasticities of the mean of n", "d(lny)/d(lnx)", "medians", "kind = b"):
        assert part in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": "means"}, "at='means'.*Did you mean 'mean'"),
        ({"method": "elasticity"}, "method=.*choose from"),
        ({"quantile": 90}, "quantile must be one number"),
        ({"quantile": [0.1, 0.9]}, "quantile must be one number"),
        ({"quantile": 0.5}, "quantile= needs a continuous response.*predict_cdf"),
        ({"component": 0}, "component must be a number from 1"),
        ({"atexog": {"kinds": "a"}}, "atexog: 'kinds'.*Did you mean 'kind'"),
        ({"atexog": {1: 0.5}}, "atexog: 1.*not terms or positions"),
        ({"atexog": {"n": 1}}, "atexog: 'n' is not a variable"),
        ({"atexog": {"kind": "z"}}, "atexog: 'kind' has no level 'z'.*Choose from"),
        ({"atexog": {"v": [1, 2]}}, "atexog: 'v' needs one value"),
        ({"atexog": {"v": np.nan}}, "atexog: 'v' needs one value"),
        ({"atexog": {"v": "1"}}, "atexog: 'v' holds numbers"),
        ({"atexog": {"d": 2}}, "atexog: the model is not defined"),
        ({"atexog": {"x": 99}}, "atexog: the model is not defined"),
        ({"atexog": {"time": 0}}, "atexog: the model is not defined"),
        ({"atexog": np.ones(3)}, "atexog must map the names"),
    ],
)
def test_bad_options(curved, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        curved.get_margeff(**options)


def test_a_negative_prediction_has_no_elasticity():
    with pytest.raises(ValueError, match=r"method='eyex' takes the log.*method='dyex'"):
        fit("x ~ v + b", D.assign(x=D.x - 1), family="gaussian").get_margeff(method="eyex")


def test_arrays_are_named_by_column_and_their_constant_is_no_variable():
    exog = D[["x", "v"]].assign(const=1.0)
    model = GlobalMixture(D.n, exog, family="poisson", exposure=D.time.to_numpy(), n_components=1)
    assert_same(
        model.fit(n_jobs=1).get_margeff("mean", atexog={"v": 2, "exposure": 3}),
        fit("n ~ x + v", exposure="time").get_margeff("mean", atexog={"v": 2, "time": 3}),
    )


def test_binomial_effects_are_on_the_probability():
    data = D.assign(failures=D.index % 3)  # some rows have no trial
    results = fit("n + failures ~ x", data, family="binomial")
    p = special.expit(results.params.iloc[0] + results.params.iloc[1] * D.x)
    expected = np.average(p * (1 - p), weights=data.n + data.failures) * results.params.iloc[1]
    assert results.get_margeff().margeff["x"] == pytest.approx(expected)


def test_an_elasticity_of_a_log_says_what_was_probably_meant(sacramento):
    fit = GlobalMixture.from_formula("np.log(price) ~ sqft", sacramento, n_components=1).fit()
    assert "method='dyex'" in fit.get_margeff(method="eyex").notes[-1]
    assert not fit.get_margeff(method="dyex").notes


def test_a_quantile_effects_interval_is_its_range_over_the_confidence_ellipsoid():
    """The median lies between two peaks, where the effect is far from linear in the weight."""
    rng = np.random.default_rng(3)
    x, upper = rng.uniform(-1, 1, 600), np.arange(600) < 318
    y = np.where(upper, 2 + x, -2 + 0.2 * x) + 0.7 * rng.normal(size=600)
    fit = GlobalMixture.from_formula("y ~ x", {"y": y, "x": x}, n_components=2).fit()
    root = np.linalg.cholesky(fit.cov_params())

    def effect(u):
        a1, b1, s1, a2, b2, s2, logit = fit.params.to_numpy() + root @ u
        pi, parts = special.expit([-logit, logit]), stats.norm([a1, a2], [s1, s2])
        median = optimize.brentq(lambda at: pi @ parts.cdf(at) - 0.5, -9, 9, xtol=1e-13)
        return np.average([b1, b2], weights=pi * parts.pdf(median))

    inside = {"type": "ineq", "fun": lambda u: stats.chi2.ppf(0.95, 1) - u @ u}
    starts = np.outer(
        [1.9, -1.9], root[-1] / np.linalg.norm(root[-1])
    )  # the weight raised, lowered

    def extreme(sign):
        found = (
            optimize.minimize(lambda u: sign * effect(u), u, constraints=inside) for u in starts
        )
        return sign * min(end.fun for end in found)

    ends = [extreme(1), extreme(-1)]
    found = fit.get_margeff(quantile=0.5, atexog={"x": 0.0})
    low, high = found.conf_int().loc["x"]
    assert [low, high] == pytest.approx(ends, abs=0.02 * (high - low))
    assert found.margeff["x"] - low > 2 * (high - found.margeff["x"])
