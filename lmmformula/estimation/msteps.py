"""The M-steps, for a batch of starts at once."""

from dataclasses import replace

import numpy as np

from lmmformula._arrays import Array, kernel
from lmmformula.estimation.layout import Params
from lmmformula.estimation.problem import Problem


@kernel
def _cholesky_solve(matrix: Array, vector: Array, ridge: float, out: Array) -> None:
    n = vector.shape[1]
    root = np.empty((n, n))
    for b in range(len(vector)):
        x, scale = out[b], 0.0
        for i in range(n):
            scale += matrix[b, i, i] / n
        for i in range(n):
            for j in range(i + 1):
                rest = matrix[b, i, j]
                for t in range(j):
                    rest -= root[i, t] * root[j, t]
                if j < i:
                    root[i, j] = rest / root[j, j]
                else:
                    root[i, i] = np.sqrt(max(rest, 0.0) + ridge * scale + 1e-300)
            rest = vector[b, i]
            for t in range(i):
                rest -= root[i, t] * x[t]
            x[i] = rest / root[i, i]
        for i in range(n - 1, -1, -1):
            rest = x[i]
            for t in range(i + 1, n):
                rest -= root[t, i] * x[t]
            x[i] = rest / root[i, i]


def _solve(matrix: Array, vector: Array) -> Array:
    """Solve positive semi-definite systems. A bad one spoils only its own start."""
    n, out = vector.shape[-1], np.empty(vector.shape)
    if n:
        matrix, vector = np.ascontiguousarray(matrix), np.ascontiguousarray(vector)
        _cholesky_solve(matrix.reshape(-1, n, n), vector.reshape(-1, n), 1e-11, out.reshape(-1, n))
    return out


def _solve_blocks(gram: Array, target: Array, p: int) -> Array:
    """Each component's normal equations, with all but the first p coefficients shared."""
    if p == gram.shape[-1]:
        return _solve(gram, target)
    # Eliminate each component's own coefficients, and solve the Schur complement.
    cross, c = gram[..., p:, :p], gram.shape[-1] - p
    own = _solve(gram[..., :p, :p], target[..., :p])
    links = _solve(np.repeat(gram[..., None, :p, :p], c, axis=-3), cross)
    schur = (gram[..., p:, p:] - links @ cross.swapaxes(-1, -2)).sum(axis=-3)
    shared = _solve(schur, (target[..., p:] - (cross @ own[..., None])[..., 0]).sum(axis=-2))
    shared = np.repeat(shared[..., None, :], gram.shape[-3], axis=-2)
    return np.concatenate([own - (shared[..., None, :] @ links)[..., 0, :], shared], axis=-1)


def _least_squares(problem: Problem, params: Params, resp: Array, moments: Array) -> Params:
    """The paper's closed form for normal components: weighted least squares."""
    p, gram, target = problem.n_own, moments[..., :-1, :-1], moments[..., -1, :-1]
    if params.common.shape[-1]:
        precision = np.exp(-2 * params.shape)
        coef = _solve_blocks(gram * precision[..., None], target * precision, p)
    else:
        coef = _solve(gram, target)
    fitted = (gram @ coef[..., None])[..., 0]
    squares = moments[..., -1, -1] - (coef * (2 * target - fitted)).sum(axis=-1)
    variance = np.maximum(squares / resp.sum(axis=-1), (1e-8 * problem.spread) ** 2)
    return Params(coef[..., :p], 0.5 * np.log(variance)[..., None], coef[..., 0, p:], params.gamma)


def _scoring_step(problem: Problem, params: Params, resp: Array, eta: Array) -> Params:
    """One step of Fisher scoring for the coefficients, and of BHHH for each log shape."""
    family, p, shape = problem.family, problem.n_own, problem.shape(params)
    in_eta, *in_shape = family.score(problem.y, eta, *shape)
    gram = problem.gram(resp * family.weight(problem.y, eta, *shape))
    target = ((resp * in_eta).reshape(-1, problem.nobs) @ problem.x.T).reshape(gram.shape[:-1])
    step = _solve_blocks(gram, target, p)
    if not family.location:
        # The design is orthonormal, so a step's norm is its root mean square change in eta.
        reach = np.linalg.norm(step, axis=-1, keepdims=True)
        if params.common.shape[-1]:
            reach = reach.max(axis=-2, keepdims=True)
        step /= np.maximum(reach / max(problem.spread, 1.0), 1.0)
    log_shape = params.shape.copy()
    for e, slope in enumerate(in_shape):
        weighted = resp * slope
        total, rows = weighted.sum(axis=-1), resp.sum(axis=-1)
        curvature = (weighted * slope).sum(axis=-1) - total**2 / rows
        log_shape[..., e] += np.clip(total / (np.abs(curvature) + 1e-3 * rows), -0.7, 0.7)
    coef, common = params.coef + step[..., :p], params.common + step[..., 0, p:]
    return Params(coef, log_shape, common, params.gamma)


def update_components(
    problem: Problem, params: Params, resp: Array, eta: Array
) -> tuple[Params, Array]:
    """Raise sum_j resp_kj log h_k(y_j). Takes and returns the linear predictors as well."""
    if problem.normal_gram is not None:
        new = _least_squares(problem, params, resp, problem.normal_gram(resp))
        return new, problem.eta(new)
    new = _scoring_step(problem, params, resp, eta)
    for _ in range(12):
        eta = problem.eta(new)
        # Under a link such as the inverse, a step can leave the predictor's range.
        lowest = problem.family.mean(eta.min(axis=(1, 2))[:, None, None], *problem.shape(new))
        outside = np.isnan(lowest).sum(axis=(1, 2)) > 0
        if not outside.any():
            break
        coef = np.where(outside[:, None, None], (params.coef + new.coef) / 2, new.coef)
        common = np.where(outside[:, None], (params.common + new.common) / 2, new.common)
        new = replace(new, coef=coef, common=common)
    return new, eta


def maximise_components(problem: Problem, params: Params, resp: Array) -> Params:
    """The whole M-step for the components, of one start."""
    params, eta = params[None], problem.eta(params[None])
    for _ in range(100):
        before = params
        params, eta = update_components(problem, params, resp[None], eta)
        moves = (np.abs(a - b) for a, b in zip(params.blocks(), before.blocks(), strict=True))
        if not max(move.max(initial=0.0) for move in moves) > 1e-4 * min(problem.spread, 1.0):
            break
    return params[0]


@kernel
def _weight_moments(
    tables: Array,
    alpha: Array,
    bounds: Array,
    pattern: Array,
    w: Array,
    dirichlet: bool,
    score: Array,
    information: Array,
) -> None:
    """Score and information in gamma of sum_k T_k log alpha_k - log (A)_n, given tables T.

    At either limit of alpha this is a multinomial logit on the tables.
    """
    k_max, q, patterns = alpha.shape[1], w.shape[0], w.shape[1]
    first, second, total = np.empty(patterns), np.empty(patterns), np.empty(patterns)
    seen, lever = np.empty((k_max, patterns)), np.empty((k_max * q, patterns))
    for b in range(len(tables)):
        for u in range(patterns):
            first[u] = second[u] = total[u] = 0.0
            for k in range(k_max):
                total[u] += alpha[b, k, u]
                seen[k, u] = 0.0
        for i in range(len(pattern)):
            u, one, two = pattern[i], 0.0, 0.0
            for k in range(k_max):
                seen[k, u] += tables[b, k, i]
                one += tables[b, k, i]
            two = one
            if dirichlet:
                one = two = 0.0
                for t in range(bounds[i + 1] - bounds[i]):
                    share = total[u] / (total[u] + t)
                    one += share
                    two += share * share
            first[u] += one
            second[u] += two
        for row in range(k_max * q):
            k, slope = row // q, 0.0
            for u in range(patterns):
                lever[row, u] = alpha[b, k, u] / total[u] * w[row % q, u]
                slope += seen[k, u] * w[row % q, u] - first[u] * lever[row, u]
            score[b, row] = slope
            for column in range(row + 1):
                same, value = 1.0 if column // q == k else 0.0, 0.0
                term = w[column % q]
                for u in range(patterns):
                    own = same * first[u] * term[u]
                    value += lever[row, u] * (own - second[u] * lever[column, u])
                information[b, row, column] = information[b, column, row] = value
            information[b, row, row] += 0.05


def weight_moments(problem: Problem, tables: Array, alpha: Array) -> tuple[Array, Array]:
    """The complete-data score and (slightly ridged) information of a batch of gammas."""
    size, clusters = tables.shape[1] * len(problem.w), problem.clusters
    score, information = np.empty((len(tables), size)), np.empty((len(tables), size, size))
    where = (clusters.bounds, clusters.pattern, problem.w, problem.mixing == "dirichlet")
    _weight_moments(tables, alpha, *where, score, information)
    return score, information


def update_weights(problem: Problem, params: Params, tables: Array, alpha: Array) -> Params:
    """One Newton step in gamma on the Dirichlet-multinomial likelihood of the counts."""
    score, information = weight_moments(problem, tables, alpha)
    step = _solve(information, score)
    step /= np.maximum(np.abs(step).max(axis=1, keepdims=True), 1.0)
    return replace(params, gamma=params.gamma + step.reshape(params.gamma.shape))
