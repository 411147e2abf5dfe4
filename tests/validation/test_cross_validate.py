"""cross_validate and compare's paired columns, against folds that are done by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import clustered
from numpy.testing import assert_allclose
from scipy import stats

from lmmformula import (
    ConvergenceWarning,
    DataWarning,
    GlobalMixture,
    LatentMixture,
    LocalMixture,
    RandomIntercept,
    compare,
    cross_validate,
    families,
)
from lmmformula.validation.folds import deal_groups, deal_rows


@pytest.fixture
def data():
    frame = clustered(m=12, n=12)
    rng = np.random.default_rng(1)
    return frame.assign(
        fold=np.arange(len(frame)) % 2,
        count=rng.poisson(np.exp(0.4 * frame.x)),
        income=np.exp(0.3 * frame.x + 0.4 * rng.normal(size=len(frame))) + 0.5,
        weight=rng.uniform(0.5, 3, len(frame)),
        repeats=rng.integers(1, 4, len(frame)),
    )


def single(formula, data, **options):
    return GlobalMixture.from_formula(formula, data, **{"n_components": 1, **options})


def by_hand(make, data, **given):
    """Each row's log score and CRPS, from a model that is made anew from the other fold."""
    parts = []
    for _, test in data.groupby("fold"):
        results = make(data.drop(test.index)).fit(n_jobs=1)
        parts.append(pd.concat([results.log_score(test), results.crps(test, **given)], axis=1))
    return pd.concat(parts).loc[data.index]


def clustered_error(values, groups, weights=1.0):
    fit = sm.WLS(np.asarray(values), np.ones(len(values)), weights)
    return fit.fit(cov_type="cluster", cov_kwds={"groups": np.asarray(groups)}).bse[0]


def test_every_column_of_weighted_regressions_against_statsmodels(data):
    scores = {}
    formulas = {"short": "y ~ z", "long": "y ~ x + z + kind"}
    for name, formula in formulas.items():
        mean = pd.Series(0.0, data.index)
        sigma = mean.copy()
        for _, test in data.groupby("fold"):
            train = data.drop(test.index)
            fit = smf.wls(formula, train, weights=train.weight).fit()
            mean[test.index] = fit.predict(test)
            sigma[test.index] = np.sqrt(np.average(fit.resid**2, weights=train.weight))
        z = (data.y - mean) / sigma
        crps = sigma * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        scores[name] = [stats.norm.logpdf(data.y, mean, sigma), crps, abs(z) < stats.norm.ppf(0.9)]
    models = {name: single(f, data, sampling_weights="weight") for name, f in formulas.items()}
    table = cross_validate(models, "fold", groups="g", alpha=0.2)
    best, other = sorted(scores, key=lambda name: -scores[name][0] @ data.weight)
    assert list(table.index) == [best, other]
    for name, own in scores.items():
        expected = np.average(own, axis=1, weights=data.weight)
        assert_allclose(table.loc[name, "log_score":"coverage"].astype(float), expected, rtol=1e-5)
    gaps = scores[other][0] - scores[best][0]
    assert_allclose(table.difference, [0, np.average(gaps, weights=data.weight)], rtol=1e-5)
    assert_allclose(table.difference_se, [0, clustered_error(gaps, data.g, data.weight)], rtol=1e-5)
    assert table.nobs.tolist() == [144, 144] and table.converged.all() and not any(table.error)


MAKERS = {
    "latent": lambda d: LatentMixture.from_formula("y ~ x + z", d, groups="g", n_components=[1, 2]),
    "local": lambda d: LocalMixture.from_formula("y ~ 1", d, groups="g", n_components=1),
    "intercept": lambda d: RandomIntercept.from_formula("y ~ x + (1 | g)", d),
    "statistics": lambda d: single("y ~ I(x > x.median()) + pd.qcut(z, 3) + I(scale(w) ** 2)", d),
    "patsy": lambda d: single("y ~ I(center(x) ** 2) + C(kind)", d, engine="patsy"),
    "filled": lambda d: single("y ~ gappy.fillna(gappy.mean())", d),
    "Box-Cox": lambda d: single("income ~ x", d, family="boxcox"),
    "offset": lambda d: single("count ~ x", d, family="poisson", exposure="weight"),
    "trials": lambda d: single("count + repeats ~ x", d, family="binomial"),
    "ordered": lambda d: single("repeats ~ x", d, family="ologit"),
    "censored": lambda d: single("y ~ x", d, family=families.Censored("gaussian", upper=4.0)),
    "two stages": lambda d: RandomIntercept.from_formula(
        "y ~ x", d, groups="g", sampling_weights="weight", group_weights="first",
        weight_scaling="size",
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")
def test_a_fold_of_a_loaded_model_is_the_model_made_anew_from_the_other_rows(name, data):
    data = data.assign(gappy=data.x.mask(data.index % 7 == 0), first=1 + data.g % 3)
    model = MAKERS[name](data)
    scores = by_hand(MAKERS[name], data, observed=True)
    expected = np.average(scores, axis=0, weights=data.weight if name == "two stages" else None)
    table = cross_validate({name: pickle.loads(pickle.dumps(model))}, data.fold, n_jobs=1)
    assert_allclose(table[["log_score", "crps"]].iloc[0], expected, rtol=1e-5)


def test_lags_subsets_missing_values_arrays_and_the_order_of_rows_change_nothing(data):
    data.loc[[5, 40], "z"] = np.nan
    ready = data.assign(lag=data.groupby("g").y.shift())[data.g > 0].dropna()
    exog = np.column_stack([np.ones(len(ready)), ready.lag, ready.z])
    models = {
        "lag": RandomIntercept.from_formula(
            "y ~ y.groupby(g).shift() + z", data, groups="g", subset=data.g > 0
        ),
        "shuffled": RandomIntercept.from_formula("y ~ lag + z", ready[::-1], groups="g"),
        "arrays": RandomIntercept(ready.y.rename("other").to_numpy(), exog, ready.g.to_numpy()),
    }
    table = cross_validate(models, 2)
    assert_allclose(table.difference, 0, atol=1e-6)
    assert (table.nobs == len(ready)).all()


def test_whole_groups_are_left_out_and_predicted_as_new(data):
    data["fold"] = data.g % 2
    make = MAKERS["intercept"]
    table = cross_validate({"a": make(data)}, "fold", "groups")
    assert_allclose(table.log_score, by_hand(make, data).log_score.mean(), rtol=1e-6)
    # With a fold for each group, the seed cannot matter.
    model = {"a": single("y ~ x", data[data.g < 3])}
    dealt = cross_validate(model, 3, "groups", groups="g")
    assert_allclose(dealt.log_score, cross_validate(model, "g").log_score)


def test_folds_spread_rows_keep_groups_whole_and_split_frequencies():
    rng = np.random.default_rng(0)
    codes = rng.permutation(np.repeat(np.arange(9), 10))
    ones = np.ones(90, int)
    rows = deal_rows(ones, [codes], 5, rng)
    assert (pd.crosstab(codes[rows.rows], rows.folds) == 2).all(axis=None)
    groups = deal_groups(ones, codes, 3, rng)
    assert np.sort(pd.crosstab(codes, groups.folds), axis=1).tolist() == [[0, 0, 10]] * 9
    counts = np.array([1, 500, 2])
    held = np.array(
        [deal_rows(counts, [], 5, np.random.default_rng(0)).held(f, 3) for f in range(5)]
    )
    assert held.sum(axis=0).tolist() == [1, 500, 2] and held[:, 1].min() > 60


def test_a_table_of_frequencies_scores_as_its_observations_do():
    counts = pd.DataFrame({"y": range(7), "n": [223, 335, 251, 126, 47, 14, 4]})
    table = cross_validate({"a": single("y ~ 1", counts, family="poisson", freq_weights="n")})
    inside = np.average(stats.poisson.logpmf(counts.y, 1.497), weights=counts.n)
    assert table.nobs.item() == 1000 and inside - 0.004 < table.log_score.item() < inside
    # The plain interval from the 2.5% to the 97.5% quantile would hold 98% of these counts.
    assert_allclose(table.coverage, 0.95, atol=0.004)


def test_a_censored_row_is_covered_by_the_share_of_its_tail_that_lies_inside(data):
    data["ended"] = data.repeats > 1
    family = families.Censored("exponential", event="ended")
    table = cross_validate({"a": single("income ~ 1", data, family=family)}, "fold", alpha=0.5)
    totals = data.groupby("fold")[["income", "ended"]].sum()
    rate = (totals.ended / totals.income).to_numpy()[1 - data.fold]
    level = 1 - np.exp(-rate * data.income)
    share = (0.75 - level.clip(0.25, 0.75)) / (1 - level)
    covered = np.where(data.ended, level.between(0.25, 0.75), share)
    scores = data.ended * np.log(rate) - rate * data.income
    assert_allclose(table[["log_score", "coverage"]], [[scores.mean(), covered.mean()]], rtol=1e-5)
    assert table.crps.isna().all()


@pytest.mark.parametrize("term", ["kind", "rare", "I(1.0 * (kind == 'd'))"])
def test_a_level_that_no_other_fold_has_is_scored_by_no_model(term, data):
    data.loc[[2, 4], "kind"] = "d"
    data["rare"] = np.where(data.kind == "d", "yes", "no")
    models = {"with": single(f"y ~ {term}", data), "without": single("y ~ x", data)}
    with pytest.warns(DataWarning, match=r"'with' cannot predict 2 rows \(index 2, 4\)"):
        table = cross_validate(models, "fold")
    data.loc[[2, 4], "fold"] = np.nan
    for name, model in models.items():
        parts = [
            single(model.formula, data.drop(test.index)).fit().log_score(test)
            for _, test in data.groupby("fold")
        ]
        assert_allclose(table.log_score[name], pd.concat(parts).mean(), rtol=1e-6)
    assert (table.nobs == 142).all()


def test_rows_beyond_a_folds_spline_are_scored_by_no_model(data):
    models = {"spline": single("y ~ bs(x, df=4)", data), "line": single("y ~ x", data)}
    with pytest.warns(DataWarning, match="'spline' cannot predict"):
        table = cross_validate(models, "fold")
    for name, model in models.items():
        parts = []
        for _, test in data.groupby("fold"):
            train = data.drop(test.index)
            inside = test[test.x.between(train.x.min(), train.x.max())]
            parts.append(single(model.formula, train).fit().log_score(inside))
        assert_allclose(table.log_score[name], pd.concat(parts).mean(), rtol=1e-6)
        assert table.nobs[name] == sum(map(len, parts)) < len(data)


def test_a_model_that_fails_is_reported_and_leaves_the_rest_as_they_were(data):
    data["fold"] = data.g % 2
    data["leak"] = data.y.where(data.fold == 0, data.z)  # an exact fit in one fold
    good = {"good": single("y ~ x", data)}
    bad = {"exact": single("y ~ leak", data), "dummies": single("y ~ C(g)", data)}
    with pytest.warns(ConvergenceWarning) as caught:
        table = cross_validate(bad | good, "fold")
    assert len(caught) == 2
    pd.testing.assert_frame_equal(table[:1], cross_validate(good, "fold"))
    assert table[1:].loc[:, :"difference_se"].isna().all(axis=None)
    assert table.error["exact"].startswith("It failed in 1 of 2 folds. EstimationError")
    assert table.error["dummies"].startswith("It cannot predict 100%")
    with pytest.warns(ConvergenceWarning):
        assert cross_validate(bad, "fold").log_score.isna().all()


def test_a_factor_that_reads_other_rows_is_warned_of(data):
    with pytest.warns(DataWarning, match="depends on the other rows"):
        cross_validate({"a": single("y ~ x.groupby(g).transform('mean')", data)}, 2)


def test_threads_and_copies_for_workers_give_the_same_bits_with_progress(data, capsys):
    models = {name: MAKERS[name](data) for name in ("latent", "statistics")}
    options = {"folds": 2, "rng": 3, "fit_kwds": {"latent": {"n_starts": 1}}}
    copies = pickle.loads(pickle.dumps(models))
    serial = cross_validate(models, n_jobs=1, **options)
    pd.testing.assert_frame_equal(
        cross_validate(copies, n_jobs=2, progress=True, **options), serial, check_exact=True
    )
    assert "Validating" in capsys.readouterr().err


def test_what_does_not_compare_is_refused_with_what_to_do(data):
    first = single("income ~ x", data)
    capped = families.Censored("gaussian", upper=2.0)
    others = {
        "family='lognormal'": single("np.log(income) ~ x", data),
        "number of rows": single("income ~ x", data[1:]),
        "same freq_weights or sampling": single("income ~ x", data, sampling_weights="weight"),
        "same censoring": single("income ~ x", data, family=capped),
        "from one frame": single("income ~ x", data[::-1].reset_index(drop=True)),
    }
    for message, other in others.items():
        with pytest.raises(ValueError, match=message):
            cross_validate({"a": first, "b": other})
    by_group = {by: RandomIntercept.from_formula("y ~ x", data, groups=by) for by in ("g", "kind")}
    results = first.fit()
    with pytest.raises(TypeError, match=r"results\.model"):
        cross_validate({"a": results})
    results.remove_data()
    for message, models, options in [
        ("remove_data", {"a": results.model}, {}),
        ("no model has any", {"a": first}, {"holdout": "groups"}),
        ("not nested", by_group, {"holdout": "groups"}),
        ("splits some groups", by_group, {"holdout": "groups", "groups": "g", "folds": "fold"}),
        ("more than the 3 groups", by_group, {"holdout": "groups", "groups": "kind"}),
        ("at least 2", {"a": first}, {"folds": 1}),
        ("fit_kwds must map", {"a": first}, {"fit_kwds": {"n_starts": 2}}),
    ]:
        with pytest.raises(ValueError, match=message):
            cross_validate(models, **options)


def test_compare_adds_criteria_and_paired_differences_after_its_columns(results):
    data = clustered()
    test = clustered(1).assign(w=data.w)
    fits = {
        "pooled": single("y ~ x", data).fit(),
        "latent": results,
        "intercept": MAKERS["intercept"](data).fit(),
    }
    table = compare(fits, test)
    added = ["bic_groups", "icl", "entropy", "difference", "difference_se"]
    assert list(table)[7:] == ["converged", "log_score", "log_score_se", *added]
    assert list(compare(fits))[7:] == ["converged", *added[:3]]
    assert_allclose(table.bic_groups, [np.nan, *(table.n_params * np.log(40) - 2 * table.llf)[1:]])
    assert_allclose(table.icl, [table.bic["pooled"], results.icl, np.nan])
    assert_allclose(table.entropy, [1, results.entropy, np.nan])
    for name in ("pooled", "intercept"):
        gaps = fits[name].log_score(test) - results.log_score(test)
        assert_allclose(table.difference[name], gaps.mean())
        assert_allclose(table.difference_se[name], clustered_error(gaps, test.g))
    assert table.loc["latent", added[3:]].tolist() == [0, 0]
    ungrouped = {"x": fits["pooled"], "z": single("y ~ z", data).fit()}
    gaps = ungrouped["x"].log_score(test) - ungrouped["z"].log_score(test)
    assert_allclose(compare(ungrouped, test).difference_se.max(), gaps.sem())
