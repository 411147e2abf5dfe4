"""Group estimates and predictions are right at their edges, or say that they cannot be trusted."""

import numpy as np
import pandas as pd
import pytest
from helpers import clustered
from numpy.testing import assert_allclose
from scipy import special, stats

from lmmformula import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    GlobalMixture,
    LatentMixture,
    RandomIntercept,
    families,
)
from lmmformula.prediction.groups import blocks, sampler


@pytest.fixture(scope="module")
def census():
    """Simulated incomes, reported in round sums, in 20 areas. A fifth of the rows are sampled."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(np.arange(20), 100), "x": rng.normal(size=2000)})
    log = 7.2 + 0.3 * data["x"] + rng.normal(0, 0.4, 20)[data["g"]] + rng.normal(0, 0.5, 2000)
    income = np.maximum((np.exp(log) / 250).round(), 1) * 250
    return data.assign(income=income, seen=data.index % 5 == 0, year=data.index // 5 % 2, all=True)


@pytest.fixture(scope="module")
def logs(census):
    return RandomIntercept.from_formula("np.log(income) ~ x + (1 | g)", census[::5]).fit()


def binomial(trials, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.repeat(np.arange(30), 8), "x": rng.normal(size=240), "n": trials})
    chance = special.expit(0.4 * data["x"] + rng.normal(0, 0.5, 30)[data["g"]])
    return data.assign(s=rng.binomial(data["n"], chance), f=lambda d: d["n"] - d["s"])


def test_a_row_far_outside_the_sample_is_named_with_what_it_does(census, logs):
    far = census.assign(x=census["x"].mask(census.index == 301, 300.0))
    with pytest.warns(DataWarning) as caught:
        logs.group_estimates(["mean", "median"], far, transform=np.exp, draws=400)
    outside, dominated = (str(each.message) for each in caught)
    assert "'x' reaches 300" in outside and "estimates for 3 extrapolate" in outside
    assert "dominate 'mean' for 3," in dominated
    with pytest.warns(DataWarning, match="'x' reaches -40"):
        logs.group_estimates("median", at={"x": -40}, draws=40)
    with pytest.warns(DataWarning, match="estimates for 'b' extrapolate"):
        rows = pd.DataFrame({"x": [0, 40], "g": [1, 0]}, ["a", "b"])
        logs.get_prediction(rows, uncertainty="group", draws=40)


def test_separation_is_reported_only_for_the_rows_that_it_touches():
    data = binomial(1).assign(c=np.where(np.arange(240) % 50 == 0, "rare", "usual"))
    data["s"] *= data["c"] == "usual"
    with pytest.warns(BoundaryWarning):
        fit = RandomIntercept.from_formula("s ~ x + c + (1 | g)", data, family="binomial").fit()
    with pytest.warns(BoundaryWarning, match=r"c\[T.usual\].*separation.*prior='weak'"):
        fit.group_estimates("below", at={"x": 0, "c": "rare"}, threshold=1, draws=100)
    assert fit.group_estimates("mean", at={"x": 0, "c": "usual"}, draws=100).notna().all().all()


def test_a_fit_that_is_not_at_its_maximum_says_so_again(results):
    with pytest.warns(ConvergenceWarning):
        early = results.model.fit(start_params=results.params * 1.05, maxiter=0)
    with pytest.warns(ConvergenceWarning, match="not at a maximum.*maxiter"):
        early.group_estimates("mean", draws=40)


def test_an_alpha_too_small_for_the_draws(logs):
    with pytest.warns(DataWarning, match="alpha=0.001 is too small for 200 draws.*draws=1,999"):
        logs.group_estimates("mean", alpha=0.001, draws=200)
    prediction = logs.get_prediction({"x": [0], "g": [0]}, uncertainty="group", draws=199)
    prediction.conf_int(alpha=0.01)
    with pytest.warns(DataWarning, match="too small"):
        prediction.conf_int(alpha=0.005)


@pytest.mark.parametrize("family", ["lognormal", "poisson"])
@pytest.mark.parametrize("at", [None, {"x": 0.5}])
def test_a_function_that_ignores_the_weights_gets_the_same_distribution(census, family, at):
    data = census[::20].assign(y=lambda d: d["income"] / 250)
    fit = RandomIntercept.from_formula("y ~ x + (1 | g)", data, family=family).fit()
    own = {
        "own mean": lambda y, w: y.mean(),
        "own sd": lambda y, w: y.std(),
        "own below": lambda y, w: w @ (y < 5),
        "unequal": lambda y, w: np.ptp(w),
    }
    table = fit.group_estimates(["mean", "sd", "below", own], at=at, threshold=5, draws=40)
    table = table["estimate"].unstack()
    assert_allclose(table["own mean"], table["mean"], rtol=1e-3)
    assert_allclose(table["own sd"], table["sd"], rtol=1e-2)
    assert_allclose(table["own below"], table["below"], atol=1e-2)
    assert not table["unequal"].any()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_income_at_the_line_is_neither_below_nor_above(census, dtype):
    data = census.assign(y=np.log(census["income"]).astype(dtype))
    fit = RandomIntercept.from_formula("y ~ x + (1 | g)", data).fit()
    for line in (500, 750, 1000, 1250, 3000):
        options = {"observed": "all", "by": "all", "transform": np.exp, "threshold": line}
        found = fit.group_estimates(["below", "above"], data, draws=2, **options)["estimate"]
        assert_allclose(found, [(data["income"] < line).mean(), (data["income"] > line).mean()])


@pytest.mark.parametrize("has_data", [False, True])
def test_a_transform_may_be_undefined_on_a_negligible_tail_alone(census, logs, has_data):
    options = {"data": census.assign(x=0.0)} if has_data else {"at": {"x": 0}}
    options |= {"draws": 100, "indicators": ["median", "above"]}
    plain = logs.group_estimates(threshold=7.5, **options)["estimate"].unstack()
    rooted = logs.group_estimates(transform=lambda y: np.sqrt(y - 4), threshold=3.5**0.5, **options)
    rooted = rooted["estimate"].unstack()
    assert_allclose(rooted["above"], plain["above"], atol=1e-9)
    assert_allclose(rooted["median"] ** 2 + 4, plain["median"], rtol=1e-3)
    with pytest.warns(DataWarning, match="is NaN for"):
        halved = logs.group_estimates(transform=lambda y: np.sqrt(y - 7), threshold=1, **options)
    assert halved["estimate"].isna().mean() > 0.9


def test_n_counts_the_observed_rows_of_each_unit(census, logs):
    named = census.rename(columns={"year": "indicator"})
    table = logs.group_estimates("mean", named, observed="seen", by=["g", "indicator"], draws=40)
    assert (table["n"] == 10).all() and table.index.names == ["g", "indicator_", "indicator"]


def test_the_trials_of_a_standard_row_are_stated_and_can_be_set():
    data = binomial(1 + np.arange(240) % 15)
    fit = RandomIntercept.from_formula("s + f ~ x + (1 | g)", data, family="binomial").fit()
    chance = fit.group_estimates("mean", at={"x": 0}, trials=1, draws=40)["estimate"]
    with pytest.warns(DataWarning, match=f"has {data['n'].median():g} trials"):
        usual = fit.group_estimates("mean", at={"x": 0}, draws=40)["estimate"]
    assert_allclose(usual, data["n"].median() * chance)
    assert_allclose(
        fit.group_estimates("mean", at={"x": 0, "trials": 7}, draws=40)["estimate"], 7 * chance
    )
    with pytest.warns(DataWarning, match="each counts as one trial"):
        fit.group_estimates("mean", data[["x", "g"]], draws=40)


def test_a_point_mass_never_takes_a_mean_past_the_trials():
    data = binomial(np.where(np.arange(240) % 8, 10, 4))
    data["s"] = data["s"].mask((data.index % 3 == 0) & (data["n"] == 10), 10)
    with pytest.warns(DataWarning, match="30 rows have fewer trials than inflate=10"):
        options = {"family": "binomial", "inflate": 10, "n_components": 1}
        fit = GlobalMixture.from_formula("s + I(n - s) ~ x", data, **options).fit()
    assert (fit.fittedvalues <= data["n"]).all()
    assert_allclose(fit.predict_density(range(5), {"x": [0]}, trials=4).sum(axis=1), 1)
    with pytest.raises(ValueError, match="Pass trials="):
        fit.predict({"x": [0]})


def test_the_interval_for_an_observation_takes_in_the_parameters():
    """With a flat prior it is Student's; the draws take log sigma as normal, which is close."""
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=60), "y": rng.normal(size=60)}
    fit = GlobalMixture.from_formula("y ~ x", data, n_components=1).fit()
    rows = {"x": [0.0, 5.0]}
    plain = fit.get_prediction(rows).summary_frame()
    ends = fit.get_prediction(rows, uncertainty="group", draws=4000).conf_int(obs=True)
    spread = np.hypot(plain["mean_se"], fit.params["sigma1"])
    assert_allclose(ends[1] - ends[0], 2 * stats.t.ppf(0.975, 58) * spread, rtol=0.02)


def test_a_group_is_drawn_once_however_many_blocks_hold_its_rows(census, logs, monkeypatch):
    monkeypatch.setattr(blocks, "_ROWS", 150)
    drawn, draw = [], sampler.Groups.draw

    def counted(self, draws, rng):
        drawn.append(len(self.w) * len(draws))
        return draw(self, draws, rng)

    monkeypatch.setattr(sampler.Groups, "draw", counted)
    rows = pd.DataFrame({"x": 0.0, "g": np.arange(90) % 3})
    errors = logs.get_prediction(rows, uncertainty="group", draws=50).se_mean
    assert sum(drawn) == 3 * 50 and (errors.groupby(rows["g"]).nunique() == 1).all()
    drawn.clear()
    logs.group_estimates("mean", census.assign(g=census["g"] + 10), by="year", draws=50)
    assert sum(drawn) == 20 * 50


def test_pit_is_the_same_for_rows_scored_singly():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.integers(2, size=2000)})
    fit = GlobalMixture.from_formula("y ~ 1", data, family="binomial", n_components=1).fit()
    together = fit.pit(data)
    assert pd.concat([fit.pit(data[at : at + 1]) for at in range(20)]).equals(together[:20])
    for levels in (together, fit.pit(data.set_axis([0] * 2000)), fit.pit(data, rng=1)):
        assert stats.kstest(levels, "uniform").pvalue > 0.01
    assert abs(together.corr(fit.pit(data, rng=1)) - 0.75) < 0.05  # they share only the half


def test_a_changed_covariate_of_a_known_group_is_reported(results):
    data = clustered()
    changed = data.assign(w=data["w"] + (data["g"] == 2))
    slim = LatentMixture.from_formula(
        "y ~ x", data, groups="g", dirichlet="~ w", n_components=2
    ).fit()
    slim.remove_data()
    for call in (
        results.predict,
        results.log_score,
        slim.predict,
        lambda rows: results.group_estimates("mean", rows, draws=40),
    ):
        call(data.astype({"w": np.float32}))
        with pytest.warns(DataWarning, match=r"covariates \('w'\) of the groups 2 differ"):
            call(changed)


@pytest.mark.parametrize(("mean", "precision"), [(0.997, 2.4), (0.9999, 0.5), (0.003, 2.4)])
def test_the_mean_of_a_truncated_beta_that_piles_up_at_an_end(mean, precision):
    a, b = mean * precision, (1 - mean) * precision
    bound, tail = ({"lower": 0.15}, "sf") if mean > 0.5 else ({"upper": 0.85}, "cdf")
    shares = [getattr(stats.beta(first, b), tail)(*bound.values()) for first in (a + 1, a)]
    found = families.Truncated("beta", **bound).mean(special.logit(mean), precision)
    assert_allclose(found, mean * shares[0] / shares[1], rtol=1e-6)
