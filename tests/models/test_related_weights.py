"""Survey weights with related groups, against the pseudo-likelihood by dense quadrature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from related_data import related
from scipy import special, stats

from lmmformula import DataWarning, LatentMixture, RandomIntercept

GRID = np.linspace(-5, 5, 251)
PI, PI_WEIGHTS = special.roots_sh_jacobi(12, 3, 2)  # for a Beta(2, 2)
TRUTH = {"comp1.Intercept": 1.0, "comp2.Intercept": 2.0, "comp1.x": 0.5, "comp2.x": 0.4}
TRUTH |= {"sigma1": 0.5, "sigma2": 0.6, "sigma_group": 0.3, "sigma_outer.area": 0.4}


def weighted(data, spread=0.5):
    rng = np.random.default_rng(0)
    first_stage = rng.lognormal(0, spread, data.g.max() + 1)
    return data.assign(w=50 * first_stage[data.g] * rng.uniform(1, 3, len(data)))


def scaled(weights):
    """To their effective number."""
    return weights * weights.sum() / (weights**2).sum()


def pseudo_loglike(params, data):
    def log_prior(gaps, name):
        return stats.norm.logpdf(gaps, scale=params[name]) + np.log(GRID[1] - GRID[0])

    own = np.exp(log_prior(GRID[:, None] - GRID, "sigma_group"))

    def of_group(rows):
        densities = [
            stats.norm.pdf(
                rows.y.to_numpy()[:, None] - params[f"comp{k}.x"] * rows.x.to_numpy()[:, None],
                params[f"comp{k}.Intercept"] + GRID,
                params[f"sigma{k}"],
            )
            for k in "12"
            if f"sigma{k}" in params
        ]
        mixed = PI[:, None, None] * densities[0] + (1 - PI[:, None, None]) * densities[-1]
        terms = scaled(rows.w.to_numpy()) @ np.log(mixed + 1e-300)
        curve = special.logsumexp(terms, axis=0, b=PI_WEIGHTS[:, None] / PI_WEIGHTS.sum())
        return np.log(own @ np.exp(curve - curve.max()) + 1e-300) + curve.max()

    total = 0.0
    for _, area in data.groupby("area"):
        means = area.groupby("g").w.mean().to_numpy()
        curves = scaled(means) @ [of_group(rows) for _, rows in area.groupby("g")]
        total += means.mean() * special.logsumexp(curves + log_prior(GRID, "sigma_outer.area"))
    return total


def model_of(data, k):
    model = LatentMixture.from_formula(
        "y ~ x + (1 | area/g)", data, n_components=k, sampling_weights="w"
    )
    return model, pd.Series({name: TRUTH.get(name, np.log(2)) for name in model.param_names})


def uneven():
    """In each area a large group with a small weight holds most of the information."""
    data = weighted(related(1, 4, 2, 30))
    data = data[(data.g % 2 == 0) | (data.index % 30 < 2)]
    return data.assign(w=data.w * np.where(data.g % 2, 1.0, 0.05))


@pytest.mark.parametrize(("data", "own"), [(weighted(related(1, 3, 4, 4)), 0.3), (uneven(), 0.08)])
def test_one_regression_has_the_pseudo_likelihood_and_its_score(data, own):
    model, params = model_of(data, 1)
    params["sigma_group"] = own
    assert model.loglike(params) == pytest.approx(pseudo_loglike(params, data), rel=1e-7)
    steps = 1e-5 * np.eye(len(params))
    rises = [pseudo_loglike(params + s, data) - pseudo_loglike(params - s, data) for s in steps]
    assert_allclose(model.score(params), np.array(rises) / 2e-5, rtol=1e-4)


def test_two_components_meet_the_pseudo_likelihood():
    data = weighted(related(1, 5, 6, 5, gap=1.0))
    model, params = model_of(data, 2)
    error = (model.loglike(params) - pseudo_loglike(params, data)) / data.w.mean()
    assert abs(error) < 0.01 * 5


@pytest.mark.filterwarnings("ignore:With 12 clusters", "ignore::lmmformula.BoundaryWarning")
def test_a_weighted_mixture_is_fitted_and_drawn():
    data = weighted(related(3, 12, 4, 8, gap=2.5))
    fit = model_of(data, 2)[0].fit(n_starts=1, n_jobs=1)
    assert fit.converged and fit.cov_type == "robust" and fit.n_clusters == 12
    table = fit.group_estimates("mean", at={"x": 0}, draws=200, n_jobs=1)
    expected = fit.predict(data.drop_duplicates("g").assign(x=0.0))
    gaps = (table["estimate"].to_numpy() - expected) / table["se"].to_numpy()
    assert np.abs(gaps).max() < 0.4 and abs(gaps.mean()) < 0.1


@pytest.mark.filterwarnings("ignore:With 6 design degrees")
def test_strata_hold_the_outermost_groups():
    data = weighted(related(1, 12))
    model = RandomIntercept.from_formula("y ~ x + (1 | area/g)", data, sampling_weights="w")
    fit = model.fit(cov_kwds={"strata": "region"})
    named = model.fit(cov_kwds={"strata": "region", "groups": "area"})
    assert fit.n_clusters == 12 and fit.bse.equals(named.bse)
    assert fit.bootstrap(20, n_jobs=1).bse["Intercept"] == pytest.approx(fit.bse["Intercept"], 0.5)
    with pytest.warns(DataWarning), pytest.raises(ValueError, match="divides the outer groups"):
        model.fit(cov_kwds={"strata": "sector"})


def test_with_a_field_only_the_rows_relative_weights_count():
    data = weighted(related(0, 14, size=3, field=0.6, outer=0.0))
    first, second = (
        RandomIntercept.from_formula(
            "y ~ x + (1 | g)", data, spatial=["east", "north"], sampling_weights=weights
        ).fit()
        for weights in (data.w, data.w * (1 + data.g))
    )
    assert_allclose(first.params, second.params, rtol=1e-6)
    assert first.cov_type == "nonrobust" and first.llf == pytest.approx(second.llf)
    assert any("Only the rows' relative weights" in note for note in first.notes)
