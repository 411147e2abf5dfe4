"""The compiled loop of MCEM with random slopes. It reuses the steps of `search.loop`.

Given the labels of `slope_sweeps`, u integrates out of the M-step, as in a mixed model.
"""

from typing import NamedTuple

from lmmformula._arrays import kernel
from lmmformula.estimation.search.densities import CURVATURE, SLOPE
from lmmformula.estimation.search.lanes import (
    Lanes,
    call,
    helper,
    lanes,
    plain,
)
from lmmformula.estimation.search.loop import Data, Steps, Work, clear, shares
from lmmformula.estimation.search.sweeps import (
    count_moments,
)
from lmmformula.estimation.search.with_effects.slope_sweeps import (
    Block,
    SlopesWork,
    condition,
    count_labels,
    dot,
    rows_of,
    select,
)

_FIRST_ROUNDS = 3  # before the first M-step, in which u finds its place
_HELD = 1e12  # the curvature that keeps a multiplier out of a step


@helper
def _absorb(
    data: Data,
    work: Work,
    slopes: SlopesWork,
    k: int,
    mean: Lanes,
    weight: float,
    row: int,
    first: int,
    last: int,
) -> Lanes:
    """Add one component's rows of a cluster to the joint system. Returns the rows that u uses up.

    `sums` holds z times (curvature x, curvature z, slope), then that Gram matrix of z times the
    factor, and times the variance too. `local` holds each entry of `group` against (the
    coefficients, `group`), then its score, then its lever on u.
    """
    terms, sums, local, factor = (
        lanes(work.terms),
        lanes(slopes.sums),
        lanes(slopes.local),
        lanes(slopes.factor),
    )
    out, joint, lever = lanes(slopes.posterior), lanes(slopes.joint), lanes(slopes.lever)
    entries, places, z, designs = (
        plain(slopes.entries),
        plain(slopes.places),
        plain(slopes.z),
        plain(data.x),
    )
    x, scale = designs[k if k < len(designs) else len(designs) - 1], lanes(work.scratch)[3, k]
    q, p, n_entries, used = len(z), len(lanes(work.system)[0]) - 1, len(entries[0]), 0.0
    pull, turned, spread, score = p + q, p + q + 1, p + 2 * q + 1, p + n_entries + 1
    clear(sums)
    clear(local)
    for a in range(q):
        for j in range(first, last):
            own = lanes(work.resp)[k, j] * z[a, row + j]
            for c in range(p + q):
                sums[a, c] += (
                    own * terms[CURVATURE, k, j] * (x[c, row + j] if c < p else z[c - p, row + j])
                )
            sums[a, pull] += own * terms[SLOPE, k, j]
        for b in range(q):
            for c in range(q):
                sums[a, turned + b] += sums[a, p + c] * factor[c, b]
            for c in range(q):
                sums[a, spread + c] += sums[a, turned + b] * out[b, c]
            for c in range(p):
                lever[places[k, c], b] += scale * factor[a, b] * sums[a, c]
    for e in range(n_entries):
        a, b, own = entries[0, e], entries[1, e], local[e]
        for c in range(p):
            own[c] = scale * mean[b] * sums[a, c]
        for f in range(n_entries):
            square = mean[b] * mean[entries[1, f]] + out[b, entries[1, f]]
            own[p + f] = scale * scale * sums[a, p + entries[0, f]] * square
        own[score] = scale * (mean[b] * sums[a, pull] - scale * sums[a, spread + b])
        for c in range(q):
            own[score + 1 + c] = scale * scale * mean[b] * sums[a, turned + c]
        used += scale * scale * factor[a, b] * sums[a, spread + b]
        for c in range(len(own)):  # a multiplier moves all the entries in proportion
            local[n_entries, c] += factor[a, b] * own[c]
    for e in range(n_entries):
        local[n_entries, p + n_entries] += (
            factor[entries[0, e], entries[1, e]] * local[n_entries, p + e]
        )
    if not plain(slopes.is_free)[k]:
        local[n_entries, p + n_entries] = _HELD
    for e in range(n_entries + 1):
        at = places[k, p + e]
        for c in range(p + e + 1):
            joint[at, places[k, c]] += weight * local[e, c]
        joint[len(lever), at] += weight * local[e, score]
        for c in range(q):
            lever[at, c] += local[e, score + 1 + c]
    return used


def absorb(data: Data, work: Work, slopes: SlopesWork, block: Block) -> None:
    """Hand the labels to the M-step, and take from its sums what the effects account for."""
    terms, labels, moments, totals = (
        lanes(work.terms),
        lanes(work.labels),
        lanes(work.moments),
        lanes(work.totals),
    )
    alpha, counts, scale = lanes(work.scratch)[0], lanes(work.scratch)[1], lanes(work.scratch)[3]
    rows, out, lever = lanes(slopes.parabolas)[0], lanes(slopes.posterior), lanes(slopes.lever)
    q = len(lanes(slopes.factor))
    for i in range(block.m):
        first, last = rows_of(data, block, i)
        weight, mean = plain(data.weights)[block.cluster + i], lanes(slopes.u)[block.cluster + i]
        for j in range(first, last):
            select(work, labels[block.row + j], j, rows)
        condition(slopes, rows, first, last, lanes(slopes.at)[0, i])
        for a in range(q):
            mean[a] = lanes(slopes.at)[0, i, a] + out[q, a]
        for j in range(first, last):
            shift = dot(lanes(slopes.loading), j, out[q])
            for k in range(len(scale)):
                lanes(work.resp)[k, j] = labels[block.row + j] == k
                terms[SLOPE, k, j] -= terms[CURVATURE, k, j] * scale[k] * shift
        clear(lever)
        count_labels(work, slopes, labels, block.row, first, last, i)
        total = 0.0 * alpha[0]
        for k in range(len(scale)):
            used = _absorb(data, work, slopes, k, mean, weight, block.row, first, last)
            totals[k, len(totals[k]) - 1] += weight * used * int(not slopes.is_discrete)
            moments[1, k, i] = alpha[k] * (1 if slopes.shares_label else last - first)
            moments[0, k, i], total = counts[k] - moments[1, k, i], total + alpha[k]
        if slopes.is_dirichlet:
            count_moments(alpha, total, counts, last - first, i, moments)
        for r in range(len(lever)):
            for a in range(q):
                share = weight * dot(out, a, lever[r])
                for c in range(r + 1):
                    lanes(slopes.joint)[r, c] -= share * lever[c, a]


class MoreSteps(NamedTuple):
    """The addresses of the further kernels."""

    begin: int
    sweep: int
    propose: int
    judge: int
    draw: int
    absorb: int


@kernel
def run(
    data: Data,
    work: Work,
    steps: Steps,
    slopes: SlopesWork,
    more: MoreSteps,
    iterations: int,
    averaged: int,
    momentum: float,
    begin: int,
    stop: int,
) -> None:
    """As `search.loop.run`, but it leaves the log-likelihood to the problem."""
    n_blocks, swaps = len(data.blocks) - 1, len(work.theta) - 1
    for turn in range(begin, min(stop, iterations * n_blocks)):
        iteration, block = turn // n_blocks, turn % n_blocks
        cluster, end = data.blocks[block], data.blocks[block + 1]
        first, last = data.bounds[cluster], data.bounds[end]
        block_of = (data, work, cluster, end - cluster, first, last - first)
        here = (data, work, slopes, Block(cluster, end - cluster, first))
        rows = (data.y[first:last], data.extra[first:last], work.eta, work.log_shape, work.terms)
        call(steps.predict, block_of)
        call(more.begin, (*here, iteration == 0))
        call(steps.density, rows)
        for left in range(_FIRST_ROUNDS if iteration == 0 else 1, 0, -1):
            call(more.sweep, (*here, left == _FIRST_ROUNDS))
            for swap in range(swaps):
                call(more.propose, (*here, iteration * swaps + swap))
                call(steps.density, rows)
                call(more.judge, here)
            call(more.draw, (*here, 1.0 * (left == 1)))
            call(steps.density, rows)
        call(more.absorb, here)
        if iteration == iterations - 1:
            call(steps.tally, block_of)
        if steps.weigh:
            call(steps.weigh, block_of)
        call(steps.gather, block_of)
        if block == n_blocks - 1:
            push, decay, share, is_last = shares(iteration, iterations, averaged, momentum)
            call(steps.solve, (data, work, slopes.places, slopes.joint, decay))
            call(steps.m_step, (data, work, push, share, is_last))
