"""Point masses, listed components and common shapes, against R and SciPy."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import LABELS, SHARED, needs_shared, simulated
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import lmmformula
from lmmformula import (
    BoundaryWarning,
    Component,
    DataWarning,
    GlobalMixture,
    LatentMixture,
    LocalMixture,
    RandomIntercept,
    compare,
    families,
)
from lmmformula.families import Censored, Truncated

GM, LM = GlobalMixture.from_formula, LatentMixture.from_formula


NEW = ["zip", "hurdle", "two-part", "terms", "families", "common shape", "ologit"]
ALSO = ["mass inside", "zero-inflated tobit", "oprobit"]


def peer_of(name):
    entries = json.loads((SHARED / "peers" / "models.json").read_text("utf-8"))
    peer = next(entry for entry in entries if entry["id"] == name)
    return peer, pd.read_csv(SHARED / "peers" / peer["data"])


PEERS = {
    "zip": {"family": "poisson", "inflate": 0},
    "zip_constant": {"family": "poisson", "inflate": 0},
    "hurdle_poisson": {"family": Truncated("poisson", lower=0), "inflate": 0},
    "hurdle_negbin": {"family": Truncated("negbin", lower=0), "inflate": 0},
    "ordered_logit": {"family": "ologit"},
    "flexmix_ziglm_dmft": {"family": "poisson", "inflate": 0},
    "flexmix_nested_biochemists": {
        "family": "poisson",
        "common": "~ ment",
        "components": [Component("~ female + kid5"), Component("~ married")],
        "n_components": 2,
    },
}


@needs_shared
@pytest.mark.parametrize("name", PEERS)
def test_r_gives_the_same_likelihood_and_errors(name):
    peer, data = peer_of(name)
    options = {"n_components": 1, "concomitant": peer.get("zero_formula", "~ 1")} | PEERS[name]
    fit = GM(peer["formula"], data, **options).fit()
    assert fit.converged and fit.llf == pytest.approx(peer["llf"], abs=1e-3)
    assert fit.log_score(data).sum() == pytest.approx(fit.llf) and fit.n_params == len(peer["coef"])
    for label, value in peer["coef"].items():
        if label == "log_theta":
            estimate = -np.log(fit.params["dispersion2"])
            error = fit.bse["dispersion2"] / fit.params["dispersion2"]
        else:
            ours = label.replace("count_", "comp2.").replace("zero_", "concomitant2.")
            ours = ours.replace("logit2", "concomitant2.Intercept")
            ours = ours if "." in ours else f"comp1.{ours}"
            sign = -1 if name.startswith("zip") and label.startswith("zero") else 1
            estimate, error = sign * fit.params[ours], fit.bse[ours]
        assert error == pytest.approx(peer["se_observed"][label], rel=0.01)
        assert estimate == pytest.approx(value, abs=0.02 * error)


@needs_shared
def test_flexmix_coefficient_of_two_components_is_nested():
    """Ours are each component's own, so flexmix's model is ours with two of them equal."""
    peer, data = peer_of("flexmix_nested_betablocker")
    listed = [Component(formula) for formula in peer["component_formulas"]]
    model = GM(peer["formula"], data, groups="center", family="binomial", components=listed)
    b = peer["coef"]
    vector = [b["comp1.Intercept"], b["comp12.treated"], b["comp2.Intercept"], b["comp12.treated"]]
    vector += [b["comp3.Intercept"], b["logit2"], b["logit3"]]
    assert model.loglike(vector) == pytest.approx(peer["llf"], abs=1e-3)
    llfs = [model.fit(rng=seed).llf for seed in range(3)]
    assert min(llfs) > peer["llf"] and np.ptp(llfs) < 1e-3


@pytest.mark.parametrize("kind", NEW + ALSO)
def test_recovery_derivatives_total_probability_and_quantiles(kind):
    data, options, truth = simulated(kind, m=80)
    fit = LM(data=data, groups="g", **options).fit()
    assert fit.converged and fit.n_components == 2
    gaps = (fit.params[list(truth)] - pd.Series(truth)) / fit.bse[list(truth)]
    assert (gaps.abs() < 3.5).all()
    point = fit.params.to_numpy() + 0.01
    numerical = approx_fprime(point, fit.model.loglike, centered=True)
    assert_allclose(fit.model.score(point), numerical, rtol=1e-4, atol=1e-4)
    row, levels = data[:1], np.array([0.02, 0.2, 0.4, 0.6, 0.9])
    if fit.model.family.discrete:
        grid = np.arange(200.0)
        mass = fit.predict_density(grid, row).iloc[0].to_numpy()
        total, mean = mass.sum(), mass @ grid
        assert_allclose(fit.predict_cdf(grid, row).iloc[0], mass.cumsum(), atol=1e-10)
        assert_allclose(fit.predict_survival(grid, row).iloc[0], 1 - mass.cumsum(), atol=1e-10)
    else:
        grid = np.r_[np.linspace(-8, 8, 8000), np.linspace(8.001, 200, 8000)]
        density = fit.predict_density(grid, row).iloc[0].to_numpy()
        total, mean = (integrate.trapezoid(density * grid**p, grid) for p in (0, 1))
        if (value := options.get("inflate")) is not None:
            share = fit.predict_density(value, row).iloc[0, 0]
            assert share == pytest.approx(fit.posterior_pi.iloc[0, 0])
            total, mean = total + share, mean + share * value
    assert total == pytest.approx(1, abs=1e-5)
    assert fit.predict(row).iloc[0] == pytest.approx(mean, abs=1e-4)
    found = fit.predict_quantile(levels, row).iloc[0].to_numpy()
    assert (fit.predict_cdf(found, row).iloc[0] >= levels - 1e-9).all()
    assert (fit.predict_cdf(found - 1e-6, row).iloc[0] < levels).all()
    assert stats.kstest(fit.resid_quantile, "norm").pvalue > 0.01


@pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")
@pytest.mark.parametrize("kind", [*NEW, "censored", "truncated", "interval"])
def test_every_kind_works_with_everything(kind):
    from matplotlib import pyplot

    data, options, _ = simulated(kind, m=30, n=8, spread=0.15)
    asked = options | ({} if "components" in options else {"n_components": [1, 2]})
    fit = LM(data=data, groups="g", **asked).fit(cov_type="robust", n_starts=2)
    k = 2 + ("inflate" in options)
    assert fit.n_components == 2 == fit.model.n_components and fit.candidates[2] is fit
    assert list(fit.selection.index) == list(fit.candidates) and fit.selection.index[-1] == 2
    assert fit.posterior_pi.shape == (30, k) and fit.coef.shape[1] == k
    assert fit.bse.notna().iloc[:-k].all() and "Component 2" in str(fit.summary())
    shares, means = fit.component_shares()["estimate"], fit.component_means()
    assert shares @ means["estimate"] == pytest.approx(fit.predict(marginal=True).mean())
    assert (means["lower"] <= means["upper"]).all()
    up, down = (fit.predict(data.assign(x=data.x + h), marginal=True) for h in (1e-4, -1e-4))
    assert fit.get_margeff().margeff["x"] == pytest.approx((up - down).mean() / 2e-4, rel=1e-4)
    frame = fit.get_prediction(data[:5], uncertainty="parameters").summary_frame()
    assert frame["mean"].between(frame["mean_ci_lower"], frame["mean_ci_upper"]).all()
    assert fit.apply(data).llf == pytest.approx(fit.llf)
    assert abs(fit.resid_quantile.mean()) < 0.2 and fit.resid.notna().all()
    for conditional in (False, True):
        drawn = fit.simulate(0, conditional=conditional)
        drawn = drawn.cat.codes if kind == "ologit" else drawn
        assert stats.ks_2samp(drawn, fit.model.endog, method="asymp").statistic < 0.2
    for how in ("cluster", "parametric"):
        draws = fit.bootstrap(3, how, n_jobs=1).params.filter(like=".x")
        assert (
            (draws.median() - fit.params).dropna().abs() < 4 * fit.bse[draws.columns].max()
        ).all()
    for figure in (
        fit.plot_density(0),
        fit.plot_components("x"),
        fit.plot_coef(),
        fit.plot_diagnostics(),
    ):
        assert figure.axes[0].has_data()
    pyplot.close("all")
    for remove_data in (False, True):
        fit.save(file := io.BytesIO(), remove_data=remove_data)
        again = lmmformula.load(file)
        assert str(again.summary()) == str(fit.summary())
        assert_allclose(again.log_score(data), fit.log_score(data))

    data["n"] = 1 + data.g % 2
    rows = data.loc[data.index.repeat(data.n)]
    by_frequency = LM(data=data, groups="g", freq_weights="n", **options)
    assert by_frequency.loglike(fit.params) == pytest.approx(
        LM(data=rows, groups="g", **options).loglike(fit.params)
    )
    twice = pd.concat([data, data[data.n == 2].assign(g=lambda d: d.g + 100)])
    weighted = LM(data=data, groups="g", sampling_weights="n", **options).fit(n_starts=1)
    assert weighted.llf == pytest.approx(
        LM(data=twice, groups="g", **options).loglike(weighted.params)
    )
    mode = fit.model.fit(prior="weak", n_starts=1)
    assert fit.llf - 4 < mode.llf <= fit.llf + 1e-6 and mode.bse.notna().all()
    data, llf = data[data.g < 8], fit.apply(data[data.g < 8]).llf
    for intercept, count in ((True, 1), ("by_component", 2)):
        shifted = LM(data=data, groups="g", random_intercept=intercept, **options).fit(n_starts=1)
        assert shifted.llf > llf and shifted.n_params == fit.n_params + count
        assert np.isfinite(shifted.log_score()).all() and len(shifted.random_effects) == 8


@pytest.mark.parametrize("family", ["gaussian", "lognormal"])
def test_a_two_part_model_is_a_logit_and_a_regression(family):
    import statsmodels.formula.api as smf

    data = simulated("two-part")[0].assign(any=lambda d: 1 * (d.y > 0))
    fit = GM("y ~ x", data, family=family, inflate=0, concomitant="~ z", n_components=1).fit()
    logit, positive = smf.logit("any ~ z", data).fit(disp=False), data[data.y > 0]
    ols = smf.ols("y ~ x" if family == "gaussian" else "np.log(y) ~ x", positive).fit()
    jacobian = np.log(positive.y).sum() * (family == "lognormal")
    assert fit.llf == pytest.approx(logit.llf + ols.llf - jacobian, abs=1e-5)
    assert_allclose(
        fit.params, [*ols.params, np.sqrt(ols.ssr / ols.nobs), *logit.params], atol=2e-3
    )
    assert_allclose(fit.bse[-2:], logit.bse, rtol=1e-3)
    assert (
        fit.coef["comp1"].isna().all() and fit.predict_density(0.0, component=1).eq(1).all().all()
    )
    for q in (0.1, 0.8):
        up, down = (fit.predict_quantile(q, data.assign(z=data.z + h)) for h in (1e-5, -1e-5))
        effect = fit.get_margeff(quantile=q).margeff["z"]
        assert effect == pytest.approx((up - down).to_numpy().mean() / 2e-5, rel=1e-3, abs=1e-9)


def test_likelihood_and_robust_errors_of_all_the_options_at_once():
    data = simulated("mass inside")[0].eval("y = y + 0.5 * z * (y != 1.5)")
    data["w"] = np.random.default_rng(1).normal(size=len(data))
    listed = [Component("~ w"), Component()]
    model = GM("y ~ x", data, common="~ z", inflate=1.5, components=listed, common_shape=True)

    def by_row(p):
        pi = special.softmax([0, p[7], p[8]])
        first = stats.norm.pdf(data.y, p[0] + p[1] * data.x + p[2] * data.w + p[5] * data.z, p[6])
        second = stats.norm.pdf(data.y, p[3] + p[4] * data.x + p[5] * data.z, p[6])
        return np.log(np.where(data.y == 1.5, pi[0], pi[1] * first + pi[2] * second))

    fit = model.fit(cov_type="robust")
    assert model.param_names[5:7] == ["common.z", "sigma"]
    assert_allclose(fit.log_score(), by_row(p := fit.params.to_numpy()))
    bread = np.linalg.inv(approx_hess(p, lambda p: by_row(p).sum()))
    scores, n = approx_fprime(p, by_row, centered=True), len(data)
    assert fit.llf == pytest.approx(by_row(p).sum()) and np.abs(scores.sum(axis=0)).max() < 0.05
    assert_allclose(fit.bse**2, np.diag(bread @ scores.T @ scores @ bread) * n / (n - 1), rtol=2e-3)
    columns = {"exog_common": data[["z"]], "components": [Component(data[["w"]]), Component()]}
    x = data[["x"]].assign(const=1.0)
    by_arrays = GlobalMixture(data.y, x, inflate=1.5, common_shape=True, **columns).fit()
    assert by_arrays.llf == pytest.approx(fit.llf, abs=1e-5)


def test_a_random_intercept_leaves_the_mass_alone():
    data = simulated("zip", m=20, spread=0.4)[0]
    options = {"family": "poisson", "inflate": 0, "n_components": 1}
    fit = LM("y ~ x", data, groups="g", random_intercept="by_component", **options).fit()
    a, slope, sd, *gamma = fit.params
    assert list(fit.params.index[:3]) == ["comp2.Intercept", "comp2.x", "sigma_group2"]
    b, (pi, weights) = (
        np.linspace(-7, 7, 400),
        special.roots_sh_jacobi(20, np.exp(gamma).sum() - 1, np.exp(gamma[0])),
    )
    llf = 0.0
    for _, rows in data.groupby("g"):
        y, eta = rows.y.to_numpy(), a + slope * rows.x.to_numpy() + sd * b[:, None]
        mixed = pi[:, None, None] * (y == 0) + (1 - pi[:, None, None]) * stats.poisson.pmf(
            y, np.exp(eta)
        )
        llf += np.log(
            weights @ mixed.prod(axis=2) @ stats.norm.pdf(b) * (b[1] - b[0]) / weights.sum()
        )
    assert fit.llf == pytest.approx(llf, abs=2e-3) and not fit.random_effects["comp1"].any()


@pytest.mark.parametrize(
    "kind", ["zip", "two-part", "zero-inflated tobit", "terms", "common shape"]
)
def test_the_compiled_search_ranks_by_the_likelihood(kind):
    data, options, _ = simulated(kind)
    fit = GM(data=data, **options).fit()
    assert fit.history.query("stage == 'mcem'")["llf"].max() == pytest.approx(fit.llf, abs=0.3)
    assert fit.history.query("stage == 'mcem'").index[0] == 20  # through NumPy it is 12


def test_listed_components_are_found_in_any_order_from_any_seed():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(40), 10)
    data = pd.DataFrame(rng.normal(size=(400, 3)), columns=list("abc")).assign(g=g)
    label = rng.integers(3, size=400)
    data["y"] = np.choose(label, [6 + 0.4 * data.a, 0.4 * data.b, 3 + 0.4 * data.c])
    data["y"] += 0.4 * rng.normal(size=400)
    for seed, order in enumerate(["abc", "cab", "bca", "cba"]):
        fit = GM("y ~ 1", data, components=[Component(f"~ {name}") for name in order]).fit(rng=seed)
        levels = [{"a": 6, "b": 0, "c": 3}[name] for name in order]
        assert_allclose(fit.coef.loc["Intercept"], levels, atol=0.15)
    assert_allclose(fit.bootstrap(4).params.filter(regex="comp.*Int").mean(), levels, atol=0.15)


def test_each_component_codes_its_own_terms():
    data = simulated("terms")[0].assign(kind=lambda d: np.where(d.g % 2, "a", "b"))
    listed = [Component("~ x + I(2 * z)"), Component("~ kind:x + z")]
    fit = GM("y ~ 1", data, components=listed).fit()
    alone = GM("y ~ kind:x + z", data, n_components=1).exog_names
    assert sorted(fit.coef["comp2"].dropna().index) == sorted(alone)
    assert_allclose(fit.predict(data[:3]), fit.fittedvalues[:3])


def test_a_row_outside_one_family_belongs_to_the_other():
    data = simulated("common shape")[0]
    fit = GM("y ~ x", data, components=[Component(), Component(family="lognormal")]).fit()
    p, pi = fit.params.to_numpy(), fit.prior_pi.iloc[0].to_numpy()
    first = stats.norm.pdf(data.y, p[0] + p[1] * data.x, p[2])
    second = stats.lognorm.pdf(data.y, p[5], scale=np.exp(p[3] + p[4] * data.x))
    assert (data.y < 0).any() and fit.llf == pytest.approx(np.log(pi @ [first, second]).sum())


@pytest.mark.parametrize(("kind", "family"), [("zip", "poisson"), ("two-part", "lognormal")])
def test_a_local_mixture_gives_each_cluster_its_own_mass(kind, family):
    data = simulated(kind, m=4, n=100)[0]
    data = data[(data.g > 0) | (data.y > 0)].drop(range(303, 400))  # no zeros; and too few rows
    options = {"family": family, "n_components": 1}
    fit = LocalMixture.from_formula("y ~ x", data, groups="g", inflate=0, **options).fit()
    for g, inflate in enumerate([None, 0, 0]):
        own = GM("y ~ x", data[data.g == g], inflate=inflate, **options).fit()
        assert fit.by_group.llf[g] == pytest.approx(own.llf, abs=1e-4)
        share = own.shares.iloc[0] * (inflate == 0)
        assert fit.params.weight[g, "comp1"] == pytest.approx(share, abs=1e-3)
    assert fit.by_group.fallback.tolist() == [False] * 3 + [True] and fit.n_components == 1
    fit.save(file := io.BytesIO())
    assert lmmformula.load(file).log_score(data).sum() == pytest.approx(fit.llf)


def test_a_local_mixture_can_share_its_shape():
    data = simulated("common shape", m=2, n=150)[0]
    local = LocalMixture.from_formula("y ~ x", data, groups="g", n_components=2, common_shape=True)
    each = [GM("y ~ x", d, n_components=2, common_shape=True).fit() for _, d in data.groupby("g")]
    fit = local.fit()
    assert fit.llf == pytest.approx(sum(r.llf for r in each), abs=1e-4) and fit.n_params == 12


def test_warnings_and_notes_name_the_option():
    data = simulated("two-part")[0]
    with pytest.warns(DataWarning, match="inflate=0"):
        plain = GM("y ~ x", data, n_components=1).fit()
    two_part = GM("y ~ x", data, n_components=1, inflate=0).fit()
    tobit = GM("y ~ x", data, n_components=1, family=Censored("gaussian", lower=0)).fit()
    with pytest.warns(DataWarning, match="differ in inflate"):
        compare({"plain": plain, "two-part": two_part})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(compare({"tobit": tobit, "two-part": two_part})) == 2
    assert ["No. Censored:", str((data.y == 0).sum())] in [
        r[2:] for r in tobit.summary().tables[0].data
    ]
    counts = GM("y ~ x", simulated("zip")[0], family="poisson", n_components=1).fit()
    assert any("inflate=0" in note for note in counts.notes)


def test_a_mass_that_the_data_do_not_need_is_a_boundary():
    data = pd.DataFrame({"y": np.random.default_rng(0).binomial(3, 0.4, 300)})
    with pytest.warns(BoundaryWarning, match="concomitant2"):
        fit = GM("y ~ 1", data, family="poisson", inflate=0, n_components=1).fit()
    assert fit.llf == pytest.approx(stats.poisson.logpmf(data.y, data.y.mean()).sum(), abs=1e-4)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (GM, {"inflate": True}, "inflate must be the number"),
        (GM, {"inflate": -7}, "never takes that value"),
        (GM, {"inflate": 0.5, "family": "poisson"}, "whole number"),
        (GM, {"inflate": 0, "groups": "g"}, "Use LatentMixture"),
        (GM, {"family": "gamma"}, "inflate=0"),
        (GM, {"family": Truncated("poisson", lower=0)}, "inflate=0"),
        (GM, {"components": 2}, "list of Component"),
        (GM, {"components": [Component(), Component()], "n_components": 3}, "fixes K"),
        (GM, {"components": [Component(), Component(family="poisson")]}, "all be continuous"),
        (GM, {"components": [Component(family=Censored("t", 0))]}, "to the model"),
        (GM, {"components": [Component("~ 0 + z")]}, "cannot remove"),
        (GM, {"components": [Component("~ z")], "common": "~ z"}, "among the common terms"),
        (GM, {"components": [Component("~ I(2 * x)")]}, "component 1.*collinear"),
        (GM, {"common_shape": True, "family": "poisson"}, "no shape"),
        (GM, {"common_shape": True, "components": [Component(), Component(family="t")]}, "differ"),
        (GM, {"formula": "text ~ x", "family": "ologit"}, "'text'.*no order"),
        (GM, {"formula": "z ~ x", "family": "ologit"}, "distinct values"),
        (RandomIntercept.from_formula, {"groups": "g", "inflate": 0}, "no mixing weights"),
        (LocalMixture.from_formula, {"groups": "g", "components": [Component()]}, "LatentMixture"),
        (LocalMixture.from_formula, {"groups": "g", "family": "ologit"}, "no cutpoint"),
    ],
)
def test_bad_options_are_refused(make, options, message):
    data = simulated("zip")[0].assign(text=lambda d: np.array(LABELS)[d.g % 4])
    with pytest.raises((ValueError, TypeError), match=message):
        make(data=data, **{"formula": "y ~ x"} | options)


def test_listed_components_take_their_number_from_numpy(data):
    model = GM("y ~ x", data, components=[Component(), Component("~ z")], n_components=np.int64(2))
    assert model.n_components == 2


def test_listed_components_code_a_bool_on_new_rows_as_at_the_fit(data):
    data = data.assign(flag=data.z > 0)
    listed = [Component("~ kind:flag"), Component("~ x")]
    fit = GM("y ~ 1", data, components=listed, engine="patsy").fit(n_starts=1)
    assert_allclose(fit.predict(data[:3]), fit.fittedvalues[:3])


@pytest.mark.parametrize("seed", range(6))
def test_at_any_parameters_quantiles_invert_the_cdf_and_the_likelihood_adds_up(seed):
    rng = np.random.default_rng(seed)
    data, options, _ = simulated(["mass inside", "hurdle", "oprobit"][seed % 3], m=5, seed=seed)
    model = GM(data=data, **options)
    names = pd.Series(model.param_names)
    vector = np.where(names.str.contains("sigma"), 1.0, rng.normal(0, 0.5, len(names)))
    vector[names.str.contains("cut")] = np.sort(vector[names.str.contains("cut")])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmmformula.LmmWarning)
        fit = model.fit(start_params=vector, maxiter=0, prior="weak")
    assert fit.log_score().sum() == pytest.approx(model.loglike(vector))
    levels = rng.random(20)
    found = fit.predict_quantile(levels, data[:1]).iloc[0].to_numpy()
    assert (fit.predict_cdf(found, data[:1]).iloc[0] >= levels - 1e-9).all()
    assert (fit.predict_cdf(found - 1e-6, data[:1]).iloc[0] < levels).all()


def test_a_hurdle_with_one_regression_needs_no_search():
    rng = np.random.default_rng(0)
    x = rng.normal(size=500)
    data = pd.DataFrame({"y": rng.poisson(np.exp(1 + 0.4 * x)) * (rng.random(500) < 0.6), "x": x})
    family = families.Truncated("poisson", lower=0)
    options = {"family": family, "inflate": 0, "concomitant": "~ x", "n_components": 1}
    fit = GlobalMixture.from_formula("y ~ x", data, **options).fit()
    design, positive = sm.add_constant(x), data["y"].to_numpy() > 0
    logit = sm.Logit(positive, design).fit(disp=0)
    counts = sm.TruncatedLFPoisson(data["y"][positive], design[positive]).fit(disp=0)
    assert fit.llf == pytest.approx(logit.llf + counts.llf, abs=1e-5)
    assert len(fit.starts) == 1 and not any("search" in note for note in fit.notes)
