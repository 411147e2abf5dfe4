"""Ranks, differences, change and benchmarks from the groups' joint draws."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from lmmformula import DataWarning, GlobalMixture, RandomIntercept
from lmmformula.prediction.groups import blocks
from lmmformula.prediction.groups.ranks import Ranks

LINE = 2.0


@pytest.fixture(scope="module")
def census():
    """Simulated incomes in 30 areas of 3 regions, in two years. A quarter of the rows are seen."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(30), 40)
    data = pd.DataFrame({"area": [f"{i:02d}" for i in g], "year": 2020 + np.arange(1200) % 2})
    data["x"] = rng.normal(size=1200)
    log = 1 + 0.3 * data["x"] + 0.2 * (data["year"] - 2020) + rng.normal(0, 0.4, 30)[g]
    return data.assign(
        y=np.exp(rng.normal(log, 0.5)),
        region=np.array(["north", "south", "west"])[g % 3],
        persons=rng.integers(1, 5, 1200),
        line=LINE + g % 3 / 2,
        seen=np.arange(1200) % 8 < 2,
        all=True,
    )


@pytest.fixture(scope="module")
def fit(census):
    formula = "y ~ x + C(year) + (1 | area)"
    return RandomIntercept.from_formula(formula, census[census["seen"]], family="lognormal").fit()


@pytest.fixture(scope="module")
def draws(fit, census):
    options = {"threshold": LINE, "weights": "persons", "observed": "seen", "draws": 200}
    return fit.group_draws(["mean", "below", "gini"], census, **options)


def test_the_summary_is_group_estimates_to_the_last_bit(fit, census, draws):
    options = {"threshold": LINE, "weights": "persons", "observed": "seen", "draws": 200}
    table = fit.group_estimates(["mean", "below", "gini"], census, alpha=0.1, **options)
    assert draws.summary_frame(0.1).equals(table)
    assert_allclose(draws.values.mean(), table["estimate"])
    assert pickle.loads(pickle.dumps(draws)).values.equals(draws.values)


@given(st.integers(0, 2**32 - 1), st.integers(1, 9), st.integers(1, 9))
def test_tied_values_share_their_rank_and_their_chance(seed, n_units, n_values):
    rng = np.random.default_rng(seed)
    values = rng.integers(n_values, size=(n_units + 1, 4)).astype(float)
    values[0, rng.random(4) < 0.5] = np.nan
    ranks = Ranks.of(values)
    assert_allclose(ranks.shared, stats.rankdata(values, axis=0, nan_policy="omit"))
    count = int(rng.integers(1, n_units + 1))
    assert_allclose(np.nansum(ranks.among(count, lowest=True), axis=0), count)
    assert_allclose(ranks.among(count, lowest=False), Ranks.of(-values).among(count, lowest=True))


def test_ranks_and_differences_are_those_of_the_draws(draws, census):
    means = draws.values.xs("mean", axis=1, level="indicator")
    ranks = means.rank(axis=1)
    table = draws.ranks().xs("mean", level="indicator")
    assert_allclose(table["estimate"], ranks.mean())
    assert (ranks.ge(table["lower"]) & ranks.le(table["upper"])).mean().min() >= 0.95
    assert_allclose(draws.prob_lowest(0.1).xs("mean", level=1), (ranks <= 3).mean())
    assert_allclose(draws.prob_highest(0.25).xs("mean", level=1), (ranks > 23).mean())
    north = census.query("region == 'north'")["area"].unique()
    inside = draws.ranks(within="region").xs("mean", level="indicator")
    assert_allclose(inside.loc[north, "estimate"], means[north].rank(axis=1).mean())
    gap = means["03"] - means["07"]
    found = draws.contrast("03", "07").loc["mean", ["estimate", "se", "prob_positive"]]
    assert_allclose(found, [gap.mean(), gap.std(ddof=0), (gap > 0).mean()])
    centred = draws.centered().values.xs("mean", axis=1, level="indicator")
    assert_allclose(centred, means.sub(means.mean(axis=1), axis=0))


def test_a_change_keeps_what_the_years_share_across_blocks_and_backends(fit, census, monkeypatch):
    """On the log scale an area's own effect cancels, and the change is the year's coefficient."""
    monkeypatch.setattr(blocks, "_ROWS", 3000)
    rows = census.drop_duplicates(["area", "year"]).query("area < '04'").assign(x=0.0)
    rows = rows.loc[rows.index.repeat(2000)].replace({"area": {"03": "new"}})
    options = {"by": ["area", "year"], "transform": np.log, "draws": 100}
    draws = fit.group_draws("mean", rows, n_jobs=1, **options)
    change = draws.change("year", 2020, 2021)
    name = "C(year)[T.2021]"
    assert list(change.index) == [(area, "mean") for area in ("00", "01", "02", "new")]
    assert_allclose(change["estimate"], fit.params[name], atol=0.3 * fit.bse[name])
    assert_allclose(change["se"], fit.bse[name], rtol=0.25)
    assert draws.summary_frame()["se"].min() > 2 * fit.bse[name]
    with joblib.parallel_config(backend="loky"):
        assert fit.group_draws("mean", rows, n_jobs=2, **options).values.equals(draws.values)
    with pytest.warns(DataWarning, match="1 areas have rows at only one"):
        fit.group_draws("mean", rows[2000::500], **options).change("year", 2020, 2021)


def test_a_benchmarked_table_adds_up_and_stays_in_range(draws, fit, census):
    areas = census.groupby("area").agg(persons=("persons", "sum"), region=("region", "first"))

    def totals(adjusted, by):
        table = adjusted.summary_frame()["estimate"].unstack().mul(areas["persons"], axis=0)
        return table.groupby(by).sum().div(areas["persons"].groupby(by).sum(), axis=0)

    overall = draws.benchmark({"mean": 9.0, "below": 0.7})
    assert_allclose(totals(overall, lambda _: 0)[["mean", "below"]], [[9.0, 0.7]], rtol=1e-12)
    below = overall.values.xs("below", axis=1, level="indicator")
    assert below.min().min() >= 0 and below.max().max() <= 1
    assert overall.values.xs("gini", axis=1, level=1).equals(
        draws.values.xs("gini", axis=1, level=1)
    )
    direct = fit.direct_estimates(["mean", "below"], threshold=LINE, by="region")
    wanted = direct["estimate"].unstack()[["mean", "below"]]
    for target, within in ((direct, "region"), (wanted, areas["region"].to_dict())):
        found = totals(draws.benchmark(target, within), areas["region"])
        assert_allclose(found[["mean", "below"]], wanted, rtol=1e-12)


def test_a_mean_with_no_bound_is_shifted_and_a_standard_row_counts_by_its_group(census):
    sample = census[:1000]
    fit = RandomIntercept.from_formula("np.log(y) ~ x + (1 | area)", sample[5:]).fit()
    draws = fit.group_draws("mean", at={"x": 0}, draws=50)
    adjusted = draws.benchmark(-3)
    table = adjusted.summary_frame()
    assert np.average(table["estimate"], weights=table["n"]) == pytest.approx(-3, abs=1e-12)
    assert np.ptp((adjusted.values - draws.values).to_numpy()) < 1e-12
    assert draws.ranks(within="region")["upper"].max() == 9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.benchmark({"below": 13.5}), "cannot reach 13.5.*not a percentage"),
        (lambda d: d.benchmark({"mean": -1}), "stay above"),
        (lambda d: d.benchmark({"gini": 0.3}), "no weighted mean"),
        (lambda d: d.benchmark(0.3), "must say which"),
        (lambda d: d.benchmark({"mean": {"north": 3}}, "region"), "none for 'south', 'west'"),
        (lambda d: d.benchmark({"mean": 3}, "region"), "for each larger area"),
        (lambda d: d.ranks(within="year"), "'year' varies within 30 groups"),
        (lambda d: d.prob_lowest(10), "between 0 and 1"),
        (lambda d: d.prob_lowest(0.01), "less than one group"),
        (lambda d: d.contrast(3, "07"), "a=3 is not one of the labels"),
        (lambda d: d.change("year", 2020, 2021), "Pass it in by="),
    ],
)
def test_what_cannot_be_answered_is_refused(draws, call, message):
    with pytest.raises(ValueError, match=message):
        call(draws)


def test_too_many_draws_are_refused_before_any_work(fit, monkeypatch):
    monkeypatch.setattr(type(fit), "_joint", None)
    with pytest.raises(ValueError, match=r"past the limit.*group_estimates"):
        fit.group_draws(["mean", "q10", "q50", "q90"], draws=10**6)


def test_new_indicators_and_thresholds_match_exact_arithmetic(census):
    data = census.assign(y=census["y"].round(1) + 0.1, w=lambda d: 1 + d["area"].astype(int) % 2)
    data["y"] = data["y"].round(1)
    fit = RandomIntercept.from_formula(
        "np.log(y) ~ x + (1 | area)", data, sampling_weights="w"
    ).fit()
    people = data.loc[data.index.repeat(5 * data["persons"])]
    relative = 0.6 * np.average(data["y"], weights=data["w"])
    lines = {"2": 2.0, "line": people["line"], f"{relative:.10g}": relative}
    thresholds = [2, "line", lambda y, w: 0.6 * np.average(y, weights=w)]
    names = ["below", "above", "poverty_gap", "poverty_severity", "quintile_ratio"]
    options = {"threshold": thresholds, "transform": np.exp}
    table = fit.group_estimates(names, data, observed="all", weights="persons", draws=2, **options)
    table = table["estimate"].unstack()
    for key, line in lines.items():
        gap = (1 - people["y"] / line).clip(lower=0)
        right = [people["y"] < line, people["y"] > line, gap, gap**2]
        for name, values in zip(names, right, strict=False):
            assert_allclose(
                table[f"{name}_{key}"], values.groupby(people["area"]).mean(), atol=1e-12
            )
    fifths = people.groupby("area")["y"].agg(lambda y: np.sort(y).reshape(5, -1).sum(axis=1))
    assert_allclose(table["quintile_ratio"], [each[-1] / each[0] for each in fifths])
    whole = fit.group_estimates(names, data, observed="all", draws=2, **options)
    assert_allclose(
        fit.direct_estimates(names, **options)["estimate"], whole["estimate"], atol=1e-12
    )


def test_the_lognormal_has_its_severity_and_quintile_ratio(fit):
    names = ["median", "poverty_severity", "quintile_ratio", "q84.1344746"]
    values = fit.group_draws(names, at={"x": 0, "year": 2020}, threshold=3, draws=40).values["05"]
    mu, sigma = np.log(values["median"]), np.log(values[names[-1]] / values["median"])
    z = (np.log(3) - mu) / sigma
    partial = [
        np.exp(r * mu + (r * sigma) ** 2 / 2) * stats.norm.cdf(z - r * sigma) for r in range(3)
    ]
    assert_allclose(
        values["poverty_severity"], partial[0] - 2 * partial[1] / 3 + partial[2] / 9, rtol=2e-3
    )
    edge = stats.norm.ppf(0.8)
    assert_allclose(
        values["quintile_ratio"],
        stats.norm.sf(edge - sigma) / stats.norm.sf(edge + sigma),
        rtol=2e-3,
    )


def test_the_direct_error_of_the_quintile_ratio_is_the_bootstrap_s(census):
    fit = GlobalMixture.from_formula("y ~ 1", census, family="lognormal", n_components=1).fit()

    def ratio(y, w):
        order = np.argsort(y)
        totals = np.interp([0.2, 0.8, 1], w[order].cumsum() / w.sum(), (w * y)[order].cumsum())
        return (totals[2] - totals[1]) / totals[0]

    errors = fit.direct_estimates(["quintile_ratio", {"own": ratio}])["se"]
    assert errors.iloc[0] == pytest.approx(errors.iloc[1], rel=0.1)


@pytest.mark.parametrize(
    ("threshold", "message"),
    [
        ("line", "pass data too"),
        ([1, 1.0], "twice"),
        (lambda y, w: y, "returns a number"),
        (range(99), "pass the column"),
    ],
)
def test_bad_thresholds_are_refused(fit, threshold, message):
    with pytest.raises(ValueError, match=message):
        fit.group_estimates("below", threshold=threshold)


def test_tables_are_ordinary_frames(draws):
    for table in (draws.summary_frame(), draws.ranks(), draws.contrast("01", "02"), draws.values):
        assert type(table) is pd.DataFrame and "mean" in table.to_latex()
    wide = draws.ranks()["estimate"].unstack().reset_index()
    assert len(pd.DataFrame({"area": ["01", "29"]}).merge(wide)) == 2


def test_plots_name_groups_and_show_direct_estimates(fit, census, draws):
    import matplotlib.pyplot as plt

    table = draws.summary_frame().loc[:, ["mean"], :]
    direct = fit.direct_estimates("mean")
    (axis,) = fit.plot_groups(table, highlight="07", direct=direct).axes
    order = table.sort_values("estimate").index
    assert_allclose(axis.lines[1].get_xdata(), direct.loc[order, "estimate"])
    assert [t.get_text() for t in axis.get_yticklabels() if t.get_fontweight() == "bold"] == ["07"]
    many = fit.group_estimates(
        "mean", census.assign(area=np.arange(1200).astype(str))[100:300], draws=40
    )
    (axis,) = fit.plot_groups(many, highlight=["150", "250"]).axes
    assert sorted(text.get_text() for text in axis.texts) == ["150", "250"]
    with pytest.raises(ValueError, match="highlight: 7 is not a group"):
        fit.plot_groups(table, highlight=[7])
    plt.close("all")


def test_another_reference_class_and_its_tests():
    rng = np.random.default_rng(0)
    w = rng.normal(size=600)
    z = (np.outer(w, range(3)) + rng.gumbel(size=(600, 3))).argmax(axis=1)
    data = pd.DataFrame({"y": rng.normal(5 * z), "w": w})
    fit = GlobalMixture.from_formula("y ~ 1", data, n_components=3).fit(n_starts=1)
    first, second = (fit.class_regression("~ w", data, reference=k) for k in (1, "comp2"))
    assert list(second.coef) == ["comp1", "comp3"] and "3 against component 2" in str(
        second.summary()
    )
    assert_frame_equal(second.coef[["comp1"]], -first.coef[["comp2"]].set_axis(["comp1"], axis=1))
    test = first.t_test("comp3.w = comp2.w")
    assert_allclose([test.effect[0], test.sd[0]], [second.params["comp3.w"], second.bse["comp3.w"]])
    joint = first.wald_test("comp2.w = 0, comp3.w = 0")
    assert joint.statistic == pytest.approx(second.wald_test("comp1.w = 0, comp3.w = 0").statistic)
    assert joint.df_denom == 2


@pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")
@pytest.mark.parametrize(
    "options",
    [{"sampling_weights": "wt"}, {"outer_groups": "region"}, {"spatial": ["east"]}],
    ids=str,
)
def test_draws_stay_joint_in_surveys_and_among_related_groups(options, monkeypatch):
    """Far from the sample's x, the slope's error is most of each group's, and all share it."""
    monkeypatch.setattr(blocks, "_ROWS", 5)
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(30), 8)
    data = pd.DataFrame({"g": g, "region": g // 5, "east": g / 3, "x": rng.normal(size=240)})
    shifts = np.sin(np.arange(30) / 3) + rng.normal(0, 0.5, 30)
    data = data.assign(y=data["x"] + rng.normal(shifts[g]), wt=rng.uniform(1, 3, 240))
    fit = RandomIntercept.from_formula("y ~ x + (1 | g)", data, **options).fit()
    draws = fit.group_draws("mean", at={"x": 100}, draws=200, n_jobs=1)
    assert draws.values.corr().min().min() > 0.9
    assert draws.contrast(0, 29).loc["mean", "se"] < 0.2 * draws.summary_frame()["se"].min()
    assert draws.values.equals(fit.group_draws("mean", at={"x": 100}, draws=200, n_jobs=2).values)
