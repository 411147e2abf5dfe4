"""A quick, positive definite guess at the information, for BFGS to begin from."""

from dataclasses import replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.likelihood.mixing.common import Clusters
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import SCORES_AT_ONCE, Expected, Problem
from lmmformula.likelihood.random_effects.integrand import Integrated, variance_of
from lmmformula.likelihood.random_effects.problem import EffectsProblem


def _by_rows(problem: Problem, params: Params, posterior: Expected) -> Array:
    """For the regressions: the outer product of the rows' scores."""
    components, r = problem.components, problem.layout(params.n_components).n_regression
    derivatives = problem.row_derivatives(params, posterior)
    if problem.weights is not None:  # they belong in the product once, not twice
        derivatives = [derivative / np.sqrt(problem.row_weights) for derivative in derivatives]
    information = np.zeros((r, r))
    stride = max(problem.n_rows // max(20_000, 100 * r), 1)
    span = max(SCORES_AT_ONCE // r, 1) * stride
    for first in range(0, problem.n_rows, span):
        scores = components.row_scores(derivatives, slice(first, first + span, stride))
        information[: len(scores), : len(scores)] += stride * (scores @ scores.T)
    return information


def _given_labels(problem: EffectsProblem, params: Params, posterior: Integrated) -> Array:
    """For the regressions: a mixed model's information, as if the labels were known.

    The rows' scores would overstate, by hundreds of times, what the effects can absorb.
    """
    components, clusters, integrand = (
        problem.components,
        problem.clusters,
        problem.integrand(params),
    )
    layout, moves = problem.layout(params.n_components), problem.effects.directions
    at, r, u = layout.positions, layout.n_regression, posterior.mean[:, clusters.of_row]
    weight = posterior.resp * components.curvature(params, problem.eta(params, posterior))
    grams = integrand.grams(weight := np.nan_to_num(weight))
    on_u = integrand.information(grams)
    variance = variance_of(on_u)
    in_group = np.vstack([(moves @ u * problem.z).sum(axis=1), (integrand.loading * u).sum(axis=0)])
    # The last place takes what is no parameter.
    information, cross_information = (
        np.zeros((r + 1, r + 1)),
        np.zeros((r + 1, *posterior.mean.shape)),
    )
    for k, kind in enumerate(kind_of_each(len(components.kinds), params.n_components)):
        scale, (*factor, multiplier) = integrand.scale[k], at.group[k]
        x = np.vstack([components.kinds[kind].x, scale * in_group])
        own, weighted = np.r_[at.all_coef[k], at.group[k]], x * weight[k]
        information[np.ix_(own, own)] += problem.weighted_rows(weighted) @ x.T
        cross_information[own] += scale * np.stack(
            [clusters.sum(weighted * c) for c in integrand.loading], 1
        )
        # What the doubt about u adds.
        doubt = np.tensordot(problem.weighted(grams[k].T), variance, 1)
        information[np.ix_(factor, factor)] += scale**2 * np.einsum(
            "eab,acbd,fcd->ef", moves, doubt, moves
        )
        doubt = np.einsum("iab,iba->i", on_u[k], variance)
        information[multiplier, multiplier] += problem.weighted(doubt).sum()
        information[at.shape[k], at.shape[k]] += 0.5 * posterior.resp[k].sum()
    absorbed = problem.weighted(np.einsum("rai,iab->rbi", cross_information, variance))
    return (information - absorbed.reshape(r + 1, -1) @ cross_information.reshape(r + 1, -1).T)[
        :r, :r
    ]


def _floor(problem: Problem, params: Params, posterior: Expected) -> Array:
    """Scores vanish where a component fits exactly or says nothing about a term."""
    rows = problem.held(posterior.resp)[:, None]
    widths = problem.components.widths(params, posterior.resp, problem.eta(params, posterior))
    between = problem.effects.spread(params.group) ** 2 * problem.clusters.sizes.mean()
    variance = (widths**2 + between)[:, None]
    precision = rows * np.nan_to_num(1 / variance)
    is_log = np.arange(problem.effects.width) == problem.effects.width - 1
    layout = problem.layout(params.n_components)
    floor = replace(
        layout.unpack(np.ones(layout.size)),
        coef=precision,
        shape=rows,
        common=precision.sum(axis=0),
        gamma=0 * params.gamma,
        group=np.where(is_log, 1.0, np.nan_to_num(1 / variance).max()) + 0 * params.group,
    )
    return 1e-3 * layout.pack(floor)


def rough_information(problem: Problem, params: Params, posterior: Expected) -> Array:
    """Parameters x parameters, in the order of the layout."""
    layout = problem.layout(params.n_components)
    information, r = np.zeros((layout.size, layout.size)), layout.n_regression
    if layout.size > r:
        clusters = problem.clusters
        if problem.weights is not None and problem.counts is not None:
            clusters = Clusters.of_sizes(problem.weights, clusters.pattern)
        complete = problem.mixing.information(problem.log_alpha(params), clusters, problem.w)
        information[r:, r:] = 0.5 * complete[r - layout.size :, r - layout.size :]
    if isinstance(problem, EffectsProblem) and isinstance(posterior, Integrated):
        # The clusters' scores know what the labels hide, and are trusted as far as they are many.
        information[:r, :r] = _given_labels(problem, params, posterior)
        scores = problem.cluster_scores(params, posterior)
        scores = scores / np.sqrt(problem.weighted(np.ones(scores.shape[1])))
        scores -= scores.mean(axis=1, keepdims=True)
        trust = scores.shape[1] / (scores.shape[1] + 4 * layout.size)
        information += trust * (scores @ scores.T - information)
    else:
        information[:r, :r] = _by_rows(problem, params, posterior)
    if len(at := layout.extras):  # nothing is known of these but their clusters' scores
        squares = problem.cluster_scores(params, posterior)[at] ** 2
        information[at, at] = (squares / problem.weighted(np.ones(squares.shape[1]))).sum(axis=1)
    ridge = _floor(problem, params, posterior) + 1e-8 * np.diag(information) + 1e-100
    if problem.prior is not None:
        ridge += layout.pack(problem.prior.terms(layout).precision, derivative=True)
    return information + np.diag(ridge)
