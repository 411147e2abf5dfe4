"""Predictions and draws for related groups, against kriging with dense matrices."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from related_data import dense, related, shared_covariance
from scipy import stats

from lmmformula import LatentMixture, RandomIntercept
from lmmformula.likelihood.related import normal
from lmmformula.prediction.groups import blocks

WHOLE = related(4, 30, 6, 4, field=0.6)
DATA = WHOLE[(WHOLE.g % 6 < 4) & (WHOLE.area < 28)]
BOTH = {"outer_groups": "area", "spatial": ["east", "north"]}
# A known group, new ones in a known and in a new area, and those with no position or area.
NEW = WHOLE.drop_duplicates("g").iloc[[0, 4, 179, 10, 11]].reset_index(drop=True)
NEW = NEW.assign(east=NEW.east.where(NEW.index != 3), area=NEW.area.where(NEW.index != 4))


def fitted(term="(1 | g)", **options):
    return RandomIntercept.from_formula(f"y ~ x + {term}", DATA, **options or BOTH).fit()


@pytest.fixture(scope="module")
def fit():
    return fitted()


def prior_variance(params, rows):
    return np.diag(shared_covariance(params, *[rows.fillna(0)] * 2)) + params["sigma"] ** 2


def kriged(params, rows):
    mean, covariance = dense(params, DATA)
    cross = shared_covariance(params, rows, DATA)
    weights = np.linalg.solve(covariance, cross.T).T
    variance = prior_variance(params, rows) - (weights * cross).sum(axis=1)
    centre = params["Intercept"] + params["x"] * rows.x + weights @ (DATA.y - mean)
    return stats.norm(centre, np.sqrt(variance))


@pytest.mark.parametrize("term", ["(1 | g)", "(1 + x | g)"])
@pytest.mark.filterwarnings("ignore:The covariance of the random effects is singular")
def test_predictions_are_kriging_also_without_the_data(term):
    fit = fitted(term)
    expected = kriged(fit.params, NEW)
    slim = copy.copy(fit)
    slim.remove_data()
    for results in (fit, slim):
        assert_allclose(results.predict(NEW), expected.mean(), atol=1e-7)
        assert_allclose(results.log_score(NEW), expected.logpdf(NEW.y), atol=1e-7)


def test_the_marginal_model_uses_no_relation(fit):
    params = fit.params
    prior = stats.norm(
        params["Intercept"] + params["x"] * NEW.x, prior_variance(params, NEW) ** 0.5
    )
    assert_allclose(fit.log_score(NEW, marginal=True), prior.logpdf(NEW.y))
    assert_allclose(fit.log_score(NEW[["y", "x", "g"]])[1:], prior.logpdf(NEW.y)[1:])


def test_vecchias_approximation_predicts_alike(monkeypatch):
    monkeypatch.setattr(normal, "MOST_EXACT", 0)
    fit = fitted()
    expected = kriged(fit.params, NEW)
    assert_allclose(fit.predict(NEW), expected.mean(), atol=0.02)
    assert_allclose(fit.log_score(NEW), expected.logpdf(NEW.y), atol=0.03)
    assert any("Vecchia" in note for note in fit.notes)


def test_a_model_from_arrays_takes_the_relations_beside_the_rows(fit):
    def arrays(rows):
        exog = np.column_stack([np.ones(len(rows)), rows.x])
        given = {
            "outer_groups": rows.area.to_numpy(),
            "spatial": rows[["east", "north"]].to_numpy(),
        }
        return exog, given | {"groups": rows.g.to_numpy()}

    exog, given = arrays(DATA)
    other = RandomIntercept(DATA.y.to_numpy(), exog, **given).fit()
    exog, given = arrays(NEW)
    assert_allclose(other.predict(exog, **given), fit.predict(NEW), atol=1e-6)


def test_a_new_group_in_two_outer_groups_is_refused(fit):
    with pytest.raises(ValueError, match="more than one 'area'"):
        fit.predict(NEW.assign(g=999))


def test_marginal_effects_average_over_all_the_effects():
    counts = related(5, family="poisson")
    fit = RandomIntercept.from_formula("y ~ x + (1 | area/g)", counts, family="poisson").fit()
    params = fit.params
    variance = (params.filter(like="sigma") ** 2).sum()
    means = np.exp(params["Intercept"] + params["x"] * counts.x + variance / 2)
    assert fit.get_margeff().margeff["x"] == pytest.approx(params["x"] * means.mean(), rel=1e-5)


def test_draws_are_joint_across_groups_and_blocks(fit, monkeypatch):
    """The mean of each unit's rows, with the coefficients' error, is universal kriging."""
    monkeypatch.setattr(blocks, "_ROWS", 200)
    census = WHOLE.assign(unit=np.where(WHOLE.area < 28, WHOLE.area // 7, 4))
    table = fit.group_estimates("mean", census, by="unit", draws=1500, n_jobs=1)
    params = fit.params
    shares = pd.get_dummies(census.unit).to_numpy(float).T
    shares = shares / shares.sum(axis=1, keepdims=True)
    inverse = np.linalg.inv(dense(params, DATA)[1])
    cross = shares @ shared_covariance(params, census, DATA)
    x, wanted = (np.column_stack([np.ones(len(rows)), rows.x]) for rows in (DATA, census))
    left = shares @ wanted - cross @ inverse @ x
    variance = shares @ dense(params, census)[1] @ shares.T - cross @ inverse @ cross.T
    errors = np.sqrt(np.diag(variance + left @ np.linalg.inv(x.T @ inverse @ x) @ left.T))
    expected = shares @ kriged(params, census).mean()
    assert np.abs((table["estimate"] - expected) / errors).max() < 0.15
    assert_allclose(table["se"], errors, rtol=0.1)


def test_the_difference_of_two_groups_loses_what_they_share(fit):
    new = WHOLE[WHOLE.g.isin([174, 175])].drop_duplicates("g").assign(x=0.0)
    draws = fit.group_draws("mean", new, draws=1500, n_jobs=1)
    cross = np.array([1, -1]) @ shared_covariance(fit.params, new, DATA)
    variance = np.array([1, -1]) @ dense(fit.params, new)[1] @ np.array([1, -1])
    variance -= cross @ np.linalg.solve(dense(fit.params, DATA)[1], cross)
    assert draws.contrast(174, 175)["se"].item() == pytest.approx(np.sqrt(variance), rel=0.07)


def test_any_number_of_workers_gives_the_same_bits(fit, monkeypatch):
    monkeypatch.setattr(blocks, "_ROWS", 500)
    serial = fit.group_estimates("mean", WHOLE, by="area", draws=50, n_jobs=1)
    assert fit.group_estimates("mean", WHOLE, by="area", draws=50, n_jobs=2).equals(serial)


@pytest.mark.filterwarnings("ignore:Estimated at 0")
def test_a_mixtures_draws_centre_on_its_predictions():
    whole = related(6, 12, 6, 6, gap=2.0)
    sample = whole[whole.g % 6 < 4]
    fit = LatentMixture.from_formula("y ~ x + (1 | area/g)", sample, n_components=2).fit(n_jobs=1)
    table = fit.group_estimates("mean", whole, draws=400, n_jobs=1)
    gaps = (table["estimate"].to_numpy() - fit.predict(whole).groupby(whole.g).mean()) / table[
        "se"
    ].to_numpy()
    assert np.abs(gaps).max() < 0.4 and abs(gaps.mean()) < 0.1


@pytest.mark.parametrize("rows", [None, DATA])
def test_simulated_responses_have_the_models_covariance(fit, rows):
    draws = np.array([fit.simulate(rows, rng=seed) for seed in range(150)])
    mean, covariance = dense(fit.params, DATA)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert white.var() == pytest.approx(1, abs=0.02)
    areas = pd.get_dummies(DATA.area).to_numpy(float)
    expected = np.diag(areas.T @ covariance @ areas).mean()
    assert ((draws - mean) @ areas).var() == pytest.approx(expected, rel=0.12)
