"""The E-steps of MCEM, for sixteen starts at a time. Each takes, for a block of whole clusters,

    logh        components x rows
    log_alpha   components x clusters
    bounds      each cluster's first row in the block, then the number of rows
    labels      rows: the component that each was last given, or -1; updated
    state       of the random streams; updated
    resp        out: components x rows
    moments     out: (slope, curvature) x (components + 1) x clusters, for the M-step in log alpha.
                The last place is for a change that all components share
    scratch     room for 4 x components

All but `bounds` hold lanes.
"""

from lmmformula._arrays import Array
from lmmformula.estimation.search.lanes import (
    Lanes,
    advance,
    exp,
    helper,
    lanes,
    log,
    log1p,
    maximum,
    minimum,
    plain,
    uniform,
    where,
)

# Added to alpha when rows are first seated. Without it a large cluster may begin without one of its
# components, and the M-step then loses that component before the sweeps can bring it in.
SEATING = 0.3
LOG_ALPHA_RANGE = 12.0  # beyond it a total is as good as at its limit, in single precision


@helper
def softmax(values: Lanes) -> Lanes:
    """Turn logs into shares, in place, and return the log of their total."""
    top = values[0]
    for k in range(1, len(values)):
        top = maximum(values[k], top)
    total = 0.0
    for k in range(len(values)):
        values[k] = exp(values[k] - top)
        total += values[k]
    inverse = 1.0 / total
    for k in range(len(values)):
        values[k] *= inverse
    return top + log(total)


@helper
def alpha_of(log_alpha: Lanes, i: int, alpha: Lanes) -> Lanes:
    """Fill `alpha` for cluster i, and return its total."""
    for k in range(len(alpha)):
        alpha[k] = log_alpha[k, i]
    total = exp(minimum(maximum(softmax(alpha), -LOG_ALPHA_RANGE), LOG_ALPHA_RANGE))
    for k in range(len(alpha)):
        alpha[k] *= total
    return total


@helper
def relative(logh: Lanes, j: int, h: Lanes) -> Lanes:
    """Fill row j of `h` with the densities over their largest, and return the log of that."""
    top = logh[0, j]
    for k in range(1, len(logh)):
        top = maximum(logh[k, j], top)
    for k in range(len(logh)):
        h[k, j] = exp(logh[k, j] - top)
    return top


@helper
def draw_label(running: Lanes, u: Lanes) -> Lanes:
    """A component, given the running totals of the odds."""
    target, label = u * running[len(running) - 1], 0.0
    for k in range(len(running) - 1):
        label += running[k] < target
    return label


@helper
def _tables(alpha: Lanes, count: Lanes) -> Lanes:
    """sum_{t < count} alpha / (alpha + t): the expected number of draws from the prior."""
    low, high = alpha + 1.5, alpha + maximum(count, 2.0) - 0.5
    rest = log1p(maximum(count - 2.0, 0.0) / low) + (1.0 / (high * high) - 1.0 / (low * low)) / 24
    return (count > 0.5) + alpha * ((count > 1.5) / (alpha + 1.0) + rest)


@helper
def log_rising(alpha: Lanes, count: Lanes) -> Lanes:
    """log of alpha (alpha + 1) ... (alpha + count - 1), by Stirling's series."""
    low, high = alpha + 1.0, alpha + count
    main = (high - 0.5) * log1p((count - 1.0) / low) + (count - 1.0) * (log(low) - 1.0)
    return log(alpha) + main + (1.0 / high - 1.0 / low) / 12


@helper
def count_moments(alpha: Lanes, total: Lanes, counts: Lanes, n: int, i: int, out: Lanes) -> None:
    """Cluster i's `moments`, from the Dirichlet-multinomial likelihood of its counts.

    Each component takes the step of Minka's fixed point, and all of them the rest of Newton's step
    in the total.
    """
    expected, variance, shared = 0.0, 0.0, 0.0
    for j in range(n):
        fresh = total / (total + j)
        expected += fresh
        variance += fresh * (1.0 - fresh)
    for k in range(len(alpha)):
        out[1, k, i] = alpha[k] * (expected / total)
        out[0, k, i] = _tables(alpha[k], counts[k]) - out[1, k, i]
        shared += out[0, k, i]
    out[0, len(alpha), i] = shared
    out[1, len(alpha), i] = expected * variance / (expected - variance)


@helper
def _move_block(
    logh: Lanes, labels: Lanes, first: int, last: int, old: Lanes, u: Lanes, scratch: Lanes
) -> Lanes:
    """A new label for all the rows labelled `old`, among the components not in use.

    Where alpha is small, a cluster cannot pass between components one row at a time. This also
    fills in the counts, as they are after the move.
    """
    alpha, counts, odds, moved = scratch[0], scratch[1], scratch[2], 0.0
    for k in range(len(logh)):
        count, total = 0.0, 0.0
        for j in range(first, last):
            count += labels[j] == k
            total += where(labels[j] == old, logh[k, j], 0.0)
        counts[k], odds[k] = count, total
        moved += count * (old == k)
    for k in range(len(logh)):
        is_free = (counts[k] < 0.5) + (old == k)
        odds[k] = where(is_free, odds[k] + log_rising(alpha[k], moved), -3e38)
    softmax(odds)
    for k in range(1, len(logh)):
        odds[k] += odds[k - 1]
    new = draw_label(odds, u)
    for k in range(len(logh)):
        counts[k] += moved * ((new == k) - (old == k))
    return new


def dirichlet(
    logh_: Array,
    log_alpha: Array,
    bounds_: Array,
    labels_: Array,
    state: Array,
    resp_: Array,
    moments_: Array,
    scratch: Array,
) -> None:
    """One Gibbs sweep of the labels: the paper's equation (6), with the weights integrated out."""
    logh, labels, resp, moments = lanes(logh_), lanes(labels_), lanes(resp_), lanes(moments_)
    alpha, counts, odds = lanes(scratch)[0], lanes(scratch)[1], lanes(scratch)[2]
    random, k_max, bounds = lanes(state)[0], len(logh), plain(bounds_)
    for i in range(len(bounds) - 1):
        first, last = bounds[i], bounds[i + 1]
        total = alpha_of(lanes(log_alpha), i, alpha)
        for j in range(first, last):
            relative(logh, j, resp)
        if plain(labels_)[first, 0] < 0:  # the first sweep seats the rows one by one
            for k in range(k_max):
                counts[k] = SEATING
            for j in range(first, last):
                running, random = 0.0, advance(random)
                for k in range(k_max):
                    running += resp[k, j] * (alpha[k] + counts[k])
                    odds[k] = running
                labels[j] = draw_label(odds, uniform(random))
                for k in range(k_max):
                    counts[k] += labels[j] == k

        random = advance(random)
        odds[0] = uniform(random)  # its first lane picks the row whose block is moved
        old = labels[first + int(plain(scratch)[2, 0, 0] * (last - first))]
        random = advance(random)
        new = _move_block(logh, labels, first, last, old, uniform(random), lanes(scratch))

        seated = 0.0 * total - 1.0  # no row yet, in any lane
        for j in range(first, last):
            leaving, running = where(labels[j] == old, new, labels[j]), 0.0
            for k in range(k_max):
                counts[k] += (seated == k) - (leaving == k)
                running += resp[k, j] * (alpha[k] + counts[k])
                odds[k] = running
            random = advance(random)
            target, scale, below, seated = uniform(random) * running, 1.0 / running, 0.0, 0.0
            for k in range(k_max):
                seated += odds[k] < target
                resp[k, j], below = (odds[k] - below) * scale, odds[k]
            labels[j] = seated
        for k in range(k_max):
            counts[k] += seated == k
        count_moments(alpha, total, counts, last - first, i, moments)
    lanes(state)[0] = random


@helper
def log_shares(log_alpha: Lanes, i: int, log_pi: Lanes, pi: Lanes) -> None:
    """Fill in cluster i's mean weights and their logs."""
    for k in range(len(pi)):
        pi[k] = log_alpha[k, i]
    level = softmax(pi)
    for k in range(len(pi)):
        log_pi[k] = log_alpha[k, i] - level


def independent(
    logh_: Array,
    log_alpha: Array,
    bounds_: Array,
    labels: Array,
    state: Array,
    resp_: Array,
    moments_: Array,
    scratch: Array,
) -> None:
    """In closed form: each row has a label of its own."""
    logh, resp, moments = lanes(logh_), lanes(resp_), lanes(moments_)
    log_pi, pi, joint = lanes(scratch)[0], lanes(scratch)[1], lanes(scratch)[2]
    bounds = plain(bounds_)
    for i in range(len(bounds) - 1):
        log_shares(lanes(log_alpha), i, log_pi, pi)
        for k in range(len(logh)):
            moments[1, k, i] = pi[k] * (bounds[i + 1] - bounds[i])
            moments[0, k, i] = -moments[1, k, i]
        for j in range(bounds[i], bounds[i + 1]):
            for k in range(len(logh)):
                joint[k] = logh[k, j] + log_pi[k]
            softmax(joint)
            for k in range(len(logh)):
                resp[k, j] = joint[k]
                moments[0, k, i] += joint[k]


def grouped(
    logh_: Array,
    log_alpha: Array,
    bounds_: Array,
    labels: Array,
    state: Array,
    resp_: Array,
    moments_: Array,
    scratch: Array,
) -> None:
    """In closed form: each cluster has one label."""
    logh, resp, moments = lanes(logh_), lanes(resp_), lanes(moments_)
    joint, pi = lanes(scratch)[0], lanes(scratch)[1]
    bounds = plain(bounds_)
    for i in range(len(bounds) - 1):
        log_shares(lanes(log_alpha), i, joint, pi)
        for j in range(bounds[i], bounds[i + 1]):
            for k in range(len(logh)):
                joint[k] += logh[k, j]
        softmax(joint)
        for k in range(len(logh)):
            moments[0, k, i] = joint[k] - pi[k]
            moments[1, k, i] = pi[k]
            for j in range(bounds[i], bounds[i + 1]):
                resp[k, j] = joint[k]


BY_MIXING = {"dirichlet": dirichlet, "independent": independent, "grouped": grouped}
