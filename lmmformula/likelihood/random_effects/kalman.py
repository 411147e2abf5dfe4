"""Normal components given their labels, where a cluster is a linear mixed model.

`choose` finds a cluster's likely labelings, and `average` gives the E-step on them. Labelings are
the last axis of every working array, so that the loops vectorise.
"""

from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array, kernel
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


# The rows of a filter's state, which go on with (counts, mean, pull, variance). `_SHIFT` and
# `_SPREAD` are the mean and variance of the present row's loading' u, and the pull its covariance.
_MASS, _LOG_BOOST, _SHIFT, _SPREAD, _COUNTS = range(5)


@kernel
def _project(rows: Normals, j: int, state: Array, width: int) -> None:
    q = len(rows.loading)
    mean = _COUNTS + len(rows.scale)
    for s in range(width):
        state[_SHIFT, s] = state[_SPREAD, s] = 0.0
    for a in range(q):
        pull = mean + q + a
        for b in range(q):
            entry, c = (
                mean + 2 * q + max(a, b) * (max(a, b) + 1) // 2 + min(a, b),
                rows.loading[b, j],
            )
            for s in range(width):
                state[pull, s] = (state[pull, s] if b else 0.0) + c * state[entry, s]
        c = rows.loading[a, j]
        for s in range(width):
            state[_SHIFT, s] += c * state[mean + a, s]
            state[_SPREAD, s] += c * state[pull, s]


@kernel
def _update(q: int, mean: int, state: Array, width: int, sharper: Array, target: Array) -> None:
    """Add `sharper` to the precision of loading' u, and `target` to precision times mean."""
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


@kernel
def _odds(
    rows: Normals,
    i: int,
    j: int,
    state: Array,
    shift: Array,
    spread: Array,
    logs: Array,
    out: Array,
) -> None:
    """The prior odds times the predictive density is out * exp(logs): components x labelings."""
    width = len(shift)
    for k in range(len(rows.scale)):
        scale, precision, residual = rows.scale[k], rows.precision[k, j], rows.residual[k, j]
        alpha, level = rows.alpha[k, rows.pattern[i]], rows.level[k, j]
        own_logs, own = logs[k * width :], out[k * width :]
        for s in range(width):
            share = 1.0 / (1.0 + precision * scale * scale * abs(spread[s]))
            own_logs[s] = level - 0.5 * precision * share * (residual - scale * shift[s]) ** 2
            own[s] = (alpha + rows.stick * state[_COUNTS + k, s]) * np.sqrt(share)


@kernel
def _redraw(
    rows: Normals, i: int, state: Array, width: int, labels: Array, rng: np.random.Generator
) -> None:
    """A Gibbs sweep of every labeling. Thinning leaves them few ancestors in the early rows."""
    k_max, q, first = len(rows.scale), len(rows.loading), rows.bounds[i]
    sharper, target, shift, spread, top = np.empty((5, width))
    logs, odds = np.empty((2, k_max * width))
    sharpness, pull = np.empty((2, k_max))
    for j in range(first, rows.bounds[i + 1]):
        own = labels[(j - first) * width :]
        _project(rows, j, state, width)
        for k in range(k_max):
            sharpness[k] = rows.precision[k, j] * rows.scale[k] ** 2
            pull[k] = rows.precision[k, j] * rows.scale[k] * rows.residual[k, j]
        for s in range(width):  # as they would be without this row
            k = own[s]
            state[_COUNTS + k, s] -= 1.0
            spread[s] = state[_SPREAD, s] / max(1.0 - sharpness[k] * state[_SPREAD, s], 1e-12)
            shift[s] = state[_SHIFT, s] - spread[s] * (pull[k] - sharpness[k] * state[_SHIFT, s])
            top[s] = -np.inf
        _odds(rows, i, j, state, shift, spread, logs, odds)
        for k in range(k_max):
            part = logs[k * width :]
            for s in range(width):
                top[s] = max(top[s], part[s])
        for k in range(k_max):
            part, weights = logs[k * width :], odds[k * width :]
            for s in range(width):
                weights[s] *= exp(part[s] - top[s])
        for s in range(width):
            total, old, new = 0.0, own[s], 0
            for k in range(k_max):
                total += odds[k * width + s]
            left = rng.random() * total
            for k in range(k_max - 1):
                left -= odds[k * width + s]
                new += left > 0.0
            if new != old:
                state[_LOG_BOOST, s] += np.log(odds[old * width + s] / odds[new * width + s])
            own[s], sharper[s], target[s] = (
                new,
                sharpness[new] - sharpness[old],
                pull[new] - pull[old],
            )
            state[_COUNTS + new, s] += 1.0
        _update(q, _COUNTS + k_max, state, width, sharper, target)


@kernel
def _filter(
    rows: Normals, i: int, cap: int, states: Array, history: Array, rng: np.random.Generator
) -> tuple[int, float]:
    """Extend each labeling by every label, row by row, and thin them as `mixing.thinning` does.

    `states` are two, and the result is in the first. `history` gets each labeling's parent and
    label after each row. Returns their number, and the log-likelihood, whose exp is unbiased.
    """
    k_max, q, first = len(rows.scale), len(rows.loading), rows.bounds[i]
    n, mean = rows.bounds[i + 1] - first, _COUNTS + k_max
    logs, mass, claim, boost = np.empty((4, k_max * cap))
    sharper, target = np.empty((2, cap))
    state, width, value = states[n % 2], 1, 0.0
    state[:, 0] = 0.0
    state[_MASS, 0] = 1.0
    for a in range(q):
        state[mean + 2 * q + a * (a + 3) // 2, 0] = 1.0
    for j in range(first, first + n):
        _project(rows, j, state, width)
        _odds(rows, i, j, state, state[_SHIFT, :width], state[_SPREAD], logs, mass)
        children, total, roots = k_max * width, 0.0, 0.0
        top = logs[:children].max()
        for k in range(k_max):
            part, own = logs[k * width :], mass[k * width :]
            for s in range(width):
                own[s] *= state[_MASS, s] * exp(part[s] - top)
                total += own[s]
        if not total > 0.0:
            return 0, -np.inf
        for c in range(children):
            mass[c] *= 1.0 / total
            claim[c] = np.sqrt(mass[c])
            roots += claim[c]
        for c in range(children):  # later rows may revive a light labeling
            claim[c] = claim[c] / roots + mass[c]
        thin(claim, children, cap, 0.01 / (cap * np.sqrt(cap)), rng.random(), boost)
        value += top + np.log(
            total / (rows.alpha[:, rows.pattern[i]].sum() + rows.stick * (j - first))
        )
        new, kept = states[(first + n - j - 1) % 2], 0
        parent, label = (
            history[0, (j - first) % history.shape[1]],
            history[1, (j - first) % history.shape[1]],
        )
        for k in range(k_max):
            pull = rows.precision[k, j] * rows.scale[k]
            for s in range(width):
                if boost[k * width + s] > 0.0:
                    parent[kept], label[kept], claim[kept] = s, k, boost[k * width + s]
                    new[_MASS, kept] = mass[k * width + s] * claim[kept]
                    sharper[kept], target[kept] = pull * rows.scale[k], pull * rows.residual[k, j]
                    kept += 1
        for entry in range(_LOG_BOOST, len(state)):
            for s in range(kept):
                new[entry, s] = state[entry, np.uint64(parent[s])]
        for s in range(kept):
            new[_LOG_BOOST, s] += log(claim[s])
        for s in range(kept):
            new[_COUNTS + label[s], s] += 1.0
        _update(q, mean, new, kept, sharper, target)
        state, width = new, kept
    return width, value + np.log(state[_MASS, :width].sum())


@kernel
def choose(
    rows: Normals,
    which: Array,  # the clusters to work on; one may come several times
    caps: Array,  # the most labelings for each of them
    rng: np.random.Generator,
    loglike: Array,  # out: for each of `which`
    widths: Array,  # out: likewise, its number of labelings
    labels: Array,  # out: rows x labelings, cluster after cluster; empty if they are not wanted
    log_weights: Array,  # out: what each labeling's probability counts for in the likelihood
) -> None:
    q, place, count = len(rows.loading), 0, 0
    states = np.empty((2, _COUNTS + len(rows.scale) + 2 * q + q * (q + 1) // 2, caps.max() | 1))
    for at in range(len(which)):
        i, state = which[at], states[0]
        n = rows.bounds[i + 1] - rows.bounds[i]
        history = np.empty((2, n if len(labels) else 1, caps[at]), np.int32)
        width, loglike[at] = _filter(rows, i, caps[at], states, history, rng)
        widths[at] = width
        if not (len(labels) and width):
            continue
        own, sure = labels[place : place + n * width], 0.0
        for s in range(width):
            ancestor = s
            for j in range(n - 1, -1, -1):
                own[j * width + s], ancestor = history[1, j, ancestor], history[0, j, ancestor]
            sure += state[_MASS, s] * (state[_LOG_BOOST, s] < 1e-9)
        if sure < _MOSTLY:
            _redraw(rows, i, state, width, own, rng)
        for s in range(width):
            log_weights[count + s] = state[_LOG_BOOST, s]
        place, count = place + n * width, count + width


@kernel
def _invert(matrix: Array, width: int, log_determinant: Array) -> None:
    """In place, by Gauss and Jordan, for positive definite matrices."""
    q = len(matrix)
    for s in range(width):
        log_determinant[s] = 1.0
    for p in range(q):
        for s in range(width):
            log_determinant[s] *= max(matrix[p, p, s], 1.0)
            matrix[p, p, s] = 1.0 / max(matrix[p, p, s], 1.0)
        for b in range(q):
            for s in range(width if b != p else 0):
                matrix[p, b, s] *= matrix[p, p, s]
        for a in range(q):
            if a != p:
                for b in range(q):
                    for s in range(width if b != p else 0):
                        matrix[a, b, s] -= matrix[a, p, s] * matrix[p, b, s]
                for s in range(width):
                    matrix[a, p, s] *= -matrix[p, p, s]
    for s in range(width):
        log_determinant[s] = log(log_determinant[s])


@kernel
def _errors(rows: Normals, j: int, labels: Array, mean: Array, width: int, out: Array) -> None:
    """out[0:4] = row j's level, precision, multiplier and residual, for each labeling."""
    for s in range(width):
        k = np.uint64(labels[s])
        out[0, s], out[1, s] = rows.level[k, j], rows.precision[k, j]
        out[2, s], out[3, s] = rows.scale[k], rows.residual[k, j]
    for a in range(len(mean)):
        c = rows.loading[a, j]
        for s in range(width):
            out[3, s] -= out[2, s] * c * mean[a, s]


@kernel
def average(
    rows: Normals,
    which: Array,  # the clusters to work on
    widths: Array,
    labels: Array,
    log_weights: Array,
    loglike: Array,  # out: clusters
    score: Array,  # out: components x clusters
    centre: Array,  # out: the mean of u, columns x clusters
    moments: Array,  # out, unless empty: 3 x components x rows, E[label (1, error, error squared)]
    in_loading: Array,  # out: columns x rows, the slope of the log-likelihood
    each: Array,  # out, unless empty: (probability, counts, mean, variance) x labelings
) -> None:
    k_max, q, most = len(rows.scale), len(rows.loading), widths.max() | 1
    variance, counts, row = (
        np.empty((q, q, most)),
        np.empty((k_max, most), np.int32),
        np.empty((6, most)),
    )
    mean, target = np.empty((q, most)), np.empty((q, most))
    weight, place, count = np.empty(most), 0, 0
    for at in range(len(which)):
        i, width = which[at], widths[at]
        first, n = rows.bounds[i], rows.bounds[i + 1] - rows.bounds[i]
        counts[:, :width] = 0
        for a in range(q):
            target[a, :width], mean[a, :width] = 0.0, 0.0
            for b in range(q):
                variance[a, b, :width] = 1.0 * (a == b)
        for j in range(first, first + n):
            own = labels[place + (j - first) * width :]
            for s in range(width):
                label = np.uint64(own[s])
                counts[label, s] += 1
                pull = rows.precision[label, j] * rows.scale[label]
                row[0, s], row[1, s] = pull * rows.scale[label], pull * rows.residual[label, j]
            for a in range(q):
                c = rows.loading[a, j]
                for s in range(width):
                    target[a, s] += c * row[1, s]
                for b in range(a + 1):
                    both = c * rows.loading[b, j]
                    for s in range(width):
                        variance[a, b, s] += both * row[0, s]
        for a in range(q):
            for b in range(a):
                for s in range(width):
                    variance[b, a, s] = variance[a, b, s]
        _invert(variance, width, weight)
        for a in range(q):
            for b in range(q):
                for s in range(width):
                    mean[a, s] += variance[a, b, s] * target[b, s]
            for s in range(width):
                weight[s] += mean[a, s] ** 2
        for s in range(width):
            weight[s] = log_weights[count + s] - 0.5 * weight[s]
        for j in range(first, first + n):  # the errors themselves keep digits that squares lose
            _errors(rows, j, labels[place + (j - first) * width :], mean, width, row)
            for s in range(width):
                weight[s] += row[0, s] - 0.5 * row[1, s] * row[3, s] ** 2

        # The labels' prior, and its slope in each log alpha, by their counts.
        prior, slope = np.zeros((2, k_max + 1, n + 1))
        for k in range(k_max + 1):
            alpha = (
                rows.alpha[k, rows.pattern[i]]
                if k < k_max
                else rows.alpha[:, rows.pattern[i]].sum()
            )
            for t in range(n):
                prior[k, t + 1] = prior[k, t] + log(alpha + rows.stick * t)
                slope[k, t + 1] = slope[k, t] + 1.0 / (alpha + rows.stick * t)
        top, total = -np.inf, 0.0
        for s in range(width):
            for k in range(k_max):
                weight[s] += prior[k, counts[k, s]]
            top = max(top, weight[s])
        for s in range(width):
            weight[s] = exp(weight[s] - top)
            total += weight[s]
        loglike[i] = top + np.log(total) - prior[k_max, n]
        for s in range(width):
            weight[s] *= 1.0 / total
        for k in range(k_max):
            expected = -slope[k_max, n]
            for s in range(width):
                expected += weight[s] * slope[k, counts[k, s]]
            score[k, i] = rows.alpha[k, rows.pattern[i]] * expected
        for a in range(q):
            centre[a, i] = 0.0
            for s in range(width):
                centre[a, i] += weight[s] * mean[a, s]

        for j in range(first, first + n * (moments.size > 0)):
            own = labels[place + (j - first) * width :]
            _errors(rows, j, own, mean, width, row)
            row[5, :width] = 0.0
            for a in range(q):
                for b in range(q):
                    c = rows.loading[b, j]
                    for s in range(width):
                        row[4, s] = (row[4, s] if b else 0.0) + c * variance[a, b, s]
                c, total = rows.loading[a, j], 0.0
                for s in range(width):
                    row[5, s] += c * row[4, s]
                    inner = row[3, s] * mean[a, s] - row[2, s] * row[4, s]
                    total += weight[s] * row[1, s] * row[2, s] * inner
                in_loading[a, j] = total
            for k in range(k_max):
                held, error, square = 0.0, 0.0, 0.0
                for s in range(width):
                    share = weight[s] * (own[s] == k)
                    held += share
                    error += share * row[3, s]
                    square += share * (row[3, s] ** 2 + row[2, s] ** 2 * row[5, s])
                moments[0, k, j], moments[1, k, j], moments[2, k, j] = held, error, square
        for s in range(width if each.size else 0):
            each[0, count + s] = weight[s]
            for k in range(k_max):
                each[1 + k, count + s] = counts[k, s]
            for a in range(q):
                each[1 + k_max + a, count + s] = mean[a, s]
                for b in range(q):
                    each[1 + k_max + q * (a + 1) + b, count + s] = variance[a, b, s]
        place, count = place + n * width, count + width
