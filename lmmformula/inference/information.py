"""The observed information, by differences of the score."""

from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula._random import stream
from lmmformula.estimation.bfgs import Point, Surface, rough_information
from lmmformula.estimation.finish import surface_at
from lmmformula.estimation.problem import Problem
from lmmformula.parallel.runner import Check, Runner
from lmmformula.parameters import Params
from lmmformula.posterior.common import Posterior
from lmmformula.posterior.plan import CURVATURE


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
    """The information with one set of random choices, held fixed, whose error is not known."""
    surface, here = surface_at(problem, params, CURVATURE, rng)
    steps = 1e-5 / np.sqrt(np.diag(rough_information(problem, params, here.posterior)))
    parts = np.array_split(np.arange(len(steps)), 4)
    found = runner.map(
        _differences,
        [(surface, here, steps, part, runner.check) for part in parts],
        problem.is_light,
    )
    matrix = np.array([row for part in found for row in part])
    return Information(
        matrix=(matrix + matrix.T) / 2,
        posterior=here.posterior,
        noise=np.inf if surface.e_step.random else 0.0,
    )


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
    """Minus the Hessian. Where it is random, a mean of two estimates, or more if they differ."""
    found = [_estimate(problem, params, stream(seed, "information", 0), runner)]
    if not found[0].noise:
        return found[0]
    for count in (1, 4):
        streams = [stream(seed, "information", len(found) + n) for n in range(count)]
        inner = runner if count == 1 else runner.serial()
        found += runner.map(_estimate, [(problem, params, rng, inner) for rng in streams])
        noise = _noise([estimate.matrix for estimate in found])
        if noise.max() < 0.02:
            break
    if len(found) > 2:
        # The errors are heavy-tailed: a rare state of large weight can spoil a whole estimate.
        del found[noise.argmax()]
    matrices = [estimate.matrix for estimate in found]
    error = np.sqrt(np.mean(_noise(matrices) ** 2) / (len(found) - 1))
    return Information(
        matrix=np.mean(matrices, axis=0), posterior=found[0].posterior, noise=float(error)
    )
