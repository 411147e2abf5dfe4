"""The search's draws of labels and of u, with random slopes.

Each row's log density is taken as a parabola about its cluster's present u, as a normal one is.
Then u integrates out of a Gibbs sweep of the labels, and of swaps of two components' rows, which
carry a whole cluster to another mode.
"""

from typing import NamedTuple

from lmmformula._arrays import Array
from lmmformula.estimation.search.densities import CURVATURE, LOGH, SLOPE
from lmmformula.estimation.search.lanes import (
    Lanes,
    advance,
    exp,
    helper,
    lanes,
    log,
    maximum,
    plain,
    sqrt,
    uniform,
    where,
)
from lmmformula.estimation.search.loop import Data, Work
from lmmformula.estimation.search.sweeps import (
    SEATING,
    alpha_of,
    draw_label,
    log_rising,
    log_shares,
    softmax,
)
from lmmformula.estimation.search.systems import UNIFORM_WIDTH
from lmmformula.estimation.search.with_effects.scan import scales

_SCALE = 3  # after the terms of `densities`, in a row's parabola


class SlopesWork(NamedTuple):
    """What random slopes add to `Work`. The first few hold no lanes."""

    is_dirichlet: bool
    shares_label: bool
    is_discrete: bool
    z: Array  # columns x rows
    entries: Array  # 2 x the factor's free entries: their rows and columns
    is_free: Array  # components: whether the multiplier is estimated
    places: Array  # as in `with_effects.loop.solve`
    joint: Array
    factor: Array  # columns x columns
    base: Array  # components x a block's rows: the linear predictors without the effects
    loading: Array  # columns x a block's rows
    parabolas: Array  # (present, proposed) x 4 x a block's rows: each row's terms and multiplier
    proposed: Array  # a block's rows: their labels after a swap
    u: Array  # clusters x columns: the last posterior mean
    at: Array  # (present, proposed) x a block's clusters x columns: the u of the parabolas
    level: Array  # a block's clusters: the log probability of the present labels
    posterior: Array  # (columns + 2) x columns: u's variance, its mean less `at`, and room
    sums: Array  # columns x (coefficients + 3 columns + 1), in `slope_loop._absorb`
    local: Array  # `Params.group` x (coefficients + its width + 1 + columns), likewise
    lever: Array  # the joint system's parameters x columns


class Block(NamedTuple):
    cluster: int
    m: int
    row: int


@helper
def rows_of(data: Data, block: Block, i: int) -> tuple[int, int]:
    bounds = plain(data.bounds)
    return bounds[block.cluster + i] - block.row, bounds[block.cluster + i + 1] - block.row


@helper
def _noise(state: Lanes) -> Lanes:
    state[0] = advance(state[0])
    return UNIFORM_WIDTH * (uniform(state[0]) - 0.5)


@helper
def dot(loading: Lanes, j: int, u: Lanes) -> Lanes:
    value = 0.0
    for a in range(len(u)):
        value += loading[a, j] * u[a]
    return value


@helper
def _shift(work: Work, slopes: SlopesWork, u: Lanes, first: int, last: int) -> None:
    base, scale = lanes(slopes.base), lanes(work.scratch)[3]
    for j in range(first, last):
        shift = dot(lanes(slopes.loading), j, u)
        for k in range(len(base)):
            lanes(work.eta)[k, j] = base[k, j] + scale[k] * shift


@helper
def select(work: Work, label: Lanes, j: int, out: Lanes) -> None:
    """Row j's parabola under that label; flat if it has none."""
    terms, value, slope, curvature, scale = lanes(work.terms), 0.0, 0.0, 0.0, 0.0
    for k in range(len(terms[0])):
        own = label == k
        value, slope = where(own, terms[LOGH, k, j], value), where(own, terms[SLOPE, k, j], slope)
        curvature = where(own, terms[CURVATURE, k, j], curvature)
        scale = where(own, lanes(work.scratch)[3, k], scale)
    out[LOGH, j], out[SLOPE, j], out[CURVATURE, j], out[_SCALE, j] = value, slope, curvature, scale


@helper
def condition(slopes: SlopesWork, rows: Lanes, first: int, last: int, at: Lanes) -> Lanes:
    """Fill in `posterior` from these parabolas, and return the log of their integral over u."""
    out, loading, q, value = lanes(slopes.posterior), lanes(slopes.loading), len(at), 0.0
    for j in range(first, last):
        value += rows[LOGH, j]
    for a in range(q):
        pull = -1.0 * at[a]
        for j in range(first, last):
            pull += rows[SLOPE, j] * rows[_SCALE, j] * loading[a, j]
        out[q + 1, a] = pull
        for b in range(a + 1):
            total = 1.0 if a == b else 0.0
            for j in range(first, last):
                sharpness = rows[CURVATURE, j] * rows[_SCALE, j] * rows[_SCALE, j]
                total += sharpness * loading[a, j] * loading[b, j]
            out[a, b] = out[b, a] = total
    for p in range(q):  # Gauss and Jordan's inverse
        pivot = 1.0 / maximum(out[p, p], 1.0)
        value += 0.5 * log(pivot)
        out[p, p] = 1.0
        for b in range(q):
            out[p, b] *= pivot
        for a in range(q):
            if a != p:
                times, out[a, p] = out[a, p], 0.0
                for b in range(q):
                    out[a, b] -= times * out[p, b]
    for a in range(q):
        out[q, a] = dot(out, a, out[q + 1])
        value += 0.5 * (out[q, a] * out[q + 1, a] - at[a] * at[a])
    return value


@helper
def count_labels(
    work: Work, slopes: SlopesWork, labels: Lanes, shift: int, first: int, last: int, i: int
) -> Lanes:
    """Fill in cluster i's alpha, or pi, and its counts. Returns the labels' log prior."""
    alpha, counts, log_pi = lanes(work.scratch)[0], lanes(work.scratch)[1], lanes(work.scratch)[2]
    value = 0.0
    if slopes.is_dirichlet:
        alpha_of(lanes(work.log_alpha), i, alpha)
    else:
        log_shares(lanes(work.log_alpha), i, log_pi, alpha)
    for k in range(len(counts)):
        count = 0.0 * alpha[k]
        for j in range(first, last):
            count += labels[shift + j] == k
        counts[k] = count * (1.0 / (last - first) if slopes.shares_label else 1.0)
        if slopes.is_dirichlet:
            value += where(count > 0.5, log_rising(alpha[k], count), 0.0)
        else:
            value += counts[k] * log_pi[k]
    return value


def begin(data: Data, work: Work, slopes: SlopesWork, block: Block, fresh: bool) -> None:
    """Add the last posterior means to the linear predictors, which the M-step has moved."""
    theta, factor, entries = lanes(work.theta), lanes(slopes.factor), plain(slopes.entries)
    at, groups = lanes(slopes.at)[0], len(lanes(work.system)[0]) - 1 + data.n_shapes
    for e in range(len(entries[0])):
        factor[entries[0, e], entries[1, e]] = theta[0, groups + e]
    scales(theta, groups + len(entries[0]), lanes(work.scratch)[3])
    for i in range(block.m):
        first, last = rows_of(data, block, i)
        for j in range(first, last):
            for k in range(len(theta)):
                lanes(slopes.base)[k, j] = lanes(work.eta)[k, j]
            for b in range(len(factor)):
                value = 0.0
                for a in range(b, len(factor)):
                    value += factor[a, b] * plain(slopes.z)[a, block.row + j]
                lanes(slopes.loading)[b, j] = value
            if fresh:
                lanes(work.labels)[block.row + j] = (
                    len(theta) - 1.0 if slopes.shares_label else -1.0
                )
        for a in range(len(factor)):
            at[i, a] = 0.0 if fresh else lanes(slopes.u)[block.cluster + i, a]
        _shift(work, slopes, at[i], first, last)


def sweep(data: Data, work: Work, slopes: SlopesWork, block: Block, fresh: bool) -> None:
    """Draw each row's label given the others'. A row changes u's posterior by rank one."""
    terms, labels, state = lanes(work.terms), lanes(work.labels), lanes(work.state)
    alpha, counts, odds, scale = (
        lanes(work.scratch)[0],
        lanes(work.scratch)[1],
        lanes(work.scratch)[2],
        lanes(work.scratch)[3],
    )
    rows, out, loading = lanes(slopes.parabolas)[0], lanes(slopes.posterior), lanes(slopes.loading)
    q = len(loading)
    for i in range(block.m):
        first, last = rows_of(data, block, i)
        for j in range(first, last):
            select(work, labels[block.row + j], j, rows)
        for turn in range(1 if slopes.shares_label else 2):
            for j in range(first, last if turn else first):
                for a in range(q):
                    out[q + 1, a] = dot(loading, j, out[a])
                spread, shift = dot(loading, j, out[q + 1]), dot(loading, j, out[q])
                pull = rows[SLOPE, j] * rows[_SCALE, j]
                sharpness = rows[CURVATURE, j] * rows[_SCALE, j] * rows[_SCALE, j]
                doubt = maximum(spread, 0.0) / maximum(1.0 - sharpness * spread, 1e-4)
                centre = shift - doubt * (pull - sharpness * shift)  # those two, without this row
                for k in range(len(odds)):
                    mean, variance = scale[k] * centre, scale[k] * scale[k] * doubt
                    slope = terms[SLOPE, k, j] - terms[CURVATURE, k, j] * mean
                    share = 1.0 / (1.0 + terms[CURVATURE, k, j] * variance)
                    counts[k] -= labels[block.row + j] == k
                    prior = alpha[k] + (counts[k] + SEATING * fresh) * int(slopes.is_dirichlet)
                    gain = mean * (terms[SLOPE, k, j] + slope) + slope * slope * variance * share
                    odds[k] = terms[LOGH, k, j] + 0.5 * (gain + log(prior * prior * share + 1e-36))
                softmax(odds)
                for k in range(1, len(odds)):
                    odds[k] += odds[k - 1]
                state[0] = advance(state[0])
                label = labels[block.row + j] = draw_label(odds, uniform(state[0]))
                for k in range(len(odds)):
                    counts[k] += label == k
                select(work, label, j, rows)
                sharper = rows[CURVATURE, j] * rows[_SCALE, j] * rows[_SCALE, j] - sharpness
                share = 1.0 / maximum(1.0 + sharper * spread, 1e-4)
                move = share * (rows[SLOPE, j] * rows[_SCALE, j] - pull - sharper * shift)
                for a in range(q):
                    out[q, a] += move * out[q + 1, a]
                    for b in range(q):
                        out[a, b] -= share * sharper * out[q + 1, a] * out[q + 1, b]
            value = condition(slopes, rows, first, last, lanes(slopes.at)[0, i])
            lanes(slopes.level)[i] = value + count_labels(
                work, slopes, labels, block.row, first, last, i
            )


def propose(data: Data, work: Work, slopes: SlopesWork, block: Block, turn: int) -> None:
    """Swap one row's component with another, and move u so that the rows fit as they did."""
    labels, base, scale = lanes(work.labels), lanes(slopes.base), lanes(work.scratch)[3]
    present, rows = lanes(slopes.parabolas)[0], lanes(slopes.parabolas)[1]
    at, k_max = lanes(slopes.at), len(base)
    for i in range(block.m):
        first, last = rows_of(data, block, i)
        one = labels[block.row + first + turn // (k_max - 1) % (last - first)]
        other = one + (1 + turn % (k_max - 1))
        other -= k_max * (other > k_max - 0.5)
        for j in range(first, last):
            old, shift = labels[block.row + j], dot(lanes(slopes.loading), j, at[0, i])
            new = lanes(slopes.proposed)[j] = where(
                old == one, other, where(old == other, one, old)
            )
            gap, multiplier = 0.0, 0.0
            for k in range(k_max):
                gap += ((old == k) - (new == k)) * (base[k, j] + scale[k] * shift)
                multiplier += (new == k) * scale[k]
            rows[CURVATURE, j], rows[_SCALE, j] = present[CURVATURE, j], multiplier
            rows[SLOPE, j] = present[SLOPE, j] + present[CURVATURE, j] * gap
        condition(slopes, rows, first, last, at[0, i])
        for a in range(len(at[0, i])):
            at[1, i, a] = at[0, i, a] + lanes(slopes.posterior)[len(at[0, i]), a]
        _shift(work, slopes, at[1, i], first, last)


def judge(data: Data, work: Work, slopes: SlopesWork, block: Block) -> None:
    """Take each swap with its probability against the present labels."""
    labels, proposed, state = lanes(work.labels), lanes(slopes.proposed), lanes(work.state)
    rows, at, level = lanes(slopes.parabolas), lanes(slopes.at), lanes(slopes.level)
    for i in range(block.m):
        first, last = rows_of(data, block, i)
        for j in range(first, last):
            select(work, proposed[j], j, rows[1])
        value = condition(slopes, rows[1], first, last, at[1, i])
        value += count_labels(work, slopes, proposed, 0, first, last, i)
        state[0] = advance(state[0])
        takes = uniform(state[0]) * (1.0 + exp(level[i] - value)) < 1.0 - 1e-6
        takes *= value > level[i] - 20.0
        level[i] = where(takes, value, level[i])
        for a in range(len(at[0, i])):
            at[0, i, a] = where(takes, at[1, i, a], at[0, i, a])
        for j in range(first, last):
            labels[block.row + j] = where(takes, proposed[j], labels[block.row + j])
            for term in range(_SCALE + 1):
                rows[0, term, j] = where(takes, rows[1, term, j], rows[0, term, j])


def draw(data: Data, work: Work, slopes: SlopesWork, block: Block, noise: float) -> None:
    """Move u to its posterior mean, plus so many times a draw about that."""
    rows, out, at = lanes(slopes.parabolas)[0], lanes(slopes.posterior), lanes(slopes.at)
    state, q = lanes(work.state), len(lanes(slopes.factor))
    for i in range(block.m):
        first, last = rows_of(data, block, i)
        # Noise in each slope and in the prior's centre has the posterior's variance in the mean.
        for j in range(first, last):
            rows[SLOPE, j] += noise * sqrt(rows[CURVATURE, j]) * _noise(state)
        for a in range(q):
            at[1, i, a] = at[0, i, a] + noise * _noise(state)
        condition(slopes, rows, first, last, at[1, i])
        longest = 1.0
        for j in range(first, last):
            change = rows[_SCALE, j] * dot(lanes(slopes.loading), j, out[q]) / (2 * data.max_step)
            longest = maximum(longest, maximum(change, -change))
        for a in range(q):
            at[0, i, a] += out[q, a] / longest
        _shift(work, slopes, at[0, i], first, last)
