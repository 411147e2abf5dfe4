"""check(): each fault under its name, silence on right models, and advice that can be typed."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lmmformula import GlobalMixture, LatentMixture, LocalMixture, RandomIntercept, families, load
from lmmformula.inference.checks.findings import judged
from lmmformula.inference.checks.residuals import normal_scores
from lmmformula.inference.checks.statistics import Statistic

pytestmark = pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")

COLUMNS = ["check", "variable", "observed", "lower", "upper", "pvalue", "flagged", "advice"]


def panel(fault="", seed=0, m=100, n=8):
    """Simulated: one regression with a random intercept, and the fault that this check finds."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(m), n)
    t = np.tile(np.arange(n), m)
    x = np.exp((rng.normal(size=m * n) + rng.normal(size=m)[g]) / 3)
    east, north = rng.random((2, m))
    size = rng.lognormal(size=m)
    errors = rng.normal(size=(m, n))
    if fault == "serial correlation":
        for period in range(1, n):
            errors[:, period] = 0.7 * (errors[:, period - 1] + errors[:, period])
    y = x + rng.normal(size=m)[g] + errors.ravel()
    y += {
        "curve": 6 * np.log(x),
        "trend": 0.15 * t,
        "group means": 3 * (np.bincount(g, x) / n)[g],
        "omitted covariate": np.log(size)[g],
        "spread": x * rng.normal(size=m * n),
        "spread by group": errors.ravel() * np.expm1(rng.normal(0, 0.6, m))[g],
        "group slopes": 2 * rng.normal(size=m)[g] * (x - 1),
        "outer level": 1.5 * rng.normal(size=m)[g // 5],
        "neighbours": 2 * np.sin(6 * east)[g],
    }.get(fault, 0.0)
    if fault == "cap":
        y = np.minimum(y, 3.5)
    if fault == "heap":
        y = np.where(np.abs(y - 1) < 0.15, 1.0, y)
    if fault == "cap in a period":
        y = np.where(t < 2, np.minimum(y, 2.2), y)
    by_group = {"lon": east[g], "lat": north[g], "size": size[g], "region": g // 5}
    return pd.DataFrame({"y": y, "x": x, "g": g, "t": t, **by_group})


def fit(data, formula="y ~ x + (1 | g)", **options):
    return RandomIntercept.from_formula(formula, data, **options).fit()


def flagged(table):
    return list(table.loc[table["flagged"], "check"])


def typed(advice):
    """The arguments that a piece of advice says to try."""
    return eval(f"dict({advice.partition(' Try ')[2].removesuffix('.')})")


@pytest.mark.parametrize(
    ("check", "variable"),
    [
        ("curve", "x"),
        ("trend", "t"),
        ("group means", "x"),
        ("omitted covariate", "size"),
        ("serial correlation", "t"),
        ("spread", "x"),
        ("spread by group", "g"),
        ("group slopes", "x"),
        ("outer level", "region"),
        ("neighbours", "lon, lat"),
        ("cap", "y"),
        ("heap", "y"),
        ("cap in a period", "t"),
    ],
)
def test_each_fault_comes_first_and_is_gone_once_its_advice_is_typed(check, variable):
    data = panel(check)
    results = fit(data)
    table = results.check(data)
    assert list(table) == COLUMNS and table["pvalue"].is_monotonic_increasing
    assert table.loc[0, ["check", "variable", "flagged"]].tolist() == [check, variable, True]
    is_outside = (table["observed"] < table["lower"]) | (table["observed"] > table["upper"])
    for same in (is_outside, table["pvalue"] <= 0.05, table["advice"] != ""):
        assert (same == table["flagged"]).all()
    if " Try " in (advice := table.loc[0, "advice"]):
        better = fit(data, **typed(advice))
        assert better.bic < results.bic - 10 and check not in flagged(better.check(data))


def test_right_models_are_seldom_flagged():
    alarms = 0
    for seed in range(30):
        data = panel(seed=seed, m=40, n=6)
        results = fit(data)
        alarms += bool(flagged(results.check(data, draws=59, rng=seed)))
        assert not any(note.startswith("The residuals") for note in results.notes)
    assert alarms <= 3


def test_false_alarms_are_controlled_over_the_whole_table():
    rng = np.random.default_rng(0)

    def any_flag():
        values = rng.exponential(size=(8, 40))
        made = [Statistic(check="", variable=str(j), values=v) for j, v in enumerate(values)]
        return judged(made)[0].flagged

    assert np.mean([any_flag() for _ in range(1000)]) == pytest.approx(0.05, abs=0.02)


def test_the_statistics_are_those_of_plain_least_squares():
    data = panel("curve").assign(g=lambda d: d.index)
    results = GlobalMixture.from_formula("y ~ x", data, n_components=1).fit()
    row = results.check().iloc[0]
    left = [v - np.polyval(np.polyfit(data.x, v, 1), data.x) for v in (data.y, np.log(data.x))]
    assert row["observed"] == pytest.approx(np.corrcoef(left)[0, 1])


def test_serial_correlation_is_judged_against_what_the_model_implies():
    """Taking a mean and a trend out of n independent values leaves them negatively correlated."""
    table = fit(panel()).check(draws=400).set_index("check")
    lines = np.vander(np.arange(8.0), 2)
    left = np.eye(8) - lines @ np.linalg.pinv(lines)
    expected = np.trace(left, 1) / (np.trace(left) - left[0, 0])
    middle = table.loc["serial correlation", ["lower", "upper"]].mean()
    assert middle == pytest.approx(expected, abs=0.01)


def test_normal_scores_share_ties():
    quantiles = stats.norm.ppf([0.125, 0.375, 0.625, 0.875])
    found = normal_scores(np.array([[3.0, 1, 2, 9], [5, 5, 0, 5]]))
    assert_allclose(found[0], quantiles[[2, 0, 1, 3]])
    assert_allclose(found[1], np.where([1, 1, 0, 1], quantiles[1:].mean(), quantiles[0]))


def test_heavy_tails_and_rounding_are_not_taken_for_other_faults():
    data = panel()
    rng = np.random.default_rng(1)
    y = data.x + rng.exponential(size=100)[data.g] + rng.standard_t(4, len(data))
    assert not flagged(fit(data.assign(y=np.round(2 * y) / 2)).check(data.drop(columns="y")))


RESPONSES = {
    "poisson": lambda eta, rng: rng.poisson(np.exp(eta)),
    "binomial": lambda eta, rng: 1 * (2 * eta > rng.logistic(size=len(eta))),
    "ologit": lambda eta, rng: np.digitize(2 * eta + rng.logistic(size=len(eta)), [-1, 0, 2]),
    families.Censored("gaussian", upper=1.0): lambda eta, rng: np.minimum(rng.normal(eta), 1.0),
}


@pytest.mark.parametrize("family", RESPONSES)
def test_other_responses(family):
    data = panel(m=60, n=10)
    rng = np.random.default_rng(0)
    data["x"] = rng.uniform(-1.5, 1.5, len(data))
    eta = data.x / 2 + rng.normal(0, 0.4, 60)[data.g]
    right, curved = (
        fit(data.assign(y=RESPONSES[family](each, rng)), family=family).check()
        for each in (eta, eta - 0.9 * (data.x**2 - 1))
    )
    assert right["pvalue"].min() > 0.01 and flagged(curved)[0] == "curve"


def test_a_covariate_of_the_weights_that_belongs_in_the_mean():
    data = panel(m=60, n=10)
    rng = np.random.default_rng(0)
    w = np.log(data["size"])
    is_high = rng.random(len(data)) < rng.beta(2, 2, 60)[data.g]
    given = {"groups": "g", "dirichlet": "~ w", "n_components": 2}
    for slope, expected in ((0.0, []), (0.4, ["mixing covariate"])):
        data = data.assign(w=w, y=5 * is_high + data.x + rng.normal(slope * w, 0.5))
        table = LatentMixture.from_formula("y ~ x", data, **given).fit().check()
        assert flagged(table)[:1] == expected
    assert typed(table.loc[0, "advice"]) == {"common": "~ w"}


def test_a_point_mass_is_no_heap():
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    data = {"x": x, "y": rng.poisson(np.exp(2 + x / 4)) * (rng.random(600) < 0.7)}
    model = GlobalMixture.from_formula("y ~ x", data, family="poisson", n_components=1)
    assert "inflate=0" in model.fit().check().set_index("check").loc["heap", "advice"]
    model = GlobalMixture.from_formula("y ~ x", data, family="poisson", n_components=1, inflate=0)
    assert not flagged(model.fit().check())


def test_an_informative_sample_is_no_fault_and_says_what_is_not_checked():
    data = panel(m=60, n=60)
    rng = np.random.default_rng(0)
    data["w"] = np.where(data.y < 2 - data.x**2, 1.0, 4.0)
    sample = data[rng.random(len(data)) < 1 / data.w]
    table = fit(sample, sampling_weights="w").check()
    assert not flagged(table) and flagged(fit(sample).check())
    skipped = table[table["pvalue"].isna()].set_index("check")["advice"]
    assert "weights vary within groups" in skipped["serial correlation"]


def test_spells_that_had_not_ended():
    data = panel()
    ends = np.random.default_rng(0).lognormal(1.5, 1.0, len(data))
    data = data.assign(y=np.minimum(np.exp(data.y), ends), ended=np.exp(data.y) < ends)
    table = fit(data, family=families.Censored("lognormal", event="ended")).check()
    assert not flagged(table) and table["advice"].iloc[-1].startswith("Not checked")


@pytest.mark.parametrize("lag", ["y.groupby(g).shift()", "before"])
def test_a_lag_of_the_response_is_not_taken_for_a_fault(lag):
    data = panel().assign(before=lambda d: d.y.groupby(d.g).shift())
    results = fit(data, f"y ~ x + {lag} + (1 | g)")
    assert "lag of the response" in results.check().set_index("check").loc["group means", "advice"]
    assert not any("groups' means" in note for note in results.notes)


def test_too_few_rows_are_said_to_be_unchecked():
    assert "too few rows" in fit(panel(m=3, n=3)).check()["advice"].item()


def test_frequencies_count_as_their_rows():
    x, y = (part.ravel() for part in np.meshgrid(np.arange(5.0), np.arange(25)))
    for power, expected in ((1, []), (2, ["curve"])):
        n = np.round(1e7 * stats.poisson.pmf(y, np.exp(2 * (x / 4) ** power)))
        data = {"x": x, "y": y, "n": n}
        given = {"family": "poisson", "freq_weights": "n", "n_components": 1}
        table = GlobalMixture.from_formula("y ~ x", data, **given).fit().check(draws=500)
        assert flagged(table)[:1] == expected


def test_a_model_without_groups_is_told_of_them():
    data = panel()[["y", "x", "g"]]
    row = GlobalMixture.from_formula("y ~ x", data, n_components=1).fit().check(data).iloc[0]
    assert row["check"] == "outer level" and "cov_kwds={'groups': 'g'}" in row["advice"]


def test_large_data_are_sampled_in_runs_of_periods():
    data = panel("serial correlation", m=30, n=400).sample(frac=1, random_state=0)
    row = fit(data).check(data, time="t", draws=1000).iloc[0]
    assert row["check"] == "serial correlation" and row["observed"] == pytest.approx(0.7, abs=0.08)


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize("name", ["class", "a+b", "it's", "a`b", "2019", "x.y", "年 度", "C"])
def test_a_curve_parses_for_any_name(name, engine):
    data = panel("curve", m=30)[["y", "x", "g"]]
    expected = fit(data, "y ~ x + np.log(x) + (1 | g)").bic
    data = data.rename(columns={"x": name})
    formula = f"y ~ Q({name!r}) + (1 | g)".replace("`", r"\x60")
    advice = fit(data, formula, engine=engine).check(draws=19).loc[0, "advice"]
    assert fit(data, engine=engine, **typed(advice)).bic == pytest.approx(expected)


def test_a_curve_in_a_calendar_year_is_centred():
    data = panel().assign(year=lambda d: 2010 + d.t, y=lambda d: d.y + (d.t - 3) ** 2 / 5)
    advice = fit(data, "y ~ x + year + (1 | g)").check().loc[0, "advice"]
    assert "I((year - 2014) ** 2)" in advice


def test_saved_applied_and_emptied_results():
    data = panel("serial correlation")
    results = fit(data)
    table = results.check(data)
    results.save(file := io.BytesIO())
    pd.testing.assert_frame_equal(load(file.getvalue()).check(data), table)
    other = panel("curve", seed=1)
    assert flagged(results.apply(other).check(other))[0] == "curve"
    results.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        results.check()
    with pytest.raises(ValueError, match="LatentMixture"):
        LocalMixture.from_formula("y ~ x", data[:80], groups="g", n_components=1).fit().check()


def test_a_table_of_groups_offers_its_columns():
    data = panel("neighbours")
    places = data.groupby("g", as_index=False)[["lon", "lat"]].first()
    table = fit(data).check(places.rename(columns={"lon": "a", "lat": "b"}), spatial=["a", "b"])
    assert table.loc[0, "advice"].endswith("Try spatial=['a', 'b'].")


def test_an_option_that_would_be_refused_is_not_named():
    data = panel("outer level")
    given = {"groups": "g", "random_intercept": "by_component", "n_components": 1}
    table = LatentMixture.from_formula("y ~ x", data, **given).fit().check(data)
    advice = table.set_index("check").loc["outer level", "advice"]
    assert "Do not trust" in advice and "outer_groups" not in advice


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ({"draws": 5}, ValueError, "draws"),
        ({"time": "t"}, ValueError, "Pass the table"),
        ({"time": 3}, TypeError, "name of a column"),
        ({"data": panel(), "time": "tt"}, ValueError, "no column 'tt'"),
        ({"data": panel().assign(s="a"), "time": "s"}, ValueError, "text"),
        ({"data": panel().assign(s=np.nan), "spatial": "s"}, ValueError, "missing"),
        ({"data": panel(), "spatial": ["lon"] * 4}, ValueError, "one to three"),
        ({"data": panel(seed=1)}, ValueError, "data"),
    ],
)
def test_bad_arguments(given, error, words):
    with pytest.raises(error, match=words):
        fit(panel()).check(**given)
