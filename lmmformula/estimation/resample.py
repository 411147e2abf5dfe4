"""Refits on other samples: folds, bootstrap draws, and draws under a smaller model."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from lmmformula._arrays import Array
from lmmformula.estimation.layout import Params
from lmmformula.estimation.parallel import stream
from lmmformula.estimation.problem import Problem
from lmmformula.estimation.search import Search, inside
from lmmformula.estimation.solution import Solution
from lmmformula.posterior.common import Clusters, softmax
from lmmformula.posterior.importance import log_dirichlet
from lmmformula.posterior.limits import posterior_weights

FOLDS = 5


def draw_labels(problem: Problem, params: Params, rng: np.random.Generator) -> Array:
    """New weights for every cluster, then a component for every row."""
    log_alpha, of_row = (
        problem.log_alpha(params)[:, problem.clusters.pattern],
        problem.clusters.of_row,
    )
    if problem.mixing == "dirichlet":
        log_alpha = log_dirichlet(np.exp(np.clip(log_alpha, -600.0, 600.0)), rng)
    reached = softmax(log_alpha)[0][:-1].cumsum(axis=0)
    if problem.mixing == "grouped":
        return (reached <= rng.random(reached.shape[1])).sum(axis=0)[of_row]
    return (reached[:, of_row] <= rng.random(problem.nobs)).sum(axis=0)


def draw_response(problem: Problem, params: Params, rng: np.random.Generator) -> Array:
    labels = draw_labels(problem, params, rng)
    eta = problem.eta(params)[labels, np.arange(problem.nobs)]
    return problem.family.rvs(rng, eta, *np.exp(params.shape[labels]).T, *problem.trials)


def _draw_clusters(problem: Problem, rng: np.random.Generator) -> Problem:
    old = problem.clusters
    which = np.sort(rng.integers(len(old.sizes), size=len(old.sizes)))
    clusters = Clusters(np.append(0, np.cumsum(old.sizes[which])), old.pattern[which])
    return problem.take(old.rows(which), clusters)


def _aligned(problem: Problem, reference: Params, solution: Solution) -> Solution:
    """Number a refit's components as those of `reference` that claim the same rows."""
    prior = softmax(problem.log_alpha(reference))[0][:, problem.clusters.pattern]
    claims = softmax(problem.logh(reference) + np.log(prior[:, problem.clusters.of_row]))[0]
    # The cross-entropy of each reference component's rows under each new component.
    cost = -claims @ np.maximum(problem.logh(solution.params), -1e6).T
    order = linear_sum_assignment(cost)[1]
    return replace(solution, params=solution.params.reorder(order), resp=np.empty(0))


def bootstrap_draw(
    search: Search, truth: Problem, params: Params, kind: str, number: int
) -> Solution | None:
    """One refit, from the estimate; None if it collapses or does not converge."""
    rng = stream(search.seed, "bootstrap", number)
    if kind == "cluster":
        problem = _draw_clusters(search.problem, rng)
    else:
        problem = replace(search.problem, y=draw_response(truth, params, rng))
    start = params if truth.mixing == problem.mixing else inside(problem, params, truth.mixing)
    solution = replace(search, problem=problem, seed=int(rng.integers(2**62))).run_from(start)
    return _aligned(problem, params, solution) if solution and solution.converged else None


def ratio_statistic(search: Search, k: int) -> float:
    """Twice the gain of K + 1 components over K, which is 0 where no larger fit is sound."""
    fits = search.run([k, k + 1])
    small, large = fits[k], fits[k + 1]
    return np.nan if small is None else max(2 * (large.llf - small.llf), 0.0) if large else 0.0


def ratio_draw(search: Search, truth: Problem, params: Params, number: int) -> float:
    rng = stream(search.seed, "ratio", number)
    problem = replace(search.problem, y=draw_response(truth, params, rng))
    return ratio_statistic(search.on(problem, rng), params.n_components)


def held_out(search: Search, candidates: list[int], fold: int) -> dict[int, Array]:
    """The log score of one fold's rows, for each K fitted to the other rows."""
    problem, old = search.problem, search.problem.clusters
    # Rows are sorted by cluster and scrambled within, so this spreads each cluster over the folds.
    is_test = np.arange(problem.nobs) % FOLDS == fold
    sizes = old.sum((~is_test).astype(np.int64))
    seen = sizes > 0
    clusters = Clusters(np.append(0, np.cumsum(sizes[seen])), old.pattern[seen])
    train, test = problem.take(~is_test, clusters), problem.take(is_test, clusters)
    constant, scores = problem.family._log_constant(test.y, *test.trials), {}
    for k, fit in search.on(train, stream(search.seed, "fold", fold)).run(candidates).items():
        scores[k] = np.full(test.nobs, np.nan)
        if fit is not None:
            log_alpha = problem.log_alpha(fit.params)[:, old.pattern]
            weights = softmax(log_alpha)[0]
            counts = clusters.sum(fit.resp)
            weights[:, seen] = posterior_weights(fit.mixing, log_alpha[:, seen], counts)
            joint = test.logh(fit.params) + np.log(weights[:, old.of_row[is_test]])
            scores[k] = softmax(joint)[1] + constant
    return scores
