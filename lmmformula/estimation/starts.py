"""Starting points: random partitions of the rows, and changes to a fit already made."""

from dataclasses import dataclass, replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula.components.msteps import maximise_components
from lmmformula.components.regression import Regression
from lmmformula.estimation.finish import LocalMaximum
from lmmformula.estimation.problem import Problem
from lmmformula.parameters import Params
from lmmformula.posterior.plan import RANKING


@dataclass
class Start:
    """A start, as far as it has been run."""

    kind: str
    params: Params
    resp: Array | None  # components x rows; released once the start is out of the running
    trace: list[tuple[int, str, float]]  # (iteration, stage, log-likelihood)
    status: str = "running"

    @property
    def llf(self) -> float:
        return self.trace[-1][2] if self.trace else -np.inf

    @property
    def iterations(self) -> int:
        return self.trace[-1][0] if self.trace else 0

    @property
    def finished(self) -> bool:
        return self.status in ("converged", "stopped")

    def take(self, summit: LocalMaximum) -> None:
        """Move to where a climb ended."""
        steps = enumerate(summit.trace or [summit.llf], self.iterations + bool(summit.trace))
        self.trace = self.trace + [(at, "finish", llf) for at, llf in steps]
        self.params, self.resp = summit.params, summit.resp
        self.status = (
            "collapsed" if summit.collapsed else "converged" if summit.converged else "stopped"
        )


def _rough(kind: Regression, n_shapes: int) -> tuple[Array, Array]:
    """Coefficients and log shapes from least squares on the working response."""
    target, log_shape = kind.less_offset(kind.working), np.zeros(n_shapes)
    # Where a link has a limited range, the fitted line may leave it and a flat one will not.
    for aim in (target, np.full(len(target), np.median(target))):
        coef = kind.x @ aim / len(target)
        shape = kind.distribution.family.start_shape(target - coef @ kind.x)
        log_shape[: kind.n_shapes] = np.log(shape)
        if np.isfinite(kind.logh(kind.eta(coef[None]), log_shape[None])).all():
            break
    return coef, log_shape


def pooled(problem: Problem) -> Params:
    """One component of each kind, fitted to all the rows."""
    components, kinds = problem.components, problem.components.kinds
    n_shapes, p = max(kind.n_shapes for kind in kinds), components.n_own
    coef, shape = map(np.array, zip(*(_rough(kind, n_shapes) for kind in kinds), strict=True))
    gamma = np.zeros((len(kinds), len(problem.w)))
    params = Params(coef=coef[:, :p], shape=shape, common=coef[-1, p:], gamma=gamma)
    return maximise_components(components, params, np.ones((len(kinds), problem.n_rows)))


def _units(problem: Problem, by_cluster: bool) -> Array:
    """The unit that each row moves with: its cluster, or itself."""
    by_cluster = problem.mixing.shares_label or (not problem.mixing.logit and by_cluster)
    return problem.clusters.of_row if by_cluster else np.arange(problem.n_rows)


def _feature(
    problem: Problem, residual: Array, weight: Array, style: int, rng: np.random.Generator
) -> Array:
    """A number for each row by which to cut the rows into bands: level, tilt, spread or chance."""
    units = _units(problem, by_cluster=style % 5 < 3 or rng.random() < 0.3)
    if style % 5 in (0, 4):
        value = residual
    elif style % 5 == 1:
        value = residual * (
            rng.standard_normal(len(problem.components.repeated.x)) @ problem.components.repeated.x
        )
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
    band[order] = np.searchsorted(np.cumsum(shares[:-1]) / shares.sum() * reached[-1], reached)
    return band == np.arange(len(shares))[:, None]


def _tail_share(rng: np.random.Generator) -> float:
    """Rows with the largest residuals often want a small, wide component of their own."""
    return float(np.exp(rng.uniform(np.log(0.02), np.log(0.4))))


def _gamma(problem: Problem, shares: Array) -> Array:
    """Alpha at `shares`, in every cluster."""
    return np.outer(
        np.log(shares), np.zeros(len(problem.w)) if problem.level is None else problem.level
    )


def random_start(
    problem: Problem, base: Params, n_components: int, style: int, rng: np.random.Generator
) -> Start:
    """Bands of clusters or rows about the pooled fit `base`."""
    weight = np.ones(problem.n_rows)
    feature = _feature(
        problem,
        problem.components.repeated.working - problem.components.eta(base)[0],
        weight,
        style,
        rng,
    )
    shares = rng.dirichlet(np.full(n_components, 3.0)) * 0.9 + 0.1 / n_components
    if style % 5 == 3:
        shares[-1] = _tail_share(rng) / n_components
    resp = _bands(feature, weight, shares, rng) * (1 - 1e-3) + 1e-3 / n_components
    params = base.reorder(np.zeros(n_components, np.intp))
    gamma = _gamma(problem, 0.5 * shares / shares.mean())
    return Start("random", replace(params, gamma=gamma), resp, [])


def split(problem: Problem, parent: Start, number: int, rng: np.random.Generator) -> Start:
    """`parent` with one component cut in two. Successive numbers take them in turn, by size."""
    assert parent.resp is not None
    last = parent.params.n_components
    k = np.argsort(-parent.resp.sum(axis=1))[number % last]
    weight, style = parent.resp[k], 0 if number < last else int(rng.integers(5))
    feature = _feature(
        problem,
        problem.components.repeated.working - problem.components.eta(parent.params)[k],
        weight,
        style,
        rng,
    )
    share = 1 - _tail_share(rng) / 2 if style == 3 else rng.uniform(0.3, 0.7)
    halves = weight * (_bands(feature, weight, np.array([share, 1 - share]), rng) * 0.98 + 0.01)
    resp = np.vstack([parent.resp, halves[1]])
    resp[k] = halves[0]
    params = parent.params.reorder(np.append(np.arange(last), k))
    params.gamma[[k, last]] += _gamma(problem, np.array([share, 1 - share]))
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


def shake(problem: Problem, parent: Start, rng: np.random.Generator) -> Start:
    """`parent` with each regression moved by about half its spread.

    Whole clusters can change sides, so a summit often has others close beside it.
    """
    assert parent.resp is not None
    params = parent.params
    reach = np.minimum(
        0.5 * problem.components.widths(params, parent.resp), problem.components.repeated.spread
    )[:, None]
    moves = (
        rng.standard_normal(params.coef.shape)
        * reach
        * np.sqrt(3 / max(problem.components.n_own, 3))
    )
    params = replace(params, coef=params.coef + moves)
    resp = problem.posterior(params, problem.e_step(params, RANKING, rng)).resp
    return Start("shake", params, resp if np.isfinite(resp).all() else parent.resp, [])


def _cosines(first: Array, second: Array) -> Array:
    norms = np.outer(np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1))
    return first @ second.T / norms


def alike(first: Start, second: Start, cosine: float = 0.99) -> bool:
    """Whether two starts divide the rows in the same way."""
    assert first.resp is not None and second.resp is not None
    cosines = _cosines(first.resp, second.resp)
    return bool(min(cosines.max(axis=0).min(), cosines.max(axis=1).min()) > cosine)
