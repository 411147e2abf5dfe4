"""Strata and sampling units in the standard errors and the bootstrap."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, needs_shared, stratified_variance, surveyed
from numpy.testing import assert_allclose

from lmmformula import GlobalMixture, LatentMixture, RandomIntercept
from lmmformula.exceptions import DataWarning

D = surveyed()
DESIGN = {"groups": "psu", "strata": "h"}


def regression(data=D, **options):
    return GlobalMixture.from_formula("y ~ x", data, n_components=1, **options)


def fit(model, design=DESIGN, **options):
    return model.fit(cov_kwds=design, n_jobs=1, **options)


def by_formula(data, weights, units):
    """The errors of weighted least squares. Rows outside a subpopulation have no weight."""
    x = np.column_stack([np.ones(len(data)), data.x])
    weights = np.asarray(weights, float)
    y = data.y.fillna(0).to_numpy()
    bread = np.linalg.inv(x.T * weights @ x)
    residuals = y - x @ bread @ (x.T @ (weights * y))
    middle = stratified_variance(x * (weights * residuals)[:, None], data.h, units)
    return np.sqrt(np.diag(bread @ middle @ bread))


@needs_shared
def test_the_survey_packages_regression():
    peer = json.loads((SHARED / "peers" / "surveys.json").read_text())["svyglm"]
    data = pd.read_csv(SHARED / "data" / peer["data"])
    model = GlobalMixture.from_formula(
        "lweekinc ~ educ + exper", data, n_components=1, sampling_weights="weight"
    )
    results = fit(model, {"groups": "psu", "strata": "state"})
    assert_allclose(results.params[:3], list(peer["coef"].values()), rtol=1e-4)
    assert_allclose(results.bse[:3], list(peer["se"].values()), rtol=1e-3)
    assert results.df_resid == 511 - 51


@pytest.mark.parametrize("units", ["psu", "number", None])
def test_the_errors_are_the_formulas(units):
    results = fit(regression(sampling_weights="pw"), {"groups": units, "strata": "h"})
    assert_allclose(results.bse[:2], by_formula(D, D.pw, D.psu if units else D.index), rtol=1e-5)
    assert results.cov_type == ("cluster" if units else "robust")
    assert results.n_clusters == (72 if units else None)
    assert results.df_resid == (72 if units else len(D)) - 24


def test_strata_give_design_based_errors_with_any_cov_type_and_from_arrays():
    expected = by_formula(D, np.ones(len(D)), D.psu)
    for cov_type in ("nonrobust", "robust", "cluster"):
        assert_allclose(fit(regression(), cov_type=cov_type).bse[:2], expected, rtol=1e-5)
    model = GlobalMixture(D.y, D[["x"]].assign(const=1.0), n_components=1)
    design = {"groups": D.number.to_numpy(), "strata": D.h.sample(frac=1, random_state=0)}
    assert_allclose(fit(model, design).bse[:2], expected[::-1], rtol=1e-5)


@pytest.mark.parametrize("units", ["psu", None])
@pytest.mark.parametrize("how", ["subset", "missing", "weight"])
def test_a_subpopulation_keeps_its_empty_units(how, units):
    inside = (D.number > 1) & (D.x > -1.5) & (D.h > 0)
    model = {
        "subset": lambda: regression(sampling_weights="pw", subset=inside),
        "missing": lambda: regression(D.assign(y=D.y.where(inside)), sampling_weights="pw"),
        "weight": lambda: regression(sampling_weights=D.pw * inside),
    }[how]()
    results = fit(model, {"groups": units, "strata": "h"})
    expected = by_formula(D, D.pw * inside, D.psu if units else D.index)
    assert_allclose(results.bse[:2], expected, rtol=1e-5)
    assert results.df_resid == (70 if units else 420) - 23


@pytest.mark.parametrize("groups", ["psu", D.psu.to_numpy()], ids=["name", "values"])
def test_the_groups_are_the_units_unless_others_are_named(groups):
    model = RandomIntercept.from_formula("y ~ x", D, groups=groups, subset=D.psu % 5 > 0)
    own = fit(model, {"strata": "h"})
    assert_allclose(own.bse, fit(model).bse, rtol=1e-10)
    assert own.df_resid == 48
    assert own.bse["Intercept"] < 0.8 * model.fit(cov_type="robust").bse["Intercept"]


@pytest.mark.parametrize("units", ["psu", None])
def test_frequencies_are_repeated_rows(units):
    design = {"groups": units, "strata": "h"}
    repeated = D.loc[D.index.repeat(D.n)].reset_index(drop=True)
    counted = fit(regression(freq_weights="n", subset=D.kind != "a"), design)
    spelt_out = fit(regression(repeated, subset=repeated.kind != "a"), design)
    assert_allclose(counted.bse, spelt_out.bse, rtol=1e-5)
    assert counted.df_resid == spelt_out.df_resid
    assert_allclose(counted.bootstrap(200, n_jobs=1).bse, counted.bse, rtol=0.2)


@pytest.mark.parametrize("kind", [LatentMixture, GlobalMixture])
def test_a_mixtures_errors_are_those_of_its_units_shifts(kind):
    """Strata that each hold a unit and its copy leave no variance, which clusters alone do."""
    data = surveyed(strata=1, units=(40,), n=12)
    upper = np.random.default_rng(0).random(len(data)) < np.where(data.g % 2, 0.8, 0.2)
    data["y"] += 6 * (upper if kind is LatentMixture else data.g % 2)
    model = kind.from_formula("y ~ x", data, groups="g", n_components=2)
    clustered = fit(model, {"groups": "psu"}, cov_type="cluster")
    assert_allclose(fit(model).bse, clustered.bse, rtol=1e-4)

    twice = pd.concat([data, data.assign(g=data.g + 1000)], ignore_index=True)
    model = kind.from_formula("y ~ x", twice, groups="g", n_components=2)
    paired = fit(model, {"groups": twice.g // 1000, "strata": "psu"})
    assert np.nanmax(np.diag(paired.cov_params()) / clustered.bse**2) < 1e-12


def test_sure_classes_have_the_errors_of_domain_means():
    data = D.assign(v=D.y, y=D.y + 40 * (D.kind == "a"))
    model = GlobalMixture.from_formula("y ~ x", data, n_components=2, sampling_weights="pw")
    results = fit(model)
    weights = results.responsibilities.round().mul(data.pw, axis=0)
    means = weights.T @ data.v / weights.sum()
    terms = weights * np.subtract.outer(data.v.to_numpy(), means.to_numpy()) / weights.sum()
    table = results.class_means("v", data)
    assert_allclose(table["estimate"], means, rtol=1e-6)
    assert_allclose(table["se"] ** 2, np.diag(stratified_variance(terms, D.h, D.psu)), rtol=1e-4)
    assert "within the strata of h" in str(results.class_regression("~ n", data).summary())


def test_a_stratum_with_one_unit_is_refused_or_centred():
    data = D[(D.h > 1) | (D.number == 1)]
    with pytest.raises(ValueError, match=r"2 of the strata of 'h' \(0, 1\).*'center'"):
        fit(regression(data))
    results = fit(regression(data), DESIGN | {"single_psu": "center"})
    assert_allclose(results.bse[:2], by_formula(data, np.ones(len(data)), data.psu), rtol=1e-5)
    assert any("In 2 of the strata" in note for note in results.notes)
    assert_allclose(results.bootstrap(300, n_jobs=1).bse, results.bse, rtol=0.15)


def test_the_bootstrap_is_unbiased_with_two_units_in_a_stratum():
    """Drawing two of two would give errors that are 29% too small."""
    data = surveyed(strata=40, units=(2,))
    for model in (
        regression(data, sampling_weights="pw"),
        regression(data, subset=data.psu % 3 > 0),
        RandomIntercept.from_formula("y ~ x", data, groups="g"),
    ):
        results = fit(model)
        assert_allclose(results.bootstrap(250, n_jobs=1).bse, results.bse, rtol=0.15)


def test_the_summary_and_t_tests_have_the_designs_degrees_of_freedom():
    results = fit(regression())
    text = " ".join(str(results.summary()).split())
    assert "Stratified by: h (24 strata)" in text and "Design df: 48" in text
    assert results.t_test("comp1.x = 0", use_t=True).df_denom == 48
    with pytest.warns(DataWarning, match="With 8 design degrees of freedom"):
        fit(regression(D[D.h < 4].assign(h=lambda d: d.h % 3)))


def test_the_design_is_saved():
    results = fit(regression(subset=D.psu > 0))
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.bootstrap(5, n_jobs=1).params, results.bootstrap(5, n_jobs=1).params)
    loaded.remove_data()
    assert str(pickle.loads(pickle.dumps(loaded)).summary()) == str(results.summary())
    assert_allclose(results.apply(D).bse, results.bse)


def test_labels_that_may_cut_across_strata_warn():
    with pytest.warns(DataWarning, match="taken for different units in each"):
        fit(regression(), {"groups": "psu", "strata": "kind"})


@pytest.mark.parametrize(
    ("options", "design", "message"),
    [
        ({}, {"groups": ["psu", "kind"], "strata": "h"}, "only the first stage's units"),
        ({}, {"groups": "psu", "strata": D.h.where(D.index > 0, 5)}, "must lie in one stratum"),
        ({}, {"strata": D.h.where(D.index > 0)}, "'h' is missing in 1 of the rows"),
        ({}, {"strata": ["h", "kind"]}, "takes one column"),
        ({}, {"stratum": "h"}, "Did you mean 'strata'"),
        ({}, {"groups": "psu", "single_psu": "center"}, "name the 'strata' too"),
        ({}, DESIGN | {"single_psu": "adjust"}, "choose from 'error', 'center'"),
        ({"groups": "number"}, {"strata": "h"}, "vary within 4 of the model's groups"),
        ({"groups": "h"}, DESIGN, "'psu' varies within 24.*direct_estimates"),
        ({"groups": "h"}, {"strata": "h"}, "every stratum.*direct_estimates"),
    ],
)
def test_a_design_that_cannot_be_used_says_what_to_do(options, design, message):
    with pytest.raises(ValueError, match=message):
        fit(regression(**options), design)


@pytest.mark.parametrize("keyword", ["strata", "psu"])
def test_other_packages_keywords_get_the_spelling(keyword):
    for call in (regression, regression().fit):
        with pytest.raises(TypeError, match=r"cov_kwds={'groups': 'psu', 'strata': 'stratum'}"):
            call(**{keyword: "h"})
