"""The log-likelihoods that rank the search's starts, sixteen at a time.

None makes a random choice. Each takes a chunk of whole clusters, whose log densities are in
`Work.terms`, and writes each cluster's log-likelihood to `Work.loglike`. It uses `Work.resp`,
`Work.scratch` and `Work.tables` as room.
"""

from lmmformula.estimation.search.lanes import (
    Lanes,
    anywhere,
    helper,
    log,
    maximum,
    minimum,
    where,
)
from lmmformula.estimation.search.sweeps import alpha_of, log_rising, log_shares, relative, softmax
from lmmformula.estimation.search.workspace import LOGH, Chunk, Work

EXACT_ROWS = 8  # up to here the exact sum costs less than two iterations of MCEM
_SLOTS = 6  # a cluster's likeliest components, which the filter keeps apart
_NEGLIGIBLE = 1e-6  # the probability of a set; at 1e-3, cluster covariates cost several units
TABLES = (3, max(1 << EXACT_ROWS, _SLOTS << _SLOTS))  # the shape of `Work.tables`
_MASS, _VARIANCE, _DENSITY, _ALPHA = range(4)


@helper
def _by_partitions(h: Lanes, first: int, n: int, alpha: Lanes, room: Lanes) -> Lanes:
    """Return the log of a cluster's exact likelihood times A (A + 1) ... (A + n - 1).

    A is the total of the Dirichlet's `alpha`, and the cluster has the n rows from `first` of the
    densities h, components x rows. The sum is over the set partitions of the rows, in which a block
    B has the weight (|B| - 1)! sum_k alpha_k prod_{j in B} h_kj. `room` holds three tables of 2^n.
    """
    weight = room[0]
    product = room[1]
    partial = room[2]
    for block in range(1 << n):
        weight[block] = 0.0
    for k in range(len(alpha)):
        product[0] = alpha[k]
        for j in range(n):
            density = h[k, first + j]
            for block in range(1 << j):
                product[block + (1 << j)] = value = product[block] * density
                weight[block + (1 << j)] += value
    for block in range(1, 1 << n):
        factorial = 1
        members = 0
        rest = block & (block - 1)
        while rest:
            members += 1
            factorial *= members
            rest &= rest - 1
        weight[block] *= factorial
    partial[0] = 1.0
    for j in range(n):
        for rest in range((1 << j) - 1 if j == n - 1 else 0, 1 << j):
            value = weight[rest + (1 << j)]
            others = rest
            while others:
                value += weight[rest - others + (1 << j)] * partial[others]
                others = (others - 1) & rest
            partial[rest + (1 << j)] = value
    return log(maximum(partial[(1 << n) - 1], 1e-37))


@helper
def _by_relevance(h: Lanes, first: int, last: int, alpha: Lanes, scratch: Lanes) -> int:
    """Sort a cluster's components by the rows that they claim, and return how many slots are left.

    Components past the first `_SLOTS` are pooled into the last slot. In place, `alpha` becomes each
    slot's total of alpha, and the rows `first` up to `last` of the densities h become each slot's
    sum of alpha times h.
    """
    pi = scratch[1]
    claimed = scratch[2]
    place = scratch[3]
    slots = len(alpha) if len(alpha) < _SLOTS else _SLOTS
    for k in range(len(alpha)):
        claimed[k] = 1.0
    for _ in range(3):  # steps of EM for the weights
        for k in range(len(alpha)):
            pi[k] = claimed[k]
            claimed[k] = 0.0
        for j in range(first, last):
            mixed = 0.0
            for k in range(len(alpha)):
                mixed += pi[k] * h[k, j]
            for k in range(len(alpha)):
                claimed[k] += pi[k] * h[k, j] * (1.0 / mixed)
    for k in range(len(alpha)):
        ahead = 0.0
        for other in range(len(alpha)):
            ahead += (
                1.0 - (claimed[other] < claimed[k]) if other < k else claimed[other] > claimed[k]
            )
        place[k] = minimum(ahead, slots - 1)
    for j in range(first, last + 1):  # the last turn is for alpha itself
        for k in range(len(alpha)):
            pi[k] = alpha[k] * h[k, j] if j < last else alpha[k]
        for slot in range(slots):
            value = 0.0
            for k in range(len(alpha)):
                value += where(place[k] == slot, pi[k], 0.0)
            if j < last:
                h[slot, j] = value
            else:
                alpha[slot] = value
    return slots


@helper
def _by_filter(
    weighted: Lanes, first: int, last: int, alpha: Lanes, slots: int, tables: Lanes
) -> Lanes:
    """Return the log of a cluster's likelihood times A (A + 1) ... (A + n - 1), approximately.

    A is the total of the first `slots` entries of the Dirichlet's `alpha`, and `weighted` is alpha
    times the densities, of which the cluster has the n rows `first` up to `last`. An
    assumed-density filter takes them one at a time. Its state is the set of components in use so
    far, since a small alpha makes the posterior of the weights a different lump for each set.
    Within a set that posterior is kept as the Dirichlet with the right mean and total variance.
    `tables` is room.
    """
    sets = tables[0]
    mean = tables[1]
    h = tables[2]
    value = 0.0
    for used in range(1 << slots):
        inside = 0.0
        for k in range(slots):
            mean[used * _SLOTS + k] = 0.0
            inside += alpha[k] * (used >> k & 1)
        sets[4 * used + _MASS] = 0.0 if used else 1.0
        sets[4 * used + _VARIANCE] = 0.0
        sets[4 * used + _ALPHA] = inside
    alive = 1  # a bit for each set
    for j in range(first, last):
        for k in range(slots):
            h[k] = weighted[k, j] / alpha[k]
        predictive = 0.0
        for used in range(1 << slots):
            if alive >> used & 1:
                at = 4 * used
                density = 0.0
                opening = 0.0
                for k in range(slots):
                    density += mean[used * _SLOTS + k] * h[k]
                    opening += weighted[k, j] * (~used >> k & 1)
                sets[at + _DENSITY] = density
                staying = density * (sets[at + _ALPHA] + (j - first))
                predictive += sets[at + _MASS] * (staying + opening)
        value += log(predictive)
        scale = 1.0 / predictive
        for used in range((1 << slots) - 1, -1, -1):  # the larger sets first, so they can receive
            if not alive >> used & 1:
                continue
            at = 4 * used
            own = used * _SLOTS
            mass = sets[at + _MASS] * scale
            variance = sets[at + _VARIANCE]
            total = sets[at + _ALPHA] + (j - first)
            spread = 0.0
            for k in range(slots):
                spread += mean[own + k] * (1.0 - mean[own + k])

            for new in range(slots):  # the row opens a component
                if used >> new & 1 or not anywhere(mass * weighted[new, j] > _NEGLIGIBLE):
                    continue
                to = used | 1 << new
                flow = mass * weighted[new, j] + 1e-30
                alive |= 1 << to
                fresh = (alpha[new] + 1.0) / (total + alpha[new] + 1.0)
                kept = 1.0 - fresh
                doubt = kept * fresh / (total + alpha[new] + 2.0)
                arriving = (kept * kept + doubt) * variance + doubt * (2.0 - spread)
                sets[4 * to + _MASS] += flow
                share = flow / sets[4 * to + _MASS]
                apart = 0.0
                for k in range(slots):
                    gap = (fresh if k == new else kept * mean[own + k]) - mean[to * _SLOTS + k]
                    mean[to * _SLOTS + k] += share * gap
                    apart += gap * gap
                before = sets[4 * to + _VARIANCE] + share * apart
                sets[4 * to + _VARIANCE] = before + share * (arriving - before)

            mass *= sets[at + _DENSITY] * total  # or it joins one in use
            sets[at + _MASS] = mass + 1e-30
            if not anywhere(mass > _NEGLIGIBLE):
                alive &= ~(1 << used)
                sets[at + _MASS] = 0.0
            elif used & (used - 1):
                step = minimum(maximum(variance / (spread + 1e-20), 1.0 / (total + 1.0)), 0.9)
                inverse = 1.0 / sets[at + _DENSITY]
                within = 0.0
                spread = 0.0
                for k in range(slots):
                    resp = mean[own + k] * h[k] * inverse
                    mean[own + k] += step * (resp - mean[own + k])
                    within += resp * (1.0 - resp)
                    spread += mean[own + k] * (1.0 - mean[own + k])
                sets[at + _VARIANCE] = (spread + within * step) * step / (1.0 + step)
    return value


def dirichlet(work: Work, chunk: Chunk) -> None:
    """Write each cluster's log-likelihood, with its Dirichlet weights integrated out.

    It goes from the chunk's log densities in `work.terms` to `work.loglike`. It is exact for up to
    `EXACT_ROWS` rows, and otherwise comes from an assumed-density filter.
    """
    logh = work.terms[LOGH]
    h = work.resp
    alpha = work.scratch[0]
    for i in range(chunk.n_clusters):
        first, last = chunk.bounds[i], chunk.bounds[i + 1]
        total = alpha_of(work.log_alpha, i, alpha)
        value = 0.0
        for j in range(first, last):
            value += relative(logh, j, h)
        if last - first <= EXACT_ROWS:
            value += _by_partitions(h, first, last - first, alpha, work.tables)
        else:
            slots = _by_relevance(h, first, last, alpha, work.scratch)
            value += _by_filter(h, first, last, alpha, slots, work.tables)
        for j in range(last - first):
            value -= log(total + j)
        work.loglike[chunk.cluster + i] = value


def urn(work: Work, chunk: Chunk) -> None:
    """Write a quick estimate of each cluster's log-likelihood under Dirichlet weights.

    It goes from the chunk's log densities in `work.terms` to `work.loglike`. The rows enter a
    Polya urn one at a time, with their responsibilities as soft counts. The estimate is never
    below the exact term in which all the rows share one component.
    """
    logh = work.terms[LOGH]
    h = work.resp
    alpha = work.scratch[0]
    counts = work.scratch[1]
    pure = work.scratch[2]
    for i in range(chunk.n_clusters):
        first, last = chunk.bounds[i], chunk.bounds[i + 1]
        total = alpha_of(work.log_alpha, i, alpha)
        value = 0.0
        product = 1.0
        for k in range(len(logh)):
            counts[k] = alpha[k]
            pure[k] = log_rising(alpha[k], last - first)
        for j in range(first, last):
            value += relative(logh, j, h)
            density = 0.0
            for k in range(len(logh)):
                density += counts[k] * h[k, j]
                pure[k] += logh[k, j]
            inverse = 1.0 / density
            for k in range(len(logh)):
                counts[k] += counts[k] * h[k, j] * inverse
            product *= density
            if (j - first) % 3 == 2 or j == last - 1:
                value += log(maximum(product, 1e-37))
                product = 1.0
        for k in range(len(logh)):
            value = maximum(pure[k], value)
        work.loglike[chunk.cluster + i] = value - log_rising(total, last - first)


def independent(work: Work, chunk: Chunk) -> None:
    """Write each cluster's sum_j log sum_k pi_k h_kj to `work.loglike`, for independent labels.

    The chunk's log densities, log h, are in `work.terms`.
    """
    logh = work.terms[LOGH]
    log_pi = work.scratch[0]
    joint = work.scratch[1]
    for i in range(chunk.n_clusters):
        log_shares(work.log_alpha, i, log_pi, joint)
        value = 0.0
        for j in range(chunk.bounds[i], chunk.bounds[i + 1]):
            for k in range(len(logh)):
                joint[k] = logh[k, j] + log_pi[k]
            value += softmax(joint)
        work.loglike[chunk.cluster + i] = value


def grouped(work: Work, chunk: Chunk) -> None:
    """Write each cluster's log sum_k pi_k prod_j h_kj to `work.loglike`, for one label a cluster.

    The chunk's log densities, log h, are in `work.terms`.
    """
    logh = work.terms[LOGH]
    joint = work.scratch[0]
    for i in range(chunk.n_clusters):
        log_shares(work.log_alpha, i, joint, work.scratch[1])
        for j in range(chunk.bounds[i], chunk.bounds[i + 1]):
            for k in range(len(logh)):
                joint[k] += logh[k, j]
        work.loglike[chunk.cluster + i] = softmax(joint)


BY_MIXING = {"dirichlet": dirichlet, "independent": independent, "grouped": grouped}
ROUGH_BY_MIXING = BY_MIXING | {"dirichlet": urn}  # the counterparts of `Mixing.screen`
