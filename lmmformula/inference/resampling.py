"""Refits on other samples: folds, bootstrap draws, and draws under a smaller model."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment

from lmmformula._arrays import Array
from lmmformula._random import stream
from lmmformula._typing import BootstrapKind
from lmmformula.estimation.limits import inside
from lmmformula.estimation.problem import Problem
from lmmformula.estimation.search import Search
from lmmformula.estimation.solution import Solution
from lmmformula.mixing.base import log_mixture_density, prior_pi
from lmmformula.parameters import Params
from lmmformula.posterior.common import Clusters, softmax

_FOLDS = 5


def _draw_clusters(problem: Problem, rng: np.random.Generator) -> Problem:
    old = problem.clusters
    which = np.sort(rng.integers(len(old.sizes), size=len(old.sizes)))
    clusters = Clusters.of_sizes(old.sizes[which], old.pattern[which])
    return problem.take(old.rows(which), clusters)


def _aligned(problem: Problem, reference: Params, solution: Solution) -> Solution:
    """Number a refit's components as those of `reference` that claim the same rows."""
    prior = prior_pi(problem.log_alpha(reference))[:, problem.clusters.pattern]
    claims = softmax(problem.logh(reference) + np.log(prior[:, problem.clusters.of_row]))[0]
    # The cross-entropy of each reference component's rows under each new component.
    cost = -claims @ np.maximum(problem.logh(solution.params), -1e6).T
    order = linear_sum_assignment(cost)[1]
    return replace(solution, params=solution.params.reorder(order), resp=np.empty(0))


def bootstrap_draw(
    search: Search, truth: Problem, params: Params, kind: BootstrapKind, number: int
) -> Solution | None:
    """One refit, from the estimate; None if it collapses or does not converge."""
    rng = stream(search.seed, "bootstrap", number)
    if kind == "cluster":
        problem = _draw_clusters(search.problem, rng)
    else:
        problem = search.problem.with_values(truth.draw(params, rng))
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
        if fit is not None:
            log_alpha = problem.log_alpha(fit.params)[:, old.pattern]
            pi = prior_pi(log_alpha)
            pi[:, seen] = fit.mixing.posterior_pi(log_alpha[:, seen], clusters.sum(fit.resp))
            logh = test.logh(fit.params) + test.repeated.constant
            scores[k] = log_mixture_density(pi[:, old.of_row[is_test]], logh)
    return scores


def cross_validate(search: Search, candidates: list[int]) -> dict[int, float]:
    """The mean held-out log score at each K."""
    task = partial(_held_out, replace(search, runner=search.runner.serial()), candidates)
    folds = search.runner.map(task, zip(range(_FOLDS)), search.problem.is_light)
    return {k: float(np.concatenate([fold[k] for fold in folds]).mean()) for k in candidates}
