"""Fits of censored, interval and truncated responses: R's values, known truths, and bad input."""

import io
import json
import pickle
import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import CASES, SHARED, Logistic, clustered, needs_shared, sample
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from lmmformula import (
    BoundaryWarning,
    DataWarning,
    GlobalMixture,
    LatentMixture,
    LocalMixture,
    compare,
    load,
)
from lmmformula.families import Binomial, Censored, Interval, Truncated

PEERS = {
    "tobit_left": Censored("gaussian", lower=0),
    "tobit_both": Censored("gaussian", lower=0, upper=4),
    "tobit_right": Censored("gaussian", upper=4),
    "intreg_affairs": Interval("gaussian"),
    "intreg_bcdeter_lognormal": Interval("lognormal"),
    **{
        f"surv_lung_{name}": Censored(name, event="event")
        for name in ("weibull", "exponential", "lognormal", "loglogistic")
    },
    "truncated_normal": Truncated("gaussian", lower=0),
    "truncated_poisson": Truncated("poisson", lower=0),
    "negbin1": "negbin1",
    "beta": "beta",
    "inverse_gaussian": "inverse_gaussian",
}


def single(formula, data, family, **options):
    return GlobalMixture.from_formula(formula, data, family=family, n_components=1, **options).fit()


@needs_shared
@pytest.mark.parametrize("name", PEERS)
def test_r_gives_the_same_likelihood_and_errors(name):
    entries = json.loads((SHARED / "peers" / "models.json").read_text("utf-8"))
    peer = next(entry for entry in entries if entry["id"] == name)
    data = pd.read_csv(SHARED / "peers" / peer["data"])
    if name.startswith("truncated"):
        data = data[data["hours" if "normal" in name else "art"] > 0]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*as if top-coded", DataWarning)
        fit = single(peer["formula"], data, PEERS[name])
    is_log = np.array([label.startswith("log_") for label in peer["coef"]])
    estimates = np.where(is_log, np.log(np.abs(fit.params)), fit.params)
    errors = np.array(list(peer["se_observed"].values()))
    assert fit.converged and fit.llf == pytest.approx(peer["llf"], abs=1e-3)
    assert_allclose((estimates - list(peer["coef"].values())) / errors, 0, atol=1e-3)
    assert_allclose(np.where(is_log, fit.bse / fit.params, fit.bse), errors, rtol=0.01)
    assert fit.log_score(data).sum() == pytest.approx(fit.llf)


def limited(kind):
    """Simulated from two components with Dirichlet weights: a family, formula, data and truth."""
    name, how = kind.split()
    (family, shape, scipy), (data, formula, truth) = CASES[name], sample(name, m=80)
    rng, y = np.random.default_rng(2), data.y
    if how in ("truncated", "entered"):
        # Each component is sampled within the bounds, so the weights are those of the sample.
        upper = (rng.random(len(y)) < rng.beta(0.6, 0.9, 80)[data.g]).astype(int)
        frozen = scipy(truth[upper, 0] + truth[upper, 1] * data.x, *shape)
        data["entry"] = 0.0 if family.discrete else rng.uniform(0, 1, len(y))
        data["y"] = y = frozen.ppf(rng.uniform(frozen.cdf(data.entry), 1))
        family = Truncated(family, lower=0 if family.discrete else "entry")
    if how == "bounded":
        lower, upper = np.quantile(y, [0.1, 0.9], method="lower")
        family = Censored(family, lower=lower, upper=upper)
    elif how in ("event", "entered"):
        limit = 1 + rng.exponential(25, len(y))
        data = data.assign(y=np.minimum(y, limit), died=y < limit)
        family = Censored(family, event="died")
    elif how == "interval":
        low = np.floor(y * 3) / 3
        data = data.assign(low=low.where(y > 0), high=(low + 1 / 3).clip(lower=0).where(y < 3))
        data["low"] = data.low.clip(upper=3)
        family, formula = Interval(family), "low + high ~ x"
    own = shape[: len(family.shape_names)]
    return family, formula, data, [*truth[0], *own, *truth[1], *own, np.log(0.9), np.log(0.6)]


@pytest.mark.parametrize(
    "kind",
    [
        "gaussian bounded",
        "gaussian interval",
        "gaussian truncated",
        "weibull event",
        "weibull entered",
        "poisson bounded",
        "poisson truncated",
    ],
)
def test_recovery_and_every_prediction(kind):
    family, formula, data, truth = limited(kind)
    fit = LatentMixture.from_formula(formula, data, groups="g", family=family, n_components=2).fit()
    assert fit.converged and (np.abs(fit.params - truth) < 4 * fit.bse).all()
    rows, grid = (
        data.iloc[:3],
        np.arange(400.0) if family.discrete else np.linspace(-5, 90, 400_001),
    )
    mass = fit.predict_density(grid, rows).to_numpy() * (grid[1] - grid[0])
    assert_allclose(mass.sum(axis=1), 1, atol=2e-4)  # the density jumps at a bound of truncation
    assert_allclose(mass @ grid, fit.predict(rows), rtol=3e-4)
    values = fit.predict_quantile(0.3, rows).iloc[:, 0].to_numpy()
    at, below = (np.diag(fit.predict_cdf(values - d, rows)) for d in (0, 0.5))
    assert ((below < 0.3) & (at >= 0.3)).all() if family.discrete else np.allclose(at, 0.3)
    assert_allclose(fit.predict_survival([1, 3], rows), 1 - fit.predict_cdf([1, 3], rows))
    assert stats.kstest(fit.resid_quantile, "norm").pvalue > 0.001
    assert fit.apply(data).llf == pytest.approx(fit.llf, abs=0.05)
    assert np.isfinite(fit.get_prediction(rows, uncertainty="parameters").summary_frame()).all(
        axis=None
    )
    assert fit.simulate(rng=0, observed=False).mean() == pytest.approx(
        fit.predict(marginal=True).mean(), rel=0.25
    )
    assert fit.plot_density(0).axes[0].lines
    plt.close("all")


def test_top_coded_prices_give_the_coefficients_of_the_full_data(sacramento):
    top = sacramento.price.quantile(0.85)
    options = {"formula": "np.log(price) ~ np.log(sqft)", "groups": "zip", "n_components": 2}
    full = LatentMixture.from_formula(data=sacramento, **options).fit()
    coded = sacramento.assign(price=sacramento.price.clip(upper=top))
    family = Censored("gaussian", upper=np.log(top))
    fit = LatentMixture.from_formula(data=coded, family=family, **options).fit()
    assert (np.abs(fit.params - full.params) < 2 * fit.bse).filter(like="comp").all()


@pytest.fixture(scope="module")
def tobit():
    data = clustered().assign(cap=lambda d: 4.5 + d.g % 2)
    family = Censored("gaussian", lower=-2, upper="cap")
    model = LatentMixture.from_formula("y ~ x + z", data, groups="g", family=family, n_components=2)
    return data, model.fit()


def test_the_observed_variable(tobit):
    (data, fit), grid = tobit, np.linspace(-20, 20, 80_001)
    rows = data.iloc[[0, 9, 20]].drop(columns="y")
    mass = fit.predict_density(grid, rows.drop(columns="cap")).to_numpy() * 5e-4
    clipped = np.clip(grid, -2, rows[["cap"]].to_numpy())
    mean = fit.predict(rows, observed=True)
    assert_allclose(mean, (mass * clipped).sum(axis=1), rtol=1e-6)
    assert_allclose(
        fit.get_prediction(rows, observed=True, uncertainty="parameters").predicted_mean, mean
    )
    assert_allclose(fit.predict(observed=True)[rows.index], mean)
    assert_allclose(
        fit.predict(rows, observed=True, lower=-np.inf, upper=np.inf), fit.predict(rows)
    )
    assert_allclose(fit.predict_quantile([0, 1], rows, observed=True), clipped[:, [0, -1]])
    cdf = fit.predict_cdf([-2, 4.5], rows.iloc[:1]).iloc[0].to_numpy()
    at = [-3, -2, 4.5, 5]
    found = [getattr(fit, f"predict_{w}")(at, rows, observed=True) for w in ("density", "cdf")]
    assert_allclose([f.iloc[0] for f in found], [[0, cdf[0], 1 - cdf[1], 0], [0, cdf[0], 1, 1]])
    assert_array_equal(fit.simulate(1), fit.simulate(1, observed=False).clip(-2, data.cap))
    assert fit.predict(rows.assign(cap=[np.nan, 5, 5]), observed=True).isna().tolist() == [1, 0, 0]


def test_the_parametric_bootstrap_censors_its_draws():
    rng = np.random.default_rng(0)
    y = 1e3 + rng.normal(size=300)
    fit = single("y ~ 1", {"y": y}, Censored("gaussian", upper=999.2))
    draws = fit.bootstrap(60, kind="parametric", rng=0)
    assert fit.bse.iloc[0] > 2 / np.sqrt(300)  # twice what it is without censoring
    assert_allclose(draws.bse, fit.bse, rtol=0.3)


@pytest.mark.parametrize("kind", ["event", "one visit", "three visits"])
def test_the_parametric_bootstrap_agrees_with_the_information(kind):
    rng = np.random.default_rng(0)
    y, limit = rng.weibull(2, 300), rng.uniform(0.1, 0.9, 300)
    if kind == "event":
        data = {"y": np.minimum(y, limit), "died": y < limit}
        fit = single("y ~ 1", data, Censored("weibull", event="died"))
    else:
        visits = limit + np.array([[0.0]] if kind == "one visit" else [[0.0], [0.2], [0.5]])
        low = np.where(visits < y, visits, -np.inf).max(axis=0)
        high = np.where(visits > y, visits, np.inf).min(axis=0)
        fit = single("low + high ~ 1", {"low": low, "high": high}, Interval("weibull"))
    assert_allclose(fit.bootstrap(60, kind="parametric", rng=0).bse, fit.bse, rtol=0.3)


def test_every_way_to_write_the_same_censoring(data):
    top, exog = data.y >= 3, np.c_[np.ones(len(data)), data.x]
    data = data.assign(y=data.y.clip(upper=3), cap=3, seen=~top, high=data.y.mask(top))
    first = single("y ~ x", data, Censored("gaussian", upper=3))
    others = [
        single("y ~ x", data, Censored("gaussian", upper="cap")),
        single("y ~ x", data, Censored("gaussian", event="seen")),
        single("y + high ~ x", data, Interval("gaussian")),
        single("y + high ~ x", data.fillna(np.inf), Interval("gaussian"), engine="patsy"),
        GlobalMixture(
            data.y, exog, n_components=1, family=Censored("gaussian", upper=data.cap)
        ).fit(),
        GlobalMixture(
            data.y, exog, n_components=1, family=Censored("gaussian", event=[*~top])
        ).fit(),
        GlobalMixture(data[["y", "high"]], exog, n_components=1, family=Interval("gaussian")).fit(),
    ]
    for other in others:
        assert_allclose([other.llf, *other.params], [first.llf, *first.params], rtol=1e-7)
    assert len(compare({"number": first, "column": others[0], "event": others[1]})) == 3
    data.loc[0, ["y", "high"]] = np.nan
    assert single("y + high ~ x", data, Interval("gaussian")).nobs == len(data) - 1


def test_intervals_that_are_all_open_give_the_probit(data):
    bid = np.random.default_rng(0).uniform(-3, 6, len(data))
    data = data.assign(bid=bid, yes=data.y > bid)
    data = data.assign(low=data.bid.where(data.yes), high=data.bid.mask(data.yes))
    fit = single("low + high ~ x", data, Interval("gaussian"))
    probit = single("yes ~ x + bid", data, Binomial("probit"))
    assert fit.llf == pytest.approx(probit.llf)
    assert fit.params["sigma1"] == pytest.approx(-1 / probit.params["comp1.bid"], rel=1e-5)


def test_a_truncated_binomial_is_per_trial_where_the_binomial_is():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    data = pd.DataFrame({"x": x, "y": rng.binomial(4, special.expit(x - 1))}).query("y > 0")
    fit = single("y + I(4 - y) ~ x", data, Truncated("binomial", lower=0))

    def share(x):
        p = special.expit(fit.params.iloc[0] + fit.params.iloc[1] * x)
        return p / (1 - (1 - p) ** 4)

    slope = (share(data.x + 1e-5) - share(data.x - 1e-5)).mean() / 2e-5
    assert fit.get_margeff().margeff["x"] == pytest.approx(slope, rel=1e-4)
    log_odds = special.logit((fit.get_prediction(data).conf_int() - 1) / 3).mean(axis=1)
    assert_allclose(log_odds, special.logit((4 * share(data.x) - 1) / 3), atol=1e-8)


def test_a_component_of_censored_rows_alone_is_not_reported_as_a_fit():
    rng = np.random.default_rng(0)
    y = np.where(rng.random(300) < 0.4, 9.0, rng.normal(size=300))
    model = GlobalMixture.from_formula(
        "y ~ 1", {"y": y}, family=Censored("gaussian", upper=9), n_components=[1, 2]
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit()
    assert fit.n_components == 1 and any("K = 2" in str(w.message) for w in caught)


def test_a_level_that_is_all_censored_is_reported(data):
    data["y"] = data.y.mask(data.kind == "c", 9.0)
    with pytest.warns(BoundaryWarning, match=r"kind\[T.c\]"):
        fit = single("y ~ kind", data, Censored("gaussian", upper=9))
    assert np.isfinite(fit.bse["comp1.kind[T.b]"])


def test_local_mixtures_fall_back_where_a_cluster_is_all_censored():
    data = clustered(m=4, n=40).assign(seen=lambda d: (d.g > 0) & (d.y < 4))
    family = Censored("gaussian", event="seen")
    fit = LocalMixture.from_formula("y ~ x", data, groups="g", family=family, n_components=1).fit()
    pooled, own = single("y ~ x", data, family), single("y ~ x", data[data.g == 1], family)
    assert_allclose(fit.predict()[data.g == 0], pooled.predict()[data.g == 0], atol=1e-4)
    assert_allclose(fit.predict()[data.g == 1], own.predict(), atol=1e-4)
    assert fit.log_score().sum() == pytest.approx(fit.llf)


@pytest.mark.parametrize("remove", [False, True])
@pytest.mark.parametrize("kind", ["own", "values", "interval"])
def test_saving_and_loading(data, kind, remove):
    data, given = data.assign(cap=4.0, high=(data.y + 1).where(data.y < 4)), {}
    formula, family = "y ~ x", Censored(Truncated(Logistic(), lower=-9), upper="cap")
    if kind == "values":
        family, given = Censored("gaussian", -1, data.cap.to_numpy()), {"upper": data.cap}
    elif kind == "interval":
        formula, family = "y + high ~ x", Interval("gaussian")
    fit, file = single(formula, data, family), io.BytesIO()
    scores, mean = fit.log_score(), fit.predict()
    fit.save(file, remove_data=remove)
    saved = file.getvalue()
    copies = load(saved), load(saved, context={"family": family}), pickle.loads(pickle.dumps(fit))
    for copy in copies:
        assert_array_equal(copy.log_score(data, **given), scores)
        assert_allclose(copy.predict(data[["x"]]), mean)
        assert copy.notes == fit.notes and type(copy.model.family) is type(family)
        assert remove or copy.log_score().equals(scores)


def test_compare_knows_what_does_not_compare(data):
    data = data.assign(seen=data.y < 4, a=1 + data.g % 2, b=1 + data.g % 3)
    plain = single("y ~ x", data, "gaussian")
    censored = single("y ~ x", data, Censored("gaussian", event="seen"))
    censored.remove_data()
    with pytest.warns(DataWarning, match="censored differently"):
        compare({"plain": plain, "censored": censored})
    truncated = single("y ~ x", data, Truncated("gaussian", lower=-9))
    assert len(compare({"plain": plain, "truncated": truncated})) == 2
    by_a, by_b = (single("y ~ x", data, "gaussian", sampling_weights=name) for name in "ab")
    for other in (plain, by_b):
        with pytest.warns(DataWarning, match="different weights"):
            compare({"a": by_a, "other": other})
    assert (
        len(compare({"x": by_a, "z": single("y ~ z", data, "gaussian", sampling_weights="a")})) == 2
    )


@pytest.mark.parametrize(
    ("change", "cure"),
    [
        (lambda y: y.clip(upper=4), r"Censored\('gaussian', upper=4.0\)"),
        (lambda y: y.clip(lower=0), r"lower=0.0\).*inflate=0"),
        (lambda y: (y / 3).round(), "families.Interval"),
    ],
)
def test_warnings_name_their_cure(data, change, cure):
    with pytest.warns(DataWarning, match=cure):
        single("y ~ x", data.assign(y=change(data.y)), "gaussian")


@pytest.mark.parametrize(
    ("formula", "make", "message"),
    [
        ("y ~ x", lambda: Censored("gaussian"), "needs either bounds"),
        ("y ~ x", lambda: Censored("gaussian", 0, event="upper"), "not both"),
        ("y ~ x", lambda: Censored("gaussian", 2, 1), "lower=2 must be below upper=1"),
        ("y ~ x", lambda: Censored("gaussian", np.nan), "lower must be a number"),
        ("y ~ x", lambda: Censored("gaussian", "x", "z"), "lower='x' is not below upper='z'"),
        ("y ~ x", lambda: Censored("gaussian", upper="cpa"), "no column 'cpa'"),
        ("y ~ x", lambda: Censored("gaussian", upper="kind"), "'kind' must hold numbers"),
        ("y ~ x", lambda: Censored("gaussian", upper=[1, 2]), "one value for each"),
        ("y ~ x", lambda: Censored("gaussian", upper=-50), "censored in all 320 rows.*upper=-50"),
        ("y ~ x", lambda: Censored("gaussian", event="g"), "event='g' is neither 0 nor 1"),
        ("y ~ x", lambda: Censored("lognormal", lower=0), "outside the support"),
        ("g ~ x", lambda: Censored("poisson", upper=4.5), "whole numbers, but upper is 4.5"),
        ("g ~ x", lambda: Truncated("poisson", lower=0), "outside the bound lower=0"),
        ("y ~ x", lambda: Truncated("gaussian"), "needs a bound"),
        ("y ~ x", lambda: Truncated(Censored("gaussian", 0), 1), r"Censored\(Truncated"),
        ("y ~ x", lambda: Interval("gaussian"), "two columns"),
        ("y + z ~ x", lambda: Interval("gaussian"), "reversed, with 'y' above 'z'"),
        ("y + I(y + np.inf) ~ x", lambda: Interval("gaussian"), "censored in all"),
        ("y + I(y + 1) ~ x", lambda: Interval("gamma"), "outside the support"),
        ("y + z ~ x", lambda: Interval("binomial"), "cannot wrap"),
    ],
)
def test_bad_input(data, formula, make, message):
    with pytest.raises(ValueError, match=message):
        GlobalMixture.from_formula(formula, data, family=make())


def test_bad_requests(data):
    with pytest.raises(ValueError, match="Pass the column's values"):
        GlobalMixture(data.y, data.x, family=Censored("gaussian", upper="cap"))
    with pytest.raises(ValueError, match="observed=True needs"):
        single("y ~ x", data, Censored("gaussian", event="upper")).predict(observed=True)
    truncated = single("y ~ x", data, Truncated("gaussian", lower=-6))
    with pytest.raises(ValueError, match="not truncation"):
        truncated.predict(observed=False)
    whole = truncated.predict({"x": [0.0]}, truncated_lower=-np.inf)
    assert whole[0] == pytest.approx(truncated.params.iloc[0])
    assert truncated.log_score({"x": [0.0], "y": [-7.0]})[0] == -np.inf


def _capped_by_year():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"year": np.arange(1400) % 7, "wage": np.exp(rng.normal(6.5, 0.5, 1400))})
    data["cap"] = 1200.4 + 31 * data["year"]
    return data.assign(wage=np.minimum(data["wage"], data["cap"]), logcap=np.log(data["cap"]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.assign(logcap=d.cap), "No row of 'np.log\\(wage\\)' reaches upper='logcap'"),
        (lambda d: d.assign(logcap=d.logcap.astype("float32")), "just inside upper='logcap'"),
        (lambda d: d.assign(logcap=d.logcap.round(4)), "just inside"),
        (lambda d: d.assign(wage=np.floor(d.wage)), "just inside"),
    ],
)
def test_a_bound_that_misses_its_rows_is_named(spoil, message):
    family = Censored("gaussian", upper="logcap")
    with pytest.warns(DataWarning, match=message):
        model = GlobalMixture.from_formula(
            "np.log(wage) ~ 1", spoil(_capped_by_year()), family=family, n_components=1
        )
    fit = model.fit()
    assert "No. Censored" in str(fit.summary())
    assert any(re.search(message, note) for note in fit.notes)


def test_undeclared_caps_that_vary_are_noticed():
    with pytest.warns(DataWarning, match="a cap that varies.*upper='cap'"):
        single("wage ~ 1", _capped_by_year(), "lognormal")


@pytest.mark.parametrize("share", [0.3, 1])
@pytest.mark.parametrize("step", [1, 25, 100])
def test_rounding_is_not_taken_for_caps(step, share):
    rng = np.random.default_rng(0)
    wage = np.exp(rng.normal(6.5, 0.5, 1400))
    wage = np.where(rng.random(1400) < share, np.ceil(wage / step) * step, wage)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is heaped", DataWarning)
        fit = single("wage ~ 1", {"wage": wage}, "lognormal")
    assert not any("top-coded" in note for note in fit.notes)


@pytest.mark.parametrize("step", [1e-9, 1, 5, 25])
def test_right_bounds_are_quiet_however_the_response_is_rounded(step):
    data = _capped_by_year()
    data["wage"] = np.where(data.wage < data.cap, (data.wage / step).round() * step, data.cap)
    family = Censored("lognormal", upper="cap")
    fit = GlobalMixture.from_formula("wage ~ 1", data, family=family, n_components=1).fit()
    assert fit.n_censored == (data.wage >= data.cap).sum()


def test_the_summary_says_which_events_are_censored():
    spells = {"weeks": np.arange(1.0, 41), "ended": np.arange(40) % 4 > 0}
    fit = single("weeks ~ 1", spells, Censored("weibull", event="ended"))
    assert fit.n_censored == 10
    assert "rows where event='ended' is 0" in " ".join(str(fit.summary()).split())
