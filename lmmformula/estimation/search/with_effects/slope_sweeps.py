"""The search's draws of labels and of the standardised effects u, with random slopes.

Each row's log density is taken as a parabola about its cluster's present u, as a normal one is.
Then u integrates out of a Gibbs sweep of the labels, and of swaps of two components' rows, which
carry a whole cluster to another mode.
"""

from dataclasses import dataclass

from lmmformula._arrays import Array
from lmmformula.estimation.search.lanes import (
    LaneArray,
    Lanes,
    Record,
    advance,
    exp,
    helper,
    log,
    maximum,
    sqrt,
    uniform,
    where,
)
from lmmformula.estimation.search.sweeps import (
    SEATING,
    alpha_of,
    draw_label,
    log_rising,
    log_shares,
    softmax,
)
from lmmformula.estimation.search.systems import UNIFORM_WIDTH
from lmmformula.estimation.search.with_effects.joint import Joint, read_multipliers
from lmmformula.estimation.search.workspace import CURVATURE, LOGH, SCORE, Chunk, Data, Work

_SCALE = 3  # a row's parabola holds its log density, score, curvature, and then its multiplier


@dataclass(frozen=True, kw_only=True, eq=False)
class SlopesWork(Record):
    """What random slopes add to `Work`: their columns, their present values, and room."""

    is_dirichlet: bool
    shares_label: bool
    is_discrete: bool
    z: Array  # columns x rows
    entries: Array  # 2 x the factor's free entries: their rows and columns
    is_free: Array  # components: whether the multiplier is estimated
    joint: Joint
    factor: LaneArray  # columns x columns
    base: LaneArray  # components x a chunk's rows: the linear predictors without the effects
    loading: LaneArray  # columns x a chunk's rows: what each entry of u adds to the row
    parabolas: LaneArray  # (present, proposed) x 4 x a chunk's rows
    proposed: LaneArray  # a chunk's rows: their labels after a swap
    u: LaneArray  # clusters x columns: the last posterior mean
    at: LaneArray  # (present, proposed) x a chunk's clusters x columns: the u of the parabolas
    level: LaneArray  # a chunk's clusters: the log probability of the present labels
    posterior: LaneArray  # (columns + 2) x columns: u's variance, its mean less `at`, and room
    sums: LaneArray  # columns x (coefficients + 3 columns + 1): see `slope_loop._sum_rows`
    local: LaneArray  # `Params.group` x (coefficients + its width + 1 + columns), in `slope_loop`
    cross: LaneArray  # the joint system's parameters x columns: their cross-information with u


@helper
def _noise(state: Lanes) -> Lanes:
    """Advance the random streams in `state`, and return a uniform draw of mean 0 and variance 1."""
    state[0] = advance(state[0])
    return UNIFORM_WIDTH * (uniform(state[0]) - 0.5)


@helper
def dot(matrix: Lanes, j: int, u: Lanes) -> Lanes:
    """Return the dot product of the vector u with the first len(u) entries of matrix[:, j]."""
    value = 0.0
    for a in range(len(u)):
        value += matrix[a, j] * u[a]
    return value


@helper
def _shift(work: Work, effects: SlopesWork, u: Lanes, first: int, last: int) -> None:
    """Set `work.eta`, for the rows `first` up to `last`, to the linear predictors at effects u."""
    base = effects.base
    scale = effects.joint.scale
    eta = work.eta
    for j in range(first, last):
        shift = dot(effects.loading, j, u)
        for k in range(len(base)):
            eta[k, j] = base[k, j] + scale[k] * shift


@helper
def select(work: Work, effects: SlopesWork, label: Lanes, j: int, out: Lanes) -> None:
    """Write to out[:, j] row j's log density, score, curvature and multiplier under `label`.

    All four are 0 in a lane where the row has no label yet.
    """
    terms = work.terms
    multipliers = effects.joint.scale
    value = score = curvature = scale = 0.0
    for k in range(len(multipliers)):
        is_own = label == k
        value = where(is_own, terms[LOGH, k, j], value)
        score = where(is_own, terms[SCORE, k, j], score)
        curvature = where(is_own, terms[CURVATURE, k, j], curvature)
        scale = where(is_own, multipliers[k], scale)
    out[LOGH, j] = value
    out[SCORE, j] = score
    out[CURVATURE, j] = curvature
    out[_SCALE, j] = scale


@helper
def condition(effects: SlopesWork, rows: Lanes, first: int, last: int, at: Lanes) -> Lanes:
    """Find the normal posterior of a cluster's effects u, and return the log integral over u.

    `rows` holds the log densities of the rows `first` up to `last` as parabolas about u = `at`, and
    the prior is standard normal. The posterior's variance goes to the first rows of
    `effects.posterior`, and its mean less `at` to the next.
    """
    out = effects.posterior
    loading = effects.loading
    q = len(at)
    value = 0.0
    for j in range(first, last):
        value += rows[LOGH, j]
    for a in range(q):
        gradient = -1.0 * at[a]
        for j in range(first, last):
            gradient += rows[SCORE, j] * rows[_SCALE, j] * loading[a, j]
        out[q + 1, a] = gradient
        for b in range(a + 1):
            total = 1.0 if a == b else 0.0
            for j in range(first, last):
                information = rows[CURVATURE, j] * rows[_SCALE, j] * rows[_SCALE, j]
                total += information * loading[a, j] * loading[b, j]
            out[a, b] = out[b, a] = total
    for p in range(q):  # Gauss and Jordan's inverse
        pivot = 1.0 / maximum(out[p, p], 1.0)
        value += 0.5 * log(pivot)
        out[p, p] = 1.0
        for b in range(q):
            out[p, b] *= pivot
        for a in range(q):
            if a != p:
                times = out[a, p]
                out[a, p] = 0.0
                for b in range(q):
                    out[a, b] -= times * out[p, b]
    for a in range(q):
        out[q, a] = dot(out, a, out[q + 1])
        value += 0.5 * (out[q, a] * out[q + 1, a] - at[a] * at[a])
    return value


@helper
def count_labels(
    work: Work, effects: SlopesWork, labels: Lanes, first: int, last: int, i: int
) -> Lanes:
    """Return the log prior, up to a constant, of labels[first:last], which are cluster i's.

    It leaves the cluster's alpha, or else its fixed weights, in `work.scratch[0]`, and its count
    of each label in `work.scratch[1]`. Rows that share one label count as one.
    """
    alpha = work.scratch[0]
    counts = work.scratch[1]
    log_pi = work.scratch[2]
    value = 0.0
    if effects.is_dirichlet:
        alpha_of(work.log_alpha, i, alpha)
    else:
        log_shares(work.log_alpha, i, log_pi, alpha)
    for k in range(len(counts)):
        count = 0.0 * alpha[k]
        for j in range(first, last):
            count += labels[j] == k
        counts[k] = count * (1.0 / (last - first) if effects.shares_label else 1.0)
        if effects.is_dirichlet:
            value += where(count > 0.5, log_rising(alpha[k], count), 0.0)
        else:
            value += counts[k] * log_pi[k]
    return value


def begin(data: Data, work: Work, effects: SlopesWork, chunk: Chunk, fresh: bool) -> None:
    """Add each cluster's last posterior mean of the effects to a chunk's `work.eta`.

    It first reads the covariance's factor and the multipliers from `work.theta`, and makes the
    rows' loadings. A `fresh` run begins with the effects at 0, and resets the labels.
    """
    theta = work.theta
    factor = effects.factor
    entries = effects.entries
    at = effects.at[0]
    first_entry = len(work.system[0]) - 1 + data.n_shapes
    for e in range(len(entries[0])):
        factor[entries[0, e], entries[1, e]] = theta[0, first_entry + e]
    read_multipliers(data, work, effects.joint)
    for i in range(chunk.n_clusters):
        first, last = chunk.bounds[i], chunk.bounds[i + 1]
        for j in range(first, last):
            for k in range(len(theta)):
                effects.base[k, j] = work.eta[k, j]
            for b in range(len(factor)):
                value = 0.0
                for a in range(b, len(factor)):
                    value += factor[a, b] * effects.z[a, chunk.row + j]
                effects.loading[b, j] = value
            if fresh:
                work.labels[chunk.row + j] = len(theta) - 1.0 if effects.shares_label else -1.0
        for a in range(len(factor)):
            at[i, a] = 0.0 if fresh else effects.u[chunk.cluster + i, a]
        _shift(work, effects, at[i], first, last)


@helper
def _redraw(work: Work, effects: SlopesWork, label: Lanes, j: int, fresh: bool) -> Lanes:
    """Return a Gibbs draw of row j's label, now `label`, with its cluster's effects integrated out.

    The row's parabola, the cluster's counts and `effects.posterior` are updated to the new label;
    the last changes by rank one. In a `fresh` sweep, each component's alpha is raised a little.
    """
    terms = work.terms
    alpha = work.scratch[0]
    counts = work.scratch[1]
    odds = work.scratch[2]
    scale = effects.joint.scale
    rows = effects.parabolas[0]
    out = effects.posterior
    loading = effects.loading
    q = len(loading)
    seating = SEATING if fresh else 0.0
    urn = 1.0 if effects.is_dirichlet else 0.0  # fixed weights take no notice of the counts
    for a in range(q):
        out[q + 1, a] = dot(loading, j, out[a])
    # The variance and mean of what u adds to this row, and then the same without the row's data.
    spread = dot(loading, j, out[q + 1])
    shift = dot(loading, j, out[q])
    gradient = rows[SCORE, j] * rows[_SCALE, j]
    information = rows[CURVATURE, j] * rows[_SCALE, j] * rows[_SCALE, j]
    cavity_spread = maximum(spread, 0.0) / maximum(1.0 - information * spread, 1e-4)
    cavity_shift = shift - cavity_spread * (gradient - information * shift)
    for k in range(len(odds)):
        mean = scale[k] * cavity_shift
        variance = scale[k] * scale[k] * cavity_spread
        score = terms[SCORE, k, j] - terms[CURVATURE, k, j] * mean
        share = 1.0 / (1.0 + terms[CURVATURE, k, j] * variance)
        counts[k] -= label == k
        prior = alpha[k] + (counts[k] + seating) * urn
        gain = mean * (terms[SCORE, k, j] + score) + score * score * variance * share
        odds[k] = terms[LOGH, k, j] + 0.5 * (gain + log(prior * prior * share + 1e-36))
    softmax(odds)
    for k in range(1, len(odds)):
        odds[k] += odds[k - 1]
    work.state[0] = advance(work.state[0])
    new = draw_label(odds, uniform(work.state[0]))
    for k in range(len(odds)):
        counts[k] += new == k
    select(work, effects, new, j, rows)
    added = rows[CURVATURE, j] * rows[_SCALE, j] * rows[_SCALE, j] - information
    share = 1.0 / maximum(1.0 + added * spread, 1e-4)
    move = share * (rows[SCORE, j] * rows[_SCALE, j] - gradient - added * shift)
    for a in range(q):
        out[q, a] += move * out[q + 1, a]
        for b in range(q):
            out[a, b] -= share * added * out[q + 1, a] * out[q + 1, b]
    return new


def sweep(work: Work, effects: SlopesWork, chunk: Chunk, fresh: bool) -> None:
    """Make one Gibbs sweep of a chunk's labels, with each cluster's effects integrated out.

    Rows that share their cluster's label are left as they are. `effects.level` gets each cluster's
    log probability of its labels and data. The sweep is `fresh` if it is the first of its run.
    """
    labels = work.labels
    rows = effects.parabolas[0]
    row = chunk.row
    for i in range(chunk.n_clusters):
        first, last = chunk.bounds[i], chunk.bounds[i + 1]
        for j in range(first, last):
            select(work, effects, labels[row + j], j, rows)
        # The first turn draws nothing, and only finds the posterior and counts that the draws need.
        for turn in range(1 if effects.shares_label else 2):
            for j in range(first, last if turn else first):
                labels[row + j] = _redraw(work, effects, labels[row + j], j, fresh)
            value = condition(effects, rows, first, last, effects.at[0, i])
            log_prior = count_labels(work, effects, labels, row + first, row + last, i)
            effects.level[i] = value + log_prior


def propose(work: Work, effects: SlopesWork, chunk: Chunk, turn: int) -> None:
    """Propose, in each cluster, that the rows of two components swap labels.

    `turn` picks a row, whose component is one of the two, and the other component. The new labels
    go to `effects.proposed`. The effects, and with them `work.eta`, move so that the rows fit about
    as they did.
    """
    labels = work.labels
    base = effects.base
    scale = effects.joint.scale
    present = effects.parabolas[0]
    rows = effects.parabolas[1]
    at = effects.at
    k_max = len(base)
    q = len(effects.loading)
    for i in range(chunk.n_clusters):
        first, last = chunk.bounds[i], chunk.bounds[i + 1]
        one = labels[chunk.row + first + turn // (k_max - 1) % (last - first)]
        other = one + (1 + turn % (k_max - 1))
        other -= k_max * (other > k_max - 0.5)
        for j in range(first, last):
            old = labels[chunk.row + j]
            new = where(old == one, other, where(old == other, one, old))
            effects.proposed[j] = new
            shift = dot(effects.loading, j, at[0, i])
            gap = multiplier = 0.0
            for k in range(k_max):
                gap += ((old == k) - (new == k)) * (base[k, j] + scale[k] * shift)
                multiplier += (new == k) * scale[k]
            rows[SCORE, j] = present[SCORE, j] + present[CURVATURE, j] * gap
            rows[CURVATURE, j] = present[CURVATURE, j]
            rows[_SCALE, j] = multiplier
        condition(effects, rows, first, last, at[0, i])
        for a in range(q):
            at[1, i, a] = at[0, i, a] + effects.posterior[q, a]
        _shift(work, effects, at[1, i], first, last)


def judge(work: Work, effects: SlopesWork, chunk: Chunk) -> None:
    """Accept or reject each cluster's proposed swap of labels, by Barker's rule.

    Both labellings are weighed with the effects integrated out. An accepted one replaces the
    cluster's labels, effects and parabolas.
    """
    labels = work.labels
    proposed = effects.proposed
    state = work.state
    rows = effects.parabolas
    at = effects.at
    level = effects.level
    row = chunk.row
    for i in range(chunk.n_clusters):
        first, last = chunk.bounds[i], chunk.bounds[i + 1]
        for j in range(first, last):
            select(work, effects, proposed[j], j, rows[1])
        value = condition(effects, rows[1], first, last, at[1, i])
        value += count_labels(work, effects, proposed, first, last, i)
        state[0] = advance(state[0])
        takes = uniform(state[0]) * (1.0 + exp(level[i] - value)) < 1.0 - 1e-6
        takes *= value > level[i] - 20.0
        level[i] = where(takes, value, level[i])
        for a in range(len(at[0, i])):
            at[0, i, a] = where(takes, at[1, i, a], at[0, i, a])
        for j in range(first, last):
            labels[row + j] = where(takes, proposed[j], labels[row + j])
            for term in range(_SCALE + 1):
                rows[0, term, j] = where(takes, rows[1, term, j], rows[0, term, j])


def draw(data: Data, work: Work, effects: SlopesWork, chunk: Chunk, noise: float) -> None:
    """Move each cluster's effects u to their posterior mean given the labels, and set `work.eta`.

    With `noise` 1, u is drawn about that mean with the posterior's variance, and with 0 it is not.
    The move is shortened if it would change a linear predictor by over twice `data.max_step`.
    """
    rows = effects.parabolas[0]
    out = effects.posterior
    at = effects.at
    q = len(effects.factor)
    for i in range(chunk.n_clusters):
        first, last = chunk.bounds[i], chunk.bounds[i + 1]
        # Noise in each score and in the prior's centre gives the mean the posterior's variance.
        for j in range(first, last):
            rows[SCORE, j] += noise * sqrt(rows[CURVATURE, j]) * _noise(work.state)
        for a in range(q):
            at[1, i, a] = at[0, i, a] + noise * _noise(work.state)
        condition(effects, rows, first, last, at[1, i])
        longest = 1.0
        for j in range(first, last):
            change = rows[_SCALE, j] * dot(effects.loading, j, out[q]) / (2 * data.max_step)
            longest = maximum(longest, maximum(change, -change))
        for a in range(q):
            at[0, i, a] += out[q, a] / longest
        _shift(work, effects, at[0, i], first, last)
