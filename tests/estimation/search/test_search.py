"""The search: its compiled loop, the evidence that it gives, and the options that steer it."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, clustered, sample
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from lmmformula import GlobalMixture, LatentMixture, datasets
from lmmformula.estimation.search.mcem import MCEM
from lmmformula.estimation.search.workspace import Schedule

pytestmark = pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")


def latent(data, k, formula="y ~ x + z", **options):
    return LatentMixture.from_formula(formula, data, groups="g", n_components=k, **options)


@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.parametrize("name", CASES)
def test_the_loop_scores_and_climbs_as_the_family_does(name, groups):
    """Single precision against double: the likelihood, and the maximum as EM's fixed point."""
    data, formula, _ = sample(name, m=40)
    data["z"] = np.cos(data.index)
    model = GlobalMixture.from_formula(
        formula, data, groups=groups, family=CASES[name][0], common="~ z", n_components=2
    )
    fit, scaled = model.fit(n_starts=1), model._spec.standardised
    mcem = MCEM(problem=scaled.problem, pooled=model._spec.pooled)
    chains = mcem.chains(2, np.random.default_rng(0))
    best = scaled.from_user(model._read(fit.params))
    start = replace(best, coef=best.coef * 1.02, shape=best.shape + 0.2, gamma=best.gamma * 0.5)
    there = model.loglike(fit.model._spec.layout(2).pack(scaled.to_user(start)))
    assert chains.evaluate(start).value[0] == pytest.approx(there, abs=0.02)
    theta = mcem.coordinates.to_theta(start)[None]
    end = chains(theta, Schedule(iterations=150, averaged=1, momentum=0.5))
    assert end.value[0] == pytest.approx(fit.llf, abs=0.03) and there < fit.llf - 0.1


@pytest.mark.parametrize("intercept", [False, True])
def test_pausing_the_loop_for_ctrl_c_changes_no_bit(intercept, data, monkeypatch):
    model = latent(data, 2, random_intercept=intercept)
    whole, pauses = model.fit(n_starts=1), []
    monkeypatch.setattr("lmmformula.estimation.search.mcem._UNBROKEN", 1)
    monkeypatch.setattr("lmmformula.estimation.search.mcem.checkpoint", lambda: pauses.append(1))
    assert model.fit(n_starts=1).params.equals(whole.params) and len(pauses) > 200


def shifted_clusters(seed, m, n):
    """Simulated: clusters that differ smoothly, which mixtures imitate in many competing ways."""
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(m), n), rng.normal(size=m * n)
    y = 2 * rng.normal(size=m)[g] + rng.normal(0.5, 0.5, m)[g] * x + rng.normal(size=m * n)
    return pd.DataFrame({"y": y, "x": x, "g": g})


@pytest.mark.parametrize(("m", "n", "k"), [(80, 5, 5), (30, 15, 5), (12, 60, 4)])
def test_seeds_agree(m, n, k):
    fits = [latent(shifted_clusters(0, m, n), k, "y ~ x").fit(rng=seed) for seed in range(3)]
    assert np.ptp([fit.llf for fit in fits]) < 0.01 + 4 * max(fit.llf_mcse for fit in fits)
    for fit in fits:
        reached = fit.starts["status"].isin(["chosen", "duplicate"])
        assert fit.n_reached == reached.sum() >= 2
        assert f"{fit.n_reached} of {len(fit.starts)} searches" in str(fit.summary())
        assert "Only one search" not in " ".join(fit.notes)


def test_a_maximum_reached_once_gets_a_note_and_a_given_start_no_count(data):
    once = latent(data, 2).fit(n_starts=1)
    assert once.n_reached == 1 and "Only one search reached" in " ".join(once.notes)
    assert latent(data, 2).fit(start_params=once.params).n_reached is None


@settings(max_examples=6)
@given(seed=st.integers(0, 999), n=st.sampled_from([3, 6]), shift=st.sampled_from([0.0, 0.5, 3.0]))
def test_the_likelihood_never_falls_with_k_nor_below_a_limit(seed, n, shift):
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(40), n), rng.normal(size=40 * n)
    y = x + shift * rng.integers(2, size=40)[g] + rng.standard_t(8, 40 * n)
    data = pd.DataFrame({"y": y, "x": x, "g": g})
    table = latent(data, range(1, 6), "y ~ x").fit().selection
    assert list(table.index) == [1, 2, 3, 4, 5] and table["converged"].all()
    assert table["llf"].diff().min() > -1e-6
    fit = latent(data, 3, "y ~ x").fit()
    for groups in (None, "g"):
        limit = GlobalMixture.from_formula("y ~ x", data, groups=groups, n_components=3).fit()
        assert fit.llf > limit.llf - 1e-3


def test_a_k_that_cannot_win_is_brief_but_converged():
    fit = latent(clustered(m=100), range(1, 6), "y ~ x + z + kind").fit()
    assert fit.n_components == 2 and fit.selection.loc[[2, 5], "effort"].tolist() == [
        "full",
        "brief",
    ]
    assert "brief" in str(fit.summary().tables[-1]) and "too far behind" in " ".join(fit.notes)
    last = fit.candidates[5]
    assert last.converged and "its search was brief" in " ".join(last.notes)
    assert last.model.fit(start_params=last.params).llf < last.llf + 0.01


@pytest.mark.parametrize("model", [GlobalMixture, LatentMixture])
@pytest.mark.parametrize(("columns", "share"), [(1, 0.08), (3, 0.2)])
def test_a_narrow_component_inside_a_wide_one(model, columns, share):
    rng = np.random.default_rng(1)
    x, inside = rng.normal(size=(800, columns)), rng.random(800) < share
    y = np.where(inside, 0.3 + 0.2 * x.sum(axis=1) + rng.normal(0, 0.02, 800), rng.normal(size=800))
    groups = np.arange(800) // 8 if model is LatentMixture else None
    for seed in range(3):
        fit = model(y, np.c_[np.ones(800), x], groups, n_components=2).fit(rng=seed)
        assert fit.params[["sigma1", "sigma2"]].min() == pytest.approx(0.02, rel=0.3)
        assert fit.shares.min() == pytest.approx(inside.mean(), abs=0.02)


@pytest.mark.parametrize(("rows", "noted"), [(25, True), (120, False)])
def test_a_narrow_component_with_few_rows_gets_a_note(rows, noted):
    rng = np.random.default_rng(4)
    x, inside = rng.normal(size=500), np.arange(500) < rows
    y = np.where(inside, 3 + x + rng.normal(0, 0.05, 500), rng.normal(size=500))
    fit = GlobalMixture(y, np.c_[np.ones(500), x], n_components=2).fit()
    assert fit.shares.iloc[1] == pytest.approx(inside.mean(), abs=0.01)
    assert any("component 2 is very narrow" in note for note in fit.notes) == noted


def test_rows_near_a_plane_by_chance_are_no_component():
    """Simulated from one regression, so the higher maxima with a narrow component are luck."""
    rng = np.random.default_rng(6)
    model = GlobalMixture(
        rng.normal(size=1000), np.c_[np.ones(1000), rng.normal(size=(1000, 4))], n_components=2
    )
    for seed in range(4):
        sigma = model.fit(rng=seed).params[["sigma1", "sigma2"]]
        assert sigma.min() > 0.1 * sigma.max()


@pytest.mark.filterwarnings("ignore::lmmformula.ConvergenceWarning")
@pytest.mark.parametrize("draw", [4, 5, 7])
def test_a_chance_component_that_remains_is_noted_and_loses_on_bic(draw):
    """Simulated from one regression. On these draws some search finds only such maxima."""
    rng = np.random.default_rng(draw)
    y, x = rng.normal(size=1000), np.c_[np.ones(1000), rng.normal(size=(1000, 4))]
    two = GlobalMixture(y, x, n_components=2).fit(rng=1)
    sigma = two.params[["sigma1", "sigma2"]]
    assert sigma.min() > 0.2 * sigma.max() or any("very narrow" in note for note in two.notes)
    assert two.bic > GlobalMixture(y, x, n_components=1).fit().bic


def test_a_small_class_of_a_negative_binomial_mixture():
    rng = np.random.default_rng(2)
    x, small = rng.normal(size=2000), rng.random(2000) < 0.04
    mean, size = np.exp(np.where(small, 2.5 - 0.8 * x, 1 + 0.5 * x)), np.where(small, 20, 1.5)
    y = rng.poisson(mean * rng.gamma(size, 1 / size))
    model = GlobalMixture(y, np.c_[np.ones(2000), x], family="negbin", n_components=2)
    truth = model.fit(start_labels=small)
    assert truth.params["comp2.x1"] == pytest.approx(-0.8, abs=0.15)
    assert min(model.fit(rng=seed).llf for seed in range(2)) > truth.llf - 1e-3


def steps(k):
    """Simulated: k levels that lie far apart."""
    rng = np.random.default_rng(3)
    return pd.DataFrame({"y": 12 * rng.integers(k, size=900) + rng.normal(size=900)})


@pytest.mark.parametrize(("k", "criterion"), [(1, "bic"), (3, "icl"), (3, "cv"), (9, "bic")])
def test_auto_stops_after_two_failures(k, criterion):
    data = steps(k)
    data = data.assign(g=(data.y / 12).round() * 100 + data.index % 20)
    model = GlobalMixture.from_formula("y ~ 1", data, groups="g", n_components="auto")
    fit = model.fit(criterion=criterion)
    assert model.n_components == pickle.loads(pickle.dumps(model)).n_components == "auto"
    assert list(fit.selection.index) == list(range(1, fit.n_components + 3))
    assert fit.n_components == k
    assert "largest candidate" not in " ".join(fit.notes)


def test_auto_stops_where_the_data_run_out():
    data = steps(3)[:60].assign(g=lambda d: (d.y / 12).round())
    fit = GlobalMixture.from_formula("y ~ 1", data, groups="g", n_components="auto").fit()
    assert fit.n_components == 3 and fit.skipped == {4: "too large for the data"}


@pytest.mark.parametrize("model", [LatentMixture, GlobalMixture])
def test_icl_and_entropy(model):
    data = datasets.simulate_scenario(1, m=60, n=5)
    fit = model.from_formula("y ~ x", data, groups="group", n_components=[1, 2]).fit(
        criterion="icl"
    )
    two = fit.candidates[2]
    labels = two.responsibilities if model is LatentMixture else two.posterior_pi
    total = special.entr(labels.to_numpy()).sum()
    assert two.icl == pytest.approx(two.bic + 2 * total) == fit.selection.loc[2, "icl"]
    assert two.entropy == pytest.approx(1 - total / (len(labels) * np.log(2)))
    assert fit.candidates[1].entropy == 1 and fit.candidates[1].icl == fit.candidates[1].bic
    assert fit.n_components == fit.selection["icl"].idxmin() and "by ICL" in str(fit.summary())
    two.remove_data()
    assert pickle.loads(pickle.dumps(two)).icl == two.icl


def test_start_labels(data):
    data.loc[5, "x"] = np.nan
    best, model = latent(data, 2).fit(), latent(data, range(1, 9))
    for labels in (
        data.upper[::-1],
        np.where(data.upper, "high", "low"),
        1 + data.dropna().upper.to_numpy(),
        best.responsibilities.idxmax(axis=1),
    ):
        assert_allclose(model.fit(start_labels=labels).params, best.params, atol=1e-3)
    start, rows = model.fit(start_labels=data.upper, maxiter=0), data[data.upper].dropna()
    ols = np.linalg.lstsq(np.c_[np.ones(len(rows)), rows.x, rows.z], rows.y, rcond=None)[0]
    assert_allclose(start.coef["comp2"], ols, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start_labels": [1, 2]}, "start_labels must have one value for each"),
        ({"start_labels": np.arange(320) % 3}, "3 distinct labels.*n_components is 2"),
        ({"start_labels": [None] + [1, 2] * 159 + [1]}, "start_labels is missing in 1 rows"),
        ({"start_labels": np.arange(320) % 2, "start_params": np.ones(10)}, "not both"),
        ({"prior": "week"}, "Did you mean 'weak'"),
        ({"prior": "weak", "method": "mcem-classic"}, "no prior"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(ValueError, match=message):
        latent(data, 2).fit(**options)


def test_a_start_cannot_gain_from_a_mean_that_overflows():
    """In single precision the mean stops rising at exp(88), and the log density must not."""
    data, formula, _ = sample("negbin", m=40)
    model = GlobalMixture.from_formula(formula, data, family="negbin", n_components=2)
    fit, scaled = model.fit(n_starts=1), model._spec.standardised
    mcem = MCEM(problem=scaled.problem, pooled=model._spec.pooled)
    best = scaled.from_user(model._read(fit.params))
    far = replace(best, coef=best.coef + np.array([[0, 0], [500, 0]]))
    assert mcem.chains(2, np.random.default_rng(0)).evaluate(far).value[0] < fit.llf
