"""Outer levels and a spatial field: their spellings, fits, errors, notes and refusals."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, needs_shared, shared_data
from numpy.testing import assert_allclose
from related_data import dense, dense_loglike, related, shared_covariance
from scipy import optimize

import lmmformula
from lmmformula import GlobalMixture, LatentMixture, LocalMixture, RandomIntercept, datasets
from lmmformula.design import limits
from lmmformula.exceptions import BoundaryWarning, ConvergenceWarning
from lmmformula.likelihood.related import cholesky, problem

DATA = related(n_outer=12)
ON_MAP = related(0, 14, size=3, field=0.6, outer=0.0)
FIELD = {"spatial": ["east", "north"]}
FEW_CLUSTERS = pytest.mark.filterwarnings("ignore:With 12 clusters")


def intercept(formula="y ~ x + (1 | g)", data=DATA, **options):
    return RandomIntercept.from_formula(formula, data, **options)


@pytest.fixture(scope="module")
def nested():
    return intercept(outer_groups="area").fit()


def peer(name):
    return json.loads((SHARED / "peers" / "surveys.json").read_text(encoding="utf-8"))[name]


@needs_shared
@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("lmer_nested", "I(exper**2) + (1 | state/puma)"),
        ("lmer_nested_slope", "(1 + I(educ - 13) | state:puma) + (1 | state)"),
    ],
)
def test_lmer(name, formula):
    fit = intercept(f"lweekinc ~ educ + exper + {formula}", shared_data("census2000.csv")).fit()
    expected = peer(name)
    p = len(expected["coef"])
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-3)
    assert_allclose(fit.params[:p], list(expected["coef"].values()), rtol=1e-5)
    assert_allclose(fit.bse[:p], list(expected["se"].values()), rtol=0.01)
    spreads = fit.params.filter(like="sigma")
    assert_allclose(sorted(spreads), sorted(expected["sd"].values()), rtol=1e-4)
    assert not any("approximate" in note for note in fit.notes)


@needs_shared
def test_the_field_on_sacramento():
    sales = datasets.load_sacramento().merge(datasets.load_sacramento_zips(), on="zip")
    expected = peer("spatial_sacramento")
    fit = intercept(expected["formula"], sales, spatial=["lon", "lat"]).fit()
    assert fit.llf >= expected["llf"]
    assert fit.params["range_spatial"] == pytest.approx(expected["range_spatial"], rel=0.01)
    assert any("look like degrees" in note for note in fit.notes)


@needs_shared
def test_the_likelihood_of_the_field_on_tokyo():
    """benchmarks/related.py makes the fit, which takes too long here."""
    land = shared_data("tokyo_land.csv").merge(shared_data("tokyo_stations.csv"), on="station")
    expected = peer("spatial_tokyo")
    model = LatentMixture.from_formula(
        expected["formula"], land, spatial=["lon", "lat"], n_components=1
    )
    spreads = [
        expected[name] for name in ("sigma", "sigma_group", "sigma_spatial", "range_spatial")
    ]
    llf = model.loglike([*expected["coef"].values(), *spreads])
    assert llf == pytest.approx(expected["llf"], abs=1e-3)


def test_the_fit_is_the_maximum_of_the_dense_likelihood():
    fit = intercept(data=ON_MAP, **FIELD).fit()
    found = optimize.minimize(
        lambda logs: -dense_loglike(fit.params * np.exp(logs), ON_MAP), np.zeros(len(fit.params))
    )
    assert fit.llf == pytest.approx(-found.fun, abs=1e-6)
    assert list(fit.params.index[-3:]) == ["sigma_group", "sigma_spatial", "range_spatial"]
    assert not any("degrees" in note for note in fit.notes)


def test_a_singular_covariance_of_slopes_is_reached():
    data = related(4, 10, 4, 6, field=0.3, outer=0.0)
    with pytest.warns(BoundaryWarning) as caught:
        fit = intercept("y ~ x + (1 + x | g)", data, outer_groups="area").fit()
    assert any("singular" in str(each.message) for each in caught)
    assert fit.converged and fit.params["sigma_outer.area"] == 0
    alone = LatentMixture.from_formula("y ~ x + (1 + x | g)", data, n_components=1)
    with pytest.warns(BoundaryWarning, match="singular"):
        assert fit.llf == pytest.approx(alone.fit().llf, abs=1e-5)


def test_every_spelling_is_one_model(nested):
    within = DATA.assign(g=DATA.g % 5)
    exog = np.column_stack([np.ones(len(DATA)), DATA.x])
    others = [
        intercept("y ~ x + (1 | area/g)", within),
        intercept("y ~ (1 | area) + x + (1 | g)"),
        intercept("y ~ x + (1 | area) + (1 | area:g)", within),
        intercept("y ~ x", DATA.sample(frac=1, random_state=0), groups="g", outer_groups=DATA.area),
        RandomIntercept(DATA.y, exog, DATA.g, outer_groups=DATA.area.to_numpy()),
        GlobalMixture.from_formula("y ~ x", DATA, groups="g", outer_groups="area", n_components=1),
    ]
    for model in others:
        assert_allclose(model.fit().params, nested.params, rtol=1e-6)
    deep = intercept("y ~ x + (1 | region/area/g)")
    assert deep.param_names[-2:] == ["sigma_outer.region", "sigma_outer.region:area"]


def test_units_change_nothing():
    fit = intercept(data=ON_MAP, **FIELD).fit()
    moved = ON_MAP.assign(y=1e4 * ON_MAP.y, east=5e5 + 1e3 * ON_MAP.east, north=1e3 * ON_MAP.north)
    other = intercept(data=moved, **FIELD).fit()
    units = [1e4] * 5 + [1e3]
    assert_allclose(other.params / units, fit.params, rtol=1e-5)
    assert_allclose(other.bse / units, fit.bse, rtol=1e-3)


def test_the_effects_are_the_best_linear_predictions(nested):
    mean, covariance = dense(nested.params, DATA)
    weights = np.linalg.inv(covariance)
    groups = DATA.drop_duplicates("g")
    whole = shared_covariance(nested.params, groups, DATA) @ weights @ (DATA.y - mean)
    assert_allclose(nested.random_effects, whole, atol=1e-9)
    variance = nested.params["sigma_outer.area"] ** 2
    with_area = variance * (np.arange(12)[:, None] == DATA.area.to_numpy())
    table = nested.outer_effects["area"]
    assert_allclose(table["estimate"], with_area @ weights @ (DATA.y - mean), atol=1e-9)
    assert_allclose(table["se"] ** 2, variance - np.diag(with_area @ weights @ with_area.T))


@FEW_CLUSTERS
def test_the_sandwich_is_over_the_outermost_groups(nested):
    robust = intercept(outer_groups="area").fit(cov_type="robust")
    steps = 1e-5 * np.eye(len(nested.params))
    scores = (
        np.array(
            [
                [
                    dense_loglike(nested.params + s, rows) - dense_loglike(nested.params - s, rows)
                    for s in steps
                ]
                for _, rows in DATA.groupby("area")
            ]
        )
        / 2e-5
    )
    bread = nested.cov_params().to_numpy()
    expected = bread @ scores.T @ scores @ bread * 12 / 11
    assert_allclose(robust.bse, np.sqrt(np.diag(expected)), rtol=1e-3)
    assert robust.n_clusters == 12 and "area (12 clusters)" in str(robust.summary())


@pytest.mark.parametrize("kind", ["cluster", "parametric"])
def test_the_bootstrap_sees_the_outer_groups(nested, kind):
    """Resampling the groups alone would give the intercept less than half its error."""
    errors = nested.bootstrap(40, kind, n_jobs=1).bse
    assert errors["Intercept"] == pytest.approx(nested.bse["Intercept"], rel=0.3)
    assert errors["sigma_outer.area"] == pytest.approx(nested.bse["sigma_outer.area"], rel=0.5)


@pytest.mark.parametrize(
    ("options", "why"), [(FIELD, "field ties"), ({"outer_groups": ["area", "sector"]}, "cross")]
)
@pytest.mark.filterwarnings("ignore::lmmformula.exceptions.BoundaryWarning")
def test_without_independent_units_there_is_no_sandwich(options, why):
    model = intercept(data=ON_MAP, **options)
    with pytest.raises(ValueError, match=why):
        model.fit(cov_type="robust")
    with pytest.raises(ValueError, match=why):
        model.fit().bootstrap(5)


def test_clusters_must_hold_the_outer_groups():
    with pytest.raises(ValueError, match="'area'"):
        intercept(outer_groups="area").fit(cov_type="cluster", cov_kwds={"groups": "g"})


def test_a_variance_at_zero_leaves_the_other_errors():
    flat = DATA.assign(y=DATA.y - DATA.groupby("area").y.transform("mean"))
    with pytest.warns(BoundaryWarning, match="Estimated at 0.*sigma_outer.area"):
        fit = intercept(data=flat, outer_groups="area").fit()
    alone = LatentMixture.from_formula("y ~ x + (1 | g)", flat, n_components=1).fit()
    assert fit.params["sigma_outer.area"] == 0 and np.isnan(fit.bse["sigma_outer.area"])
    assert fit.llf == pytest.approx(alone.llf, abs=1e-6)
    assert_allclose(fit.bse[:-1], alone.bse, rtol=1e-3)
    assert np.isfinite(fit.group_estimates("mean", draws=50, n_jobs=1).to_numpy()).all()


def test_a_range_that_the_data_do_not_bound():
    trend = ON_MAP.assign(y=ON_MAP.y + 30 * ON_MAP.east)
    with pytest.warns(BoundaryWarning) as caught:
        fit = intercept(data=trend, **FIELD).fit()
    assert any("do not bound range_spatial" in str(each.message) for each in caught)
    assert fit.converged and np.isfinite(fit.bse[["Intercept", "x", "sigma"]]).all()


MIXED = related(3, 10, 5, 6, gap=2.5)


def mixture(**options):
    options = {"n_components": 2, "outer_groups": "area"} | options
    return LatentMixture.from_formula("y ~ x + (1 | g)", MIXED, **options)


def test_k_is_chosen_and_the_summary_says_that_llf_is_approximate():
    fit = mixture(n_components=[1, 2]).fit(n_jobs=1)
    assert fit.n_components == 2 and fit.converged
    assert abs(fit.params["comp2.Intercept"] - fit.params["comp1.Intercept"] - 2.5) < 0.2
    assert np.abs(fit.model.score(fit.params) * fit.bse).max() < 0.03
    text = " ".join(str(fit.summary()).split())
    assert "log-likelihood is approximate" in text and "area (10)" in text
    assert mixture(n_components=[1, 2]).fit(n_jobs=2).params.equals(fit.params)


def test_cross_validation_and_the_weak_prior():
    fit = mixture(n_components=[1, 2]).fit(criterion="cv", n_starts=1, n_jobs=1)
    assert fit.n_components == 2
    flat = DATA.assign(y=DATA.y - DATA.groupby("area").y.transform("mean"))
    model = LatentMixture.from_formula("y ~ x + (1 | area/g)", flat, n_components=1)
    weak = model.fit(prior="weak")
    spread = weak.params["sigma_outer.area"]
    # At the mode, the score in the log of a spread balances its normal prior's.
    balance = np.log(spread / flat.y.std(ddof=0)) / 3**2
    assert model.score(weak.params)[-1] * spread == pytest.approx(balance, rel=1e-3)


@pytest.mark.filterwarnings("ignore:With 12 clusters", "ignore::lmmformula.BoundaryWarning")
def test_outside_variables_are_clustered_by_the_outer_groups():
    """Every area has the same level here, so the model is that of unrelated groups."""
    data = related(7, 12, 6, 4, outer=0.0)
    data["y"] += 1.2 * data.x * (data.g % 2) - data.groupby("area").y.transform("mean")
    fit = GlobalMixture.from_formula("y ~ x + (1 | area/g)", data, n_components=2).fit(n_jobs=1)
    alone = GlobalMixture.from_formula("y ~ x + (1 | area:g)", data, n_components=2).fit(
        cov_type="cluster", cov_kwds={"groups": "area"}, n_jobs=1
    )
    assert fit.params["sigma_outer.area"] == 0
    assert_allclose(fit.class_means("east", data), alone.class_means("east", data), rtol=0.01)


def test_cross_validate_predicts_held_out_groups_from_their_outer_groups():
    models = {"nested": intercept(outer_groups="area"), "unrelated": intercept()}
    table = lmmformula.cross_validate(models, 3, "groups", n_jobs=1)
    assert table["log_score"]["nested"] > table["log_score"]["unrelated"] + 0.1


def test_an_iteration_that_does_not_settle_is_reported(monkeypatch):
    monkeypatch.setattr(problem, "_UNSETTLED", 0.0)
    with pytest.warns(ConvergenceWarning, match="did not settle"):
        intercept(outer_groups="area").fit()


@pytest.mark.parametrize("family", ["negbin", "binomial", "ologit", "t", "gamma", "lognormal"])
@pytest.mark.filterwarnings("ignore::lmmformula.exceptions.BoundaryWarning")
def test_other_families(family):
    y = DATA.y
    responses = {
        "negbin": np.exp(y).round(),
        "binomial": 1 * (y > 1),
        "ologit": y.round().clip(0, 2),
    }
    data = DATA.assign(y=responses.get(family, y if family == "t" else np.exp(y)))
    fit = intercept(data=data, family=family, outer_groups="area").fit()
    assert fit.converged and fit.llf > intercept(data=data, family=family).fit().llf + 5
    effects = fit.outer_effects["area"]["estimate"]
    assert np.corrcoef(effects, y.groupby(DATA.area).mean())[0, 1] > 0.9


def test_a_saved_fit_keeps_its_relations(nested):
    nested.save(file := io.BytesIO(), remove_data=True)
    opened = lmmformula.load(file)
    assert opened.outer_effects["area"].equals(nested.outer_effects["area"])
    assert opened.apply(DATA).llf == pytest.approx(nested.llf)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: intercept(data=DATA.assign(g=DATA.g % 5), outer_groups="area"), "more than one"),
        (
            lambda: intercept("y ~ x + (1 | g) + (1 | t)", DATA.assign(t=DATA.index % 5)),
            "crosses the rows",
        ),
        (lambda: intercept("y ~ x + (1 + x | area/g)"), "only the innermost"),
        (lambda: intercept("y ~ x + (1 | area/g)", outer_groups="region"), "leave outer_groups"),
        (lambda: intercept("y ~ x + (0 + x | g) + (1 | area)"), "must include one"),
        (lambda: intercept(outer_groups=DATA.g + 1), "only one group"),
        (lambda: intercept(outer_groups=0 * DATA.g), "only one value"),
        (lambda: intercept(data=DATA.assign(b=-DATA.area), outer_groups=["area", "b"]), "same way"),
        (lambda: intercept(outer_groups="aera"), "aera"),
        (lambda: intercept(data=DATA.assign(east=DATA.east.where(DATA.g > 0)), **FIELD), "missing"),
        (lambda: intercept(spatial=["x", "east", "north", "area"]), "one to three"),
        (lambda: intercept(spatial=DATA.area // 6), "3 or more"),
        (lambda: intercept(spatial="east", spatial_metric="haversine"), "two columns"),
        (lambda: intercept(spatial_metric="haversine"), "two columns"),
        (lambda: intercept(spatial_metric="km", **FIELD), "spatial_metric"),
        (
            lambda: intercept(data=DATA.assign(north=100.0), spatial_metric="haversine", **FIELD),
            "longitude first",
        ),
        (lambda: GlobalMixture.from_formula("y ~ x", DATA, outer_groups="area"), "need groups="),
        (
            lambda: LatentMixture.from_formula(
                "y ~ x", DATA, groups="g", random_intercept="by_component", **FIELD
            ),
            "every component alike",
        ),
        (lambda: intercept("y ~ x + (x | g) + (1 | area)", family="t"), "random slopes need"),
        (lambda: LocalMixture.from_formula("y ~ x + (1 | area/g)", DATA), "no random effects"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_sizes_past_the_limits_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(limits, "MAX_POSITIONS", 50)
    with pytest.raises(ValueError, match="60 distinct positions, and the limit is 50"):
        intercept(**FIELD)
    monkeypatch.setattr(cholesky, "MOST_WORK", 10)
    with pytest.raises(ValueError, match="too many groups"):
        intercept(outer_groups=["area", "sector"])


def test_the_zip_codes_positions():
    zips = datasets.load_sacramento_zips()
    assert set(zips["zip"]) == set(datasets.load_sacramento()["zip"]) and len(zips) == 68
    assert_allclose(zips[["lon", "lat"]].mean(), pd.Series([-121.3, 38.6]), atol=0.1)
