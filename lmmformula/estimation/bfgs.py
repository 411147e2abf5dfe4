"""BFGS on the log-likelihood.

SciPy's is not used, for three reasons. The curvature learnt so far must outlive a change of the
surface, whenever a Monte Carlo E-step makes new random choices. The first guess at it must be
renewed as the responsibilities move. And a step must be limited in the logs alone, or a spread
or an alpha runs off to where the likelihood is flat.
"""

from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula._runner import checkpoint
from lmmformula.likelihood.metric import rough_information
from lmmformula.likelihood.surface import Point, Surface

MAX_LOG_STEP = 2.0  # in any log shape or standardised gamma
_REMEMBERED = 40  # steps whose curvature is kept when the first guess is renewed


class Ascent(NamedTuple):
    """Where a run of BFGS ended, and how it got there."""

    end: Point
    trace: list[float]  # the log-likelihood, plus any log prior, after each step
    level: bool  # nothing is left to gain


class Curvature:
    """BFGS's inverse information, kept as its pairs so that the first guess can be renewed."""

    def __init__(self) -> None:
        """Begin with no estimate of the inverse information, and no remembered steps."""
        self.inverse = np.empty((0, 0))
        self._pairs: list[tuple[Array, Array]] = []

    def renew(self, information: Array) -> None:
        """Restart the inverse information from a new first guess at the `information`.

        The BFGS updates of the latest remembered steps are then applied to it again.
        """
        scale = np.outer(*[np.diag(information) ** -0.5] * 2)
        self.inverse = np.linalg.inv(information * scale) * scale
        pairs = self._pairs[-_REMEMBERED:]
        self._pairs = []
        for pair in pairs:
            self.update(*pair)

    def update(self, move: Array, fall: Array) -> None:
        """Apply the BFGS update to the inverse information, for one step.

        The parameters changed by `move`, and the score fell by `fall`. If that shows no concavity,
        the inverse is only enlarged.
        """
        product = move @ fall
        scaled_fall = self.inverse @ fall
        if not product > 0:
            # Uphill and convex: the only lesson is that the step could have been longer.
            self.inverse = self.inverse * 1.5
            return
        self._pairs.append((move, fall))
        half = np.outer(
            (0.5 + 0.5 * (fall @ scaled_fall) / product) * move - scaled_fall, move / product
        )
        self.inverse = self.inverse + half + half.T


def _line_search(surface: Surface, here: Point, direction: Array, logs: Array) -> Point | None:
    """Return a point along `direction` from `here` that meets Armijo's condition, or None.

    It backtracks by quadratic interpolation, from a first step that moves none of the parameters at
    the positions `logs` by more than `MAX_LOG_STEP`.
    """
    slope = here.score @ direction
    step = min(1.0, MAX_LOG_STEP / max(np.abs(direction[logs]).max(initial=0.0), 1e-300))
    for _ in range(20):
        there = surface(here.theta + step * direction)
        rise = there.llf - here.llf
        if rise >= 1e-4 * step * slope:
            return there
        step *= float(np.clip(0.5 * step * slope / (step * slope - rise), 0.1, 0.5))
    return None


def ascend(
    surface: Surface,
    here: Point,
    curvature: Curvature,
    *,
    iterations: int,
    tolerance: float,
    step_limit: float = np.inf,
) -> Ascent:
    """Climb `surface` from `here` by at most so many BFGS `iterations`, updating `curvature`.

    It stops once the gain that the curvature expects is below `tolerance`, once a log shape or a
    gamma has moved by more than `step_limit`, or once the E-step must be set up again. Returns the
    last point, the log-likelihood after each step, and whether nothing is left to gain.
    """
    layout = surface.layout
    origin = here.theta
    trace = list[float]()
    risen = np.inf
    logs = np.r_[layout.shapes, layout.n_regression : layout.size]
    curvature.renew(rough_information(surface.problem, here.params, here.posterior))
    while len(trace) < iterations and np.abs(here.theta - origin)[logs].max(initial=0) < step_limit:
        checkpoint()
        direction = curvature.inverse @ here.score
        expected = here.score @ direction / 2
        if 0 <= expected < tolerance and (risen < 10 * tolerance or expected < 1e-12):
            return Ascent(end=here, trace=trace, level=True)
        there = _line_search(surface, here, direction, logs) if expected > 0 else None
        if there is None:
            return Ascent(end=here, trace=trace, level=bool(abs(expected) < 1e-3))
        curvature.update(there.theta - here.theta, here.score - there.score)
        risen = there.llf - here.llf
        here = there
        trace.append(here.llf)
        if not surface.e_step.holds(here.params):
            break
    return Ascent(end=here, trace=trace, level=False)
