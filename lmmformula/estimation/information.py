"""The observed information, and covariances that know which directions are not identified."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.rank import qr_triangle
from lmmformula.estimation.finish import Point, Surface, rough_information
from lmmformula.estimation.layout import Params
from lmmformula.estimation.parallel import Check, Runner, stream
from lmmformula.estimation.problem import Problem
from lmmformula.posterior.common import Posterior
from lmmformula.posterior.plan import CURVATURE

# Parameters are measured in natural units: a component's own spread for the coefficients of a
# continuous family, and otherwise logs or logits. Curvatures below these are taken as none.
_FLAT = 1e-2  # a standard error of 10 units, on average over the rows
_FLAT_AT_WORST_ROW = 1e-3


@dataclass(frozen=True)
class Covariance:
    """``root @ root.T`` is the covariance, apart from the directions in `flat`'s columns.

    Those are scaled to the least variance that counts as flat. A quantity is not identified if
    they would give it most of its variance.

    Kept as a root because variances of predictions would otherwise be lost to cancellation
    where a regressor lies far from zero.
    """

    root: Array
    flat: Array
    concave: bool = True
    noise: float = 0.0  # as in Information

    @classmethod
    def from_record(cls, record: dict[str, Any] | None) -> Any:
        return None if record is None else cls(**record)

    def of(self, gradients: Array) -> Array:
        """The root for the linear functions in the rows of `gradients`; NaN if not identified."""
        root, flat = gradients @ self.root, gradients @ self.flat
        loose = (flat**2).sum(axis=-1) > (root**2).sum(axis=-1)
        return np.where(loose[..., None], np.nan, np.concatenate([root, flat], axis=-1))

    def delta_method(self, function: Callable[[Array], Array], vector: Array) -> Array:
        """Standard errors of function(vector), by central differences along each column."""

        def variance(directions: Array) -> Any:
            steps = (function(vector + d) - function(vector - d) for d in 0.005 * directions.T)
            return sum((100 * step) ** 2 for step in steps)

        firm, flat = variance(self.root), variance(self.flat)
        return np.where(flat > firm, np.nan, np.sqrt(firm + flat))


class Information(NamedTuple):
    matrix: Array
    posterior: Posterior
    noise: float  # the largest relative Monte Carlo error that it gives a standard error


def _differences(
    surface: Surface, here: Point, steps: Array, which: Array, check: Check
) -> list[Array]:
    """Rows `which` of minus the Hessian, by forward differences of the score."""
    rows = []
    for j in which:
        check()
        theta = here.theta.copy()
        theta[j] += steps[j]
        rows.append((here.score - surface(theta).score) / (theta[j] - here.theta[j]))
    return rows


def _estimate(
    problem: Problem, params: Params, rng: np.random.Generator, runner: Runner
) -> Information:
    """The information with one set of random choices, held fixed."""
    surface = Surface(problem, params.n_components, problem.plan(params, CURVATURE, rng))
    here = surface(surface.layout.pack(params))
    steps = 1e-5 / np.sqrt(np.diag(rough_information(problem, params, here.posterior)))
    parts = np.array_split(np.arange(len(steps)), 4)
    found = runner.map(
        _differences,
        [(surface, here, steps, part, runner.check) for part in parts],
        problem.is_light,
    )
    matrix = np.array([row for part in found for row in part])
    return Information((matrix + matrix.T) / 2, here.posterior, 0.0)


def _noise(matrices: list[Array]) -> Array:
    """How far each estimate would move any standard error from that of their mean, as a share."""
    mean = np.mean(matrices, axis=0)
    if not np.isfinite(mean).all():
        return np.zeros(len(matrices))
    scale = np.abs(np.diag(mean)) ** -0.5
    values, vectors = np.linalg.eigh(
        np.nan_to_num(mean * np.outer(scale, scale), posinf=0.0, neginf=0.0)
    )
    root = np.nan_to_num(scale[:, None] * vectors, posinf=0.0) / np.sqrt(
        np.maximum(np.abs(values), 1e-4)
    )
    inverse = root @ root.T
    moves = [
        np.diag(inverse @ (matrix - mean) @ inverse) / np.diag(inverse) / 2 for matrix in matrices
    ]
    return np.abs(np.nan_to_num(moves)).max(axis=1)


def observed_information(
    problem: Problem, params: Params, seed: int, runner: Runner
) -> Information:
    """Minus the Hessian. Where it is not exact, a mean of two estimates, or more if they differ."""
    if problem.is_exact(params.n_components, CURVATURE):
        return _estimate(problem, params, stream(seed, "information"), runner)
    found: list[Information] = []
    for count in (2, 4):
        streams = [stream(seed, "information", len(found) + n) for n in range(count)]
        found += runner.map(_estimate, [(problem, params, rng, runner.serial()) for rng in streams])
        noise = _noise([estimate.matrix for estimate in found])
        if noise.max() < 0.02:
            break
    if len(found) > 2:
        # The errors are heavy-tailed: a rare state of large weight can spoil a whole estimate.
        del found[noise.argmax()]
    matrices = [estimate.matrix for estimate in found]
    error = np.sqrt(np.mean(_noise(matrices) ** 2) / (len(found) - 1))
    return Information(np.mean(matrices, axis=0), found[0].posterior, float(error))


def _cluster_scores(problem: Problem, params: Params, posterior: Posterior) -> Array:
    """Each cluster's score (parameters x clusters)."""
    layout, clusters = problem.layout(params.n_components), problem.clusters
    scores, r = np.zeros((layout.size, len(clusters.pattern))), layout.n_regression
    slopes, span = problem.row_slopes(params, posterior.resp), max((1 << 20) // r, 1)
    for first in range(0, problem.nobs, span):
        rows = slice(first, first + span)
        which, starts = np.unique(clusters.of_row[rows], return_index=True)
        scores[:r, which] += np.add.reduceat(problem.row_scores(slopes, rows), starts, axis=1)
    in_gamma = posterior.score[:, None, :] * problem.w_of_cluster.T
    scores[r:] = in_gamma.reshape(-1, scores.shape[1])[params.gamma.size - (layout.size - r) :]
    return scores


def _worst_reach(problem: Problem, direction: Params) -> float:
    """The largest change that a direction makes to any one logit or log."""
    reach = np.abs(problem.log_alpha(direction)).max()
    if problem.family.discrete:
        offset = 0.0 if problem.offset is None else problem.offset
        reach = max(reach, np.abs(problem.eta(direction) - offset).max())
    return float(reach)


def covariance(
    problem: Problem, params: Params, sandwich: bool, seed: int, runner: Runner
) -> Covariance:
    """The covariance of the standardised parameters, clustered if `sandwich`."""
    information, posterior, noise = observed_information(problem, params, seed, runner)
    layout = problem.layout(params.n_components)
    unit, at = np.ones(layout.size), layout.positions
    if not np.isfinite(information).all():
        return Covariance(np.zeros((layout.size, 1)), np.eye(layout.size), False)
    if not problem.family.discrete:
        widths = problem.widths(params, posterior.resp)
        unit[at.coef], unit[at.common] = widths[:, None], widths.min()
    values, vectors = np.linalg.eigh(information * np.outer(unit, unit))
    vectors *= unit[:, None]
    flat = values < _FLAT
    for i in np.flatnonzero(~flat & (values < 10.0)):
        reach = _worst_reach(problem, layout.unpack(vectors[:, i]))
        flat[i] = values[i] < _FLAT_AT_WORST_ROW * reach**2
    root = vectors[:, ~flat] / np.sqrt(values[~flat])
    if sandwich:
        scores, m = (
            root.T @ _cluster_scores(problem, params, posterior),
            len(problem.clusters.sizes),
        )
        root = root @ qr_triangle(scores.T).T * np.sqrt(m / (m - 1))
    # A zero column keeps the root from being empty where nothing at all is identified.
    root = np.column_stack([root, np.zeros(layout.size)])
    return Covariance(root, vectors[:, flat] / np.sqrt(_FLAT), bool(values[0] > -0.5), noise)
