"""The compiled loop of MCEM, which runs sixteen starts at once and never needs the GIL.

A start's parameters are laid out as in `coordinates`. The rows are taken in blocks of whole
clusters that stay in the cache. The family and the mixing each supply their step.
"""

from math import nan
from typing import Any, NamedTuple

from lmmformula._arrays import Array, kernel
from lmmformula.estimation.search.densities import CURVATURE, LOGH, SHAPE_SLOPE, SLOPE
from lmmformula.estimation.search.lanes import (
    Lanes,
    call,
    exp,
    helper,
    lanes,
    log,
    maximum,
    minimum,
    plain,
    where,
)
from lmmformula.estimation.search.systems import (
    PADDING,
    add_levels,
    add_system,
    combine,
    newton_step,
)

# Each M-step is damped as if a component also held this share of a row at its present values. It
# leaves the fixed points alone, and keeps a component still in directions that its rows miss.
DAMPING = 0.02
_MAX_LOG_STEP = 1.0  # in a component's gammas
_MAX_SHAPE_STEP = 0.7  # in a log shape: a factor of two, since BHHH overshoots far from the maximum
_HELD = 1e12  # the curvature that keeps an unused coefficient out of a step

ROWS, INFORMATION = 0, 1  # the first places of `Work.totals`


class Data(NamedTuple):
    """One problem in single precision. None of these hold lanes."""

    y: Array  # rows
    extra: Array  # rows
    x: Array  # kinds x (columns + PADDING) x rows
    offset: Array  # rows
    w: Array  # (terms + PADDING) x clusters
    weights: Array  # clusters
    counts: Array  # rows: their frequencies
    ties: Array  # rows: a number from 1 for each tied value, and 0 for the other rows
    blocks: Array  # each block's first cluster, then the number of clusters
    bounds: Array  # each cluster's first row, then the number of rows
    local_bounds: Array  # for each block in turn, its clusters' bounds within it
    levels: Array  # rows: the one of the first `n_levels` columns that is not 0
    n_levels: int
    n_own: int  # the columns after these are shared
    n_together: int  # the columns after these have a step apart from the others
    n_shapes: int
    common_shape: bool
    free: Array  # kinds x parameters: 0 in the places that a kind leaves unused, and else 1
    marks: Array  # 2 x rows, as in `densities.over_rows`; without a point mass, 0 x rows
    spread_power: float  # the first shape to this power is a variance; 0 if it is not
    mean_power: float  # the mean is eta to this power, and the density wants its log; or 0
    max_step: float  # in eta
    prior: Array  # (precision, centre) x parameters, of a normal prior
    spread_prior: float  # the rows that the prior on the variance is worth


class Work(NamedTuple):
    """The starts, and room to work in. All of these hold lanes."""

    theta: Array  # components x parameters
    step: Array  # as theta: what `solve` has found
    velocity: Array  # as theta: the last step
    mean: Array  # as theta: the mean of the last iterations
    labels: Array  # rows
    state: Array
    jitter: Array  # the standard errors by which the first M-step is disturbed; later ones get less
    eta: Array  # components x a block's rows
    log_shape: Array  # components x shapes
    log_alpha: Array  # components x a block's clusters
    terms: Array  # as in `densities`
    resp: Array  # as eta
    moments: Array  # as in `sweeps`
    scratch: Array
    tables: Array  # as in `ranking`
    system: Array  # components x (columns + 1) x padded columns: the Gram matrix, then the score
    # As `system`, the own columns' last Gram matrix over its information; no components if every
    # iteration makes it anew. And whether this one is to use it, in one place without lanes.
    kept: Array
    is_stale: Array
    weight_system: Array  # (components + 1) x (terms + 1) x padded terms: likewise, for gamma
    # components x (rows, information in eta, each shape's slope and its square, the rows that
    # random intercepts use up)
    totals: Array
    tied: Array  # components x tied values: the rows that it holds of each
    gain: Array  # components: -sum log(1 - resp), what the rows would lose without it
    loglike: Array  # clusters


def predict(data: Data, work: Work, cluster: int, m: int, row: int, n: int) -> None:
    """The linear predictors, shapes and log alpha of m clusters with n rows, from these."""
    theta, eta, log_alpha = lanes(work.theta), lanes(work.eta), lanes(work.log_alpha)
    designs, levels, w = plain(data.x), plain(data.levels), plain(data.w)
    p, q, offset = len(designs[0]) - PADDING, len(w) - PADDING, plain(data.offset)
    n_levels, n_own, shared = data.n_levels, data.n_own, lanes(work.resp)[0]  # which is spare
    for k in range(len(theta)):
        x, coef, own = designs[k if k < len(designs) else len(designs) - 1], theta[k], eta[k]
        for j in range(n):
            own[j] = combine(coef, 0, x, n_levels, n_own, row + j) + offset[row + j]
        for j in range(n if n_levels else 0):
            own[j] += coef[levels[row + j]] * x[levels[row + j], row + j]
        for j in range(n if n_own < p else 0):
            if k < len(designs):
                shared[j] = combine(coef, 0, x, n_own, p, row + j)
            own[j] += shared[j]
        for j in range(n if data.mean_power else 0):
            own[j] = data.mean_power * log(where(own[j] > 0.0, own[j], nan))
        for e in range(data.n_shapes):
            lanes(work.log_shape)[k, e] = theta[k, p + e]
        for i in range(m):
            log_alpha[k, i] = combine(theta[k], len(theta[k]) - q, w, 0, q, cluster + i)
    terms, marks = lanes(work.terms), plain(data.marks)
    for k in range(len(marks)):
        for j in range(n):
            terms[len(terms) - 1, k, j] = marks[k, row + j]


def weigh(data: Data, work: Work, cluster: int, m: int, row: int, n: int) -> None:
    """Multiply those clusters' E-step by their sampling weights."""
    resp, moments, bounds = lanes(work.resp), lanes(work.moments), plain(data.bounds)
    for i in range(m):
        weight = plain(data.weights)[cluster + i]
        for k in range(len(resp) + 1):
            moments[0, k, i] *= weight
            moments[1, k, i] *= weight
        for k in range(len(resp)):
            for j in range(bounds[cluster + i] - row, bounds[cluster + i + 1] - row):
                resp[k, j] *= weight


def gather(data: Data, work: Work, cluster: int, m: int, row: int, n: int) -> None:
    """Add those clusters to the sums that the M-step needs."""
    terms, resp, totals = lanes(work.terms), lanes(work.resp), lanes(work.totals)
    designs, is_stale = plain(data.x), plain(work.is_stale)[0]
    for k in range(len(resp)):
        slope, curvature = terms[SLOPE, k], terms[CURVATURE, k]
        rows, information = 0.0, 0.0
        for j in range(n):
            if data.mean_power:  # the chain rule, from the log mean to eta
                chain = data.mean_power * exp(lanes(work.eta)[k, j] / -data.mean_power)
                slope[j] *= chain
                curvature[j] *= chain * chain
            slope[j] *= resp[k, j]
            curvature[j] *= resp[k, j]
            rows += resp[k, j]
            information += curvature[j]
        totals[k, ROWS] += rows
        totals[k, INFORMATION] += information
        for e in range(data.n_shapes):
            first, second = 0.0, 0.0
            for j in range(n):
                share = resp[k, j] * terms[SHAPE_SLOPE + e, k, j]
                first += share
                second += share * terms[SHAPE_SLOPE + e, k, j]
            totals[k, 2 + 2 * e] += first
            totals[k, 3 + 2 * e] += second
        kind = k if k < len(designs) else len(designs) - 1
        x, system = designs[kind], lanes(work.system)[k]
        if data.n_levels:
            levels = plain(data.levels)
            add_levels(slope, curvature, x, levels, data.n_levels, data.n_together, row, n, system)
        add_system(slope, curvature, x, data.n_levels, data.n_together, row, n, system, is_stale)
        for a in range(data.n_own):
            if plain(data.free)[kind, a] == 0.0:
                lanes(work.system)[k, a, a] = _HELD
    p = len(designs[0]) - PADDING
    for k in range(len(resp) - 1 if data.n_together < p else -1, -1, -1):
        slope, curvature = terms[SLOPE, k], terms[CURVATURE, k]
        if k < len(designs):
            add_system(
                slope, curvature, designs[k], data.n_together, p, row, n, lanes(work.system)[k]
            )
        else:  # components of one kind have the same shared columns, so they are summed first
            for j in range(n):
                terms[SLOPE, k - 1, j] += slope[j]
                terms[CURVATURE, k - 1, j] += curvature[j]
    moments, w, systems = lanes(work.moments), plain(data.w), lanes(work.weight_system)
    for k in range(len(resp) + 1):
        add_system(moments[0, k], moments[1, k], w, 0, len(w) - PADDING, cluster, m, systems[k])


def tally(data: Data, work: Work, cluster: int, m: int, row: int, n: int) -> None:
    """Add those clusters to `Work.tied` and `Work.gain`, whatever their sampling weights."""
    resp, ties = lanes(work.resp), plain(data.ties)
    for k in range(len(resp)):
        for j in range(n):
            count = plain(data.counts)[row + j]
            lanes(work.tied)[k, ties[row + j]] += count * resp[k, j]
            lanes(work.gain)[k] -= count * log(maximum(1.0 - resp[k, j], 1e-7))


@helper
def _add_prior(prior: Lanes, theta: Lanes, first: int, system: Lanes) -> None:
    for a in range(len(system) - 1):
        precision, centre = prior[0, first + a], prior[1, first + a]
        system[a, a] += precision
        system[len(system) - 1, a] -= precision * (theta[first + a] - centre)


@helper
def clear(values: Lanes) -> None:
    for a in range(len(values)):
        for b in range(len(values[a])):
            values[a, b] = 0.0


@helper
def _keep_or_restore(data: Data, work: Work) -> None:
    """An old Gram matrix moves no fixed point, since the score is always exact.

    It is damped by one row in every direction, as new rows could otherwise make a step overshoot.
    """
    system, kept, totals = lanes(work.system), lanes(work.kept), lanes(work.totals)
    for k in range(len(kept)):
        information = totals[k, INFORMATION] + 1e-30
        for a in range(data.n_own):
            for b in range(a + 1):
                if plain(work.is_stale)[0]:
                    system[k, a, b] = kept[k, a, b] * information
                else:
                    kept[k, a, b] = system[k, a, b] / information
            if plain(work.is_stale)[0]:
                system[k, a, a] += data.n_own * information / (totals[k, ROWS] + 1e-9)


def solve(data: Data, work: Work, decay: float) -> None:
    """The coefficients' step: Newton's, damped, on the paper's equation (7)."""
    theta, system, totals = lanes(work.theta), lanes(work.system), lanes(work.totals)
    p, state, noise = len(system[0]) - 1, lanes(work.state), decay * lanes(work.jitter)[0]
    _keep_or_restore(data, work)
    for k in range(len(theta)):
        _add_prior(plain(data.prior), theta[k], 0, system[k])
    for k in range(1, len(theta)):  # the shared columns' system is the sum of the components'
        for a in range(data.n_own, p + 1):
            for b in range(data.n_own, p):
                system[0, a, b] += system[k, a, b]
    for k in range(len(theta)):
        ridge = DAMPING * totals[k, INFORMATION] / (totals[k, ROWS] + 1e-9) + 1e-30
        for part in range(2 if k == 0 else 1):
            last = p if part else data.n_own
            first = part * data.n_own
            newton_step(system[k], first, last, ridge, data.max_step, noise, state, data.n_levels)
        for a in range(p):
            lanes(work.step)[k, a] = system[k if a < data.n_own else 0, p, a]


def m_step(data: Data, work: Work, momentum: float, share: float, last_step: bool) -> None:
    """Take `solve`'s step, and one in the shapes, and in alpha by the counts' likelihood.

    `share` is the weight of the new parameters in their running mean, which replaces them after
    the `last_step`.
    """
    theta, velocity, totals = lanes(work.theta), lanes(work.velocity), lanes(work.totals)
    system, weight_system = lanes(work.system), lanes(work.weight_system)
    k_max, p, q = len(theta), len(system[0]) - 1, len(weight_system[0]) - 1
    gammas, prior, zero = len(theta[0]) - q, plain(data.prior), 0.0 * lanes(work.jitter)[0]
    for k in range(k_max):
        _add_prior(prior, theta[k], gammas, weight_system[k])
    for k in range(k_max, -1, -1):
        newton_step(weight_system[k], 0, q, zero + 0.5, _MAX_LOG_STEP, zero, lanes(work.state))
    free = plain(data.free)
    for k in range(k_max):
        for a in range(len(theta[k])):
            if free[k if k < len(free) else len(free) - 1, a] == 0.0:
                step = zero
            elif a >= gammas:
                step = weight_system[k, q, a - gammas] + weight_system[k_max, q, a - gammas]
            elif a < p or a >= p + data.n_shapes:
                step = lanes(work.step)[k, a]
            else:
                rows, slope, squares = zero, zero, zero
                first = 0 if data.common_shape else k
                last = k_max if data.common_shape else k + 1
                for c in range(first, last):
                    rows += totals[c, ROWS] * free[c if c < len(free) else len(free) - 1, a]
                    slope += totals[c, 2 + 2 * (a - p)]
                    squares += totals[c, 3 + 2 * (a - p)]
                away, power = theta[k, a] - prior[1, a], data.spread_power
                if a == p and power > 0.0:  # the closed form for a variance
                    pull = data.spread_prior * (exp(-power * away) - 1.0) + 2.0 * slope / power
                    ratio = 1.0 + pull / (rows + data.spread_prior + DAMPING)
                    step = log(maximum(ratio, 1e-2)) / power
                else:  # Berndt, Hall, Hall and Hausman's step
                    information = maximum(squares - slope * slope / (rows + 1e-9), 0.0)
                    information += prior[0, a] + 1e-3 * rows + DAMPING
                    step = (slope - prior[0, a] * away) / information
                    step = minimum(maximum(step, -_MAX_SHAPE_STEP), _MAX_SHAPE_STEP)
            velocity[k, a] = step + momentum * velocity[k, a] if momentum else step
            theta[k, a] += velocity[k, a]
            if share > 0.0:
                mean = lanes(work.mean)
                mean[k, a] = (
                    theta[k, a] if share == 1.0 else mean[k, a] + share * (theta[k, a] - mean[k, a])
                )
                if last_step:
                    theta[k, a] = mean[k, a]
    for k in range(k_max + 1):
        clear(weight_system[k])
        if k < k_max:
            clear(system[k])
    if not last_step:
        clear(totals)


class Steps(NamedTuple):
    """The addresses of the loop's kernels. A family without one gives a Python function."""

    predict: int
    density: Any
    sweep: int
    weigh: int  # 0 without sampling weights
    gather: int
    tally: int
    solve: int
    m_step: int
    loglike: int


@kernel
def shares(
    iteration: int, iterations: int, averaged: int, momentum: float
) -> tuple[float, float, float, bool]:
    """An iteration's momentum, its shares of the jitter and of the mean, and if it is the last."""
    taken = iteration + 1 - (iterations - averaged)
    push, share = momentum if iteration > 1 else 0.0, 1.0 / taken if taken > 0 else 0.0
    decay = max(1.0 - iteration / max(iterations - averaged - 1, 1), 0.0)
    return push, decay, share, taken == averaged


@kernel
def run(
    data: Data,
    work: Work,
    steps: Steps,
    iterations: int,
    averaged: int,
    momentum: float,
    begin: int,
    stop: int,
) -> None:
    """MCEM, and then the log-likelihood at the mean of the last `averaged` iterations.

    A turn is one block of one iteration. This takes the turns from `begin` up to `stop`, so that
    Python can look for Ctrl-C in between. It is run uncompiled where the density is in Python.
    """
    n_blocks = len(data.blocks) - 1
    for turn in range(begin, stop):
        iteration, block = turn // n_blocks, turn % n_blocks
        cluster, end = data.blocks[block], data.blocks[block + 1]
        first, last = data.bounds[cluster], data.bounds[end]
        bounds = data.local_bounds[cluster + block : end + block + 1]
        block_of = (data, work, cluster, end - cluster, first, last - first)
        call(steps.predict, block_of)
        y, extra = data.y[first:last], data.extra[first:last]
        call(steps.density, (y, extra, work.eta, work.log_shape, work.terms))
        logh, log_alpha, resp, room = work.terms[LOGH], work.log_alpha, work.resp, work.scratch
        if iteration == iterations:
            out = work.loglike[cluster:end]
            call(steps.loglike, (logh, log_alpha, bounds, resp, work.tables, room, out))
            continue
        labels, state = work.labels[first:last], work.state
        call(steps.sweep, (logh, log_alpha, bounds, labels, state, resp, work.moments, room))
        if iteration == iterations - 1:
            call(steps.tally, block_of)
        if steps.weigh:
            call(steps.weigh, block_of)
        # Responsibilities settle, so a wide Gram matrix is made at iterations 0, 1, 3, 6, 10, ...
        work.is_stale[0] = len(work.kept) > 0 and (8 * iteration + 1) ** 0.5 % 1 > 0
        call(steps.gather, block_of)
        if block == n_blocks - 1:
            push, decay, share, is_last = shares(iteration, iterations, averaged, momentum)
            call(steps.solve, (data, work, decay))
            call(steps.m_step, (data, work, push, share, is_last))
