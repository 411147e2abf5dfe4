"""Normal components given their labels, where a cluster is a linear mixed model.

`choose` finds a cluster's likely labelings by a Kalman filter for each, and `averaging` gives the
E-step on them. Labelings are the last axis of every working array, so that the loops vectorise.
"""

from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array, inner_kernel, kernel
from lmmformula.likelihood.mixing.thinning import thin
from lmmformula.likelihood.mixing.vectorised import exp, log

_MOSTLY = 0.5  # of the weight on labelings that were sure to be kept; with less, they are redrawn


class Normals(NamedTuple):
    """Row j's log density under component k is level - precision (residual - shift)^2 / 2."""

    level: Array  # components x rows
    precision: Array  # likewise; 0 for a point mass
    residual: Array  # likewise
    scale: Array  # components: the shift is this times loading' u
    loading: Array  # columns x rows
    alpha: Array  # components x patterns
    stick: float  # a label's odds are alpha plus this times its count so far
    bounds: Array
    pattern: Array


class LabelingSet(NamedTuple):
    """Some labelings of the rows of some clusters, with a weight for each."""

    which: Array  # the clusters
    widths: Array  # how many labelings each has
    labels: Array  # rows x labelings, flattened, cluster after cluster
    log_weights: Array  # by labeling: the log of what its probability is multiplied by in the sum


# The rows of a filter's state, which go on with the label counts, the mean of u, its covariance
# with the present row's loading' u, and the lower triangle of its variance. `_SHIFT` and `_SPREAD`
# are the mean and the variance of that loading' u.
_MASS, _LOG_BOOST, _SHIFT, _SPREAD, _COUNTS = range(5)


@inner_kernel
def _project(rows: Normals, j: int, state: Array, width: int) -> None:
    """Write the mean and the variance of row j's loading' u to `state`, for `width` labelings.

    Its covariance with u is written too. This is the Kalman filter's prediction for that row.
    """
    q = len(rows.loading)
    mean = _COUNTS + len(rows.scale)
    for s in range(width):
        state[_SHIFT, s] = state[_SPREAD, s] = 0.0
    for a in range(q):
        covariance = mean + q + a
        for b in range(q):
            entry = mean + 2 * q + max(a, b) * (max(a, b) + 1) // 2 + min(a, b)
            c = rows.loading[b, j]
            for s in range(width):
                state[covariance, s] = (state[covariance, s] if b else 0.0) + c * state[entry, s]
        c = rows.loading[a, j]
        for s in range(width):
            state[_SHIFT, s] += c * state[mean + a, s]
            state[_SPREAD, s] += c * state[covariance, s]


@inner_kernel
def _update(q: int, mean: int, state: Array, width: int, sharper: Array, target: Array) -> None:
    """Apply one row's Kalman update to the mean and variance of u in `state`, for each labeling.

    The row adds `sharper` to the precision of its loading' u, and `target` to the precision times
    the mean. Both are overwritten. u has q entries, and its mean begins at row `mean` of `state`.
    """
    for s in range(width):
        share = 1.0 / max(1.0 + sharper[s] * state[_SPREAD, s], 1e-12)
        target[s] = share * (target[s] - sharper[s] * state[_SHIFT, s])
        sharper[s] *= share
    for a in range(q):
        for s in range(width):
            state[mean + a, s] += target[s] * state[mean + q + a, s]
        for b in range(a + 1):
            entry = mean + 2 * q + a * (a + 1) // 2 + b
            for s in range(width):
                state[entry, s] -= sharper[s] * state[mean + q + a, s] * state[mean + q + b, s]


@inner_kernel
def _odds(
    rows: Normals,
    i: int,
    j: int,
    state: Array,
    moments: tuple[Array, Array],
    logs: Array,
    out: Array,
) -> None:
    """Write the prior odds times the predictive density of row j of cluster i, for each label.

    The product is out * exp(logs), flattened from components x labelings. `moments` are the mean
    and the variance of the row's loading' u under each labeling, whose counts are in `state`.
    """
    shift, spread = moments
    width = len(shift)
    for k in range(len(rows.scale)):
        scale = rows.scale[k]
        precision = rows.precision[k, j]
        residual = rows.residual[k, j]
        alpha = rows.alpha[k, rows.pattern[i]]
        level = rows.level[k, j]
        own_logs = logs[k * width :]
        own = out[k * width :]
        for s in range(width):
            share = 1.0 / (1.0 + precision * scale * scale * abs(spread[s]))
            own_logs[s] = level - 0.5 * precision * share * (residual - scale * shift[s]) ** 2
            own[s] = (alpha + rows.stick * state[_COUNTS + k, s]) * np.sqrt(share)


@inner_kernel
def _redraw(
    rows: Normals, i: int, state: Array, width: int, labels: Array, rng: np.random.Generator
) -> None:
    """Make one Gibbs sweep over the rows of cluster i, in each of its `width` labelings.

    Thinning leaves them few ancestors in the early rows, and this spreads them again. `labels`,
    rows x labelings, are updated in place, with their posteriors and log weights in `state`.
    """
    k_max = len(rows.scale)
    q = len(rows.loading)
    first = rows.bounds[i]
    sharper = np.empty(width)
    target = np.empty(width)
    shift = np.empty(width)
    spread = np.empty(width)
    top = np.empty(width)
    logs = np.empty(k_max * width)
    odds = np.empty(k_max * width)
    sharpness = np.empty(k_max)
    scaled_residual = np.empty(k_max)
    for j in range(first, rows.bounds[i + 1]):
        own = labels[(j - first) * width :]
        _project(rows, j, state, width)
        for k in range(k_max):
            sharpness[k] = rows.precision[k, j] * rows.scale[k] ** 2
            scaled_residual[k] = rows.precision[k, j] * rows.scale[k] * rows.residual[k, j]
        for s in range(width):  # as they would be without this row
            k = own[s]
            state[_COUNTS + k, s] -= 1.0
            spread[s] = state[_SPREAD, s] / max(1.0 - sharpness[k] * state[_SPREAD, s], 1e-12)
            shift[s] = state[_SHIFT, s] - spread[s] * (
                scaled_residual[k] - sharpness[k] * state[_SHIFT, s]
            )
            top[s] = -np.inf
        _odds(rows, i, j, state, (shift, spread), logs, odds)
        for k in range(k_max):
            part = logs[k * width :]
            for s in range(width):
                top[s] = max(top[s], part[s])
        for k in range(k_max):
            part = logs[k * width :]
            weights = odds[k * width :]
            for s in range(width):
                weights[s] *= exp(part[s] - top[s])
        for s in range(width):
            total = 0.0
            old = own[s]
            new = 0
            for k in range(k_max):
                total += odds[k * width + s]
            left = rng.random() * total
            for k in range(k_max - 1):
                left -= odds[k * width + s]
                new += left > 0.0
            if new != old:
                state[_LOG_BOOST, s] += np.log(odds[old * width + s] / odds[new * width + s])
            own[s] = new
            sharper[s] = sharpness[new] - sharpness[old]
            target[s] = scaled_residual[new] - scaled_residual[old]
            state[_COUNTS + new, s] += 1.0
        _update(q, _COUNTS + k_max, state, width, sharper, target)


@inner_kernel
def _filter(
    rows: Normals, i: int, cap: int, states: Array, history: Array, rng: np.random.Generator
) -> tuple[np.int64, float]:
    """Run a particle filter over the labelings of cluster i, with a Kalman filter for u in each.

    Row by row, each labeling is extended by every label, and they are thinned to `cap` without
    bias. `states` are two buffers, and the result is in the first. `history` gets each labeling's
    parent and label after each row. Returns their number, and the log of an unbiased estimate of
    the likelihood.
    """
    k_max = len(rows.scale)
    q = len(rows.loading)
    first = rows.bounds[i]
    n = rows.bounds[i + 1] - first
    mean = _COUNTS + k_max
    logs = np.empty(k_max * cap)
    mass = np.empty(k_max * cap)
    claim = np.empty(k_max * cap)
    boost = np.empty(k_max * cap)
    sharper = np.empty(cap)
    target = np.empty(cap)
    state = states[n % 2]
    width = np.int64(1)
    value = 0.0
    total_alpha = 0.0
    for k in range(k_max):
        total_alpha += rows.alpha[k, rows.pattern[i]]
    for entry in range(len(state)):
        state[entry, 0] = 0.0
    state[_MASS, 0] = 1.0
    for a in range(q):
        state[mean + 2 * q + a * (a + 3) // 2, 0] = 1.0
    for j in range(first, first + n):
        _project(rows, j, state, width)
        _odds(rows, i, j, state, (state[_SHIFT, :width], state[_SPREAD]), logs, mass)
        children = k_max * width
        total = 0.0
        roots = 0.0
        top = logs[0]
        for c in range(children):
            top = max(top, logs[c])
        for k in range(k_max):
            part = logs[k * width :]
            own = mass[k * width :]
            for s in range(width):
                own[s] *= state[_MASS, s] * exp(part[s] - top)
                total += own[s]
        if not total > 0.0:
            return np.int64(0), -np.inf
        for c in range(children):
            mass[c] *= 1.0 / total
            claim[c] = np.sqrt(mass[c])
            roots += claim[c]
        for c in range(children):  # later rows may revive a light labeling
            claim[c] = claim[c] / roots + mass[c]
        thin(claim, children, cap, 0.01 / (cap * np.sqrt(cap)), rng.random(), boost)
        value += top + np.log(total / (total_alpha + rows.stick * (j - first)))
        new = states[(first + n - j - 1) % 2]
        kept = np.int64(0)
        parent = history[0, (j - first) % history.shape[1]]
        label = history[1, (j - first) % history.shape[1]]
        for k in range(k_max):
            scaled = rows.precision[k, j] * rows.scale[k]
            for s in range(width):
                if boost[k * width + s] > 0.0:
                    parent[kept] = s
                    label[kept] = k
                    claim[kept] = boost[k * width + s]
                    new[_MASS, kept] = mass[k * width + s] * claim[kept]
                    sharper[kept] = scaled * rows.scale[k]
                    target[kept] = scaled * rows.residual[k, j]
                    kept += 1
        for entry in range(_LOG_BOOST, len(state)):
            for s in range(kept):
                new[entry, s] = state[entry, np.uint64(parent[s])]
        for s in range(kept):
            new[_LOG_BOOST, s] += log(claim[s])
        for s in range(kept):
            new[_COUNTS + label[s], s] += 1.0
        _update(q, mean, new, kept, sharper, target)
        state = new
        width = kept
    total = 0.0
    for s in range(width):
        total += state[_MASS, s]
    return width, value + np.log(total)


@kernel
def choose(
    rows: Normals, caps: Array, rng: np.random.Generator, loglike: Array, out: LabelingSet
) -> None:
    """Sample likely labelings of the clusters ``out.which`` by a particle filter, and fill `out`.

    Each gets at most its entry of `caps`, and its estimated log-likelihood is written to `loglike`.
    The labels and their weights are skipped if the array for the labels is empty.
    """
    which, widths, labels, log_weights = out
    q = len(rows.loading)
    place = 0
    count = 0
    most = 1
    for at in range(len(caps)):
        most = max(most, caps[at])
    states = np.empty((2, _COUNTS + len(rows.scale) + 2 * q + q * (q + 1) // 2, most | 1))
    for at in range(len(which)):
        i = which[at]
        state = states[0]
        n = rows.bounds[i + 1] - rows.bounds[i]
        history = np.empty((2, n if len(labels) else 1, caps[at]), np.int32)
        width, loglike[at] = _filter(rows, i, caps[at], states, history, rng)
        widths[at] = width
        if not (len(labels) and width):
            continue
        own = labels[place : place + n * width]
        sure = 0.0
        for s in range(width):
            ancestor = s
            for j in range(n - 1, -1, -1):
                own[j * width + s] = history[1, j, ancestor]
                ancestor = history[0, j, ancestor]
            sure += state[_MASS, s] * (state[_LOG_BOOST, s] < 1e-9)
        if sure < _MOSTLY:
            _redraw(rows, i, state, width, own, rng)
        for s in range(width):
            log_weights[count + s] = state[_LOG_BOOST, s]
        place = place + n * width
        count = count + width
