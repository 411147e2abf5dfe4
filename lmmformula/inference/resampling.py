"""Refits on other samples: folds, bootstrap draws, and draws under a smaller model."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment

from lmmformula._arrays import Array
from lmmformula._random import stream
from lmmformula.components.spec import batches
from lmmformula.components.stack import Components
from lmmformula.estimation.limits import inside
from lmmformula.estimation.problem import Problem
from lmmformula.estimation.search import Search
from lmmformula.estimation.solution import Solution
from lmmformula.families.distribution import Batch
from lmmformula.intercept.averaging import Averaging
from lmmformula.intercept.posteriors import InterceptPosterior
from lmmformula.mixing.base import log_mixture_density, prior_pi
from lmmformula.parameters import Params
from lmmformula.posterior.common import Clusters, softmax

_FOLDS = 5
_ROWS_AT_ONCE = 500  # bounds the memory that the intercept's nodes take
_LEAST_LOG_DENSITY = -1e6  # stands for the log of 0 in a cost, which must be finite


def _draw_clusters(problem: Problem, units: Array, rng: np.random.Generator) -> Problem:
    """`units` numbers, for each cluster, the larger one with which it is drawn."""
    old = problem.clusters
    m = units.max() + 1
    times = np.bincount(rng.integers(m, size=m), minlength=m)
    which = np.repeat(np.arange(len(units)), times[units])
    clusters = Clusters.of_sizes(old.sizes[which], old.pattern[which])
    return problem.take(old.rows(which), clusters)


def _aligned(problem: Problem, reference: Params, solution: Solution) -> Solution:
    """Number a refit's components as those of `reference` that claim the same rows."""
    clusters = problem.clusters

    def logh(params: Params) -> Array:
        eta = problem.components.eta(params)
        if solution.intercepts is not None:
            eta += np.exp(params.group) * solution.intercepts.mean[clusters.of_row]
        return problem.logh(params, eta)

    prior = prior_pi(problem.log_alpha(reference))[:, clusters.pattern]
    claims = softmax(logh(reference) + np.log(prior[:, clusters.of_row]))[0]
    # The cross-entropy of each reference component's rows under each new component.
    cost = -claims @ np.maximum(logh(solution.params), _LEAST_LOG_DENSITY).T
    classes = problem.components.classes(reference.n_components)
    order = linear_sum_assignment(np.where(classes[:, None] == classes, cost, np.inf))[1]
    return replace(
        solution, params=solution.params.reorder(order), resp=np.empty(0), intercepts=None
    )


def bootstrap_draw(
    search: Search, truth: Problem, params: Params, units: Array | None, number: int
) -> Solution | None:
    """One refit, from the estimate; None if it collapses or does not converge.

    The data are the `units`, clustered in one way, resampled or, without them, simulated.
    """
    rng = stream(search.seed, "bootstrap", number)
    if units is not None:
        problem = _draw_clusters(search.problem, units[0], rng)
    else:
        problem = search.problem.with_values(truth.draw(params, rng))
    start = params if truth.mixing == problem.mixing else inside(problem, params, truth.mixing)
    solution = replace(search, problem=problem, seed=int(rng.integers(2**62))).run_from(start)
    return _aligned(problem, params, solution) if solution and solution.converged else None


def ratio_statistic(search: Search, k: int) -> float:
    """Twice the gain of K + 1 components over K, which is 0 where no larger fit is sound."""
    fits = search.run([k, k + 1])
    small, large = fits[k], fits[k + 1]
    if small is None:
        return np.nan
    return max(2 * (large.llf - small.llf), 0.0) if large else 0.0


def ratio_draw(search: Search, truth: Problem, params: Params, number: int) -> float:
    rng = stream(search.seed, "ratio", number)
    problem = search.problem.with_values(truth.draw(params, rng))
    return ratio_statistic(search.on(problem, rng), params.n_components)


def _held_out(search: Search, candidates: list[int], fold: int) -> dict[int, Array]:
    """The log score of one fold's rows, for each K fitted to the other rows."""
    problem, old = search.problem, search.problem.clusters
    # Rows are sorted by cluster and scrambled within, so this spreads each cluster over the folds.
    is_test = np.arange(problem.n_rows) % _FOLDS == fold
    sizes = old.sum((~is_test).astype(np.int64))
    seen = sizes > 0
    clusters = Clusters.of_sizes(sizes[seen], old.pattern[seen])
    train, test = problem.take(~is_test, clusters), problem.components.take(is_test)
    scores = {}
    for k, fit in search.on(train, stream(search.seed, "fold", fold)).run(candidates).items():
        scores[k] = np.full(is_test.sum(), np.nan)
        if fit is None:
            continue
        log_alpha = problem.log_alpha(fit.params)[:, old.pattern]
        owners = old.of_row[is_test]
        pi = prior_pi(log_alpha)
        if fit.intercepts is None:
            pi[:, seen] = fit.mixing.posterior_pi(log_alpha[:, seen], clusters.sum(fit.resp))
            logh = test.logh(fit.params) + test.repeated.constant
            scores[k] = log_mixture_density(pi[:, owners], logh)
        else:
            codes = np.where(seen, np.cumsum(seen) - 1, -1)[owners]
            scores[k] = _over_intercepts(test, fit.params, fit.intercepts, codes, pi[:, owners])
        scores[k] *= problem.row_weights[is_test]
    return scores


def _over_intercepts(
    test: Components, params: Params, posterior: InterceptPosterior, codes: Array, pi: Array
) -> Array:
    """Each row's log density, averaged over its group's intercept."""
    scores = []
    for rows in np.array_split(np.arange(len(codes)), len(codes) // _ROWS_AT_ONCE + 1):
        part = test.take(rows)
        eta = part.eta(params)
        scale = np.exp(params.group[:, 0])
        kinds = [
            Batch(distribution=kind.distribution, eta=eta[own], shape=kind.shape(params.shape[own]))
            for kind, own in batches(part.kinds, params.n_components)
        ]
        weights, kinds, _ = Averaging(
            posterior=posterior,
            scale=scale,
            codes=codes[rows],
            pi=pi[:, rows],
            kinds=kinds,
            fitted=kinds,
            response=part.response,
        ).mixture()
        logh = [
            kind.distribution.logpdf(part.response, kind.eta, kind.shape) + own.jacobian
            for kind, own in zip(kinds, part.kinds, strict=True)
        ]
        scores.append(log_mixture_density(weights, np.concatenate(logh)))
    return np.concatenate(scores)


def cross_validate(search: Search, candidates: list[int]) -> dict[int, float]:
    """The mean held-out log score at each K."""
    task = partial(_held_out, replace(search, runner=search.runner.serial()), candidates)
    folds = search.runner.map(task, zip(range(_FOLDS)), search.problem.is_light)
    return {k: float(np.concatenate([fold[k] for fold in folds]).mean()) for k in candidates}
