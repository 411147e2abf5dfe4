"""The compiled loop of MCEM with a random intercept. It reuses the kernels of `search.loop`.

Each iteration draws the intercepts given the labels, and the labels given the intercepts. The
M-step then integrates the intercepts out again, in the `joint` system.
"""

from dataclasses import dataclass

from lmmformula.estimation.search.lanes import Record, advance, call, helper, sqrt, uniform, where
from lmmformula.estimation.search.loop import Kernels, accumulate, clear, kind_of
from lmmformula.estimation.search.systems import UNIFORM_WIDTH
from lmmformula.estimation.search.with_effects.joint import read_multipliers
from lmmformula.estimation.search.with_effects.scan import MOST_NODES, B, InterceptWork, move_to
from lmmformula.estimation.search.workspace import CURVATURE, SCORE, Chunk, Data, Schedule, Work

_SEEKING = 3  # steps towards a mode, from b = 0


def begin(data: Data, work: Work, effects: InterceptWork, chunk: Chunk, fresh: bool) -> None:
    """Draw each cluster's intercept b given its last labels, and add it to `work.eta`.

    The draw has the mean and variance of b's normal posterior, corrected to first order for the
    M-step that has moved the coefficients since. In a `fresh` run there are no labels, and b is 0.
    """
    scale = effects.joint.scale
    state = work.state
    p = len(effects.joint.places[0]) - 1
    read_multipliers(data, work, effects.joint)
    for k in range(len(scale)):
        for j in range(chunk.n_rows):
            effects.base[k, j] = work.eta[k, j]
    for i in range(chunk.n_clusters):
        sums = effects.sums[chunk.cluster + i]
        score = 0.0
        precision = 1.0
        for k in range(len(scale)):
            own = sums[k, p + 1]
            for a in range(p):
                own -= sums[k, a] * work.velocity[k, a]
            score += scale[k] * own
            precision += scale[k] * scale[k] * sums[k, p]
        state[0] = advance(state[0])
        b = (score + UNIFORM_WIDTH * (uniform(state[0]) - 0.5) * sqrt(precision)) / precision
        move_to(work, effects, chunk, i, where(0.0 if fresh else 1.0, b, 0.0))


@helper
def _harden(work: Work, effects: InterceptWork, chunk: Chunk, i: int) -> None:
    """Replace the responsibilities of the chunk's cluster i by indicators of one label a row.

    The labels are those of the Gibbs sweep if there was one, and otherwise are drawn from the
    responsibilities, once for all the rows where they share a label.
    """
    resp = work.resp
    state = work.state
    first = chunk.bounds[i]
    for j in range(first, chunk.bounds[i + 1]):
        label = work.labels[chunk.row + j]
        if not effects.keeps_labels:
            if j == first or not effects.shares_label:
                state[0] = advance(state[0])
            label = 0.0
            left = uniform(state[0])
            for k in range(len(resp) - 1):
                left -= resp[k, j]
                label += left > 0.0
        for k in range(len(resp)):
            resp[k, j] = label == k


def absorb(data: Data, work: Work, effects: InterceptWork, chunk: Chunk) -> None:
    """Give each of a chunk's rows one label, and integrate the intercepts out of the M-step.

    Given the labels, a cluster's b is taken as normal. The rows' scores are moved to its mean. The
    joint system gains the multipliers' terms, and loses the information that b accounts for (a
    Schur complement). Each cluster's `effects.sums` are left for the next draw of b.
    """
    terms = work.terms
    resp = work.resp
    scale = effects.joint.scale
    places = effects.joint.places
    system = effects.joint.system
    cross = effects.cross
    size = len(cross)
    p = len(places[0]) - 1
    used_up = len(work.totals[0]) - 1
    row = chunk.row
    for i in range(chunk.n_clusters):
        first, last = chunk.bounds[i], chunk.bounds[i + 1]
        sums = effects.sums[chunk.cluster + i]
        drawn = effects.walk[B, i]
        weight = data.weights[chunk.cluster + i]
        _harden(work, effects, chunk, i)
        clear(sums)
        score = 0.0
        precision = 1.0
        for k in range(len(scale)):
            x = data.x[kind_of(data, k)]
            own = sums[k]
            for j in range(first, last):
                curvature = resp[k, j] * terms[CURVATURE, k, j]
                for a in range(p):
                    own[a] += curvature * x[a, row + j]
                own[p] += curvature
                own[p + 1] += resp[k, j] * terms[SCORE, k, j] + curvature * scale[k] * drawn
            score += scale[k] * own[p + 1]
            precision += scale[k] * scale[k] * own[p]
        b = score / precision
        variance = 1.0 / precision
        for a in range(size):
            cross[a] = 0.0
        for k in range(len(scale)):
            for j in range(first, last):
                terms[SCORE, k, j] -= terms[CURVATURE, k, j] * scale[k] * (b - drawn)
            at = places[k, p]
            information = scale[k] * scale[k] * sums[k, p]
            for a in range(p):
                cross[places[k, a]] += scale[k] * sums[k, a]
                system[at, places[k, a]] += weight * b * scale[k] * sums[k, a]
            cross[at] += information * b
            square = weight * information * (b * b + variance)
            system[at, at] += square
            system[size, at] += weight * scale[k] * sums[k, p + 1] * b - square
            if not effects.is_discrete:
                work.totals[k, used_up] += weight * information * variance
        for a in range(size):
            share = weight * variance * cross[a]
            for c in range(a + 1):
                system[a, c] -= share * cross[c]


@dataclass(frozen=True, kw_only=True, eq=False)
class InterceptKernels(Record):
    """The addresses of the further kernels that a model with a random intercept needs."""

    begin: int
    seek: int
    screen: int  # the quick estimate of the clusters' log-likelihoods at a node
    stride: int
    choose: int
    loglike: int  # the accurate one
    sweep: int
    absorb: int
    solve: int


def run(
    data: Data,
    work: Work,
    kernels: Kernels,
    effects: InterceptWork,
    more: InterceptKernels,
    schedule: Schedule,
    begin: int,
    stop: int,
) -> None:
    """Run MCEM with a random intercept on `work.theta`, and then fill in `work.loglike`.

    Every few iterations each cluster's intercept is scanned and drawn afresh. A last, finer scan
    gives the clusters' log-likelihoods. A turn is one chunk of one iteration, and this makes only
    the turns from `begin` up to `stop`, so that Python can look for Ctrl-C in between.
    """
    n_chunks = len(data.chunks)
    for turn in range(begin, stop):
        iteration = turn // n_chunks
        chunk = data.chunks[turn % n_chunks]
        is_ranking = iteration == schedule.iterations
        call(kernels.predict, (data, work, chunk))
        call(more.begin, (data, work, effects, chunk, iteration == 0))
        call(kernels.density, (work, chunk))
        count = 0
        if is_ranking or (iteration % effects.every == 0 and iteration < schedule.iterations - 2):
            for at in range(len(effects.scan)):
                effects.scan[at] = effects.scans[1 if is_ranking else 0, at]
            for left in range(_SEEKING if iteration == 0 else 1, 0, -1):
                call(more.seek, (data, work, effects, chunk, left == 1))
                call(kernels.density, (work, chunk))
            while True:
                call(more.screen, (work, chunk))
                call(more.stride, (work, effects, chunk, count))
                count += 1
                if not effects.going[0] or count >= effects.scan[MOST_NODES]:
                    break
                call(kernels.density, (work, chunk))
        if is_ranking:
            for pick in range(effects.exact_nodes):
                call(more.choose, (work, effects, chunk, count, pick))
                call(kernels.density, (work, chunk))
                call(more.loglike, (work, chunk))
            call(more.choose, (work, effects, chunk, count, effects.exact_nodes))
            continue
        if count:
            call(more.choose, (work, effects, chunk, count, -1))
            call(kernels.density, (work, chunk))
        call(more.sweep, (work, chunk))
        call(more.absorb, (data, work, effects, chunk))
        accumulate(data, work, chunk, kernels, iteration == schedule.iterations - 1)
        if turn % n_chunks == n_chunks - 1:
            call(more.solve, (data, work, effects.joint, schedule, iteration))
            call(kernels.m_step, (data, work, schedule, iteration))
