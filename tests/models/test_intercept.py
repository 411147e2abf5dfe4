"""The random intercept: its likelihood, its fit, and what follows the fit."""

import io
import itertools
import json
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import SHARED, needs_shared, shared_data
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import lmmformula
from lmmformula import (
    BoundaryWarning,
    ConvergenceWarning,
    GlobalMixture,
    LatentMixture,
    RandomIntercept,
)

B = np.linspace(-9, 9, 6001)
LOG_PRIOR = stats.norm.logpdf(B) + np.log(B[1] - B[0])


def shifted(seed=0, m=60, n=6, family="gaussian", scale=(0.8, 0.8), alpha=(0.8, 1.2)):
    """Simulated: two regressions with Dirichlet weights, and an intercept for each cluster."""
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(m), n), rng.normal(size=m * n)
    upper = (rng.random(m * n) < rng.beta(alpha[1], alpha[0], m)[g]).astype(int)
    b = rng.normal(size=m)
    eta = np.where(upper, 2 + 0.8 * x, 0.3 - 0.5 * x) + np.array(scale)[upper] * b[g]
    y = {
        "gaussian": lambda: rng.normal(eta, np.where(upper, 0.2, 0.4)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gamma": lambda: rng.gamma(10, np.exp(eta) / 10),
    }[family]()
    return pd.DataFrame({"y": y, "x": x, "g": g, "b": b[g], "w": rng.normal(size=m)[g]})


def log_densities(params, rows, family, k):
    """components x values of b x rows, from SciPy."""
    found = []
    for c in range(1, k + 1):
        scale = params.get("sigma_group", params.get(f"sigma_group{c}"))
        eta = params[f"comp{c}.Intercept"] + params[f"comp{c}.x"] * rows.x.to_numpy()
        eta, y = eta + scale * B[:, None], rows.y.to_numpy()
        if family == "gaussian":
            found.append(stats.norm.logpdf(y, eta, params[f"sigma{c}"]))
        elif family == "t":
            found.append(stats.t.logpdf(y, params[f"df{c}"], eta, params[f"sigma{c}"]))
        else:
            found.append(stats.poisson.logpmf(y, np.exp(eta)))
    return np.array(found)


def enumerated(params, rows, family="gaussian", k=2):
    """One cluster's log joint density with b on the grid, summed over every labelling."""
    logh, n = log_densities(params, rows, family, k), len(rows)
    alpha, terms = np.exp([params[f"dirichlet{c}.Intercept"] for c in range(1, k + 1)]), []
    for labels in itertools.product(range(k), repeat=n):
        counts = np.bincount(labels, minlength=k)
        prior = (special.gammaln(alpha + counts) - special.gammaln(alpha)).sum()
        prior -= special.gammaln(alpha.sum() + n) - special.gammaln(alpha.sum())
        terms.append(prior + logh[list(labels), :, np.arange(n)].sum(axis=0))
    return special.logsumexp(terms, axis=0) + LOG_PRIOR


def by_enumeration(params, data, *options):
    return sum(
        special.logsumexp(enumerated(params, rows, *options)) for _, rows in data.groupby("g")
    )


def latent(data, **options):
    options = {"groups": "g", "n_components": 2, "random_intercept": True, **options}
    return LatentMixture.from_formula("y ~ x", data, **options)


@pytest.fixture(scope="module")
def panel():
    return shifted()


@pytest.fixture(scope="module")
def fitted(panel):
    return latent(panel).fit()


@pytest.fixture(scope="module")
def counts():
    data = shifted(family="poisson", m=50, n=5, scale=(0.4, 0.7))
    return data, latent(data, family="poisson", random_intercept="by_component").fit(n_starts=1)


def random_params(model, rng):
    ranges = {"sigma_g": (0.05, 2.0), "sigma": (0.04, 1.0), "df": (2, 9), "dirichlet": (-4, 2)}

    def draw(name):
        return rng.uniform(*next((r for key, r in ranges.items() if name.startswith(key)), (-1, 2)))

    return pd.Series({name: draw(name) for name in model.param_names})


@given(
    seed=st.integers(0, 10_000),
    family=st.sampled_from(["gaussian", "poisson", "t"]),
    kind=st.sampled_from([True, "by_component"]),
    k=st.integers(2, 3),
)
def test_likelihood_is_that_of_enumeration_with_dense_quadrature(seed, family, kind, k):
    data = shifted(seed, m=7, n=3, family="poisson" if family == "poisson" else "gaussian")
    model = latent(data, family=family, random_intercept=kind, n_components=k)
    params = random_params(model, np.random.default_rng(seed))
    params[params.index.str.startswith("sigma_group")] += 0.5  # keeps the peaks on the dense grid
    value, error = model.loglike(params, return_mcse=True)
    peaks = [enumerated(params, rows, family, k) for _, rows in data.groupby("g")]
    assert error < 2e-3
    if max(max(peak[0], peak[-1]) - peak.max() for peak in peaks) < -15:
        assert value == pytest.approx(special.logsumexp(peaks, axis=1).sum(), abs=2e-4)
    else:  # the data overrule the prior, and the grid ends too soon
        assert value > special.logsumexp(peaks, axis=1).sum() - 2e-4


def test_a_posterior_with_two_narrow_modes_far_apart():
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(8), 5)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=40), "y": rng.normal(g / 4, 0.03)})
    values = [0, 0, 0.03, 2, 0, 0.04, 1, -3, -3]
    params = pd.Series(values, latent(data).param_names, dtype=float)
    joint = enumerated(params, data[data.g == 4])
    assert abs(joint[B < 0].max() - joint[B > 0].max()) < 3 < joint.max() - joint[3000]
    assert latent(data).loglike(params) == pytest.approx(by_enumeration(params, data), abs=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("kind", [True, "by_component"])
@pytest.mark.parametrize("cls", [LatentMixture, GlobalMixture])
def test_score_and_hessian_are_the_likelihoods_derivatives(cls, kind, family):
    data = shifted(3, m=12, n=4, family=family)
    options = {"groups": "g", "n_components": 2, "family": family, "random_intercept": kind}
    model = cls.from_formula("y ~ x", data, common="~ w", **options)
    params = random_params(model, np.random.default_rng(5)).clip(lower=0.3).to_numpy()
    direction = np.random.default_rng(6).normal(size=len(params)) * 3e-4
    up, down = model.loglike(params + direction), model.loglike(params - direction)
    assert model.score(params) @ direction == pytest.approx((up - down) / 2, rel=1e-3)
    change = (model.score(params + direction) - model.score(params - direction)) / 2
    np.testing.assert_allclose(model.hessian(params) @ direction, change, rtol=5e-3, atol=6e-6)


def test_a_mixture_of_mixed_models_has_the_closed_form(panel):
    options = {"groups": "g", "n_components": 2, "random_intercept": "by_component"}
    model = GlobalMixture.from_formula("y ~ x", panel, **options)
    p, total = random_params(model, np.random.default_rng(0)), 0.0
    log_pi = special.log_softmax([0, p["concomitant2.Intercept"]])
    for _, rows in panel.groupby("g"):
        laws = (
            stats.multivariate_normal(
                p[f"comp{c}.Intercept"] + p[f"comp{c}.x"] * rows.x,
                p[f"sigma{c}"] ** 2 * np.eye(6) + p[f"sigma_group{c}"] ** 2,
            )
            for c in (1, 2)
        )
        total += special.logsumexp(log_pi + [law.logpdf(rows.y) for law in laws])
    assert model.loglike(p, return_mcse=True) == (pytest.approx(total, rel=1e-11), 0.0)


@pytest.mark.parametrize("cls", [LatentMixture, GlobalMixture])
def test_one_component_is_mixedlm(cls, sacramento):
    formula = "np.log(price) ~ np.log(sqft) + beds"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = smf.mixedlm(formula, sacramento, groups="zip").fit(reml=False, gtol=1e-9)
    options = {"groups": "zip", "n_components": 1, "random_intercept": True}
    ours = cls.from_formula(formula, sacramento, **options).fit()
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-6)
    spreads = np.sqrt([theirs.scale, theirs.cov_re.iloc[0, 0]])
    np.testing.assert_allclose(ours.params, [*theirs.fe_params, *spreads], atol=1e-6)
    effects = pd.Series({g: value.iloc[0] for g, value in theirs.random_effects.items()})
    np.testing.assert_allclose(ours.random_effects, effects[ours.random_effects.index], atol=1e-6)


def peer(name):
    entry = next(
        e for e in json.loads((SHARED / "peers/models.json").read_text()) if e["id"] == name
    )
    return entry, pd.read_csv(SHARED / "peers" / entry["data"])


@needs_shared
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_one_component_is_glmer(family):
    entry, data = peer(f"glmer_{family}")
    options = {"groups": entry["groups"], "family": family}
    alone = RandomIntercept.from_formula(entry["formula"], data, **options).fit()
    options |= {"n_components": 1, "random_intercept": True}
    mixture = LatentMixture.from_formula(entry["formula"], data, **options).fit()
    for fit in (alone, mixture):
        names = fit.params.index.str.removeprefix("comp1.")
        assert fit.llf == pytest.approx(entry["llf"], abs=1e-5)
        np.testing.assert_allclose(fit.params, pd.Series(entry["coef"])[names], atol=1e-3)
        np.testing.assert_allclose(fit.bse, pd.Series(entry["se_observed"])[names], rtol=0.01)


@needs_shared
def test_flexmixs_mixture_of_mixed_models_is_reached():
    (best, data), local = peer("flexmix_lmer_sleepstudy"), peer("flexmix_lmm_sleepstudy")[0]
    options = {"groups": "subject", "n_components": 2, "random_intercept": "by_component"}
    model = GlobalMixture.from_formula(best["formula"], data, **options)
    ours = {f"comp{c}.{n}": f"{n}{c}" for c in (1, 2) for n in ("sigma", "sigma_group")}
    params = pd.Series(local["coef"]).rename(ours | {"logit2": "concomitant2.Intercept"})
    assert model.loglike(params) == pytest.approx(local["llf"], abs=1e-5)
    assert model.fit().llf > best["llf"] - 1e-5


def reference():
    path = SHARED / "intercept.json"
    return json.loads(path.read_text()) if path.exists() else {"absent": None}


@needs_shared
@pytest.mark.parametrize("name", reference())
def test_reference_likelihoods_and_maxima(name):
    entry = reference()[name]
    options = {key: entry[key] for key in ("groups", "n_components")}
    data = shared_data(entry["data"])
    model = LatentMixture.from_formula(entry["formula"], data, random_intercept=True, **options)
    assert model.loglike(entry["params"]) == pytest.approx(entry["llf"], abs=0.002)
    if len(data) < 2000:
        assert model.fit().llf > entry["llf"] - 0.002


def test_the_truth_is_recovered_and_bic_finds_k(panel, fitted):
    truth = [0.3, -0.5, 0.4, 2, 0.8, 0.2, 0.8, np.log(0.8), np.log(1.2)]
    assert list(fitted.params.index[6:8]) == ["sigma_group", "dirichlet1.Intercept"]
    assert (np.abs(fitted.params - truth) < 3 * fitted.bse).all()
    assert fitted.llf == pytest.approx(by_enumeration(fitted.params, panel), abs=1e-3)
    assert np.corrcoef(fitted.random_effects, panel.groupby("g").b.first())[0, 1] > 0.95
    chosen = latent(panel, n_components=[1, 2, 3]).fit()
    assert chosen.n_components == 2 and chosen.selection["llf"].is_monotonic_increasing
    assert "Random intercept" in str(chosen.summary())


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_predictions_average_over_the_joint_posterior(family, panel, fitted, counts):
    """A new row's density is the ratio of the cluster's likelihoods with it and without."""
    data, fit = (panel, fitted) if family == "gaussian" else counts
    values = [-1.0, 0.7, 3.1] if family == "gaussian" else [0, 3, 25]
    new = pd.DataFrame({"x": [0.5, 2.5, 1.0], "g": [3, 7, -1]})
    slim = lmmformula.load(saved(fit, remove_data=True))
    for (_, row), found in zip(
        new.iterrows(), slim.predict_density(values, new).to_numpy(), strict=True
    ):
        rows = data[data.g == row.g]
        before = special.logsumexp(enumerated(fit.params, rows, family))
        more = (pd.concat([rows, row.to_frame().T.assign(y=y)]) for y in values)
        after = [special.logsumexp(enumerated(fit.params, each, family)) for each in more]
        np.testing.assert_allclose(found, np.exp(after - before), rtol=3e-3, atol=1e-7)
    levels = np.diag(fit.predict_cdf(fit.predict_quantile(0.9, new)[0.9], new))
    assert (levels >= 0.9 - 1e-9).all() and (family == "poisson" or np.allclose(levels, 0.9))


def saved(fit, **options):
    fit.save(file := io.BytesIO(), **options)
    return file.getvalue()


def test_a_new_row_that_says_more_than_its_group_gets_closer_nodes():
    data = shifted(family="poisson", m=30, n=2).assign(size=1.0)
    options = {"groups": "g", "family": "poisson", "exposure": "size"}
    fit = RandomIntercept.from_formula("y ~ x", data, **options).fit()
    params, rows = fit.params.add_prefix("comp1."), data[data.g == 0]
    params["sigma_group"] = fit.params["sigma_group"]
    known = special.softmax(log_densities(params, rows, "poisson", 1)[0].sum(axis=1) + LOG_PRIOR)
    mean = 500 * np.exp(params["comp1.Intercept"] + params["sigma_group"] * B)
    values = np.round(known @ mean * np.linspace(0.8, 1.2, 9))
    found = fit.predict_density(values, {"x": [0.0, 0.0], "g": [0, -1], "size": [500.0, 500.0]})
    exact = np.array([known, np.exp(LOG_PRIOR)]) @ stats.poisson.pmf(values, mean[:, None])
    np.testing.assert_allclose(found, exact, rtol=3e-3)


def test_posterior_weights_effects_and_their_intervals(panel, fitted):
    rows = panel[panel.g == 5]
    logh, pi = (
        log_densities(fitted.params, rows, "gaussian", 2)[:, ::6],
        np.arange(0.5, 1000) / 1000,
    )
    law = stats.beta(*fitted.alpha.iloc[0])
    first = law.ppf(pi)  # equally likely values of the first weight
    mixed = first[:, None, None] * np.exp(logh[0]) + (1 - first[:, None, None]) * np.exp(logh[1])
    joint = mixed.prod(axis=2) * np.exp(LOG_PRIOR[::6])
    joint /= joint.sum()
    assert fitted.posterior_pi.loc[5, "comp1"] == pytest.approx(joint.sum(axis=1) @ first, abs=1e-3)
    effect = fitted.params["sigma_group"] * joint.sum(axis=0) @ B[::6]
    assert fitted.random_effects[5] == pytest.approx(effect, abs=1e-4)
    ends = np.interp([0.1, 0.9], joint.sum(axis=1).cumsum(), first)
    np.testing.assert_allclose(
        fitted.posterior_pi_interval(0.2).loc[5][:, "comp1"], ends, atol=5e-3
    )


def test_by_component_gives_each_its_own_multiplier(counts):
    _, fit = counts
    own = fit.params[["sigma_group1", "sigma_group2"]]
    assert (np.abs(own - [0.4, 0.7]) < 3 * fit.bse[own.index]).all()
    effects = fit.random_effects
    np.testing.assert_allclose(effects["comp1"] / own.iloc[0], effects["comp2"] / own.iloc[1])
    x = counts[0].x.to_numpy()
    for c in (1, 2):
        p = fit.params
        mean = np.exp(p[f"comp{c}.Intercept"] + p[f"comp{c}.x"] * x + own.iloc[c - 1] ** 2 / 2)
        np.testing.assert_allclose(fit.predict(marginal=True, component=c), mean, rtol=1e-8)


def test_apply_simulation_the_bootstrap_and_plots(panel, fitted):
    part = fitted.apply(panel[panel.g >= 30])
    np.testing.assert_allclose(part.random_effects, fitted.random_effects.loc[30:], atol=1e-5)
    draws = pd.concat([fitted.simulate(seed).groupby(panel.g).mean() for seed in range(20)])
    assert draws.std() == pytest.approx(panel.groupby("g").y.mean().std(), rel=0.15)
    assert abs(fitted.resid_quantile.mean()) < 0.1
    for kind in ("cluster", "parametric"):
        boot = fitted.bootstrap(12, kind, n_jobs=1)
        assert boot.n_failed == 0 and (boot.bse / fitted.bse).between(0.4, 2.2).all()
    assert len(fitted.plot_density([0, 1]).axes) == 2
    again = lmmformula.load(saved(fitted))
    assert str(again.summary()) == str(fitted.summary())
    assert again.model.loglike(again.params) == pytest.approx(fitted.llf, abs=1e-4)


def test_cross_validation_scores_with_the_intercept(panel):
    fit = latent(panel[panel.g < 30], n_components=[1, 2]).fit(criterion="cv", n_starts=1)
    cv = fit.selection["cv"]
    assert fit.n_components == 2 and cv[1] < cv[2] < fit.log_score().mean() < cv[2] + 0.5


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_multiplier_at_zero_is_a_reported_boundary(family):
    data = shifted(2, m=30, family=family, scale=(0, 0), alpha=(50, 50))
    data["g"] = data.y.rank(method="first").astype(int) % 30  # clusters more alike than by chance
    with pytest.warns(BoundaryWarning) as caught:
        fit = latent(data, family=family).fit(n_starts=1)
    assert any("Estimated at 0" in str(warning.message) for warning in caught)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)
        plain = latent(data, family=family, random_intercept=False).fit()
    assert fit.params["sigma_group"] == 0 and np.isnan(fit.bse["sigma_group"])
    assert fit.boundary == plain.boundary and fit.llf == pytest.approx(plain.llf, abs=1e-4)
    np.testing.assert_allclose(fit.bse.iloc[:4], plain.bse.iloc[:4], rtol=0.01)
    np.testing.assert_allclose(
        fit.get_prediction(uncertainty="parameters").se_mean,
        plain.get_prediction(uncertainty="parameters").se_mean,
        rtol=0.02,
    )
    assert fit.model.loglike(fit.params) == pytest.approx(fit.llf, abs=1e-4)
    assert (fit.random_effects == 0).all()
    assert np.isnan(np.diag(fit.model.hessian(fit.params))).sum() == 1


def test_the_zero_limit_is_the_mixture_of_mixed_models():
    data = shifted(alpha=(1e-3, 1e-3), m=40)
    with pytest.warns(BoundaryWarning, match="goes to zero"):
        fit = latent(data).fit()
    options = {"groups": "g", "n_components": 2, "random_intercept": True}
    limit = GlobalMixture.from_formula("y ~ x", data, **options).fit()
    assert fit.llf == pytest.approx(limit.llf, abs=1e-5)
    new = {"x": [0.0, 1.0], "g": [0, 99]}
    np.testing.assert_allclose(fit.predict_cdf(1.0, new), limit.predict_cdf(1.0, new), atol=1e-4)
    assert fit.posterior_pi_interval().isin([0, 1]).all(axis=None)


def test_a_gamma_mixture_with_a_prior_and_cluster_covariates():
    fit = latent(shifted(family="gamma", m=40), family="gamma", dirichlet="~ w").fit(
        prior="weak", n_starts=1
    )
    truth = pd.Series({"comp1.x": -0.5, "comp2.x": 0.8, "sigma_group": 0.8, "dispersion1": 0.1})
    assert (np.abs(fit.params[truth.index] - truth) < 3 * fit.bse[truth.index]).all()


def test_the_largest_k_suggests_the_intercept(panel):
    fit = latent(panel, random_intercept=False, n_components=[1, 2]).fit()
    assert any("random_intercept=True" in note for note in fit.notes)
    assert not hasattr(fit, "random_effects")


def test_bad_requests_say_what_to_do(panel, fitted):
    with pytest.raises(ValueError, match="False, True or 'by_component'"):
        latent(panel, random_intercept="yes")
    with pytest.raises(ValueError, match="random_intercept needs groups="):
        GlobalMixture.from_formula("y ~ x", panel, random_intercept=True)
    with pytest.raises(ValueError, match="log link"):
        latent(panel.assign(y=np.exp(panel.y)), family=lmmformula.families.Gamma("inverse"))
    with pytest.raises(ValueError, match="no random intercept"):
        latent(panel).fit("mcem-classic")
    with pytest.raises(ValueError, match=r"sigma_group.*must not be negative"):
        latent(panel).loglike(fitted.params.where(fitted.params.index != "sigma_group", -1))


@pytest.mark.parametrize("spread", [3.0, 9.0])
def test_effects_of_a_logit_with_a_wide_intercept_and_their_errors(spread):
    rng, g = np.random.default_rng(4), np.repeat(np.arange(150), 6)
    x = rng.normal(size=900)
    data = {"y": 1 + x + spread * rng.normal(size=150)[g] > rng.logistic(size=900), "x": x, "g": g}
    fit = RandomIntercept.from_formula("y ~ x", data, groups="g", family="binomial").fit()

    def probabilities(p):
        return special.expit(p["Intercept"] + p["x"] * x[:, None] + p["sigma_group"] * B[::5])

    def effect(p):
        each = probabilities(p)
        return p["x"] * (each * (1 - each)).mean(axis=0) @ (5 * np.exp(LOG_PRIOR[::5]))

    exact, found = fit.delta_method(effect).summary_frame().iloc[0], fit.get_margeff()
    np.testing.assert_allclose(
        [found.margeff["x"], found.margeff_se["x"]], exact.iloc[:2], rtol=1e-4
    )
    mean = probabilities(fit.params) @ (5 * np.exp(LOG_PRIOR[::5]))
    np.testing.assert_allclose(fit.predict(marginal=True), mean, atol=1e-9)


@pytest.mark.parametrize(("size", "slope"), [(6, 0.15), (50, 0.8)])
def test_another_components_mean_for_a_known_group_is_right(size, slope):
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(10), size)
    x, u = rng.normal(size=len(g)), 0.5 * rng.normal(size=10)
    y = rng.poisson(np.exp(2 + np.where(g % 2, slope, -slope) * x + u[g]))
    options = {"groups": "g", "family": "poisson", "n_components": 2, "random_intercept": True}
    fit = GlobalMixture.from_formula("y ~ x", {"y": y, "x": x, "g": g}, **options).fit()
    z = np.linspace(-12, 12, 4801)
    level = fit.params["comp2.Intercept"] + fit.params["sigma_group"] * z
    logs = stats.poisson.logpmf(y[:, None], np.exp(level + fit.params["comp2.x"] * x[:, None]))
    exact = special.softmax(logs.reshape(10, size, -1).sum(axis=1) - z**2 / 2, 1) @ np.exp(level)
    found = fit.predict({"g": range(10), "x": np.zeros(10)}, component=2).to_numpy()
    np.testing.assert_allclose(found, exact, rtol=1e-3)


def test_so_it_is_where_a_small_alpha_all_but_rules_the_component_out():
    rng, (g, x) = np.random.default_rng(1), np.divmod(np.arange(80), 8)
    x = (x - 3.5) / 2
    y = (
        np.where(g % 2, 3 + 0.1 * x, -0.1 * x)
        + 0.6 * rng.normal(size=10)[g]
        + 0.3 * rng.normal(size=80)
    )
    y[0] += 3  # one cluster mixes, so the maximum is at no limit of alpha
    model = LatentMixture.from_formula("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, n_components=2)
    alpha, b = np.exp([-8.0, -8.0]), np.linspace(-6, 6, 2401)
    with pytest.warns((ConvergenceWarning, BoundaryWarning)):
        fit = model.fit(start_params=[0, -0.1, 0.3, 3, 0.1, 0.3, 0.6, *np.log(alpha)], maxiter=0)
    labels = np.indices([2] * 8).reshape(8, -1).T
    counts = labels.sum(axis=1)
    prior = special.betaln(alpha[0] + 8 - counts, alpha[1] + counts) + np.log(alpha[1] + counts)
    errors = y.reshape(10, 1, 8) - np.where(labels, 3 + 0.1 * x[:8], -0.1 * x[:8])
    squares = (errors**2).sum(-1)[..., None] - 2 * errors.sum(-1)[..., None] * b + 8 * b**2
    logs = special.logsumexp(prior[:, None] - squares / 0.18, axis=1) - b**2 / 0.72
    found = fit.predict({"g": range(10), "x": np.zeros(10)}, component=2)
    assert fit.boundary is None
    np.testing.assert_allclose(found, 3 + special.softmax(logs, axis=1) @ b, atol=2e-3)
