"""Direct estimates, against formulas written out, the jackknife and R's survey package."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, needs_shared, shared_data, stratified_variance, surveyed
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from lmmformula import GlobalMixture, LocalMixture, RandomIntercept
from lmmformula.exceptions import DataWarning
from lmmformula.families import Censored, Interval

D = surveyed()
DESIGN = {"groups": "psu", "strata": "h"}
LINE = 3.0

DEFINITIONS = {
    "mean": lambda y, w: np.average(y, weights=w),
    "sd": lambda y, w: np.sqrt(np.cov(y, aweights=w, ddof=0)),
    "below": lambda y, w: np.average(y < LINE, weights=w),
    "above": lambda y, w: np.average(y > LINE, weights=w),
    "poverty_gap": lambda y, w: np.average((y < LINE) * (LINE - y) / LINE, weights=w),
    "gini": lambda y, w: w @ np.abs(np.subtract.outer(y, y)) @ w / (2 * w.sum() * (w @ y)),
}
ALL = [*DEFINITIONS, "median", "q20"]
IN_LEVELS = {"threshold": LINE, "transform": np.exp}


def fit(data=D, design=None, formula="y ~ x", **options):
    model = GlobalMixture.from_formula(formula, data, n_components=1, **options)
    return model.fit(cov_kwds=design, n_jobs=1)


@pytest.fixture(scope="module")
def survey():
    return fit(design=DESIGN, sampling_weights="pw")


def mean_errors(domain, strata, units, weights=D.pw):
    """The textbook's error of each domain's mean of y."""
    inside = pd.get_dummies(domain, dtype=float).mul(weights, axis=0)
    means = inside.T @ D.y / inside.sum()
    terms = inside * np.subtract.outer(D.y.to_numpy(), means.to_numpy()) / inside.sum()
    return np.sqrt(np.diag(stratified_variance(terms, strata, units)))


@needs_shared
def test_the_survey_packages_shares():
    peer = json.loads((SHARED / "peers" / "surveys.json").read_text())["svyby"]
    data = shared_data(peer["data"])
    options = {"formula": "lweekinc ~ educ", "sampling_weights": "weight"}
    following = fit(data, {"groups": "psu", "strata": "state"}, **options)
    for results, design in (
        (following, {}),
        (fit(data, **options), {"psu": "psu", "strata": "state"}),
    ):
        table = results.direct_estimates("below", threshold=6, by="state", **design)
        table = table.droplevel("indicator").loc[list(peer["se"])]
        assert_allclose(table["estimate"], list(peer["estimate"].values()), rtol=1e-4)
        assert_allclose(table["se"], list(peer["se"].values()), rtol=1e-3)


@pytest.mark.parametrize("name", DEFINITIONS)
def test_each_error_is_the_infinitesimal_jackknifes(survey, name):
    """A unit's term is the derivative of the indicator in the logarithm of its weights."""
    table = survey.direct_estimates(name, by="kind", **IN_LEVELS).droplevel("indicator")
    units = D.groupby("psu").h.first()
    for kind, rows in D.groupby("kind"):
        y, w = np.exp(rows.y.to_numpy()), rows.pw.to_numpy()
        value = DEFINITIONS[name](y, w)
        moved = [
            DEFINITIONS[name](y, w * (1 + 1e-6 * (rows.psu == u).to_numpy())) for u in units.index
        ]
        variance = stratified_variance((np.array(moved) - value) / 1e-6, units, units.index)
        assert table.loc[kind, "estimate"] == pytest.approx(value, rel=1e-10)
        assert table.loc[kind, "se"] == pytest.approx(np.sqrt(variance.item()), rel=1e-4)
        assert table.loc[kind, "n"] == len(rows)


def test_own_functions_are_replicated(survey):
    own = {"own": DEFINITIONS["poverty_gap"]}
    table = survey.direct_estimates(["poverty_gap", own], by="kind", **IN_LEVELS).unstack()
    assert_allclose(table["estimate", "own"], table["estimate", "poverty_gap"])
    assert_allclose(table["se", "own"], table["se", "poverty_gap"], rtol=0.12)
    for results in (fit(), fit(freq_weights="n")):
        function = (lambda y, w: y.mean()) if results.nobs == len(D) else DEFINITIONS["mean"]
        table = results.direct_estimates(["mean", {"own": function}])
        assert table["se"].iloc[1] == pytest.approx(table["se"].iloc[0], rel=0.12)


def test_a_simple_random_sample_has_the_classical_intervals():
    table = fit().direct_estimates(["mean", "below", "median"], threshold=0, alpha=0.1).loc["all"]
    ends = table[["lower", "upper"]]
    assert_allclose(ends.loc["mean"], stats.ttest_1samp(D.y, 0).confidence_interval(0.9))
    exact = stats.binomtest((D.y < 0).sum(), len(D)).proportion_ci(0.9)
    assert_allclose(ends.loc["below"], exact, rtol=1e-3)
    margin = stats.t.ppf(0.95, len(D) - 1) * 0.5 / np.sqrt(len(D) - 1)
    woodruff = np.quantile(D.y, [0.5 - margin, 0.5 + margin], method="inverted_cdf")
    assert_allclose(ends.loc["median"], woodruff)
    assert table.loc["median", "estimate"] == pytest.approx(D.y.median())


def test_intervals_cover_in_a_two_stage_sample():
    """400 domains, each of 4 strata with 3 units of 8 rows, in which low values are oversampled."""
    rng = np.random.default_rng(0)
    psu = np.repeat(np.arange(400 * 12), 8)
    # A weight of exp(t e) turns errors drawn from N(-t, 1) into standard normal ones.
    error = rng.normal(-0.3, 1, len(psu))
    y = 1 + 0.2 * rng.normal(size=400 * 12)[psu] + 0.4 * error
    data = pd.DataFrame({"y": y, "psu": psu, "h": psu // 3, "pw": np.exp(0.3 * error)})
    results = fit(data, DESIGN, "y ~ 1", sampling_weights="pw")
    spread = np.hypot(0.2, 0.4)
    truth = stats.lognorm(spread, scale=np.e)
    expected = {
        "mean": truth.mean(),
        "below": truth.cdf(2),
        "poverty_gap": truth.expect(lambda v: 1 - v / 2, ub=2),
        "gini": 2 * stats.norm.cdf(spread / np.sqrt(2)) - 1,
        "median": truth.median(),
        "q20": truth.ppf(0.2),
    }
    table = results.direct_estimates(list(expected), threshold=2, transform=np.exp, by=psu // 12)
    for name, value in expected.items():
        own = table.xs(name, level="indicator")
        coverage = ((own["lower"] <= value) & (value <= own["upper"])).mean()
        # A sample's own Gini is biased downward, and its error is small when it is.
        assert coverage > (0.87 if name == "gini" else 0.91), name
        assert np.sqrt((own["se"] ** 2).mean()) == pytest.approx(own["estimate"].std(), rel=0.15)


def test_the_table_is_that_of_group_estimates():
    results = RandomIntercept.from_formula("y ~ x", D, groups="h").fit()
    direct = results.direct_estimates(["mean", "q20"])
    modelled = results.group_estimates(["mean", "q20"], draws=400, n_jobs=1)
    assert_frame_equal(direct[["n"]], modelled[["n"]])
    assert list(direct) == list(modelled)


def test_the_default_units_are_rows_within_a_group_and_groups_across_them():
    model = RandomIntercept.from_formula("y ~ x", D, groups="psu")
    none, ones = np.zeros(len(D)), np.ones(len(D))
    for results, strata in ((model.fit(), none), (model.fit(cov_kwds={"strata": "h"}), D.h)):
        assert_allclose(
            results.direct_estimates("mean").se, mean_errors(D.psu, strata, D.index, ones)
        )
        across = results.direct_estimates("mean", by="kind")
        assert_allclose(across.se, mean_errors(D.kind, strata, D.psu, ones))
    own = results.direct_estimates("mean", by="kind", psu=False)
    assert_allclose(own.se, mean_errors(D.kind, none, D.index, ones))
    assert_frame_equal(model.fit().direct_estimates("mean", by="kind", strata="h"), across)
    with pytest.raises(ValueError, match=r"'kind' varies within.*psu=False"):
        results.direct_estimates("mean", by="h", strata="kind")


def test_a_subset_is_a_domain_and_unlabelled_rows_stay_in_the_design(survey):
    inside = D.psu % 4 > 0
    whole = survey.direct_estimates(ALL, by=["kind", inside], **IN_LEVELS).xs(True, level=1)
    part = fit(design=DESIGN, sampling_weights="pw", subset=inside)
    assert_frame_equal(part.direct_estimates(ALL, by="kind", **IN_LEVELS), whole)
    own = part.direct_estimates(ALL, by="kind", psu="number", strata="h", **IN_LEVELS)
    assert_frame_equal(own, whole)
    with pytest.warns(DataWarning, match="108 rows have no value of 'kind'"):
        assert_frame_equal(
            survey.direct_estimates(ALL, by=D.kind.where(inside), **IN_LEVELS), whole
        )


@pytest.mark.parametrize("design", [None, {"strata": "h"}, DESIGN])
def test_frequencies_are_repeated_rows(design):
    repeated = D.loc[D.index.repeat(D.n)].reset_index(drop=True)
    tables = [
        results.direct_estimates(ALL, by="kind", **IN_LEVELS)
        for results in (fit(D, design, freq_weights="n"), fit(repeated, design))
    ]
    assert_frame_equal(*tables)


def test_the_units_of_the_weights_change_nothing(survey):
    scaled = fit(design=DESIGN, sampling_weights=D.pw * 1e6)
    tables = [each.direct_estimates(ALL, by="h", **IN_LEVELS) for each in (survey, scaled)]
    assert_frame_equal(*tables)


def test_one_row_or_one_unit_has_no_error(survey):
    domain = np.select([D.index == 0, D.psu == 1], ["row", "unit"], "rest")
    indicators = [*ALL, {"own": DEFINITIONS["mean"]}]
    with pytest.warns(DataWarning, match="In 2 of the 3 domains .* only one row or one sampling"):
        table = survey.direct_estimates(indicators, by=domain, draws=20, **IN_LEVELS)
    assert table["estimate"].notna().all() and table.loc["rest"].notna().all(axis=None)
    assert table.loc[["row", "unit"], ["se", "lower", "upper"]].isna().all(axis=None)


def test_small_domains_have_intervals_that_are_honest_and_in_range(survey):
    table = survey.direct_estimates(["below", "poverty_gap", "gini"], by="h", **IN_LEVELS)
    table = pd.concat([table, survey.direct_estimates("below", by="h", threshold=-1)])
    assert (table["estimate"] == 0).any() and np.isclose(table["estimate"], 1).any()
    assert (table["lower"] >= 0).all() and (table["upper"] <= 1).all()
    widths = table["upper"] - table["lower"]
    assert (widths > 0).all() and (widths.xs("below", level="indicator") > 0.1).all()
    tail = survey.direct_estimates("q5", by="h")
    assert (tail["lower"] == -np.inf).all() and (tail["se"] > 0).all()
    assert survey.plot_groups(tail).axes


def test_binomial_rows_are_described_by_their_successes():
    data = D.assign(wins=np.random.default_rng(0).binomial(D.n, 0.4), won=D.y > 3)
    results = fit(
        data.assign(losses=data.n - data.wins), None, "wins + losses ~ x", family="binomial"
    )
    assert results.direct_estimates("mean")["estimate"].item() == pytest.approx(data.wins.mean())
    binary = fit(data, None, "won ~ x", family="binomial")
    table = binary.direct_estimates(["mean", "above"], threshold=0.5, by="h")
    assert_allclose(table.iloc[::2], table.iloc[1::2])


def test_censored_rows_leave_only_what_they_cannot_change():
    options = {"by": "kind", "threshold": np.e, "transform": np.exp}
    names = ["below", "above", "poverty_gap", "median"]
    expected = fit().direct_estimates(names, **options)
    capped = fit(D.assign(y=D.y.clip(upper=2)), family=Censored("gaussian", upper=2))
    assert_frame_equal(capped.direct_estimates(names, **options), expected)
    for name in ("mean", "gini", "q95"):
        with pytest.warns(DataWarning, match="depends on the values of censored rows"):
            assert capped.direct_estimates(name, **options).iloc[:, :4].isna().all(axis=None)
    data = D.assign(low=np.floor(D.y), high=np.floor(D.y) + 1)
    brackets = fit(data, None, "low + high ~ x", family=Interval("gaussian"))
    table = brackets.direct_estimates(names[:2], **options)
    assert_frame_equal(table, expected.loc[table.index])


def test_loaded_and_applied_results(survey):
    expected = survey.direct_estimates("mean", by="kind")
    loaded = pickle.loads(pickle.dumps(survey))
    assert_frame_equal(loaded.direct_estimates("mean", by=D.kind), expected)
    with pytest.raises(ValueError, match="Pass the labels themselves"):
        loaded.direct_estimates("mean", by="kind")
    loaded.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        loaded.direct_estimates("mean")
    applied = loaded.apply(D)
    with pytest.raises(ValueError, match="describe other rows"):
        applied.direct_estimates("mean")
    assert_frame_equal(applied.direct_estimates("mean", by="kind", psu="psu", strata="h"), expected)


def test_a_local_mixture_has_them_too():
    results = LocalMixture.from_formula("y ~ x", D, groups=D.h // 8, n_components=1).fit(n_jobs=1)
    table = results.direct_estimates("mean", psu="psu", strata="h")
    assert_allclose(table["se"], mean_errors(D.h // 8, D.h, D.psu, np.ones(len(D))))


def test_a_stratum_with_one_unit(survey):
    strata = D.h.where(D.psu != 2, -1)
    with pytest.raises(ValueError, match="single_psu='center'"):
        survey.direct_estimates("mean", psu="psu", strata=strata)
    table = survey.direct_estimates(
        "mean", by="kind", psu="psu", strata=strata, single_psu="center"
    )
    assert_allclose(table["se"], mean_errors(D.kind, strata, D.psu))


def test_what_cannot_be_estimated_says_why(survey):
    with pytest.warns(DataWarning, match="its clusters 'psu' are not used"):
        survey.direct_estimates("mean", strata="h")
    with pytest.warns(DataWarning, match="count as one unit"):
        survey.direct_estimates("mean", psu="number")
    with pytest.warns(DataWarning, match="negative in some row"):
        assert survey.direct_estimates("gini").iloc[:, :4].isna().all(axis=None)
    with pytest.raises(ValueError, match="transform is not finite"):
        survey.direct_estimates("mean", transform=np.log)
    with pytest.raises(ValueError, match="Did you mean 'kind'"):
        survey.direct_estimates("mean", by="kinds")
    two_way = survey.model.fit(cov_type="cluster", cov_kwds={"groups": ["psu", "g"]}, n_jobs=1)
    with pytest.raises(ValueError, match="two ways"):
        two_way.direct_estimates("mean")
