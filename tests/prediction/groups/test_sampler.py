"""The draws of groups, against enumeration; and of the parameters, against their likelihood."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import with_slopes
from scipy import special, stats

from lmmformula import GlobalMixture, LatentMixture, RandomIntercept
from lmmformula._runner import Runner
from lmmformula.prediction.groups.joint import Draws
from lmmformula.prediction.rows import Rows

pytestmark = pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")

VALUES = {
    **{"comp1.Intercept": 0.0, "comp1.x": -0.2, "comp2.Intercept": 2.0, "comp2.x": 0.3},
    **{"sigma1": 0.5, "sigma2": 0.3, "sigma_group": 1.2, "sigma_group.x": 0.4},
    **{"corr_group.Intercept.x": 0.4, "group_scale2": 0.6, "concomitant2.Intercept": 0.4},
    **{"dirichlet1.Intercept": -1.5, "dirichlet2.Intercept": -1.0},
}


def by_enumeration(rows, p, family, shares_label):
    """Moments of the first weight, and of the second component's predictor at x = 1."""
    nodes = np.linspace(-6, 6, 161)
    mass = stats.norm.pdf(nodes)
    u, mass = np.array(list(product(nodes, nodes))).T, np.outer(mass, mass).ravel()
    r = p.get("corr_group.Intercept.x", 0.0)
    b = p.get("sigma_group", 0.0) * u[0]
    slope = p.get("sigma_group.x", 0.0) * (r * u[0] + np.sqrt(1 - r**2) * u[1])
    x, y, scale = rows["x"].to_numpy()[:, None], rows["y"].to_numpy()[:, None], [1, 1]
    scale[1] = p.get("group_scale2", 1)
    etas = [
        p[f"comp{k}.Intercept"] + p[f"comp{k}.x"] * x + scale[k - 1] * (b + slope * x)
        for k in (1, 2)
    ]
    logh = np.array(
        [
            stats.poisson.logpmf(y, np.exp(eta))
            if family == "poisson"
            else stats.norm.logpdf(y, eta, p[f"sigma{k}"])
            for k, eta in enumerate(etas, 1)
        ]
    )
    alpha = np.exp(p.filter(like="dirichlet").to_numpy())
    if shares_label:
        alpha = 1e-9 * np.exp([0, p["concomitant2.Intercept"]])
    sums, shift = np.zeros(5), scale[1] * (b + slope)
    for labels in product((0, 1), repeat=len(rows)):
        a = alpha + np.bincount(labels, minlength=2)
        weight = mass * np.exp(logh[labels, range(len(rows))].sum(axis=0) + special.betaln(*a))
        pi = a[0] / a.sum()
        moments = [1, pi, shift, shift**2, pi * shift]
        sums += [(weight * each).sum() for each in moments]
    return sums[1:] / sums[0]


@pytest.mark.parametrize(
    ("model", "family", "terms", "options"),
    [
        (LatentMixture, "gaussian", "", {}),
        (LatentMixture, "gaussian", "+ (1 | g)", {}),
        (LatentMixture, "gaussian", "+ (x | g)", {"re_cov": "by_component"}),
        (LatentMixture, "poisson", "+ (x | g)", {}),
        (GlobalMixture, "gaussian", "+ (x | g)", {}),
        (GlobalMixture, "poisson", "+ (1 | g)", {}),
    ],
)
def test_groups_follow_their_posterior_under_other_parameters(model, family, terms, options):
    """The chains begin at the fit's posterior, which is not the one that they must reach."""
    data = with_slopes(family, m=12, sizes=(1, 5), seed=3)
    model = model.from_formula(
        "y ~ x" + terms, data, groups="g", family=family, n_components=2, **options
    )
    values = pd.Series(VALUES)[model.param_names]
    with Runner() as runner:
        joint = model.fit(prior="weak", n_starts=1)._joint("test", 2, 0, runner)
        spec = joint.predictor.spec
        rows = Rows.of_fit(spec.design)
        rows = rows[np.unique(rows.codes, return_index=True)[1]]
        groups, rows = joint.groups(rows.codes, rows)
        draws = Draws.of(spec, spec.layout(2).unpack(np.tile(values, (6000, 1))))
        states = groups.draw(draws, np.random.default_rng(0))
    pi = states.pi[:, 0, rows.codes]
    shift = draws.scale[0, 1] * (draws.root[0].sum(axis=0) @ states.u)[:, rows.codes]
    drawn = np.array([pi, shift, shift**2, pi * shift])
    shares_label = isinstance(model, GlobalMixture)
    exact = [by_enumeration(own, values, family, shares_label) for _, own in data.groupby("g")]
    miss = (drawn.mean(axis=1) - np.transpose(exact)) / (drawn.std(axis=1) + 0.02)
    assert np.abs(miss).max() < 0.1  # some four Monte Carlo errors of these chains


def test_a_large_group_has_the_exact_posterior_of_its_weight():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(3), 1500)
    y = rng.normal(1.0 * (rng.random(len(g)) < np.array([0.1, 0.5, 0.8])[g]))
    model = LatentMixture.from_formula("y ~ 1", {"y": y, "g": g}, groups="g", n_components=2)
    fit = model.fit(start_params=[0, 1, 1, 1, 0, 0], maxiter=0)
    with Runner() as runner:
        joint = fit._joint("test", 2, 0, runner)
        rows = Rows.of_fit(fit._spec.design)[::1500]
        groups, rows = joint.groups(rows.codes, rows)
        pi = groups.draw(joint.estimates[np.zeros(1000, int)], rng).pi[:, 1, rows.codes]
    grid = np.linspace(0, 1, 2001)[:, None]
    logs = np.log((1 - grid) * stats.norm.pdf(y) + grid * stats.norm.pdf(y, 1))
    mass = special.softmax(logs.reshape(2001, 3, -1).sum(axis=2), axis=0)
    mean = (mass * grid).sum(axis=0)
    sd = np.sqrt((mass * (grid - mean) ** 2).sum(axis=0))
    assert (np.abs(pi.mean(axis=0) - mean) < 0.15 * sd).all()
    np.testing.assert_allclose(pi.std(axis=0), sd, rtol=0.1)


def parameter_draws(fit, count=4000):
    with Runner() as runner:
        params = fit._joint("test", count, 0, runner).draws.params
    return pd.DataFrame(
        fit._spec.layout(fit._spec.candidates[0]).pack(params), columns=fit.params.index
    )


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_well_determined_parameters_have_the_fit_s_covariance(cov_type):
    data = with_slopes(m=400, sizes=(4, 8)).eval("year = x + 1990")
    data["y"] += np.random.default_rng(0).normal(size=len(data)) * data["x"] ** 2 / 2
    fit = RandomIntercept.from_formula("y ~ year + (x | g)", data).fit(cov_type=cov_type)
    draws = parameter_draws(fit)
    np.testing.assert_allclose(draws.std(), fit.bse, rtol=0.06)
    np.testing.assert_allclose((draws.mean() - fit.params) / fit.bse, 0, atol=0.15)


@pytest.mark.parametrize(("spread", "seed"), [(0.0, 2), (0.3, 0)])
def test_a_weak_variance_is_drawn_from_its_profile_likelihood(spread, seed):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(25), 4)
    y = rng.normal(spread * rng.normal(size=25)[g])
    fit = RandomIntercept.from_formula("y ~ 1", {"y": y, "g": g}, groups="g").fit()
    assert (fit.params["sigma_group"] == 0) == (spread == 0)
    means = y.reshape(25, 4).mean(axis=1)
    within, between = ((y - means[g]) ** 2).sum(), 4 * ((means - y.mean()) ** 2).sum()
    tau, sigma = np.linspace(0, 1.5, 1501), np.linspace(0.5, 1.5, 400)[:, None]
    total = sigma**2 + 4 * tau**2
    logs = -(75 * np.log(sigma**2) + within / sigma**2 + 25 * np.log(total) + between / total) / 2
    levels = [0.1, 0.5, 0.9]
    exact = np.interp(levels, special.softmax(logs.max(axis=0)).cumsum(), tau)
    np.testing.assert_allclose(
        parameter_draws(fit)["sigma_group"].quantile(levels), exact, atol=0.02
    )
