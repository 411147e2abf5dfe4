"""The pooled fit, on which starts and the prior are centred."""

from dataclasses import replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.blocks.shared import SPREADS
from lmmformula.likelihood.components.msteps import maximise_components
from lmmformula.likelihood.components.regression import Regression
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.likelihood.components.stack import Components
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.random_effects.problem import EffectsProblem
from lmmformula.likelihood.random_effects.profile import Profile

_LEAST_GROUP = 0.2  # of the standard error of the largest cluster's mean
_EM_STEPS = 20
_SHAPE_GRID = np.arange(-40.0, 41.0)  # of logs, about a start that knows nothing of the units
_SCANNED_ROWS = 500
_SHAPE_REACH = 3.0  # in logs: how far a pooled shape, other than a spread, may leave its start


def _rough(kind: Regression, n_shapes: int) -> tuple[Array, Array]:
    """Return starting coefficients and log shapes, from least squares on the working response.

    The log shapes are padded with zeros to `n_shapes`. If the line gives some row no density, a
    flat one at the median takes its place.
    """
    target = kind.less_offset(kind.working)
    log_shape = np.zeros(n_shapes)
    # Where a link has a limited range, the fitted line may leave it and a flat one will not.
    for aim in (target, np.full(len(target), np.median(target[kind.fair]))):
        coef = kind.x @ kind.counted(aim) / kind.n_obs
        shape = kind.distribution.family.start_shape((target - coef @ kind.x)[kind.fair])
        log_shape[: kind.n_shapes] = np.log(shape)
        if kind.lacks_start_shape:
            log_shape[0] = _best_first_shape(kind, coef, log_shape)
        if np.isfinite(kind.logh(kind.eta(coef[None]), log_shape[None])).all():
            break
    return coef, log_shape


def _best_first_shape(kind: Regression, coef: Array, log_shape: Array) -> float:
    """Return the first log shape with the highest likelihood, on a wide grid about `log_shape`.

    The coefficients `coef` are held fixed. If the best lies at an end of the grid, the given value
    is kept.
    """
    rows = np.flatnonzero(kind.usable)
    few = kind.take(rows[:: len(rows) // _SCANNED_ROWS + 1])
    tried = np.tile(log_shape, (len(_SHAPE_GRID), 1))
    tried[:, 0] += _SHAPE_GRID
    values = few.logh(few.eta(np.tile(coef, (len(tried), 1))), tried).sum(axis=1)
    best = np.where(np.isfinite(values), values, -np.inf).argmax()
    return tried[best, 0] if 0 < best < len(tried) - 1 else log_shape[0]


def _with_common_shape(problem: Problem, shape: Array) -> Array:
    """Return `shape`, with all rows set in place to the last component's if shapes are shared."""
    if problem.components.common_shape:
        shape[:] = shape[problem.components.has_shape(len(shape))][-1]
    return shape


def pooled(problem: Problem) -> Params:
    """Return one component of each kind fitted to all the rows, with any extra blocks' starts.

    It is the centre of the search's starts and of the weak prior.
    """
    return problem.layout(len(problem.components.kinds)).adopt(_pooled_fit(problem))


def _pooled_fit(problem: Problem) -> Params:
    """Return one component of each kind fitted to all the rows, with rough random effects.

    It must not run away, as one regression may where the data are a mixture. So it ignores any
    truncation, and a shape whose limit is a simpler family, such as `df`, stays near its start.
    """
    kinds = tuple(kind.untruncated() for kind in problem.components.kinds)
    components = Components(kinds)
    n_shapes = max(kind.n_shapes for kind in kinds)
    p = components.n_own
    coef, shape = map(np.array, zip(*(_rough(kind, n_shapes) for kind in kinds), strict=True))
    gamma = np.zeros((len(kinds), len(problem.w)))
    params = Params(
        coef=coef[:, :p], shape=_with_common_shape(problem, shape), common=coef[-1, p:], gamma=gamma
    )
    everywhere = problem.weighted_rows(problem.components.usable(len(kinds)).astype(float))
    params = maximise_components(components, params, everywhere)
    reach = np.full(shape.shape, _SHAPE_REACH)
    reach[[kind.distribution.spread_power > 0 for kind in kinds], :1] = np.inf
    params = replace(params, shape=np.fmin(np.fmax(params.shape, shape - reach), shape + reach))
    if not isinstance(problem, EffectsProblem):
        return params
    if not problem.effects.has_factor:
        return off_zero(problem, _with_intercept(problem, params))
    held = np.repeat(np.arange(len(kinds))[:, None] == len(kinds) - 1, problem.n_rows, axis=1)
    return with_rough_effects(problem, params, held)


def _with_intercept(problem: Problem, params: Params) -> Params:
    """Return `params`, fitted as if rows were independent, with a random intercept's spread.

    Part of the residual variance moves to the clusters. A single normal regression gets its maximum
    likelihood fit, and any other the analysis-of-variance estimate.
    """
    kind = problem.components.repeated
    clusters = problem.clusters
    residual = kind.working - problem.components.eta(params)[-1]
    shape = params.shape.copy()
    coef = params.all_coef.copy()
    # The profile is unweighted, and would undo what the rows' powers did to the coefficients.
    if len(coef) == 1 and kind.normal_gram is not None and clusters.powers is None:
        profile = Profile.of(kind.x, residual, clusters)
        ratio = profile.best_ratio()[0]
        change, sigma, _ = profile.at(ratio)
        coef[-1] += change
        shape[-1, 0] = np.log(max(sigma, 1e-8 * kind.spread))
        between = sigma * np.sqrt(ratio)
    else:
        sizes = clusters.sum(kind.usable.astype(float))
        means = clusters.sum(residual * kind.usable) / np.maximum(sizes, 1)
        seen = sizes > 0
        squares = ((residual - means[clusters.of_row])[kind.usable] ** 2).sum()
        within = squares / max(sizes.sum() - seen.sum(), 1)
        between = np.sqrt(max(means[seen].var() - within * np.mean(1 / sizes[seen]), 0.0))
        if (power := kind.distribution.spread_power) and within:
            shape[-1, 0] += np.log(within / (within + between**2)) / power
    group = np.full((len(coef), 1), np.log(max(between, 1e-3 * kind.spread)))
    shape = _with_common_shape(problem, shape)
    p = problem.components.n_own
    return replace(params, coef=coef[:, :p], common=coef[-1, p:], shape=shape, group=group)


def rough_effects(problem: EffectsProblem, residual: Array) -> tuple[Array, float, Array]:
    """Fit a linear mixed model with mean 0 to the rows' `residual`, by some steps of EM.

    Returns the covariance of the random effects, the variance within clusters, and the effects'
    posterior means, clusters x columns.
    """
    clusters = problem.clusters
    usable = problem.components.repeated.usable
    z = problem.z * usable
    residual = residual * usable
    gram = np.array([clusters.sum(column * z) for column in z]).T
    target = clusters.sum(residual * z).T[..., None]
    within = residual[usable].var() / 2 + 1e-100
    between = within / len(z) * np.eye(len(z))
    floor = 1e-12 * within
    for _ in range(_EM_STEPS):
        variance = np.linalg.solve(between @ gram + within * np.eye(len(z)), within * between[None])
        b = variance @ target / within
        fitted = (z * b[clusters.of_row, :, 0].T).sum(axis=0)
        squares = ((residual - fitted) ** 2).sum() + (gram * variance).sum()
        between = (b * b.swapaxes(1, 2) + variance).mean(axis=0)
        between *= np.eye(len(z)) if problem.effects.covariance == "diagonal" else 1.0
        within = squares / usable.sum() + floor
    return between, within, b[..., 0]


def with_rough_effects(problem: EffectsProblem, params: Params, held: Array) -> Params:
    """Return `params` with starting values for the random effects, and their spreads reduced.

    `params` were fitted as if the rows were independent, each component to those that the mask
    `held` gives it. A linear mixed model of their residuals divides the variance.
    """
    components = problem.components
    effects = problem.effects
    shape = params.shape.copy()
    residuals = components.each(lambda kind, eta: kind.working - eta, components.eta(params))
    own = slice(components.n_masses, None)
    between, within, _ = rough_effects(problem, np.where(held, residuals, 0.0)[own].sum(axis=0))
    for k, place in enumerate(kind_of_each(len(components.kinds), len(held))):
        if (power := components.kinds[place].distribution.spread_power) and held[k].any():
            shape[k, 0] += np.log(within / (within + np.trace(between))) / power
    factor = np.linalg.cholesky(between + 1e-9 * np.trace(between) * np.eye(len(between)))
    group = np.zeros((len(shape), effects.width))
    group = effects.with_root(group, factor) if effects.has_factor else group + np.log(factor)
    return off_zero(problem, replace(params, shape=_with_common_shape(problem, shape), group=group))


def off_zero(problem: Problem, params: Params) -> Params:
    """Return `params` with each spread of the random effects raised to a small positive floor.

    Near 0 the likelihood is so flat that a climb could not raise it.
    """
    if not problem.effects:
        return params
    widths = problem.components.widths(params, np.ones((params.n_components, problem.n_rows)))
    least = _LEAST_GROUP * np.nanmin([*widths, np.inf]) / np.sqrt(problem.clusters.sizes.max())
    if not 0 < least < np.inf:
        return params
    if SPREADS in params.extra:
        params = params.with_arrays({SPREADS: np.maximum(params.extra[SPREADS], np.log(least))})
    if not problem.effects.has_factor:
        return replace(params, group=np.maximum(params.group, np.log(least)))
    effects = problem.effects
    group = params.group.copy()
    group[:, -1] = np.maximum(group[:, -1], group[:, -1].max() + np.log(_LEAST_GROUP))
    group = effects.normalised(group)
    group = effects.with_root(group, effects.factor(group), least)
    return replace(params, group=group)
