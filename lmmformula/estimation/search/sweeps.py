"""The E-steps of MCEM, for sixteen starts at a time.

Each takes a chunk of whole clusters, with their log densities in `Work.terms` and their
`Work.log_alpha`. It fills in `Work.resp` and `Work.moments`.
"""

from lmmformula.estimation.search.lanes import (
    Lanes,
    advance,
    exp,
    first_lane,
    helper,
    log,
    log1p,
    maximum,
    minimum,
    uniform,
    where,
)
from lmmformula.estimation.search.workspace import LOGH, Chunk, Work

# Added to alpha when rows are first seated. Without it a large cluster may begin without one of its
# components, and the M-step then loses that component before the sweeps can bring it in.
SEATING = 0.3
LOG_ALPHA_RANGE = 12.0  # beyond it a total is as good as at its limit, in single precision


@helper
def softmax(values: Lanes) -> Lanes:
    """Replace the logs in `values` by shares that sum to 1, and return their log-sum-exp."""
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
    """Fill `alpha` with exp(log_alpha[:, i]), cluster i's parameters, and return their total.

    They are rescaled where the log of the total would lie beyond plus or minus `LOG_ALPHA_RANGE`.
    """
    for k in range(len(alpha)):
        alpha[k] = log_alpha[k, i]
    total = exp(minimum(maximum(softmax(alpha), -LOG_ALPHA_RANGE), LOG_ALPHA_RANGE))
    for k in range(len(alpha)):
        alpha[k] *= total
    return total


@helper
def relative(logh: Lanes, j: int, h: Lanes) -> Lanes:
    """Set h[:, j] to row j's densities over the largest of them, and return the log of that
    largest.
    """
    top = logh[0, j]
    for k in range(1, len(logh)):
        top = maximum(logh[k, j], top)
    for k in range(len(logh)):
        h[k, j] = exp(logh[k, j] - top)
    return top


@helper
def draw_label(running: Lanes, u: Lanes) -> Lanes:
    """Return the component that the uniform number u picks, given the cumulative odds `running`."""
    target = u * running[len(running) - 1]
    label = 0.0
    for k in range(len(running) - 1):
        label += running[k] < target
    return label


@helper
def _prior_draws(alpha: Lanes, count: Lanes) -> Lanes:
    """Return sum_{t < count} alpha / (alpha + t), by a close approximation.

    That is the expected number of a component's `count` rows that a Polya urn drew from the prior.
    """
    low, high = alpha + 1.5, alpha + maximum(count, 2.0) - 0.5
    rest = log1p(maximum(count - 2.0, 0.0) / low) + (1.0 / (high * high) - 1.0 / (low * low)) / 24
    return (count > 0.5) + alpha * ((count > 1.5) / (alpha + 1.0) + rest)


@helper
def log_rising(alpha: Lanes, count: Lanes) -> Lanes:
    """Return log(alpha (alpha + 1) ... (alpha + count - 1)), for count >= 1, by Stirling."""
    low, high = alpha + 1.0, alpha + count
    main = (high - 0.5) * log1p((count - 1.0) / low) + (count - 1.0) * (log(low) - 1.0)
    return log(alpha) + main + (1.0 / high - 1.0 / low) / 12


@helper
def count_moments(alpha: Lanes, total: Lanes, counts: Lanes, n: int, i: int, out: Lanes) -> None:
    """Write to out[:, :, i] the score and curvature in log alpha of cluster i's label `counts`.

    The likelihood is Dirichlet-multinomial, with n rows and `total` the sum of `alpha`. Each
    component's curvature gives the step of Minka's fixed point. The last place is for a change that
    all the components share, and gives the rest of Newton's step in the total.
    """
    expected = 0.0
    variance = 0.0
    shared = 0.0
    for j in range(n):
        fresh = total / (total + j)
        expected += fresh
        variance += fresh * (1.0 - fresh)
    for k in range(len(alpha)):
        out[1, k, i] = alpha[k] * (expected / total)
        out[0, k, i] = _prior_draws(alpha[k], counts[k]) - out[1, k, i]
        shared += out[0, k, i]
    out[0, len(alpha), i] = shared
    out[1, len(alpha), i] = expected * variance / (expected - variance)


@helper
def _relabel_together(work: Work, chunk: Chunk, i: int, old: Lanes, u: Lanes) -> Lanes:
    """Draw one new label for all the rows of the chunk's cluster i that have the label `old`.

    This Gibbs move chooses among `old` and the components that the cluster does not use, by the
    uniform number u. It is needed because, where alpha is small, a cluster cannot pass between
    components one row at a time. It reads alpha from `work.scratch[0]`, writes the counts after the
    move to `work.scratch[1]`, and returns the label without changing `work.labels`.
    """
    logh = work.terms[LOGH]
    alpha = work.scratch[0]
    counts = work.scratch[1]
    odds = work.scratch[2]
    moved = 0.0
    for k in range(len(logh)):
        count = 0.0
        total = 0.0
        for j in range(chunk.bounds[i], chunk.bounds[i + 1]):
            label = work.labels[chunk.row + j]
            count += label == k
            total += where(label == old, logh[k, j], 0.0)
        counts[k] = count
        odds[k] = total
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


def dirichlet(work: Work, chunk: Chunk) -> None:
    """Make one Gibbs sweep of a chunk's labels, with the Dirichlet weights integrated out.

    This is the paper's equation (6). It updates `work.labels`, and writes each row's conditional
    probabilities to `work.resp`, and the score and curvature in log alpha to `work.moments`.
    """
    logh = work.terms[LOGH]
    labels = work.labels
    resp = work.resp
    alpha = work.scratch[0]
    counts = work.scratch[1]
    odds = work.scratch[2]
    random = work.state[0]
    k_max = len(logh)
    row = chunk.row
    for i in range(chunk.n_clusters):
        first, last = chunk.bounds[i], chunk.bounds[i + 1]
        total = alpha_of(work.log_alpha, i, alpha)
        for j in range(first, last):
            relative(logh, j, resp)
        if first_lane(labels[row + first]) < 0:  # the first sweep seats the rows one by one
            for k in range(k_max):
                counts[k] = SEATING
            for j in range(first, last):
                running = 0.0
                random = advance(random)
                for k in range(k_max):
                    running += resp[k, j] * (alpha[k] + counts[k])
                    odds[k] = running
                labels[row + j] = draw_label(odds, uniform(random))
                for k in range(k_max):
                    counts[k] += labels[row + j] == k

        # All the lanes must read one row, so the first lane picks the row whose label moves.
        random = advance(random)
        old = labels[row + first + int(first_lane(uniform(random)) * (last - first))]
        random = advance(random)
        new = _relabel_together(work, chunk, i, old, uniform(random))

        seated = 0.0 * total - 1.0  # no row yet, in any lane
        for j in range(first, last):
            leaving = where(labels[row + j] == old, new, labels[row + j])
            running = 0.0
            for k in range(k_max):
                counts[k] += (seated == k) - (leaving == k)
                running += resp[k, j] * (alpha[k] + counts[k])
                odds[k] = running
            random = advance(random)
            target = uniform(random) * running
            scale = 1.0 / running
            below = 0.0
            seated = 0.0
            for k in range(k_max):
                seated += odds[k] < target
                resp[k, j] = (odds[k] - below) * scale
                below = odds[k]
            labels[row + j] = seated
        for k in range(k_max):
            counts[k] += seated == k
        count_moments(alpha, total, counts, last - first, i, work.moments)
    work.state[0] = random


@helper
def log_shares(log_alpha: Lanes, i: int, log_pi: Lanes, pi: Lanes) -> None:
    """Fill `pi` with cluster i's mean weights, the softmax of log_alpha[:, i], and `log_pi` with
    logs.
    """
    for k in range(len(pi)):
        pi[k] = log_alpha[k, i]
    level = softmax(pi)
    for k in range(len(pi)):
        log_pi[k] = log_alpha[k, i] - level


def independent(work: Work, chunk: Chunk) -> None:
    """Make the exact E-step for a chunk in which every row has an independent label.

    It writes the responsibilities to `work.resp`. For the weights' M-step, `work.moments` gets each
    cluster's expected counts less n pi as the score, and n pi as the curvature.
    """
    logh = work.terms[LOGH]
    resp = work.resp
    moments = work.moments
    log_pi = work.scratch[0]
    pi = work.scratch[1]
    joint = work.scratch[2]
    for i in range(chunk.n_clusters):
        first, last = chunk.bounds[i], chunk.bounds[i + 1]
        log_shares(work.log_alpha, i, log_pi, pi)
        for k in range(len(logh)):
            moments[1, k, i] = pi[k] * (last - first)
            moments[0, k, i] = -moments[1, k, i]
        for j in range(first, last):
            for k in range(len(logh)):
                joint[k] = logh[k, j] + log_pi[k]
            softmax(joint)
            for k in range(len(logh)):
                resp[k, j] = joint[k]
                moments[0, k, i] += joint[k]


def grouped(work: Work, chunk: Chunk) -> None:
    """Make the exact E-step for a chunk in which all the rows of a cluster share one label.

    It writes the responsibilities to `work.resp`. For the weights' M-step, `work.moments` gets each
    cluster's responsibilities less pi as the score, and pi as the curvature.
    """
    logh = work.terms[LOGH]
    resp = work.resp
    moments = work.moments
    joint = work.scratch[0]
    pi = work.scratch[1]
    for i in range(chunk.n_clusters):
        first, last = chunk.bounds[i], chunk.bounds[i + 1]
        log_shares(work.log_alpha, i, joint, pi)
        for j in range(first, last):
            for k in range(len(logh)):
                joint[k] += logh[k, j]
        softmax(joint)
        for k in range(len(logh)):
            moments[0, k, i] = joint[k] - pi[k]
            moments[1, k, i] = pi[k]
            for j in range(first, last):
                resp[k, j] = joint[k]


BY_MIXING = {"dirichlet": dirichlet, "independent": independent, "grouped": grouped}
