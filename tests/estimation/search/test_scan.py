"""The scan of each cluster's intercept, through the search's chains, against dense quadrature."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from lmmformula import LatentMixture
from lmmformula._runner import Runner
from lmmformula.estimation.search.rounds import Search
from lmmformula.estimation.search.workspace import Schedule
from lmmformula.likelihood.mixing import BY_NAME

B = np.linspace(-7, 7, 4201)
LEVELS, SIGMA, SLOPE = np.array([0.0, 4.0]), np.array([0.3, 0.4]), 0.5
ALPHA = np.array([0.9, 0.6])


def simulated(labels, b, scales):
    """Two parallel lines, so that a shift carries a cluster's rows from one onto the other."""
    rng, (m, n) = np.random.default_rng(0), labels.shape
    x = rng.normal(size=(m, n))
    shifts = np.array(scales)[labels] * b[:, None]
    y = rng.normal(LEVELS[labels] + SLOPE * x + shifts, SIGMA[labels])
    return pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "g": np.repeat(np.arange(m), n)})


def log_integrand(data, mixing, scales):
    """Clusters x the grid of b, with every labelling summed by its count in the second line."""
    m = data.g.nunique()
    errors = (data.y - SLOPE * data.x).to_numpy().reshape(m, -1).T
    n, shares = len(errors), ALPHA / ALPHA.sum()
    by_count = np.full((n + 1, m, len(B)), -np.inf)
    by_count[0] = stats.norm.logpdf(B) + np.log(B[1] - B[0])
    for row in errors:
        first, second = (
            stats.norm.logpdf(row[:, None], LEVELS[k] + scales[k] * B, SIGMA[k]) for k in (0, 1)
        )
        by_count = np.logaddexp(by_count + first, np.roll(by_count, 1, axis=0) + second)
    count = np.arange(n + 1)
    prior = {
        "dirichlet": special.beta(ALPHA[0] + n - count, ALPHA[1] + count) / special.beta(*ALPHA),
        "independent": shares[0] ** (n - count) * shares[1] ** count,
        "grouped": shares[0] * (count == 0) + shares[1] * (count == n),
    }[mixing]
    return special.logsumexp(by_count[prior > 0] + np.log(prior[prior > 0, None, None]), axis=0)


def chains_at_the_truth(data, mixing, scales):
    """The search's chains for two components, and the true parameters in its problem's units."""
    is_shared = scales[0] == scales[1]
    options = {"groups": "g", "n_components": 2, "random_intercept": is_shared or "by_component"}
    truth = {"sigma_group": scales[0]} if is_shared else {}
    for k in (0, 1):
        truth |= {f"comp{k + 1}.Intercept": LEVELS[k], f"comp{k + 1}.x": SLOPE}
        truth |= {f"sigma{k + 1}": SIGMA[k], f"sigma_group{k + 1}": scales[k]}
        truth |= {f"dirichlet{k + 1}.Intercept": np.log(ALPHA[k])}
    model = LatentMixture.from_formula("y ~ x", data, **options)
    scaled = model._spec.standardised
    params = scaled.from_user(model._read([truth[name] for name in model.param_names]))
    problem = replace(scaled.problem, mixing=BY_NAME[mixing])
    search = Search(
        problem=problem, pooled=model._spec.pooled, n_starts=1, maxiter=0, seed=0, runner=Runner()
    )
    return search.mcem.chains(2, np.random.default_rng(0)), params


@pytest.mark.parametrize("scales", [(3.0, 3.0), (3.0, 2.0)])
@pytest.mark.parametrize("n", [3, 12])
@pytest.mark.parametrize("mixing", ["dirichlet", "independent", "grouped"])
def test_the_ranking_value_is_the_integral_over_all_the_modes(mixing, n, scales):
    rng, m = np.random.default_rng(1), 24
    labels = np.repeat(np.arange(m) % 2, n).reshape(m, n)
    if mixing != "grouped":
        labels[::3] = rng.integers(2, size=labels[::3].shape)
    data = simulated(labels, rng.normal(size=m), scales)
    integrand = log_integrand(data, mixing, scales)
    chains, truth = chains_at_the_truth(data, mixing, scales)
    exact = special.logsumexp(integrand, axis=1).sum()
    near = np.abs(B - B[integrand.argmax(axis=1), None]) < 0.5
    highest_alone = special.logsumexp(integrand, b=near, axis=1).sum()
    assert exact - highest_alone > 1.5
    assert chains.evaluate(truth).value[0] == pytest.approx(exact, abs=0.15)


@pytest.mark.parametrize("mixing", ["dirichlet", "independent"])
def test_a_cluster_passes_to_its_heavier_mode(mixing):
    """A chain begins at b = 0, from where many of these clusters would climb to a light mode."""
    labels = np.tile([0, 0, 0, 1, 0, 0, 0, 1], (30, 1))
    scales, stranded = (3.0, 3.0), 0
    data = simulated(labels, np.linspace(-1.7, 1.7, 30), scales)
    for values in log_integrand(data, mixing, scales):
        at = len(B) // 2
        while step := np.argmax(values[at - 1 : at + 2]) - 1:
            at += step
        stranded += values[at] < values.max() - 10
    assert stranded >= 8
    chains, truth = chains_at_the_truth(data, mixing, scales)
    starts = np.repeat(chains.coordinates.to_theta(truth)[None], 16, axis=0)
    ends = chains(starts, Schedule(iterations=3, averaged=1))
    assert_allclose(ends.rows, np.tile(np.bincount(labels.ravel()), (16, 1)), atol=0.5)
    assert (ends.value > chains.evaluate(truth).value - 1).all()
