"""The likelihood of related groups, against dense normal algebra and the exact double integral."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from related_data import dense_loglike, related
from scipy import special, stats

from lmmformula import GlobalMixture, LatentMixture
from lmmformula.likelihood.related import normal
from lmmformula.likelihood.related.field import NEIGHBOURS

FIELD = {"spatial": ["east", "north"]}
DATA = related(field=0.5)
VALUES = {"sigma_group.x": 0.2, "corr_group.Intercept.x": 0.4, "range_spatial": 0.25}
STRUCTURES = {
    "one level": ("(1 | g)", {"outer_groups": "area"}),
    "nested": ("(1 | g)", {"outer_groups": ["region", "area"]}),
    "crossed": ("(1 | g)", {"outer_groups": ["area", "sector"]}),
    "field": ("(1 | g)", FIELD),
    "all, with slopes": ("(1 + x | g)", {"outer_groups": ["area", "sector"], **FIELD}),
}


def one_regression(name, data=DATA, **more):
    term, options = STRUCTURES[name]
    model = LatentMixture.from_formula(f"y ~ x + {term}", data, n_components=1, **options | more)
    names = model.param_names
    return model, pd.Series([VALUES.get(n, 0.7 - 0.05 * at) for at, n in enumerate(names)], names)


def differences(function, params, step=1e-5):
    steps = step * np.eye(len(params))
    return np.array([function(params + s) - function(params - s) for s in steps]) / (2 * step)


@pytest.mark.parametrize("name", STRUCTURES)
def test_one_normal_regression_is_exact(name):
    model, params = one_regression(name)
    assert model.loglike(params) == pytest.approx(dense_loglike(params, DATA), abs=1e-7)
    expected = differences(lambda at: dense_loglike(at, DATA), params)
    assert_allclose(model.score(params), expected, atol=1e-5)
    assert_allclose(model.hessian(params), differences(model.score, params), rtol=1e-3, atol=1e-2)


def test_groups_at_one_position_share_the_field():
    data = DATA.assign(east=DATA.east.round(1) // 0.3, north=DATA.north.round(1) // 0.3)
    model, params = one_regression("field", data)
    assert model.loglike(params) == pytest.approx(dense_loglike(params, data), abs=1e-7)


def test_a_group_lies_at_the_mean_of_its_rows():
    noise = np.tile([-0.02, 0.01, 0.0, 0.04, -0.03], 40)
    model, params = one_regression("field", DATA.assign(east=DATA.east + noise))
    assert model.loglike(params) == pytest.approx(dense_loglike(params, DATA), abs=1e-7)


def test_the_haversine_metric_is_in_km_across_the_date_line():
    data = DATA.assign(east=(175 + 10 * DATA.east + 180) % 360 - 180, north=60 + 5 * DATA.north)
    model, params = one_regression("field", data, spatial_metric="haversine")
    params["range_spatial"] = 150.0
    lon, lat = np.radians(data[["east", "north"]].to_numpy().T)
    half = np.sin((lat[:, None] - lat) / 2) ** 2
    half += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    km = 2 * 6371.0088 * np.arcsin(np.sqrt(half))
    assert model.loglike(params) == pytest.approx(dense_loglike(params, data, km), abs=1e-6)


@pytest.mark.parametrize(("n_groups", "error"), [(NEIGHBOURS + 1, 1e-7), (40, 0.05)])
def test_vecchias_approximation(monkeypatch, n_groups, error):
    """It is exact while every earlier position is a neighbour."""
    monkeypatch.setattr(normal, "MOST_EXACT", 0)
    data = DATA[DATA.g < n_groups]
    model, params = one_regression("all, with slopes", data)
    assert model.loglike(params) == pytest.approx(dense_loglike(params, data), abs=error)
    assert_allclose(model.score(params), differences(model.loglike, params), atol=1e-5)


def double_integral(params, data, family, one_label=False):
    """Each area's log-likelihood: over every labeling, and on a grid of both intercepts."""
    grid = np.linspace(-6, 6, 601)
    log_step = np.log(grid[1] - grid[0])
    own = stats.norm.logpdf(grid[:, None] - grid, scale=params["sigma_group"]) + log_step
    outer = stats.norm.logpdf(grid, scale=params["sigma_outer.area"]) + log_step
    n = len(data) // data.g.nunique()
    labels = np.array([[0] * n, [1] * n] if one_label else list(product([0, 1], repeat=n)))
    if one_label:
        log_prior = special.log_softmax([0.0, params["concomitant2.Intercept"]])
    else:
        a, b = np.exp(params[["dirichlet1.Intercept", "dirichlet2.Intercept"]])
        upper = labels.sum(axis=1)
        log_prior = special.betaln(a + n - upper, b + upper) - special.betaln(a, b)

    def of_group(rows):
        logh = []
        for k in "12":
            eta = params[f"comp{k}.Intercept"] + params[f"comp{k}.x"] * rows.x.to_numpy()[:, None]
            y = rows.y.to_numpy()[:, None]
            if family == "poisson":
                logh.append(stats.poisson.logpmf(y, np.exp(eta + grid)))
            else:
                logh.append(stats.norm.logpdf(y, eta + grid, params[f"sigma{k}"]))
        terms = (1 - labels) @ logh[0] + labels @ logh[1] + log_prior[:, None]
        curve = special.logsumexp(terms, axis=0)
        return np.log(np.exp(own) @ np.exp(curve - curve.max()) + 1e-300) + curve.max()

    return np.array(
        [
            special.logsumexp(outer + sum(of_group(rows) for _, rows in area.groupby("g")))
            for _, area in data.groupby("area")
        ]
    )


def two_components(family, model=LatentMixture, **more):
    data = related(1, 6, 8, 5, family, gap=1.0, outer=0.3)
    model = model.from_formula(
        "y ~ x", data, groups="g", outer_groups="area", n_components=2, family=family, **more
    )
    truth = {"comp1.Intercept": 1.0, "comp2.Intercept": 2.0, "comp1.x": 0.5, "comp2.x": 0.5}
    truth |= {"sigma1": 0.5, "sigma2": 0.5, "sigma_group": 0.3, "sigma_outer.area": 0.3}
    return model, data, pd.Series({name: truth.get(name, 0.7) for name in model.param_names})


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.filterwarnings("ignore:The fit did not converge", "ignore:Not identified")
def test_two_components_meet_the_double_integral_in_each_outer_group(family):
    model, data, params = two_components(family)
    exact = double_integral(params, data, family)
    assert model.loglike(params) == pytest.approx(exact.sum(), abs=0.01 * len(exact))
    fit = model.fit(start_params=params, maxiter=0, n_jobs=1)
    for area, rows in data.groupby("area"):
        assert fit.apply(rows).llf == pytest.approx(exact[area], abs=0.01)


def test_groups_with_one_label_meet_the_double_integral():
    model, data, params = two_components("gaussian", GlobalMixture)
    exact = double_integral(params, data, "gaussian", one_label=True)
    assert model.loglike(params) == pytest.approx(exact.sum(), abs=0.2)


@pytest.mark.parametrize(("family", "more"), [("gaussian", FIELD), ("poisson", {})])
def test_a_mixtures_score_and_information_are_those_of_its_likelihood(family, more):
    model, _, params = two_components(family, **more)
    score = model.score(params)
    assert_allclose(score, differences(model.loglike, params, 1e-3), rtol=5e-3, atol=0.03)
    expected = differences(model.score, params, 1e-3)
    scale = np.sqrt(np.abs(np.outer(np.diag(expected), np.diag(expected))))
    assert_allclose(model.hessian(params) / scale, expected / scale, atol=0.01)
