"""The components' M-step, for starting values and mcem-classic; the search has `loop.m_step`."""

from dataclasses import replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.components.regression import Regression
from lmmformula.likelihood.components.stack import Components
from lmmformula.likelihood.parameters import Params

_MAX_LOG_SHAPE_STEP = 0.7  # a factor of two; BHHH overshoots far from the maximum
_HALVINGS = 12


def _solve(gram: Array, target: Array) -> Array:
    """Return the solution b of gram @ b = target, for each system along the leading axes.

    A tiny ridge keeps a coefficient at 0 where no row says anything about it.
    """
    n = target.shape[-1]
    ridge = 1e-11 * np.trace(gram, axis1=-2, axis2=-1)[..., None, None] / max(n, 1) + 1e-300
    return np.linalg.solve(gram + ridge * np.eye(n), target[..., None])[..., 0]


def _solve_blocks(gram: Array, target: Array, p: int) -> Array:
    """Solve the components' normal equations together, sharing all but the first p coefficients.

    `gram` and `target` hold each component's equations. Returns components x coefficients, with the
    shared ones repeated in every row.
    """
    if p == gram.shape[-1]:
        return _solve(gram, target)
    # Eliminate each component's own coefficients, and solve the Schur complement.
    cross = gram[..., p:, :p]
    c = gram.shape[-1] - p
    own = _solve(gram[..., :p, :p], target[..., :p])
    links = _solve(np.repeat(gram[..., None, :p, :p], c, axis=-3), cross)
    schur = (gram[..., p:, p:] - links @ cross.swapaxes(-1, -2)).sum(axis=-3)
    shared = _solve(schur, (target[..., p:] - (cross @ own[..., None])[..., 0]).sum(axis=-2))
    shared = np.repeat(shared[..., None, :], gram.shape[-3], axis=-2)
    return np.concatenate([own - (shared[..., None, :] @ links)[..., 0, :], shared], axis=-1)


def _summed(by_component: Array) -> Array:
    """Return the sum over the last axis, the components, repeated in each component's place."""
    return np.broadcast_to(by_component.sum(axis=-1, keepdims=True), by_component.shape)


def least_squares(kind: Regression, params: Params, resp: Array) -> Params:
    """Return `params` after the closed-form M-step for normal components, weighted by `resp`.

    This is the paper's equation (7): beta_k = (sum z_k x x')^-1 sum z_k x y, and sigma_k^2 = sum
    z_k (y - x' beta_k)^2 / sum z_k, where z are the responsibilities.
    """
    assert kind.normal_gram is not None
    moments = kind.normal_gram(resp)
    p = kind.n_own
    gram = moments[..., :-1, :-1]
    target = moments[..., -1, :-1]
    if params.common.shape[-1]:
        precision = np.exp(-2 * params.shape)
        coef = _solve_blocks(gram * precision[..., None], target * precision, p)
    else:
        coef = _solve(gram, target)
    fitted = (gram @ coef[..., None])[..., 0]
    squares = moments[..., -1, -1] - (coef * (2 * target - fitted)).sum(axis=-1)
    rows = resp.sum(axis=-1)
    if kind.spec.common_shape:
        squares = _summed(squares)
        rows = _summed(rows)
    variance = np.maximum(squares / rows, (1e-8 * kind.spread) ** 2)
    log_sigma = 0.5 * np.log(variance)[..., None]
    return replace(params, coef=coef[..., :p], shape=log_sigma, common=coef[..., 0, p:])


def _gram(kind: Regression, eta: Array, log_shape: Array, resp: Array) -> Array:
    """Return each component's information in its coefficients, X diag(resp * curvature) X'."""
    return kind.gram(resp * kind.curvature(eta, log_shape))


def _step_limit(kind: Regression, step: Array) -> Array:
    """Return the divisor, at least 1, that keeps each component's `step` of coefficients short.

    On an orthonormal design a step's norm is its change in eta, which is held to about the working
    response's spread. A location family has no limit.
    """
    reach = np.linalg.norm(step, axis=-1, keepdims=True) / max(kind.spread, 1.0)
    return np.maximum(reach * (not kind.distribution.family.location), 1.0)


def scoring_step(components: Components, params: Params, resp: Array) -> Params:
    """Return `params` after one step uphill on the log-likelihood weighted by `resp`.

    The coefficients take a step of Fisher scoring, and each log shape a bounded step of BHHH.
    """
    eta = components.eta(params)
    in_eta, *in_shape = components.row_derivatives(params, resp, eta)
    gram = components.each(_gram, eta, params.shape, resp, axis=-3)
    target = components.each(lambda kind, derivative: derivative @ kind.x.T, in_eta)
    step = _solve_blocks(gram, target, p := components.n_own)
    limit = components.each(_step_limit, step)
    step /= limit.max(axis=-2, keepdims=True) if params.common.shape[-1] else limit
    log_shape = params.shape.copy()
    rows = resp.sum(axis=-1)
    for e, derivative in enumerate(in_shape):
        total = derivative.sum(axis=-1)
        curvature = (derivative**2 / np.maximum(resp, 1e-300)).sum(axis=-1) - total**2 / rows
        information = np.abs(curvature) + 1e-3 * rows
        move = (
            _summed(total) / _summed(information)
            if components.common_shape
            else total / information
        )
        log_shape[..., e] += np.clip(move, -_MAX_LOG_SHAPE_STEP, _MAX_LOG_SHAPE_STEP)
    coef = params.coef + step[..., :p]
    common = params.common + step[..., 0, p:]
    return replace(params, coef=coef, shape=log_shape, common=common)


def _objective(components: Components, params: Params, resp: Array) -> float:
    """Return the M-step's objective: the sum of `resp` times the components' log densities."""
    return float(np.where(resp > 0, resp * components.logh(params), 0.0).sum())


def maximise_components(components: Components, params: Params, resp: Array) -> Params:
    """Return `params` with the coefficients and shapes that maximise sum resp * log density.

    This is the components' M-step in the paper's equation (7). It iterates from `params`, by least
    squares for normal components and otherwise by scoring with step halving.
    """
    is_normal = len(components.kinds) == 1 and components.repeated.normal_gram is not None
    tolerance = 1e-4 * min(components.repeated.spread, 1.0)
    value = -np.inf if is_normal else np.fmax(_objective(components, params, resp), -np.inf)
    for _ in range(100):
        before = params.arrays()
        if is_normal:
            params = least_squares(components.repeated, params, resp)
        else:
            params = scoring_step(components, params, resp)
            # BHHH overshoots where tails are light, and a step may leave the range of a link.
            for _ in range(_HALVINGS):
                if (higher := _objective(components, params, resp)) >= value:
                    value = higher
                    break
                halves = {key: (before[key] + new) / 2 for key, new in params.arrays().items()}
                params = Params.from_arrays(halves)
        moves = (np.abs(new - before[key]) for key, new in params.arrays().items())
        if not max(move.max(initial=0.0) for move in moves) > tolerance:
            break
    return params
