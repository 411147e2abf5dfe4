"""The search's scan of each cluster's random intercept, for sixteen starts at once.

From near one mode it walks an even lattice of b to the right and then to the left, skipping the
stretches that are too low to hold a peak. The values then serve to draw b, which lets a cluster
pass between modes, or to rank the start. `loop.run` evaluates each node in between.
"""

import math
from typing import NamedTuple

from lmmformula._arrays import Array
from lmmformula.estimation.search.densities import CURVATURE, LOGH, SLOPE
from lmmformula.estimation.search.lanes import (
    Lanes,
    advance,
    anywhere,
    exp,
    helper,
    lanes,
    log,
    maximum,
    minimum,
    plain,
    sqrt,
    uniform,
    where,
)
from lmmformula.estimation.search.loop import Data, Work
from lmmformula.estimation.search.sweeps import log_shares, softmax

_NOTHING = -1e30
_PEAK = (2 * math.pi) ** -0.5  # of the normal density
_ROUNDER = 1.5 * 2**23  # adding it, and taking it off, rounds a single to a whole number
_GOLDEN = 0.618034  # the fractional parts of its multiples are evenly spread

_RELATIVE_SPACING, _DEPTH, _PATIENCE, _GROWTH, MOST_NODES = range(5)  # in `EffectsWork.scan`

# The rows of `EffectsWork.walk`.
B = 0  # the present node
_SPACING, _ORIGIN = 1, 2  # of the lattice
_WAY = 3  # 1 to the right, -1 to the left, and 0 when the scan is over
_BEST = 4  # the highest log integrand so far
_TAKEN, _STRETCH = 5, 6  # the nodes on this side, and the spacings in the present step
_TOTAL, _ROOTS = 7, 8  # the sums of the nodes' weights, and of the odds by which one is chosen
_CHOSEN, _QUICK = 9, 10  # the chosen node's odds, and its quick log integrand
_RATIO, _WEIGHT = 11, 12  # over the chosen nodes: the sum of odds x exact / quick, and of odds
WALK_ROWS = 13


class EffectsWork(NamedTuple):
    """What a random intercept adds to `Work`. The first few hold no lanes."""

    is_discrete: bool
    keeps_labels: bool  # the sweep leaves its labels in `Work.labels`
    shares_label: bool
    places: Array  # components x (columns + 1): in the joint system, the multiplier last
    every: int  # iterations from one scan to the next
    exact_nodes: int  # at which the ranking corrects the quick estimate
    scans: Array  # the fields of a `settings.Scan`: for a draw, then for the ranking
    scan: Array  # the one of them that is under way
    going: Array  # one number: whether any lane has more to do
    base: Array  # components x a block's rows: the linear predictors without the intercept
    walk: Array  # `WALK_ROWS` x a block's clusters
    value: Array  # a block's clusters: the log-likelihood at their b
    nodes: Array  # (b, log integrand, width) x a block's clusters x nodes
    sums: Array  # clusters x components x (columns + 2): see `loop.absorb`
    lever: Array  # the joint system's parameters
    joint: Array  # (those + 1) x those: their information, then their score


@helper
def scales(theta: Lanes, column: int, out: Lanes) -> None:
    for k in range(len(theta)):
        out[k] = exp(theta[k, column])


@helper
def add_intercept(base: Lanes, scale: Lanes, b: Lanes, first: int, last: int, eta: Lanes) -> None:
    for k in range(len(base)):
        for j in range(first, last):
            eta[k, j] = base[k, j] + scale[k] * b


@helper
def _nearest_whole(x: Lanes) -> Lanes:
    return (x + _ROUNDER) - _ROUNDER


def seek(
    data: Data, work: Work, effects: EffectsWork, cluster: int, m: int, row: int, is_last: bool
) -> None:
    """A step of EM towards a mode. After the last, b is moved to its cluster's lattice."""
    terms, walk, bounds = lanes(work.terms), lanes(effects.walk), plain(data.bounds)
    scratch, theta = lanes(work.scratch), lanes(work.theta)
    log_pi, resp, scale = scratch[0], scratch[1], scratch[3]
    scales(theta, len(plain(effects.places)[0]) - 1 + data.n_shapes, scale)
    for i in range(m):
        first, last = bounds[cluster + i] - row, bounds[cluster + i + 1] - row
        log_shares(lanes(work.log_alpha), i, log_pi, resp)
        slope, precision, most, widest = -1.0 * walk[B, i], 1.0, 0.0, 0.0
        for j in range(first, last):
            for k in range(len(theta)):
                resp[k] = terms[LOGH, k, j] + log_pi[k]
            softmax(resp)
            sharpest = 0.0
            for k in range(len(theta)):
                sharpness = scale[k] * scale[k] * terms[CURVATURE, k, j]
                slope += resp[k] * scale[k] * terms[SLOPE, k, j]
                precision += resp[k] * sharpness
                sharpest, widest = maximum(sharpest, sharpness), maximum(widest, scale[k])
            most += sharpest
        reach = data.max_step / widest
        b = walk[B, i] + minimum(maximum(slope / precision, -1.0 * reach), reach)
        if is_last:
            # A count's curvature is that of its own size, in whichever component it lies.
            spacing = 1.0 / sqrt(1.0 + (1.5 * precision if effects.is_discrete else 1.0 + most))
            spacing *= plain(effects.scan)[_RELATIVE_SPACING]
            # Offsets that differ between clusters give the lattices' errors either sign.
            offset = (cluster + i) * _GOLDEN % 1.0
            b = (_nearest_whole(b / spacing - offset) + offset) * spacing
            walk[_SPACING, i], walk[_ORIGIN, i] = spacing, b
            walk[_WAY, i], walk[_BEST, i] = 1.0, _NOTHING
            walk[_TAKEN, i], walk[_STRETCH, i] = 0.0, 1.0
        walk[B, i] = b
        add_intercept(lanes(effects.base), scale, b, first, last, lanes(work.eta))


def stride(
    data: Data, work: Work, effects: EffectsWork, cluster: int, m: int, row: int, node: int
) -> None:
    """Record this node, and go to the next."""
    terms, walk, nodes = lanes(work.terms), lanes(effects.walk), lanes(effects.nodes)
    scale, bounds, going = lanes(work.scratch)[3], plain(data.bounds), plain(effects.going)
    scales(lanes(work.theta), len(plain(effects.places)[0]) - 1 + data.n_shapes, scale)
    scan, going[0] = plain(effects.scan), 0.0
    for i in range(m):
        first, last = bounds[cluster + i] - row, bounds[cluster + i + 1] - row
        b, way, spacing = walk[B, i], walk[_WAY, i], walk[_SPACING, i]
        value = lanes(effects.value)[i] - 0.5 * b * b
        value = where(way * way * (value > _NOTHING), value, _NOTHING)
        nodes[0, i, node], nodes[1, i, node], nodes[2, i, node] = b, value, walk[_STRETCH, i]
        walk[_BEST, i] = maximum(walk[_BEST, i], value)
        below = walk[_BEST, i] - scan[_DEPTH] - value
        rising = -1.0 * way * b  # the most that the log integrand can rise, going this way
        for j in range(first, last):
            steepest = _NOTHING
            for k in range(len(scale)):
                steepest = maximum(way * scale[k] * terms[SLOPE, k, j], steepest)
            rising += steepest
        is_past = (below > 0.0) * (1.0 - (rising > 0.0) * (b * b < 64.0))
        taken = walk[_TAKEN, i] = where(is_past, 0.0, walk[_TAKEN, i] + 1.0)
        stretch = walk[_STRETCH, i] = where(
            taken > scan[_PATIENCE], scan[_GROWTH] * walk[_STRETCH, i], 1.0
        )
        # No peak falls off faster than the narrowest, so none that matters lies within this.
        skip = _nearest_whole(
            sqrt(2.0 * minimum(maximum(below, 0.0), 1e8)) / scan[_RELATIVE_SPACING] - 0.5
        )
        onward = b + way * spacing * maximum(skip, stretch)
        walk[B, i] = b = where(is_past + (way == 0.0), walk[_ORIGIN, i] - spacing, onward)
        walk[_WAY, i] = way = where(is_past, -1.0 * (way > 0.0), way)
        if anywhere(way):
            going[0] = 1.0
        add_intercept(lanes(effects.base), scale, b, first, last, lanes(work.eta))


def choose(
    data: Data,
    work: Work,
    effects: EffectsWork,
    cluster: int,
    m: int,
    row: int,
    count: int,
    turn: int,
) -> None:
    """With `turn` -1, draw b from the `count` nodes. From 0 on, take one for an exact value.

    Those are spread evenly over the square roots of the weights, which gives a light mode its
    chance. From 1 on, `effects.value` is the exact value at the last one. The log-likelihood is the
    quick sum over all the nodes, scaled by how the exact values compare.
    """
    walk, nodes, bounds = lanes(effects.walk), lanes(effects.nodes), plain(data.bounds)
    scale, state = lanes(work.scratch)[3], lanes(work.state)
    scales(lanes(work.theta), len(plain(effects.places)[0]) - 1 + data.n_shapes, scale)
    for i in range(m):
        values, weights, b = nodes[1, i], nodes[2, i], walk[B, i]
        if turn <= 0:
            total = roots = 0.0 * b
            for q in range(count):
                weight = weights[q] * exp(values[q] - walk[_BEST, i])
                weights[q] = weight if turn else sqrt(weight)
                total, roots = total + weight, roots + weights[q]
            walk[_TOTAL, i], walk[_ROOTS, i] = total, roots
            walk[_RATIO, i], walk[_WEIGHT, i] = 0.0, 0.0
        else:
            ratio = exp(lanes(effects.value)[i] - 0.5 * b * b - walk[_QUICK, i])
            walk[_RATIO, i] += walk[_CHOSEN, i] * ratio
            walk[_WEIGHT, i] += walk[_CHOSEN, i]
            scaled = walk[_TOTAL, i] * walk[_RATIO, i] / walk[_WEIGHT, i]
            lanes(work.loglike)[cluster + i] = walk[_BEST, i] + log(
                _PEAK * walk[_SPACING, i] * scaled
            )
        state[0] = advance(state[0])
        target = uniform(state[0]) * walk[_ROOTS, i]
        if turn >= 0:
            target = (turn + 0.5) / effects.exact_nodes * walk[_ROOTS, i]
        chosen = quick = b
        for q in range(count):
            is_reached = target > -1e-30
            b, quick = where(is_reached, nodes[0, i, q], b), where(is_reached, values[q], quick)
            chosen, target = where(is_reached, weights[q], chosen), target - weights[q]
        walk[B, i], walk[_CHOSEN, i], walk[_QUICK, i] = b, chosen, quick
        first, last = bounds[cluster + i] - row, bounds[cluster + i + 1] - row
        add_intercept(lanes(effects.base), scale, b, first, last, lanes(work.eta))
