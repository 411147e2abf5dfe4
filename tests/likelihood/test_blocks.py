"""A block of parameters that is defined in one place, against formulas written out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from extensions import ExtraNoise, with_extra_noise
from helpers import clustered
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

from lmmformula import LatentMixture
from lmmformula.likelihood.pooled import pooled
from lmmformula.likelihood.prior import WeakPrior


def standardised(**options):
    data = clustered().assign(y=lambda frame: 1000 * frame.y + 50)
    model = LatentMixture.from_formula("y ~ x", data, groups="g", n_components=2, **options)
    plain = model._spec.standardised
    return (
        model,
        plain,
        replace(plain, problem=replace(plain.problem, extra_blocks=(ExtraNoise(),))),
    )


def some_vector(layout):
    return np.random.default_rng(0).normal(0, 0.3, layout.size)


def test_it_is_named_after_the_groups_own_and_packed_there():
    model, plain, scaled = standardised(random_intercept=True)
    layout = scaled.problem.layout(2)
    at = list(model.param_names).index("sigma_group") + 1
    assert layout.names == [*model.param_names[:at], "sigma_extra", *model.param_names[at:]]
    vector = some_vector(layout)
    params = layout.unpack(vector)
    assert params.extra["noise"] == vector[at]
    assert_allclose(layout.pack(params), vector, rtol=0)
    assert_allclose(plain.problem.layout(2).pack(params), np.delete(vector, at), rtol=0)
    assert params.reorder(np.array([1, 0])).extra["noise"] == vector[at]
    assert layout.unpack(np.array([vector, 2 * vector]))[1].extra["noise"] == 2 * vector[at]
    with pytest.raises(ValueError, match=r"sigma_extra.* must be positive"):
        layout.check(np.where(np.arange(layout.size) == at, -1.0, 1.0), "params")


def test_it_is_rescaled_with_the_others():
    _, _, scaled = standardised(random_intercept=True)
    layout = scaled.problem.layout(2)
    vector = some_vector(layout)
    vector[layout.extras] = vector[layout.names.index("sigma1")]
    user = scaled.to_user(layout.unpack(vector))
    assert user.extra["noise"][0] == pytest.approx(user.shape[0, 0]) and user.shape[0, 0] > 100
    assert_allclose(layout.pack(scaled.from_user(user)), vector, atol=1e-12)

    def forward(vector):
        return layout.pack(scaled.to_user(layout.unpack(vector)))

    by_differences = approx_fprime(vector, forward, centered=True)
    assert_allclose(scaled.jacobian(user) @ by_differences, np.eye(layout.size), atol=1e-6)


def test_it_is_penalised_and_the_other_blocks_are_as_before():
    _, plain, scaled = standardised(random_intercept=True)
    without, problem = (
        replace(each, prior=WeakPrior.of(each.layout(1), each.components, pooled(each)))
        for each in (plain.problem, scaled.problem)
    )
    layout = problem.layout(2)
    vector = some_vector(layout)
    params = layout.unpack(vector)
    value, gradient = problem.log_prior(params)
    own = -4.0 * (params.extra["noise"][0] + 1) ** 2 / 2
    assert value == pytest.approx(without.log_prior(params)[0] + own)
    by_differences = approx_fprime(
        vector, lambda at: problem.log_prior(layout.unpack(at))[0], centered=True
    )
    assert_allclose(gradient, by_differences, atol=1e-7)


def test_its_score_is_packed_in_total_and_by_cluster():
    problem = with_extra_noise(standardised()[1].problem)
    layout, rng = problem.layout(2), np.random.default_rng(0)
    vector = some_vector(layout)
    params = layout.unpack(vector)
    posterior = problem.evaluate(params, rng)[0]
    by_differences = approx_fprime(
        vector,
        lambda at: problem.loglike(problem.evaluate(layout.unpack(at), rng)[0]),
        centered=True,
    )
    assert_allclose(problem.score(params, posterior), by_differences, atol=1e-5)
    assert_allclose(
        problem.cluster_scores(params, posterior).sum(axis=1), by_differences, atol=1e-5
    )
