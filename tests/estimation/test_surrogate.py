"""Likelihoods that are searched on a simpler one, against SciPy's optimiser on their formulas."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from extensions import ExtraNoise, SearchedOnResample, SearchedUnweighted, recast, with_extra_noise
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from lmmformula import GlobalMixture
from lmmformula._runner import Runner
from lmmformula.estimation.maxima import Estimator
from lmmformula.likelihood.pooled import pooled


def estimator_of(problem, runner):
    return Estimator(
        problem=problem, pooled=pooled(problem), n_starts=None, maxiter=500, seed=0, runner=runner
    )


def fits_of(problem, candidates, cost=None):
    with Runner() as runner:
        return estimator_of(problem, runner).run(candidates, cost)


def mixture_loglike(y, mean, sd, logit):
    """Each row's log density under two normals."""
    log_pi = special.log_softmax([0.0, logit])[:, None]
    return special.logsumexp(log_pi + stats.norm.logpdf(y, mean, sd), axis=0)


def three_clumps(sizes, weights):
    """Two components must join the middle clump to one of its neighbours."""
    rng = np.random.default_rng(0)
    y = np.repeat([-8.0, 0.0, 8.0], sizes) + rng.normal(size=sum(sizes))
    data = pd.DataFrame({"y": y, "w": np.repeat(weights, sizes)})
    model = GlobalMixture.from_formula("y ~ 1", data, n_components=2, sampling_weights="w")
    return data, model._spec.standardised


def weighted_maxima(data):
    """The log-likelihoods with the low clump alone, and with the high one alone."""

    def loss(p):
        by_row = mixture_loglike(data.y.to_numpy(), p[:2, None], np.exp(p[2:4, None]), p[4])
        return -by_row @ data.w / data.w.mean()

    starts = [-8, 4, 0, 1.4, 0], [-4, 8, 1.4, 0, 0]
    return [-optimize.minimize(loss, start).fun for start in starts]


@pytest.mark.parametrize("kind", [SearchedUnweighted, SearchedOnResample])
def test_the_real_likelihood_overrules_the_search(kind):
    data, scaled = three_clumps([220, 200, 180], [1.0, 1.5, 2.0])
    low_alone, high_alone = weighted_maxima(data)
    unweighted = weighted_maxima(data.assign(w=1.0))
    assert high_alone > low_alone + 50 and unweighted[0] > unweighted[1] + 10
    found = fits_of(recast(scaled.problem, kind), [2])[2]
    assert found.converged and found.llf == pytest.approx(high_alone, abs=1e-4)
    # Searches that agree on the unweighted maximum do not vouch for the weighted one.
    assert found.evidence.is_unconfirmed == (kind is SearchedUnweighted)


def test_the_real_likelihoods_best_k_is_searched_in_full():
    _, scaled = three_clumps([300, 300, 12], [1.0, 1.0, 25.0])
    problem = recast(scaled.problem, SearchedUnweighted)
    unweighted = problem.for_search(None)
    gains = [
        fits[3].llf - fits[2].llf for fits in (fits_of(p, [2, 3]) for p in (unweighted, problem))
    ]
    cost = np.mean(gains) / 3  # so the third component's parameters pay only with the weights
    assert fits_of(unweighted, [2, 3], cost)[3].evidence.brief
    fits = fits_of(problem, [2, 3], cost)
    assert fits[3].llf - 3 * cost > fits[2].llf and not fits[3].evidence.brief


def test_starts_are_carried_to_a_layout_with_a_further_block():
    rng = np.random.default_rng(1)
    x = np.repeat([-1.0, 1.0], 300) * rng.uniform(0.5, 1.5, 600)
    upper = rng.random(600) < 0.4
    y = 10 * (x + 8 * upper + rng.normal(size=600) * np.where(x > 0, 1.5, 0.6))
    model = GlobalMixture.from_formula("y ~ x", pd.DataFrame({"x": x, "y": y}), n_components=2)
    plain = model._spec.standardised
    scaled = replace(plain, problem=with_extra_noise(plain.problem))
    is_noisy = plain.user_rows(scaled.problem.is_noisy)

    def loss(p):
        level, slope, sigma = p[:6].reshape(2, 3).T[..., None]
        sd = np.sqrt(sigma**2 + p[6] ** 2 * is_noisy)
        return -mixture_loglike(y, level + slope * x, sd, p[7]).sum()

    wanted = optimize.minimize(loss, [0, 10, 6, 80, 10, 6, 13, 0])
    fits = fits_of(scaled.problem, [1, 2], 3.0)
    assert fits[2].llf == pytest.approx(-wanted.fun, abs=1e-4)
    assert fits[2].llf > model.fit().llf + 50 and fits[2].llf > fits[1].llf
    vector = scaled.problem.layout(2).pack(scaled.to_user(fits[2].params))
    assert_allclose(vector, wanted.x, atol=2e-3)


def test_extra_blocks_cannot_be_searched_as_if_they_were_absent():
    _, scaled = three_clumps([20, 20, 20], [1.0, 1.0, 2.0])
    with pytest.raises(TypeError, match="for_search must return a likelihood without them"):
        fits_of(replace(scaled.problem, extra_blocks=(ExtraNoise(),)), [2])
