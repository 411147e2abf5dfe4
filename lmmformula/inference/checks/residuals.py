"""Residuals that are computed alike for the data and for every simulation.

They use nothing that the fit learnt about single groups, so no simulation needs an E-step. Each
array is rows x data sets, and a group's effects remain in it.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from lmmformula._arrays import Array
from lmmformula._runner import checkpoint
from lmmformula.inference.checks.replicates import Replicates, has_unknown_censoring
from lmmformula.likelihood.mixing.base import prior_pi
from lmmformula.likelihood.random_effects.problem import EffectsProblem

_LEAST_TAIL = 1e-9  # of a cdf value, so that one wild row cannot decide a statistic


def normal_scores(values: Array) -> Array:
    """Replace each row's values by the normal quantiles of their ranks within that row.

    Tied values share the mean of their quantiles, so every row sums to 0.
    """
    count = values.shape[1]
    order = np.argsort(values, axis=1)
    ordered = np.take_along_axis(values, order, axis=1)
    places = np.arange(count)
    scores = ndtri((places + 0.5) / count)
    is_tied = ordered[:, 1:] == ordered[:, :-1]
    if is_tied.any():
        starts = np.maximum.accumulate(np.where(np.pad(is_tied, [(0, 0), (1, 0)]), 0, places), 1)
        ends = np.where(np.pad(is_tied, [(0, 0), (0, 1)]), count, places + 1)
        ends = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
        sums = np.append(0.0, np.cumsum(scores))
        scores = (sums[ends] - sums[starts]) / (ends - starts)
    out = np.empty(values.shape)
    np.put_along_axis(out, order, scores, axis=1)
    return out


def _prior_weights(sample: Replicates) -> Array:
    """Return the mixing weights that each row's covariates predict: components x rows."""
    pi = prior_pi(sample.problem.log_alpha(sample.params))
    return pi[:, sample.groups.pattern[sample.groups.of_row]]


def _on_normal_scale(sample: Replicates) -> Array | None:
    """Return the responses on the scale on which all the components are normal; None if none is."""
    components = sample.problem.components
    kind, *others = components.kinds
    if others or components.response.bounds:
        return None
    return kind.distribution.normal_response(components.response.at(sample.y))


def _of_normal_mixture(sample: Replicates, values: Array) -> list[Array]:
    """Return the residuals of `values`, which are rows x data sets, under normal components.

    Each component is widened by the random effects' mean variance. The first array holds the normal
    quantiles of the mixture's cdf. With several components, a second holds the residuals
    standardised within each component and averaged with the responsibilities.
    """
    problem = sample.problem
    params = sample.params
    eta = problem.components.eta(params)
    widths = np.exp(params.shape[:, 0])
    if isinstance(problem, EffectsProblem):
        variance = ((problem.effects.factor(params.group) @ problem.z) ** 2).sum(axis=0).mean()
        widths = np.sqrt(widths**2 + variance * np.exp(2 * params.group[:, -1]))
    if len(eta) == 1:
        return [(values - eta.T) / widths]
    level, density, moment = np.zeros((3, *values.shape))
    for mean, width, pi in zip(eta, widths, _prior_weights(sample), strict=True):
        checkpoint()
        standard = (values - mean[:, None]) / width
        part = np.exp(-0.5 * np.minimum(standard**2, 1000.0)) * (pi[:, None] / width)
        level += pi[:, None] * ndtr(standard)
        density += part
        moment += part * standard
    limit = -ndtri(_LEAST_TAIL)
    overall = ndtri(np.clip(level, _LEAST_TAIL, 1 - _LEAST_TAIL))
    return [overall, np.clip(moment / density, -limit, limit)]


def _shift_scores(sample: Replicates) -> Array:
    """Return the derivative of each row's log marginal density in a shift of all its predictors.

    It is rows x data sets, for a model without random effects.
    """
    log_pi = np.log(_prior_weights(sample))
    scores = np.empty(sample.y.shape[::-1])
    for found, y in zip(scores, sample.y.T, strict=True):
        checkpoint()
        components = sample.problem.components.with_values(np.ascontiguousarray(y))
        joint = log_pi + components.logh(sample.params)
        resp = np.exp(joint - joint.max(axis=0))
        found[:] = components.row_derivatives(sample.params, resp / resp.sum(axis=0))[0].sum(axis=0)
    return np.nan_to_num(np.ascontiguousarray(scores.T))


def residuals(sample: Replicates, *, quickly: bool) -> list[Array]:
    """Return one or two kinds of residual, each rows x data sets.

    The first places each response in its row's distribution for a new group. The second places it
    within its likely component, and so sees small shifts that the gaps between components hide.
    It is left out if it would be slow and `quickly` is set. Normal components have closed forms,
    and any others are ranked among the simulations.
    """
    problem = sample.problem
    n_regressions = sample.spec.counted(sample.params.n_components)
    values = _on_normal_scale(sample)
    # Effects that groups share have a variance that the closed form for a mixture does not know.
    if values is not None and (n_regressions == 1 or not problem.extra_blocks):
        return _of_normal_mixture(sample, values)
    found = [normal_scores(sample.y)]
    is_plain = not (problem.effects or has_unknown_censoring(sample.spec))
    if sample.params.n_components > 1 and is_plain and not quickly:
        found.append(normal_scores(_shift_scores(sample)))
    return found
