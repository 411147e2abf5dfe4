"""Starting points: random partitions of the rows, and changes to a fit already made."""

from dataclasses import dataclass, replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula.estimation.layout import Params
from lmmformula.estimation.msteps import maximise_components
from lmmformula.estimation.problem import Problem


@dataclass
class Start:
    """A start, as far as it has been run."""

    kind: str
    params: Params
    resp: Array | None  # components x rows
    trace: list[tuple[int, str, float]]  # (iteration, stage, log-likelihood)
    status: str = "running"

    @property
    def llf(self) -> float:
        return self.trace[-1][2] if self.trace else -np.inf

    @property
    def iterations(self) -> int:
        return self.trace[-1][0] if self.trace else 0


def pooled(problem: Problem) -> Params:
    """One regression for all rows."""
    p, family = problem.n_own, problem.family
    target = problem.working - (0.0 if problem.offset is None else problem.offset)
    gamma = np.zeros((1, len(problem.w)))
    # Where a link has a limited range, the fitted line may leave it and a flat one will not.
    for aim in (target, np.full(problem.nobs, np.median(target))):
        coef = problem.x @ aim / problem.nobs
        shape = np.log([family.start_shape(target - coef @ problem.x)]).reshape(1, -1)
        params = Params(coef[None, :p], shape, coef[p:], gamma)
        if np.isfinite(problem.logh(params)).all():
            break
    return maximise_components(problem, params, np.ones((1, problem.nobs)))


def _units(problem: Problem, by_cluster: bool) -> Array:
    """The unit that each row moves with: its cluster, or itself."""
    by_cluster = problem.mixing == "grouped" or (problem.mixing == "dirichlet" and by_cluster)
    return problem.clusters.of_row if by_cluster else np.arange(problem.nobs)


def _feature(
    problem: Problem, residual: Array, weight: Array, style: int, rng: np.random.Generator
) -> Array:
    """A number for each row by which to cut the rows into bands: level, tilt, spread or chance."""
    units = _units(problem, by_cluster=style % 5 != 4)
    if style % 5 in (0, 4):
        value = residual
    elif style % 5 == 1:
        value = residual * (rng.standard_normal(len(problem.x)) @ problem.x)
    elif style % 5 == 2:
        value = rng.random(units[-1] + 1)[units]
    else:
        value = np.abs(residual)
    means = np.bincount(units, weight * value) / (np.bincount(units, weight) + 1e-12)
    return means[units]


def _bands(feature: Array, weight: Array, shares: Array, rng: np.random.Generator) -> Array:
    """Cut the rows, in order of `feature`, into bands that hold these shares of the weight."""
    order = np.argsort(feature + 1e-6 * feature.std() * rng.random(len(feature)))
    band = np.empty(len(feature), np.intp)
    reached = np.cumsum(weight[order])
    band[order] = np.searchsorted(np.cumsum(shares[:-1]) * reached[-1], reached)
    return band == np.arange(len(shares))[:, None]


def _even_gamma(problem: Problem, n_components: int) -> Array:
    """Equal weights, with alpha at one half."""
    level = np.zeros(len(problem.w)) if problem.level is None else problem.level
    return np.tile(np.log(0.5) * level, (n_components, 1))


def random_start(
    problem: Problem, base: Params, n_components: int, style: int, rng: np.random.Generator
) -> Start:
    """Bands of clusters or rows about the pooled fit `base`."""
    weight = np.ones(problem.nobs)
    feature = _feature(problem, problem.working - problem.eta(base)[0], weight, style, rng)
    shares = rng.dirichlet(np.full(n_components, 3.0)) * 0.9 + 0.1 / n_components
    resp = _bands(feature, weight, shares, rng) * (1 - 1e-3) + 1e-3 / n_components
    params = base.reorder(np.zeros(n_components, np.intp))
    gamma = _even_gamma(problem, n_components)
    return Start("random", Params(*params.blocks()[:3], gamma), resp, [])


def split(problem: Problem, parent: Start, number: int, rng: np.random.Generator) -> Start:
    """`parent` with one component cut in two. Successive numbers take them in turn, by size."""
    assert parent.resp is not None
    last = parent.params.n_components
    k = np.argsort(-parent.resp.sum(axis=1))[number % last]
    weight, style = parent.resp[k], 0 if number < last else int(rng.integers(5))
    feature = _feature(problem, problem.working - problem.eta(parent.params)[k], weight, style, rng)
    share = rng.uniform(0.3, 0.7)
    halves = weight * (_bands(feature, weight, np.array([share, 1 - share]), rng) * 0.98 + 0.01)
    resp = np.vstack([parent.resp, halves[1]])
    resp[k] = halves[0]
    params = parent.params.reorder(np.append(np.arange(last), k))
    if last == 1:
        params.gamma[:] = _even_gamma(problem, 2)
    elif problem.level is not None:
        params.gamma[[k, last]] -= np.log(2.0) * problem.level
    return Start("split", params, resp, [])


def swap(problem: Problem, parent: Start, number: int, rng: np.random.Generator) -> Start:
    """`parent` with two overlapping components joined, and one component then cut in two."""
    assert parent.resp is not None
    cosines, k = _cosines(parent.resp, parent.resp), len(parent.resp)
    left, right = np.triu_indices(k, 1)
    order = np.argsort(-cosines[left, right])
    pair = order[min(rng.geometric(2 / max(k, 3)), len(order)) - 1]
    gone, stays = sorted((left[pair], right[pair]), key=parent.resp.sum(axis=1).__getitem__)
    resp, others = parent.resp.copy(), np.delete(np.arange(k), gone)
    resp[stays] += resp[gone]
    smaller = Start("swap", parent.params.reorder(others), resp[others], [])
    return replace(split(problem, smaller, number, rng), kind="swap")


def _cosines(first: Array, second: Array) -> Array:
    norms = np.outer(np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1))
    return first @ second.T / norms


def alike(first: Start, second: Start) -> bool:
    """Whether two starts divide the rows in the same way."""
    assert first.resp is not None and second.resp is not None
    cosines = _cosines(first.resp, second.resp)
    return bool(min(cosines.max(axis=0).min(), cosines.max(axis=1).min()) > 0.99)
