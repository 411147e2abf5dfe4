"""The observed information, by differences of the score; and a linear mixed model's expected."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula._random import stream
from lmmformula._runner import Runner, checkpoint
from lmmformula.inference.tangent import Tangent
from lmmformula.likelihood.metric import rough_information
from lmmformula.likelihood.mixing.plan import CLIMBING, CURVATURE
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Expected, PlainEStep, Problem
from lmmformula.likelihood.random_effects.problem import EffectsProblem
from lmmformula.likelihood.surface import Point, Surface, surface_at

_STEP = 1e-5  # of a standard error
_MANY_PARAMETERS = 60  # with fewer, a `Tangent` would save too little to try for
_N_TASKS = 4  # into which the differences are split
_MORE_ESTIMATES = (1, 4)  # of a random information, in each round until they agree
_AGREED = 0.02  # the most by which they may then move a standard error, as a share

# Each draw of the weights costs a pass over the rows. With more rows than this, fewer are made, and
# further estimates make up for them wherever the first two disagree.
_MANY_ROWS = 300_000
_FEWER_DRAWS = CURVATURE._replace(draws=CLIMBING.draws, keep=CLIMBING.keep)


class Information(NamedTuple):
    """An information matrix, with the E-step at the same parameters and its own noise."""

    matrix: Array
    posterior: Expected
    noise: float  # the largest relative Monte Carlo error that it gives a standard error


def _differences(surface: Surface, here: Point, steps: Array) -> list[Array]:
    """Return the score at `here` less the score after each of the `steps`, as a list of vectors."""
    falls = []
    for step in steps:
        checkpoint()
        falls.append(here.score - surface(here.theta + step).score)
    return falls


def _estimate(
    problem: Problem, params: Params, rng: np.random.Generator, runner: Runner
) -> Information:
    """Return one estimate of the observed information at `params`, by differences of the score.

    The E-step's random choices are held fixed, and `noise` is infinite if there were any. The steps
    follow the axes of a rough information, so that a direction in which the likelihood barely
    curves is not lost in the error of one in which it is steep.
    """
    effort = CURVATURE if problem.n_rows <= _MANY_ROWS else _FEWER_DRAWS
    surface, here = surface_at(problem, params, effort, rng)
    rough = rough_information(problem, params, here.posterior)
    noise = np.inf if surface.e_step.random else 0.0
    if not np.isfinite(rough).all():
        return Information(matrix=rough, posterior=here.posterior, noise=0.0)
    step = surface.e_step
    has_labels = not problem.mixing.logit and problem.clusters.powers is None
    if isinstance(step, PlainEStep) and has_labels and len(rough) >= _MANY_PARAMETERS:
        where = problem.logh(here.params), problem.log_alpha(here.params), problem.clusters
        inner = Tangent.if_quicker(step.inner, *where, len(rough), runner)
        surface = replace(surface, e_step=replace(step, inner=inner))
        here = here._replace(score=surface(here.theta).score)
    scale = np.diag(rough) ** -0.5
    values, vectors = np.linalg.eigh(rough * np.outer(scale, scale))
    steps = _STEP * scale * (vectors / np.sqrt(np.abs(values))).T
    steps = (here.theta + steps) - here.theta  # as they will be rounded
    tasks = [(surface, here, part) for part in np.array_split(steps, _N_TASKS)]
    found = runner.map(_differences, tasks, problem.is_light)
    along = np.array([fall for part in found for fall in part]) @ steps.T
    back = np.linalg.inv(steps / scale) / scale[:, None]
    matrix = back @ ((along + along.T) / 2) @ back.T
    return Information(matrix=matrix, posterior=here.posterior, noise=noise)


def _noise(matrices: list[Array]) -> Array:
    """Return how far each estimate of the information in `matrices` lies from their mean.

    The distance is the largest relative change that it would make to any standard error.
    """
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
    """Return minus the Hessian of the log-likelihood at `params`, with its Monte Carlo noise.

    Where the E-step is random it is the mean of two estimates. If those disagree, more are made,
    and the most outlying is dropped.
    """
    found = [_estimate(problem, params, stream(seed, "information", 0), runner)]
    if not found[0].noise:
        return found[0]
    for count in _MORE_ESTIMATES:
        streams = [stream(seed, "information", len(found) + n) for n in range(count)]
        inner = runner if count == 1 else runner.serial()
        found += runner.map(_estimate, [(problem, params, rng, inner) for rng in streams])
        noise = _noise([estimate.matrix for estimate in found])
        if noise.max() < _AGREED:
            break
    if len(found) > 2:
        # The errors are heavy-tailed: a rare state of large weight can spoil a whole estimate.
        del found[noise.argmax()]
    matrices = [estimate.matrix for estimate in found]
    error = np.sqrt(np.mean(_noise(matrices) ** 2) / (len(found) - 1))
    return Information(
        matrix=np.mean(matrices, axis=0), posterior=found[0].posterior, noise=float(error)
    )


def expected_information(problem: Problem, params: Params) -> Information:
    """Return Fisher's expected information at `params`, for a linear mixed model with K = 1.

    With a cluster's covariance V = sigma^2 I + Z G Z', the coefficients have X' V^-1 X, and two
    parameters of V have tr(V^-1 dV V^-1 dV') / 2. The two sets are orthogonal.
    """
    assert isinstance(problem, EffectsProblem)
    integrand = problem.integrand(params)
    clusters = problem.clusters
    x = problem.components.repeated.x
    layout = problem.layout(1)
    q = len(problem.z)
    noise = np.exp(2 * params.shape[0, 0])
    factor = integrand.scale[0] * integrand.factor
    gram = integrand.grams(np.ones((1, problem.n_rows)))[0]
    left = np.linalg.inv(np.eye(q) + factor @ factor.T @ gram / noise)  # V^-1 Z = Z left / sigma^2
    once = gram @ left / noise
    cross = np.array([clusters.sum(x * z) for z in problem.z]).T
    absorbed = np.einsum("ipa,iab,irb->pr", cross, left @ factor @ factor.T, cross, optimize=True)
    changes = problem.effects.directions if problem.effects.has_factor else factor[None]
    changes = changes @ factor.T + factor @ changes.swapaxes(1, 2)
    products = once[:, None] @ changes
    p = len(x)
    matrix = np.zeros((layout.size, layout.size))
    matrix[:p, :p] = (x @ x.T - absorbed / noise) / noise
    matrix[p, p] = 2 * ((clusters.sizes - q).sum() + np.einsum("iab,iba->", left, left))
    matrix[p, p + 1 :] = matrix[p + 1 :, p] = np.einsum("ieab,iab->e", products, left)
    matrix[p + 1 :, p + 1 :] = np.einsum("ieab,ifba->ef", products, products) / 2
    posterior = problem.evaluate(params, np.random.default_rng(0))[0]
    return Information(matrix=matrix, posterior=posterior, noise=0.0)
