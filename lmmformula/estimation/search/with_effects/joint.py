"""The M-step with random effects, which solves for all the components at once.

Where clusters fix their effects closely, plain EM would hardly move. So the M-step integrates the
effects out given the labels, as a mixed model does, which ties all the components' coefficients
and the effects' parameters into one system.
"""

from dataclasses import dataclass

from lmmformula._arrays import Array
from lmmformula.estimation.search.lanes import (
    LaneArray,
    Record,
    exp,
    helper,
    log1p,
    maximum,
    minimum,
)
from lmmformula.estimation.search.loop import DAMPING, clear, jitter_at
from lmmformula.estimation.search.systems import StepControl, newton_step
from lmmformula.estimation.search.workspace import INFORMATION, ROWS, Data, Schedule, Work


@dataclass(frozen=True, kw_only=True, eq=False)
class Joint(Record):
    """The Newton system of all the components' coefficients and the random effects' parameters."""

    # Components x (columns, the factor's free entries, the multiplier): each one's row in `system`.
    places: Array
    system: LaneArray  # (parameters + 1) x parameters: their information, then their score
    scale: LaneArray  # components: each one's multiplier of the effects


@helper
def read_multipliers(data: Data, work: Work, joint: Joint) -> None:
    """Set `joint.scale` to each component's multiplier, whose log is in `work.theta`."""
    column = len(joint.places[0]) - 1 + data.n_shapes
    for k in range(len(work.theta)):
        joint.scale[k] = exp(work.theta[k, column])


def solve(data: Data, work: Work, joint: Joint, schedule: Schedule, iteration: int) -> None:
    """Write to `work.step` one damped Newton step in all coefficients and effects' parameters.

    Each component's `work.system` and the prior are added to `joint.system`, which already holds
    the terms of the random effects, and which is cleared afterwards. The step is disturbed by this
    iteration's jitter.
    """
    theta = work.theta
    places = joint.places
    system = joint.system
    prior = data.prior
    p = len(work.system[0]) - 1
    last = len(places[0]) - 1
    size = len(system) - 1
    score = system[size]
    column = last + data.n_shapes  # of the log multiplier in theta
    for k in range(len(theta)):
        own = work.system[k]
        damping = DAMPING * work.totals[k, INFORMATION] / (work.totals[k, ROWS] + 1e-9)
        for a in range(p):
            for c in range(a + 1):
                system[places[k, a], places[k, c]] += own[a, c]
            score[places[k, a]] += own[p, a] - prior[0, a] * (theta[k, a] - prior[1, a])
            system[places[k, a], places[k, a]] += prior[0, a] + damping
        at = places[k, last]
        if k == 0 or at != places[0, last]:
            score[at] -= prior[0, column] * (theta[k, column] - prior[1, column])
            system[at, at] += 4.0 + prior[0, column] + maximum(-1.0 * score[at], 0.0)
    noise = jitter_at(work, schedule, iteration)
    limit = data.max_step * len(theta) ** 0.5
    newton_step(system, 0, size, 0, StepControl(0.0 * noise + 1e-20, noise, work.state, limit))
    for k in range(len(theta)):
        for a in range(last):
            work.step[k, a if a < p else a + data.n_shapes] = score[places[k, a]]
        # The system has the multiplier's relative change, and theta has its log.
        work.step[k, column] = log1p(minimum(maximum(score[places[k, last]], -0.4), 0.7))
    clear(system)
