"""A quick, positive semi-definite guess at the information of related groups.

The shared effects absorb most of any change that moves whole groups. So each parameter's effect is
split into a shift of each group, which the normal sites price, and a rest within the groups.
"""

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.blocks.shared import RANGE, SPREADS
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Expected
from lmmformula.likelihood.related.estep import Propagated
from lmmformula.likelihood.related.normal import SharedPosterior, Sites
from lmmformula.likelihood.related.problem import RelatedProblem


def _given_labels(
    problem: RelatedProblem, params: Params, posterior: Propagated
) -> tuple[Array, Array]:
    """Return the information within groups about the regressions, as if the labels were known.

    Also return how far each parameter shifts each group: parameters x groups.
    """
    layout = problem.layout(params.n_components)
    clusters = problem.clusters
    row_weights = posterior.sweep.row_weights
    at = layout.positions
    kinds = problem.components.kinds
    within = np.zeros((layout.size + 1, layout.size + 1))  # the last takes what is no parameter
    sums = np.zeros((layout.size + 1, len(clusters.sizes)))
    for k, kind in enumerate(kind_of_each(len(kinds), params.n_components)):
        own = at.all_coef[k]
        weighted = kinds[kind].x * row_weights[k]
        within[np.ix_(own, own)] += (weighted * problem.cluster_weights[clusters.of_row]) @ kinds[
            kind
        ].x.T
        sums[own] += clusters.sum(weighted)
        within[at.shape[k], at.shape[k]] += posterior.resp[k].sum()
    shifts = sums[:-1] / (clusters.sum(row_weights.sum(axis=0)) + 1e-100)
    return within[:-1, :-1] - problem.weighted(shifts) @ sums[:-1].T, shifts


def _variance_shifts(
    problem: RelatedProblem, params: Params, shared: SharedPosterior, slope: Array
) -> Array:
    """Return dV a / sqrt(2) for each log spread and the log range: parameters x groups.

    V is the covariance of the groups' intercepts, and a their score, `slope`. The products of these
    rows under the sites' marginal precision are Gilmour's average information.
    """
    layout = problem.layout(params.n_components)
    at = layout.positions
    shifts = np.zeros((layout.size, len(slope)))
    shifts[at.extra[SPREADS]] = 2 * shared.part_means.T
    if not problem.effects.has_factor:
        shifts[at.group[-1, -1]] = 2 * np.exp(2 * params.group[-1, -1]) * slope
    if (field := shared.prior.field) is not None:
        first = problem.structure.bounds[-2]
        stretched = field.stretched(shared.x[first:])[problem.structure.index[:, -1] - first]
        shifts[at.extra[RANGE]] = shared.prior.spreads[-1] * stretched
    return shifts / np.sqrt(2)


def related_information(
    problem: RelatedProblem, params: Params, posterior: Expected, in_mixing: Array
) -> Array:
    """Return a guess at the information: parameters x parameters.

    `in_mixing` is a matrix of that shape with the guess for the mixing weights' parameters alone.
    """
    assert isinstance(posterior, Propagated)
    sweep = posterior.sweep
    layout = problem.layout(params.n_components)
    weights = problem.cluster_weights
    slope = sweep.sites.linear - sweep.sites.precision * sweep.posterior.mean
    within, shifts = _given_labels(problem, params, posterior)
    within += in_mixing

    # The groups' scores know what the labels hide, and are trusted as far as they are many.
    scores = problem.cluster_scores(params, posterior) / weights - shifts * slope
    variance_shifts = _variance_shifts(problem, params, sweep.posterior, slope)
    is_variance = np.zeros(layout.size, bool)
    is_variance[np.r_[layout.groups, layout.extras]] = True
    scores[is_variance] = 0.0
    trust = len(slope) / (len(slope) + 4 * layout.size)
    more_shift = scores @ (weights * slope) / (weights @ slope**2 + 1e-100)
    scores -= np.outer(more_shift, slope)
    scores -= np.average(scores, axis=1, weights=weights)[:, None]
    products = scores * weights @ scores.T
    within[layout.covariances, layout.covariances] = np.diag(products)[layout.covariances]
    shifts += trust * more_shift[:, None]

    shared = sweep.posterior
    if (shared.sites.precision < 0).any():
        shared = shared.prior.given(Sites(np.maximum(shared.sites.precision, 0.0), 0 * slope))
    between = sum(
        each * (weights / problem.copies) @ shared.marginal_precision_times(each.T)
        for each in (shifts, variance_shifts)
    )
    return within + trust * (products - within) + between
