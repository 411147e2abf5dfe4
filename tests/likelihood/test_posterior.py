"""Every E-step against enumeration over all labelings, quadrature, or the exact recursion."""

from itertools import product

import numpy as np
import pytest
from helpers import work_and_chunk
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import logsumexp

from lmmformula.estimation.search import lanes, ranking, sweeps
from lmmformula.likelihood.mixing import (
    counts,
    extreme,
    gibbs,
    importance,
    intervals,
    partitions,
    quadrature,
    thinning,
    urn,
)
from lmmformula.likelihood.mixing.common import Clusters, Posterior, relative, softmax
from lmmformula.likelihood.mixing.plan import evaluate


def enumerated(logh, log_alpha):
    k, n = logh.shape
    labelings, terms = np.array(list(product(range(k), repeat=n))), []
    with np.errstate(divide="ignore"):
        for z in labelings:
            before = [np.sum(z[:j] == z[j]) for j in range(n)]
            draws = np.logaddexp(log_alpha[z], np.log(before))
            draws -= np.logaddexp(logsumexp(log_alpha), np.log(np.arange(n)))
            terms.append((logh[z, np.arange(n)] + draws).sum())
    weights = np.exp(terms - logsumexp(terms))
    return logsumexp(terms), np.array([weights @ (labelings == c) for c in range(k)])


def one_cluster(n):
    return Clusters(np.array([0, n]), np.array([0]))


def run(step, logh, log_alpha, rng=None):
    (h, peak), clusters = relative(logh), one_cluster(logh.shape[1])
    alpha, out, which = np.exp(log_alpha)[:, None], Posterior.empty(len(h), clusters), np.array([0])
    if isinstance(step, tuple):
        step[0](h, alpha, clusters, which, *step[1:], rng or np.random.default_rng(0))(
            h, alpha, out
        )
    else:
        step(clusters, which, h, alpha, out)
    return out.loglike[0] + peak.sum(), out.resp, out.score[:, 0]


@given(k=st.integers(2, 4), n=st.integers(1, 5), seed=st.integers(0, 999), level=st.floats(-12, 12))
def test_exact_steps_equal_enumeration(k, n, seed, level):
    rng = np.random.default_rng(seed)
    logh, log_alpha = 3 * rng.normal(size=(k, n)), level + 2 * rng.normal(size=k)
    llf, resp = enumerated(logh, log_alpha)
    steps = 1e-5 * np.eye(k)
    score = [
        (enumerated(logh, log_alpha + d)[0] - enumerated(logh, log_alpha - d)[0]) / 2e-5
        for d in steps
    ]
    found = [run(step, logh, log_alpha) for step in (counts.e_step, partitions.e_step)]
    for value in [*found, extreme.e_step(logh, log_alpha)]:
        assert_allclose(value[0], llf, rtol=0, atol=1e-10)
        assert_allclose(value[1], resp, atol=1e-10)
        assert_allclose(value[2], score, atol=1e-7)


@pytest.mark.parametrize(
    "log_alpha",
    [[-800, -790, -805], [700, 690, 705], [-900, 0, 3], [-39, 11, -17], [-200, -900, 500]],
)
@pytest.mark.parametrize("spread", [1.0, 400.0, 1e6])
def test_no_underflow_with_outliers_or_extreme_alpha(log_alpha, spread):
    rng = np.random.default_rng(1)
    logh, log_alpha = -spread * rng.exponential(size=(3, 6)), np.array(log_alpha, float)
    with np.errstate(all="ignore"):
        found, mcse = evaluate(logh, log_alpha[:, None], one_cluster(6), rng)
    llf, resp = enumerated(logh, log_alpha)
    assert_allclose(found.loglike[0], llf, rtol=1e-12, atol=1e-10)
    assert_allclose(found.resp, resp, atol=1e-8)
    assert mcse == 0


def test_lanes_hold_many_clusters_of_mixed_sizes():
    rng = np.random.default_rng(2)
    sizes = np.sort(rng.integers(1, 5, 150))
    clusters = Clusters(np.append(0, sizes.cumsum()), rng.integers(7, size=150))
    h, alpha = rng.random((3, sizes.sum())), rng.exponential(size=(3, 7))
    first, second = Posterior.empty(3, clusters), Posterior.empty(3, clusters)
    counts.e_step(clusters, np.arange(150), h, alpha, first)
    partitions.e_step(clusters, np.arange(150), h, alpha, second)
    for a, b in zip(first, second, strict=True):
        assert_allclose(a, b, atol=1e-12)


def mixture_rows(n, k, seed):
    rng = np.random.default_rng(seed)
    y = rng.choice(k, n, p=rng.dirichlet(np.ones(k))) * 1.5 + rng.normal(size=n)
    return stats.norm.logpdf(y, 1.5 * np.arange(k)[:, None])


@pytest.mark.parametrize("n", [300, 20_000])
def test_large_cluster_against_quadrature(n):
    logh, alpha = mixture_rows(n, 2, 3), np.array([0.4, 1.7])
    grid = np.linspace(0, 1, 3001)[1:-1]
    values = np.array([np.log(p * np.exp(logh[0]) + (1 - p) * np.exp(logh[1])).sum() for p in grid])
    values += stats.beta.logpdf(grid, *alpha)
    truth = values.max() + np.log(integrate.simpson(np.exp(values - values.max()), x=grid))
    found, mcse = evaluate(logh, np.log(alpha)[:, None], one_cluster(n), np.random.default_rng(0))
    assert (mcse == 0) == (n == 300)
    assert abs(found.loglike[0] - truth) < 1e-6 + 4 * mcse < 0.2


@pytest.mark.parametrize(
    "step", [(thinning.ThinnedCounts, 16), (importance.ImportanceSample, 512, 128)]
)
def test_sampled_steps_are_unbiased(step):
    logh, log_alpha, rng = (
        mixture_rows(40, 4, 4),
        np.log([0.2, 0.5, 1.0, 0.05]),
        np.random.default_rng(0),
    )
    llf, resp, score = run(counts.e_step, logh, log_alpha)
    draws = [run(step, logh, log_alpha, rng) for _ in range(300)]
    ratio = np.exp([d[0] - llf for d in draws])
    assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio) < 0.15
    assert_allclose(np.average([d[1] for d in draws], 0, ratio), resp, atol=0.02)
    assert_allclose(np.average([d[2] for d in draws], 0, ratio), score, atol=0.05)


@pytest.mark.parametrize(
    "step", [(thinning.ThinnedCounts, 16), (importance.ImportanceSample, 512, 128)]
)
def test_a_fixed_sample_has_its_own_exact_score(step):
    (h, _), clusters, rng = (
        relative(mixture_rows(90, 3, 5)),
        one_cluster(90),
        np.random.default_rng(0),
    )
    alpha, out = np.array([[0.3], [0.8], [0.1]]), Posterior.empty(3, clusters)
    fixed = step[0](h, alpha, clusters, np.array([0]), *step[1:], rng)
    fixed(h, alpha, out)
    llf, resp, score = (part.copy() for part in out)
    for k in range(3):
        factor = np.exp(1e-6 * np.eye(3)[:, [k]])
        fixed(h, alpha * factor, out)
        assert_allclose((out.loglike - llf) / 1e-6, score[k], atol=1e-4)
        fixed(h * factor, alpha, out)
        assert_allclose((out.loglike - llf) / 1e-6, resp[k].sum(), atol=1e-3)


@given(k=st.integers(2, 5), seed=st.integers(0, 999), level=st.floats(-8, 8))
def test_quadrature_of_half_the_rows_order_is_exact(k, seed, level):
    rng = np.random.default_rng(seed)
    clusters, which = Clusters.of_sizes(np.array([5, 7, 1]), np.array([0, 1, 0])), np.arange(3)
    h, alpha = rng.random((k, 13)) ** 3, np.exp(level + 2 * rng.normal(size=(k, 2)))
    exact, found = Posterior.empty(k, clusters), Posterior.empty(k, clusters)
    counts.e_step(clusters, which, h, alpha, exact)
    rule = quadrature.Quadrature(
        clusters=clusters, which=which, components=rng.permutation(k), order=4
    )
    rule(h, alpha, found)
    for a, b in zip(found, exact, strict=True):
        assert_allclose(a, b, atol=1e-7)


@pytest.mark.parametrize(
    ("n", "k", "apart"), [(60, 4, 1.0), (40, 5, 0.3), (60, 4, 4.0), (250, 3, 1.0)]
)
def test_quadrature_states_its_error_and_needs_no_seed(n, k, apart):
    logh, log_alpha = apart * mixture_rows(n, k, 10), np.log([0.3, 1.2, 0.05, 0.7, 2.0][:k])
    llf, resp, score = run(counts.e_step, logh, log_alpha)
    (found, error), (again, _) = (
        evaluate(logh, log_alpha[:, None], one_cluster(n), np.random.default_rng(seed))
        for seed in (0, 1)
    )
    assert found.loglike[0] == again.loglike[0]
    assert abs(found.loglike[0] - llf) < 3 * error + 1e-6 < 0.01
    assert_allclose(found.resp, resp, atol=3e-3)
    assert_allclose(found.score[:, 0], score, atol=0.02)


def in_lanes(values):
    out = lanes.empty(*values.shape)
    out[:] = values[..., None]
    return out


def ranked_by(kernel, logh, log_alpha, bounds):
    """Each cluster's log-likelihood in each lane, by one of the search's ranking kernels."""
    out = lanes.empty(len(bounds) - 1)
    arguments = work_and_chunk(
        bounds,
        terms=in_lanes(logh[None]),
        log_alpha=in_lanes(log_alpha),
        resp=lanes.empty(*logh.shape),
        tables=lanes.empty(*ranking.TABLES),
        scratch=lanes.empty(4, len(logh)),
        loglike=out,
    )
    lanes.call(lanes.address(kernel, *arguments), arguments)
    return out


@pytest.mark.parametrize(
    ("n", "alpha"), [(6, [0.5, 1.0, 0.3]), (6, [0.004, 0.01, 0.002]), (50, [0.5, 1.0, 0.8])]
)
def test_gibbs_agrees_with_the_exact_e_step(n, alpha):
    logh, alpha, rng = mixture_rows(n, 3, 6) / 3, np.array(alpha), np.random.default_rng(0)
    _, resp, score = run(counts.e_step, logh, np.log(alpha))
    labels, state, out, moments = (
        lanes.empty(n),
        lanes.empty(1),
        lanes.empty(3, n),
        lanes.empty(2, 4, 1),
    )
    labels[:], state[:] = -1, rng.integers(1, 2**32, lanes.WIDTH, np.uint32).view(np.float32)
    given = {"terms": in_lanes(logh[None]), "log_alpha": in_lanes(np.log(alpha)[:, None])}
    room = {"resp": out, "moments": moments, "scratch": lanes.empty(4, 3)}
    arguments = work_and_chunk([0, n], labels=labels, state=state, **given, **room)
    sweep, draws = lanes.address(sweeps.dirichlet, *arguments), []
    for _ in range(8000):
        lanes.call(sweep, arguments)
        draws.append(np.append(out.mean(axis=-1), moments[0, :3].mean(axis=-1), axis=1))
    found = np.mean(draws[100:], axis=0)
    assert_allclose(found[:, :n], resp, atol=0.01)
    assert_allclose(found[:, n], score, atol=0.03)


@pytest.mark.parametrize(
    ("n", "k", "apart"), [(1, 3, 1), (8, 8, 1), (12, 8, 3), (30, 4, 20), (60, 3, 1)]
)
@pytest.mark.parametrize("level", [-6.0, -2.0, 2.0])
def test_the_searchs_ranking_is_close_to_the_exact_likelihood(n, k, apart, level):
    logh, log_alpha = apart * mixture_rows(n, k, 11), level + np.linspace(-1, 1, k)
    out = ranked_by(ranking.dirichlet, logh, log_alpha[:, None], [0, n])
    assert_allclose(
        out, run(counts.e_step, logh, log_alpha)[0], atol=1e-4 if n <= ranking.EXACT_ROWS else 0.2
    )


def by_urns(logh, log_alpha, clusters):
    """Each cluster's value by the likelihood's urn, and by the search's."""
    out = ranked_by(ranking.urn, logh, log_alpha[:, clusters.pattern], clusters.bounds)
    assert (out == out[:, :1]).all()
    return urn.loglike(logh, log_alpha, clusters), out[:, 0]


@pytest.mark.parametrize("level", [-6.0, -1.0, 3.0])
@pytest.mark.parametrize("case", ["one row", "two rows", "certain labels", "alike components"])
def test_the_urns_are_exact_where_soft_counts_lose_nothing(case, level):
    logh = {
        "one row": mixture_rows(1, 3, 12),
        "two rows": mixture_rows(2, 3, 12),
        "certain labels": np.where(np.arange(3)[:, None] == [0, 2, 2, 0, 1, 2, 2], -1.5, -60.0),
        "alike components": np.tile(mixture_rows(6, 1, 12), (3, 1)),
    }[case]
    log_alpha = level + np.linspace(-1, 1, 3)
    exact = enumerated(logh, log_alpha)[0]
    double, single = by_urns(logh, log_alpha[:, None], one_cluster(logh.shape[1]))
    assert_allclose(double, exact, rtol=0, atol=1e-9)
    assert_allclose(single, exact, rtol=0, atol=5e-3)


@pytest.mark.parametrize(
    ("level", "tolerance"), [(-8.0, 3.0), (-2.0, 1.0), (0.0, 0.3), (4.0, 0.001)]
)
def test_the_urns_are_close_to_enumeration(level, tolerance):
    log_alpha = level + np.linspace(-1, 1, 3)
    for seed in range(8):
        logh = mixture_rows(6, 3, seed)
        found = by_urns(logh, log_alpha[:, None], one_cluster(6))
        assert_allclose(found, enumerated(logh, log_alpha)[0], rtol=0, atol=tolerance)


def test_a_misleading_first_row_does_not_cost_the_urns_the_pure_labelling():
    """With a tiny alpha, soft counts follow the first row, and the others only slowly undo it."""
    logh, log_alpha = np.array([[0.0, *[-3.0] * 7], [-9.0, *[0.0] * 7]]), np.full(2, -14.0)
    found = by_urns(logh, log_alpha[:, None], one_cluster(8))
    assert_allclose(found, enumerated(logh, log_alpha)[0], rtol=0, atol=0.01)


@pytest.mark.parametrize("level", [-6.0, -1.0, 4.0])
@pytest.mark.parametrize("k", [2, 5])
def test_the_urns_agree_on_clusters_of_any_size_with_their_own_alpha(k, level):
    sizes = np.array([1, 7, 3, 7, 40, 2, 900, 7])
    clusters = Clusters(np.r_[0, sizes.cumsum()], np.array([0, 1, 2, 0, 1, 2, 0, 1]))
    logh = np.hstack([3 * mixture_rows(n, k, seed) for seed, n in enumerate(sizes)])
    log_alpha = level + np.random.default_rng(0).normal(size=(k, 3))
    double, single = by_urns(logh, log_alpha, clusters)
    assert_allclose(single, double, rtol=1e-5, atol=5e-3)


def test_the_papers_sampler_agrees_with_the_exact_e_step():
    from scipy.special import digamma

    logh, alpha = mixture_rows(10, 3, 7), np.array([0.7, 1.5, 0.9])
    _, resp, score = run(counts.e_step, logh, np.log(alpha))
    found, mean_log_pi = gibbs.paper_e_step(
        relative(logh)[0],
        alpha[:, None],
        one_cluster(10),
        np.ones((3, 1)) / 3,
        200_000,
        np.random.default_rng(0),
    )
    assert_allclose(found, resp, atol=0.01)
    assert_allclose(
        alpha * (mean_log_pi[:, 0] - digamma(alpha) + digamma(alpha.sum())), score, atol=0.03
    )


@pytest.mark.parametrize(("n", "tolerance"), [(12, 5e-4), (400, 0.01)])
def test_weight_quantiles_against_quadrature(n, tolerance):
    logh, alpha, grid = mixture_rows(n, 2, 8), np.array([1.3, 2.0]), np.linspace(0, 1, 20_001)[1:-1]
    log_density = np.log(np.outer(grid, np.exp(logh[0])) + np.outer(1 - grid, np.exp(logh[1]))).sum(
        axis=1
    )
    cdf = np.cumsum(np.exp(log_density - log_density.max()) * stats.beta.pdf(grid, *alpha))
    where = np.log(alpha)[:, None], one_cluster(n)
    mass = intervals.count_distribution(logh, *where, np.random.default_rng(0))
    found = intervals.weight_quantiles(mass, *where, [0.025, 0.975])
    assert_allclose(found[:, 0, 0], np.interp([0.025, 0.975], cdf / cdf[-1], grid), atol=tolerance)


def test_softmax_matches_scipy_and_keeps_nan():
    values = np.random.default_rng(9).normal(size=(2, 5, 700)) * 40
    shares, level = softmax(values)
    assert_allclose(level, logsumexp(values, axis=1), rtol=1e-14, atol=1e-14)
    assert_allclose(shares, np.exp(values - level[:, None]), rtol=1e-12, atol=1e-100)
    values[0, 2, 3] = np.nan
    assert np.isnan(softmax(values)[1]).sum() == 1
