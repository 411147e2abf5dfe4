"""group_estimates and its relatives, against closed forms, direct sums and known truths."""

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import CASES, LIBRARIES, clustered, in_library, sample, simulated, with_slopes
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from lmmformula import (
    BoundaryWarning,
    DataWarning,
    GlobalMixture,
    LatentMixture,
    LmmWarning,
    LocalMixture,
    RandomIntercept,
    families,
)
from lmmformula.prediction.groups import blocks, population
from lmmformula.prediction.groups.points import Points

ALL = ["mean", "sd", "median", "q10", "below", "above", "poverty_gap", "gini"]
quiet = pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")


def wide(table, column="estimate"):
    return table[column].unstack("indicator")


@pytest.fixture(scope="module")
def census():
    """Simulated log incomes in 300 areas of 30 rows. The last 20 areas have no sampled row."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(300), 30)
    x = rng.normal(size=len(g))
    y = 1 + 0.5 * x + 0.4 * rng.normal(size=300)[g] + 0.6 * rng.normal(size=len(g))
    sampled = (np.arange(len(g)) % 30 <= g % 10) & (g < 280)
    return pd.DataFrame({"y": y, "x": x, "g": g, "sampled": sampled, "region": g % 7})


@pytest.fixture(scope="module")
def nested(census):
    return RandomIntercept.from_formula("y ~ x", census.query("sampled"), groups="g").fit()


def test_one_component_gives_the_empirical_best_predictor(census, nested):
    """Molina and Rao's closed form, which takes the parameters as known."""
    a, b, sigma, tau = nested.params
    mean, n = a + b * census["x"], census.groupby("g")["sampled"].transform("sum")
    shrink = tau**2 / (tau**2 + sigma**2 / n)
    residual = (census["y"] - mean).where(census["sampled"]).groupby(census["g"]).transform("mean")
    mean, sd = mean + shrink * residual.fillna(0), np.sqrt(sigma**2 + tau**2 * (1 - shrink))
    z, income, level = (np.log(2) - mean) / sd, np.exp(census["y"]), np.exp(mean + sd**2 / 2)
    poor = stats.norm.cdf(z)
    expected = {
        "mean": level,
        "below": poor,
        "poverty_gap": poor - level * stats.norm.cdf(z - sd) / 2,
    }
    own = {"mean": income, "below": income < 2, "poverty_gap": (1 - income / 2).clip(lower=0)}
    best = pd.DataFrame(own).astype(float).where(census["sampled"], pd.DataFrame(expected))
    table = nested.group_estimates(
        list(own), census, observed="sampled", threshold=2, transform=np.exp, draws=2000
    )
    miss = (wide(table) - best.groupby(census["g"]).mean()) / wide(table, "se")
    assert miss.abs().max().max() < 0.1 and miss.mean().abs().max() < 0.02
    assert wide(table, "n")["mean"].tolist() == census.groupby("g")["sampled"].sum().tolist()


def test_a_standard_row_has_the_closed_forms_of_the_lognormal(census, nested):
    sigma, error = nested.params["sigma"], nested.bse["sigma"]
    logs = nested.group_estimates(["mean", "sd", "q90"], at={"x": 1})
    np.testing.assert_allclose(wide(logs)["sd"], sigma, atol=0.1 * error)
    np.testing.assert_allclose(wide(logs, "se")["sd"], error, rtol=0.1)
    np.testing.assert_allclose(wide(logs).eval("q90 - mean"), 1.28155 * wide(logs)["sd"], rtol=1e-4)
    n = wide(logs, "n")["mean"]
    posterior_sd = (nested.params["sigma_group"] ** -2 + n / sigma**2) ** -0.5
    np.testing.assert_allclose(wide(logs, "se")["mean"], posterior_sd, rtol=0.1)
    gini = wide(nested.group_estimates("gini", at={"x": 1}, transform=np.exp, draws=100))
    np.testing.assert_allclose(gini, 2 * stats.norm.cdf(sigma / 2**0.5) - 1, atol=1e-3)


@given(st.integers(0, 2**32 - 1), st.integers(1, 12), st.sampled_from([0.1, 0.25, 0.5, 0.9]))
def test_weighted_points_give_the_values_of_repeated_ones(seed, n, q):
    rng = np.random.default_rng(seed)
    y, counts = rng.integers(1, 9, n) / 2, np.r_[1, rng.integers(0, 4, n - 1)]
    points, each = Points(y[None], counts[None] * 0.1), np.repeat(y, counts)
    found = points.sd(), points.quantile(q), points.below(2), points.above(2), points.gini()
    quantile = np.quantile(each, q, method="averaged_inverted_cdf")
    gini = np.abs(each - each[:, None]).mean() / (2 * each.mean())
    expected = each.std(), quantile, (each < 2).mean(), (each > 2).mean(), gini
    np.testing.assert_allclose(np.ravel(found), expected, atol=1e-12)


def test_observed_rows_weights_and_regions_give_the_direct_values(census, nested):
    data = census.assign(all=True, persons=census["g"] % 3 + census["sampled"], x=np.nan)
    functions = {"total": lambda y, weights: y @ weights, "middle": "median"}
    table = nested.group_estimates(
        ["mean", functions], data, observed="all", weights="persons", by="region", draws=5
    )
    people = data.loc[data.index.repeat(data["persons"])].groupby("region")["y"]
    np.testing.assert_allclose(wide(table), people.agg(["mean", "median", "sum"]))
    assert (table["se"] == 0).all() and table["lower"].equals(table["upper"])
    assert wide(table, "n")["mean"].tolist() == data.groupby("region")["sampled"].sum().tolist()


def agrees_with_drawn_rows(fit, data, line, names):
    """Each group's rows many times over, with responses drawn, have the group's distribution."""
    few = data.query("g < 3")
    options = {"threshold": line, "draws": 150}
    many = few.loc[few.index.repeat(120)]
    drawn = fit.group_estimates(names, many, **options)
    exact = fit.group_estimates(names, **options).loc[drawn.index]
    assert np.isfinite(exact).all().all()
    error = np.hypot(exact["se"], drawn["se"])
    assert ((exact["estimate"] - drawn["estimate"]).abs() <= 0.45 * error + 1e-9).all()


@quiet
@pytest.mark.parametrize("name", CASES)
def test_every_family_has_one_distribution_in_both_ways(name):
    data, formula, _ = sample(name, m=14, n=6, two=False)
    data["y"] = data["y"] + (
        0.0 if CASES[name][0].discrete or name == "beta" else 0.3 * (data["g"] % 2)
    )
    has_intercept = name not in ("gamma-inverse", "poisson-sqrt")
    options = {"family": CASES[name][0], "n_components": 1, "random_intercept": has_intercept}
    fit = LatentMixture.from_formula(formula, data, groups="g", **options).fit()
    is_signed = name in ("gaussian", "gaussian-log", "t", "own")
    names = ["median", "below"] if name == "t" else ALL[: len(ALL) - is_signed]
    agrees_with_drawn_rows(fit, data, data["y"].mean(), names)


@quiet
@pytest.mark.parametrize(
    "kind", ["zip", "hurdle", "two-part", "zero-inflated tobit", "interval", "families", "ologit"]
)
def test_every_kind_of_component_has_one_distribution_in_both_ways(kind):
    data, options, _ = simulated(kind, m=30, n=8, spread=0.3)
    model = LatentMixture.from_formula(
        data=data, groups="g", random_intercept=kind in ("zip", "two-part"), **options
    )
    names = ALL[:-1] if kind in ("zero-inflated tobit", "interval") else ALL
    agrees_with_drawn_rows(model.fit(n_starts=1), data, 2, names)


@pytest.mark.parametrize(("mean", "size"), [(0.4, 3), (6, 0.5), (300, 0.7), (5000, 400)])
def test_counts_have_their_own_moments_and_quantiles(mean, size):
    y = stats.nbinom.rvs(size, size / (size + mean), size=40_000, random_state=0)
    y, n = np.unique(y, return_counts=True)
    options = {"family": "negbin", "n_components": 1, "freq_weights": n, "groups": 0 * n + (y % 2)}
    fit = GlobalMixture.from_formula("y ~ 1", {"y": y}, **options).fit()
    mean, size = np.exp(fit.params.iloc[0]), 1 / fit.params.iloc[1]
    exact = stats.nbinom(size, size / (size + mean))
    level = exact.cdf(np.arange(exact.isf(1e-12)))
    table = wide(fit.group_estimates(["sd", "gini", "q80", "below"], at={}, threshold=1, draws=50))
    expected = [exact.pmf(0), level @ (1 - level) / mean, exact.ppf(0.8), exact.std()]
    np.testing.assert_allclose(table.iloc[0], expected, rtol=0.01, atol=1e-6)


def test_top_coded_rows_are_described_uncensored(census):
    top = census["y"].quantile(0.7)
    data = census.query("g < 60").assign(all=True)
    coded = data.assign(y=data["y"].clip(upper=top))
    family = families.Censored("gaussian", upper=top)
    fit = RandomIntercept.from_formula("y ~ x", coded, groups="g", family=family).fit()
    options = {"threshold": top, "observed": "all", "draws": 200}
    table = fit.group_estimates(["q90", "above"], coded, **options)
    np.testing.assert_allclose(wide(table)["above"], (data["y"] > top).groupby(data["g"]).mean())
    truth = data.groupby("g")["y"].agg(np.quantile, 0.9, method="averaged_inverted_cdf")
    assert abs((wide(table)["q90"] - truth).mean()) < 0.05 < (truth - top).mean()


def test_small_groups_intervals_hold_their_true_means():
    rng = np.random.default_rng(0)
    g, pi = np.repeat(np.arange(600), rng.integers(1, 8, 600)), rng.beta(1.2, 1.2, 600)
    x = rng.normal(size=len(g))
    y = rng.normal(np.where(rng.random(len(g)) < pi[g], x, 3 + x / 2), 0.8)
    data = {"y": y, "x": x, "g": g}
    fit = LatentMixture.from_formula("y ~ x", data, groups="g", n_components=2).fit()
    rows, truth = {"x": np.zeros(600), "g": np.arange(600)}, 3 * (1 - pi)

    def covered(prediction, alpha=0.05):
        ends = prediction.conf_int(alpha=alpha)
        return np.mean((ends[0] <= truth) & (truth <= ends[1]))

    own = fit.get_prediction(rows, uncertainty="group")
    assert 0.92 < covered(own) < 0.98 and 0.44 < covered(own, 0.5) < 0.56
    assert own.predicted_mean.equals(fit.predict(rows))
    assert 0.92 < covered(fit.get_prediction(rows, True, uncertainty="group")) < 0.98
    with pytest.warns(LmmWarning, match="uncertainty='group'.*uncertainty='parameters'"):
        unsaid = fit.get_prediction(rows)
    assert covered(unsaid) < 0.3
    assert unsaid.se_mean.equals(fit.get_prediction(rows, uncertainty="parameters").se_mean)
    assert fit.get_prediction(rows, marginal=True).se_mean.notna().all()  # and no warning


@pytest.mark.parametrize("limit", ["zero", "infinity"])
def test_at_a_limit_of_alpha_groups_may_still_differ_a_little(limit):
    rng, g = np.random.default_rng(1), np.repeat(np.arange(30), 6)
    upper = g % 2 if limit == "zero" else np.arange(len(g)) % 2
    data = {"y": rng.normal(8.0 * upper), "g": g}
    with pytest.warns(BoundaryWarning):
        fit = LatentMixture.from_formula("y ~ 1", data, groups="g", n_components=2).fit()
    assert fit.boundary == limit
    table = fit.group_estimates("above", threshold=4)
    np.testing.assert_allclose(table["estimate"], fit.posterior_pi["comp2"], atol=0.04)
    # Known to lie at the limit, the share would have an error of under 1e-3, or else of 0.037.
    assert table["se"].mean() > (0.005 if limit == "zero" else 0.06)


def test_clustered_errors_widen_the_intervals():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(30), 30)
    x = rng.normal(size=30)[g] + 0.3 * rng.normal(size=900)
    data = pd.DataFrame({"y": x + rng.normal(size=30)[g], "x": x, "g": g})
    model, people = GlobalMixture.from_formula("y ~ x", data, n_components=1), {"x": [4.0] * 9000}
    for fit in (model.fit(), model.fit(cov_type="cluster", cov_kwds={"groups": g})):
        table = fit.group_estimates("mean", people | {"region": "a"}, by="region", draws=600)
        error = fit.get_prediction({"x": 4.0}).se_mean.item()
        assert table["se"].item() == pytest.approx(error, rel=0.1)


def test_frequencies_count_as_repeated_rows():
    data = clustered(m=12).assign(n=lambda d: 1 + (d["x"] > 0) * 2)
    options = {"groups": "g", "n_components": 2}
    counted = LatentMixture.from_formula("y ~ x", data, freq_weights="n", **options).fit()
    repeated = LatentMixture.from_formula(
        "y ~ x", data.loc[data.index.repeat(data["n"])], **options
    )
    one, two = (fit.group_estimates("mean") for fit in (counted, repeated.fit()))
    assert ((one["estimate"] - two["estimate"]).abs() < 0.25 * two["se"]).all()
    assert one["n"].equals(two["n"])


@pytest.mark.filterwarnings("ignore:The dirichlet covariates")
def test_the_same_bits_on_any_backend_and_from_any_library(results, monkeypatch):
    monkeypatch.setattr(blocks, "_ROWS", 100)
    monkeypatch.setattr(population, "_AT_ONCE", 70)
    data = clustered(seed=1, m=50).sample(frac=1, random_state=0).drop(columns="y")
    before = data.copy()

    def estimates(rows=data, **options):
        return results.group_estimates(
            ["q25", {"top": lambda y, w: y.max()}], rows, draws=60, **options
        )

    first = estimates(n_jobs=1)
    assert first.notna().all().all() and wide(first, "n")["top"].tolist() == [8] * 40 + [0] * 10
    with joblib.parallel_config(backend="loky"):
        assert estimates(n_jobs=2).equals(first)
    assert all(estimates(in_library(data, library)).equals(first) for library in LIBRARIES)
    assert estimates(data.to_dict("list")).equals(first) and data.equals(before)
    assert estimates(data.set_index(["g", "kind"])).equals(first)
    assert not estimates(rng=1).equals(first)


def test_a_lag_is_read_from_the_whole_population(monkeypatch):
    monkeypatch.setattr(blocks, "_ROWS", 1)
    data = clustered(m=20).assign(y=lambda d: d["x"].shift().fillna(0) + 0.01 * d["z"] + d["w"])
    fit = RandomIntercept.from_formula("y ~ x.shift().fillna(0)", data, groups="g").fit()
    table = fit.group_estimates("mean", data, draws=40)
    np.testing.assert_allclose(table["estimate"], data.groupby("g")["y"].mean(), atol=0.01)


def test_a_transform_that_falls_is_not_inverted(nested):
    options = {"at": {"x": 0}, "draws": 50}
    rising = wide(nested.group_estimates(["q90", "above"], threshold=1, **options))
    falling = wide(
        nested.group_estimates(["q10", "below"], threshold=-1, transform=np.negative, **options)
    )
    np.testing.assert_allclose(falling["q10"], -rising["q90"], atol=0.005)
    np.testing.assert_allclose(falling["below"], rising["above"], atol=0.005)


@quiet
@pytest.mark.parametrize(
    ("family", "y", "transform", "absent"),
    [
        ("gaussian", stats.norm(50), None, {"gini"}),
        ("gaussian", stats.norm(), np.exp, set()),
        ("t", stats.t(0.7), None, {"mean", "sd", "gini", "poverty_gap"}),
        ("t", stats.t(1.5), None, {"sd", "gini"}),
        ("t", stats.t(6, scale=0.1), np.exp, {"mean", "sd", "gini"}),
        ("loglogistic", stats.fisk(0.8), None, {"mean", "sd", "gini"}),
        ("loglogistic", stats.fisk(0.8), np.log, {"gini"}),
        ("loglogistic", stats.fisk(3), None, set()),
        (families.Truncated("gaussian", lower=0), stats.halfnorm(), None, set()),
    ],
)
def test_an_indicator_that_does_not_exist_has_a_warning_and_no_number(
    family, y, transform, absent, recwarn
):
    data = {"y": y.rvs(2000, random_state=0), "g": np.arange(2000) % 2}
    fit = GlobalMixture.from_formula("y ~ 1", data, groups="g", family=family, n_components=1).fit()
    table = wide(fit.group_estimates(ALL, at={}, threshold=1, transform=transform, draws=100))
    assert (
        set(table.columns[table.isna().any()]) == set(table.columns[table.isna().all()]) == absent
    )
    told = {str(w.message).split("'")[1] for w in recwarn if "does not exist" in str(w.message)}
    assert told == absent


def test_what_is_left_out_is_told(results, data):
    with pytest.warns(DataWarning, match="at does not name 'z', 'kind'"):
        partly = results.group_estimates("mean", at={"x": 1}, draws=40)
    whole = {"x": 1, "z": data["z"].median(), "kind": data["kind"].mode()[0]}
    pd.testing.assert_frame_equal(partly, results.group_estimates("mean", at=whole, draws=40))
    data.loc[:2, "x"], data.loc[20, "g"] = np.nan, np.nan
    with pytest.warns(DataWarning, match="4 of the 320 rows of data have a missing value"):
        assert results.group_estimates("mean", data, draws=40).notna().all().all()
    with pytest.warns(DataWarning, match="'mean' is NaN for 3: it has no finite value"):
        results.group_estimates("mean", clustered().eval("n = 1 * (g != 3)"), weights="n", draws=40)


@pytest.mark.parametrize(
    ("indicators", "options", "message"),
    [
        ("medain", {}, "Did you mean 'median'"),
        ("q100", {}, "between 0 and 100"),
        ([], {}, "at least one"),
        (["mean", "mean"], {}, "none twice"),
        (np.mean, {}, "a dict that names"),
        ({"f": lambda y, w: y}, {}, "'f' must return one number"),
        ("below", {}, "needs threshold="),
        ("poverty_gap", {"threshold": -1}, "must be positive"),
        ("mean", {"transform": np.sum}, "transform must take an array"),
        ("mean", {"draws": 1}, "draws must be"),
        ("mean", {"by": "kind"}, "by= is no option here without data"),
        ("mean", {"at": {"xx": 1}}, "'xx' is not a variable"),
        ("mean", {"at": {"w": 1}}, "only sets the dirichlet"),
        ("mean", {"at": {"x": 1}, "data": clustered()}, "not both"),
        ("mean", {"data": clustered(), "weights": "x"}, "'x' must hold finite numbers, 0 or more"),
        ("mean", {"data": clustered(), "weights": np.ones(320)}, "name of a column"),
        ("mean", {"data": clustered(), "observed": "x"}, "'x' must be True"),
        (
            "mean",
            {"data": clustered().eval("y = y / 0 * 0"), "observed": "upper"},
            "no value of 'y'",
        ),
        ("mean", {"data": clustered(), "by": "knd"}, "no column 'knd' in data"),
        ("mean", {"data": clustered().eval("w = x").eval("g = g + 99")}, "'w' varies within"),
        ("mean", {"data": clustered()[:0]}, "no rows"),
    ],
)
def test_bad_requests_are_refused(results, indicators, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        results.group_estimates(indicators, **{"draws": 10} | options)


def test_results_that_cannot_describe_groups_say_what_they_can(results, data):
    bare = results.apply(data)
    assert bare.group_estimates("mean", draws=40).notna().all().all()
    bare.remove_data()
    for call in (
        lambda: bare.group_estimates("mean", data),
        lambda: bare.get_prediction(data, uncertainty="group"),
        lambda: bare.simulate(data, groups="posterior"),
    ):
        with pytest.raises(ValueError, match=r"remove_data.*can still use predict.*apply"):
            call()
    assert bare.simulate(data, rng=0).equals(results.simulate(data, rng=0))
    with pytest.raises(ValueError, match="no groups to describe"):
        GlobalMixture.from_formula("y ~ x", data, n_components=1).fit().group_estimates("mean")
    local = LocalMixture.from_formula("y ~ x", data, groups="g", n_components=1).fit()
    with pytest.raises(AttributeError, match="no meaning for LocalMixture"):
        local.group_estimates("mean")
    assert local.simulate(data[:5], rng=0).notna().all()


def test_simulated_rows_share_their_group_s_draw():
    data = with_slopes(m=150, sizes=(20, 20), gap=0.0, sd=(1.0, 0.3))
    fit = RandomIntercept.from_formula("y ~ x + (x | g)", data).fit()
    rows = pd.DataFrame({"x": 0.0, "g": np.arange(30_000) % 300}, np.arange(30_000)[::-1])
    rows.iloc[0, 0] = np.nan
    for groups, related in (("prior", 0.0), ("posterior", 1.0)):
        drawn = fit.simulate(rows, groups=groups, rng=0)
        assert drawn.index.equals(rows.index) and drawn.isna().sum() == 1
        means = drawn.groupby(rows["g"]).mean()
        assert means.corr(fit.random_effects["Intercept"]) == pytest.approx(related, abs=0.2)
        assert means[150:].std() == pytest.approx(fit.params["sigma_group"], rel=0.2)
    assert fit.simulate(3).equals(fit.simulate(rng=3, groups="prior"))
    assert fit.simulate(groups="posterior", rng=0).corr(data["y"]) > 0.7


def test_a_model_from_arrays_takes_its_groups_beside_the_rows(data):
    exog = np.column_stack([np.ones(len(data)), data["x"]])
    fit = LatentMixture(data["y"].to_numpy(), exog, data["g"].to_numpy(), n_components=2).fit()
    named = LatentMixture.from_formula("y ~ x", data, groups="g", n_components=2).fit()
    table = fit.group_estimates("mean", exog, groups=data["g"].to_numpy(), draws=50)
    np.testing.assert_allclose(table, named.group_estimates("mean", data, draws=50), atol=1e-4)
    drawn = fit.simulate(exog, groups="posterior", labels=data["g"].to_numpy(), rng=0)
    np.testing.assert_allclose(drawn, named.simulate(data, groups="posterior", rng=0), atol=1e-4)


def test_plots_show_the_intervals(results):
    import matplotlib.pyplot as plt

    table = results.group_estimates(["mean", "q90"], draws=50)
    first, second = results.plot_groups(table).axes
    ranked = table.xs("q90", level="indicator").sort_values("estimate")
    ends = np.array(second.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, ranked[["lower", "upper"]])
    assert [t.get_text() for t in second.get_yticklabels()] == list(map(str, ranked.index))
    assert first.get_xlabel() == "mean"
    (axis,) = results.plot_density(3, y=np.linspace(-3, 7, 11), band=True).axes
    corners = pd.DataFrame(axis.collections[0].get_paths()[0].vertices).groupby(0)[1]
    curve = axis.lines[0].get_ydata()
    assert (corners.min() < curve).all() and (curve < corners.max()).all()
    plt.close("all")


def test_a_standard_row_takes_one_value_of_each_variable(results, data):
    for values in ([0.0, 1.0], data["x"]):
        with pytest.raises(ValueError, match="at describes one row, so 'x' needs one value"):
            results.group_estimates("mean", at={"x": values})


def test_a_percentile_of_single_rows_warns(results, data):
    single = data.drop_duplicates("g")
    with pytest.warns(DataWarning, match="one row for each group, so 'q10' describes"):
        table = results.group_estimates(["mean", "q10"], single, draws=40)
    np.testing.assert_allclose(wide(table)["q10"], wide(table)["mean"])
