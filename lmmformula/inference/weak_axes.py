"""The directions in which the estimates are far from normal, and the likelihood along them.

A variance near 0, a total of alpha near a limit and a component that runs towards separation all
have a likelihood that is flat on one side and steep on the other.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from lmmformula._arrays import Array
from lmmformula._runner import checkpoint
from lmmformula.likelihood.blocks.base import SD
from lmmformula.likelihood.mixing.common import softmax
from lmmformula.likelihood.mixing.plan import CLIMBING
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.random_effects.effects import LOG_ZERO

# Standard errors, of logs or in the response's own spread, above which a normal draw will not do.
_WEAK_SPREAD, _WEAK_TOTAL, _WEAK_OTHER = 0.25, 0.5, 1.0
_START = {"zero": np.log(0.1), "infinity": np.log(30.0)}  # log totals beside each limit
_SMALL = 0.1  # of the response's spread: where the walk from a variance of 0 begins
_DEPTH = 5.0  # a walk ends so far below the highest log density that it has met
_MOST_STEPS = 30  # on each side
_SETTLED = 0.05  # a gain from moving the other parameters that is not worth an E-step


@dataclass(frozen=True, kw_only=True)
class Axis:
    """A line through the estimates, with a coordinate t that has no bounds."""

    direction: Array
    reader: Array  # reader @ a move is the distance that it goes along the direction
    distance: Callable[[Array], Array]  # from the estimates, at each t
    log_prior: Callable[[float], float]
    start: float  # the t of the estimates, or one beside them if they are on a boundary
    error: float  # of t; infinite on a boundary
    step: float
    is_profiled: bool = True  # the other parameters must follow it


class Marginal(NamedTuple):
    """The posterior along an axis."""

    axis: Axis
    t: Array
    log_density: Array
    moves: Array  # t x parameters: how far the others follow

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Changes of the parameters: draws x parameters."""
        grid = np.linspace(self.t[0], self.t[-1], 2001)
        relative = np.fmax(self.log_density - self.log_density.max(), -6 * _DEPTH)
        mass = np.exp(PchipInterpolator(self.t, relative)(grid)).cumsum()
        t = np.interp(rng.random(count) * mass[-1], mass, grid)
        followed = np.array([np.interp(t, self.t, each) for each in self.moves.T]).T
        return np.outer(self.axis.distance(t), self.axis.direction) + followed


def response_spread(problem: Problem) -> float:
    """The natural unit of a linear predictor."""
    kind = problem.components.repeated
    return 1.0 if kind.distribution.family.discrete else kind.spread


def spread_axes(problem: Problem, params: Params, root: Array) -> Iterator[Axis]:
    """The weak ones among the random effects' spreads. t is a log, with a prior flat in e^t."""
    layout, effects = problem.layout(params.n_components), problem.effects
    small = np.log(_SMALL * response_spread(problem))

    def axis(direction: Array, reader: Array, log_value: float, is_log: bool) -> Axis:
        is_zero = not log_value > small - 12
        error = np.linalg.norm(reader @ root) / (1.0 if is_log else np.exp(log_value))
        return Axis(
            direction=direction,
            reader=reader,
            distance=lambda t: t - log_value if is_log else np.exp(t) - np.exp(log_value),
            log_prior=lambda t: t,
            start=small if is_zero else log_value,
            error=np.inf if is_zero else float(error),
            step=0.5 if is_zero else min(0.6 * float(error), 0.5),
        )

    vector, identity = layout.pack(params), np.eye(layout.size)
    found = [axis(identity[j], identity[j], float(vector[j]), True) for j in layout.groups]
    if effects.has_factor:
        factor, entries = effects.factor(params.group), identity[layout.covariances]
        is_diagonal = effects.covariance == "diagonal"
        for each in np.eye(len(factor)) if is_diagonal else np.linalg.eigh(factor)[1].T:
            direction = np.outer(each, each)[effects.entries] @ entries
            log_value = float(np.log(max(each @ factor @ each, np.exp(LOG_ZERO))))
            reader = effects.directions @ each @ each @ entries
            found.append(axis(direction, reader, log_value, False))
    return (each for each in found if each.error > _WEAK_SPREAD)


def total_axes(
    problem: Problem, params: Params, root: Array, boundary: str | None
) -> Iterator[Axis]:
    """The total A of alpha, if it is weak. t is its log, with a prior flat in 1 / (1 + A).

    That is the correlation between the labels of two rows of one group.
    """
    if problem.mixing.logit or params.n_components == 1 or problem.level is None:
        return
    layout = problem.layout(params.n_components)
    pi, log_total = softmax(problem.log_alpha(params)[:, problem.clusters.pattern])
    here = float(np.median(log_total))
    direction, reader = np.zeros((2, layout.size))
    direction[layout.positions.gamma] = problem.level
    reader[layout.positions.gamma] = pi @ problem.w_of_cluster / pi.shape[1]
    error = np.inf if boundary else float(np.linalg.norm(reader @ root))
    if error > _WEAK_TOTAL:
        yield Axis(
            direction=direction,
            reader=reader,
            distance=lambda t: t - here,
            log_prior=lambda t: -float(np.logaddexp(0, t) + np.logaddexp(0, -t)),
            start=_START[boundary] if boundary else here,
            error=error,
            step=min(0.6 * error, 1.0),
        )


def other_axes(problem: Problem, params: Params, root: Array) -> tuple[list[Axis], Array]:
    """The weak principal axes of `root`, under the weak prior's spread; and the rest of it."""
    layout = problem.layout(params.n_components)
    units = np.ones(layout.size)
    units[: layout.n_regression] = response_spread(problem)
    units[layout.shapes] = 1.0
    vectors, errors, _ = np.linalg.svd(root / units[:, None], full_matrices=False)
    is_weak = errors > _WEAK_OTHER
    axes = [
        Axis(
            direction=vector * units,
            reader=vector / units,
            distance=np.asarray,
            log_prior=lambda t: -0.5 * (t / SD) ** 2,
            start=0.0,
            error=float(error),
            step=min(0.6 * error, SD / 2),
            is_profiled=False,
        )
        for vector, error in zip(vectors.T[is_weak], errors[is_weak], strict=True)
    ]
    return axes, (units[:, None] * vectors * errors)[:, ~is_weak]


def guessed(axis: Axis) -> Marginal:
    """Without the likelihood: a normal, no wider than those that can be trusted."""
    z = np.linspace(-4, 4, 33)
    t = axis.start + z * min(axis.error, _WEAK_OTHER)
    return Marginal(axis, t, -(z**2) / 2, np.zeros((len(t), len(axis.direction))))


@dataclass(frozen=True, kw_only=True)
class Walk:
    """The likelihood about the estimates."""

    problem: Problem
    params: Params
    root: Array  # of the inverse information of the parameters that follow an axis

    def _settled(self, vector: Array, is_profiled: bool) -> tuple[float, Array]:
        """The log-likelihood after up to two Newton steps of the others; and how far they went."""
        problem, layout = self.problem, self.problem.layout(self.params.n_components)
        best, moved, move, step = -np.inf, 0 * vector, 0 * vector, None
        for _ in range(3):
            checkpoint()
            params = layout.unpack(vector + moved + move)
            if step is None or not step.holds(params):
                step = problem.e_step(params, CLIMBING, np.random.default_rng(0))
            posterior, (log_prior, prior_gradient) = step(params), problem.log_prior(params)
            if not (value := problem.loglike(posterior) + float(log_prior)) > best:
                move = move / 4
                continue
            best, moved = value, moved + move
            if not is_profiled:
                break
            gradient = (problem.score(params, posterior) + prior_gradient) @ self.root
            if not gradient @ gradient / 2 > _SETTLED:
                break
            move = self.root @ gradient
        return best, moved

    def along(self, axis: Axis, weight: float) -> Marginal:
        """Outwards on both sides, with the log-likelihood multiplied by `weight`."""
        centre = self.problem.layout(self.params.n_components).pack(self.params)
        found: dict[float, tuple[float, Array]] = {}

        def visit(t: float, moved: Array) -> tuple[float, Array]:
            vector = centre + axis.distance(np.array(t)) * axis.direction + moved
            value, further = self._settled(vector, axis.is_profiled)
            found[t] = weight * value + axis.log_prior(t), moved + further
            return found[t]

        first = visit(axis.start, 0 * centre)
        for sign in (1, -1):
            t, step, (last, moved) = axis.start, axis.step, first
            for _ in range(_MOST_STEPS):
                value, moved = visit(t := t + sign * step, moved)
                if not value > max(each for each, _ in found.values()) - _DEPTH:
                    break
                is_gentle = value > last - 1 and (sign < 0 or value < last + 0.3)
                step, last = min(step * (1.5 if is_gentle else 1.0), 3 * axis.step), value
        points = sorted(found)
        values, moves = map(np.array, zip(*(found[t] for t in points), strict=True))
        if not np.isfinite(values).any():
            return guessed(replace(axis, error=min(axis.error, _WEAK_SPREAD)))
        return Marginal(axis, np.array(points), values, moves)
