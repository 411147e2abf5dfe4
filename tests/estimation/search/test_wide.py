"""What makes wide designs quick changes no answer."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import needs_shared, shared_data

from lmmformula import GlobalMixture, LatentMixture
from lmmformula.design.rank import largest_factor
from lmmformula.estimation import candidates
from lmmformula.estimation.search.annealing import annealed
from lmmformula.estimation.search.mcem import MCEM
from lmmformula.estimation.search.workspace import Schedule
from lmmformula.inference import information, tangent

pytestmark = pytest.mark.filterwarnings("ignore::lmmformula.LmmWarning")


def wide(p, m=80, n=10, seed=0):
    """Simulated from three regressions."""
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(m), n), rng.normal(size=(m * n, p))
    z = (rng.dirichlet(np.ones(3), m)[g].cumsum(axis=1) < rng.random((m * n, 1))).sum(axis=1)
    level = rng.integers(8, size=m * n)
    y = (
        3 * z
        + (x * rng.normal(0, 0.3, (3, p))[z]).sum(axis=1)
        + rng.normal(0, 0.3, (3, 8))[z, level]
    )
    data = pd.DataFrame(x).add_prefix("x").assign(y=rng.normal(y, 0.6), g=g, level=level, z=z)
    return data, " + ".join(data.columns[:p])


@pytest.mark.parametrize(
    ("p", "factor", "options"),
    [
        (2, " + C(level)", {}),
        (3, " + C(level) - 1", {"common": "~ x0 + x1"}),
        (3, "", {"common": "~ C(level)"}),
        (22, "", {}),
        (21, " + C(level)", {"common": "~ x0"}),
    ],
)
@pytest.mark.parametrize("prior", [None, "weak"])
def test_the_loop_leads_to_the_maximum(p, factor, options, prior):
    data, terms = wide(p)
    model = GlobalMixture.from_formula(f"y ~ {terms}{factor}", data, n_components=3, **options)
    results = model.fit(start_labels=data["z"], prior=prior)
    spec = results._spec
    problem = candidates.problem_of(spec, results._estimates.options)
    mcem, rng = MCEM(problem=problem, pooled=spec.pooled), np.random.default_rng(0)
    top = mcem.coordinates.to_theta(candidates.standardised(spec, results._candidate)[1])
    ends = mcem.chains(3, rng)(top + rng.normal(0, 0.003, (4, *top.shape)), Schedule(150, 1, 0.3))
    assert np.abs(ends.theta - top)[..., :-1].max() < 0.01
    assert mcem._basis.n_levels == 8 * bool(factor) and mcem._keeps_gram == (p > 20)


def test_only_dummies_that_exclude_each_other_are_a_factor():
    level = np.arange(70) % 7
    dummies, coins = np.eye(7)[level], np.random.default_rng(0).integers(2, size=(70, 6))
    x = np.column_stack([np.ones(70), coins[:, 0], dummies[:, 1:]])
    assert (largest_factor(x, True) == level).all()
    assert largest_factor(dummies[:, 1:], False) is None and largest_factor(coins, True) is None


@pytest.mark.parametrize(("n", "dirichlet"), [(6, "~ 1"), (14, "~ I(g / 80)")])
def test_the_tangent_gives_the_errors_of_plain_differences(n, dirichlet, monkeypatch):
    data, terms = wide(22, n=n)
    model = LatentMixture.from_formula(
        f"y ~ {terms}", data, groups="g", dirichlet=dirichlet, n_components=3
    )
    made, make = [], tangent.Tangent.if_quicker
    monkeypatch.setattr(tangent.Tangent, "if_quicker", lambda *a: made.append(make(*a)) or made[-1])
    quick = model.fit(start_labels=data["z"])
    monkeypatch.setattr(information, "_MANY_PARAMETERS", np.inf)
    assert isinstance(made[0], tangent.Tangent)
    assert np.allclose(quick.bse, model.fit(start_labels=data["z"]).bse, rtol=1e-4)


def test_annealing_finds_the_best_labels_of_all():
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(8), 25), rng.normal(size=200)
    y = rng.normal(0, 2, 8)[g] + rng.normal(0, 1, 8)[g] * x + rng.normal(0, 0.3, 200)
    spec = GlobalMixture(y, np.column_stack([np.ones(200), x]), g, n_components=2)._spec

    def profile(labels):
        rows = [np.array(labels)[g] == k for k in (0, 1)]
        squares = [np.polyfit(x[own], y[own], 1, full=True)[1][0] for own in rows]
        n = np.sum(rows, axis=1)
        return n / 25 @ np.log(n / 200) - n @ (np.log(2 * np.pi * np.array(squares) / n) + 1) / 2

    best = max(profile((0, *rest)) for rest in product((0, 1), repeat=7) if any(rest))
    problem = spec.standardised.problem
    start = spec.pooled.reorder(np.zeros(2, int))
    found = [
        problem.loglike(problem.evaluate(p, rng)[0]) for p in annealed(problem, start, 0.1, rng)
    ]
    assert max(found) == pytest.approx(best, abs=0.05)


@needs_shared
@pytest.mark.parametrize("region", ["region", "C(region, Treatment('other'))"])
def test_a_small_class_of_doctor_visits_is_found(region):
    data = shared_data("nmes_visits.csv")
    terms = " + ".join(data.columns[1:]).replace("region", region)
    model = GlobalMixture.from_formula(f"visits ~ {terms}", data, family="negbin1", n_components=2)
    assert min(model.fit(rng=seed).llf for seed in range(2)) > -12071.15
