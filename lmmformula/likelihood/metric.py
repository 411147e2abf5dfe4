"""A quick, positive definite guess at the information, for BFGS to begin from."""

from dataclasses import replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.blocks.shared import shared_variance
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.likelihood.mixing.common import Clusters
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import SCORES_AT_ONCE, Expected, Problem
from lmmformula.likelihood.random_effects.integrand import Integrated, variance_of
from lmmformula.likelihood.random_effects.problem import EffectsProblem
from lmmformula.likelihood.related.metric import related_information
from lmmformula.likelihood.related.problem import RelatedProblem


def _by_rows(problem: Problem, params: Params, posterior: Expected) -> Array:
    """Return the BHHH information in the regressions' parameters, from the rows' scores.

    It is the sum of their outer products, estimated from evenly spaced rows if there are many.
    """
    components = problem.components
    r = problem.layout(params.n_components).n_regression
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
    """Return a mixed model's information in all the parameters but those of the mixing weights.

    The labels are treated as known, at the responsibilities of `posterior`, and what the random
    effects absorb is subtracted. The rows' scores would overstate it by hundreds of times.
    """
    components = problem.components
    clusters = problem.clusters
    integrand = problem.integrand(params)
    layout = problem.layout(params.n_components)
    moves = problem.effects.directions
    at = layout.positions
    r = layout.n_regression
    u = posterior.mean[:, clusters.of_row]
    weight = posterior.resp * components.curvature(params, problem.eta(params, posterior))
    grams = integrand.grams(weight := np.nan_to_num(weight))
    on_u = integrand.information(grams)
    variance = variance_of(on_u)
    in_group = np.vstack([(moves @ u * problem.z).sum(axis=1), (integrand.loading * u).sum(axis=0)])
    # The last place takes what is no parameter.
    information = np.zeros((r + 1, r + 1))
    cross_information = np.zeros((r + 1, *posterior.mean.shape))
    for k, kind in enumerate(kind_of_each(len(components.kinds), params.n_components)):
        scale = integrand.scale[k]
        (*factor, multiplier) = at.group[k]
        x = np.vstack([components.kinds[kind].x, scale * in_group])
        own = np.r_[at.all_coef[k], at.group[k]]
        weighted = x * weight[k]
        information[np.ix_(own, own)] += problem.weighted_rows(weighted) @ x.T
        cross_information[own] += scale * np.stack(
            [clusters.count(weighted * c) for c in integrand.loading], 1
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
    """Return a small positive curvature for each parameter, to add to the information's diagonal.

    Scores vanish where a component fits exactly or says nothing about a term. The floor is about a
    thousandth of what the component's rows and width would give.
    """
    rows = problem.held(posterior.resp)[:, None]
    widths = problem.components.widths(params, posterior.resp, problem.eta(params, posterior))
    between = problem.effects.spread(params.group) ** 2 * problem.clusters.sizes.mean()
    between += shared_variance(params) * problem.n_rows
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
    """Return a quick, positive definite approximation to the information matrix at `params`.

    It is parameters x parameters in the layout's order, and is made from the E-step `posterior`. It
    includes the precision of any prior.
    """
    layout = problem.layout(params.n_components)
    information = np.zeros((layout.size, layout.size))
    r = layout.n_regression
    if layout.size > r:
        clusters = problem.clusters
        if problem.weights is not None and problem.counts is not None:
            clusters = Clusters.of_sizes(problem.weights, clusters.pattern)
        complete = problem.mixing.information(problem.log_alpha(params), clusters, problem.w)
        information[r:, r:] = 0.5 * complete[r - layout.size :, r - layout.size :]
    if is_related := isinstance(problem, RelatedProblem):
        information = related_information(problem, params, posterior, information)
    elif isinstance(problem, EffectsProblem) and isinstance(posterior, Integrated):
        # The clusters' scores know what the labels hide, and are trusted as far as they are many.
        information[:r, :r] = _given_labels(problem, params, posterior)
        scores = problem.cluster_scores(params, posterior)
        scores = scores / np.sqrt(problem.weighted(np.ones(scores.shape[1])))
        scores -= scores.mean(axis=1, keepdims=True)
        trust = scores.shape[1] / (scores.shape[1] + 4 * layout.size)
        information += trust * (scores @ scores.T - information)
    else:
        information[:r, :r] = _by_rows(problem, params, posterior)
    if len(at := layout.extras) and not is_related:  # only their clusters' scores are known
        squares = problem.cluster_scores(params, posterior)[at] ** 2
        information[at, at] = (squares / problem.weighted(np.ones(squares.shape[1]))).sum(axis=1)
    ridge = _floor(problem, params, posterior) + 1e-8 * np.diag(information) + 1e-100
    if problem.prior is not None:
        ridge += layout.pack(problem.prior.terms(layout).precision, derivative=True)
    return information + np.diag(ridge)
