"""The quasi-Newton finish, from where MCEM stopped to the maximum."""

from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.estimation.layout import Params
from lmmformula.estimation.mcem import Check
from lmmformula.estimation.msteps import weight_moments
from lmmformula.estimation.problem import Problem
from lmmformula.posterior.common import Posterior, bounded_alpha
from lmmformula.posterior.plan import CLIMBING, CURVATURE, Plan

_MAX_LOG_STEP = 2.0  # in any log shape or standardised gamma
_ROUND = 25  # iterations on one set of random choices
_SETTLED = 0.03  # a gain, on fresh random choices, that is too small to pursue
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
        posterior = self.problem.e_step(params, self.plan)
        score = self.problem.score(params, posterior)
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


def climb(
    problem: Problem, params: Params, maxiter: int, rng: np.random.Generator, check: Check,
    trial: bool = False,
) -> Summit:  # fmt: skip
    """Maximise by BFGS, in rounds, each on fresh random choices that it then holds fixed.

    An exact likelihood is climbed until the gain still expected is below 1e-7. A Monte Carlo one
    is climbed until a whole round gains too little to matter, or no more than noise does;
    where that noise is large, the work is raised once. A `trial` is a rougher climb.
    """
    layout, effort = problem.layout(params.n_components), CLIMBING
    logs = np.r_[layout.positions.shape.ravel(), layout.n_regression : layout.size]
    curvature, trace, last_gain, theta = _Curvature(), list[float](), np.inf, layout.pack(params)
    surface = Surface(problem, layout.n_components, problem.plan(params, effort, rng))
    here, exact = surface(theta), surface.plan.exact
    tolerance = 3e-3 if trial else max(1e-7, 1e-12 * problem.nobs) if exact else 3e-4
    while np.isfinite(here.llf) and not problem.collapsed(params, here.posterior.resp):
        curvature.renew(rough_information(problem, params, here.posterior))
        origin, level = here, False
        for _ in range(min(_ROUND, maxiter - len(trace))):
            check()
            direction = curvature.inverse @ here.score
            expected = here.score @ direction / 2
            risen = here.llf - (trace[-2] if len(trace) > 1 and here is not origin else -np.inf)
            if level := 0 <= expected < tolerance and (risen < 10 * tolerance or expected < 1e-12):
                break
            there = _line_search(surface, here, direction, logs) if expected > 0 else None
            if there is None:
                level = abs(expected) < 1e-3
                break
            curvature.update(there.theta - here.theta, here.score - there.score)
            here = there
            trace.append(here.llf)
            if (
                not (exact or trial)
                and np.abs(here.theta - origin.theta)[logs].max() > _MAX_LOG_STEP
            ):
                break
        params, gain = layout.unpack(here.theta), here.llf - origin.llf
        if trial:
            converged = level
        elif exact:
            converged = level or (gain < 1e-4 and len(trace) < maxiter and here is not origin)
        else:
            converged = (level or len(trace) < maxiter) and (
                gain < _SETTLED or 0.5 * last_gain < gain < 0.2 * layout.size
            )
            if converged and gain > 3 * _SETTLED and effort is CLIMBING and level:
                converged, effort, gain = False, CURVATURE, np.inf
        if converged or len(trace) >= maxiter or here is origin:
            collapsed = problem.collapsed(params, here.posterior.resp)
            return Summit(params, here.llf, here.posterior.resp, trace, converged, collapsed)
        if not exact:
            surface.plan, last_gain = problem.plan(params, effort, rng), gain
            here = surface(here.theta)
    return Summit(params, here.llf, here.posterior.resp, trace, False, True)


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
