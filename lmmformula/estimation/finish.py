"""The quasi-Newton finish, from where MCEM stopped to the maximum."""

from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.estimation.layout import Params
from lmmformula.estimation.msteps import weight_moments
from lmmformula.estimation.parallel import Check
from lmmformula.estimation.problem import Problem
from lmmformula.posterior.common import Posterior, bounded_alpha
from lmmformula.posterior.plan import CLIMBING, TRYING, Plan

_MAX_LOG_STEP = 2.0  # in any log shape or standardised gamma
_TRIAL = 20  # iterations
_ROUND = 25  # iterations on one set of random choices
_AVERAGED = 5  # rounds
_SETTLED = 0.02  # a gain, on fresh random choices, that is too small to pursue
_ROWS_AT_ONCE = 1 << 20  # cells


class Point(NamedTuple):
    theta: Array
    llf: float
    score: Array
    posterior: Posterior


class Summit(NamedTuple):
    params: Params
    llf: float
    resp: Array
    trace: list[float]
    converged: bool
    collapsed: bool


class Surface:
    """The log-likelihood and its score on one plan, as functions of the flat vector."""

    def __init__(self, problem: Problem, n_components: int, plan: Plan) -> None:
        self.problem, self.layout, self.plan = problem, problem.layout(n_components), plan

    def __call__(self, theta: Array) -> Point:
        params = self.layout.unpack(theta)
        eta = self.problem.eta(params)
        posterior = self.problem.e_step(params, self.plan, eta)
        score = self.problem.score(params, posterior, eta)
        llf = self.problem.loglike(posterior) if np.isfinite(score).all() else -np.inf
        return Point(theta, llf, score, posterior)


def rough_information(problem: Problem, params: Params, posterior: Posterior) -> Array:
    """A positive definite guess at the information, from the outer product of rows' scores."""
    layout, slopes = problem.layout(params.n_components), problem.row_slopes(params, posterior.resp)
    r, at = layout.n_regression, layout.positions
    information = np.zeros((layout.size, layout.size))
    stride = max(problem.nobs // max(20_000, 100 * r), 1)
    span = max(_ROWS_AT_ONCE // r, 1) * stride
    for first in range(0, problem.nobs, span):
        scores = problem.row_scores(slopes, slice(first, first + span, stride))
        information[:r, :r] += stride * (scores @ scores.T)
    # Rows' scores vanish where a component fits exactly or says nothing about a term.
    floor, rows = np.zeros(layout.size), posterior.resp.sum(axis=1)
    precision = np.nan_to_num(problem.widths(params, posterior.resp) ** -2.0)
    floor[at.coef], floor[at.common] = (rows * precision)[:, None], rows @ precision
    floor[at.shape] = rows[:, None]
    information += np.diag(1e-3 * floor + 1e-8 * np.diag(information) + 1e-100)
    if layout.size > r:
        tables = problem.clusters.sum(posterior.resp)[None]
        if problem.mixing == "grouped":
            tables /= problem.clusters.sizes
        alpha = bounded_alpha(problem.log_alpha(params))[None]
        complete = weight_moments(problem, tables, alpha)[1][0]
        information[r:, r:] = 0.5 * complete[r - layout.size :, r - layout.size :]
    return information


def _inverse(information: Array) -> Array:
    scale = np.diag(information) ** -0.5
    return np.linalg.inv(information * np.outer(scale, scale)) * np.outer(scale, scale)


def _line_search(surface: Surface, here: Point, direction: Array, logs: Array) -> Point | None:
    """Backtrack until the log-likelihood rises enough."""
    slope = here.score @ direction
    step = min(1.0, _MAX_LOG_STEP / max(np.abs(direction[logs]).max(initial=0.0), 1e-300))
    for _ in range(20):
        there = surface(here.theta + step * direction)
        rise = there.llf - here.llf
        if rise >= 1e-4 * step * slope:
            return there
        step *= float(np.clip(0.5 * step * slope / (step * slope - rise), 0.1, 0.5))
    return None


class _Curvature:
    """BFGS's inverse information, kept as its pairs so that the first guess can be renewed."""

    def __init__(self) -> None:
        self.inverse = np.empty((0, 0))
        self._pairs: list[tuple[Array, Array]] = []

    def renew(self, information: Array, remember: int = 40) -> None:
        self.inverse, pairs, self._pairs = _inverse(information), self._pairs, []
        for pair in pairs[max(len(pairs) - remember, 0) :]:
            self.update(*pair)

    def update(self, move: Array, fall: Array) -> None:
        product, pulled = move @ fall, self.inverse @ fall
        if not product > 0:
            # Uphill and convex: the only lesson is that the step could have been longer.
            self.inverse = self.inverse * 1.5
            return
        self._pairs.append((move, fall))
        half = np.outer((0.5 + 0.5 * (fall @ pulled) / product) * move - pulled, move / product)
        self.inverse = self.inverse + half + half.T


def _ascend(
    surface: Surface,
    here: Point,
    curvature: _Curvature,
    iterations: int,
    tolerance: float,
    leash: float,
    check: Check,
) -> tuple[Point, list[float], bool]:
    """One round of BFGS: where it ends, its trace, and whether the surface is level there.

    It also ends once a log shape or a gamma has moved by more than `leash`.
    """
    layout, origin, trace, risen = surface.layout, here, list[float](), np.inf
    logs = np.r_[layout.positions.shape.ravel(), layout.n_regression : layout.size]
    params = layout.unpack(here.theta)
    curvature.renew(rough_information(surface.problem, params, here.posterior))
    while (
        len(trace) < iterations and np.abs(here.theta - origin.theta)[logs].max(initial=0) < leash
    ):
        check()
        direction = curvature.inverse @ here.score
        expected = here.score @ direction / 2
        if 0 <= expected < tolerance and (risen < 10 * tolerance or expected < 1e-12):
            return here, trace, True
        there = _line_search(surface, here, direction, logs) if expected > 0 else None
        if there is None:
            return here, trace, bool(abs(expected) < 1e-3)
        curvature.update(there.theta - here.theta, here.score - there.score)
        here, risen = there, there.llf - here.llf
        trace.append(here.llf)
    return here, trace, False


def _summit(surface: Surface, here: Point, trace: list[float], converged: bool) -> Summit:
    params, resp = surface.layout.unpack(here.theta), here.posterior.resp
    collapsed = not np.isfinite(here.llf) or surface.problem.collapsed(params, resp)
    return Summit(params, here.llf, resp, trace, converged, collapsed)


def trial(
    problem: Problem, params: Params, maxiter: int, rng: np.random.Generator, check: Check
) -> Summit:
    """A short climb, to see which summit a start is heading for."""
    # With many components the summits lie far apart, and a rougher surface tells them apart.
    k, effort = params.n_components, CLIMBING if params.n_components < 5 else TRYING
    surface = Surface(problem, k, problem.plan(params, effort, rng))
    here = surface(surface.layout.pack(params))
    if not np.isfinite(here.llf):
        return _summit(surface, here, [], False)
    return _summit(
        surface, *_ascend(surface, here, _Curvature(), min(maxiter, _TRIAL), 3e-3, np.inf, check)
    )


def climb(
    problem: Problem, params: Params, maxiter: int, rng: np.random.Generator, check: Check
) -> Summit:
    """Maximise in rounds. Where the likelihood is exact, until the expected gain is below 1e-7.

    Otherwise each round makes fresh random choices and holds them fixed, so part of its gain is
    only their noise. Once fresh choices stop confirming the gains, the rounds' ends are averaged,
    until what is left to gain is too small to matter or enough have been averaged.
    """
    surface = Surface(problem, params.n_components, problem.plan(params, CLIMBING, rng))
    here, exact, curvature = surface(surface.layout.pack(params)), surface.plan.exact, _Curvature()
    tolerance, leash = (max(1e-7, 1e-12 * problem.nobs), np.inf) if exact else (1e-3, _MAX_LOG_STEP)
    summit, noisy = _summit(surface, here, [], False), 0
    while not (summit.converged or summit.collapsed) and (left := maxiter - len(summit.trace)):
        origin, iterations = here, min(left, _ROUND // 2 if noisy else _ROUND)
        here, trace, level = _ascend(surface, here, curvature, iterations, tolerance, leash, check)
        gain, whole = here.llf - origin.llf, level or 0 < len(trace) < left
        if exact:
            converged = level or (whole and gain < 1e-4)
        else:
            gain /= noisy + 1
            theta = origin.theta + (here.theta - origin.theta) / (noisy + 1)
            converged = whole and (gain < _SETTLED or noisy == _AVERAGED - 1)
            if not converged:
                surface.plan = problem.plan(surface.layout.unpack(theta), CLIMBING, rng)
            here = surface(theta)
            noisy += here.llf - origin.llf < 0.5 * gain
            trace[-1:] = [here.llf] if trace else []
        summit = _summit(surface, here, summit.trace + trace, converged)
        if not trace:
            break
    return summit


def polish(problem: Problem, params: Params) -> Params:
    """The last digits of a single regression, which lie below the likelihood's rounding error."""
    surface = Surface(problem, 1, problem.plan(params, CLIMBING, np.random.default_rng(0)))
    here, curvature = surface(surface.layout.pack(params)), _Curvature()
    curvature.renew(rough_information(problem, params, here.posterior))
    metric, best = curvature.inverse, here
    for _ in range(3 * len(here.theta) + 5 if problem.normal_gram is None else 0):
        there = surface(here.theta + curvature.inverse @ here.score)
        if not there.llf > best.llf - 1e-4 or best.score @ metric @ best.score < 1e-18:
            break
        curvature.update(there.theta - here.theta, here.score - there.score)
        here = there
        best = min(best, here, key=lambda point: point.score @ metric @ point.score)
    return surface.layout.unpack(best.theta)
