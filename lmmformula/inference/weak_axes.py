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
_WEAK_SPREAD = 0.25
_WEAK_TOTAL = 0.5
_WEAK_OTHER = 1.0
_START = {"zero": np.log(0.1), "infinity": np.log(30.0)}  # log totals beside each limit
_SMALL = 0.1  # of the response's spread: where the walk from a variance of 0 begins
_DEPTH = 5.0  # a walk ends so far below the highest log density that it has met
_MOST_STEPS = 30  # on each side
_SETTLED = 0.05  # a gain from moving the other parameters that is not worth an E-step


@dataclass(frozen=True, kw_only=True)
class Axis:
    """A line through the estimates in parameter space, with an unbounded coordinate t along it."""

    direction: Array
    reader: Array  # reader @ a move is the distance that it goes along the direction
    distance: Callable[[Array], Array]  # from the estimates, at each t
    log_prior: Callable[[float], float]
    start: float  # the t of the estimates, or one beside them if they are on a boundary
    error: float  # of t; infinite on a boundary
    step: float
    is_profiled: bool = True  # the other parameters must follow it


class Marginal(NamedTuple):
    """The log posterior density at some points t along an axis."""

    axis: Axis
    t: Array
    log_density: Array
    moves: Array  # t x parameters: how far the others follow

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count` draws from this density, as changes of the parameters: draws x parameters.

        The draws of t invert the interpolated distribution function. Each change is the move along
        the axis, plus that of the parameters which follow it.
        """
        grid = np.linspace(self.t[0], self.t[-1], 2001)
        relative = np.fmax(self.log_density - self.log_density.max(), -6 * _DEPTH)
        mass = np.exp(PchipInterpolator(self.t, relative)(grid)).cumsum()
        t = np.interp(rng.random(count) * mass[-1], mass, grid)
        followed = np.array([np.interp(t, self.t, each) for each in self.moves.T]).T
        return np.outer(self.axis.distance(t), self.axis.direction) + followed


def response_spread(problem: Problem) -> float:
    """Return the natural unit of a linear predictor: the response's spread, or 1 if discrete."""
    kind = problem.components.repeated
    return 1.0 if kind.distribution.family.discrete else kind.spread


def spread_axes(problem: Problem, params: Params, root: Array) -> Iterator[Axis]:
    """Return an axis for each spread of the random effects that is too uncertain to be normal.

    `root` is a square root of the parameters' covariance. An axis's coordinate t is the log of the
    spread, with a prior that is flat in the spread itself.
    """
    layout = problem.layout(params.n_components)
    effects = problem.effects
    small = np.log(_SMALL * response_spread(problem))

    def axis(direction: Array, reader: Array, log_value: float, is_log: bool) -> Axis:
        """Return the axis along `direction` for one spread, whose log is now `log_value`.

        `reader` takes a change of the parameters to its distance along the axis, and `is_log` says
        whether the parameter is the spread's log or the spread itself.
        """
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

    vector = layout.pack(params)
    identity = np.eye(layout.size)
    found = [axis(identity[j], identity[j], float(vector[j]), True) for j in layout.groups]
    if effects.has_factor:
        factor = effects.factor(params.group)
        entries = identity[layout.covariances]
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
    """Yield the axis of alpha's total A, if that is too uncertain to be normal or is at a limit.

    `root` is a square root of the parameters' covariance, and `boundary` names any limit. The
    coordinate t is log A. Its prior is flat in 1 / (1 + A), the correlation between the labels of
    two rows of one group.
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
    """Split the covariance root @ root.T into its weak principal axes and the rest.

    An axis is weak if its standard error exceeds one natural unit, and it then gets the weak normal
    prior. Returns those axes, and a square root of the remaining covariance.
    """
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
    """Return a normal marginal along `axis`, for where the likelihood cannot be traced.

    Its standard deviation is the axis's standard error, but at most 1.
    """
    z = np.linspace(-4, 4, 33)
    t = axis.start + z * min(axis.error, _WEAK_OTHER)
    return Marginal(axis, t, -(z**2) / 2, np.zeros((len(t), len(axis.direction))))


@dataclass(frozen=True, kw_only=True)
class Walk:
    """Traces the profile likelihood along axes through the estimates `params`."""

    problem: Problem
    params: Params
    root: Array  # of the inverse information of the parameters that follow an axis

    def _settled(self, vector: Array, is_profiled: bool) -> tuple[float, Array]:
        """Return the log-likelihood near `vector`, and the move of the parameters that reaches it.

        If `is_profiled`, the other parameters take up to two Newton steps towards their maximum.
        Otherwise the change is 0. Any log prior is included.
        """
        problem = self.problem
        layout = self.problem.layout(self.params.n_components)
        best = -np.inf
        moved = 0 * vector
        move = 0 * vector
        step = None
        for _ in range(3):
            checkpoint()
            params = layout.unpack(vector + moved + move)
            if step is None or not step.holds(params):
                step = problem.e_step(params, CLIMBING, np.random.default_rng(0))
            posterior = step(params)
            (log_prior, prior_gradient) = problem.log_prior(params)
            if not (value := problem.loglike(posterior) + float(log_prior)) > best:
                move = move / 4
                continue
            best = value
            moved = moved + move
            if not is_profiled:
                break
            gradient = (problem.score(params, posterior) + prior_gradient) @ self.root
            if not gradient @ gradient / 2 > _SETTLED:
                break
            move = self.root @ gradient
        return best, moved

    def along(self, axis: Axis, weight: float) -> Marginal:
        """Return the marginal posterior along `axis`, with the log-likelihood times `weight`.

        It steps outwards on both sides of the estimates, until the density has become negligible.
        """
        centre = self.problem.layout(self.params.n_components).pack(self.params)
        found: dict[float, tuple[float, Array]] = {}
        walk = replace(self, problem=self.problem.with_memory())

        def visit(t: float, moved: Array) -> tuple[float, Array]:
            """Record and return the log posterior at `t`, with how far the others followed.

            Their search begins at the change `moved`, from the previous point.
            """
            vector = centre + axis.distance(np.array(t)) * axis.direction + moved
            value, further = walk._settled(vector, axis.is_profiled)
            found[t] = weight * value + axis.log_prior(t), moved + further
            return found[t]

        first = visit(axis.start, 0 * centre)
        for sign in (1, -1):
            t = axis.start
            step = axis.step
            (last, moved) = first
            for _ in range(_MOST_STEPS):
                value, moved = visit(t := t + sign * step, moved)
                if not value > max(each for each, _ in found.values()) - _DEPTH:
                    break
                is_gentle = value > last - 1 and (sign < 0 or value < last + 0.3)
                step = min(step * (1.5 if is_gentle else 1.0), 3 * axis.step)
                last = value
        points = sorted(found)
        values, moves = map(np.array, zip(*(found[t] for t in points), strict=True))
        if not np.isfinite(values).any():
            return guessed(replace(axis, error=min(axis.error, _WEAK_SPREAD)))
        return Marginal(axis, np.array(points), values, moves)
