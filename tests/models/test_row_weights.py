"""Survey weights that vary within groups: the pseudo-likelihood, and all that follows a fit."""

import io
import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, SHARED, dirichlet_grid, needs_shared, shared_data, with_slopes
from numpy.testing import assert_allclose
from scipy import special, stats

import lmmformula
from lmmformula import (
    DataWarning,
    GlobalMixture,
    LatentMixture,
    LocalMixture,
    RandomIntercept,
    families,
)
from lmmformula.inference import derivatives
from lmmformula.prediction.groups.blocks import Joint
from lmmformula.prediction.groups.joint import Draws
from lmmformula.prediction.predictor import MixturePredictor
from lmmformula.prediction.rows import Rows

pytestmark = pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")

MODELS = {
    "latent": (LatentMixture, {"n_components": 2}),
    "both": (LatentMixture, {"n_components": 2, "random_intercept": True}),
    "grouped": (GlobalMixture, {"n_components": 2, "random_intercept": True}),
    "intercept": (RandomIntercept, {}),
}


def survey(m=30, sizes=(6, 14), seed=0, sd=(0.5, 0.0), gap=3.0):
    """Simulated: low responses have smaller weights `wt`, and `first` is constant in a group."""
    data = with_slopes(m=m, sizes=sizes, seed=seed, sd=sd, gap=gap)
    noise = np.random.default_rng(seed).uniform(0.7, 1.3, len(data))
    first = 1.0 + data.g % 3
    return data.assign(
        first=first, wt=first * noise * np.where(data.y < 1, 10, 30), k=np.round(np.exp(data.y / 3))
    )


DATA = survey()
FEW = survey(m=6, sizes=(3, 7), seed=1)


def model(kind, data=DATA, **more):
    cls, options = MODELS[kind]
    return cls.from_formula(
        "y ~ x", data, groups="g", **{"sampling_weights": "wt"} | options | more
    )


@cache
def fitted(kind):
    return model(kind).fit()


def scaled(rows, scaling="effective"):
    """One group's w."""
    w = rows.wt.to_numpy()
    return w * (w.sum() / (w @ w) if scaling == "effective" else len(w) / w.sum())


def posterior(rows, params, kind="latent", scaling="effective", order=100):
    """One group's log-likelihood, pi (components x nodes), b, and their posterior (b x pi)."""
    k = len(params.filter(like=".x").filter(like="comp")) or 1
    if k == 1:
        lines = [(params["Intercept"], params["x"], params["sigma"])]
        pi, mass = np.ones((1, 1)), np.ones(1)
    else:
        names = "comp{}.Intercept", "comp{}.x", "sigma{}"
        lines = [[params[name.format(c + 1)] for name in names] for c in range(k)]
        if kind == "grouped":
            pi, mass = np.eye(k), special.softmax([0, *params.filter(like="concomitant")])
        else:
            pi, mass = dirichlet_grid(np.exp(params.filter(like="dirichlet").to_numpy()), order)
    u = np.linspace(-7, 7, 113) if "sigma_group" in params else np.zeros(1)
    b = u * params.get("sigma_group", 0.0)
    y, x = rows.y.to_numpy(), rows.x.to_numpy()
    h = np.stack([stats.norm.pdf(y - b[:, None], a + c * x, sd) for a, c, sd in lines], axis=-1)
    terms = scaled(rows, scaling) @ np.log(h @ pi + 1e-300) + np.log(mass)
    terms += special.log_softmax(-(u**2) / 2)[:, None]
    return special.logsumexp(terms), pi, b, special.softmax(terms)


def some_params(of):
    """Values for a model's parameters, by their names."""
    values = pd.Series(0.2, of.param_names)
    for name in values.index:
        number = int(next(filter(str.isdigit, name), 1))
        if name.startswith("sigma"):
            values[name] = 0.5 if "group" in name else 0.6 + 0.1 * number
        elif name.startswith("comp") and name.endswith("Intercept"):
            values[name] = 1.5 * (number - 1)
        elif name.startswith("dirichlet"):
            values[name] = -1.0 + 0.4 * number
    return values


@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("kind", ["latent", "grouped"])
def test_the_likelihood_against_dense_quadrature(kind, k, intercept):
    made = model(kind, FEW, n_components=k, random_intercept=intercept)
    params = some_params(made)
    truth = sum(rows.wt.mean() * posterior(rows, params, kind)[0] for _, rows in FEW.groupby("g"))
    found, error = made.loglike(params, return_mcse=True)
    unit = FEW.wt.mean()
    assert abs(found - truth) < error + 2e-5 * unit < 5e-3 * unit


def test_the_other_scaling_and_given_group_weights():
    made = model("latent", FEW, weight_scaling="size", group_weights="first")
    params = some_params(made)
    terms = [
        rows["first"].iloc[0] * posterior(rows, params, scaling="size")[0]
        for _, rows in FEW.groupby("g")
    ]
    assert made.loglike(params) == pytest.approx(sum(terms), abs=1e-4)
    assert made.loglike(params, "prior", 50_000) == pytest.approx(sum(terms), abs=0.15)
    arrays = LatentMixture(
        FEW.y,
        np.column_stack([np.ones(len(FEW)), FEW.x]),
        FEW.g,
        n_components=2,
        sampling_weights=FEW.wt,
        group_weights=FEW["first"],
        weight_scaling="size",
    )
    assert arrays.loglike(params.to_numpy()) == pytest.approx(sum(terms), abs=1e-4)


STRUCTURES = [
    (LatentMixture, "y ~ x", {}),
    (LatentMixture, "y ~ x + (1 | g)", {}),
    (LatentMixture, "y ~ x + (1 + x | g)", {}),
    (LatentMixture, "y ~ x + (1 + x + v || g)", {}),
    (LatentMixture, "k ~ x + (1 | g)", {"family": "poisson", "inflate": 1, "n_components": 1}),
    (GlobalMixture, "y ~ x + (1 + x | g)", {}),
    (GlobalMixture, "k ~ x + (1 | g)", {"family": "poisson"}),
    (GlobalMixture, "k ~ x + (1 + x | g)", {"family": "poisson"}),
]


@pytest.mark.parametrize(("cls", "formula", "options"), STRUCTURES)
def test_whole_powers_give_the_likelihood_and_score_of_repeated_rows(cls, formula, options):
    """No scaling gives whole powers, so they are put into the likelihood by hand."""
    data = FEW.assign(times=1 + np.arange(len(FEW)) % 3 // 2)
    options = {"groups": "g", "n_components": 2} | options
    repeated = cls.from_formula(formula, data, freq_weights="times", **options)
    params = some_params(repeated)
    truth, its_error = repeated.loglike(params, return_mcse=True)
    spec = cls.from_formula(formula, data, sampling_weights="wt", **options)._spec
    at = spec.standardised
    clusters = replace(at.problem.clusters, powers=data.times.to_numpy(float)[at.rows])
    at = replace(at, problem=replace(at.problem, clusters=clusters, weights=np.ones(6)))
    user = spec.layout(spec.candidates[0]).unpack(params.to_numpy())
    found, error = derivatives.loglike(at, user, 0)
    assert abs(found - truth) < 4 * np.hypot(error, its_error) + 1e-4 < 0.4
    assert_allclose(derivatives.score(at, user, 0), repeated.score(params), atol=2e-3 + 20 * error)


@pytest.mark.parametrize("kind", ["latent", "both", "grouped"])
def test_the_score_and_hessian_against_differences(kind):
    made = model(kind, FEW.assign(wt=FEW.wt / FEW.wt.mean()))
    params = some_params(made).to_numpy()
    steps = 1e-3 * np.eye(len(params))
    slopes = [(made.loglike(params + s) - made.loglike(params - s)) / 2e-3 for s in steps]
    assert_allclose(made.score(params), slopes, rtol=2e-3, atol=0.02)
    curves = [(made.score(params + s) - made.score(params - s)) / 2e-3 for s in steps]
    assert_allclose(made.hessian(params), curves, rtol=0.01, atol=0.1)


@needs_shared
def test_wemix():
    peer = json.loads((SHARED / "peers/surveys.json").read_text())["wemix"]
    fit = RandomIntercept.from_formula(
        "lweekinc ~ educ + exper + (1 | state)",
        shared_data(peer["data"]),
        sampling_weights="weight",
    ).fit()
    assert fit.llf == pytest.approx(peer["llf"], abs=1e-3)
    assert_allclose(fit.params, [*peer["coef"].values(), *[*peer["sd"].values()][::-1]], rtol=1e-4)
    assert_allclose(fit.bse[:3], [*peer["se"].values()], rtol=0.05)


@pytest.mark.parametrize("kind", MODELS)
def test_the_units_of_the_weights_change_only_the_likelihood(kind):
    fit = fitted(kind)
    other = model(kind, DATA.assign(wt=DATA.wt * 1234.5)).fit()
    assert other.llf == pytest.approx(1234.5 * fit.llf, rel=1e-8)
    assert other.bic == pytest.approx(fit.bic, rel=1e-8)
    assert_allclose(other.params, fit.params, rtol=1e-5, atol=1e-7)
    assert_allclose(other.bse, fit.bse, rtol=1e-3)
    assert_allclose(other.predict(), fit.predict(), atol=1e-5)


@pytest.mark.parametrize("kind", ["latent", "intercept"])
def test_weights_of_whole_groups_have_three_spellings(kind):
    plain = model(kind, sampling_weights="first").fit()
    for options in {"sampling_weights": None}, {"sampling_weights": 1.0 + DATA.g % 5}:
        fit = model(kind, group_weights="first", **options).fit()
        assert fit.llf == pytest.approx(plain.llf, abs=1e-5)
        assert_allclose(fit.bse, plain.bse, rtol=1e-2)
        assert fit.cov_type == "robust" and "Weight scaling" not in str(fit.summary())


@pytest.mark.parametrize("kind", MODELS)
def test_what_is_known_of_each_group_is_its_pseudo_posterior(kind):
    fit = fitted(kind)
    params = fit.params
    lines = params.filter(regex=r"^(comp\d\.)?(Intercept|x)$").to_numpy().reshape(-1, 2)
    for g, rows in list(DATA.groupby("g"))[:5]:
        _, pi, b, mass = posterior(rows, params, kind)
        means = (lines @ [np.ones(len(rows)), rows.x]).T @ pi @ mass.sum(0) + b @ mass.sum(1)
        assert_allclose(fit.predict()[rows.index], means, atol=2e-3)
        if kind != "intercept":
            assert_allclose(fit.posterior_pi.loc[g], pi @ mass.sum(axis=0), atol=1e-3)


def drawn_groups(fit, params, count):
    """Draws of the first five groups under these parameters: those, a row of each, their states."""
    spec = fit._spec
    vectors = np.tile(params.to_numpy(), (count, 1))
    draws = Draws.of(spec, spec.layout(spec.candidates[0]).unpack(vectors))
    joint = Joint(predictor=MixturePredictor.of_fit(spec, fit._candidate), draws=draws, seed=0)
    rows = Rows.of_fit(spec.design)
    rows = rows[np.unique(rows.codes, return_index=True)[1][:5]]
    groups, rows = joint.groups(rows.codes, rows)
    with np.errstate(all="ignore"):
        return draws, rows, groups.draw(draws, np.random.default_rng(0))


@pytest.mark.parametrize("kind", MODELS)
def test_groups_are_drawn_from_their_pseudo_posterior_under_other_parameters(kind):
    fit = fitted(kind)
    params = fit.params + fit.bse * np.resize([1.0, -0.5], len(fit.params))
    _, rows, states = drawn_groups(fit, params, 4000)
    shift = states.u.sum(axis=1) * params.get("sigma_group", 0.0)
    for g, place in enumerate(rows.codes):
        _, pi, b, mass = posterior(DATA[DATA.g == g], params, kind)
        for drawn, values, chance in (
            (states.pi[:, 0, place], pi[0], mass.sum(axis=0)),
            (shift[:, place], b, mass.sum(axis=1)),
        ):
            mean = values @ chance
            sd = np.sqrt((values - mean) ** 2 @ chance)
            assert drawn.mean() == pytest.approx(mean, abs=0.1 * sd + 2e-3)
            assert drawn.std() == pytest.approx(sd, rel=0.08, abs=0.02)


@pytest.mark.parametrize("kind", ["latent", "both"])
def test_intervals_of_the_mixing_weights(kind):
    fit = fitted(kind)
    found = fit.posterior_pi_interval(0.2)
    for g in range(4):
        _, pi, _, mass = posterior(DATA[DATA.g == g], fit.params, kind, order=600)
        below = [mass.sum(axis=0) @ (pi[0] < found[end].iloc[g, 0]) for end in ("lower", "upper")]
        assert_allclose(below, [0.1, 0.9], atol=0.04)


def test_averages_over_rows_use_the_weights_as_they_were_given():
    fit = fitted("latent")
    shares = np.average(fit.responsibilities, axis=0, weights=DATA.wt)
    assert_allclose(fit._candidate.shares, shares)
    assert_allclose(fit.component_shares().iloc[:, 0], shares, atol=0.05)
    means = fit.class_means("v", DATA.assign(v=DATA.y))
    truth = (fit.responsibilities.T * DATA.wt) @ DATA.y / (DATA.wt @ fit.responsibilities)
    assert_allclose(means.iloc[:, 0], truth, atol=0.15)
    table = lmmformula.compare({"fit": fit}, DATA)
    assert table["log_score"].iloc[0] == pytest.approx(
        np.average(fit.log_score(DATA), weights=DATA.wt)
    )


def test_an_informative_sample_gives_the_population_rate():
    rng = np.random.default_rng(0)
    people = with_slopes(m=30, sizes=(300, 300), sd=(0.3, 0.0))
    chance = np.where(people.y < 0, 0.3, 0.1)
    sample = people.assign(wt=1 / chance)[rng.random(len(people)) < chance]
    rates = [
        model("both", sample, sampling_weights=name)
        .fit(n_starts=1)
        .group_estimates("below", people, threshold=0, draws=50)["estimate"]
        .mean()
        for name in ("wt", None)
    ]
    truth = (people.y < 0).mean()
    assert abs(rates[0] - truth) < 0.02 < 0.1 < rates[1] - truth


@pytest.mark.parametrize("criterion", ["bic", "cv"])
def test_the_choice_of_k(criterion):
    fit = model("latent", survey(sd=(0.0, 0.0), gap=5.0), n_components=[1, 2, 3])
    fit = fit.fit(criterion=criterion)
    table = fit.selection
    assert table["llf"].is_monotonic_increasing
    assert fit.n_components == 2 if criterion == "bic" else table["cv"][2] > table["cv"][1] + 0.3


def test_the_criteria_scale_the_weights_to_their_effective_size():
    fit = fitted("intercept")
    products = np.concatenate([rows.wt.mean() * scaled(rows) for _, rows in DATA.groupby("g")])
    assert fit.aic == pytest.approx(8 - 2 * fit.llf * products.sum() / (products @ products))


def test_the_bootstrap_and_the_prior_keep_the_weights():
    fit = fitted("latent")
    unweighted = model("latent", sampling_weights=None).fit().params
    name = "dirichlet1.Intercept"
    assert abs(unweighted["comp1.Intercept"] - fit.params["comp1.Intercept"]) > 0.05
    for params in fit.bootstrap(30).params.median(), model("latent").fit(prior="weak").params:
        odds = [
            each[name] - each["dirichlet2.Intercept"] for each in (params, fit.params, unweighted)
        ]
        assert abs(odds[0] - odds[1]) < 0.3 * abs(odds[2] - odds[1])


@pytest.mark.parametrize("kind", ["both", "intercept"])
def test_apply_and_saving_keep_the_weights_and_their_scaling(kind):
    fit = model(kind, group_weights="first", weight_scaling="size").fit()
    fit.save(file := io.BytesIO())
    loaded = lmmformula.load(file.getvalue())
    options = {"draws": 20, "threshold": 1}
    assert loaded.group_estimates("below", **options).equals(
        fit.group_estimates("below", **options)
    )
    loaded.remove_data()
    text = " ".join(str(loaded.summary()).split())
    assert "Weight scaling: size" in text and "its group_weights 'first'" in text
    assert loaded.apply(DATA[::-1]).llf == pytest.approx(fit.llf, abs=0.01)
    with pytest.raises((ValueError, KeyError), match="first"):
        loaded.apply(DATA.drop(columns="first"))


def test_compare_tells_the_scalings_apart(recwarn):
    fits = {"a": fitted("intercept"), "b": model("intercept", DATA[::-1]).fit()}
    lmmformula.compare(fits)
    assert not [each for each in recwarn if "do not compare" in str(each.message)]
    with pytest.warns(DataWarning, match="weights"):
        lmmformula.compare(fits | {"b": model("intercept", weight_scaling="size").fit()})


def test_alternatives_are_weighted_too():
    table = fitted("latent").alternatives()
    assert np.isclose(table["bic"], fitted("both").bic, atol=0.1).any()


@pytest.mark.parametrize("name", ["t", "gamma", "negbin", "logit"])
def test_other_families_with_an_intercept(name):
    y = {"t": DATA.y, "gamma": np.exp(DATA.y / 3), "negbin": DATA.k, "logit": 1 * (DATA.y > 1)}
    data = DATA.assign(y=y[name])
    options = {"family": CASES[name][0], "n_components": 1 if name == "logit" else 2}
    fit = model("both", data, **options).fit(n_starts=1)
    assert fit.converged
    assert np.nanmax(np.abs(fit.model.score(fit.params) * fit.bse)) < 0.5 * DATA.wt.mean()
    drawn = fit.group_estimates("mean", draws=100)["estimate"]
    assert np.corrcoef(drawn, fit.predict().groupby(data.g).mean())[0, 1] > 0.9


def test_what_is_refused():
    data = DATA.assign(one=1, bad=np.where(DATA.index == 3, -1, 1))
    for options, message in [
        ({"group_weights": "wt"}, "group_weights 'wt' is .* differs in another row of its group"),
        ({"group_weights": "bad"}, "group_weights 'bad' is -1 in the row 3"),
        ({"weight_scaling": "none"}, "weight_scaling"),
        ({"weight_scaling": "size", "sampling_weights": None}, "needs sampling_weights"),
        ({"sampling_weights": None, "freq_weights": "one", "group_weights": "first"}, "not both"),
        ({"re_formula": "~ x + v + x:v"}, "4 columns .* vary within groups"),
    ]:
        with pytest.raises(ValueError, match=message):
            model("latent", data, **options)
    with pytest.raises(ValueError, match="group_weights needs groups"):
        GlobalMixture.from_formula("y ~ x", data, group_weights="first")
    with pytest.raises((TypeError, ValueError), match="each cluster on its own"):
        LocalMixture.from_formula("y ~ x", data, groups="g", group_weights="first")
    with pytest.raises(ValueError, match="no sampling weights"):
        model("latent", sampling_weights=None, group_weights="first").fit("mcem-classic")
    with pytest.raises(ValueError, match="cannot imitate"):
        fitted("latent").test_components()


def test_a_group_weight_of_zero_drops_the_group():
    data = DATA.assign(first=DATA["first"] * (DATA.g > 0))
    assert model("intercept", data, group_weights="first").nobs == (DATA.g > 0).sum()


def test_the_box_cox_power_maximises_the_weighted_likelihood():
    data = DATA.assign(y=(DATA.y / 2 + 3) ** 2)
    fit = model("intercept", data, family="boxcox").fit()

    def by_hand(power):
        normal = model("intercept", data.assign(y=special.boxcox(data.y, power))).fit()
        jacobians = [r.wt.mean() * scaled(r) @ np.log(r.y) for _, r in data.groupby("g")]
        return normal.llf + (power - 1) * sum(jacobians)

    power = fit.family.power
    assert fit.llf == pytest.approx(by_hand(power), abs=1e-3)
    assert fit.llf > max(by_hand(power - 0.02), by_hand(power + 0.02))


SLOPED = survey(m=20, sd=(0.5, 0.3), seed=2)
FURTHER = {
    "slopes": (SLOPED, {"re_formula": "~ x"}),
    "point mass": (DATA.assign(y=DATA.y.where(DATA.v < 0.5, 0.0)), {"inflate": 0}),
    "censored": (DATA, {"family": families.Censored("gaussian", upper=3.3)}),
    "one label": (DATA.assign(y=DATA.v + 4 * (DATA.g % 2)), {"random_intercept": True}),
    "five components": (
        DATA.assign(y=DATA.v / 5 + (DATA.index % 3 + DATA.g) % 5),
        {"n_components": 5},
    ),
}


@pytest.mark.parametrize("name", FURTHER)
def test_draws_of_each_group_agree_with_its_predictions(name):
    data, options = FURTHER[name]
    fit = model("latent", data, **options).fit(n_starts=2)
    assert fit.converged
    draws, rows, states = drawn_groups(fit, fit.params, 2000)
    means = draws.predictive(rows, states).mean().reshape(2000, 5)
    gaps = means.mean(axis=0) - fit.predict(data.drop_duplicates("g")[:5])
    assert (np.abs(gaps) < 0.15 * means.std(axis=0) + 1e-3).all()
    assert np.isfinite(fit.get_prediction(data[:5], uncertainty="group", draws=50).conf_int()).all(
        axis=None
    )
    ends = fit.posterior_pi_interval(0.01)
    assert (
        (ends["lower"] < fit.posterior_pi + 0.01) & (fit.posterior_pi < ends["upper"] + 0.01)
    ).all(axis=None)
