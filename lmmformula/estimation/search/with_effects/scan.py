"""The search's scan of each cluster's random intercept, for sixteen starts at once.

From near one mode it walks an even lattice of b to the right and then to the left, skipping the
stretches that are too low to hold a peak. The values then serve to draw b, which lets a cluster
pass between modes, or to rank the start. `intercept_loop` evaluates each node in between.
"""

import math
from dataclasses import dataclass

from lmmformula._arrays import Array
from lmmformula.estimation.search.lanes import (
    LaneArray,
    Lanes,
    Record,
    advance,
    anywhere,
    exp,
    helper,
    log,
    maximum,
    minimum,
    sqrt,
    uniform,
    where,
)
from lmmformula.estimation.search.sweeps import log_shares, softmax
from lmmformula.estimation.search.with_effects.joint import Joint
from lmmformula.estimation.search.workspace import CURVATURE, LOGH, SCORE, Chunk, Data, Work

_NOTHING = -1e30
_PEAK = (2 * math.pi) ** -0.5  # of the normal density
_ROUNDER = 1.5 * 2**23  # adding it, and taking it off, rounds a single to a whole number
_GOLDEN = 0.618034  # the fractional parts of its multiples are evenly spread

_RELATIVE_SPACING, _DEPTH, _PATIENCE, _GROWTH, MOST_NODES = range(5)  # in `InterceptWork.scan`

# The rows of `InterceptWork.walk`.
B = 0  # the present node
_SPACING, _ORIGIN = 1, 2  # of the lattice
_WAY = 3  # 1 to the right, -1 to the left, and 0 when the scan is over
_BEST = 4  # the highest log integrand so far
_TAKEN, _STRETCH = 5, 6  # the nodes on this side, and the spacings in the present step
_TOTAL, _ROOTS = 7, 8  # the sums of the nodes' weights, and of the odds by which one is chosen
_CHOSEN, _QUICK = 9, 10  # the chosen node's odds, and its quick log integrand
_RATIO, _WEIGHT = 11, 12  # over the chosen nodes: the sum of odds x exact / quick, and of odds
WALK_ROWS = 13


@dataclass(frozen=True, kw_only=True, eq=False)
class InterceptWork(Record):
    """What a random intercept adds to `Work`: the settings of its scan, and room for it."""

    is_discrete: bool
    keeps_labels: bool  # the sweep leaves its labels in `Work.labels`
    shares_label: bool
    every: int  # iterations from one scan to the next
    exact_nodes: int  # at which the ranking corrects the quick estimate
    scans: Array  # the fields of a `settings.Scan`: for a draw, then for the ranking
    scan: Array  # the one of them that is under way
    going: Array  # one place: whether any lane has more to do
    joint: Joint
    base: LaneArray  # components x a chunk's rows: the linear predictors without the intercept
    walk: LaneArray  # `WALK_ROWS` x a chunk's clusters
    nodes: LaneArray  # (b, log integrand, width) x a chunk's clusters x nodes
    # Clusters x components x (columns + 2), summed over the rows with that label: the curvature
    # times each column, the curvature alone, and the score that they would have at b = 0.
    sums: LaneArray
    cross: LaneArray  # the joint system's parameters: their cross-information with one cluster's b


@helper
def move_to(work: Work, effects: InterceptWork, chunk: Chunk, i: int, b: Lanes) -> None:
    """Make b the intercept of the chunk's cluster i, and put it into that cluster's `work.eta`."""
    base = effects.base
    scale = effects.joint.scale
    eta = work.eta
    effects.walk[B, i] = b
    for k in range(len(base)):
        for j in range(chunk.bounds[i], chunk.bounds[i + 1]):
            eta[k, j] = base[k, j] + scale[k] * b


@helper
def _nearest_whole(x: Lanes) -> Lanes:
    """Return x rounded to the nearest whole number, in each lane."""
    return (x + _ROUNDER) - _ROUNDER


def seek(data: Data, work: Work, effects: InterceptWork, chunk: Chunk, is_last: bool) -> None:
    """Move each cluster's intercept b by one EM step towards a mode of its posterior.

    If the step `is_last`, this also chooses the spacing of the cluster's lattice, moves b to the
    nearest node, and readies the walk that `stride` makes from there.
    """
    terms = work.terms
    walk = effects.walk
    scale = effects.joint.scale
    log_pi = work.scratch[0]
    resp = work.scratch[1]
    for i in range(chunk.n_clusters):
        log_shares(work.log_alpha, i, log_pi, resp)
        score = -1.0 * walk[B, i]
        precision = 1.0
        most = 0.0  # the rows' information if each lay in its sharpest component
        widest = 0.0
        for j in range(chunk.bounds[i], chunk.bounds[i + 1]):
            for k in range(len(scale)):
                resp[k] = terms[LOGH, k, j] + log_pi[k]
            softmax(resp)
            sharpest = 0.0
            for k in range(len(scale)):
                information = scale[k] * scale[k] * terms[CURVATURE, k, j]
                score += resp[k] * scale[k] * terms[SCORE, k, j]
                precision += resp[k] * information
                sharpest = maximum(sharpest, information)
                widest = maximum(widest, scale[k])
            most += sharpest
        reach = data.max_step / widest
        b = walk[B, i] + minimum(maximum(score / precision, -1.0 * reach), reach)
        if is_last:
            # A count's curvature is that of its own size, in whichever component it lies.
            spacing = 1.0 / sqrt(1.0 + (1.5 * precision if effects.is_discrete else 1.0 + most))
            spacing *= effects.scan[_RELATIVE_SPACING]
            # Offsets that differ between clusters give the lattices' errors either sign.
            offset = (chunk.cluster + i) * _GOLDEN % 1.0
            b = (_nearest_whole(b / spacing - offset) + offset) * spacing
            walk[_SPACING, i] = spacing
            walk[_ORIGIN, i] = b
            walk[_WAY, i] = 1.0
            walk[_BEST, i] = _NOTHING
            walk[_TAKEN, i] = 0.0
            walk[_STRETCH, i] = 1.0
        move_to(work, effects, chunk, i, b)


def stride(work: Work, effects: InterceptWork, chunk: Chunk, node: int) -> None:
    """Record each cluster's present intercept as its node number `node`, and move to the next.

    The node's log integrand is the cluster's `work.loglike` less b^2 / 2. The walk goes right
    until no high peak can lie further, and then left. `effects.going` says if any has not ended.
    """
    walk = effects.walk
    nodes = effects.nodes
    scan = effects.scan
    scale = effects.joint.scale
    effects.going[0] = False
    for i in range(chunk.n_clusters):
        b = walk[B, i]
        way = walk[_WAY, i]
        spacing = walk[_SPACING, i]
        value = work.loglike[chunk.cluster + i] - 0.5 * b * b
        value = where(way * way * (value > _NOTHING), value, _NOTHING)
        nodes[0, i, node] = b
        nodes[1, i, node] = value
        nodes[2, i, node] = walk[_STRETCH, i]
        walk[_BEST, i] = maximum(walk[_BEST, i], value)
        below = walk[_BEST, i] - scan[_DEPTH] - value
        rising = -1.0 * way * b  # the most that the log integrand can rise, going this way
        for j in range(chunk.bounds[i], chunk.bounds[i + 1]):
            steepest = _NOTHING
            for k in range(len(scale)):
                steepest = maximum(way * scale[k] * work.terms[SCORE, k, j], steepest)
            rising += steepest
        is_past = (below > 0.0) * (1.0 - (rising > 0.0) * (b * b < 64.0))
        taken = where(is_past, 0.0, walk[_TAKEN, i] + 1.0)
        stretch = where(taken > scan[_PATIENCE], scan[_GROWTH] * walk[_STRETCH, i], 1.0)
        walk[_TAKEN, i] = taken
        walk[_STRETCH, i] = stretch
        # No peak falls off faster than the narrowest, so none that matters lies within this.
        skip = _nearest_whole(
            sqrt(2.0 * minimum(maximum(below, 0.0), 1e8)) / scan[_RELATIVE_SPACING] - 0.5
        )
        onward = b + way * spacing * maximum(skip, stretch)
        b = where(is_past + (way == 0.0), walk[_ORIGIN, i] - spacing, onward)
        walk[_WAY, i] = where(is_past, -1.0 * (way > 0.0), way)
        if anywhere(walk[_WAY, i]):
            effects.going[0] = True
        move_to(work, effects, chunk, i, b)


def choose(work: Work, effects: InterceptWork, chunk: Chunk, count: int, turn: int) -> None:
    """Move each cluster's intercept to one of the `count` nodes of its scan.

    With `turn` -1, the node is drawn from the posterior. Turns 0, 1, ... choose nodes at which the
    ranking takes the exact likelihood. They are spread evenly over the square roots of the nodes'
    weights, which gives a light mode its chance. From turn 1 on, `work.loglike` arrives with the
    exact value at the last node chosen, and is replaced by the cluster's log integral: the quick
    sum over all the nodes, scaled by how the exact values so far compare with the quick ones.
    """
    walk = effects.walk
    nodes = effects.nodes
    state = work.state
    for i in range(chunk.n_clusters):
        values = nodes[1, i]
        weights = nodes[2, i]
        b = walk[B, i]
        if turn <= 0:
            total = roots = 0.0 * b
            for q in range(count):
                weight = weights[q] * exp(values[q] - walk[_BEST, i])
                weights[q] = weight if turn else sqrt(weight)
                total += weight
                roots += weights[q]
            walk[_TOTAL, i] = total
            walk[_ROOTS, i] = roots
            walk[_RATIO, i] = walk[_WEIGHT, i] = 0.0
        else:
            ratio = exp(work.loglike[chunk.cluster + i] - 0.5 * b * b - walk[_QUICK, i])
            walk[_RATIO, i] += walk[_CHOSEN, i] * ratio
            walk[_WEIGHT, i] += walk[_CHOSEN, i]
            scaled = walk[_TOTAL, i] * walk[_RATIO, i] / walk[_WEIGHT, i]
            integral = _PEAK * walk[_SPACING, i] * scaled
            work.loglike[chunk.cluster + i] = walk[_BEST, i] + log(integral)
        state[0] = advance(state[0])
        target = uniform(state[0]) * walk[_ROOTS, i]
        if turn >= 0:
            target = (turn + 0.5) / effects.exact_nodes * walk[_ROOTS, i]
        chosen = quick = b
        for q in range(count):
            is_reached = target > -1e-30
            b = where(is_reached, nodes[0, i, q], b)
            quick = where(is_reached, values[q], quick)
            chosen = where(is_reached, weights[q], chosen)
            target -= weights[q]
        walk[_CHOSEN, i] = chosen
        walk[_QUICK, i] = quick
        move_to(work, effects, chunk, i, b)
