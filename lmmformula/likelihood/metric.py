"""A quick, positive definite guess at the information, for BFGS to begin from."""

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import SCORES_AT_ONCE, Expected, Problem
from lmmformula.likelihood.random_effects.integrand import Integrated


def _by_rows(problem: Problem, params: Params, posterior: Expected) -> Array:
    """For the regressions: the outer product of the rows' scores."""
    components, r = problem.components, problem.layout(params.n_components).n_regression
    slopes = problem.slopes(params, posterior)
    if problem.weights is not None:  # they belong in the product once, not twice
        slopes = [slope / np.sqrt(problem.row_weights) for slope in slopes]
    information = np.zeros((r, r))
    stride = max(problem.n_rows // max(20_000, 100 * r), 1)
    span = max(SCORES_AT_ONCE // r, 1) * stride
    for first in range(0, problem.n_rows, span):
        scores = components.row_scores(slopes, slice(first, first + span, stride))
        information += stride * (scores @ scores.T)
    return information


def _given_labels(problem: Problem, params: Params, posterior: Integrated) -> Array:
    """For the regressions: a mixed model's information, as if the labels were known.

    The rows' scores would overstate, by hundreds of times, what the intercepts can absorb.
    """
    components, clusters = problem.components, problem.clusters
    layout = problem.layout(params.n_components)
    at, r = layout.positions, layout.n_regression
    scale, b = np.exp(params.group[:, 0]), posterior.intercepts.mean
    weight = posterior.resp * components.curvature(params, problem.eta(params, posterior))
    weight = np.nan_to_num(weight)
    precision = 1 + scale**2 @ clusters.sum(weight)
    # The last place takes what is no parameter.
    information, lever = np.zeros((r + 1, r + 1)), np.zeros((r + 1, len(b)))
    for k, kind in enumerate(kind_of_each(len(components.kinds), params.n_components)):
        x = np.vstack([components.kinds[kind].x, scale[k] * b[clusters.of_row]])
        own, weighted = np.r_[at.all_coef[k], at.group[k]], x * weight[k]
        information[np.ix_(own, own)] += problem.weighted_rows(weighted) @ x.T
        lever[own] += scale[k] * clusters.sum(weighted)
        doubt = scale[k] ** 2 * clusters.sum(weight[k]) / precision
        information[at.group[k], at.group[k]] += problem.weighted(doubt).sum()
        information[at.shape[k], at.shape[k]] += 0.5 * posterior.resp[k].sum()
    return (information - problem.weighted(lever / precision) @ lever.T)[:r, :r]


def _floor(problem: Problem, params: Params, posterior: Expected) -> Array:
    """Scores vanish where a component fits exactly or says nothing about a term."""
    rows = posterior.resp.sum(axis=1, keepdims=True)
    widths = problem.components.widths(params, posterior.resp, problem.eta(params, posterior))
    variance = widths[:, None] ** 2
    if problem.effects:
        variance = variance + np.exp(2 * params.group) * problem.clusters.sizes.mean()
    precision = rows * np.nan_to_num(1 / variance)
    floor = Params(
        coef=precision,
        shape=rows,
        common=precision.sum(axis=0),
        gamma=0 * params.gamma,
        group=np.ones(params.group.shape),
    )
    return 1e-3 * problem.layout(params.n_components).pack(floor)


def rough_information(problem: Problem, params: Params, posterior: Expected) -> Array:
    """Parameters x parameters, in the order of the layout."""
    layout = problem.layout(params.n_components)
    information, r = np.zeros((layout.size, layout.size)), layout.n_regression
    if layout.size > r:
        complete = problem.mixing.information(
            problem.log_alpha(params), problem.clusters, problem.w
        )
        information[r:, r:] = 0.5 * complete[r - layout.size :, r - layout.size :]
    if isinstance(posterior, Integrated):
        # The clusters' scores know what the labels hide, and are trusted as far as they are many.
        information[:r, :r] = _given_labels(problem, params, posterior)
        scores = problem.cluster_scores(params, posterior)
        scores = scores / np.sqrt(problem.weighted(np.ones(scores.shape[1])))
        scores -= scores.mean(axis=1, keepdims=True)
        trust = scores.shape[1] / (scores.shape[1] + 4 * layout.size)
        information += trust * (scores @ scores.T - information)
    else:
        information[:r, :r] = _by_rows(problem, params, posterior)
    ridge = _floor(problem, params, posterior) + 1e-8 * np.diag(information) + 1e-100
    if problem.prior is not None:
        ridge += layout.pack(problem.prior.precision_at(params.n_components), derivative=True)
    return information + np.diag(ridge)
