"""Frequency and sampling weights, and robust and clustered standard errors."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import SHARED, clustered, needs_shared
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import lmmformula
from lmmformula import DataWarning, GlobalMixture, LatentMixture, LocalMixture, RandomIntercept

MODELS = {
    "latent": (LatentMixture, {"groups": "g", "dirichlet": "~ w", "n_components": 2}),
    "rows": (GlobalMixture, {"concomitant": "~ w", "n_components": 2}),
    "grouped": (GlobalMixture, {"groups": "g", "n_components": 2}),
    "intercept": (RandomIntercept, {"groups": "g"}),
    "both": (LatentMixture, {"groups": "g", "n_components": 2, "random_intercept": True}),
}
quiet = pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")


def model(kind, data, **more):
    cls, options = MODELS[kind]
    return cls.from_formula("y ~ x + z", data, **options, **more)


def saved(fit, **options):
    fit.save(file := io.BytesIO(), **options)
    return lmmformula.load(file.getvalue())


@quiet
@settings(max_examples=12)
@given(seed=st.integers(0, 999), kind=st.sampled_from(sorted(MODELS)), robust=st.booleans())
def test_frequencies_are_repeated_rows(seed, kind, robust):
    data = clustered(seed, m=24, n=4)
    data["f"] = np.random.default_rng(seed).integers(0, 4, len(data))
    options = {"cov_type": "robust" if robust else "nonrobust"}
    options |= {} if kind == "intercept" else {"n_starts": 1}
    weighted = model(kind, data, freq_weights="f").fit(**options)
    repeated = model(kind, data.loc[data.index.repeat(data.f)]).fit(**options)
    assert weighted.nobs == data.f.sum() and weighted.bic == pytest.approx(repeated.bic, abs=1e-6)
    np.testing.assert_allclose(weighted.params, repeated.params, rtol=1e-6)
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=1e-5)
    assert weighted.fittedvalues.index.equals(data.index[data.f > 0])
    np.testing.assert_allclose(
        weighted.fittedvalues, repeated.fittedvalues.groupby(level=0).first()
    )


def test_the_remark_on_top_coding_counts_frequencies():
    table = pd.DataFrame({"y": np.linspace(0, 1, 81), "n": [1] * 80 + [20]})
    with pytest.warns(DataWarning, match="20% of 'y' equals its largest value"):
        GlobalMixture.from_formula("y ~ 1", table, n_components=1, freq_weights="n").fit()


def test_local_mixtures_take_frequencies_and_no_sampling_weights():
    data = clustered(m=4, n=12).assign(f=lambda d: 1 + d.index % 3)
    options = {"groups": "g", "n_components": 1}
    weighted = LocalMixture.from_formula("y ~ x", data, freq_weights="f", **options).fit()
    repeated = LocalMixture.from_formula("y ~ x", data.loc[data.index.repeat(data.f)], **options)
    pd.testing.assert_frame_equal(weighted.by_group, repeated.fit().by_group)
    with pytest.raises(ValueError, match="no meaning for LocalMixture"):
        LocalMixture.from_formula("y ~ x", data.assign(s=2), sampling_weights="s", **options)


@quiet
@pytest.mark.parametrize("kind", MODELS)
def test_sampling_weights_are_repeated_units_whatever_their_scale(kind):
    data = clustered(m=40, n=5)
    data["s"] = 1 + (data.index if kind == "rows" else data.g) % 3
    copies = data.loc[data.index.repeat(data.s)]
    copies = copies.assign(
        g=copies.g * 3 + copies.groupby(level=0).cumcount(),
        unit=copies.index if kind == "rows" else copies.g,
    )
    repeated = model(kind, copies.reset_index()).fit(
        cov_type="cluster", cov_kwds={"groups": "unit"}
    )
    fit, scaled = (model(kind, data, sampling_weights=data.s * c).fit() for c in (1, 1e4))
    assert fit.cov_type == "robust" and fit.nobs == len(data)
    assert fit.llf == pytest.approx(repeated.llf, abs=2e-3)
    np.testing.assert_allclose(fit.params, repeated.params, atol=5e-3)
    np.testing.assert_allclose(fit.bse, repeated.bse, rtol=0.01)
    assert scaled.llf == pytest.approx(1e4 * fit.llf) and scaled.bic == pytest.approx(fit.bic)
    np.testing.assert_allclose(scaled.params, fit.params, atol=1e-4)
    assert str(saved(scaled, remove_data=True).summary()) == str(scaled.summary())
    if kind != "intercept":
        assert fit.selection["bic"].iloc[0] == pytest.approx(fit.bic)
        assert scaled.model.loglike(scaled.params) == pytest.approx(scaled.llf, rel=1e-6)
        np.testing.assert_allclose(fit.shares, repeated.shares, atol=1e-3)
        assert fit.entropy == pytest.approx(repeated.entropy, abs=1e-3)
        assert fit.apply(data, sampling_weights=data.s).llf == pytest.approx(fit.llf, abs=1e-3)


def test_the_weighted_fit_recovers_the_population_of_an_informative_sample():
    population = clustered(1, m=3000, n=4)
    chance = np.where(population.groupby("g").upper.transform("mean") > 0.5, 0.4, 0.08)
    taken = np.random.default_rng(0).random(3000)[population.g] < chance
    sample = population.assign(s=1 / chance)[taken]
    truth = pd.Series({"dirichlet1.Intercept": 0.0, "dirichlet2.Intercept": 0.0, "comp2.x": 2.0})
    fit, naive = model("latent", sample, sampling_weights="s").fit(), model("latent", sample).fit()
    assert (np.abs(fit.params - truth) / fit.bse).max() < 2.5
    assert (np.abs(naive.params - truth) / naive.bse).max() > 4
    boot = fit.bootstrap(30, n_jobs=1)
    assert (boot.bse / fit.bse).between(0.6, 1.5).all()
    assert (np.abs(boot.params.mean() - fit.params) < fit.bse).all()


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("clusters", [None, "g"])
def test_one_component_matches_statsmodels(data, clusters, weighted):
    """Ours has the factor G / (G - 1) alone, G being the number of clusters or of rows."""
    data = data.assign(n=np.round(np.abs(data.y)), s=1.0 + weighted * (data.index % 4))
    labels = data.g if clusters else np.arange(len(data))
    theirs = smf.glm("n ~ x + w", data, family=sm.families.Poisson(), var_weights=data.s).fit(
        cov_type="cluster", cov_kwds={"groups": labels, "use_correction": False}, tol=1e-12
    )
    ours = GlobalMixture.from_formula(
        "n ~ x + w",
        data,
        family="poisson",
        n_components=1,
        sampling_weights="s" if weighted else None,
    ).fit(cov_type="cluster" if clusters else "robust", cov_kwds=clusters and {"groups": clusters})
    count = len(set(labels))
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-6)
    np.testing.assert_allclose(ours.bse, theirs.bse * np.sqrt(count / (count - 1)), rtol=1e-4)


def test_two_components_match_a_sandwich_written_out():
    data = clustered(m=60).assign(state=lambda d: d.g // 2, s=lambda d: 1 + d.index % 3)
    fit = GlobalMixture.from_formula("y ~ x", data, n_components=2, sampling_weights="s").fit(
        cov_type="cluster", cov_kwds={"groups": "state"}
    )

    def by_state(p):
        own = [stats.norm.logpdf(data.y, a + b * data.x, s) for a, b, s in p[:6].reshape(2, 3)]
        rows = special.logsumexp(own + special.log_softmax([0, p[6]])[:, None], axis=0)
        return np.bincount(data.state, data.s * rows)

    def slopes(function, p):
        return np.array([function(p + h) - function(p - h) for h in 1e-4 * np.eye(7)]) / 2e-4

    at = fit.params.to_numpy()
    scores = slopes(by_state, at)
    bread = np.linalg.inv(slopes(lambda p: slopes(by_state, p).sum(axis=1), at))
    expected = bread @ scores @ scores.T @ bread * 30 / 29
    np.testing.assert_allclose(fit.cov_params(), expected, rtol=2e-3, atol=1e-6)
    assert "state (30 clusters)" in str(saved(fit).summary())


@pytest.mark.parametrize("kind", ["latent", "rows"])
def test_errors_and_the_bootstrap_follow_the_larger_clusters(kind):
    once = clustered(m=45, n=5)
    data = pd.concat([once.assign(state=once.g, g=once.g + 100 * copy) for copy in range(4)])
    data = data.reset_index(drop=True)
    fit = model(kind, data).fit(cov_type="cluster", cov_kwds={"groups": "state"})
    single = model(kind, once).fit(cov_type="cluster", cov_kwds={"groups": once.g.to_numpy()})
    np.testing.assert_allclose(fit.bse, single.bse, rtol=5e-3)  # copies add nothing
    ratio = saved(fit).bootstrap(30, n_jobs=1).bse / fit.bse
    assert 0.8 < ratio.median() < 1.3


def test_clusters_are_read_by_name_or_by_label_and_few_are_warned_of(data):
    data = data.assign(state=data.g // 4, x=data.x.mask(data.index == 70))
    subset = RandomIntercept.from_formula("y ~ x", data, groups="g", subset=data.g > 3)
    errors = []
    for labels in (
        "state",
        data.state,
        data.state[::-1],
        data.state.to_numpy(),
        data.state[32:].to_numpy(),
    ):
        with pytest.warns(DataWarning, match="With 9 clusters"):
            errors.append(subset.fit(cov_type="cluster", cov_kwds={"groups": labels}).bse)
    np.testing.assert_allclose(errors, [errors[0]] * 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_kwds": {"groups": "kind"}}, "'kind' varies within 40 of the model's groups"),
        ({"cov_kwds": {"groups": "stat"}}, "Did you mean 'state'"),
        ({"cov_kwds": {"groups": "state"}}, "'state' is missing in 8 of the rows"),
        ({"cov_kwds": {"groups": np.ones(320)}}, "only one value"),
        ({"cov_kwds": {"groups": [1, 2]}}, "one value for each of the 320 rows"),
        ({"cov_kwds": {"group": "g"}}, "takes one key"),
        ({"cov_kwds": {"groups": "g"}, "cov_type": "robust"}, "goes with cov_type='cluster'"),
    ],
)
def test_bad_clusters(data, options, message):
    data = data.assign(state=data.g.mask(data.g == 2))
    with pytest.raises(ValueError, match=message):
        model("latent", data).fit(**{"cov_type": "cluster", **options})


@pytest.mark.parametrize(
    ("argument", "value", "message"),
    [
        ("freq_weights", -1, "not negative"),
        ("freq_weights", np.inf, "finite"),
        ("freq_weights", 1.5, "whole number"),
        ("sampling_weights", -2, "not negative"),
        ("group_weights", 3, "differs in another row of its group"),
    ],
)
def test_bad_weights_name_the_column_and_a_row(data, argument, value, message):
    data = data.assign(wt=np.where(data.index == 17, value, 1.0))
    with pytest.raises(ValueError, match=f"{argument} 'wt' is .* in the row 17 .*{message}"):
        model("latent", data, **{argument: "wt"})


def test_weights_that_cannot_be_used(data):
    data = data.assign(one=1, none=0, huge=10**11)
    with pytest.raises(ValueError, match="not both"):
        model("rows", data, freq_weights="one", sampling_weights="one")
    with pytest.raises(ValueError, match="'none' is 0 in all"):
        model("rows", data, sampling_weights="none")
    with pytest.raises(ValueError, match="past the limit"):
        model("rows", data, freq_weights="huge")


def peer(name):
    entry = next(
        e for e in json.loads((SHARED / "peers/models.json").read_text()) if e["id"] == name
    )
    return entry, pd.read_csv(SHARED / "peers" / entry["data"])


@needs_shared
@pytest.mark.parametrize("name", ["fweights_logit", "fweights_poisson", "flexmix_weights_poisson"])
def test_frequency_weights_match_r(name):
    (entry, data), k = peer(name), 1 + name.startswith("flexmix")
    family = "binomial" if "logit" in name else "poisson"
    options = {"family": family, "n_components": k, "freq_weights": "freq"}
    fit = GlobalMixture.from_formula(entry["formula"], data, **options).fit()
    coef, errors = (np.array(list(entry[key].values())) for key in ("coef", "se_observed"))
    if k == 2:  # flexmix has the components the other way round
        order = [3, 4, 5, 0, 1, 2, 6]
        coef, errors = coef[order] * [1, 1, 1, 1, 1, 1, -1], errors[order]
    assert fit.llf == pytest.approx(entry["llf"], abs=1e-5)
    np.testing.assert_allclose(fit.params, coef, atol=1e-3)
    np.testing.assert_allclose(fit.bse, errors, rtol=1e-3)


@needs_shared
@quiet
@pytest.mark.parametrize("k", [2, 3])
def test_whole_pattern_weights_match_flexmix(k):
    entry, data = peer(f"flexmix_weights_whiskey_k{k}")
    options = {"groups": "pattern", "family": "binomial", "sampling_weights": "freq"}
    fit = GlobalMixture.from_formula(entry["formula"], data, n_components=k, **options).fit()
    assert fit.llf > entry["llf"] - 1e-3
    if k == 2:
        theirs = list(entry["coef"].values())
        assert fit.llf == pytest.approx(entry["llf"], abs=1e-3)
        np.testing.assert_allclose(special.expit(fit.params[:-1]), theirs[:-1], atol=1e-3)


def test_unequal_weights_do_not_buy_components():
    chosen = []
    for seed in range(6):
        x, noise, z = np.random.default_rng(seed).normal(size=(3, 1000))
        data = {"x": x, "y": x + noise, "w": np.exp(0.8 * z)}
        model = GlobalMixture.from_formula("y ~ x", data, n_components=[1, 2], sampling_weights="w")
        chosen.append((fit := model.fit()).n_components)
    assert chosen == [1] * 6
    effective = fit.llf * data["w"].sum() / (data["w"] ** 2).sum()
    assert fit.bic == pytest.approx(-2 * effective + 3 * np.log(1000))
    for refused in (fit.test_components, lambda: fit.bootstrap(kind="parametric")):
        with pytest.raises(ValueError, match="cannot imitate"):
            refused()


def test_clusters_are_those_of_the_frame_as_it_was(data):
    data = data.assign(pair=data.index // 2).set_axis(data.index % 50)
    options = {"n_components": 1, "subset": (data.g > 3).to_numpy()}
    model, labels = (
        GlobalMixture.from_formula("y ~ x", data, **options),
        data.pair.to_numpy().copy(),
    )
    data.sort_values("x", inplace=True, ignore_index=True)
    choices = "pair", labels, labels[32:]
    errors = [model.fit(cov_type="cluster", cov_kwds={"groups": each}).bse for each in choices]
    np.testing.assert_allclose(errors, [errors[2]] * 3)


def test_held_out_scores_are_weighted(data):
    test = clustered(1).assign(f=lambda d: d.index % 3)
    counted = {"a": model("intercept", data.assign(f=1), freq_weights="f").fit()}
    plain = lmmformula.compare(
        {"a": model("intercept", data).fit()}, test.loc[test.index.repeat(test.f)]
    )
    pd.testing.assert_frame_equal(lmmformula.compare(counted, test), plain)
    with pytest.warns(DataWarning, match="unweighted mean"):
        lmmformula.compare(counted, test.drop(columns="f"))


def test_an_oversampled_class_is_not_taken_for_a_spike():
    """Its sixty rows weigh as much as one ordinary row."""
    rng = np.random.default_rng(0)
    rare = np.arange(360) < 60
    y = np.where(rare, rng.normal(12, 0.3, 360), rng.normal(size=360))
    data = pd.DataFrame({"y": y, "weight": np.where(rare, 1 / 60, 1.0)})
    fit = GlobalMixture.from_formula("y ~ 1", data, n_components=2, sampling_weights="weight").fit()
    assert fit.params["comp2.Intercept"] == pytest.approx(y[rare].mean(), abs=1e-4)
    assert fit.component_shares().loc["comp2", "estimate"] == pytest.approx(1 / 301, rel=1e-3)


@pytest.mark.parametrize("name", ["latent", "intercept"])
def test_the_errors_clusters_are_counted_apart_from_the_groups(name):
    kind, options = MODELS[name]
    data = clustered(m=120).assign(state=lambda d: d.g % 40)
    model = kind.from_formula("y ~ x + z", data, **options)
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": "state"})
    fit.save(buffer := io.BytesIO(), remove_data=True)
    assert (fit.n_groups, fit.n_clusters) == (120, 40)
    assert lmmformula.load(buffer.getvalue()).n_clusters == 40
    assert model.fit(cov_type="robust").n_clusters == 120
    assert model.fit().n_clusters is None
