"""The quasi-Newton finish, from where MCEM stopped to the maximum, and its stopping rule."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lmmformula.estimation.bfgs import MAX_LOG_STEP, Curvature, ascend
from lmmformula.likelihood.metric import rough_information
from lmmformula.likelihood.mixing.plan import CLIMBING, CURVATURE, TRYING, Effort
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.random_effects.effects import LOG_ZERO
from lmmformula.likelihood.surface import Point, Surface, surface_at

_TRIAL = 20  # iterations
_ROUND = 25  # iterations on one set of random choices
_SETTLED = 0.02  # a gain, on fresh random choices, that is too small to pursue


class LocalMaximum(NamedTuple):
    """The end of a climb, with the objective after each step and how the climb stopped."""

    params: Params
    llf: float
    trace: list[float]
    converged: bool
    collapsed: bool


def _ended(problem: Problem, here: Point, trace: list[float], converged: bool) -> LocalMaximum:
    """Return the record of a maximisation that stopped `here`, noting any collapse."""
    return LocalMaximum(
        params=here.params,
        llf=here.llf,
        trace=trace,
        converged=converged,
        collapsed=not np.isfinite(here.llf) or problem.collapsed(here.params, here.posterior),
    )


def trial(problem: Problem, params: Params, maxiter: int, rng: np.random.Generator) -> LocalMaximum:
    """Return the end of a short BFGS climb from `params`, to see which maximum it is near.

    It takes at most 20 steps, or `maxiter`, with a rough E-step.
    """
    # With many components the maxima lie far apart, and a rougher surface tells them apart.
    iterations = min(maxiter, _TRIAL)
    trace = list[float]()
    curvature = Curvature()
    while True:
        surface, here = surface_at(problem, params, TRYING, rng)
        if not np.isfinite(here.llf):
            return _ended(problem, here, trace, False)
        left = iterations - len(trace)
        here, more, level = ascend(surface, here, curvature, iterations=left, tolerance=3e-3)
        params = here.params
        trace = trace + more
        found = _ended(problem, here, trace, level)
        if found.collapsed or len(trace) == iterations or surface.e_step.holds(params):
            return found


def _at_zero(surface: Surface, here: Point) -> Point:
    """Return `here` with each spread of the random effects set to 0, if that fits as well.

    The optimiser only nears that boundary. A spread stays if the log-likelihood would fall by more
    than the E-step's error.
    """
    layout = surface.layout
    effects = surface.layout.effects
    is_rough = effects.has_factor and not surface.e_step.exact
    n_axes = len(effects) * effects.has_factor
    # Beside a factor, only the spreads that groups share are lowered; multipliers are not.
    logs = layout.groups[: len(layout.groups) * (effects.is_shared or not effects.has_factor)]
    for j in range(n_axes + len(logs)):
        if j < n_axes:
            theta = layout.pack(replace(here.params, group=effects.lowered(here.params.group, j)))
        else:
            theta = np.where(np.arange(layout.size) == logs[j - n_axes], LOG_ZERO, here.theta)
        there = surface(theta)
        here = (
            there
            if there.llf > here.llf - (_tolerance(surface, False) if is_rough else 1e-7)
            else here
        )
    return here


def _tolerance(surface: Surface, exact: bool) -> float:
    """Return the expected gain in log-likelihood below which a round of BFGS stops.

    It is about the error of the surface's E-step, and so is least if that is `exact`.
    """
    if exact:
        return float(
            max(1e-7, 1e-12 * surface.problem.weighted(surface.problem.clusters.sizes).sum())
        )
    return 1e-3 if surface.e_step.random else 1e-5


def climb(
    problem: Problem,
    params: Params,
    maxiter: int,
    rng: np.random.Generator,
    effort: Effort = CLIMBING,
) -> LocalMaximum:
    """Maximise the likelihood from `params` by rounds of BFGS, and return where that ends.

    This is the default fit's stopping rule. Where the likelihood is exact, it stops when the
    expected gain is below 1e-7 (or 1e-12 a row), or a whole round gains under 1e-4.

    Otherwise each round makes fresh random choices with this `effort` and holds them fixed, so part
    of its gain is only their noise. Once fresh choices stop confirming the gains, the rounds' ends
    are averaged, until what is left to gain is too small to matter or enough have been averaged.
    There are at most `maxiter` steps in all.
    """
    surface, here = surface_at(problem, params, effort, rng)
    exact = surface.e_step.exact
    curvature = Curvature()
    found = _ended(problem, here, [], False)
    noisy = 0
    while not (found.converged or found.collapsed) and (left := maxiter - len(found.trace)):
        origin = here
        here, trace, level = ascend(
            surface,
            here,
            curvature,
            iterations=min(left, _ROUND // 2 if noisy else _ROUND),
            tolerance=_tolerance(surface, exact),
            step_limit=np.inf if exact else MAX_LOG_STEP,
        )
        gain = here.llf - origin.llf
        whole = level or 0 < len(trace) < left
        if exact:
            converged = level or (whole and gain < 1e-4)
        else:
            gain /= noisy + 1
            theta = origin.theta + (here.theta - origin.theta) / (noisy + 1)
            is_cut_short = not (level or surface.e_step.random or gain < _SETTLED / 20)
            is_averaged = noisy == effort.rounds - 1
            converged = whole and ((gain < _SETTLED and not is_cut_short) or is_averaged)
            if converged:
                here = surface(theta)
            else:
                surface, here = surface_at(problem, surface.layout.unpack(theta), effort, rng)
            noisy += here.llf - origin.llf < 0.5 * gain
            trace[-1:] = [here.llf] if trace else []
        if converged:
            here = _at_zero(surface, here)
        found = _ended(problem, here, found.trace + trace, converged)
        if not trace:
            break
    return found


def polish(problem: Problem, params: Params) -> Params:
    """Return `params`, already near a maximum, refined by BFGS steps towards a score of 0.

    The steps are judged by the size of the score, since the gains in the last digits lie below the
    rounding error of the log-likelihood.
    """
    is_plain = params.n_components == 1 and problem.prior is None and not problem.effects
    if is_plain and problem.components.repeated.normal_gram is not None:
        return params
    surface, here = surface_at(problem, params, CURVATURE, np.random.default_rng(0))
    curvature = Curvature()
    curvature.renew(rough_information(problem, params, here.posterior))
    metric = curvature.inverse
    best = here
    for _ in range(3 * len(here.theta) + 5):
        there = surface(here.theta + curvature.inverse @ here.score)
        if not there.llf > best.llf - 1e-4 or best.score @ metric @ best.score < 1e-18:
            break
        curvature.update(there.theta - here.theta, here.score - there.score)
        here = there
        best = min(best, here, key=lambda point: point.score @ metric @ point.score)
    return (_at_zero(surface, best) if problem.effects.has_factor else best).params
