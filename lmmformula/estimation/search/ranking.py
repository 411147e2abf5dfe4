"""The log-likelihoods that rank the search's starts, sixteen at a time.

None makes a random choice. Each takes, for a block of whole clusters, `logh`, `log_alpha`,
`bounds` and `scratch` as in `sweeps`, `room` for components x rows, and `tables` of the shape
`TABLES`. It writes each cluster's log-likelihood to `out`.
"""

from lmmformula._arrays import Array
from lmmformula.estimation.search.lanes import (
    Lanes,
    anywhere,
    helper,
    lanes,
    log,
    maximum,
    minimum,
    plain,
    where,
)
from lmmformula.estimation.search.sweeps import alpha_of, log_rising, log_shares, relative, softmax

EXACT_ROWS = 8  # up to here the exact sum costs less than two iterations of MCEM
_SLOTS = 6  # a cluster's likeliest components, which the filter keeps apart
_NEGLIGIBLE = 1e-6  # the probability of a set; at 1e-3, cluster covariates cost several units
TABLES = (3, max(1 << EXACT_ROWS, _SLOTS << _SLOTS))
_MASS, _VARIANCE, _DENSITY, _ALPHA = range(4)


@helper
def _by_partitions(h: Lanes, first: int, n: int, alpha: Lanes, room: Lanes) -> Lanes:
    """(A)_n times a cluster's likelihood, in logs, exactly: see `mixing.partitions`."""
    weight, product, partial = room[0], room[1], room[2]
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
        factorial, members, rest = 1, 0, block & (block - 1)
        while rest:
            members += 1
            factorial *= members
            rest &= rest - 1
        weight[block] *= factorial
    partial[0] = 1.0
    for j in range(n):
        for rest in range((1 << j) - 1 if j == n - 1 else 0, 1 << j):
            value, others = weight[rest + (1 << j)], rest
            while others:
                value += weight[rest - others + (1 << j)] * partial[others]
                others = (others - 1) & rest
            partial[rest + (1 << j)] = value
    return log(maximum(partial[(1 << n) - 1], 1e-37))


@helper
def _by_relevance(h: Lanes, first: int, last: int, alpha: Lanes, scratch: Lanes) -> int:
    """Sort a cluster's components by the rows that they claim, in place, and pool the last ones."""
    pi, claimed, place = scratch[1], scratch[2], scratch[3]
    slots = len(alpha) if len(alpha) < _SLOTS else _SLOTS
    for k in range(len(alpha)):
        claimed[k] = 1.0
    for _ in range(3):  # steps of EM for the weights
        for k in range(len(alpha)):
            pi[k], claimed[k] = claimed[k], 0.0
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
    """(A)_n times a cluster's likelihood, in logs, taking its rows one at a time.

    The state is the set of components in use so far, since a small alpha makes the posterior of
    the weights a different lump for each set. Within a set it is kept as the Dirichlet with the
    right mean and total variance. `weighted` is alpha times h.
    """
    sets, mean, h, value = tables[0], tables[1], tables[2], 0.0
    for used in range(1 << slots):
        inside = 0.0
        for k in range(slots):
            mean[used * _SLOTS + k] = 0.0
            inside += alpha[k] * (used >> k & 1)
        sets[4 * used + _MASS], sets[4 * used + _VARIANCE] = 0.0 if used else 1.0, 0.0
        sets[4 * used + _ALPHA] = inside
    alive = 1  # a bit for each set
    for j in range(first, last):
        for k in range(slots):
            h[k] = weighted[k, j] / alpha[k]
        predictive = 0.0
        for used in range(1 << slots):
            if alive >> used & 1:
                at, density, opening = 4 * used, 0.0, 0.0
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
            at, own = 4 * used, used * _SLOTS
            mass, variance = sets[at + _MASS] * scale, sets[at + _VARIANCE]
            total, spread = sets[at + _ALPHA] + (j - first), 0.0
            for k in range(slots):
                spread += mean[own + k] * (1.0 - mean[own + k])

            for new in range(slots):  # the row opens a component
                if used >> new & 1 or not anywhere(mass * weighted[new, j] > _NEGLIGIBLE):
                    continue
                to, flow = used | 1 << new, mass * weighted[new, j] + 1e-30
                alive |= 1 << to
                fresh = (alpha[new] + 1.0) / (total + alpha[new] + 1.0)
                kept = 1.0 - fresh
                doubt = kept * fresh / (total + alpha[new] + 2.0)
                arriving = (kept * kept + doubt) * variance + doubt * (2.0 - spread)
                sets[4 * to + _MASS] += flow
                share, apart = flow / sets[4 * to + _MASS], 0.0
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
                inverse, within, spread = 1.0 / sets[at + _DENSITY], 0.0, 0.0
                for k in range(slots):
                    resp = mean[own + k] * h[k] * inverse
                    mean[own + k] += step * (resp - mean[own + k])
                    within += resp * (1.0 - resp)
                    spread += mean[own + k] * (1.0 - mean[own + k])
                sets[at + _VARIANCE] = (spread + within * step) * step / (1.0 + step)
    return value


def dirichlet(
    logh_: Array,
    log_alpha: Array,
    bounds_: Array,
    room: Array,
    tables: Array,
    scratch: Array,
    out: Array,
) -> None:
    logh, h, alpha = lanes(logh_), lanes(room), lanes(scratch)[0]
    bounds = plain(bounds_)
    for i in range(len(bounds) - 1):
        first, last = bounds[i], bounds[i + 1]
        total, value = alpha_of(lanes(log_alpha), i, alpha), 0.0
        for j in range(first, last):
            value += relative(logh, j, h)
        if last - first <= EXACT_ROWS:
            value += _by_partitions(h, first, last - first, alpha, lanes(tables))
        else:
            slots = _by_relevance(h, first, last, alpha, lanes(scratch))
            value += _by_filter(h, first, last, alpha, slots, lanes(tables))
        for j in range(last - first):
            value -= log(total + j)
        lanes(out)[i] = value


def urn(
    logh_: Array,
    log_alpha: Array,
    bounds_: Array,
    room: Array,
    tables: Array,
    scratch: Array,
    out: Array,
) -> None:
    """The Dirichlet's, roughly: see `mixing.urn`."""
    logh, h, bounds = lanes(logh_), lanes(room), plain(bounds_)
    alpha, counts, pure = lanes(scratch)[0], lanes(scratch)[1], lanes(scratch)[2]
    for i in range(len(bounds) - 1):
        first, last = bounds[i], bounds[i + 1]
        total, value, product = alpha_of(lanes(log_alpha), i, alpha), 0.0, 1.0
        for k in range(len(logh)):
            counts[k], pure[k] = alpha[k], log_rising(alpha[k], last - first)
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
        lanes(out)[i] = value - log_rising(total, last - first)


def independent(
    logh_: Array,
    log_alpha: Array,
    bounds_: Array,
    room: Array,
    tables: Array,
    scratch: Array,
    out: Array,
) -> None:
    logh = lanes(logh_)
    log_pi, joint = lanes(scratch)[0], lanes(scratch)[1]
    bounds = plain(bounds_)
    for i in range(len(bounds) - 1):
        log_shares(lanes(log_alpha), i, log_pi, joint)
        value = 0.0
        for j in range(bounds[i], bounds[i + 1]):
            for k in range(len(logh)):
                joint[k] = logh[k, j] + log_pi[k]
            value += softmax(joint)
        lanes(out)[i] = value


def grouped(
    logh_: Array,
    log_alpha: Array,
    bounds_: Array,
    room: Array,
    tables: Array,
    scratch: Array,
    out: Array,
) -> None:
    logh, joint = lanes(logh_), lanes(scratch)[0]
    bounds = plain(bounds_)
    for i in range(len(bounds) - 1):
        log_shares(lanes(log_alpha), i, joint, lanes(scratch)[1])
        for j in range(bounds[i], bounds[i + 1]):
            for k in range(len(logh)):
                joint[k] += logh[k, j]
        lanes(out)[i] = softmax(joint)


BY_MIXING = {"dirichlet": dirichlet, "independent": independent, "grouped": grouped}
ROUGH_BY_MIXING = BY_MIXING | {"dirichlet": urn}  # the counterparts of `Mixing.screen`
