"""The compiled loop of MCEM, which runs sixteen starts at once and never needs the GIL.

Each iteration takes the chunks of clusters in turn, and then makes an M-step. The family and the
mixing each supply their kernel.
"""

from dataclasses import dataclass
from math import nan
from typing import Any

from lmmformula.estimation.search.lanes import (
    Lanes,
    Record,
    call,
    exp,
    helper,
    log,
    maximum,
    minimum,
    where,
)
from lmmformula.estimation.search.systems import (
    PADDING,
    StepControl,
    WeightedRows,
    add_levels,
    add_system,
    combine,
    newton_step,
)
from lmmformula.estimation.search.workspace import (
    CURVATURE,
    INFORMATION,
    ROWS,
    SCORE,
    SHAPE_SCORE,
    Chunk,
    Data,
    Schedule,
    Work,
)

# Each M-step is damped as if a component also held this share of a row at its present values. It
# leaves the fixed points alone, and keeps a component still in directions that its rows miss.
DAMPING = 0.02
HELD = 1e12  # the curvature that keeps a parameter out of a step
_MAX_LOG_STEP = 1.0  # in a component's gammas
_MAX_SHAPE_STEP = 0.7  # in a log shape: a factor of two, since BHHH overshoots far from the maximum


@helper
def kind_of(data: Data, k: int) -> int:
    """Return the kind of component k, as an index of `data.x`. The last kind is repeated."""
    return k if k < len(data.x) else len(data.x) - 1


def predict(data: Data, work: Work, chunk: Chunk) -> None:
    """Fill in a chunk's `work.eta`, `work.log_shape` and `work.log_alpha` from `work.theta`.

    Where there is a point mass, this also copies the rows' marks into the last of `work.terms`.
    """
    theta = work.theta
    levels = data.levels
    offset = data.offset
    n_levels = data.n_levels
    n_own = data.n_own
    p = len(data.x[0]) - PADDING
    q = len(data.w) - PADDING
    row = chunk.row
    n = chunk.n_rows
    shared = work.resp[0]  # it is spare until the E-step
    for k in range(len(theta)):
        x = data.x[kind_of(data, k)]
        coef = theta[k]
        eta = work.eta[k]
        for j in range(n):
            eta[j] = combine(coef, 0, x, n_levels, n_own, row + j) + offset[row + j]
        for j in range(n if n_levels else 0):
            eta[j] += coef[levels[row + j]] * x[levels[row + j], row + j]
        for j in range(n if n_own < p else 0):
            if k < len(data.x):
                shared[j] = combine(coef, 0, x, n_own, p, row + j)
            eta[j] += shared[j]
        for j in range(n if data.mean_power else 0):
            eta[j] = data.mean_power * log(where(eta[j] > 0.0, eta[j], nan))
        for e in range(data.n_shapes):
            work.log_shape[k, e] = coef[p + e]
        for i in range(chunk.n_clusters):
            work.log_alpha[k, i] = combine(coef, len(coef) - q, data.w, 0, q, chunk.cluster + i)
    for k in range(len(data.marks)):
        for j in range(n):
            work.terms[len(work.terms) - 1, k, j] = data.marks[k, row + j]


def weigh(data: Data, work: Work, chunk: Chunk) -> None:
    """Multiply a chunk's `work.resp` and `work.moments` by its clusters' sampling weights."""
    resp = work.resp
    moments = work.moments
    for i in range(chunk.n_clusters):
        weight = data.weights[chunk.cluster + i]
        for k in range(len(resp) + 1):
            moments[0, k, i] *= weight
            moments[1, k, i] *= weight
        for k in range(len(resp)):
            for j in range(chunk.bounds[i], chunk.bounds[i + 1]):
                resp[k, j] *= weight


def gather(data: Data, work: Work, chunk: Chunk) -> None:
    """Add a chunk's E-step to the M-step's sums: `work.system`, `weight_system` and `totals`.

    The rows' scores and curvatures in `work.terms` are multiplied by their responsibilities, in
    place.
    """
    terms = work.terms
    resp = work.resp
    totals = work.totals
    n_levels = data.n_levels
    together = data.n_together
    row = chunk.row
    n = chunk.n_rows
    for k in range(len(resp)):
        score = terms[SCORE, k]
        curvature = terms[CURVATURE, k]
        rows = information = 0.0
        for j in range(n):
            if data.mean_power:  # the chain rule, from the log mean to eta
                chain = data.mean_power * exp(work.eta[k, j] / -data.mean_power)
                score[j] *= chain
                curvature[j] *= chain * chain
            score[j] *= resp[k, j]
            curvature[j] *= resp[k, j]
            rows += resp[k, j]
            information += curvature[j]
        totals[k, ROWS] += rows
        totals[k, INFORMATION] += information
        for e in range(data.n_shapes):
            shape_score = squares = 0.0
            for j in range(n):
                share = resp[k, j] * terms[SHAPE_SCORE + e, k, j]
                shape_score += share
                squares += share * terms[SHAPE_SCORE + e, k, j]
            totals[k, 2 + 2 * e] += shape_score
            totals[k, 3 + 2 * e] += squares
        kind = kind_of(data, k)
        weighted = WeightedRows(score, curvature, data.x[kind], row, n)
        system = work.system[k]
        if n_levels:
            add_levels(weighted, data.levels, n_levels, together, system)
        add_system(weighted, n_levels, together, system, work.is_stale[0])
        for a in range(data.n_own):
            if data.free[kind, a] == 0.0:
                system[a, a] = HELD
    p = len(data.x[0]) - PADDING
    for k in range(len(resp) - 1 if together < p else -1, -1, -1):
        score = terms[SCORE, k]
        curvature = terms[CURVATURE, k]
        if k < len(data.x):
            weighted = WeightedRows(score, curvature, data.x[k], row, n)
            add_system(weighted, together, p, work.system[k], False)
        else:  # components of one kind have the same shared columns, so they are summed first
            for j in range(n):
                terms[SCORE, k - 1, j] += score[j]
                terms[CURVATURE, k - 1, j] += curvature[j]
    q = len(data.w) - PADDING
    for k in range(len(resp) + 1):
        score = work.moments[0, k]
        curvature = work.moments[1, k]
        weighted = WeightedRows(score, curvature, data.w, chunk.cluster, chunk.n_clusters)
        add_system(weighted, 0, q, work.weight_system[k], False)


def tally(data: Data, work: Work, chunk: Chunk) -> None:
    """Add a chunk's responsibilities to `work.tied`, and -log(1 - resp) to `work.gain`.

    Both count the rows by their frequencies, and ignore sampling weights.
    """
    resp = work.resp
    for k in range(len(resp)):
        for j in range(chunk.n_rows):
            count = data.counts[chunk.row + j]
            work.tied[k, data.ties[chunk.row + j]] += count * resp[k, j]
            work.gain[k] -= count * log(maximum(1.0 - resp[k, j], 1e-7))


@helper
def _add_prior(prior: Lanes, theta: Lanes, first: int, system: Lanes) -> None:
    """Add a normal prior's precision to a system's diagonal, and its gradient to the score row.

    The system is for one component's parameters `theta` from the place `first` on. `prior` holds
    each parameter's precision in its row 0, and its centre in row 1.
    """
    for a in range(len(system) - 1):
        precision = prior[0, first + a]
        system[a, a] += precision
        system[len(system) - 1, a] -= precision * (theta[first + a] - prior[1, first + a])


@helper
def clear(values: Lanes) -> None:
    """Set every entry of a matrix of lanes to 0."""
    for a in range(len(values)):
        for b in range(len(values[a])):
            values[a, b] = 0.0


@helper
def _keep_or_restore(data: Data, work: Work) -> None:
    """Save each component's Gram matrix in `work.kept` or, if `work.is_stale`, restore it.

    It is kept relative to the component's information, and rescaled to the present one. An old
    Gram matrix moves no fixed point, since the score is always exact. It is damped by one row in
    every direction, as new rows could otherwise make a step overshoot.
    """
    system = work.system
    kept = work.kept
    for k in range(len(kept)):
        information = work.totals[k, INFORMATION] + 1e-30
        for a in range(data.n_own):
            for b in range(a + 1):
                if work.is_stale[0]:
                    system[k, a, b] = kept[k, a, b] * information
                else:
                    kept[k, a, b] = system[k, a, b] / information
            if work.is_stale[0]:
                system[k, a, a] += data.n_own * information / (work.totals[k, ROWS] + 1e-9)


@helper
def jitter_at(work: Work, schedule: Schedule, iteration: int) -> Lanes:
    """Return the standard errors by which this iteration's M-step is disturbed.

    They fall in a line from `work.jitter`, and reach 0 before the iterations that are averaged.
    """
    span = schedule.iterations - schedule.averaged - 1
    decay = 1.0 - iteration / (span if span > 1 else 1)
    return (decay if decay > 0.0 else 0.0) * work.jitter[0]


def solve(data: Data, work: Work, schedule: Schedule, iteration: int) -> None:
    """Write the coefficients' damped Newton step on the paper's equation (7) to `work.step`.

    Each component's own coefficients are solved for apart from the shared ones, and the step is
    disturbed by this iteration's jitter.
    """
    theta = work.theta
    system = work.system
    totals = work.totals
    p = len(system[0]) - 1
    noise = jitter_at(work, schedule, iteration)
    _keep_or_restore(data, work)
    for k in range(len(theta)):
        _add_prior(data.prior, theta[k], 0, system[k])
    for k in range(1, len(theta)):  # the shared columns' system is the sum of the components'
        for a in range(data.n_own, p + 1):
            for b in range(data.n_own, p):
                system[0, a, b] += system[k, a, b]
    for k in range(len(theta)):
        ridge = DAMPING * totals[k, INFORMATION] / (totals[k, ROWS] + 1e-9) + 1e-30
        control = StepControl(ridge, noise, work.state, data.max_step)
        for part in range(2 if k == 0 else 1):
            first = part * data.n_own
            last = p if part else data.n_own
            newton_step(system[k], first, last, data.n_levels, control)
        for a in range(p):
            work.step[k, a] = system[k if a < data.n_own else 0, p, a]


@helper
def _shape_step(data: Data, work: Work, k: int, e: int) -> Lanes:
    """Return the M-step's change in component k's log shape number e, from `work.totals`.

    A variance has a closed form. Any other shape takes Berndt, Hall, Hall and Hausman's step. A
    shape that the components share is moved by the sums over all of them.
    """
    totals = work.totals
    a = len(work.system[0]) - 1 + e
    rows = score = squares = 0.0 * work.jitter[0]
    for c in range(0 if data.common_shape else k, len(totals) if data.common_shape else k + 1):
        rows += totals[c, ROWS] * data.free[kind_of(data, c), a]
        score += totals[c, 2 + 2 * e]
        squares += totals[c, 3 + 2 * e]
    precision = data.prior[0, a]
    away = work.theta[k, a] - data.prior[1, a]
    power = data.spread_power
    if e == 0 and power > 0.0:
        gradient = data.spread_prior * (exp(-power * away) - 1.0) + 2.0 * score / power
        ratio = 1.0 + gradient / (rows + data.spread_prior + DAMPING)
        return log(maximum(ratio, 1e-2)) / power
    information = maximum(squares - score * score / (rows + 1e-9), 0.0)
    information += precision + 1e-3 * rows + DAMPING
    step = (score - precision * away) / information
    return minimum(maximum(step, -_MAX_SHAPE_STEP), _MAX_SHAPE_STEP)


def m_step(data: Data, work: Work, schedule: Schedule, iteration: int) -> None:
    """Move `work.theta` by one M-step with momentum, and clear the sums for the next iteration.

    The coefficients and random effects take `work.step`. The shapes' step, and the step in alpha
    by the label counts' likelihood, are found here. The schedule's last `averaged` iterations
    enter a running mean, which replaces `work.theta` after the very last.
    """
    theta = work.theta
    velocity = work.velocity
    mean = work.mean
    weight_system = work.weight_system
    k_max = len(theta)
    p = len(work.system[0]) - 1
    q = len(weight_system[0]) - 1
    gammas = len(theta[0]) - q
    zero = 0.0 * work.jitter[0]
    momentum = schedule.momentum if iteration > 1 else 0.0
    n_averaged = iteration + 1 - (schedule.iterations - schedule.averaged)
    is_last = n_averaged == schedule.averaged
    for k in range(k_max):
        _add_prior(data.prior, theta[k], gammas, weight_system[k])
    control = StepControl(zero + 0.5, zero, work.state, _MAX_LOG_STEP)
    for k in range(k_max, -1, -1):
        newton_step(weight_system[k], 0, q, 0, control)
    for k in range(k_max):
        for a in range(len(theta[k])):
            if data.free[kind_of(data, k), a] == 0.0:
                step = zero
            elif a >= gammas:
                step = weight_system[k, q, a - gammas] + weight_system[k_max, q, a - gammas]
            elif a < p or a >= p + data.n_shapes:
                step = work.step[k, a]
            else:
                step = _shape_step(data, work, k, a - p)
            velocity[k, a] = step + momentum * velocity[k, a] if momentum else step
            theta[k, a] += velocity[k, a]
            if n_averaged == 1:
                mean[k, a] = theta[k, a]
            elif n_averaged > 1:
                mean[k, a] += 1.0 / n_averaged * (theta[k, a] - mean[k, a])
                if is_last:
                    theta[k, a] = mean[k, a]
    for k in range(k_max + 1):
        clear(weight_system[k])
        if k < k_max:
            clear(work.system[k])
    if not is_last:
        clear(work.totals)


@dataclass(frozen=True, kw_only=True, eq=False)
class Kernels(Record):
    """The addresses of the kernels that every loop of MCEM calls."""

    predict: int
    density: Any  # an address or, for a family without a compiled form, a Python function
    weigh: int  # 0 without sampling weights
    gather: int
    tally: int
    m_step: int


@dataclass(frozen=True, kw_only=True, eq=False)
class PlainKernels(Record):
    """The addresses of the further kernels that a model without random effects needs."""

    sweep: int
    solve: int
    loglike: int


@helper
def accumulate(data: Data, work: Work, chunk: Chunk, kernels: Kernels, is_last: bool) -> None:
    """Weigh a chunk's E-step and add it to the M-step's sums; in the last iteration, tally it."""
    if is_last:
        call(kernels.tally, (data, work, chunk))
    if kernels.weigh:
        call(kernels.weigh, (data, work, chunk))
    call(kernels.gather, (data, work, chunk))


def run(
    data: Data,
    work: Work,
    kernels: Kernels,
    more: PlainKernels,
    schedule: Schedule,
    begin: int,
    stop: int,
) -> None:
    """Run MCEM on `work.theta`, and then write each cluster's log-likelihood to `work.loglike`.

    A turn is one chunk of one iteration, and the log-likelihood takes one iteration more. This
    makes only the turns from `begin` up to `stop`, so that Python can look for Ctrl-C in between.
    It is run uncompiled where the density is in Python.
    """
    n_chunks = len(data.chunks)
    for turn in range(begin, stop):
        iteration = turn // n_chunks
        chunk = data.chunks[turn % n_chunks]
        call(kernels.predict, (data, work, chunk))
        call(kernels.density, (work, chunk))
        if iteration == schedule.iterations:
            call(more.loglike, (work, chunk))
            continue
        call(more.sweep, (work, chunk))
        # Responsibilities settle, so a wide Gram matrix is made at iterations 0, 1, 3, 6, 10, ...
        work.is_stale[0] = len(work.kept) > 0 and (8 * iteration + 1) ** 0.5 % 1 > 0
        accumulate(data, work, chunk, kernels, iteration == schedule.iterations - 1)
        if turn % n_chunks == n_chunks - 1:
            call(more.solve, (data, work, schedule, iteration))
            call(kernels.m_step, (data, work, schedule, iteration))
