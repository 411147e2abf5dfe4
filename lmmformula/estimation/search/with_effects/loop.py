"""The compiled loop of MCEM with a random intercept. It reuses the steps of `search.loop`.

Each iteration draws the intercepts given the labels, and the labels given the intercepts. Where
clusters fix their intercepts closely, plain EM would then hardly move. So the M-step integrates
the intercepts out again, as a mixed model does, which ties all the components' coefficients into
one system.
"""

from typing import NamedTuple

from lmmformula._arrays import Array, kernel
from lmmformula.estimation.search.densities import CURVATURE, LOGH, SLOPE
from lmmformula.estimation.search.lanes import (
    advance,
    call,
    lanes,
    log1p,
    maximum,
    minimum,
    plain,
    sqrt,
    uniform,
)
from lmmformula.estimation.search.loop import (
    DAMPING,
    INFORMATION,
    ROWS,
    Data,
    Steps,
    Work,
    clear,
    shares,
)
from lmmformula.estimation.search.systems import UNIFORM_WIDTH, newton_step
from lmmformula.estimation.search.with_effects.scan import (
    MOST_NODES,
    B,
    EffectsWork,
    add_intercept,
    scales,
)

_SEEKING = 3  # steps towards a mode, from b = 0


def begin(
    data: Data, work: Work, effects: EffectsWork, cluster: int, m: int, row: int, fresh: bool
) -> None:
    """Draw each b given the last labels, after the M-step has moved the parameters."""
    theta, velocity = lanes(work.theta), lanes(work.velocity)
    eta, base = lanes(work.eta), lanes(effects.base)
    bounds, state, scale = plain(data.bounds), lanes(work.state), lanes(work.scratch)[3]
    p = len(plain(effects.places)[0]) - 1
    scales(theta, p + data.n_shapes, scale)
    for i in range(m):
        first, last = bounds[cluster + i] - row, bounds[cluster + i + 1] - row
        sums, pull, precision = lanes(effects.sums)[cluster + i], 0.0, 1.0
        for k in range(len(theta)):
            for j in range(first, last):
                base[k, j] = eta[k, j]
            target = sums[k, p + 1]
            for a in range(p):
                target -= sums[k, a] * velocity[k, a]
            pull += scale[k] * target
            precision += scale[k] * scale[k] * sums[k, p]
        state[0] = advance(state[0])
        b = (pull + UNIFORM_WIDTH * (uniform(state[0]) - 0.5) * sqrt(precision)) / precision
        lanes(effects.walk)[B, i] = 0.0
        if not fresh:
            lanes(effects.walk)[B, i] = b
        add_intercept(base, scale, lanes(effects.walk)[B, i], first, last, eta)


def absorb(data: Data, work: Work, effects: EffectsWork, cluster: int, m: int, row: int) -> None:
    """Give each row one label, and take from the M-step's sums what the intercepts account for.

    For each component, `effects.sums` gets its rows' curvature times each column, their curvature
    alone, and that times the shift of the linear predictor that would fit them best.
    """
    terms, resp = lanes(work.terms), lanes(work.resp)
    joint, lever = lanes(effects.joint), lanes(effects.lever)
    places, bounds, designs = plain(effects.places), plain(data.bounds), plain(data.x)
    state, scale, k_max, size = lanes(work.state), lanes(work.scratch)[3], len(resp), len(lever)
    p, spent = len(places[0]) - 1, len(lanes(work.totals)[0]) - 1
    scales(lanes(work.theta), p + data.n_shapes, scale)
    for i in range(m):
        first, last = bounds[cluster + i] - row, bounds[cluster + i + 1] - row
        sums, drawn = lanes(effects.sums)[cluster + i], lanes(effects.walk)[B, i]
        weight = plain(data.weights)[cluster + i]
        for j in range(first, last):
            label = lanes(work.labels)[row + j]
            if not effects.keeps_labels:
                if j == first or not effects.shares_label:
                    state[0] = advance(state[0])
                label, left = 0.0 * drawn, uniform(state[0])
                for k in range(k_max - 1):
                    left -= resp[k, j]
                    label += left > 0.0
            for k in range(k_max):
                resp[k, j] = label == k
        clear(sums)
        pull, precision = 0.0, 1.0
        for k in range(k_max):
            x = designs[k if k < len(designs) else len(designs) - 1]
            for j in range(first, last):
                information = resp[k, j] * terms[CURVATURE, k, j]
                for a in range(p):
                    sums[k, a] += information * x[a, row + j]
                sums[k, p] += information
                sums[k, p + 1] += resp[k, j] * terms[SLOPE, k, j] + information * scale[k] * drawn
            pull += scale[k] * sums[k, p + 1]
            precision += scale[k] * scale[k] * sums[k, p]
        b, variance = pull / precision, 1.0 / precision
        for a in range(size):
            lever[a] = 0.0
        for k in range(k_max):
            for j in range(first, last):
                terms[SLOPE, k, j] -= terms[CURVATURE, k, j] * scale[k] * (b - drawn)
            at, information = places[k, p], scale[k] * scale[k] * sums[k, p]
            for a in range(p):
                lever[places[k, a]] += scale[k] * sums[k, a]
                joint[at, places[k, a]] += weight * b * scale[k] * sums[k, a]
            lever[at] += information * b
            square = weight * information * (b * b + variance)
            joint[at, at] += square
            joint[size, at] += weight * scale[k] * sums[k, p + 1] * b - square
            if not effects.is_discrete:
                lanes(work.totals)[k, spent] += weight * information * variance
        for a in range(size):
            share = weight * variance * lever[a]
            for c in range(a + 1):
                joint[a, c] -= share * lever[c]


def solve(data: Data, work: Work, places_: Array, joint_: Array, decay: float) -> None:
    """As `search.loop.solve`, for all the coefficients and `Params.group` together.

    `places` is components x (columns, then the entries of `group`), in the joint system.
    """
    theta, totals, system = lanes(work.theta), lanes(work.totals), lanes(work.system)
    places, joint, prior = plain(places_), lanes(joint_), plain(data.prior)
    p, last, size = len(system[0]) - 1, len(places[0]) - 1, len(joint) - 1
    column, noise = last + data.n_shapes, decay * lanes(work.jitter)[0]
    for k in range(len(theta)):
        for a in range(p):
            for c in range(a + 1):
                joint[places[k, a], places[k, c]] += system[k, a, c]
            joint[size, places[k, a]] += system[k, p, a] - prior[0, a] * (theta[k, a] - prior[1, a])
            damping = DAMPING * totals[k, INFORMATION] / (totals[k, ROWS] + 1e-9)
            joint[places[k, a], places[k, a]] += prior[0, a] + damping
        if k == 0 or places[k, last] != places[0, last]:
            at = places[k, last]
            joint[size, at] -= prior[0, column] * (theta[k, column] - prior[1, column])
            joint[at, at] += 4.0 + prior[0, column] + maximum(-1.0 * joint[size, at], 0.0)
    limit = data.max_step * len(theta) ** 0.5
    newton_step(joint, 0, size, 0.0 * noise + 1e-20, limit, noise, lanes(work.state))
    for k in range(len(theta)):
        for a in range(last):
            lanes(work.step)[k, a if a < p else a + data.n_shapes] = joint[size, places[k, a]]
        lanes(work.step)[k, column] = log1p(
            minimum(maximum(joint[size, places[k, last]], -0.4), 0.7)
        )
    clear(joint)


class MoreSteps(NamedTuple):
    """The addresses of the further kernels."""

    begin: int
    seek: int
    screen: int
    stride: int
    choose: int
    absorb: int


@kernel
def run(
    data: Data,
    work: Work,
    steps: Steps,
    effects: EffectsWork,
    more: MoreSteps,
    iterations: int,
    averaged: int,
    momentum: float,
    begin: int,
    stop: int,
) -> None:
    """As `search.loop.run`."""
    n_blocks = len(data.blocks) - 1
    for turn in range(begin, stop):
        iteration, block = turn // n_blocks, turn % n_blocks
        is_ranking = iteration == iterations
        is_due = iteration % effects.every == 0 and iteration < iterations - 2
        for at in range(len(effects.scan)):
            effects.scan[at] = effects.scans[int(is_ranking), at]
        cluster, end = data.blocks[block], data.blocks[block + 1]
        first, last = data.bounds[cluster], data.bounds[end]
        bounds = data.local_bounds[cluster + block : end + block + 1]
        block_of = (data, work, cluster, end - cluster, first, last - first)
        here = (data, work, effects, cluster, end - cluster, first)
        y, extra = data.y[first:last], data.extra[first:last]
        rows = (y, extra, work.eta, work.log_shape, work.terms)
        given = (work.terms[LOGH], work.log_alpha, bounds)
        ranked = (*given, work.resp, work.tables, work.scratch, effects.value)
        call(steps.predict, block_of)
        call(more.begin, (*here, iteration == 0))
        call(steps.density, rows)
        count = 0
        if is_ranking or is_due:
            for left in range(_SEEKING if iteration == 0 else 1, 0, -1):
                call(more.seek, (*here, left == 1))
                call(steps.density, rows)
            while count == 0 or (effects.going[0] and count < effects.scan[MOST_NODES]):
                if count:
                    call(steps.density, rows)
                call(more.screen, ranked)
                call(more.stride, (*here, count))
                count += 1
            picks = effects.exact_nodes + 1 if is_ranking else 0  # a draw has only pick -1
            for pick in range(0 if is_ranking else -1, picks):
                call(more.choose, (*here, count, pick))
                if pick == effects.exact_nodes:
                    break
                call(steps.density, rows)
                if is_ranking:
                    call(steps.loglike, ranked)
        if is_ranking:
            continue
        labels, state = work.labels[first:last], work.state
        call(steps.sweep, (*given, labels, state, work.resp, work.moments, work.scratch))
        call(more.absorb, here)
        if iteration == iterations - 1:
            call(steps.tally, block_of)
        if steps.weigh:
            call(steps.weigh, block_of)
        call(steps.gather, block_of)
        if block == n_blocks - 1:
            push, decay, share, is_last = shares(iteration, iterations, averaged, momentum)
            call(steps.solve, (data, work, effects.places, effects.joint, decay))
            call(steps.m_step, (data, work, push, share, is_last))
