"""The Box-Cox family against SciPy, and against Gaussian fits of the transformed response."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, needs_shared, shared_data
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import lmmformula
from lmmformula import (
    BoundaryWarning,
    Component,
    DataWarning,
    GlobalMixture,
    LatentMixture,
    LocalMixture,
    RandomIntercept,
    datasets,
)
from lmmformula.families import BoxCox, Censored, Interval, Truncated

MODELS = [LatentMixture, GlobalMixture, LocalMixture, RandomIntercept]


def incomes(power, sigma=0.3, m=30, n=12, seed=0):
    """Values near 1 whose transform follows one regression with a random intercept."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(m), n)
    x = rng.uniform(-1, 1, m * n)
    t = sigma * (x + rng.normal(0, 0.5, m)[g] + rng.normal(size=m * n))
    data = pd.DataFrame({"y": special.inv_boxcox(t, power), "x": x, "g": g})
    return data[(data.y > 0) & np.isfinite(data.y)].reset_index(drop=True)


def one_regression(data, family, formula="y ~ x", **options):
    return GlobalMixture.from_formula(formula, data, family=family, n_components=1, **options).fit()


def of_kind(model, data, family, k=1):
    options = {} if model is RandomIntercept else {"n_components": k}
    return model.from_formula("y ~ x", data, groups="g", family=family, **options)


def highest(function):
    found = optimize.minimize_scalar(
        lambda power: -function(power), bounds=(-1, 2), options={"xatol": 1e-8}
    )
    return found.x, -found.fun


def least_squares_profile(data, weights=None):
    weights = np.ones(len(data)) if weights is None else weights

    def llf(power):
        t = special.boxcox(data.y, power)
        residual = t - np.polyval(np.polyfit(data.x, t, 1, w=np.sqrt(weights)), data.x)
        sigma = np.sqrt(np.average(residual**2, weights=weights))
        return weights @ (stats.norm.logpdf(residual, 0, sigma) + (power - 1) * np.log(data.y))

    return highest(llf)


# The distribution.


@pytest.mark.parametrize("power", [2.0, 1.0, 0.6, 0.05])
@pytest.mark.parametrize(("eta", "sigma"), [(0.3, 0.1), (0.0, 1.0), (-1.5, 0.8), (4000.0, 900.0)])
def test_a_positive_power_puts_the_rest_at_minus_shift(power, eta, sigma):
    family, at = BoxCox(power, shift=2.0), (np.array(eta), np.array(sigma))
    edge = (-1 / power - eta) / sigma

    def moment(first, last):
        def integrand(z):
            return special.inv_boxcox(eta + sigma * z, power) * stats.norm.pdf(z)

        return integrate.quad(integrand, max(first, edge, -12), last, epsabs=0, epsrel=1e-12)[0]

    assert family.mean(*at) + 2 == pytest.approx(moment(-np.inf, 20), rel=1e-8)
    mass = stats.norm.cdf(edge)
    assert_allclose(family.cdf(np.array([-2.1, -2.0, np.inf]), *at), [0, mass, 1])
    assert family.ppf(np.array(mass / 2), *at) == -2
    draws = family.rvs(np.random.default_rng(0), np.full(20_000, eta), at[1])
    assert draws.min() >= -2 and np.mean(draws == -2) == pytest.approx(mass, abs=0.01)

    z = max(edge, 0) + 0.5
    bound = float(special.inv_boxcox(eta + sigma * z, power) - 2)
    above, below = Truncated(family, lower=bound), Truncated(family, upper=bound)
    assert above.mean(*at) + 2 == pytest.approx(moment(z, 20) / stats.norm.sf(z), rel=1e-8)
    assert below.mean(*at) + 2 == pytest.approx(moment(-np.inf, z) / stats.norm.cdf(z), rel=1e-8)


def test_a_negative_power_puts_the_rest_at_infinity():
    family, at = BoxCox(-0.5), (np.array(0.0), np.array(1.0))
    assert family.cdf(np.array(1e300), *at) == pytest.approx(stats.norm.cdf(2))
    assert_allclose(family.ppf(stats.norm.cdf([1.0, 2.1]), *at), [4, np.inf])
    assert family.mean(*at) == Truncated(family, lower=1).mean(*at) == np.inf
    capped = integrate.quad(lambda z: (1 - z / 2) ** -2 * stats.norm.pdf(z), -12, 1.8)[0]
    expected = capped / stats.norm.cdf(1.8)
    assert Truncated(family, upper=100).mean(*at) == pytest.approx(expected, rel=1e-7)
    remote = integrate.quad(lambda z: (1 - z / 20) ** -2 * stats.norm.pdf(z), -12, 12)[0]
    assert family.mean(at[0], np.array(0.1)) == pytest.approx(remote, rel=1e-9)


@pytest.mark.parametrize("power", [1e-12, 0.0, -1e-12])
def test_a_power_near_zero_is_the_lognormal(power):
    family, at = BoxCox(power), (np.array(14.0), np.array(1.5))
    frozen, y = stats.lognorm(1.5, scale=np.exp(14)), np.geomspace(1e3, 1e9, 7)
    assert_allclose(family.logpdf(y, *at), frozen.logpdf(y), rtol=1e-9)
    assert_allclose(family.ppf(frozen.cdf(y), *at), y, rtol=1e-8)
    assert family.mean(*at) == pytest.approx(frozen.mean(), rel=1e-8)


# The power.


@needs_shared
def test_the_reference_fits():
    peers = json.loads((SHARED / "peers" / "surveys.json").read_text(encoding="utf-8"))
    entries = [entry for name, entry in peers.items() if name.startswith("boxcox")]
    assert entries
    for entry in entries:
        data = shared_data(entry["data"])
        fit = RandomIntercept.from_formula(entry["formula"], data, family="boxcox").fit()
        assert fit.llf == pytest.approx(entry["llf"], abs=1e-3)
        assert fit.family.power == pytest.approx(entry["power"], rel=1e-4)


def test_the_power_maximises_the_random_intercept_likelihood():
    sales = datasets.load_sacramento()
    x = np.column_stack([np.ones(len(sales)), np.log(sales.sqft)])
    codes = pd.factorize(sales.zip)[0]
    sizes = np.bincount(codes)

    def at(power, ratio):
        both = np.column_stack([x, special.boxcox(sales.price, power)])
        means = pd.DataFrame(both).groupby(codes).transform("mean").to_numpy()
        both -= means * (1 - (1 + ratio * sizes[codes, None]) ** -0.5)
        coef, (squares,) = np.linalg.lstsq(both[:, :2], both[:, 2], rcond=None)[:2]
        sigma = np.sqrt(squares / len(x))
        llf = -len(x) * stats.norm.entropy(0, sigma) - np.log1p(ratio * sizes).sum() / 2
        return llf + (power - 1) * np.log(sales.price).sum(), [*coef, sigma, sigma * ratio**0.5]

    found = optimize.minimize(
        lambda p: -at(*p)[0], [0.5, 1.0], method="Nelder-Mead", options={"xatol": 1e-8}
    )
    fit = RandomIntercept.from_formula("price ~ np.log(sqft) + (1 | zip)", sales, family="boxcox")
    fit = fit.fit()
    assert fit.llf == pytest.approx(-found.fun, abs=1e-6)
    assert fit.family.power == pytest.approx(found.x[0], abs=3e-6)
    assert_allclose(fit.params, at(*found.x)[1], rtol=1e-4)


@pytest.mark.parametrize("argument", ["freq_weights", "sampling_weights"])
def test_the_power_takes_the_weights(argument):
    data = incomes(0.4)
    data["w"] = 1 + 3 * (data.y < 1)
    fit = one_regression(data, "boxcox", **{argument: "w"})
    power, llf = least_squares_profile(data, data.w.to_numpy())
    assert fit.family.power == pytest.approx(power, abs=1e-5)
    assert fit.llf == pytest.approx(llf, abs=1e-5)


@pytest.mark.parametrize("model", MODELS)
def test_a_chosen_power_is_counted_and_kept(model):
    data, own = incomes(0.4, n=25, m=12), BoxCox()
    fit = of_kind(model, data, own).fit()
    fixed = of_kind(model, data, fit.family).fit()
    assert own.power == "auto" and fit.model.family.power == fit.family.power
    if model is not RandomIntercept:
        assert fit.family.power == pytest.approx(least_squares_profile(data)[0], abs=1e-5)
    assert fit.llf == fixed.llf and fit.n_params == fixed.n_params + 1
    assert fit.bic - fixed.bic == pytest.approx(np.log(len(data)))
    assert fit.aic - fixed.aic == pytest.approx(2)
    assert f"power {fit.family.power:.4g}" in str(fit.summary())
    assert "take it as known" in " ".join(fit.notes)
    assert "Box-Cox power" not in " ".join(fixed.notes)
    for remove_data in (False, True):
        fit.save(file := io.BytesIO(), remove_data=remove_data)
        for copy in (lmmformula.load(file.getvalue()), pickle.loads(pickle.dumps(fit))):
            assert str(copy.summary()) == str(fit.summary())
            assert_allclose(copy.predict(data), fit.predict(data))


def test_selection_tests_apply_and_alternatives_count_the_power():
    data = incomes(0.4)
    fit = of_kind(LatentMixture, data, "boxcox", [1, 2]).fit()
    assert list(fit.selection["n_params"]) == [4, 9]
    assert fit.selection["bic"].min() == pytest.approx(fit.bic)
    assert len(fit.normalized_cov_params) == len(fit.params) and len(fit.wald_test_terms().table)
    applied = fit.apply(incomes(0.0, seed=1))
    assert (applied.family.power, applied.n_params) == (fit.family.power, fit.n_params)
    with_intercept = of_kind(RandomIntercept, data, "boxcox").fit()
    assert np.isclose(fit.alternatives()["bic"], with_intercept.bic, atol=1e-3, rtol=0).any()


def test_a_power_at_the_end_of_its_range_is_reported():
    data = incomes(4.0, sigma=0.06)
    with pytest.warns(BoundaryWarning, match="end of the range"):
        assert one_regression(data, "boxcox").family.power == 2


# The quick paths.


@pytest.mark.parametrize(("power", "shift"), [(0.5, 0.0), (-0.4, 3.0), (1.5, -1.0)])
@pytest.mark.parametrize("effects", ["", " + (1 | g)", " + (1 + x | g)"])
def test_a_mixture_is_the_gaussian_one_of_the_transform(power, shift, effects):
    data = incomes(0.0, sigma=0.04)
    data["y"] = 50 * data.y * np.where(np.arange(len(data)) % 12 < data.g % 9, 1.4, 1.0)
    data["t"] = special.boxcox(data.y + shift, power)
    options = {"n_components": 2} | ({} if effects else {"groups": "g"})
    fit = LatentMixture.from_formula(
        "y ~ x" + effects, data, family=BoxCox(power, shift), **options
    ).fit()
    plain = LatentMixture.from_formula("t ~ x" + effects, data, **options).fit()
    jacobian = (power - 1) * np.log(data.y + shift).sum()
    assert fit.llf == pytest.approx(plain.llf + jacobian, abs=0.01 + 4 * plain.llf_mcse)
    assert (np.abs(fit.params - plain.params) < 0.05 * plain.bse).all()
    assert_allclose(fit.bse, plain.bse, rtol=0.05)
    for marginal in (False, True):
        quantile = plain.predict_quantile(0.9, data[:5], marginal=marginal)
        assert_allclose(
            fit.predict_quantile(0.9, data[:5], marginal=marginal),
            special.inv_boxcox(quantile, power) - shift,
            rtol=1e-3,
        )


@pytest.mark.parametrize("power", [-1.0, -0.05, 1e-9, 2.0, "auto"])
def test_incomes_in_the_millions(power):
    data = incomes(0.3, sigma=0.05)
    small, large = (
        of_kind(RandomIntercept, data.assign(y=data.y * unit), BoxCox(power)).fit()
        for unit in (1, 5e6)
    )
    assert large.llf == pytest.approx(small.llf - len(data) * np.log(5e6), abs=1e-6)
    expected, found = (
        fit.get_prediction(data[:3], uncertainty="parameters").summary_frame()
        for fit in (small, large)
    )
    assert_allclose(found, 5e6 * expected, rtol=1e-3)
    assert_allclose(large.predict(data), 5e6 * small.predict(data), rtol=1e-6)


def test_a_transform_that_loses_the_digits_is_not_silent():
    data = incomes(-2.0, sigma=0.02)
    with pytest.warns(DataWarning, match="rounding may spoil"):
        one_regression(data.assign(y=1e6 * data.y), BoxCox(-2))
    with pytest.raises(ValueError, match="Rescale the response"):
        one_regression(data.assign(y=1e9 * data.y), BoxCox(-2))


@pytest.mark.parametrize("way", ["censored", "interval", "truncated"])
def test_bounds_against_the_likelihood_written_out(way):
    data = incomes(0.4, m=60).assign(y=lambda d: 10 * d.y - 3)
    low, high, least, formula = data.y, data.y, -np.inf, "y ~ x"
    if way == "censored":
        family = Censored(BoxCox(shift=3), upper=11)
        low, high = np.minimum(data.y, 11), np.where(data.y >= 11, np.inf, data.y)
    elif way == "interval":
        family, formula = Interval(BoxCox(shift=3)), "low + high ~ x"
        data["low"], data["high"] = data.y // 3 * 3, data.y // 3 * 3 + 3
        low, high = np.where(data.low == -3, -np.inf, data.low), data.high
    else:
        family, data, least = Truncated(BoxCox(shift=3), lower=2), data[data.y > 2], 2.0
        low = high = data.y

    def llf(intercept, slope, sigma, power):
        def z(y):
            t = np.where(np.isinf(y), y, special.boxcox(y + 3, power))
            return (t - intercept - slope * data.x.to_numpy()) / sigma

        exact = stats.norm.logpdf(z(data.y)) - np.log(sigma) + (power - 1) * np.log(data.y + 3)
        inside = np.where(low < high, stats.norm.cdf(z(high)) - stats.norm.cdf(z(low)), 1.0)
        return np.sum(np.where(low < high, np.log(inside), exact) - stats.norm.logsf(z(least)))

    fit = one_regression(data, family, formula)
    estimates = np.append(fit.params, fit.family.power)
    assert family.power == "auto" and fit.llf == pytest.approx(llf(*estimates), abs=1e-6)
    best = optimize.minimize(lambda p: -llf(*p), estimates * 1.02, method="Nelder-Mead")
    assert -best.fun < fit.llf + 1e-5


@pytest.mark.parametrize(("wrapper", "bound"), [(Censored, "upper"), (Truncated, "lower")])
def test_a_bounded_mixture_is_the_gaussian_one_of_the_transform(wrapper, bound):
    data = incomes(0.0, sigma=0.1)
    data["y"] *= np.where(np.arange(len(data)) % 12 < data.g % 12, 2e4, 1e4)
    data["t"] = special.boxcox(data.y + 500, 0.3)
    value = 2.2e4 if wrapper is Censored else 9e3
    data = data if wrapper is Censored else data[data.y > value]
    options = {"n_components": 2, "groups": "g", "random_intercept": True}
    own = wrapper(BoxCox(0.3, shift=500), **{bound: value})
    normal = wrapper("gaussian", **{bound: special.boxcox(value + 500, 0.3)})
    fit = LatentMixture.from_formula("y ~ x", data, family=own, **options).fit()
    plain = LatentMixture.from_formula("t ~ x", data, family=normal, **options).fit()
    exact = data.y[data.y < value] if wrapper is Censored else data.y
    assert fit.llf == pytest.approx(plain.llf - 0.7 * np.log(exact + 500).sum(), abs=0.01)
    assert (np.abs(fit.params - plain.params) < 0.05 * plain.bse).all()


@pytest.mark.parametrize("model", MODELS[:3])
def test_zeros_of_their_own(model):
    data = incomes(0.4, m=8, n=50)
    data.loc[::5, "y"] = 0.0
    groups = None if model is GlobalMixture else "g"
    with pytest.raises(ValueError, match=r"inflate=0.*BoxCox\(shift=...\) with a shift above 0"):
        model.from_formula("y ~ x", data, groups=groups, family="boxcox")
    data.loc[(data.g < 3) & (data.index % 2 == 0), "y"] = 0.0
    fit = model.from_formula(
        "y ~ x", data, groups=groups, family="boxcox", inflate=0, n_components=1
    ).fit()
    assert fit.family.power == pytest.approx(least_squares_profile(data[data.y > 0])[0], abs=1e-4)
    assert fit.predict_cdf(0.0).to_numpy().mean() == pytest.approx(np.mean(data.y == 0), abs=0.01)


def test_listed_components_share_the_power():
    data = incomes(0.4)
    data["y"] *= np.where(data.g % 2, 4.0, 1.0)

    def model(*families):
        listed = [Component(f, family) for f, family in zip(["~ 1", "~ x"], families, strict=True)]
        return GlobalMixture.from_formula("y ~ x", data, groups="g", components=listed)

    fit = model("boxcox", "boxcox").fit()
    assert fit.family.power == pytest.approx(least_squares_profile(data)[0], abs=1e-5)
    assert fit.n_params == len(fit.params) + 1
    mixed = model("gamma", BoxCox(0.5, shift=1)).fit()
    assert mixed.n_params == len(mixed.params)
    assert mixed.llf == pytest.approx(mixed.model.loglike(mixed.params))
    with pytest.raises(ValueError, match="same shift"):
        model(BoxCox(), BoxCox(shift=1))
    with pytest.raises(ValueError, match="at or below -shift"):
        model("gaussian", BoxCox(shift=-1))


# Beyond the range.


@pytest.mark.parametrize("model", MODELS)
def test_probability_below_the_range_warns(model):
    with pytest.warns(DataWarning, match="below the range of the Box-Cox"):
        of_kind(model, incomes(0.0, sigma=0.7, m=12, n=25), BoxCox(1.0)).fit()


def test_predictions_agree_on_the_probability_below_the_range():
    data = incomes(0.0, sigma=0.7)
    with pytest.warns(DataWarning, match="below the range"):
        fit = of_kind(RandomIntercept, data, BoxCox(0.9)).fit()
    row = pd.DataFrame({"x": [-1.0], "g": [-1]})
    a, b, within, between = fit.params
    normal = stats.norm(a - b, np.hypot(within, between))
    values = np.nan_to_num(special.inv_boxcox(normal.ppf((np.arange(1e5) + 0.5) / 1e5), 0.9))
    mass = normal.cdf(-1 / 0.9)
    assert mass > 0.1
    assert_allclose(fit.predict_cdf([-1e-9, 0.0], row, marginal=True), [[0, mass]])
    assert fit.predict_quantile(mass / 2, row, marginal=True).iloc[0, 0] == 0
    assert fit.predict(row, marginal=True)[0] == pytest.approx(values.mean(), rel=1e-4)
    score = np.abs(values - 1).mean() - np.mean(values * np.linspace(-1, 1, len(values)))
    assert fit.crps(row.assign(y=1.0), marginal=True)[0] == pytest.approx(score, rel=1e-3)

    table = fit.group_estimates(["mean", "below", "gini"], at={"x": -1}, threshold=1e-9)["estimate"]
    rows = pd.DataFrame({"x": -1.0, "g": range(30)})
    assert_allclose(table.xs("mean", level=1), fit.predict(rows), atol=0.05)
    assert_allclose(table.xs("below", level=1), fit.predict_cdf(0.0, rows).iloc[:, 0], atol=0.03)
    assert table.xs("gini", level=1).between(0.2, 0.9).all()


def test_a_heavy_tail_has_no_mean_and_no_gini():
    data = incomes(-0.5, sigma=0.7)
    with pytest.warns(DataWarning, match="above the range of the Box-Cox"):
        fit = of_kind(RandomIntercept, data, BoxCox(-0.5)).fit()
    assert np.isinf(fit.predict()).all()
    assert np.isinf(fit.predict_quantile(1 - 1e-9, data[data.x > 0.9])).all(axis=None)
    with pytest.warns(DataWarning, match="too heavy"):
        table = fit.group_estimates(["mean", "gini", "median", "poverty_gap"], threshold=1.0)
    is_missing = table["estimate"].isna().unstack()
    assert is_missing[["mean", "gini"]].all(axis=None)
    assert not is_missing[["median", "poverty_gap"]].any(axis=None)
    with pytest.warns(DataWarning, match="mean does not exist"):
        one_regression(incomes(-0.5, sigma=0.3), BoxCox(-0.5))


def test_a_remote_tail_leaves_the_mean_and_the_gini():
    data = incomes(0.0, sigma=0.6)
    near, lognormal = (
        of_kind(RandomIntercept, data, family).fit() for family in (BoxCox(-0.03), "lognormal")
    )
    assert "strictly, no mean" in " ".join(near.notes)
    found, expected = (fit.group_estimates(["mean", "gini", "sd"]) for fit in (near, lognormal))
    assert_allclose(found["estimate"], expected["estimate"], rtol=0.1)


@pytest.mark.parametrize(
    "arguments", [{"power": "best"}, {"power": np.nan}, {"power": True}, {"shift": np.inf}]
)
def test_bad_arguments(arguments):
    with pytest.raises(ValueError, match=f"BoxCox: {next(iter(arguments))} must be"):
        BoxCox(**arguments)


def test_an_unchosen_power_has_no_distribution():
    with pytest.raises(ValueError, match=r"results\.family"):
        BoxCox().cdf(1.0, 0.0, 1.0)
