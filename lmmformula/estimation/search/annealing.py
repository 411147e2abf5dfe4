"""Starts from annealing whole clusters' labels, where each cluster keeps to one normal component.

A large cluster pulls its component towards itself, so EM never lets it go. Here each move is judged
with the coefficients and variances profiled out, which takes only the clusters' cross-products.
"""

from dataclasses import replace
from math import exp, inf, log

import numpy as np

from lmmformula._arrays import Array, kernel
from lmmformula._runner import checkpoint
from lmmformula.likelihood.components.msteps import maximise_components
from lmmformula.likelihood.components.regression import BY_CHANCE
from lmmformula.likelihood.mixing.common import softmax
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem

_RUNS, _SWEEPS = 6, 250  # for each search
_WORK = 3e7  # sweeps x clusters x components x columns cubed, at most: about 0.02 s a run
# In log-likelihood. Labels froze in this range, in clusters of 14 to 100 rows. At 1, they are a
# draw from their posterior.
_HEATS = (8.0, 1.0)
_MIXED = 0.5  # further components that a cluster is expected to use, beyond which it is not tried
_RIDGE = 1e-9  # for each row; it lets a component lack a direction


@kernel
def _profile(total: Array, cross: Array, sign: float, least: float, room: Array) -> float:
    """The log-likelihood of a component's rows with a cluster added or taken away.

    Both hold the cross-products of [x, y], and in their last row the rows and the clusters.
    """
    size = len(room)
    rows, clusters = total[size, 0] + sign * cross[size, 0], total[size, 1] + sign * cross[size, 1]
    if rows < size + 0.5:
        return -1e9 * (size + 1 - rows)
    for a in range(size):
        for b in range(a + 1):
            rest = total[a, b] + sign * cross[a, b]
            for t in range(b):
                rest -= room[a, t] * room[t, b]
            if b < a:
                room[b, a], room[a, b] = rest, rest * room[b, b]
            else:
                room[a, a] = 1.0 / (max(rest, 0.0) + _RIDGE * rows)
    variance = max(1.0 / (room[-1, -1] * rows), least)
    return clusters * log(clusters) - 0.5 * rows * log(variance)


@kernel
def _move(cross: Array, sign: float, total: Array) -> None:
    for a in range(total.shape[0]):
        for b in range(total.shape[1]):
            total[a, b] += sign * cross[a, b]


@kernel
def _anneal(
    crosses: Array, labels: Array, k: int, heats: Array, least: float, noise: Array
) -> None:
    """A sweep at each heat, which draws each cluster's label given the others'."""
    size = crosses.shape[1] - 1
    totals, room = np.zeros((k, size + 1, crosses.shape[2])), np.empty((size, size))
    for i in range(len(labels)):
        _move(crosses[i], 1.0, totals[labels[i]])
    now, other, odds = np.empty(k), np.empty(k), np.empty(k)
    for c in range(k):
        now[c] = _profile(totals[c], crosses[0], 0.0, least, room)
    for sweep in range(len(heats)):
        for i in range(len(labels)):
            own, top = labels[i], -inf
            for c in range(k):
                other[c] = _profile(totals[c], crosses[i], -1.0 if c == own else 1.0, least, room)
                odds[c] = now[c] - other[c] if c == own else other[c] - now[c]
                top = max(top, odds[c])
            total = 0.0
            for c in range(k):
                total += exp((odds[c] - top) / heats[sweep])
                odds[c] = total
            drawn = 0
            while drawn < k - 1 and odds[drawn] < noise[sweep, i] * total:
                drawn += 1
            if drawn != own:
                _move(crosses[i], -1.0, totals[own])
                _move(crosses[i], 1.0, totals[drawn])
                now[own], now[drawn], labels[i] = other[own], other[drawn], drawn


def can_anneal(problem: Problem) -> bool:
    is_plain = len(problem.components.kinds) == 1 and problem.components.repeated.is_normal
    return is_plain and not (problem.effects or problem.mixing.rows_independent)


def annealed(
    problem: Problem, best: Params, width: float, rng: np.random.Generator
) -> list[Params]:
    """New starts, which keep the shared coefficients and the total of alpha of the `best` fit.

    `width` is that of its typical component. There are none where this would not work, or not pay.
    """
    components, clusters, k = problem.components, problem.clusters, best.n_components
    m, size = len(clusters.sizes), components.n_own + 1
    sweeps = min(int(_WORK / (m * k * size**3)), _SWEEPS)
    if not can_anneal(problem) or sweeps < _SWEEPS // 4 or k >= m:
        return []
    log_total = softmax(problem.log_alpha(best))[1][clusters.pattern]
    is_mixed = np.mean(np.exp(log_total) * np.log(clusters.sizes)) > _MIXED
    if is_mixed and not problem.mixing.shares_label:
        return []
    kind, heats, starts = components.repeated, np.geomspace(*_HEATS, sweeps), []
    own, shared = np.split(kind.x, [size - 1])
    columns = np.vstack([own, kind.less_offset(kind.working) - best.common @ shared])
    crosses = np.zeros((m, size + 1, max(size, 2)))
    crosses[:, :size, :size] = np.array([clusters.sum(columns * column) for column in columns]).T
    crosses[:, -1, 0], crosses[:, -1, 1] = clusters.sizes, 1.0
    crosses *= problem.weighted(np.ones(m))[:, None, None]
    for _ in range(_RUNS):
        checkpoint()
        labels, least = rng.permutation(m) % k, (BY_CHANCE.width * width) ** 2
        _anneal(crosses, labels, k, heats, least, rng.random((sweeps, m)))
        held = (labels == np.arange(k)[:, None]) + 1e-3 / problem.n_rows
        params = maximise_components(
            components, best, problem.weighted_rows(held[:, clusters.of_row])
        )
        log_alpha = np.log(held.mean(axis=1)) + log_total.mean()
        starts.append(replace(params, gamma=np.outer(log_alpha, problem.level_or_zero)))
    return starts
