"""Refits on other samples: folds, bootstrap draws, and draws under a smaller model."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment

from lmmformula._arrays import Array
from lmmformula._random import stream
from lmmformula.design.groups import NEW
from lmmformula.estimation import candidates
from lmmformula.estimation.maxima import Estimator
from lmmformula.estimation.solution import Solution
from lmmformula.likelihood.limits import inside
from lmmformula.likelihood.mixing.base import prior_pi
from lmmformula.likelihood.mixing.common import Clusters, softmax
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.random_effects.problem import EffectsProblem
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.predictor import MixturePredictor
from lmmformula.prediction.rows import Rows
from lmmformula.records.sampling_units import SamplingUnits, Stratified
from lmmformula.records.specification import Specification

_FOLDS = 5
_LEAST_LOG_DENSITY = -1e6  # stands for the log of 0 in a cost, which must be finite


def _draw_within_strata(
    problem: Problem, design: Stratified, rng: np.random.Generator
) -> Problem | None:
    """Return the problem on one replicate of Rao and Wu's rescaled bootstrap of its clusters.

    Each cluster that is drawn appears once, with its weight times the number of its draws and its
    stratum's factor. Returns None if only units without rows are drawn.
    """
    times, factors = design.resample(rng)
    which = np.flatnonzero(times)
    if not len(which):
        return None
    old = problem.clusters
    if problem.counts is None:
        weights = problem.weighted(times * factors)
        clusters = Clusters.of_sizes(old.sizes[which], old.pattern[which])
        return replace(problem.take(old.rows(which), clusters), weights=weights[which])
    # A row that stands for several units has had each of them drawn on its own.
    counts = times * (problem.counts // design.copies[design.unit]).astype(np.int64)
    return replace(problem.with_counts(counts), weights=(counts * factors)[which])


def _draw_clusters(
    problem: Problem, sampling: SamplingUnits, rng: np.random.Generator
) -> Problem | None:
    """Return the problem on its sampling units, resampled with replacement; None if it is empty.

    The clusters in one sampling unit are drawn together.
    """
    if sampling.stratified is not None:
        return _draw_within_strata(problem, sampling.stratified, rng)
    ways = sampling.ways
    if problem.counts is not None and not len(ways):
        return problem.with_counts(rng.multinomial(problem.n_obs, problem.counts / problem.n_obs))
    old = problem.clusters
    units = ways[0] if len(ways) else np.arange(len(old.sizes))
    m = units.max() + 1
    times = np.bincount(rng.integers(m, size=m), minlength=m)
    which = np.repeat(np.arange(len(units)), times[units])
    clusters = Clusters.of_sizes(old.sizes[which], old.pattern[which])
    return problem.take(old.rows(which), clusters)


def _aligned(problem: Problem, reference: Params, solution: Solution) -> Solution:
    """Return the refit `solution` with its components numbered as those of `reference` that claim
    the same rows.
    """
    clusters = problem.clusters

    def logh(params: Params) -> Array:
        """Return each row's log density under each component at these parameters, with the refit's
        mean effects.
        """
        eta = problem.components.eta(params)
        if solution.effects is not None and isinstance(problem, EffectsProblem):
            shift = (problem.z * solution.effects.mean[:, clusters.of_row]).sum(axis=0)
            # Related groups have their whole shift in the posterior, with no multiplier.
            eta += shift if solution.shared else np.outer(np.exp(params.group[:, -1]), shift)
        return problem.logh(params, eta)

    prior = prior_pi(problem.log_alpha(reference))[:, clusters.pattern]
    claims = softmax(logh(reference) + np.log(prior[:, clusters.of_row]))[0]
    # The cross-entropy of each reference component's rows under each new component.
    cost = (
        -problem.components.repeated.counted(claims)
        @ np.maximum(logh(solution.params), _LEAST_LOG_DENSITY).T
    )
    classes = problem.components.classes(reference.n_components)
    order = linear_sum_assignment(np.where(classes[:, None] == classes, cost, np.inf))[1]
    return replace(solution, params=solution.params.reorder(order), resp=np.empty(0), effects=None)


def bootstrap_draw(
    estimator: Estimator, truth: Problem, params: Params, units: SamplingUnits | None, number: int
) -> Solution | None:
    """Return the bootstrap refit with this number, started from `params`; None if it collapses or
    does not converge.

    Its data are a resample of the sampling `units` or, without those, are simulated from `truth` at
    `params`.
    """
    rng = stream(estimator.seed, "bootstrap", number)
    if units is not None:
        problem = _draw_clusters(estimator.problem, units, rng)
    else:
        problem = estimator.problem.with_values(truth.draw(params, rng))
    if problem is None:
        return None
    start = params if truth.mixing == problem.mixing else inside(problem, params, truth.mixing)
    solution = replace(estimator, problem=problem, seed=int(rng.integers(2**62))).run_from(start)
    return _aligned(problem, params, solution) if solution and solution.converged else None


def ratio_statistic(estimator: Estimator, k: int) -> float:
    """Fit `k` and `k` + 1 components, and return twice the gain in log-likelihood.

    It is 0 where no larger fit is sound, and NaN if the smaller one collapses.
    """
    fits = estimator.run([k, k + 1])
    small = fits[k]
    large = fits[k + 1]
    if small is None:
        return np.nan
    return max(2 * (large.llf - small.llf), 0.0) if large else 0.0


def ratio_draw(estimator: Estimator, truth: Problem, params: Params, number: int) -> float:
    """Simulate the data set with this number from `truth` at `params`, and return its likelihood
    ratio statistic.

    The statistic tests the K of `params` against one component more.
    """
    rng = stream(estimator.seed, "ratio", number)
    problem = estimator.problem.with_values(truth.draw(params, rng))
    return ratio_statistic(estimator.on(problem, rng), params.n_components)


def _held_out(
    spec: Specification, estimator: Estimator, wanted: list[int], fold: int
) -> dict[int, Array]:
    """Fit each wanted K to the rows outside this fold, and return the weighted log scores of the
    fold's rows, by K.
    """
    problem = estimator.problem
    old = estimator.problem.clusters
    scaled = spec.standardised
    # Rows are sorted by cluster and scrambled within, so this spreads each cluster over the folds.
    is_test = np.arange(problem.n_rows) % _FOLDS == fold
    if problem.counts is None:
        sizes = old.sum((~is_test).astype(np.int64))
        weights = spec.population_weights
        train = problem.take(~is_test, Clusters.of_sizes(sizes[sizes > 0], old.pattern[sizes > 0]))
        codes = np.where(sizes > 0, np.cumsum(sizes > 0) - 1, NEW)[old.of_row[is_test]]
    else:
        shared_out = stream(estimator.seed, "folds").multinomial(
            problem.counts, [1 / _FOLDS] * _FOLDS
        )
        weights = shared_out[:, fold]
        is_test = weights > 0
        train = problem.with_counts(problem.counts - weights)
        codes = np.full(is_test.sum(), NEW)
    rows = replace(Rows.of_fit(spec.require_data("fit"))[scaled.rows[is_test]], codes=codes)
    scores = {k: np.full(len(rows), np.nan) for k in wanted}
    for k, fit in estimator.on(train, stream(estimator.seed, "fold", fold)).run(wanted).items():
        if fit is not None:
            log_alpha = problem.log_alpha(fit.params)[:, train.clusters.pattern]
            predictor = MixturePredictor(
                spec=spec.at(k),
                vector=candidates.as_vector(spec, fit),
                posterior_pi=fit.mixing.posterior_pi(log_alpha, train.clusters.count(fit.resp)),
                effects=candidates.posterior_effects(spec, fit),
                shared=fit.shared
                and fit.shared.placed(
                    scaled.clusters[sizes > 0], len(sizes), scaled.units.factor[-1]
                ),
            )
            scores[k] = predictor.column(rows, Predictive.log_likelihood)
            scores[k] *= weights[is_test]
    return scores


def cross_validate(
    spec: Specification, estimator: Estimator, wanted: list[int]
) -> dict[int, float]:
    """Return the mean held-out log score over five folds of the rows, for each wanted K."""
    task = partial(_held_out, spec, replace(estimator, runner=estimator.runner.serial()), wanted)
    folds = estimator.runner.map(task, zip(range(_FOLDS)), estimator.problem.is_light)
    return {k: float(sum(fold[k].sum() for fold in folds) / spec.nobs) for k in wanted}
